"""Second order, the local depth, and lenses and foregrounds that are the user's."""

import numpy as np
import pytest
from astropy.io import fits

import flatrec as fr
from flatrec.biases import gaussian
from flatrec.biases.n1 import N1
from flatrec.cli.main import run
from tests.reference import observing as ob

WHOLE = {
    "experiment": "cmbs4",
    "lmax": 2000,
    "size": 128,
    "pixel": 5.0,
    "estimator": "gmv",
    "curl": False,
    "workers": 1,
}
MASKED = WHOLE | {"holes": 12, "depth_variation": 0.6, "periodic": False, "bins": 3, "lmax_phi": 1200, "sims": 16}


def failed(validation):
    return {check["quantity"] for check in validation.summary["checks"] if not check["passed"]}


@pytest.mark.slow
def test_the_lower_orders_close_and_a_wrong_n1_shows(monkeypatch, tmp_path):
    settings = WHOLE | {"bins": [40, 200, 500, 2000], "sims": 280, "precision": "single", "folder": tmp_path}
    right = fr.validate(**settings)
    entry = right.summary["estimators"]["gmv"]
    assert right.passed
    assert entry["auto_error"][-1] < 0.003 * entry["auto"][-1]
    assert entry["variance_gain"][0] > 3
    assert right.plot("n2").axes
    (tmp_path / "results/theory-0.npz").unlink()
    true = N1.__call__
    monkeypatch.setattr(N1, "__call__", lambda self, L: 1.5 * true(self, L))
    assert failed(fr.validate(**settings)) == {"auto"}


@pytest.mark.slow
@pytest.mark.parametrize("more", [{}, {"filter": "taper"}, {"phi_filter": "uniform", "estimator": "tt"}], ids=str)
def test_a_masked_patch_has_its_analytic_response_and_n0(more):
    validation = fr.validate(**MASKED | more)
    (entry,) = validation.summary["estimators"].values()
    assert validation.passed
    assert entry["mean_local_response_error"] < 0.04
    assert ("local_n0" in entry) == ("filter" not in more)


@pytest.mark.slow
@pytest.mark.parametrize("factor", [0.95, 1.05])
def test_a_masked_campaign_fails_when_its_normalisation_is_five_per_cent_off(monkeypatch, factor):
    right = gaussian.coefficients
    monkeypatch.setattr(gaussian, "coefficients", lambda *matrices: factor * right(*matrices))
    assert failed(fr.validate(**MASKED | {"sims": 32})) & {"local_response", "local_n0"}


def test_noise_for_an_ivar_map_is_that_of_its_parts(spectra, tmp_path):
    L, ivar = [100, 400, 1000], np.where(np.arange(400) < 100, 1.0, 1 / 16) * np.ones((400, 1))
    survey = fr.noise_curves(spectra, fr.Experiment(noise_t=7, beam=2, lmax=1500), L=L, ivar=ivar, pixel_arcmin=4)
    deep, shallow = (fr.noise_curves(spectra, fr.Experiment(noise_t=n, beam=2, lmax=1500), L=L) for n in (4, 16))
    assert survey.fsky == pytest.approx(np.radians(1600 / 60) ** 2 / (4 * np.pi))
    squares = [each.signal_to_noise("gmv", share) ** 2 for each, share in ((survey, 1), (deep, 0.25), (shallow, 0.75))]
    assert squares[0] == pytest.approx(sum(squares[1:]), rel=0.02)
    fits.writeto(tmp_path / "ivar.fits", ivar)
    given = ["--noise-t=7", "--beam=2", "--lmax=1500", "--pixel=4", f"--ivar={tmp_path / 'ivar.fits'}"]
    assert run(["noise", *given, f"--out={tmp_path}"]) == 0
    np.testing.assert_allclose(fr.read(tmp_path).n0["gmv"][np.subtract(L, 2)], survey.n0["gmv"], rtol=1e-6)


@pytest.mark.slow
def test_skewed_lenses_bias_the_spectra_and_their_twins_do_not():
    white = np.random.default_rng(0).standard_normal((96, 128, 128))
    smooth = ob.filtered(white, 5, lambda x, y: np.hypot(x, y) < 400)
    kappas = list(0.05 * (smooth / smooth.std()) ** 2)
    validation = fr.validate(
        **WHOLE | {"estimator": "tt", "bins": [40, 300, 700], "sims": 96, "n2": "allowed"}, kappa=kappas
    )
    entry = validation.summary["estimators"]["tt"]
    assert validation.passed
    assert entry["n32_cross_twin_error"].max() < 0.2 * abs(entry["n32_cross"]).max()
    assert abs(entry["amplitude_n32_cross"]) > 4 * entry["amplitude_n32_cross_error"]
    assert validation.plot("lenses").axes


def test_sets_of_maps_give_the_foregrounds_bias_by_term(spectra, tmp_path):
    """The foreground is brighter where κ is, so its power is correlated with the lens."""
    rng, grid = np.random.default_rng(0), fr.Grid(64, 5)
    for index in range(8):
        kappa = fr.simulate(grid, spectra, fr.Experiment.preset("so", lmax=2000), seed=5, index=index).kappa
        np.save(tmp_path / f"kappa_{index}.npy", kappa)
        np.save(tmp_path / f"dust_{index}.npy", 15 * rng.standard_normal(kappa.shape) * np.exp(3 * kappa))
    sets = {"kappa": str(tmp_path / "kappa_*.npy"), "foreground_map": str(tmp_path / "dust_*.npy")}
    validation = fr.validate(**WHOLE | {"size": None, "estimator": "tt", "bins": 2, "sims": 8, "n2": "allowed"}, **sets)
    entry = validation.summary["estimators"]["tt"]
    assert validation.summary["settings"]["size"] == "64x64"
    assert abs(entry["amplitude_primary"]) > 4 * entry["amplitude_primary_error"]
    assert {"n32", "amplitude_secondary", "amplitude_trispectrum"} <= entry.keys()
    with pytest.raises(fr.InputError, match="whole skies"):
        fr.validate(**WHOLE | {"size": None, "holes": 2}, **sets)
