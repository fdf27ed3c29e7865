"""What release 0.2.0 stored still opens, resumes and extends, and its command lines give the same numbers."""

import pickle
from pathlib import Path

import pytest

import flatrec as fr
from tests.release.archive import tasks
from tests.release.compare import SINGLE, SOLVED, assert_same_file
from tests.release.v0_2.cases import CASES, FLAGGED, GROWING, MORE_SIMS, PLAIN, TILED, run_case, with_more_lensing

CAMPAIGNS = TILED | GROWING
# All that the release's pickles of the stored results refer to.
PICKLED = {
    "biases.result": "NoiseCurves",
    "cosmology.data": "DataVector",
    "cosmology.result": "Likelihood",
    "cosmology.theory": "Linear",
    "debiasing.cross_result": "CrossSpectra",
    "debiasing.result": "Bandpowers",
    "delensing.result": "Delensing",
    "delensing.spectra": "BSpectra Residual TensorRatio",
    "diagnostics.report": "Check",
    "diagnostics.result": "Binned Diagnosis Fit",
    "io.geometry": "Geometry Layout",
    "io.healpix": "Healpix",
    "io.place": "Place SpherePlace",
    "io.projection": "Projection",
    "lazy": "Lazy",
    "reconstruct.report": "RawSpectra",
    "reconstruct.result": "Lensing",
    "report.page": "About",
    "report.picture": "Picture",
    "simulation.result": "Simulation",
    "stacking.result": "Stack",
}
# These need no cut-sky solve and no descent, but simulations are lensed, and N1 is summed, in single precision.
UNSOLVED = "rotation cleaned delens_tracer likelihood_forecast reconstruct_filtered reconstruct_tau reconstruct_cross"
# Their simulations are whole skies.
NEED_LENSPYX = ("tiled_bandpowers", "sphere_bandpowers")


def tolerance_of(name):
    """compare.py gives the reason for each."""
    return SINGLE if name in UNSOLVED.split() or name.startswith("simulate") else SOLVED


def tiered(names, quick=""):
    return [pytest.param(name, marks=() if name in quick.split() else pytest.mark.slow) for name in names]


def kind_of(name):
    command = CASES[name].split()[0]
    if command == "reconstruct":
        return fr.Bandpowers if name in GROWING else fr.Lensing
    kinds = {
        "check": fr.Check,
        "delens": fr.Delensing,
        "likelihood": fr.Likelihood,
        "simulate": fr.Simulation,
        "stack": fr.Stack,
    }
    return kinds[command]


def outputs(folder):
    """Its maps and tables. A likelihood's files are for other programs, and are compared by what they give."""
    files = (path for path in folder.iterdir() if path.suffix in (".fits", ".ecsv", ".json"))
    return sorted(path for path in files if not path.name.endswith(".sacc.fits"))


def assert_same_likelihood(new, old, tolerance):
    for name in "lensing.dataset", "lensing.yaml", "cobaya.yaml", "cobaya_lensing.py", "lensing_tables":
        assert (new / name).exists()
    today = fr.read(new)
    released = fr.read(old)
    for name in "L", "power", "covariance":
        assert getattr(today, name) == pytest.approx(getattr(released, name), rel=tolerance, abs=0), name
    other = with_more_lensing()
    assert today.predict(**other) == pytest.approx(released.predict(**other), rel=tolerance, abs=0)
    assert today(**other) == pytest.approx(released(**other), rel=tolerance)


def assert_as_released(new, old, tolerance):
    if (old / "likelihood.npz").exists():
        assert_same_likelihood(new, old, tolerance)
        return
    assert outputs(old)
    for path in outputs(old):
        # A faster solver may take other steps to the same answer.
        assert_same_file(new / path.name, path, tolerance, unpinned=("solver_steps",))


def without_outputs(name):
    """The folder with only its tasks, so that whatever is compared was written by this run."""
    if name in NEED_LENSPYX:
        pytest.importorskip("lenspyx")
    for path in outputs(Path(name)):
        path.unlink()
    return Path(name)


def test_every_stored_folder_is_compared(archive):
    assert {path.name for path in archive.iterdir()} - {"inputs", "extended"} == set(CASES)
    assert {path.name for path in (archive / "extended").iterdir()} == set(GROWING)


@pytest.mark.parametrize("name", CASES)
def test_a_result_opens(name, archive):
    result = fr.read(archive / name)
    assert isinstance(result, kind_of(name))
    assert str(pickle.loads(pickle.dumps(result))) == str(result)


@pytest.mark.parametrize("module", PICKLED)
def test_the_classes_that_its_pickles_name_are_found(module):
    for name in PICKLED[module].split():
        assert isinstance(pickle.loads(f"cflatrec.{module}\n{name}\n.".encode()), type)


@pytest.mark.parametrize("name", tiered(CAMPAIGNS | PLAIN, "tiled_reconstruct tracer delens stack"))
def test_a_result_opens_whole(name, archive, tmp_path):
    """Nothing is lost on the way to writing it again, with its report."""
    fr.read(archive / name).write(tmp_path)
    assert (tmp_path / "report.html").exists()
    assert_as_released(tmp_path, archive / name, SINGLE)


@pytest.mark.parametrize("name", tiered(CAMPAIGNS, "tiled_reconstruct wide_flat_tracer map_stand_ins delens_tracer"))
def test_a_campaign_resumes(name, workplace, archive):
    folder = without_outputs(name)
    # One task of each kind goes: a tile, the data, the theory, a pair of simulations and so on.
    for path in {path.stem.partition("-")[0]: path for path in tasks(folder)}.values():
        path.unlink()
    kept = tasks(folder)
    assert kept
    assert run_case(name, folder, "--overwrite") == 0
    assert kept.items() < tasks(folder).items()
    assert_as_released(folder, archive / name, tolerance_of(name))


@pytest.mark.parametrize("name", tiered(GROWING, "wide_flat_noise_splits cleaned"))
def test_a_campaign_extends(name, workplace, archive):
    folder = without_outputs(name)
    before = tasks(folder)
    assert run_case(name, folder, "--overwrite", sims=MORE_SIMS) == 0
    assert before.items() < tasks(folder).items()
    assert_as_released(folder, archive / "extended" / name, tolerance_of(name))


@pytest.mark.parametrize("name", GROWING)
def test_the_tolerance_would_notice_a_campaign_that_did_not_extend(name, archive):
    with pytest.raises(AssertionError, match="is not the release's"):
        assert_as_released(archive / name, archive / "extended" / name, tolerance_of(name))


@pytest.mark.parametrize("name", ["tiled_reconstruct", "tiled_bandpowers", "map", "delens_tracer"])
def test_a_campaign_refuses_other_settings(name, workplace):
    folder = without_outputs(name)
    before = tasks(folder)
    assert run_case(name, folder, "--lmin=40") == 2
    assert tasks(folder) == before


@pytest.mark.parametrize("name", tiered(PLAIN | FLAGGED, "simulate_fields simulate_halos simulate_given"))
def test_a_command_line_gives_the_releases_numbers(name, workplace, archive):
    assert run_case(name, "new") == 0
    assert_as_released(Path("new"), archive / name, tolerance_of(name))
