"""Against the tables of the paper's authors and of Simons Observatory."""

import numpy as np
import pytest

import flatrec as fr

# The SO table was not made with the paper's Table II, but with these.
AUTHORS = {"Planck": (35, 60, 5), "SO": (5, 5 * 2**0.5, 5), "CMBS4": (1, 2**0.5, 1)}


def full_sky(flat, L):
    return flat * (L / (L + 1.0)) ** 2


@pytest.mark.parametrize("name", AUTHORS)
def test_the_authors_n0_and_n1(data, ffp10, name):
    t, p, beam = AUTHORS[name]
    experiment, table = (
        fr.Experiment(noise_t=t, noise_p=p, beam=beam, lmin=2),
        np.loadtxt(data / f"published/N0sN1s_{name}.dat"),
    )
    L = np.arange(40, 2901)
    n0 = fr.noise_curves(ffp10, experiment, "sqe,gmv", curl=True, L=L).n0
    for column, estimator in (0, "sqe"), (1, "gmv"), (4, "sqe_curl"), (5, "gmv_curl"):
        ratio = full_sky(n0[estimator], L) / table[L, column]
        print(name, "N0", estimator, f"{ratio.min():.4f} to {ratio.max():.4f}")
        np.testing.assert_allclose(ratio, 1, atol=0.01)
    L = np.arange(100, 2001, 100)
    n1 = fr.noise_curves(ffp10, experiment, "sqe,gmv", n1=True, L=L).n1
    for column, estimator in (2, "sqe"), (3, "gmv"):
        ratio = full_sky(n1[estimator], L) / table[L, column]
        print(name, "N1", estimator, f"{ratio.min():.4f} to {ratio.max():.4f}")
        np.testing.assert_allclose(ratio, 1, atol=0.04)


def test_simons_observatorys_minimum_variance_curve(data, ffp10, so_baseline):
    table = np.loadtxt(data / "published/nlkk_v3_1_0_deproj0_SENS1_fsky0p4_qe_lT30-3000_lP30-5000.dat")[38:2899]
    L = table[:, 0]
    ratio = L**4 / 4 * fr.noise_curves(ffp10, so_baseline, "oh03", weights="lensed", L=L).n0["oh03"] / table[:, 7]
    print("SO MV", f"{ratio.min():.4f} to {ratio.max():.4f}")
    np.testing.assert_allclose(ratio, 1, atol=0.01)
