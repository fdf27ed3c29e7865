"""Bandpowers from simulations, on skies that the simulations have not seen."""

import numpy as np
import pytest

import flatrec as fr
from flatrec.biases import gaussian
from flatrec.campaigns.statistics import null_probability
from flatrec.domain.windows import flat_windows
from flatrec.simulation.survey import mock_depth, mock_mask
from flatrec.sky.binning import Bins
from flatrec.sky.grid import Band
from flatrec.validation.campaign import Campaign
from tests.reference.precision import power_error

GRID = fr.Grid(128, 4.0)
CAMPAIGN = {
    "experiment": "cmbs4",
    "lmax": 2000,
    "size": 128,
    "pixel": 4.0,
    "estimator": "gmv",
    "bins": 4,
    "lmax_phi": 1500,
    "workers": 1,
}
MASKED = {"border": 20, "holes": 15, "hole_radius": 8, "depth_variation": 0.6}


def gmv_of(validation):
    assert validation.passed
    return validation.summary["estimators"]["gmv"]


@pytest.mark.parametrize("amplitude", [1, 1.2])
@pytest.mark.slow
def test_masked_skies_give_back_their_amplitude(amplitude):
    entry = gmv_of(fr.validate(**CAMPAIGN, **MASKED, sims=56, data_lensing=amplitude, curl=amplitude == 1))
    assert entry["amplitude_error"] < 0.03
    assert abs(entry["amplitude"] - amplitude) < 3 * entry["amplitude_error"]


@pytest.mark.slow
def test_the_lensing_that_a_mask_leaks_into_the_curl_is_subtracted():
    """At this depth and at low L, the leak rivals the curl's own N1."""
    settings = {"lmax": 3000, "pixel": 3.0, "size": 96, "periodic": False, "bins": [100, 400, 1500]}
    curl = gmv_of(fr.validate(**CAMPAIGN | settings, sims=24))["curl"]
    assert power_error(curl) < 0.12
    whole = fr.noise_curves(fr.Spectra.fiducial(), fr.Experiment.preset("cmbs4"), n1=True, curl=True, L=curl["L"][:1])
    assert curl["n1"][0] > 1.5 * whole.n1["gmv_curl"][0] * curl["L"][0] ** 4 / 4


@pytest.mark.slow
def test_simulated_biases_of_a_whole_sky_are_the_analytic_ones():
    simulated = gmv_of(fr.validate(**CAMPAIGN, sims=120, data_noise=1 + 1e-9, curl=False))
    analytic = gmv_of(fr.validate(**CAMPAIGN, sims=8, curl=False))
    np.testing.assert_allclose(simulated["signal"], analytic["signal"], rtol=1e-3)
    np.testing.assert_allclose(simulated["n0_of_simulations"], analytic["n0"], rtol=0.05)
    np.testing.assert_allclose(simulated["n1"][1:], analytic["n1"][1:], rtol=0.15)


@pytest.mark.parametrize("settings", [{"data_noise": 1.1}, {"data_noise": 1.3, "splits": 4}])
@pytest.mark.slow
def test_noisier_data_are_not_biased(settings):
    """At this depth N0 is mostly noise, so the simulations' own N0 is far too low for the data."""
    entry = gmv_of(
        fr.validate(
            **CAMPAIGN | {"experiment": "so", "fields": "qu"},
            sims=100 if "splits" in settings else 200,
            curl=False,
            **settings,
        )
    )
    error = entry["auto_error"][-1]
    if "splits" in settings:
        noise_n0 = fr.noise_curves(
            fr.Spectra.fiducial(), fr.Experiment.preset("so", lmax=2000), fields="qu", L=entry["L"]
        ).n0["gmv"]
        assert 0.3 * (noise_n0 * entry["L"] ** 4 / 4 - entry["n0"])[-1] > 10 * error
    else:
        assert (entry["auto"] - entry["signal"] - entry["n1"] - entry["n0_of_simulations"])[-1] > 10 * error


@pytest.mark.parametrize(
    ("method", "count", "sims"),
    [({}, 2, 20), ({"filter": "taper", "taper_arcmin": 30}, 3, 24)],
    ids=["cutsky", "taper"],
)
@pytest.mark.slow
def test_bandpowers_of_one_map_and_their_errors(spectra, method, count, sims):
    experiment = fr.Experiment.preset("cmbs4", lmax=2000)
    place = {"mask": mock_mask(GRID, border_arcmin=0, holes=10, hole_arcmin=10), "periodic": False}
    gmv = fr.Reconstructor(GRID, spectra, experiment, lmax_phi=1500, **method, **place)
    skies = [fr.simulate(GRID, spectra, experiment, seed=99, index=index, **place) for index in range(count)]
    results = [fr.bandpowers(gmv, sky.observed, sims=sims, bins=5, workers=1) for sky in skies]
    pulls = np.array([(result.power - result.signal) / result.error for result in results])
    assert 0.5 < np.sqrt(np.mean(pulls**2)) < 1.7
    for result in results:
        assert abs(result.amplitude - 1) < 3.5 * result.amplitude_error < 0.5
        assert result.curl_probability > 1e-3
        assert np.mean(result.curl_error / result.error) < 0.25


