"""Each fault draws its one finding, whose stated effect is real and whose remedy works."""

import re
from functools import cache

import numpy as np
import pytest

import flatrec as fr
from flatrec.diagnostics.masking import source_mask
from flatrec.diagnostics.remedies import recalibrated, unapodized
from tests.reference import observing as ob
from tests.reference.patches import interior_spectra

N, PIXEL = 256, 2.0
EXPERIMENT = fr.Experiment(noise_t=5, beam=1.4)
WINDOW = ob.apodized(ob.holes(N, np.random.default_rng(0)))


def signs(*factors):
    return np.array(factors)[:, None, None]


def case(name, periodic=False, **instrument):
    """The maps, their stated experiment and their stated footprint. Every case has the same noise."""
    sky, _ = ob.stored(N if periodic else 384, PIXEL, 1)
    change = {
        "source": lambda: ob.with_source(sky, PIXEL, 100, 140, 0.3),
        "gain": lambda: 1.1 * sky,
        "efficiency": lambda: ob.turned(sky, 0, 0.85),
        "angle": lambda: ob.turned(sky, 3),
        "high_pass": lambda: ob.filtered(sky, PIXEL, lambda x, y: abs(x) > 350),
    }.get(name, lambda: sky)
    level = 15 if "noisy" in name else 5
    instrument = {"beam": 2.4 if name == "beam" else 1.4, "noise": (level, level * 2**0.5)} | instrument
    maps = ob.observed(change(), PIXEL, np.random.default_rng(2), size=N, **instrument)
    place = {"times_mask": {"mask": WINDOW}, "hits": {"ivar": np.full((N, N), 3000)}}.get(name, {})
    maps *= {"times_mask": WINDOW, "minus_p": signs(1, -1, -1), "minus_u_noisy": signs(1, 1, -1)}.get(name, 1)
    return maps, fr.Experiment(noise_t=level, beam=1.4), place | {"periodic": periodic}


@cache
def diagnosis(name, periodic):
    maps, experiment, place = case(name, periodic)
    return ob.checked(maps, PIXEL, experiment, **place)


def kinds(maps, experiment=EXPERIMENT, **place):
    return sorted(finding.kind for finding in ob.checked(maps, PIXEL, experiment, **place).findings)


# The kind, the option in the message, and its right value with a tolerance of about 3σ.
RIGHT = {
    "source": ("source", "--mask-sources", None),
    "gain": ("gain", "--gain", (1.1, 0.05)),
    "efficiency": ("polarization efficiency", "--efficiency", (0.85, 0.04)),
    "beam": ("beam", "--beam", (2.4, 0.25)),
    "angle": ("angle", "--angle", (3, 0.3)),
    "minus_p": ("sign of TE", "--angle", (90, 0)),
    "minus_u_noisy": ("convention", "--convention", None),
    "high_pass": ("missing modes", "--lx-min", (370, 45)),  # the modes are 42 apart
    "times_mask": ("already multiplied by its mask", "--apodized", None),
    "hits": ("noise", "--noise-t", (5, 0.1)),
}


@pytest.mark.parametrize("periodic", [True, False])
@pytest.mark.parametrize("name", RIGHT)
def test_a_fault_draws_its_one_finding(name, periodic):
    (finding,), (kind, option, value) = diagnosis(name, periodic).findings, RIGHT[name]
    assert finding.kind == kind
    assert kind in finding.message
    assert option in finding.message
    if value:
        assert float(re.search(rf"{option} (\d+\.?\d*)", finding.message)[1]) == pytest.approx(value[0], abs=value[1])


def lensing(maps, experiment, place):
    """GMV's response, and the power of the rest of its estimate, over 80 ≤ L < 1000."""
    kappa = fr.Reconstructor(fr.Grid(N, PIXEL), fr.Spectra.fiducial(), experiment, **place)(maps).kappa
    cross, true, own, _ = (each.sum() for each in interior_spectra(kappa, ob.stored(N, PIXEL, 1)[1], PIXEL, 1))
    return np.array([cross / true, own - cross**2 / true])


