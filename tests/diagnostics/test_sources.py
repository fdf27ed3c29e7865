"""The finder of sources, and their mask."""

import numpy as np
import pytest
from scipy.special import erf

import flatrec as fr
from flatrec.diagnostics.masking import source_mask
from flatrec.diagnostics.remedies import find_sources
from tests.reference import observing as ob

N, PIXEL = 256, 2.0


def with_sources(places, fluxes, beam, field=0, **instrument):
    """Gaussians are drawn in real space, so that they can lie between pixels."""
    maps = ob.observed(ob.stored(384, PIXEL, 1)[0], PIXEL, np.random.default_rng(0), size=N, beam=beam, **instrument)
    y, x = np.ogrid[:N, :N]
    sigma = beam / np.sqrt(8 * np.log(2))
    peaks = np.asarray(fluxes) / 398.5 / (2 * np.pi * (sigma * ob.ARCMIN) ** 2)
    for (row, column), peak in zip(places, peaks, strict=True):
        maps[field] += peak * np.exp(-((y - row) ** 2 + (x - column) ** 2) * PIXEL**2 / (2 * sigma**2))
    return maps, peaks


def test_many_sources_of_either_sign_and_any_brightness():
    rng = np.random.default_rng(1)
    places = (np.indices((6, 6)).reshape(2, -1).T + 0.5) * 42 + rng.uniform(-4, 4, (36, 2))
    fluxes = np.geomspace(300, 0.15, 36) * rng.choice([-1, 1], 36)
    maps, peaks = with_sources(places, fluxes, 4)
    peaks *= erf(np.pi / PIXEL * 4 / np.sqrt(16 * np.log(2))) ** 2  # a peak counts only the modes that the pixels hold
    found = find_sources(maps, *ob.model(N, PIXEL, fr.Experiment(noise_t=5, beam=4)))
    assert len(found) == 36
    for source in found:
        true = np.hypot(*(places - (source.row, source.column)).T).argmin()
        assert (source.row, source.column) == pytest.approx(places[true], abs=0.05 + 4 / source.significance)
        assert source.flux == pytest.approx(fluxes[true], rel=0.03 + 4 / source.significance)
        assert source.peak == pytest.approx(peaks[true], rel=0.03 + 4 / source.significance)


@pytest.mark.parametrize("jansky", [0.3, 30, 3000])
@pytest.mark.parametrize("settings", [{}, {"lx_min": 300}, {"lmin": 500, "lmax": 2000}])
def test_the_ringing_of_a_bright_source_is_not_listed(jansky, settings):
    sky = ob.with_source(ob.stored(384, PIXEL, 1)[0], PIXEL, 100, 140, jansky)
    maps = ob.observed(sky, PIXEL, np.random.default_rng(0), size=N)
    diagnosis = ob.checked(maps, PIXEL, fr.Experiment(noise_t=5, beam=1.4, **settings))
    assert [(round(source.row), round(source.column)) for source in diagnosis.sources] == [(100, 140)]
    assert [finding.kind for finding in diagnosis.findings] == ["source"]


@pytest.mark.parametrize("jansky", [1, 10])
def test_nor_are_the_stripes_that_a_scan_filter_draws(jansky):
    sky = ob.filtered(
        ob.with_source(ob.stored(384, PIXEL, 1)[0], PIXEL, 100, 140, jansky), PIXEL, lambda x, y: abs(x) > 300
    )
    maps = ob.observed(sky, PIXEL, np.random.default_rng(0), size=N)
    diagnosis = ob.checked(maps, PIXEL, fr.Experiment(noise_t=5, beam=1.4, lx_min=300))
    assert len(diagnosis.sources) == 1
    assert [finding.kind for finding in diagnosis.findings] == ["source"]


def test_sources_beside_edges_and_holes_are_found_and_masked_ones_are_not():
    places = [(2, 100), (120, 253), (60, 66), (200, 200)]
    mask = source_mask(fr.Grid(N, PIXEL), [60, 200], [60, 200], [7, 14], periodic=False)
    maps, _ = with_sources(places, [2] * 4, 3)
    found = find_sources(maps, *ob.model(N, PIXEL, fr.Experiment(noise_t=5, beam=3), mask=mask))
    assert sorted((round(source.row), round(source.column)) for source in found) == sorted(places[:3])


def test_a_polarized_source_is_found_without_t():
    maps, _ = with_sources([(80, 90)], [0.1], 3, field=2)
    diagnosis = ob.checked(maps[1:], PIXEL, fr.Experiment(noise_t=5, beam=3))
    (source,) = diagnosis.sources
    assert (source.row, source.column, source.flux) == pytest.approx((80, 90, 0.1), rel=0.1)
    assert [finding.kind for finding in diagnosis.findings] == ["source"]


def test_a_faint_source_is_listed_but_matters_only_on_a_small_map():
    sky = ob.with_source(ob.lensed(640, PIXEL, 1)[0], PIXEL, 100, 140, 0.06)
    maps = ob.observed(sky, PIXEL, np.random.default_rng(0))
    for size, right in (200, ["source"]), (640, []):
        diagnosis = ob.checked(maps[:, :size, :size], PIXEL, fr.Experiment(noise_t=5, beam=1.4))
        assert len(diagnosis.sources) == 1
        assert [finding.kind for finding in diagnosis.findings] == right


def test_a_noisy_corner_is_not_a_list_of_sources():
    depth = np.ones((N, N))
    depth[:80, :80] = 400
    maps, _ = with_sources([], [], 1.4, depth=depth)
    diagnosis = ob.checked(maps, PIXEL, fr.Experiment(noise_t=5, beam=1.4))
    assert [finding.kind for finding in diagnosis.findings] == ["noise"]


@pytest.mark.parametrize("periodic", [True, False])
def test_holes_are_round_on_the_sky(periodic):
    grid = fr.Grid((20, 50), (2.0, 1.0))
    rows, columns, radii = np.array([0.3, 10, -2, np.nan, 1e12]), np.array([48.6, 20, 10, 0, 0]), [5, 3.5, 6.5, 5, 5]
    y, x = np.indices(grid.shape)
    dy, dx = abs(y[..., None] - rows[:3]), abs(x[..., None] - columns[:3])
    if periodic:
        dy, dx = np.minimum(dy, abs(20 - dy)), np.minimum(dx, 50 - dx)
    right = (np.hypot(2 * dy, dx) > radii[:3]).all(axis=-1)
    np.testing.assert_array_equal(source_mask(grid, rows, columns, radii, periodic=periodic), right)
    assert np.argwhere(~source_mask(grid, 3.4, 7.6, 0.1, periodic=periodic)).tolist() == [[3, 8]]
