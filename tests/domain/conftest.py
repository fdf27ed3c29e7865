import pytest

import flatrec as fr
from tests.reference import wide

STATED = {"noise_t": 1, "beam": 4, "lmin": 100, "lmax": 1000}


@pytest.fixture(scope="session")
def experiment():
    return fr.Experiment(**STATED)


@pytest.fixture(scope="session")
def sky(spectra):
    return wide.WideSky(spectra, noise=1, beam=4, lmax=1000)
