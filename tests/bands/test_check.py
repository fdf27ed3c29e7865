"""`check` with bands: each alone, against each other, and combined. The skies are from independent code."""

import json
import pickle
from dataclasses import replace

import numpy as np
import pytest

import flatrec as fr
from flatrec.diagnostics.differences import BandSpectra, Differences
from flatrec.diagnostics.relative import relative_fit
from flatrec.observation.band_checks import comparison_of, differences_on
from tests.domain.tiny import short_spectra
from tests.reference import banded, wide
from tests.reference.flat_bands import NAMES, FlatBands

SOURCE = 40, 70  # its row and column


@pytest.fixture(scope="module")
def survey(spectra):
    """25 deg²."""
    return FlatBands(spectra, size=100)


def bands_of(survey, maps, names=NAMES, **own):
    bands, common = survey.keys(maps)
    return fr.Bands({name: bands[name] | own.get(name, {}) for name in names}, **common)


def opened(survey, spectra, *arguments, **own):
    return fr.Survey(bands_of(survey, survey.maps(0), *arguments, **own), spectra, tile=0).dataset


@pytest.fixture(scope="module")
def dataset(survey, spectra):
    return opened(survey, spectra)


@pytest.fixture(scope="module")
def differences(dataset):
    return differences_on(dataset, 0)


@pytest.fixture(scope="module")
def correct(survey, differences):
    return [differences(survey.maps(seed)) for seed in range(60)]


def test_correct_bands_draw_no_finding_alone_or_summed(dataset, correct):
    assert not any(comparison_of(dataset, [each]).findings for each in correct[:20])
    together = comparison_of(dataset, correct)
    assert not together.findings
    fits = [fit for own in together.fits.values() for fit in own.values()]
    assert len(fits) == 8
    assert all(abs(fit.value - fit.stated) < 3.5 * fit.error for fit in fits)
    assert together.fits["f150"]["gain"].error < 0.0015


def test_correct_bands_pass_and_their_combination_has_the_noise_that_is_stated(spectra):
    """Where bands are deep in different places, their sum is shallower than their mean depths say: here by 4 %."""
    survey = FlatBands(spectra)
    result = fr.check(bands_of(survey, survey.maps(0)), spectra)
    assert result.passed
    noise = result.fits["noise_p"]
    assert noise.error < 0.01 * noise.stated
    assert noise.value == pytest.approx(noise.stated, abs=3 * noise.error)


def test_pulls_have_unit_variance_where_the_model_is_known(correct):
    pulls = []
    for each in correct:
        fit = relative_fit(replace(each, model_errors=each.model_errors / 100), (0, 1), 0)
        pulls.append(np.linalg.solve(np.linalg.cholesky(fit.covariance), fit.values))
    error = np.sqrt(2 / np.size(pulls))
    assert error < 0.07
    assert np.mean(np.square(pulls)) == pytest.approx(1, abs=3 * error)


def assert_named(finding, key, band, values):
    """With the true value within 3σ, and an error that is under a fifth of the fault."""
    stated = {"gain": 1, "efficiency": 1, "angle": 0, "beam": banded.BEAMS[NAMES.index(band)]}[key]
    true, error = values[NAMES.index(band)], float(finding.message.split("± ")[1].split(",")[0].strip("′°"))
    assert (finding.kind.split()[-1], finding.band) == (key, band)
    assert error < abs(true - stated) / 5
    assert finding.remedy[key] == pytest.approx(true, abs=3 * error)
    assert f"Give `{key} = " in finding.message
    assert f"` in [band.{band}]." in finding.message


@pytest.mark.parametrize(
    ("key", "band", "values"),
    [
        ("gain", "f150", [1, 1.01, 1]),
        ("gain", "f090", [0.99, 1, 1]),
        ("beam", "f090", [2.6, 1.4, 1]),
        ("efficiency", "f220", [1, 1, 0.9]),
        ("angle", "f150", [0, -1.5, 0]),
    ],
)
def test_a_fault_is_measured_and_named(survey, dataset, differences, key, band, values):
    """Over 600 deg², with foregrounds that are far from the model's."""
    tiles = [differences(survey.maps(seed, tsz=0.6, cib=1.5, **{key: values})) for seed in range(100, 124)]
    (finding,) = comparison_of(dataset, tiles).findings
    assert_named(finding, key, band, values)


@pytest.mark.parametrize(("key", "values"), [("gain", [2, 1, 1]), ("angle", [80, 0, 0])])
def test_the_fit_reaches_a_gross_fault_of_the_reference_band(survey, dataset, differences, key, values):
    (finding,) = comparison_of(dataset, [differences(survey.maps(100, **{key: values}))]).findings
    assert_named(finding, key, "f090", values)


def test_wrong_foregrounds_would_pass_for_a_fault_if_they_were_not_fitted(survey, dataset, differences):
    total = BandSpectra.total([differences(survey.maps(seed, tsz=1.6, cib=0.5)) for seed in range(200, 220)])
    assert not comparison_of(dataset, [total]).findings
    assert comparison_of(dataset, [replace(total, model_errors=total.model_errors / 100)]).findings


def test_a_band_that_is_mispointed_is_not_given_a_gain(survey, dataset):
    maps = survey.maps(1)
    maps[1] = np.roll(maps[1], 1, axis=-1)
    clear = np.roll(survey.masks[1], 1, axis=-1) > 0
    clear[:, 0] = False
    (finding,) = comparison_of(dataset, [differences_on(dataset, 0, clear)(maps)]).findings
    assert (finding.kind, finding.remedy) == ("spectra", {})


