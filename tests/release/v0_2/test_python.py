"""Every public name of release 0.2.0, with its arguments, defaults and documented attributes."""

from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

import flatrec as fr
from tests.release.archive import tasks
from tests.release.compare import EXACT, SOLVED, assert_agree, contents, leaves
from tests.release.signatures import assert_signature_kept
from tests.release.v0_2.cases import with_more_lensing
from tests.release.v0_2.surface import ATTRIBUTES, DEFAULTS, KEYWORDS, NAMES, RESULTS, SIGNATURES

pytestmark = pytest.mark.filterwarnings("ignore::flatrec.FlatrecWarning")

GRID = fr.Grid(32, 10)
SO = fr.Experiment.preset("so", lmax=800)
COARSE = fr.Experiment(noise_t=5, beam=30, lmin=20, lmax=110)
CUT = {"mask": "inputs/cut_mask.fits", "ivar": "inputs/cut_ivar.fits"}
WIDE = {"mask": "inputs/wide_mask.fits", "ivar": "inputs/wide_ivar.fits"}
OBJECTS = {"radius": 40, "rings": 3}
BINS = [100, 300, 500]


def assert_close(new, old, tolerance):
    assert_agree(leaves(np.asarray(new, float)), leaves(np.asarray(old, float)), tolerance)


def assert_same(result, name, attributes):
    """As the command's result of this name."""
    released = fr.read(name)
    assert type(result) is type(released)
    for attribute in attributes.split():
        assert_close(attrgetter(attribute)(result), attrgetter(attribute)(released), SOLVED)


def every_keyword(name, **given):
    """All that a function takes through its **: those given, and the others at the release's defaults."""
    return {keyword: DEFAULTS.get(keyword) for keyword in KEYWORDS[name].split()} | given


def test_names():
    assert set(NAMES.split()) <= set(fr.__all__) & set(dir(fr))
    assert all(getattr(fr, name) for name in NAMES.split())


@pytest.mark.parametrize("name", SIGNATURES)
def test_arguments_keep_their_names_places_and_defaults(name):
    assert_signature_kept(name, SIGNATURES[name])


@pytest.mark.parametrize("name", RESULTS.split())
def test_every_result_can_be_written_drawn_and_displayed(name):
    assert_signature_kept(f"{name}.write", "folder, *, overwrite=False")
    assert_signature_kept(f"{name}.plot", "name=None")
    assert hasattr(getattr(fr, name), "_repr_html_")


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_a_stored_result_has_its_documented_attributes(name, archive):
    result = fr.read(archive / name)
    assert [path for path in ATTRIBUTES[name].split() if attrgetter(path)(result) is None] == []


def test_attributes_hold_what_the_files_do(archive):
    for name, holder, file in (
        ("tracer", lambda result: result, "bandpowers"),
        ("tracer", attrgetter("cross"), "cross_bandpowers"),
        ("stack", lambda result: result, "profile"),
        ("delens", attrgetter("spectra"), "residual"),
    ):
        values = holder(fr.read(archive / name))
        table = Table.read(archive / name / f"{file}.ecsv")
        for column in set(table.colnames) - {"tracer", "L_min", "L_max", "radius_min", "radius_max"}:
            assert_close(np.ravel(getattr(values, column)), table[column], EXACT)
    header = Table.read(archive / "delens/residual.ecsv").meta
    tensors = fr.read(archive / "delens").tensors
    for key in "r", "r_error", "r_lensed", "r_lensed_error":
        assert getattr(tensors, key) == header[key]


@pytest.mark.parametrize("name", ["likelihood_of_run", "likelihood_forecast"])
def test_a_stored_likelihood_is_gaussian_about_its_prediction(name, archive, spectra):
    likelihood = fr.read(archive / name)
    stronger = with_more_lensing()
    residual = likelihood.power - likelihood.predict(**stronger)
    assert likelihood(**stronger) == pytest.approx(-residual @ np.linalg.solve(likelihood.covariance, residual) / 2)
    assert (likelihood.predict(**stronger) > likelihood.predict(spectra)).all()


def test_an_unknown_keyword_is_refused(spectra):
    """So a keyword that the tests below pass is still known."""
    with pytest.raises((fr.InputError, TypeError)):
        fr.Reconstructor(GRID, spectra, SO, no_such_keyword=None)


def test_reconstructor(spectra, workplace):
    maps = fr.read("simulate_given").observed
    usual = fr.Reconstructor(GRID, spectra, SO)(maps)
    assert_close(fr.Reconstructor(GRID, spectra, SO, **every_keyword("Reconstructor"))(maps).phi, usual.phi, EXACT)

    corrections = {"gain": 1.02, "efficiency": 0.97, "angle": 0.5, "flat_pol": True, "relative_ivar": True}
    holes = {"source_catalogue": "inputs/sources.csv", "source_radius": 20}
    settings = every_keyword("Reconstructor.for_map", **corrections, **holes, gap_arcmin=100, block=1, fields="tqu")
    lensing = fr.Reconstructor.for_map("inputs/cut.fits", spectra, SO, **CUT, **settings)("inputs/cut.fits")
    assert_same(lensing, "reconstruct_corrected", "phi kappa wiener curl")


