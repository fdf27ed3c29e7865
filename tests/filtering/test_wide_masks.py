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


def test_the_depths_of_a_mask_need_no_squares(spectra, monkeypatch):
    found = solved(spectra, tolerance=1e-7, max_steps=150)
    monkeypatch.setattr(schwarz, "_DEEP", SIZE)
    for field, expected in solved(spectra, tolerance=1e-7, max_steps=150).items():
        assert np.linalg.norm(found[field] - expected) < 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize("shape", [(5, 13), (37, 64), (75, 33)])
def test_splines_interpolate_and_their_restriction_is_the_transpose(shape):
    splines, rng = Splines(shape), np.random.default_rng(0)
    fine = rng.standard_normal((2, *shape), "f")
    coarse = rng.standard_normal(splines.down(fine).shape, "f")
    nodes = np.indices(shape) * np.divide(coarse.shape[1:], shape)[:, None, None]
    expected = [map_coordinates(image, nodes, order=3, mode="grid-wrap", prefilter=False) for image in coarse]
    np.testing.assert_allclose(splines.up(coarse), expected, atol=1e-5)
    assert np.vdot(splines.down(fine), coarse) == pytest.approx(np.vdot(fine, expected), abs=1e-3)
