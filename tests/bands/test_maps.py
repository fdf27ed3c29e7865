"""Combining maps, on skies from independent code; and the simulations that go with them."""

import pickle
import shutil
import warnings
from itertools import combinations_with_replacement

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import binary_erosion

import flatrec as fr
from flatrec.cli.main import run
from flatrec.domain.simulated import SkyModel
from flatrec.options.simulations import MonteCarlo
from tests.reference import banded, curved, observing, wide

TOO_SHORT = pytest.mark.filterwarnings("ignore:The spectra end at")


def opened(path, spectra, tile=0, splits=False, **changes):
    return fr.Survey(fr.Bands.read(path, **changes), spectra, tile=tile, splits=splits, workers=1)


def simulations(domain):
    return domain.simulations(SkyModel(domain.analysis.spectra, domain.analysis.experiment), MonteCarlo())


@pytest.fixture(scope="module")
def larger(short, tmp_path_factory):
    survey = banded.BandedSurvey(short, wide.car(-7, 7, 14, 6), 750, holes=5)
    field = next(survey.fields(0))
    return survey, field, survey.write(tmp_path_factory.mktemp("larger"), field.maps)


@pytest.fixture(scope="module")
def wide_image(short, tmp_path_factory):
    survey = banded.BandedSurvey(short, wide.car(-44, -32, 30, 11.25), 400, holes=4, noise=4)
    field = next(survey.fields(0, splits=4))
    return survey, field, survey.write(tmp_path_factory.mktemp("wide"), field.maps, splits=field.splits)


@pytest.mark.parametrize("deproject", ["none", "tsz"])
def test_the_cmb_comes_through_with_one_bands_beam(larger, short, deproject):
    _, field, path = larger
    dataset = opened(path, short, deproject=deproject).dataset
    inner = binary_erosion(dataset.domain.analysis.coverage.seen, iterations=2)
    found, true = banded.combined(dataset, field.cmb).maps[0], field.cmb[dataset.domain.combination.survey.ilc.base]
    assert ((found - true)[:, inner].std(axis=1) < 0.01 * true[:, inner].std(axis=1)).all()


def test_deprojection_leaves_under_a_per_cent_of_the_tsz_next_to_holes_too(larger, short):
    _, field, path = larger
    assert max(banded.tsz_left(opened(path, short, deproject="tsz").dataset, field.tsz)) < 0.01
    assert min(banded.tsz_left(opened(path, short).dataset, field.tsz)) > 0.5


@pytest.mark.parametrize(("tile", "south", "pixel"), [(16, -42, 1.5), (0, -3, 2.5)])
def test_the_same_on_tiles_and_on_coarse_pixels(spectra, tmp_path, tile, south, pixel):
    """At SO's own scale, for which the fills' widths are set. Only the tSZ is needed, so the maps are just noise."""
    survey, rng = (
        banded.BandedSurvey(spectra, wide.car(south, south + 5, 7, pixel), 2000, holes=6),
        np.random.default_rng(0),
    )
    path = survey.write(tmp_path, 100 * rng.standard_normal((3, 3, *survey.shape)))
    dataset = opened(path, spectra, tile=tile, deproject="tsz").dataset
    assert max(banded.tsz_left(dataset, survey.tsz(rng, survey.where))) < 0.01


@pytest.mark.parametrize("deproject", ["none", "tsz"])
def test_what_is_left_has_the_power_that_the_experiment_states(larger, short, deproject):
    _, field, path = larger
    dataset = opened(path, short, deproject=deproject).dataset
    analysis = dataset.domain.analysis
    experiment, grid, taper = analysis.covariance.experiment, analysis.coverage.grid, analysis.coverage.taper(60)
    taper = analysis.coverage.crop(taper)
    left = banded.combined(dataset, field.maps - field.cmb).maps[0]
    lx, ly = np.broadcast_arrays(*observing.multipoles(grid.shape, grid.pixel_arcmin))
    l = np.hypot(lx, ly)
    used = (l > 300) & (l < 750)
    for stokes, image in enumerate(left):
        depth = analysis.coverage.relative_rms((stokes,))[0]
        power = abs(np.fft.fft2(taper * image)) ** 2 * grid.pixel_area / np.sum((taper * depth) ** 2)
        model = (
            experiment.noise(stokes, lx, ly) + experiment.foreground(stokes, l) * experiment.window(stokes, lx, ly) ** 2
        )
        error = np.sqrt(2 / used.sum() * np.mean(taper**4) / np.mean(taper**2) ** 2)
        assert error < 0.04
        assert np.mean(power[used] / model[used]) == pytest.approx(1, abs=3 * error)


