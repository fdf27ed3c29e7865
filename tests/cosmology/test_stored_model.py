"""A run holds its model, so its likelihood needs nothing again."""

import pickle
import re
import shutil
import warnings
from dataclasses import replace

import numpy as np
import pytest

import flatrec as fr
from flatrec.biases.curves import n0_curves
from flatrec.cli.main import run
from flatrec.cosmology.repeated import require_agreement
from flatrec.cosmology.run import finished
from flatrec.io.healpix import pixel_window
from flatrec.reconstruct.model import RunModel
from flatrec.sky.grid import ARCMIN, around

pytestmark = pytest.mark.filterwarnings("ignore::flatrec.FlatrecWarning")

GRID = fr.Grid(32, 10.0)
SO = fr.Experiment.preset("so", lmax=800)
L = np.arange(2000)
AXIS = np.linspace(-1500, 1500, 31)
NOISE = (L, (20 * ARCMIN) ** 2 * (1 + 300 / (L + 30)))
TABLES = {
    "noise_t": NOISE,
    "noise_p": (AXIS, AXIS, (30 * ARCMIN) ** 2 * (1 + np.exp(-((AXIS / 300) ** 2))) * np.ones((31, 1))),
    "beam": (L, np.exp(-((L / 2500) ** 2))),
    "transfer": (AXIS, AXIS, (1 - 0.5 * np.exp(-((AXIS / 200) ** 2))) * np.ones((31, 1))),
    "transfer_p": (L[20:], 1 - 10 / L[20:]),
    "foreground_t": (L, 1e-5 * np.ones(L.size)),
    "pixel_window": True,
    "lmax": 800,
}
PROFILE = (L, np.exp(-((L / 3000) ** 2)))


@pytest.fixture(scope="module")
def sky(spectra):
    return fr.simulate(GRID, spectra, SO, seed=1, splits=4)


@pytest.fixture(scope="module")
def tabulated(spectra, sky):
    """A reconstructor with other spectra, a table for every option that takes one, a gain and ivar; and its result."""
    reconstructor = fr.Reconstructor(
        GRID,
        spectra.with_tensors(0.1),
        fr.Experiment(**TABLES),
        harden="profile",
        weights="lensed",
        options=fr.EstimatorOptions(profile=PROFILE, lmax_gradient=700),
        ivar=np.ones((2, 32, 32)) * (10 / np.array([[[12.0]], [[40.0]]])) ** 2,
        gain=1.1,
        efficiency=0.9,
    )
    return reconstructor, reconstructor(sky.observed)


def stored(lensing, folder):
    lensing.files()["model.npz"](folder / "model.npz")
    return RunModel.read(folder / "model.npz", lensing.about.settings)


def assert_same_covariance(model, analysis):
    modes = around(np.arange(30.0, 500, 7))
    ours, theirs = model.catalogue.covariance(*modes), analysis.covariance(*modes)
    assert ours.keys() == theirs.keys()
    for entry in ours:
        np.testing.assert_array_equal(ours[entry], theirs[entry])


def agree(lensing, **given):
    with warnings.catch_warnings(action="error", category=fr.FlatrecWarning):
        require_agreement(lensing.model, lensing.about.settings, given)


def test_every_table_comes_back_from_the_file_and_from_a_pickle(tabulated, tmp_path):
    reconstructor, lensing = tabulated
    analysis = reconstructor.setup.last_solver.theory.analysis
    for model in stored(lensing, tmp_path), pickle.loads(pickle.dumps(lensing.model)):
        assert_same_covariance(model, analysis)
        assert repr(model.spectra) == repr(analysis.spectra)
        assert model.experiment.stored == analysis.covariance.experiment.stored
        assert model.options.stored == analysis.options.stored
        assert (str(model.estimator), model.weights) == ("gmv+profile", "lensed")
        assert model.experiment.white_noise(0) == pytest.approx((12 * ARCMIN / 1.1) ** 2)
    assert (tmp_path / "model.npz").stat().st_size < 900_000


