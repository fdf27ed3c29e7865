"""The prediction and its errors, against calculations that share nothing with them."""

import numpy as np
import pytest

import flatrec as fr
from flatrec.cosmology.covariance import cmb_covariance, widening
from flatrec.filtering.model import Covariance
from tests.reference.cosmologies import THREE_SIGMA, quick_spectra, raw_bandpowers


@pytest.mark.slow
def test_the_prediction_is_a_full_recomputation_to_two_parts_in_a_thousand():
    fiducial, experiment = quick_spectra(2600), fr.Experiment.preset("cmbs4", lmax=2000)
    edges = [40, 150, 300, 500, 750, 1000]
    like = fr.likelihood(spectra=fiducial, experiment=experiment, fsky=0.4, bins=edges)
    signal, start = like.predict(fiducial), raw_bandpowers(fiducial, experiment, fiducial, edges)
    for name, changes in THREE_SIGMA.items():
        sky = quick_spectra(2600, **changes)
        full = signal + raw_bandpowers(fiducial, experiment, sky, edges) - start
        np.testing.assert_allclose(like.predict(sky) / signal, full / signal, atol=0.002, rtol=0, err_msg=name)


@pytest.mark.slow
def test_more_lensing_changes_the_gradient_spectra_less_than_the_lensed_ones(spectra, forecasts):
    like, experiment, edges = forecasts[False], fr.Experiment.preset("cmbs4", lmax=800), [20, 80, 200, 400]
    short = fr.Spectra.from_arrays(spectra.unlensed.table[:, :2001], spectra.phi.table)
    skies = [short.with_lensing_scaled(amplitude) for amplitude in (0.95, 1.05)]
    full = np.subtract(*(raw_bandpowers(spectra, experiment, sky, edges) for sky in skies))
    # Taking the gradient spectra to change as the lensed ones do misses by 0.3 to 0.5 %.
    np.testing.assert_allclose(np.subtract(*map(like.predict, skies)), full, rtol=1e-3)


@pytest.mark.slow
def test_a_forecast_has_the_noise_curves_significance(spectra):
    experiment = fr.Experiment.preset("so", lmax=800)
    like = fr.likelihood(experiment=experiment, fsky=0.3, bins=np.arange(40, 301, 10))
    curves = fr.noise_curves(spectra, experiment, n1=True, L=np.arange(40, 301))
    significance = np.sqrt(like.power @ np.linalg.solve(like.covariance, like.power))
    assert significance == pytest.approx(curves.signal_to_noise("gmv", 0.3), rel=2e-3)
    assert like(spectra) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(("sims", "bins"), [(20, 8), (100, 10)])
def test_with_the_widening_an_amplitudes_pulls_have_unit_variance(sims, bins):
    random, trials = np.random.default_rng(0), 8000
    draws = random.normal(size=(trials, sims, bins))
    draws -= draws.mean(axis=1, keepdims=True)
    covariance = draws.swapaxes(1, 2) @ draws / (sims - 1) * widening(sims, bins)
    weights = np.linalg.solve(covariance, np.ones(bins))
    # Over data of unit variance, the amplitude's is Σw²/(Σw)², and the quoted one is 1/Σw.
    ratios = np.sum(weights**2, axis=1) / weights.sum(axis=1)
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(trials) < 0.04


def test_lensing_only_holds_the_gain_and_no_cmb_spectrum(forecasts, spectra):
    full, alone = forecasts[False], forecasts[True]
    phi, lensed = spectra.phi.table, spectra.lensed.table
    assert alone(lensed=1.1 * lensed, phi=phi) == alone(phi=phi)
    by_gain = full.predict(lensed=1.005 * lensed, phi=phi) - full.predict(lensed=lensed, phi=phi)
    added = alone.covariance - full.covariance
    # On most of the sky the spectra's own errors add little to the gain's.
    assert (np.diag(added) > by_gain**2).all()
    np.testing.assert_allclose(added, np.outer(by_gain, by_gain), rtol=0.5)


def test_the_cmb_term_is_the_cosmic_variance_of_the_modes_that_are_used(spectra):
    data, l = Covariance.of(spectra, fr.Experiment(noise_t=0, beam=0, lmax=2000)), np.arange(2001)
    d = spectra.lensed.table[:, l] * l * (l + 1) / (2 * np.pi)
    by_cmb = np.zeros((1, 4, l.size))
    by_cmb[0, 0, 2:] = np.exp(-(((l[2:] - 1000) / 300) ** 2)) / d[0, 2:]
    expected = np.sum((by_cmb[0, 0] * d[0]) ** 2 * 2 / ((2 * l + 1) * 0.1))
    assert cmb_covariance(by_cmb, d, data, 0.1, 0)[0, 0] == pytest.approx(expected, rel=0.1)
