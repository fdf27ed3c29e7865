from pathlib import Path

import pytest
from hypothesis import settings

import flatrec as fr

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

REFERENCE_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def data():
    """The folder of reference files made by others, which is kept beside the checkout."""
    if not REFERENCE_DATA.is_dir():
        pytest.skip("the reference data folder ../shared/data is absent")
    return REFERENCE_DATA


@pytest.fixture(scope="session")
def spectra():
    return fr.Spectra.fiducial()


@pytest.fixture(scope="session")
def ffp10(data):
    return fr.Spectra.read(data / "theory" / "FFP10_wdipole")
