"""Ragged masks with the cuts and filters of real surveys: the solve must stay short, and right."""

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

import flatrec as fr
from flatrec.filtering import schwarz
from flatrec.filtering.cutsky import CutSkyFilter
from flatrec.filtering.model import Covariance, InverseCovariance
from flatrec.filtering.splines import Splines
from flatrec.instrument.footprint import Footprint
from tests.reference import survey

SIZE, PIXEL = 200, 3.0
AXIS = np.linspace(-4000, 4000, 801)


def scan(lx, ly):
    return -np.expm1(-((lx / 150) ** 6)) + 0 * ly


def solved(spectra, transfer=None, *, blind=False, tolerance=1e-3, max_steps, **cuts):
    """T̄, Ē and B̄, for a sky that is cut from a larger one and filtered by other code."""
    y, x = np.indices((SIZE, SIZE)) / SIZE - 0.5
    mask = np.hypot(y, x) < 0.3 + 0.04 * np.sin(5 * np.arctan2(y, x))
    sky, _ = survey.cut_sky(spectra, SIZE, PIXEL, 0, lmax=2500, transfer=transfer)
    maps = sky + np.random.default_rng(0).standard_normal(sky.shape) * np.sqrt([1, 2, 2])[:, None, None] * 5 / PIXEL
    table = transfer and (AXIS, AXIS, transfer(AXIS[None, :], AXIS[:, None]))
    experiment = fr.Experiment(noise_t=5, beam=1.4, lmax=2500, transfer=table, **cuts)
    model = InverseCovariance(Covariance.of(spectra, experiment), joint=True)
    footprint = Footprint(fr.Grid(SIZE, PIXEL), mask)
    return CutSkyFilter(footprint, model, blind=blind, tolerance=tolerance, max_steps=max_steps)(maps)


@pytest.mark.parametrize(
    ("case", "most"),
    [
        ({}, 50),
        ({"transfer": scan}, 150),
        ({"blind": True, "lmin_t": 500}, 100),
        ({"blind": True, "lmin_b": 300}, 100),
        ({"blind": True, "lx_min": 90}, 300),
    ],
)
def test_few_steps_reach_the_converged_fields(spectra, case, most):
    found = solved(spectra, **case, max_steps=most)
    for field, expected in solved(spectra, **case, tolerance=1e-6, max_steps=2000).items():
        assert np.linalg.norm(found[field] - expected) < 2e-3 * np.linalg.norm(expected)


@pytest.mark.parametrize(("stokes", "noise"), [("t", 0.2), ("t", 1), ("t", 10), ("qu", 0.2), ("qu", 3)])
def test_leaving_out_the_squares_far_from_the_data_costs_few_steps(spectra, monkeypatch, stokes, noise):
    grid, experiment = fr.Grid((24, 400), 2.0), fr.Experiment(noise_t=noise, beam=1.4, lmax=2500)
    maps = fr.simulate(grid, spectra, experiment, seed=1).observed[slice(1) if stokes == "t" else slice(1, 3)]
    (y, x), model = np.indices(grid.shape), InverseCovariance(Covariance.of(spectra, experiment, stokes), joint=True)
    footprint = Footprint(grid, abs(x - 40 - y) < 30)
    found = CutSkyFilter(footprint, model).solve(maps, 1e-6)
    monkeypatch.setattr(schwarz, "_FLAT", 0)
    expected = CutSkyFilter(footprint, model).solve(maps, 1e-6)
    assert found.steps < 1.2 * expected.steps
    assert np.linalg.norm(found.filtered - expected.filtered) < 1e-5 * np.linalg.norm(expected.filtered)


@pytest.mark.parametrize("cut", [{"lx_min": 90}, {"lmin_t": 500}])
def test_a_blind_filter_keeps_cut_modes_from_leaking_through_holes_and_borders(spectra, cut):
    grid, experiment = fr.Grid(128, PIXEL), fr.Experiment(noise_t=5, beam=1.4, lmax=2500, **cut)
    (lx, ly), mask = survey.wavevectors(128, PIXEL), np.pad(survey.holes(108, PIXEL, 12, 8), 10)
    sky = fr.simulate(grid, spectra, experiment, seed=1).observed[:1]
    junk = survey.filtered(sky, ~experiment.selected(0, lx, ly) & (np.hypot(lx, ly) < 2400))
    model, footprint = InverseCovariance(Covariance.of(spectra, experiment, "t"), joint=True), Footprint(grid, mask)
    plain, blind = (np.linalg.norm(CutSkyFilter(footprint, model, blind=each)(junk)[0]) for each in (False, True))
    assert blind < plain / 100


@pytest.mark.parametrize("shape", [(5, 13), (37, 64), (75, 33)])
def test_splines_interpolate_and_their_restriction_is_the_transpose(shape):
    splines, rng = Splines(shape), np.random.default_rng(0)
    fine = rng.standard_normal((2, *shape), "f")
    coarse = rng.standard_normal(splines.down(fine).shape, "f")
    nodes = np.indices(shape) * np.divide(coarse.shape[1:], shape)[:, None, None]
    expected = [map_coordinates(image, nodes, order=3, mode="grid-wrap", prefilter=False) for image in coarse]
    np.testing.assert_allclose(splines.up(coarse), expected, atol=1e-5)
    assert np.vdot(splines.down(fine), coarse) == pytest.approx(np.vdot(fine, expected), abs=1e-3)
