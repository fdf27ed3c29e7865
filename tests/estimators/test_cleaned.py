"""A second temperature map gets all that one map does: masks, uneven depth, hardening and bandpowers."""

import numpy as np
import pytest

import flatrec as fr
from flatrec.biases.curves import curve_catalogue, isotropic_biases
from flatrec.estimators import effects
from flatrec.options.names import parse
from flatrec.validation.campaign import Campaign
from tests.reference import survey

SO = fr.Experiment.preset("so", lmax=2000)


def test_a_hardened_cleaned_leg_has_unit_response_and_none_to_sources(spectra):
    catalogue = curve_catalogue(spectra, SO, options=fr.EstimatorOptions(cleaned_noise=20))
    hardened, plain = (catalogue(parse(name)) for name in ("gmv+source+cleaned", "gmv+cleaned"))
    biases = isotropic_biases([hardened], np.array([100, 800]))
    lensing, sources = biases.response(hardened, [hardened.target, effects.sources()])
    np.testing.assert_allclose(lensing, 1)
    assert (abs(sources) < 1e-8 * abs(biases.response(plain, [effects.sources()])[0])).all()
    assert (biases.n0(hardened) > biases.n0(plain)).all()


def test_the_cross_spectrum_of_two_maps_has_shared_and_independent_noise_as_its_limits(spectra):
    def n0(**options):
        chosen = fr.EstimatorOptions(cleaned_noise=20, **options)
        return fr.noise_curves(spectra, SO, "tt+cleaned", L=[100, 800], options=chosen).n0["tt+cleaned"]

    np.testing.assert_allclose(n0(cleaned_cross=8), n0())
    np.testing.assert_allclose(n0(cleaned_cross=0), n0(shared_noise=False))
    assert (n0(cleaned_cross=0) < n0(cleaned_cross=6)).all()


def test_the_second_map_keeps_its_own_noise_level_under_an_ivar_map(spectra):
    grid, options = fr.Grid(48, 5.0), fr.EstimatorOptions(cleaned_noise=60)
    maps = fr.simulate(grid, spectra, SO, seed=1).observed
    cleaned = maps[0] + 12 * np.random.default_rng(0).standard_normal(grid.shape)
    even, solved = (
        fr.Reconstructor(grid, spectra, SO, "gmv+cleaned", options=options, ivar=ivar)(maps, cleaned=cleaned).kappa
        for ivar in (None, np.full(grid.shape, (5 / 8) ** 2))
    )
    assert np.std(even - solved) < 2e-3 * np.std(even)


@pytest.mark.slow
def test_cross_ilc_bandpowers_of_masked_maps_that_other_code_made(spectra):
    """Each map has noise of its own on top of what they share: 3 µK·arcmin in common, of 5 and 8 in all."""
    n, pixel, rng = 128, 4.0, np.random.default_rng(0)
    depth = survey.Atmosphere(n, pixel).depth
    experiment = fr.Experiment(noise_t=5, noise_p=4, beam=1.4, lmax=2500)
    place = {"mask": survey.holes(n, pixel, 10, 10), "ivar": depth * (pixel / 5) ** 2, "periodic": False}
    options = fr.EstimatorOptions(cleaned_noise=8, cleaned_cross=3)
    gmv = fr.Reconstructor(fr.Grid(n, pixel), spectra, experiment, "gmv+source+cleaned", options=options, **place)
    sky = survey.cut_sky(spectra, n, pixel, 5, lmax=2500)[0]
    common, first, second, q, u = rng.standard_normal((5, n, n)) / pixel / np.sqrt(depth)
    maps, cleaned = sky + np.array([3 * common + 4 * first, 4 * q, 4 * u]), sky[0] + 3 * common + 55**0.5 * second
    result = fr.bandpowers(gmv, maps, cleaned=cleaned, sims=12, bins=4, workers=1)
    assert abs(result.amplitude - 1) < 3.5 * result.amplitude_error < 0.7
    assert result.curl_probability > 1e-3
    assert np.mean(result.curl_error / result.error) < 0.75


def test_a_simulated_second_map_follows_the_depth_with_the_power_and_cross_power_asked_for():
    settings = {"noise_t": 5, "beam": 1, "lmax": 1000, "size": 256, "pixel": 8, "estimator": "tt+cleaned", "holes": 0}
    ensemble = Campaign.read(None, settings | {"depth_variation": 0.6, "cleaned_noise": 8, "cleaned_cross": 3}).ensemble
    sky, ivar = ensemble.simulations().simulator(0), ensemble.analysis.footprint.ivar[0]
    noises = np.array([sky.noise[0], sky.cleaned(ensemble.second_map) - sky.signal[0]]) * np.sqrt(ivar) * 5
    for part in ivar < np.median(ivar), ivar > np.median(ivar):
        np.testing.assert_allclose(np.cov(noises[:, part]), [[25, 9], [9, 64]], rtol=0.03, atol=0.7)
