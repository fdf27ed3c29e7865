"""The model of an older run, which has no model.npz, is rebuilt; or the run is refused."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import flatrec as fr
from flatrec.cosmology.older_runs import rebuilt
from flatrec.cosmology.run import finished
from flatrec.sky.grid import ARCMIN

pytestmark = pytest.mark.filterwarnings("ignore::flatrec.FlatrecWarning")

GRID, EXPERIMENT = fr.Grid(32, 10.0), fr.Experiment.preset("so", lmax=800)
CURVE = (np.arange(2000), (20 * ARCMIN) ** 2 * (1 + 300 / np.arange(30, 2030)))


def model_of(lensing, **given):
    return rebuilt(lensing.about.settings, lensing.noise, given)[0].covariance


@pytest.fixture(scope="module")
def sky(spectra):
    return fr.simulate(GRID, spectra, EXPERIMENT, seed=1, splits=4)


@pytest.mark.parametrize("name", ["holed_bandpowers", "cut_splits", "cut_own", "cut_own_kappas"])
def test_a_run_of_the_release_has_the_depth_of_its_ivar(released, name):
    with pytest.warns(fr.FlatrecWarning, match="It has 8 in sims/"):
        source = finished(released / name, {})
    ivar = fits.getdata(released / "cut_sky/ivar.fits").reshape(-1, 32, 32)[0]
    depth = 10 / np.sqrt(ivar[(fits.getdata(released / "cut_sky/mask.fits") > 0) & (ivar > 0)].mean())
    assert source.sims == 8
    assert source.catalogue.covariance.experiment.noise_t == pytest.approx(depth, rel=1e-3)


def test_the_fiducial_prediction_is_the_runs_signal(of_run, released, spectra):
    run = fr.read(released / "cut_bandpowers")
    np.testing.assert_allclose(of_run.predict(spectra), run.signal, rtol=1e-12)
    np.testing.assert_allclose(of_run.covariance, run.covariance * 7 / 3 * 6 / 4)


@pytest.mark.slow
def test_a_depth_far_from_the_stated_one_is_recovered(spectra, sky):
    ivar = np.ones((2, 32, 32)) * (10 / np.array([[[60.0]], [[3.0]]])) ** 2
    experiment = model_of(fr.Reconstructor(GRID, spectra, EXPERIMENT, ivar=ivar)(sky.observed)).experiment
    assert (experiment.noise_t, experiment.noise_e) == pytest.approx((60, 3), rel=1e-3)


def test_tables_are_asked_for_and_verified(spectra, sky):
    given = {"noise_t": CURVE, "noise_p": CURVE, "beam": 2, "lmax": 800, "pixel_window": False}
    lensing = fr.Reconstructor(GRID, spectra, fr.Experiment(**given), gain=1.1, efficiency=0.9)(sky.observed)
    for again in given, {"experiment": fr.Experiment(**given)}, {"noise_t": CURVE, "noise_p": CURVE}:
        assert model_of(lensing, **again).experiment.noise_b(500) == pytest.approx(CURVE[1][500] / 0.99**2)
    with pytest.raises(fr.InputError, match="noise_t was a table, which is not stored"):
        model_of(lensing)
    with pytest.raises(fr.InputError, match="differs from the one given"):
        model_of(lensing, noise_t=(CURVE[0], 1.01 * CURVE[1]), noise_p=CURVE)


@pytest.mark.slow
def test_noise_that_was_measured_takes_a_stand_in(spectra, sky):
    measuring = fr.Experiment(beam=1.4, lmax=800, measure_noise=True)
    named = {"pixel_arcmin": 10, "periodic": True, "noise_split": list(sky.splits(4))}
    lensing = fr.Reconstructor.for_map(sky.observed, spectra, measuring, **named)(sky.observed)
    with pytest.raises(fr.InputError, match="measured from splits"):
        model_of(lensing)
    with pytest.warns(fr.FlatrecWarning, match="stands in"):
        assert model_of(lensing, noise_t=30).experiment.noise_e == pytest.approx(11.3, rel=0.1)


def test_other_estimators_are_rebuilt(released):
    assert model_of(fr.read(released / "whole_cleaned")).experiment.noise_t == 8


@pytest.mark.slow
def test_a_run_of_the_map_takes_the_corrections_of_gmv(released, elsewhere):
    run = fr.read(released / "holed_bandpowers")
    of_gmv, of_map = (
        fr.likelihood(replace(run, lensing=fr.read(released / name)), sims=sims)
        for name, sims in (("whole_gmv", 8), ("whole_map", 16))  # two of the MAP's have one lens
    )
    assert of_map(elsewhere) == of_gmv(elsewhere)
    assert "GMV's" in of_map.about.notes[-1]


@pytest.mark.slow
def test_another_runs_n0_is_refused(released):
    whole, other = fr.read(released / "whole_gmv"), fr.read(released / "cut_own").lensing
    for settings in whole.about.settings, whole.about.settings | {"footprint": "ivar 0", "lmax": 700}:
        with pytest.raises(fr.InputError, match="N0 differs"):
            rebuilt(settings, other.noise, {})


def test_a_preset_that_is_not_the_runs_is_named(released):
    with pytest.warns(fr.FlatrecWarning, match="had beam = 1.4"):
        assert model_of(fr.read(released / "whole_gmv"), experiment="planck").experiment.noise_t == 8


@pytest.mark.slow
def test_empty_bins_are_left_out(released, of_run, spectra):
    run, kept = fr.read(released / "cut_bandpowers"), np.array([True, False, True])
    zeroed = {"power": run.power * kept, "windows": run.windows * kept[:, None]}
    run = replace(run, empty=~kept, covariance=run.covariance * np.outer(kept, kept), sims=8, **zeroed)
    with pytest.warns(fr.FlatrecWarning, match="1 bin"):
        like = fr.likelihood(run)
    np.testing.assert_allclose(like.predict(spectra), of_run.predict(spectra)[kept])
    np.testing.assert_allclose(like.covariance, run.covariance[kept][:, kept] * 7 / 4 * 6 / 5)


@pytest.mark.parametrize(
    ("folder", "given", "cause"),
    [
        ("whole_gmv", {}, "holds no bandpowers"),
        ("cut_own", {"sims": 4}, "too few"),
        ("cut_own", {"fsky": 0.1}, "for a forecast"),
        ("cut_own", {"estimator": "sqe"}, "estimator is gmv"),
        ("cut_own", {"fields": "tqu"}, "had fields = t"),
        ("cut_own", {"lmax": 700}, "had lmax = 800"),
        ("cut_own", {"foreground_t": CURVE}, "had no foreground_t"),
        ("cut_own", {"spectra": fr.Spectra.fiducial().with_tensors(0.1)}, "same spectra"),
        ("cut_own", {"calibration_error": 0.01}, "without lensing_only"),
        (None, {}, "fsky"),
        (None, {"fsky": 2}, "at most 1"),
        (None, {"fsky": 0.1, "sims": 100}, "no simulations"),
        (None, {"fsky": 0.1, "lmax": 300, "bins": [50, 700]}, "end them"),
        (None, {"fsky": 0.1, "lmax": 300, "bins": [50, 60]}, "two or more bins"),
        (None, {"fksy": 0.1}, "Did you mean"),
    ],
)
def test_bad_input(released, folder, given, cause):
    with pytest.raises(fr.InputError, match=cause):
        fr.likelihood(folder and released / folder, **given)


def test_bandpowers_that_do_not_record_their_simulations(released):
    with pytest.raises(fr.InputError, match="Give it as sims"):
        fr.likelihood(fr.read(released / "cut_own"))
