"""Noise that is measured from splits, against the independent code that made them."""

import numpy as np
import pytest

import flatrec as fr
from flatrec.cli.main import run
from flatrec.instrument.draws import noise_draws
from flatrec.instrument.footprint import Footprint
from flatrec.instrument.smoothing import Cells, wiener_smoothed
from flatrec.instrument.splits import differences, measure_noise
from tests.reference import survey

N, PIXEL = 128, 4.0
GRID, MASK = fr.Grid(N, PIXEL), survey.holes(N, PIXEL, 10, 10)
NOISE = survey.Atmosphere(N, PIXEL)
FOOTPRINT = Footprint(GRID, MASK, NOISE.ivar, periodic=False)


def local_power(draws):
    """By (Stokes map, quadrant, ring, direction): the mean power in tapered quarters of the patch, holes and all."""
    half = N // 2
    lx, ly = survey.wavevectors(half, PIXEL)
    l, direction = np.hypot(lx, ly), (np.arctan2(ly, lx) % np.pi // (np.pi / 4)).astype(int)
    corners = np.array([[d[:, y : y + half, x : x + half] for y in (0, half) for x in (0, half)] for d in draws])
    power = np.mean(abs(np.fft.fft2(corners * np.outer(*[np.hanning(half)] * 2))) ** 2, axis=0).swapaxes(0, 1)
    cells = [[(l > a) & (l <= b) & (direction == k) for k in range(4)] for a, b in ((500, 1200), (1200, 2100))]
    return np.moveaxis([[power[..., cell].mean(axis=-1) for cell in ring] for ring in cells], (0, 1), (2, 3))


def test_drawn_noise_has_the_local_level_and_direction_of_the_datas():
    rng = np.random.default_rng(0)
    measured = measure_noise(*NOISE.observe(np.zeros((3, N, N)), rng), FOOTPRINT)
    padded = Footprint(GRID, MASK, NOISE.ivar, periodic=False, measured=measured).padded
    draw = noise_draws(padded, fr.Experiment(noise_t=1, beam=0), (0, 1, 2))
    true = local_power([NOISE(rng) for _ in range(30)])
    ours = local_power([FOOTPRINT.crop(draw(rng)) for _ in range(30)])
    assert np.ptp(np.log(true[1, :, 1] / true[1, :, 1].mean(axis=-1, keepdims=True)), axis=0).max() > 0.5
    np.testing.assert_allclose((ours / true).mean(axis=(1, 3)), 1, atol=0.06)
    assert np.std(np.log(ours / true)) < 0.12


@pytest.mark.parametrize("count", [2, 4])
def test_differences_have_the_coadds_variance_when_the_splits_depths_change_across_the_patch(count):
    rng, x = np.random.default_rng(1), np.linspace(0, 1, N) * np.ones((N, 1))
    shares = np.array([0.2 + (i + 1) * (x if i % 2 else 1 - x) for i in range(count)])
    shares /= shares.sum(axis=0)
    splits = 100 * rng.standard_normal((3, N, N)) + rng.standard_normal((count, 3, N, N)) / np.sqrt(shares[:, None])
    coadd = np.sum(shares[:, None] * splits, axis=0)
    noises = np.array(differences(coadd, list(splits), np.ones((N, N), bool), Cells.of(GRID, 16 * PIXEL)))
    for part in np.split(noises, 4, axis=-1):
        assert part.var() == pytest.approx(1, abs=0.05)
    assert abs(np.corrcoef([coadd.ravel(), *noises.reshape(count - 1, -1)]) - np.eye(count)).max() < 0.02


def test_scatter_is_not_taken_for_a_pattern_nor_a_pattern_for_scatter():
    scatter = np.random.default_rng(0).standard_normal((2, 30, 40))
    pattern = np.linspace(-1, 1, 40) * np.ones((2, 30, 1))
    assert wiener_smoothed(scatter, 1.0).std() < 0.1
    assert (wiener_smoothed(pattern + scatter, 1.0) - pattern).std() < 0.15


def test_splits_that_cannot_be_the_datas_are_refused():
    maps, splits = NOISE.observe(np.zeros((3, N, N)), np.random.default_rng(0))
    for given, cause in (splits[:1], "two or more"), ([splits[0]] * 3, "same map"), ([maps, *splits[:2]], "weighted"):
        with pytest.raises(fr.InputError, match=cause):
            measure_noise(maps, given, FOOTPRINT)
    with pytest.warns(fr.FlatrecWarning, match="in none of their noise splits"):
        measure_noise(maps, splits[:2], FOOTPRINT)


@pytest.mark.slow
def test_splits_ivar_and_a_beam_are_all_that_a_user_needs(spectra, tmp_path, capsys):
    sky, kappa = survey.cut_sky(spectra, N, PIXEL, 1, lmax=2500)
    maps, splits = NOISE.observe(sky, np.random.default_rng(2))
    arrays = {"coadd": maps, "mask": MASK, "hits": 3000 * NOISE.depth} | {f"s{i}": s for i, s in enumerate(splits)}
    for name, values in arrays.items():
        np.save(tmp_path / f"{name}.npy", values)
    options = [f"--noise-split={tmp_path}/s{i}.npy" for i in range(4)]
    options += [f"--mask={tmp_path}/mask.npy", f"--ivar={tmp_path}/hits.npy", f"--pixel={PIXEL}", "--beam=1.4"]
    options += ["--lmin=100", "--lmax=2500", "--sims=12", "--bins=3", "--workers=1", f"--out={tmp_path}/out"]
    assert run(["reconstruct", f"{tmp_path}/coadd.npy", *options]) == 0
    assert "Warning" not in capsys.readouterr().err
    result = fr.read(tmp_path / "out")
    assert abs(result.amplitude - 1) < 3.5 * result.amplitude_error < 0.8
    assert np.sum(result.lensing.kappa * kappa) > 0
    assert "noise splits" in result.about.settings["footprint"]


def test_noise_that_follows_ivar_is_the_independent_codes():
    still, rng = survey.Atmosphere(N, PIXEL, stripes=0), np.random.default_rng(0)
    stated = {"noise_t": 5, "beam": 0, "knee_t": 3000, "slope_t": -3, "knee_p": 700}
    true, footprint = local_power([still(rng) for _ in range(100)]), Footprint(GRID, None, still.ivar, periodic=False)
    scatters = []
    for follows in True, False:
        draw = noise_draws(footprint.padded, fr.Experiment(**stated, noise_follows_ivar=follows), (0, 1, 2))
        ratio = local_power([footprint.crop(draw(rng)) for _ in range(100)]) / true
        scatters.append(abs(ratio[0].mean(axis=-1) - 1).max())
    assert scatters[0] < 0.08 < scatters[1]
