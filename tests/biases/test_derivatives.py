from dataclasses import replace

import numpy as np
import pytest

import flatrec as fr
from flatrec.sky.curve import Curve
from tests.reference.direct import Direct, quadrature, table_one

EXPERIMENT = fr.Experiment.preset("cmbs4", lmax=1500)
L = [60, 700]


@pytest.fixture(scope="module")
def derivatives(spectra):
    return fr.noise_derivatives(spectra, EXPERIMENT, L=L)


def test_the_n1_matrix_follows_a_change_of_shape(spectra, derivatives):
    K = np.arange(spectra.phi.lmax + 1)
    for factor in 1, 1 + 0.5 * np.tanh((K - 600) / 400):
        phi = spectra.phi.table * factor
        expected = fr.noise_curves(replace(spectra, phi=Curve(phi)), EXPERIMENT, n1=True, L=L).n1["gmv"]
        np.testing.assert_allclose(derivatives.n1 @ phi, expected, rtol=5e-3)


@pytest.mark.parametrize("name", ["tt", "ee", "bb", "te"])
def test_the_response_follows_shifted_peaks(spectra, derivatives, name):
    fiducial, l = getattr(spectra.gradient, name), np.arange(1501.0)
    change = fiducial(1.02 * l) - fiducial(l)
    zero = Curve(np.zeros(2))
    only = replace(spectra.gradient, **dict.fromkeys(["tt", "ee", "bb", "te"], zero) | {name: Curve(change)})
    for row, one in zip(derivatives.response[name], L, strict=True):
        l1, l2, measure = quadrature(Direct(spectra, EXPERIMENT), one)
        xi, _ = Direct(spectra, EXPERIMENT).normalised("gmv", l1, l2, measure)
        expected = np.sum(measure[:, None, None] * xi * table_one(only, l1, l2))
        assert row @ change == pytest.approx(expected, rel=5e-3, abs=1e-5)


def test_the_fiducial_response_is_one(spectra, derivatives):
    total = sum(matrix @ getattr(spectra.gradient, name).table[:1501] for name, matrix in derivatives.response.items())
    np.testing.assert_allclose(total, 1, rtol=1e-3)
