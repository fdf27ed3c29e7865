"""The curved-sky reference itself: against sums over 3j symbols, Gaussian skies and lensed ones."""

import ducc0
import numpy as np
import pytest

from tests.reference import curved

hp = pytest.importorskip("healpy")

NOISE, BEAM = 0.5, 10.0


def estimator(spectra, name, lmax, kappa_lmax, lmin=10):
    options = {"noise_t": NOISE, "beam": BEAM, "lmin": lmin, "lmax": lmax, "kappa_lmax": kappa_lmax}
    return curved.CurvedEstimator(spectra.lensed.table, spectra.gradient.table, estimator=name, **options)


def observed(teb, rng):
    lmax = curved.lmax_of(teb)
    noise = [level * NOISE * curved.ARCMIN * curved.white_alm(rng, lmax) for level in (1, 2**0.5, 2**0.5)]
    return teb * curved.gaussian_beam(BEAM, lmax)[curved.multipoles(lmax)] + noise


@pytest.mark.parametrize("L", [2, 7, 30])
def test_n0_is_the_sum_over_3j_symbols(spectra, L):
    lmin, lmax = 4, 40
    gmv = estimator(spectra, "gmv", lmax, 30, lmin)
    tt, ee, bb, te = spectra.gradient.table

    def F(first, second, spin):
        start, symbols = ducc0.misc.wigner3j_int(first, second, spin, -spin)
        size = np.sqrt((2 * L + 1) * (2 * first + 1) * (2 * second + 1) / (16 * np.pi))
        return (L * (L + 1) + second * (second + 1) - first * (first + 1)) * size * symbols[L - start]

    fisher = 0
    for a in range(lmin, lmax + 1):
        for b in range(max(lmin, abs(a - L)), min(lmax, a + L) + 1):
            f = np.zeros((3, 3))
            if (a + b + L) % 2 == 0:
                f[0, 0] = tt[a] * F(b, a, 0) + tt[b] * F(a, b, 0)
                f[0, 1] = te[a] * F(b, a, 2) + te[b] * F(a, b, 0)
                f[1, 0] = te[a] * F(b, a, 0) + te[b] * F(a, b, 2)
                f[1, 1] = ee[a] * F(b, a, 2) + ee[b] * F(a, b, 2)
                f[2, 2] = bb[a] * F(b, a, 2) + bb[b] * F(a, b, 2)
            else:
                # EB's two terms add, as they do on the flat sky.
                f[0, 2], f[1, 2] = te[a] * F(b, a, 2), ee[a] * F(b, a, 2) + bb[b] * F(a, b, 2)
                f[2, 0], f[2, 1] = te[b] * F(a, b, 2), ee[b] * F(a, b, 2) + bb[a] * F(b, a, 2)
            fisher += np.trace(gmv.filter[a] @ f @ gmv.filter[b] @ f.T) / (2 * (2 * L + 1))
    assert gmv.n0[L] == pytest.approx((L * (L + 1) / 2) ** 2 / fisher, rel=1e-8)


@pytest.mark.parametrize("name", ["gmv", "te"])
def test_the_noise_of_gaussian_skies_is_n0(spectra, name):
    rng, count, lmax = np.random.default_rng(0), 12, 128
    reconstruct = estimator(spectra, name, lmax, lmax)
    skies = (observed(curved.gaussian_sky(spectra.lensed.table, lmax, rng), rng) for _ in range(count))
    ratios = np.array([hp.alm2cl(reconstruct(sky))[2:] / reconstruct.n0[2:] for sky in skies])
    for band in np.array_split(np.arange(lmax - 1), 3):
        means = np.average(ratios[:, band], axis=1, weights=2 * band + 5)
        error = means.std(ddof=1) / count**0.5
        assert abs(means.mean() - 1) < 4 * error < 0.08


@pytest.mark.slow
def test_the_response_to_lensed_skies_is_one(spectra):
    lmax, top, count = 400, 200, 3
    L = np.arange(spectra.phi.lmax + 1.0)
    phi = spectra.phi.table * (L / (L + 1)) ** 2
    estimators = {name: estimator(spectra, name, lmax, top) for name in ("gmv", "te")}
    slopes = {name: [] for name in estimators}
    for seed in range(count):
        teb, kappa = curved.lensed_sky(spectra.unlensed.table, phi, lmax, seed, headroom=400)
        # The same sky with no lensing takes most of the noise out of the comparison.
        plain = curved.truncated(
            curved.gaussian_sky(spectra.unlensed.table, lmax + 400, np.random.default_rng(seed)), lmax
        )
        kappa, beam = curved.truncated(kappa, top), curved.gaussian_beam(BEAM, lmax)[curved.multipoles(lmax)]
        for name, reconstruct in estimators.items():
            change = reconstruct(teb * beam) - reconstruct(plain * beam)
            slopes[name].append(hp.alm2cl(change, kappa)[8:] / hp.alm2cl(kappa)[8:])
    modes = 2 * np.arange(8, top + 1) + 1
    for name, each in slopes.items():
        slope = np.average(np.mean(each, axis=0), weights=modes)
        error = np.sqrt(np.sum(modes**2 * np.var(each, axis=0, ddof=1)) / count) / modes.sum()
        assert abs(slope - 1) < 4 * error < 0.04, name