def test_the_options_that_made_a_run_agree_with_it(tabulated, spectra):
    lensing = tabulated[1]
    rest = {"spectra": spectra.with_tensors(0.1), "estimator": "gmv", "weights": "lensed", "profile": PROFILE}
    agree(lensing, **TABLES, **rest, harden="profile", lmax_gradient=700, fields="tqu")
    agree(lensing, experiment=fr.Experiment(**TABLES), lmax_t=800, noise_b=TABLES["noise_p"], beam_p=TABLES["beam"])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"spectra": fr.Spectra.fiducial()}, r"spectra are not the run's: the lensed BB is \S+ at l = \d+, where"),
        ({"noise_t": (L, NOISE[1] * (1 + (L == 500)))}, "table of noise_t is not the run's: it is .* at l = 500"),
        ({"noise_t": 20}, "had a table for noise_t, not 20"),
        ({"noise_p": NOISE}, "table of noise_p is not the run's"),
        ({"beam": (L[:900], TABLES["beam"][1][:900])}, "beam is not the run's: it runs from l = 0 to 899"),
        ({"experiment": fr.Experiment(**TABLES | {"transfer": TABLES["beam"]})}, "table of transfer is not"),
        ({"foreground_p": NOISE}, "had no foreground_p, not a table"),
        ({"profile": TABLES["beam"]}, "table of profile is not"),
        ({"lmax_gradient": 600}, "had lmax_gradient = 700, not 600"),
        ({"lmax_p": 700}, "had lmax_p = 800, not 700"),
        ({"estimator": "tt"}, r"estimator is gmv\+profile, not tt"),
        ({"harden": "source"}, r"not gmv\+source"),
        ({"weights": "gradient"}, "had weights = lensed, not gradient"),
        ({"fields": "t"}, "had fields = tqu, not t"),
    ],
)
def test_an_option_that_disagrees_is_refused_by_name(tabulated, given, cause):
    with pytest.raises(fr.InputError, match=cause) as refusal:
        agree(tabulated[1], **given)
    assert not re.search("[0-9a-f]{12}", str(refusal.value))


def test_white_noise_agrees_as_it_was_stated_and_as_ivar_made_it(spectra, sky):
    lensing = fr.Reconstructor(GRID, spectra, SO, ivar=np.full((32, 32), 4.0))(sky.observed)
    agree(lensing, experiment="so", lmax=800)
    agree(lensing, noise_t=5)
    with pytest.raises(fr.InputError, match="had noise_t = 8, not 9"):
        agree(lensing, noise_t=9)
    with pytest.warns(fr.FlatrecWarning, match="had beam = 1.4, and that holds"):
        require_agreement(lensing.model, lensing.about.settings, {"experiment": "planck"})


@pytest.mark.parametrize("nside", [384, 2048])
def test_a_healpix_window_in_the_transfer_function_is_recognised(spectra, sky, nside):
    given = {"noise_t": 8, "beam": 1.4, "lmax": 700, "transfer": TABLES["transfer_p"], "pixel_window": True}
    experiment = fr.Experiment(**given).with_window(pixel_window(nside, 1100))
    lensing = fr.Reconstructor(GRID, spectra, experiment, "tt")(sky.observed)
    agree(lensing, **given)
    with pytest.raises(fr.InputError, match="table of transfer is not"):
        agree(lensing, transfer=(L[20:], 1 - 5 / L[20:]))


def test_measured_noise_is_stored(spectra, sky, tmp_path):
    measuring = fr.Experiment(beam=1.4, lmax=800, measure_noise=True)
    named = {"pixel_arcmin": 10, "periodic": True, "noise_split": list(sky.splits(4))}
    reconstructor = fr.Reconstructor.for_map(sky.observed, spectra, measuring, **named)
    lensing = reconstructor(sky.observed)
    assert_same_covariance(stored(lensing, tmp_path), reconstructor.setup.last_solver.theory.analysis)
    agree(lensing, experiment=measuring)
    with pytest.warns(fr.FlatrecWarning, match="holds the noise that it measured"):
        require_agreement(lensing.model, lensing.about.settings, {"noise_t": 10, "knee_t": 2000})


