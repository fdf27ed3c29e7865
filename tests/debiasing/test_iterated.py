"""Bandpowers of the MAP estimate."""

import numpy as np
import pytest

import flatrec as fr

DEEP = {"noise_t": 1, "beam": 2, "lmin": 50, "lmax": 1500}


@pytest.mark.slow
def test_held_out_skies_with_more_lensing_give_their_amplitude():
    result = fr.validate(estimator="map", size=64, pixel=6, sims=40, bins=3, data_lensing=1.3, workers=1, **DEEP)
    assert result.passed
    found = result.summary["estimators"]["map"]
    assert found["amplitude"] == pytest.approx(1.3, abs=3 * found["amplitude_error"])
    assert found["amplitude_error"] < 0.06


@pytest.mark.slow
def test_a_map_gets_bandpowers_that_can_be_read_back(spectra, tmp_path):
    grid, experiment = fr.Grid(40, 10), fr.Experiment(**DEEP | {"lmax": 900})
    sky = fr.simulate(grid, spectra, experiment, seed=1)
    estimator = fr.Reconstructor(grid, spectra, experiment, "map")
    result = fr.bandpowers(estimator, sky.observed, tracers=[sky.kappa], sims=8, bins=2, workers=1)
    assert abs(result.amplitude - 1) < 3.5 * result.amplitude_error < 1.5
    assert result.curl is None
    assert np.corrcoef(result.lensing.wiener.ravel(), estimator(sky.observed).wiener.ravel())[0, 1] > 0.95
    result.write(tmp_path)
    np.testing.assert_allclose(fr.read(tmp_path).cross.power, result.cross.power)


def test_it_is_validated_alone():
    with pytest.raises(fr.InputError, match="measured alone"):
        fr.validate(estimator="gmv,map", size=32, pixel=6, **DEEP)
