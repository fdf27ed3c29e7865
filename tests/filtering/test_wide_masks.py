"""Ragged masks with the cuts and filters of real surveys: the solve must stay short, and right."""

import numpy as np
import pytest

import flatrec as fr
from flatrec.filtering import schwarz
from flatrec.filtering.cutsky import CutSkyFilter
from flatrec.filtering.model import Covariance, InverseCovariance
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
