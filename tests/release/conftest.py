import contextlib
import shutil

import pytest

from tests.release.archive import unpack
from tests.release.v0_1.cases import VERSION


@pytest.fixture(scope="session")
def released(tmp_path_factory):
    """The unpacked archive of 0.1.0, to compare with. Nothing may be run in it."""
    return unpack(VERSION, tmp_path_factory.mktemp("released"))


@pytest.fixture
def stored(released, tmp_path):
    """A fresh copy of what release 0.1.0 wrote, less reports and plots. It is also the working directory.

    All are SO to l = 800 on 32² pixels of 10′; v0_1/cases.py has the command lines. "whole" is periodic, "holed" is
    periodic with a mask and an ivar map, and "cut" is a cut-out.

    simulate: whole_sky, holed_sky, cut_sky (with four splits)
    noise: noise
    reconstruct: whole_gmv, whole_cleaned, whole_map, holed_gmv, holed_taper, cut_taper, cut_gmv
    reconstruct with a campaign: holed_bandpowers, cut_bandpowers, cut_splits, cut_own, cut_own_kappas
    delens: whole_delens, whole_delens_map, holed_delens, cut_delens
    validate: validate_whole, validate_sources, validate_cut, validate_delens
    not whole results: inputs, extended/NAME (summaries of 10 simulations), flags/NAME (see command_lines.py)
    """
    # The copy keeps the files' dates, by which a campaign knows the user's simulations.
    folder = shutil.copytree(released, tmp_path / "stored")
    with contextlib.chdir(folder):
        yield folder