def test_simulate(spectra, workplace):
    settings = every_keyword("simulate", alpha_power=1e-4, tau_power=1e-4, lognormal=0.5)
    sky = fr.simulate(fr.Grid(24, 10), spectra, SO, seed=0, **settings)
    assert_same(sky, "simulate_fields", "observed kappa alpha tau lensed unlensed")
    assert len(sky.patches) == 1
    made_up = fr.simulate(GRID, spectra, SO, seed=0, holes=2, hole_radius=15, depth_variation=0.3)
    assert made_up.mask.shape == made_up.ivar.shape == (32, 32)


def test_check(spectra, workplace):
    """A source and a wrong gain give it something to tell of."""
    experiment = fr.Experiment(noise_t=8, beam=1.4, lmax=800)
    sky = fr.simulate(fr.Grid(64, 10), spectra, experiment, seed=0).observed[0]
    sky[20, 30] += 5000
    found = fr.check(sky, spectra, experiment, periodic=True, **every_keyword("check", pixel=10))
    assert found.passed is False
    finding = found.findings[0]
    assert finding.kind == "source"
    assert finding.message
    assert isinstance(finding.remedy, dict)
    assert np.isfinite([finding.response, finding.noise]).all()
    source = found.sources[0]
    assert (source.row, source.column) == pytest.approx((20, 30), abs=0.5)
    assert min(source.peak, source.significance, source.flux) > 0
    assert hasattr(source, "ra")
    assert hasattr(source, "dec")

    fit = fr.read("check").fits["gain"]
    stored = contents(Path("check/check.json"))
    assert [fit.value, fit.error, fit.stated] == [stored[f"fits/gain/{key}"] for key in ("value", "error", "stated")]


def test_stack(spectra, workplace):
    settings = every_keyword("stack", **CUT, **OBJECTS, noise_t=8, beam=1.4, lmax=800)
    result = fr.stack("inputs/cut.fits", "inputs/cut_objects.csv", spectra, SO, **settings)
    assert_same(result, "stack", "radius kappa error image mass amplitude objects")


def test_bandpowers_open_the_commands_campaign(spectra, workplace):
    before = tasks(Path("tracer"))
    reconstructor = fr.Reconstructor.for_map("inputs/cut.fits", spectra, SO, **CUT, fields="t", lmax_phi=500)
    tracers = {"tracers": ["inputs/cut_tracer.fits"], "tracer_masks": ["inputs/cut_tracer_mask.fits"]}
    settings = every_keyword("bandpowers", **tracers, sims=8, bins=BINS, folder="tracer/sims", workers=1)
    result = fr.bandpowers(reconstructor, "inputs/cut.fits", **settings)
    assert tasks(Path("tracer")) == before
    assert_same(result, "tracer", "power covariance amplitude sims cross.power cross.covariance")


def test_a_delenser_opens_the_commands_campaign(spectra, workplace):
    before = tasks(Path("delens_tracer"))
    reconstructor = fr.Reconstructor.for_map("inputs/whole.fits", spectra, SO)
    settings = every_keyword("Delenser", sims=8, folder="delens_tracer/sims", workers=1)
    delenser = fr.Delenser(reconstructor, tracers=fr.Tracers.read("inputs/tracer.txt"), **settings)
    result = delenser("inputs/whole.fits", tracers=["inputs/whole_tracer.fits"])
    assert tasks(Path("delens_tracer")) == before
    assert_same(result, "delens_tracer", "template tensors.r tensors.r_error spectra.after spectra.simulated")


@pytest.mark.slow
def test_a_survey_opens_the_commands_campaigns(spectra, workplace):
    pytest.importorskip("lenspyx")
    before = tasks(workplace)
    survey = fr.Survey("inputs/wide.fits", spectra, COARSE, workers=1, **every_keyword("Survey", **WIDE))
    assert_same(survey.reconstruct(folder="tiled_reconstruct/tiles"), "tiled_reconstruct", "phi kappa wiener curl")
    assert_same(survey.delens(lmax_template=60, folder="tiled_delens/tiles"), "tiled_delens", "template spectra.after")
    assert survey.check(folder="tiled_check/tiles").passed == fr.read("tiled_check").passed

    survey = fr.Survey("inputs/wide.fits", spectra, COARSE, workers=1, fields="t", lmax_phi=50, **WIDE)
    settings = every_keyword("Survey.bandpowers", sims=8, bins=[15, 35, 50], folder="tiled_bandpowers/sims")
    assert_same(survey.bandpowers(**settings), "tiled_bandpowers", "power covariance lensing.kappa")
    assert tasks(workplace) == before


@pytest.mark.slow
def test_likelihood(workplace):
    settings = every_keyword("likelihood", lmax=400, fsky=0.4, bins=[40, 120, 300], calibration_error=0.01)
    forecast = fr.likelihood(experiment="so", lensing_only=True, **settings)
    assert_same(forecast, "likelihood_forecast", "L power covariance lmax")


@pytest.mark.slow
def test_validate(workplace):
    settings = {"size": 24, "pixel": 20, "lmax": 400, "estimator": "tt", "fields": "t", "sims": 8, "bins": 2}
    usual = fr.validate(folder="new", workers=1, **settings)
    # None is "not given" here, for every keyword.
    again = fr.validate(folder="new", workers=1, **dict.fromkeys(KEYWORDS["validate"].split()) | settings)
    assert_agree(leaves(again.summary), leaves(usual.summary), EXACT)
