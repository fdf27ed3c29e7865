"""Correct maps draw no finding, their spectra match the model's, and the fits recover the truth."""

import json

import numpy as np
import pytest

import flatrec as fr
from benchmarks.checks import correct_map
from flatrec.diagnostics import plots
from flatrec.diagnostics.report import Check
from flatrec.diagnostics.result import Diagnosis
from tests.reference import observing as ob

N, PIXEL = 256, 2.0
DEEP = {"beam": 1.0, "noise": (1, 2**0.5)}
AXIS = np.linspace(-6000, 6000, 401)


def sky():
    return ob.stored(384, PIXEL, 1)[0]


def knees(x, y):
    return np.array([1 + (np.hypot(x, y).clip(30) / k) ** s for k, s in [(3000, -3.5), *[(700, -1.4)] * 2]])


def stripes(x, y):
    return 1 + 30 / (1 + ((x + 0.3 * y) / 150) ** 2)


STRIPED = stripes(AXIS, AXIS[:, None]) * (5 * ob.ARCMIN) ** 2
WINGS = np.exp(-((np.arange(9000) / 3500) ** 1.2))

# What is done to the sky's modes, how it is observed, and the experiment that says so.
MODELS = {
    "1/f": (None, {"colour": knees}, {"knee_t": 3000, "knee_p": 700}),
    "2-D noise": (None, {"colour": stripes}, {"noise_t": (AXIS, AXIS, STRIPED), "noise_p": (AXIS, AXIS, 2 * STRIPED)}),
    "lx_min": (lambda x, y: abs(x) > 350, DEEP, {"lx_min": 350, "noise_t": 1, "beam": 1}),
    "pixels": (
        lambda x, y: np.sinc(x * ob.ARCMIN / np.pi) * np.sinc(y * ob.ARCMIN / np.pi),
        {},
        {"pixel_window": True},
    ),
    "beam table": (lambda x, y: WINGS[np.hypot(x, y).astype(int)], {"beam": 0}, {"beam": WINGS}),
    "ranges": (None, {}, {"lmin_t": 500, "lmax_t": 2000, "lmin_b": 200, "lmax_p": 3500}),
    "no noise": (None, {"noise": (0, 0)}, {"noise_t": 0}),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_model_that_is_not_plain_draws_no_finding(name):
    (gain, instrument, settings), rng = MODELS[name], np.random.default_rng(4)
    maps = ob.observed(sky() if gain is None else ob.filtered(sky(), PIXEL, gain), PIXEL, rng, size=N, **instrument)
    experiment = fr.Experiment(**({"noise_t": 5, "beam": 1.4} | settings))
    for mask in None, ob.holes(N, rng, border=True):
        diagnosis = ob.checked(maps if mask is None else np.where(mask, maps, np.nan), PIXEL, experiment, mask=mask)
        assert diagnosis.findings == diagnosis.sources == ()
        assert diagnosis.fits["gain"].error < 0.05


def test_t_and_p_may_have_their_own_beams_and_transfer_functions_with_many_zeros():
    def passed(field, x, y):
        return 1.0 * (abs(x) > (200 if field else 400)) * (abs(y) < 2500)

    def transfer(field, x, y):
        return passed(field, x, y) * np.exp(-(x * x + y * y) * ((2.5 if field else 1.4) * ob.ARCMIN) ** 2 / 11.09)

    tables = [(AXIS, AXIS, passed(field, AXIS, AXIS[:, None])) for field in (0, 1)]
    experiment = fr.Experiment(noise_t=5, beam=1.4, beam_p=2.5, transfer=tables[0], transfer_p=tables[1])
    rng = np.random.default_rng(7)
    for jansky, gain, right in (0, 1, []), (0, 1.15, ["gain"]), (3, 1, ["source"]):
        true = gain * ob.with_source(sky(), PIXEL, 128, 128, jansky)
        seen = ob.filtered(true, PIXEL, lambda x, y: np.array([transfer(field, x, y) for field in range(3)]))
        maps = ob.observed(seen, PIXEL, rng, size=N, beam=0)
        diagnosis = ob.checked(maps, PIXEL, experiment, mask=ob.holes(N, np.random.default_rng(1), border=True))
        assert [finding.kind for finding in diagnosis.findings] == right
        assert len(diagnosis.sources) == bool(jansky)


@pytest.mark.parametrize("scaled", [False, True])
def test_one_over_f_noise_may_or_may_not_follow_the_depth(scaled):
    rng = np.random.default_rng(5)
    depth = ob.uneven(N, rng, 10)
    maps = ob.observed(sky(), PIXEL, rng, size=N, depth=depth)
    red = {"colour": lambda x, y: knees(x, y) - 1, "depth": depth if scaled else 1 / np.mean(1 / depth)}
    maps += ob.observed(0 * sky(), PIXEL, rng, size=N, **red)
    experiment = fr.Experiment(noise_t=5, beam=1.4, knee_t=3000, knee_p=700)
    assert ob.checked(maps, PIXEL, experiment, ivar=(PIXEL / 5) ** 2 / depth).findings == ()


def test_the_model_holds_the_leakage_of_a_deep_masked_map_with_oblong_pixels():
    pixel, shape, rng = (2.0, 1.2), (200, 331), np.random.default_rng(6)
    maps = ob.observed(ob.lensed((300, 500), pixel, 2)[0], pixel, rng, size=shape, **DEEP)
    diagnosis = ob.checked(maps, pixel, fr.Experiment.preset("cmbs4"), mask=ob.holes(shape, rng, 60))
    assert diagnosis.findings == ()
    for binned in diagnosis.bands, diagnosis.directions:
        assert list(binned) == ["TT", "EE", "BB", "TE", "TB", "EB"]
        pulls = np.concatenate([np.subtract(each.measured, each.model) / each.error for each in binned.values()])
        assert 0.6 < np.sqrt(np.mean(pulls**2)) < 1.3
    bb = diagnosis.bands["BB"]
    assert np.interp(500, bb.x, bb.model) > 2 * fr.Spectra.fiducial().lensed.bb(np.array(500))


def test_spectra_are_in_microkelvin_squared():
    maps = ob.observed(ob.stored(N, PIXEL, 1)[0], PIXEL, np.random.default_rng(0))
    tt = ob.checked(maps, PIXEL, fr.Experiment(noise_t=5, beam=1.4), periodic=True).bands["TT"]
    l = np.array(tt.x[-10:])
    right = fr.Spectra.fiducial().lensed.tt(l) * np.exp(-((l * 1.4 * ob.ARCMIN) ** 2) / 5.545) + (5 * ob.ARCMIN) ** 2
    np.testing.assert_allclose(tt.model[-10:], right, rtol=0.03)


@pytest.mark.slow
def test_a_wide_map_is_checked_in_part_unless_thorough():
    maps = ob.observed(ob.lensed((128, 2400), 4.0, 0, lmax=1500)[0], 4.0, np.random.default_rng(0))
    quick, whole = (ob.checked(maps, 4.0, fr.Experiment(noise_t=5, beam=1.4, lmax=1500), thorough=t) for t in (0, 1))
    assert quick.findings == whole.findings == ()
    assert whole.area / quick.area == pytest.approx(2400 / 2048, rel=0.02)


@pytest.mark.slow
def test_fits_recover_the_truth_within_their_errors_on_masked_cut_outs():
    pulls, count = [], 30
    for seed in range(count):
        rng = np.random.default_rng(seed)
        truth = {"gain": 1.1, "efficiency": 0.9, "angle": -2.0, "beam": 2.4, "noise_t": 15.0, "noise_p": 9.0}
        faulty = 1.1 * ob.turned(ob.lensed(288, PIXEL, seed, ob.nearby_spectra(rng))[0], -2, 0.9)
        maps = ob.observed(faulty, PIXEL, rng, size=192, beam=2.4, noise=(15, 9))
        fits = ob.checked(maps, PIXEL, fr.Experiment.preset("so"), mask=ob.holes(192, rng, 15, border=True)).fits
        pulls.append([(fits[name].value - value) / fits[name].error for name, value in truth.items()])
    assert abs(np.mean(pulls, axis=0)).max() < 3 / np.sqrt(count)
    np.testing.assert_allclose(np.std(pulls, axis=0), 1, atol=3 / np.sqrt(2 * count))


@pytest.mark.slow
def test_correct_maps_of_every_preset_and_footprint():
    assert sum(bool(correct_map(seed, (128, 192))[0].findings) for seed in range(500, 560)) <= 1


@pytest.mark.parametrize("shape", [(4, 4), (8, 200), (32, 32), (64, 64)])
@pytest.mark.parametrize("fields", [slice(1), slice(1, 3), slice(3)])
def test_tiny_maps_draw_no_finding(shape, fields):
    maps = ob.observed(sky(), PIXEL, np.random.default_rng(0), size=shape)[fields]
    diagnosis = ob.checked(maps, PIXEL, fr.Experiment(noise_t=5, beam=1.4, lmax=600))
    assert diagnosis.findings == ()
    assert plots.source_rows(diagnosis) == []


@pytest.mark.parametrize("factor", [0, 1e-30, 1e200, [1, 0, 0]])
def test_an_odd_map_draws_a_finding_and_no_exception(factor):
    maps = ob.observed(sky(), PIXEL, np.random.default_rng(0), size=64) * np.reshape(factor, (-1, 1, 1))
    diagnosis = ob.checked(maps, PIXEL, fr.Experiment(noise_t=5, beam=1.4))
    assert diagnosis.findings
    json.dumps(diagnosis.to_json(), allow_nan=False)


def test_a_diagnosis_is_stored_and_shown():
    maps = ob.observed(ob.with_source(sky(), PIXEL, 100, 140, 1), PIXEL, np.random.default_rng(0), size=N)
    experiment = fr.Experiment(noise_t=5, beam=1.4)
    diagnosis = ob.checked(maps, PIXEL, experiment, locate=lambda rows, columns: (30 - columns / 30, rows / 30))
    assert "RA 25.33" in diagnosis.findings[0].message
    assert Diagnosis.from_json(json.loads(json.dumps(diagnosis.to_json(), allow_nan=False))) == diagnosis
    sections = Check.of(diagnosis, {"maps": "the maps"}, (), ()).sections()
    assert [len(section.figure.axes) for section in sections if section.figure] == [6, 6, 6, 6]
    assert plots.fit_rows(diagnosis.fits)[0][:2] == ("gain", "1")
    assert plots.source_rows(diagnosis)[0][:2] == ("100.0", "140.0")
