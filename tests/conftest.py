from pathlib import Path

import pytest
from hypothesis import Phase, settings

import flatrec as fr

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, phases=[Phase.explicit, Phase.generate]
)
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
def so_baseline(data):
    """Simons Observatory's own noise curves, with the settings of its published lensing tables."""
    with pytest.warns(fr.FlatrecWarning, match="The noise curve of T starts"):
        return fr.Experiment(
            noise_t=data / "noise/SO_LAT_Nell_T_atmv1_baseline_fsky0p4_ILC_CMB.txt",
            noise_e=data / "noise/SO_LAT_Nell_P_baseline_fsky0p4_ILC_CMB_E.txt",
            noise_b=data / "noise/SO_LAT_Nell_P_baseline_fsky0p4_ILC_CMB_B.txt",
            beam=0,
            lmax_t=3000,
            lmax_p=5000,
        )


@pytest.fixture(scope="session")
def ffp10(data):
    return fr.Spectra.read(data / "theory" / "FFP10_wdipole")