def test_a_bands_beam_may_end_where_its_multipoles_do(larger, short, tmp_path):
    survey, field, path = larger
    shutil.copytree(path.parent, tmp_path, dirs_exist_ok=True)
    l = np.arange(801)
    np.savetxt(tmp_path / "beam.txt", np.c_[l, curved.gaussian_beam(survey.beams[0], 800)])
    (path := tmp_path / path.name).write_text(path.read_text().replace("beam = 8.8", 'beam = "beam.txt"\nlmax = 700'))
    dataset = opened(path, short, deproject="tsz").dataset
    assert dataset.bands["f090"].domain.analysis.covariance.lmax == 700
    assert banded.tsz_left(dataset, field.tsz)[1] < 0.05


@pytest.mark.slow
def test_measured_weights_find_what_a_wrong_model_misses_and_keep_the_cmb(short, tmp_path):
    survey = banded.BandedSurvey(short, wide.car(-12, 12, 24, 6), 750, holes=5, louder=30)
    field = next(survey.fields(1))
    path = survey.write(tmp_path, field.maps)

    def left(**changes):
        dataset = opened(path, short, **changes).dataset
        analysis = dataset.domain.analysis
        window = analysis.coverage.crop(analysis.coverage.taper(60))
        rest, cmb = (window * banded.combined(dataset, maps).maps[0][0] for maps in (field.maps - field.cmb, field.cmb))
        beam = analysis.experiment.beam_at

        def in_band(image):
            return observing.filtered(
                image, 6, lambda x, y: (abs(np.hypot(x, y) - 525) < 225) / beam(0, np.hypot(x, y))
            )

        rest, cmb = in_band(rest), in_band(cmb)
        return rest.var(), np.mean(rest * cmb) / cmb.var()

    with warnings.catch_warnings(action="ignore", category=fr.FlatrecWarning):  # the maps are wide for one patch
        (right, by_chance), (wrong, _) = left(), left(foregrounds="none")
        measured, loss = left(foregrounds="none", measure_weights=True)
    assert wrong > 1.3 * right
    assert measured - right < 0.5 * (wrong - right)
    assert abs(loss - by_chance) < 0.004


