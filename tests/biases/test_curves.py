"""Noise curves against direct integration, and the orderings that the paper proves."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import flatrec as fr
from flatrec.biases.curves import curve_catalogue
from flatrec.biases.trispectrum import Lattice, mirrored_n1_kernel, n1_kernel
from flatrec.options.names import HALVES, PAPER, parse
from flatrec.sky.curve import Curve
from tests.reference.direct import Direct, n0_by_quadrature, n1_by_sampling

l = np.arange(6000.0)
EXPERIMENTS = {
    "so": {"noise_t": 8, "beam": 1.4},
    "uneven": {
        "noise_t": 3, "noise_e": 2, "noise_b": 5, "beam": 2.2, "lmin_t": 200, "lmin_p": 60, "lmax_t": 2500,
        "lmax_p": 3500, "knee_t": 1800, "knee_p": 300, "foreground_t": 2e-5 * (1 + l / 3000),
    },
}  # fmt: skip


@pytest.mark.parametrize("setting", EXPERIMENTS)
def test_n0_is_the_direct_quadrature(spectra, setting):
    experiment = fr.Experiment(**EXPERIMENTS[setting])
    curves, direct = (fr.noise_curves(spectra, experiment, PAPER + HALVES, curl=True), Direct(spectra, experiment))
    for name, L in product(PAPER + HALVES, [10, 47, 400, 1700, 2900]):
        for curl in (False, True) if name in ("gmv", "ho02", "eb") else (False,):
            expected = n0_by_quadrature(direct, name, L, curl, step=60)
            assert curves.n0[name + "_curl" * curl][L - 2] == pytest.approx(expected, rel=1e-3, abs=0), (name, L)


@pytest.mark.parametrize(
    ("setting", "name", "L", "curl"),
    [("uneven", "oh03", 1000, False), ("uneven", "sqe", 40, False), ("so", "gmv", 100, True)],
)
@pytest.mark.slow
def test_n1_is_the_four_dimensional_integral(spectra, setting, name, L, curl):
    experiment = fr.Experiment(**EXPERIMENTS[setting])
    expected, error = n1_by_sampling(Direct(spectra, experiment), name, L, 21, curl)
    assert error < 0.004 * abs(expected)
    n1 = fr.noise_curves(spectra, experiment, name, n1=True, curl=curl, L=[L]).n1[name + "_curl" * curl]
    assert n1[0] == pytest.approx(expected, rel=0.01, abs=0)


@pytest.mark.slow
def test_interpolated_n1_is_within_its_tolerance(spectra):
    experiment, L = fr.Experiment.preset("planck"), np.array([5, 77, 333, 901, 1444, 2020, 2777])
    curve = fr.noise_curves(spectra, experiment, n1=True).n1["gmv"]
    exact = fr.noise_curves(spectra, experiment, n1=True, L=L, n1_tolerance=0.002).n1["gmv"]
    np.testing.assert_allclose(curve[L - 2], exact, rtol=0.01)


@settings(max_examples=12)
@given(
    st.floats(0.3, 60),
    st.floats(0.7, 3),
    st.floats(0, 6),
    st.integers(2, 300),
    st.integers(900, 2500),
    st.integers(900, 2500),
)
def test_gmv_is_best_and_sqe_worst(spectra, noise, ratio, beam, lmin, lmax_t, lmax_p):
    no_bb = replace(spectra, gradient=replace(spectra.gradient, bb=Curve(0 * spectra.gradient.bb.table)))
    experiment = fr.Experiment(noise_t=noise, noise_p=ratio * noise, beam=beam, lmin=lmin, lmax_t=lmax_t, lmax_p=lmax_p)
    n0 = fr.noise_curves(no_bb, experiment, PAPER, L=np.arange(10, 1700)).n0
    for better, worse in ("gmv", "ho02"), ("gmv", "oh03"), ("oh03", "sqe"), ("te-ho02", "te"), ("oh03", "tt"):
        assert (n0[better] <= n0[worse] * (1 + 1e-5)).all(), (better, worse)


@pytest.mark.parametrize(
    ("name", "over_ho02", "over_sqe"), [("planck", 0.976, 0.973), ("so", 0.916, 0.898), ("cmbs4", 0.927, 0.884)]
)
def test_the_gain_of_gmv_at_low_l(spectra, name, over_ho02, over_sqe):
    n0 = fr.noise_curves(spectra, fr.Experiment.preset(name), "gmv,ho02,sqe", L=[10]).n0
    assert [n0["gmv"][0] / n0[other][0] for other in ("ho02", "sqe")] == pytest.approx([over_ho02, over_sqe], abs=2e-3)


@pytest.mark.parametrize("name", ["ho02", "oh03"])
def test_the_pairs_covariance_gives_the_combination(spectra, name):
    so, L = fr.Experiment.preset("so"), [30, 1000]
    pairs, n0 = (fr.pair_covariance(spectra, so, name, L=L), fr.noise_curves(spectra, so, [name, "tt", "eb"], L=L).n0)
    inverse = np.linalg.inv(np.moveaxis(pairs.covariance, -1, 0))
    np.testing.assert_allclose(1 / inverse.sum(axis=(1, 2)), n0[name])
    np.testing.assert_allclose(pairs.weights.T, inverse.sum(axis=1) * n0[name][:, None])
    np.testing.assert_allclose(pairs.covariance[[0, 4], [0, 4]], [n0["tt"], n0["eb"]])
    assert not pairs.covariance[:3, 3:].any()


def test_a_pair_drops_out_beyond_its_reach(spectra):
    experiment = fr.Experiment(noise_t=5, beam=1, lmax_t=800, lmax_p=3000)
    n0 = fr.noise_curves(spectra, experiment, ["tt", "oh03"]).n0
    assert np.isinf(n0["tt"][1600:]).all()
    for L in 1590, 1700:
        assert n0["oh03"][L - 2] == pytest.approx(
            n0_by_quadrature(Direct(spectra, experiment), "oh03", L), rel=1e-3, abs=0
        )


def test_a_tiny_cut_in_lx_gives_the_isotropic_curves(spectra):
    plain, cut = (
        fr.noise_curves(spectra, fr.Experiment.preset("so", lmax=1500, lx_min=lx), n1=True, L=[200, 900])
        for lx in (0, 1e-3)
    )
    np.testing.assert_allclose(cut.n0["gmv"], plain.n0["gmv"], rtol=0.01)
    np.testing.assert_allclose(cut.n1["gmv"], plain.n1["gmv"], rtol=0.01)


def test_planck_detects_lensing_at_about_forty_sigma(spectra):
    curves = fr.noise_curves(spectra, fr.Experiment.preset("planck", lmax=2048, lmin=100), L=np.arange(8, 2049))
    assert 35 < curves.signal_to_noise("gmv", 0.67) < 55
    assert curves.signal_to_noise("gmv", 0.4) == pytest.approx(2 * curves.signal_to_noise("gmv", 0.1))


@pytest.mark.parametrize("name", ["gmv", "oh03", "te", "eb", "gmv+source"])
@pytest.mark.parametrize("curl", [False, True])
def test_n1_with_a_mirror_is_n1_without(name, curl, spectra):
    estimator = curve_catalogue(spectra, fr.Experiment.preset("so", lmax=900))(parse(name))
    estimator = estimator.curl() if curl else estimator
    (lattice,) = Lattice.covering(estimator, 330, 70)
    plain, folded = (
        np.sum(kernel * spectra.phi.cut(K))
        for K, kernel in (f(estimator, lattice) for f in (n1_kernel, mirrored_n1_kernel))
    )
    assert folded == pytest.approx(plain, rel=1e-9, abs=0)
