import contextlib
import shutil

import pytest

from tests.release.archive import unpack
from tests.release.v0_2.cases import VERSION


@pytest.fixture(scope="session")
def archive(tmp_path_factory):
    """The unpacked archive of 0.2.0, to compare with. Nothing may be run in it."""
    return unpack(VERSION, tmp_path_factory.mktemp("archive"))


@pytest.fixture
def workplace(archive, tmp_path):
    """A fresh copy of it, which is also the working directory."""
    folder = shutil.copytree(archive, tmp_path / "stored")
    with contextlib.chdir(folder):
        yield folder