def test_weights_follow_each_tiles_own_depth(wide_image, short, tmp_path):
    survey, _, path = wide_image
    shutil.copytree(path.parent, tmp_path, dirs_exist_ok=True)
    lopsided = survey.ivars[0] * np.where(np.arange(survey.shape[1]) < survey.shape[1] // 2, 0.05, 1)
    fits.writeto(tmp_path / "ivar_f090.fits", lopsided, survey.header, overwrite=True)
    domain = opened(tmp_path / path.name, short, tile=10).dataset.domain
    combination, weights = domain.combination, []
    for number in 0, len(domain) - 1:
        local, tile = combination.on_tile(number), domain.tile(number)
        seen = tile.coverage.seen
        ivars = np.array([band.tile(number).footprint.ivar[0][seen].mean() for band in combination.domains])
        expected = ivars * np.exp(-100 * 101 * np.radians(survey.beams / 60) ** 2 / (8 * np.log(2)))
        weights.append(local.weights(local.products[1])[100])
        np.testing.assert_allclose(weights[-1], expected / expected.sum(), rtol=1e-3)
        at_lmax = np.exp(-400 * 401 * np.radians(survey.beams / 60) ** 2 / (8 * np.log(2)))
        at_low_l = expected / ivars
        base = local.ilc.base
        floor = max(ivars @ beams / beams[base] for beams in (at_lmax, at_low_l)) / 2
        # The weights are the same all over a tile, so where the bands' depths part ways the sum is less deep.
        depths = np.array([band.tile(number).footprint.ivar[0][seen] for band in combination.domains])
        local_depth = floor / (weights[-1] @ (ivars[:, None] / depths))
        assert tile.footprint.ivar[1][seen].mean() == pytest.approx(local_depth.mean(), rel=0.01)
    assert max(weights[0][0], weights[1][0]) > 4 * min(weights[0][0], weights[1][0])


@TOO_SHORT
@pytest.mark.parametrize(("tile", "follows"), [(0, False), (0, True), pytest.param(16, False, marks=pytest.mark.slow)])
def test_simulated_bands_have_the_covariance_of_independent_ones(small, short, tile, follows):
    """Of all but the CMB, in T, at scales where the atmosphere matters."""
    survey, _, path = small
    source = simulations(opened(path, short, tile=tile, noise_follows_ivar=follows).dataset.domain)
    window = np.outer(*(np.hanning(n) for n in survey.shape)) * survey.masks.min(axis=0)
    pixel, ghz = np.radians(11.25 / 60), list(banded.GHZ.values())
    l = np.hypot(*observing.multipoles(survey.shape, 11.25))
    used, pairs, samples = (l > 200) & (l < 400), list(combinations_with_replacement(range(3), 2)), []
    for index in range(200 if tile == 0 else 110):
        draws = source(0, index).draws
        skies = (each.observe(sky)[0] for each, sky in zip(source.telescopes, draws.foregrounds, strict=True))
        maps = [noise[0] + sky for sky, noise in zip(skies, draws.noise, strict=True)]
        modes = np.fft.fft2(window * np.nan_to_num(maps))[:, used] * pixel
        samples.append([np.mean(modes[i] * modes[j].conj()).real for i, j in pairs])

    def through(first, second, power):
        """The mean cross-power in those modes of one stationary field under two windows."""
        lags = np.fft.ifft2(np.fft.fft2(first) * np.fft.fft2(second).conj())
        return np.fft.fft2(lags * np.fft.ifft2(power * np.ones(l.shape))).real[used].mean()

    beams = np.exp(-np.multiply.outer(np.radians(survey.beams / 60) ** 2, l * (l + 1)) / (16 * np.log(2)))
    white = np.radians(survey.noises / 60)
    red = [
        level * (np.maximum(l, survey.lmin) / knee) ** (banded.SLOPE / 2)
        for level, knee in zip(white, survey.knees, strict=True)
    ]
    tsz_power = survey.tsz_power * (l / 3000) ** 0.6 * 2 * np.pi / np.maximum(l * (l + 1), 1)
    cib_power = survey.cib_power * 2 * np.pi / (3000 * 3001)
    tsz, cib = banded.tsz_sed(ghz), banded.cib_sed(ghz)
    deep = [window * np.sqrt(ivar[window > 0].mean() / ivar) for ivar in survey.ivars]
    for (i, j), values in zip(pairs, np.transpose(samples), strict=True):
        atmosphere = red[i] * red[j] * (1 if i == j else banded.CORRELATION)
        expected = through(*((deep[i], deep[j]) if follows else (window, window)), atmosphere)
        expected += through(deep[i], deep[j], (i == j) * white[i] ** 2)
        expected += through(
            window, window, beams[i] * beams[j] * (tsz[i] * tsz[j] * tsz_power + cib[i] * cib[j] * cib_power)
        )
        error = values.std(ddof=1) / np.sqrt(len(values))
        assert error < 0.05 * expected
        assert values.mean() == pytest.approx(expected, abs=3.5 * error), (i, j)


@TOO_SHORT
def test_a_simulations_splits_and_its_sky_without_b_are_of_the_same_sky(small, short):
    sky = simulations(opened(small[2], short, cleaned_deproject="tsz").dataset.domain)(0, 0)
    (whole,), splits = sky.observed(1, "a second map"), sky.observed(4, "a second map")
    np.testing.assert_allclose(np.mean([each.maps[0] for each in splits], axis=0), whole.maps[0], atol=1e-3)
    np.testing.assert_allclose(np.mean([each.cleaned[0] for each in splits], axis=0), whole.cleaned[0], atol=1e-3)
    b_alone = whole.maps[0] - sky.without_b()[0]
    assert abs(b_alone[0]).max() < 1e-3
    assert 0.02 < b_alone[1:].std() < 0.2  # lensing's 5 µK·arcmin, up to where the beam cuts it


@pytest.mark.slow
def test_the_combined_files_give_what_the_band_file_gives(small, short, tmp_path, monkeypatch):
    path = small[2]
    monkeypatch.chdir(tmp_path)
    chosen = ["--deproject", "tsz", "--cleaned-deproject", "cib"]
    assert run(["combine", str(path), *chosen, "--splits", "--out", "one"]) == 0
    stored = fr.read("one")
    direct = fr.combine(path, deproject="tsz", cleaned_deproject="cib", splits=True)
    for result in stored, pickle.loads(pickle.dumps(direct)):
        np.testing.assert_allclose(result.maps, direct.maps, atol=1e-4)
        np.testing.assert_allclose(np.mean(result.splits, axis=0), direct.maps, atol=1e-3)
        np.testing.assert_allclose(np.mean(result.cleaned_splits, axis=0), direct.cleaned, atol=1e-3)
        np.testing.assert_equal(dict(result.weights), dict(direct.weights))
    stored.write("again")
    assert {each.name for each in (tmp_path / "again").iterdir()} == {
        each.name for each in (tmp_path / "one").iterdir()
    }

    model = ["--spectra", str(path.parent / "short")]
    assert run(["reconstruct", str(path), *chosen, *model, "--out", "bands"]) == 0
    monkeypatch.chdir("one")
    line = stored.about.lead.partition("give ")[2].rstrip(".").split()
    assert run(["reconstruct", *line, *model, "--out", "../map"]) == 0
    expected = fr.read(tmp_path / "bands").kappa
    np.testing.assert_allclose(fr.read(tmp_path / "map").kappa, expected, atol=0.01 * expected.std())


def test_on_tiles_the_combined_map_is_on_the_bands_own_pixels(larger, short):
    survey, field, path = larger
    result = fr.combine(survey.write(path.parent, field.cmb + 1e-3 * field.noise[:, 0], "quiet"), short, tile=8)
    seen = result.mask > 0
    assert not (seen & (survey.masks.min(axis=0) == 0)).any()
    assert seen.mean() > 0.75 * survey.masks.min(axis=0).mean()
    (true,) = field.cmb[survey.beams == result.experiment.beam]
    inner = binary_erosion(seen, iterations=2)
    # On pixels so coarse, the image's edges ring through the tiles' band limit by a few per cent.
    assert ((result.maps - true)[:, inner].std(axis=1) < 0.05 * true[:, inner].std(axis=1)).all()
    # Its white floor is at lmax, where the sharper bands add most.
    beams = np.exp(-750 * 751 * np.radians(survey.beams / 60) ** 2 / (8 * np.log(2)))
    expected = np.tensordot(beams / beams[survey.beams == result.experiment.beam], survey.ivars, 1) / 2
    assert np.median(result.ivar[1][seen] / expected[seen]) == pytest.approx(1, abs=0.03)


@TOO_SHORT
def test_a_campaign_of_bands_extends_and_knows_each_bands_data(small, short, tmp_path):
    survey, field, path = small
    first = opened(path, short).bandpowers(sims=8, bins=2, folder=tmp_path / "sims")
    done = {each: each.stat().st_mtime_ns for each in tmp_path.glob("sims/results/pair*")}
    assert opened(path, short).bandpowers(sims=10, bins=2, folder=tmp_path / "sims").sims == 10
    assert {each: each.stat().st_mtime_ns for each in done} == done
    assert fr.likelihood(first).predict(short) == pytest.approx(first.signal, rel=1e-3)
    other = survey.write(tmp_path, field.maps * np.reshape([1, 1, 1.001], (3, 1, 1, 1)))
    with pytest.raises(fr.InputError, match=r"f220\.data"):
        opened(other, short).bandpowers(sims=10, bins=2, folder=tmp_path / "sims")
    with pytest.raises(fr.InputError, match="deproject"):
        opened(path, short, deproject="tsz").bandpowers(sims=10, bins=2, folder=tmp_path / "sims")