def test_another_runs_file_or_a_damaged_one_is_not_used(tabulated, released, tmp_path):
    folder = shutil.copytree(released / "cut_bandpowers", tmp_path / "older")
    stored(tabulated[1], folder)
    assert fr.read(folder).lensing.model is None
    assert finished(folder, {}).catalogue.weights == "gradient"

    path = folder / "model.npz"
    whole = path.read_bytes()
    with np.load(path) as file:
        arrays = dict(file)
    for content in whole[:5000], whole[:5000] + bytes(100) + whole[5100:], b"mine":
        path.write_bytes(content)
        with pytest.warns(fr.FlatrecWarning, match="model.npz is damaged"):
            assert fr.read(folder).lensing.model is None
    np.savez(path, **arrays | {"format_version": "99"})
    with pytest.raises(fr.InputError, match="Upgrade flatrec"):
        fr.read(folder)


def test_a_result_with_no_model_clears_the_one_that_it_overwrites(tabulated, released, tmp_path):
    stored(tabulated[1], tmp_path)
    fr.read(released / "whole_gmv").write(tmp_path, overwrite=True)
    assert not (tmp_path / "model.npz").exists()


@pytest.mark.slow
def test_a_run_needs_none_of_its_files_again(spectra, sky, elsewhere, tmp_path):
    inputs = tmp_path / "inputs"
    sky.write(inputs)
    spectra.with_tensors(0.1).write(inputs / "theory")
    np.savetxt(inputs / "noise.txt", np.transpose(NOISE))
    named = {"spectra": inputs / "theory", "noise_t": inputs / "noise.txt", "beam": 1.4, "lmax": 800, "fields": "t"}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in named.items()]
    campaign = ["--sims=8", "--bins=60,150,300", "--workers=1", f"--out={tmp_path / 'run'}"]
    assert run(["reconstruct", str(inputs / "observed.fits"), *flags, *campaign]) == 0
    result = fr.read(tmp_path / "run")
    as_older = fr.likelihood(replace(result, lensing=replace(result.lensing, model=None)), **named)
    shutil.rmtree(inputs)

    assert run(["likelihood", str(tmp_path / "run"), f"--out={tmp_path / 'like'}"]) == 0
    for like in fr.read(tmp_path / "like"), fr.likelihood(pickle.loads(pickle.dumps(result))):
        np.testing.assert_allclose(like.predict(elsewhere), as_older.predict(elsewhere), rtol=1e-9)


@pytest.mark.slow
def test_a_tiled_run_holds_its_depth_and_its_pixel_window(spectra, tmp_path):
    healpy = pytest.importorskip("healpy")
    nside = 64
    np.random.seed(1)  # noqa: NPY002, since healpy has no other way
    l = np.arange(3 * nside)
    north = healpy.pix2ang(nside, np.arange(12 * nside**2))[0] < 0.3
    healpy.write_map(tmp_path / "map.fits", healpy.synfast(spectra.lensed.tt(l), nside), coord="C", column_units="uK")
    healpy.write_map(tmp_path / "ivar.fits", 4.0 * north, coord="C")
    np.savetxt(tmp_path / "transfer.txt", np.transpose([L, 1 - 1 / (L + 10)]))
    given = {"noise_t": 1, "beam": 0, "lmax": 120, "transfer": tmp_path / "transfer.txt"}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in given.items()]
    flags += ["--pixel-window", f"--ivar={tmp_path / 'ivar.fits'}", "--workers=1", f"--out={tmp_path / 'run'}"]
    assert run(["reconstruct", str(tmp_path / "map.fits"), *flags]) == 0

    lensing = fr.read(tmp_path / "run")
    model = lensing.model
    assert "tile" in lensing.about.settings
    assert model.experiment.noise_t == pytest.approx(healpy.nside2resol(nside, arcmin=True) / 2, rel=0.1)
    (n0,) = n0_curves([model.catalogue(model.estimator)], lensing.noise.L)
    np.testing.assert_allclose(n0, lensing.noise.n0["gmv"], rtol=1e-6)
    agree(lensing, **given, pixel_window=True)