@pytest.mark.slow
def test_the_map_loses_its_mean_field_and_gains_little_noise(spectra):
    """A taper has a large mean field, and a whole sky has none: there the sims add 1/N of the noise, and no signal."""
    experiment, band = fr.Experiment.preset("cmbs4", lmax=2000), Band(GRID, 1500)
    holed = {"mask": mock_mask(GRID, border_arcmin=0, holes=10, hole_arcmin=10), "periodic": False}
    ratios = []
    for place in holed, {}:
        gmv = fr.Reconstructor(GRID, spectra, experiment, lmax_phi=1500, filter="taper", **place)
        sky = fr.simulate(GRID, spectra, experiment, seed=99, **place)
        estimates = fr.bandpowers(gmv, sky.observed, sims=20, workers=1).lensing, gmv(sky.observed)
        errors = [band.analyse(lensing.kappa - sky.kappa * place.get("mask", 1)) for lensing in estimates]
        ratios.append(np.divide(*(Bins(band, [40, 400]).power(error, error)[0] for error in errors)))
    assert ratios[0] < 0.8
    assert ratios[1] == pytest.approx(1 + 1 / 20, abs=0.07)


def test_window_functions_predict_the_power_of_a_masked_field(spectra):
    from flatrec.sky.gaussian import white_modes

    band = Band(GRID, 2700)
    window = mock_mask(GRID, border_arcmin=80, holes=30, hole_arcmin=15) * mock_depth(GRID, 0.5)
    bins, rng = Bins(band, [40, 200, 600, 1500]), np.random.default_rng(0)
    windows, signal = flat_windows(bins, window, spectra.phi)
    amplitude = np.sqrt(spectra.phi(band.l)) * band.l**2 / 2
    seen = (band.analyse(window * band.synthesise(amplitude * white_modes(band, rng))) for _ in range(500))
    measured = np.mean([bins.power(modes, modes) for modes in seen], axis=0) / np.mean(window**2)
    np.testing.assert_allclose(measured, signal, rtol=0.025)
    np.testing.assert_allclose(windows.sum(axis=1), 1)


def test_the_null_probability_is_uniform():
    rng = np.random.default_rng(0)
    values = [
        null_probability(rng.normal(size=6), rng.normal(size=(10, 6)).var(axis=0, ddof=1), 10) for _ in range(2000)
    ]
    np.testing.assert_allclose(np.quantile(values, [0.05, 0.5]), [0.05, 0.5], atol=0.025)


def test_a_simulated_map_is_not_among_its_own_simulations(spectra):
    """With default seeds on both sides. Were it one of them, its own power would be subtracted as N0."""
    experiment, grid = fr.Experiment.preset("so", lmax=2000), fr.Grid(96, 4.0)
    gmv = fr.Reconstructor(grid, spectra, experiment, lmax_phi=1000)
    maps = fr.simulate(grid, spectra, experiment, seed=0).observed
    same, other = (fr.bandpowers(gmv, maps, sims=20, seed=seed, bins=3, workers=1) for seed in (0, 1))
    np.testing.assert_allclose(same.n0 * same.normalisation, other.n0 * other.normalisation, rtol=0.15)
    assert abs(same.amplitude - other.amplitude) < other.amplitude_error < 0.4


@pytest.mark.slow
@pytest.mark.parametrize("factor", [-1, 0.5, 2])
def test_calibration_does_not_hide_a_wrong_sign_or_factor(monkeypatch, factor):
    right = gaussian.coefficients
    monkeypatch.setattr(gaussian, "coefficients", lambda *matrices: factor * right(*matrices))
    summary = fr.validate(**CAMPAIGN, periodic=False, sims=24, curl=False).summary
    assert {check["quantity"] for check in summary["checks"] if not check["passed"]} == {
        "map_response",
        "local_response",
    }


@pytest.mark.slow
def test_bins_that_noise_rules_keep_a_sane_normalisation(spectra):
    """On a whole sky it is 1. Planck's own estimate of it at L > 1000 scatters by more than that."""
    experiment, grid = fr.Experiment.preset("planck", lmax=2000), fr.Grid(128, 4.0)
    maps = fr.simulate(grid, spectra, experiment, seed=1).observed
    result = fr.bandpowers(fr.Reconstructor(grid, spectra, experiment), maps, sims=40, workers=1)
    np.testing.assert_allclose(result.normalisation, 1, atol=0.25)


@pytest.mark.parametrize(("scale", "shift"), [(2, 0), (1, 2)], ids=["wrong unit", "wrong order"])
def test_wrong_kappa_maps_are_refused(spectra, tmp_path, scale, shift):
    experiment, grid = fr.Experiment.preset("cmbs4", lmax=1500), fr.Grid(96, 5.0)
    skies = [fr.simulate(grid, spectra, experiment, seed=1, index=index) for index in range(9)]
    for index in range(8):
        np.save(tmp_path / f"cmb_{index}.npy", skies[index].observed)
        np.save(tmp_path / f"kappa_{index}.npy", scale * skies[(index + shift) % 8].kappa)
    own = {"simulations": sorted(tmp_path.glob("cmb*")), "kappas": sorted(tmp_path.glob("kappa*"))}
    with pytest.raises(fr.InputError, match="both should be near 1"):
        fr.bandpowers(fr.Reconstructor(grid, spectra, experiment), skies[8].observed, bins=3, workers=1, **own)


def test_a_made_up_depth_keeps_the_noise_of_polarization():
    campaign = Campaign.read(None, {"experiment": "so", "fields": "qu", "size": 32, "depth_variation": 0.5})
    assert campaign.ensemble.analysis.covariance.experiment.noise_e == pytest.approx(8 * np.sqrt(2))