@pytest.mark.filterwarnings("ignore::flatrec.FlatrecWarning")
@pytest.mark.parametrize("name", RIGHT)
def test_the_effect_is_as_stated_and_the_remedy_undoes_it(name):
    (maps, experiment, place), found = case(name, True), diagnosis(name, True)
    (finding,), (clean, _, _) = found.findings, case("noisy" if "noisy" in name else "clean", True)
    # The effect is against maps that are as they were said to be.
    quiet = PIXEL / np.sqrt(3000) * np.array([1, 2**0.5])
    as_stated = clean
    if name == "hits":  # with so little noise N1 rivals N0, so random phases take the lensing out
        phases = np.exp(2j * np.pi * np.random.default_rng(0).random((N, N // 2 + 1)))
        as_stated = ob.filtered(case(name, True, noise=quiet)[0], PIXEL, lambda x, y: phases)
    response, noise = lensing(maps, experiment, place) / lensing(as_stated, experiment, place)
    if finding.noise < 2:  # or else the noise hides the response
        assert finding.response == pytest.approx(response, abs=0.06)
    if name != "times_mask":
        assert 1 / 1.5 < finding.noise / noise < 1.5

    good_place = place if name == "times_mask" else {}
    if name == "source":
        (source,) = found.sources
        mask = source_mask(fr.Grid(N, PIXEL), source.row, source.column, source.radius, periodic=True)
        good_place = place = {"mask": mask}
    elif name == "times_mask":
        maps, mask = unapodized(maps, WINDOW)
        place = {"mask": mask}
    elif name == "minus_u_noisy":
        maps = maps * signs(1, 1, -1)
    elif name in ("beam", "high_pass", "hits"):
        experiment, place = fr.Experiment(**(experiment.settings | finding.remedy)), good_place
    else:
        maps = recalibrated(maps, **finding.remedy)
        divisors = {"gain": [1.1, 1.1], "efficiency": [1, 0.85]}.get(name, 1)
        clean = case("clean", True, noise=np.divide([5, 5 * 2**0.5], divisors))[0]
    stated = experiment if name == "high_pass" else case(name, True)[1]
    response, noise = lensing(maps, experiment, place) / lensing(clean, stated, good_place)
    # The theory's amplitude is unknown to 2.5 %, and one sky's to 1 %: the fitted gain and beam share that.
    assert response == pytest.approx(1, abs=0.05)
    assert noise == pytest.approx(1, abs=0.15)
    if name not in ("gain", "efficiency"):  # which leave another noise than the stated one
        assert kinds(maps, experiment, **({"periodic": True} | place)) == []


@pytest.mark.parametrize(
    ("change", "right"),
    [
        (lambda sky: 1.15 * ob.turned(sky, -5), ["angle", "gain"]),
        (lambda sky: ob.with_source(ob.turned(sky, 0, 0.8), PIXEL, 50, 60, -2), ["polarization efficiency", "source"]),
        (lambda sky: sky * signs(1, -1, 1), ["convention", "sign of TE"]),
        (lambda sky: ob.filtered(sky, PIXEL, lambda x, y: np.hypot(x, y) > 500), ["missing modes"]),
        (lambda sky: ob.filtered(sky, PIXEL, lambda x, y: np.exp(-((300 / (abs(y) + 1)) ** 6))), ["missing modes"]),
        (lambda sky: sky[[1, 0, 2]], ["spectra"]),
    ],
)
def test_other_faults_of_the_sky_on_a_masked_cut_out(change, right):
    rng = np.random.default_rng(3)
    maps = ob.observed(change(ob.stored(384, PIXEL, 1)[0]), PIXEL, rng, size=N)
    assert kinds(maps, mask=ob.holes(N, rng, border=True)) == right


@pytest.mark.parametrize(
    ("name", "fields", "kind"),
    [("gain", slice(1), "gain"), ("beam", slice(1), "beam"), ("angle", slice(1, 3), "angle")],
)
def test_t_or_polarization_alone(name, fields, kind):
    assert kinds(case(name)[0][fields]) == [kind]


def test_a_mask_that_is_in_the_map_but_was_not_given():
    window = ob.apodized(ob.holes(N, np.random.default_rng(0), border=True), 15)
    assert kinds(case("clean")[0] * window) == ["already multiplied by its mask"]


def test_one_over_f_noise_is_given_its_knees():
    def colour(x, y):
        return np.array([1 + (np.hypot(x, y).clip(30) / k) ** s for k, s in [(6000, -3.5), *[(700, -1.4)] * 2]])

    (finding,) = ob.checked(case("clean", colour=colour)[0], PIXEL, EXPERIMENT).findings
    assert finding.remedy == pytest.approx({"knee_t": 6000, "knee_p": 700}, rel=0.15)


def test_striped_noise():
    maps = case("clean", colour=lambda x, y: 1 + 10 * (abs(y) < 200))[0]
    (finding,) = ob.checked(maps, PIXEL, EXPERIMENT).findings
    assert finding.kind == "noise"
    assert finding.remedy["ly_min"] == pytest.approx(220, abs=45)


def test_loud_modes_below_lmin_matter_only_if_holes_spread_them():
    maps = case("clean", colour=lambda x, y: 1 + 1e4 * (np.hypot(x, y) < 200))[0]
    experiment = fr.Experiment(noise_t=5, beam=1.4, lmin=300)
    assert kinds(maps, experiment) == []
    assert kinds(maps, experiment, mask=ob.holes(N, np.random.default_rng(4), 60, border=True)) == ["noise"]


def test_the_pattern_of_ivar():
    depth = ob.uneven(N, np.random.default_rng(1), 4)
    maps, ivar = case("clean", depth=depth)[0], (PIXEL / 5) ** 2 / depth
    assert kinds(maps, ivar=ivar) == []
    for wrong, words in (None, "is not even"), (ivar * depth**2, "does not follow ivar"):
        (finding,) = ob.checked(maps, PIXEL, EXPERIMENT, ivar=wrong).findings
        assert finding.kind == "noise"
        assert words in finding.message


def test_recalibration_undoes_the_faults():
    sky = np.random.default_rng(0).standard_normal((3, 8, 8))
    faulty = 1.2 * ob.turned(sky, 17, 0.9)
    for fields in slice(3), slice(1, 3):
        np.testing.assert_allclose(recalibrated(faulty[fields], gain=1.2, efficiency=0.9, angle=17), sky[fields])
    assert recalibrated(sky.astype("f4"), gain=2, angle=1).dtype == np.float32
    np.testing.assert_array_equal(recalibrated(sky[:1], angle=1), sky[:1])


def test_undoing_a_mask_drops_the_pixels_where_it_is_tiny():
    mask = np.array([[0, 1e-6, 0.25, 1]])
    maps, kept = unapodized(np.array([[[np.nan, 1, 1, 4]]]), mask)
    assert maps.tolist() == [[[0, 0, 4, 4]]]
    assert kept.tolist() == [[0, 0, 0.25, 1]]