def test_two_bands_give_a_ratio_on_top_of_any_stated_gain(survey, spectra):
    bands = bands_of(survey, survey.maps(2, gain=[1, 1.08, 1]), NAMES[:2], f150={"gain": 1.03})
    result = fr.check(bands, spectra)
    (finding,) = result.findings
    fit = result.relative_fits["f090"]["gain"]
    assert fit.value == pytest.approx(1.03 / 1.08, abs=3 * fit.error)
    assert fit.error < 0.012
    assert "only their ratio is known" in finding.message
    keys = finding.message.split("`")
    gains = {table[10:14]: float(key.split("= ")[1]) for key, table in zip(keys[1:4:2], keys[2:5:2], strict=True)}
    assert gains == pytest.approx({"f090": 1.03 / 1.08, "f150": 1.08}, abs=0.015)


def test_bands_may_have_their_own_ranges_and_only_t(survey, spectra):
    maps = survey.maps(3, gain=[1, 1, 1.15])[:, :1]
    maps[2, 0] += 30 * np.cos(2 * np.pi * np.arange(100) / 20)  # at l = 360, where that band is not used
    bands = bands_of(survey, maps, f090={"lmax": 2000}, f220={"lmin": 900})
    dataset = fr.Survey(bands, spectra, tile=0).dataset
    comparison = comparison_of(dataset, [differences_on(dataset, 0)(maps)])
    (finding,) = comparison.findings
    assert finding.band == "f220"
    assert set(comparison.fits["f220"]) == {"gain", "beam"}
    assert min(comparison.ratios["T"]["f220"].x) > 850


def test_tiles_that_overlap_count_their_modes_once(survey, dataset, differences):
    combination, maps = dataset.domain.combination, survey.maps(4)
    bands = [domain.tile(0) for domain in combination.domains]
    tile = combination.on_tile(0).ilc, [band.coverage for band in bands], [band.covariance for band in bands]
    share = np.linspace(0, 1, 100) * np.ones((100, 1))
    halves = [Differences(*tile, combination.common(0).seen, each)(maps) for each in (share, 1 - share)]
    whole, summed = (comparison_of(dataset, each).fits["f150"]["gain"] for each in ([differences(maps)], halves))
    assert summed.error == pytest.approx(whole.error, rel=0.1)


@pytest.fixture(scope="module")
def faulty(survey, spectra):
    maps = survey.maps(5, angle=[0, 4, 0])
    maps[2, 0, SOURCE[0], SOURCE[1]] += 3000
    maps[0, 1:] += survey.masks[0] * 4 * np.random.default_rng(5).standard_normal((2, 100, 100))
    return fr.check(bands_of(survey, maps), spectra)


def test_each_finding_names_its_band_and_the_mask_covers_all(faulty):
    named = {(finding.band, finding.kind) for finding in faulty.findings}
    assert named == {("f090", "noise"), ("f220", "source"), ("f150", "angle")}
    assert all(finding.message.startswith(f"Band {finding.band}: ") for finding in faulty.findings)
    assert faulty.sources[0].band == "f220"
    assert faulty.mask[SOURCE] == 0
    assert faulty.mask.mean() > 0.85
    assert list(faulty.band_fits) == list(NAMES)


def test_the_result_is_kept_whole(faulty, tmp_path):
    for name, write in faulty.files().items():  # without the report, whose images take seconds
        write(tmp_path / name)
    sections = {section.name: section for section in fr.read(tmp_path).sections()}
    assert sections["comparison"].table.header[0] == "Against f090"
    assert len(sections["comparison"].figure.axes) == len(sections["each-band"].figure.axes) == 3
    assert len(json.loads((tmp_path / "check.json").read_text())["findings"]) == 3
    for back in fr.read(tmp_path), pickle.loads(pickle.dumps(faulty)):
        for name in "findings", "band_fits", "relative_fits", "sources":
            assert getattr(back, name) == getattr(faulty, name)
        assert str(back) == str(faulty)
        np.testing.assert_array_equal(back.mask, faulty.mask)


def test_a_band_in_another_unit_is_named_and_not_compared(survey, spectra):
    result = fr.check(bands_of(survey, survey.maps(6, gain=[1, 1e4, 1])[:, :1]), spectra)
    assert [(finding.band, finding.kind) for finding in result.findings] == [("f150", "unit")]
    assert not result.relative_fits
    assert "not compared" in result.about.notes[-1]


def test_reconstruct_warns_of_a_gain_between_bands(survey, spectra):
    bands = bands_of(survey, survey.maps(7, gain=[1, 1.04, 1])[:, :1])
    with pytest.warns(fr.FlatrecWarning, match=r"`gain = 1\.0[345]\d` in \[band\.f150\]"):
        fr.Survey(bands, spectra, tile=0, estimator="tt").reconstruct()


@pytest.mark.slow
def test_a_map_in_tiles(tmp_path):
    spectra = short_spectra(700)
    survey = banded.BandedSurvey(spectra, wide.car(-44, -30, 34, 12), 300, noise=0.5)
    maps = next(survey.fields(0)).maps
    maps[1] *= 1.04
    tiled = fr.Survey(survey.write(tmp_path, maps), spectra, workers=1)
    assert len(tiled.dataset.domain) > 1
    result = tiled.check(folder=tmp_path / "tiles")
    (finding,) = result.findings
    assert (finding.kind, finding.band) == ("gain", "f150")
    fit = result.relative_fits["f150"]["gain"]
    assert fit.error < 0.005
    assert fit.value == pytest.approx(1.04, abs=3 * fit.error)
    assert tiled.check(folder=tmp_path / "tiles").findings == result.findings
