from dataclasses import replace

import numpy as np
import pytest

import flatrec as fr
from flatrec.biases.curves import curve_catalogue, isotropic_biases
from flatrec.biases.derivatives import CMB, sensitivity
from flatrec.biases.n1 import N1
from flatrec.estimators.effects import lensing
from flatrec.options.names import GMV, parse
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


SMALL = fr.Experiment.preset("cmbs4", lmax=900)


def tilted(cmb, name, step):
    curve = getattr(cmb, name)
    change = curve.table * np.cos(np.arange(curve.lmax + 1) / 170)
    return replace(cmb, **{name: Curve(curve.table + step * change)}), change[:901]


@pytest.mark.slow
def test_n1_follows_each_cmb_spectrum_as_its_forward_sum_does(spectra):
    catalogue, at = curve_catalogue(spectra, SMALL), np.array([500.0])
    estimator, by = catalogue(GMV), sensitivity(catalogue, GMV, at)
    biases = isotropic_biases([estimator], at)
    for index, name in enumerate(CMB):
        values = []
        for step in 0.02, -0.02:
            sky, change = tilted(spectra.gradient, name, step)
            response = biases.response(estimator, [lensing(sky)])[0, 0]
            values.append([response, response**2 * N1(replace(estimator, target=lensing(sky)), spectra.phi)(at)[0]])
        response, n1 = np.subtract(*values) / 0.04
        assert by.response[0, index] @ change == pytest.approx(response, rel=0.01)
        assert by.n1_cmb[0, index] @ change == pytest.approx(n1, rel=0.02)


@pytest.mark.parametrize(
    ("name", "changes", "weights"),
    [
        ("oh03", {}, "unlensed"),
        ("gmv+source", {}, "gradient"),
        ("gmv+cleaned", {}, "lensed"),
        ("tt", {"lx_min": 90}, "gradient"),
    ],
)
@pytest.mark.slow
def test_the_response_is_linear_in_the_spectra_and_n1_quadratic(spectra, name, changes, weights):
    options = fr.EstimatorOptions(cleaned_noise=5)
    catalogue = curve_catalogue(spectra, replace(SMALL, **changes), None, weights, options)
    by, gradient = sensitivity(catalogue, parse(name), np.array([400.0])), spectra.gradient.table[:, :901]
    assert np.sum(by.response * gradient) == pytest.approx(1, rel=2e-3)
    assert np.sum(by.n1_cmb * gradient) == pytest.approx(2 * by.n1_phi[0] @ spectra.phi.table, rel=5e-3)
