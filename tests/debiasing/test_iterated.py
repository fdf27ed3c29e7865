"""Bandpowers of the MAP estimate."""

import numpy as np
import pytest

import flatrec as fr
from flatrec.campaigns.store import Store, tasks
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.records import Disconnected, SkyEstimates
from flatrec.debiasing.simulated_spectra import SimulatedSpectra
from flatrec.debiasing.stand_ins import compare_scatter
from flatrec.debiasing.user_simulations import SimulationFiles
from flatrec.domain.flat import FlatDomain
from flatrec.options.simulations import MonteCarlo
from tests.reference.campaigns import OpenCampaign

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


@pytest.mark.slow
def test_stand_ins_scatter_as_the_descents_do(spectra, tmp_path):
    size, pixel, experiment = 40, 10.0, fr.Experiment(**DEEP | {"lmax": 900})
    maps = fr.simulate(fr.Grid(size, pixel), spectra, experiment, seed=1).observed
    dataset = fr.Reconstructor(fr.Grid(size, pixel), spectra, experiment, "map").setup.open([maps])
    with pytest.warns(fr.FlatrecWarning, match="low for polarization") as caught:
        campaign = OpenCampaign(dataset, tmp_path, SimulationFiles(), [maps[0]], sims=200, descents=100, bins=3)
    result, debiasing = campaign.result, campaign.debiasing
    assert len(caught) == 1
    assert (result.sims, result.descents) == (200, 100)
    assert np.linalg.eigvalsh(result.cross.covariance).min() > 0
    own = (debiasing.deviations / debiasing.normalisation).std(axis=0)
    # Three bins of 50 lenses and of 200: the mean ratio is known to 6 %.
    assert np.mean(own / debiasing.samples.std(axis=0)) == pytest.approx(1, abs=0.19)
    # At this lmax the MAP has nearly twice its forecast power in the last bin, which the stand-ins must follow.
    np.testing.assert_allclose(own / debiasing.samples.std(axis=0), 1, atol=0.33)

    debiasing.samples = debiasing.samples / 2
    with pytest.warns(fr.FlatrecWarning, match="--descents"):
        compare_scatter(debiasing)


@pytest.mark.slow
def test_a_cut_outs_stand_ins_are_filtered_exactly_and_a_resumed_run_keeps_its_descents(spectra, tmp_path):
    grid, experiment = fr.Grid(40, 10), fr.Experiment(**DEEP | {"noise_t": 10, "lmax": 900})
    maps = fr.simulate(grid, spectra, experiment, seed=1, periodic=False).observed

    def measured(method, **more):
        estimator = fr.Reconstructor(grid, spectra, experiment, "map", periodic=False, filter=method)
        return fr.bandpowers(estimator, maps, bins=2, workers=1, **more)

    first = measured("auto", sims=24, descents=18, folder=tmp_path)
    np.testing.assert_allclose(first.covariance, measured("cutsky", sims=24, descents=18).covariance, rtol=1e-6)
    assert measured("auto", sims=24, folder=tmp_path).amplitude == first.amplitude
    assert measured("auto", sims=30, folder=tmp_path).descents == 18


def test_the_scatter_holds_the_noise_of_a_mean_field_from_few_pairs(tmp_path):
    rng, store, pairs = np.random.default_rng(0), Store(tmp_path), tasks("pair", None, 400)
    for task in pairs:
        modes = rng.standard_normal((2, 1, 2000)) + 0j
        store.save(task, [SkyEstimates(modes.mean(axis=0), modes, np.zeros((2, 1, 1))), Disconnected(*np.ones((3, 1)))])

    def power(first, second):
        return (first * second).real.reshape(1, 50, -1).mean(axis=-1)

    # Each half of the mean field has a quarter of a sky's power, p. The variance goes as (1 + p)² + 1, less p².
    every, few = (SimulatedSpectra(store, pairs, power, averaged).raw.var(axis=0).mean() for averaged in (None, 4))
    assert few / every == pytest.approx(1.25, abs=0.03)


def test_descents_are_idle_for_a_quadratic_estimator(spectra):
    grid, experiment = fr.Grid(24, 15), fr.Experiment(**DEEP | {"lmax": 600})
    maps = fr.simulate(grid, spectra, experiment, seed=1).observed
    with pytest.warns(fr.FlatrecWarning, match="descents"):
        fr.bandpowers(fr.Reconstructor(grid, spectra, experiment), maps, sims=8, bins=2, descents=8, workers=1)


@pytest.mark.parametrize(("given", "pairs"), [({"sims": 10}, 5), ({"sims": 40}, 8), ({"sims": 200}, 25)])
def test_a_long_run_descends_for_a_quarter_of_its_simulations(spectra, given, pairs):
    def ensemble(name):
        analysis = fr.Reconstructor(fr.Grid(40, 6), spectra, fr.Experiment(**DEEP), name).setup.analysis
        return Ensemble(FlatDomain.of(analysis), analysis.experiment, MonteCarlo(**given))

    assert (ensemble("map").fully_solved, ensemble("gmv").fully_solved) == (2 * pairs, given["sims"])


@pytest.mark.slow
def test_stand_ins_have_the_maps_power_where_its_forecast_holds(spectra, tmp_path):
    grid, experiment = fr.Grid(40, 10), fr.Experiment(**DEEP | {"noise_t": 10, "lmax": 900})
    maps = fr.simulate(grid, spectra, experiment, seed=1).observed
    dataset = fr.Reconstructor(grid, spectra, experiment, "map").setup.open([maps])
    debiasing = OpenCampaign(dataset, tmp_path, sims=200, descents=100, bins=3).debiasing
    np.testing.assert_allclose(debiasing.boost, 1, atol=0.2)


def test_a_delenser_refuses_the_options_of_lensing_bandpowers(spectra):
    gmv = fr.Reconstructor(fr.Grid(32, 4.0), spectra, fr.Experiment(noise_t=5, beam=2, lmax=1500))
    with pytest.raises(fr.InputError, match="descents"):
        fr.Delenser(gmv, sims=16, descents=8)
