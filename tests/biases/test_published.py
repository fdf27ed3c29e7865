"""Against the tables of the paper's authors and of Simons Observatory."""

import numpy as np
import pytest
from scipy.interpolate import PchipInterpolator

import flatrec as fr

# The SO table was not made with the paper's Table II, but with these.
AUTHORS = {"Planck": (35, 60, 5), "SO": (5, 5 * 2**0.5, 5), "CMBS4": (1, 2**0.5, 1)}

QUOTED_L = np.array([100, 500, 1000, 2000])
# Those rows of Julien Carron's Julien_N1/N0sN1s_NAME.dat, in github.com/abhimaniyar/GlobalLensQuest (the curves of
# arXiv:2101.12193). Raw full-sky C^φφ: N0 of SQE and GMV, their N1, and their curl N0.
QUOTED = {
    "Planck": [
        [8.91035e-15, 8.68313e-15, 1.07082e-16, 1.04192e-16, 1.72110e-14, 1.67305e-14],
        [3.53445e-17, 3.45460e-17, 4.99001e-19, 4.91496e-19, 5.06965e-17, 4.94293e-17],
        [3.10466e-18, 3.00985e-18, 3.39364e-20, 3.37294e-20, 3.62372e-18, 3.51680e-18],
        [4.91385e-19, 4.65607e-19, 1.79552e-21, 1.72836e-21, 3.49290e-19, 3.33788e-19],
    ],
    "SO": [
        [1.16832e-15, 1.06015e-15, 5.36631e-17, 4.93336e-17, 1.01375e-15, 9.31934e-16],
        [4.13306e-18, 3.86060e-18, 1.77837e-19, 1.71350e-19, 3.38159e-18, 3.16248e-18],
        [4.46743e-19, 4.15615e-19, 1.51676e-20, 1.46022e-20, 4.85729e-19, 4.54310e-19],
        [6.34175e-20, 5.85442e-20, 7.37513e-22, 7.21143e-22, 5.21462e-20, 4.84203e-20],
    ],
    "CMBS4": [
        [2.73591e-16, 2.44999e-16, 6.99255e-17, 6.56210e-17, 1.29707e-16, 1.20323e-16],
        [6.56227e-19, 6.00523e-19, 1.58306e-19, 1.54831e-19, 2.81495e-19, 2.63070e-19],
        [6.32971e-20, 5.75521e-20, 9.17540e-21, 9.03791e-21, 2.72766e-20, 2.54825e-20],
        [1.08704e-20, 9.87294e-21, 5.11387e-22, 4.94257e-22, 5.06814e-21, 4.70502e-21],
    ],
}
# Those rows of nlkk_v3_1_0_deproj0_SENS1_fsky0p4_{qe,it}_lT30-3000_lP30-5000.dat, in
# github.com/simonsobs/so_noise_models (v3.1.1, BSD-2), as N^κκ. The keys are the file and the column: 5 is EB, 7 is MV.
QUOTED_SO = {
    ("qe", 7): [3.295018e-08, 7.683849e-08, 1.044384e-07, 1.774689e-07],
    ("it", 7): [3.281085e-08, 7.619153e-08, 1.038256e-07, 1.770234e-07],
    ("it", 5): [2.156696e-07, 2.796400e-07, 5.583358e-07, 1.806311e-06],
}
# N_l in µK² by l, from the first noise column of that repository's SO_LAT_Nell_*.txt.
SO_FILES = {
    "noise_t": "T_atmv1_baseline_fsky0p4_ILC_CMB",
    "noise_e": "P_baseline_fsky0p4_ILC_CMB_E",
    "noise_b": "P_baseline_fsky0p4_ILC_CMB_B",
}
QUOTED_NOISE = {
    "noise_t": {
        40: 1.02333e-04, 60: 1.02219e-04, 100: 1.01419e-04, 150: 4.17967e-04, 200: 9.93931e-05,
        300: 8.28014e-05, 400: 1.27190e-04, 500: 1.10220e-04, 700: 1.22906e-04, 1000: 6.44855e-05,
        1300: 5.61313e-05, 1600: 4.01742e-05, 2000: 2.89997e-05, 2500: 2.05855e-05, 3000: 1.74623e-05,
    },
    "noise_e": {
        30: 2.57154e-04, 60: 1.47078e-04, 100: 9.92317e-05, 150: 7.01821e-05, 200: 5.36638e-05,
        300: 3.60918e-05, 400: 2.71456e-05, 500: 2.19156e-05, 700: 1.63293e-05, 1000: 1.26999e-05,
        1500: 1.06074e-05, 2000: 1.01872e-05, 2500: 1.05264e-05, 3000: 1.13997e-05, 3500: 1.27703e-05,
        4000: 1.46784e-05, 4500: 1.72075e-05, 5000: 2.04739e-05,
    },
    "noise_b": {
        30: 2.53136e-04, 60: 1.44196e-04, 100: 9.68062e-05, 150: 6.77596e-05, 200: 5.14187e-05,
        300: 3.44635e-05, 400: 2.60183e-05, 500: 2.11241e-05, 700: 1.59027e-05, 1000: 1.24937e-05,
        1500: 1.05206e-05, 2000: 1.01398e-05, 2500: 1.04961e-05, 3000: 1.13780e-05, 3500: 1.27535e-05,
        4000: 1.46646e-05, 4500: 1.71956e-05, 5000: 2.04633e-05,
    },
}  # fmt: skip

# The tables were made with the FFP10 spectra, and a clone has only Planck 2018. These are the largest shifts that
# this makes at QUOTED_L, rounded up; SO's include that of interpolating the noise. The tests of the quoted values add
# them to the tolerances of the whole tables, and other tests measure them.
N0_SHIFT = {"Planck": 0.006, "SO": 0.008, "CMBS4": 0.0185}
N1_SHIFT = {"Planck": 0.035, "SO": 0.032, "CMBS4": 0.020}
SO_SHIFT = {7: 0.009, 5: 0.003}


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


def authors_columns(spectra, name):
    """Ours at QUOTED_L, laid out as their table is."""
    t, p, beam = AUTHORS[name]
    experiment = fr.Experiment(noise_t=t, noise_p=p, beam=beam, lmin=2)
    n0 = fr.noise_curves(spectra, experiment, "sqe,gmv", curl=True, L=QUOTED_L).n0
    n1 = fr.noise_curves(spectra, experiment, "sqe,gmv", n1=True, L=QUOTED_L).n1
    return full_sky(np.array([n0["sqe"], n0["gmv"], n1["sqe"], n1["gmv"], n0["sqe_curl"], n0["gmv_curl"]]), QUOTED_L).T


def quoted_so_baseline():
    """SO's baseline, with the quoted noise interpolated in log l and log N_l."""
    curves = {}
    for name, quoted in QUOTED_NOISE.items():
        l = np.arange(min(quoted), max(quoted) + 1)
        curves[name] = l, np.exp(PchipInterpolator(np.log(list(quoted)), np.log(list(quoted.values())))(np.log(l)))
    with pytest.warns(fr.FlatrecWarning):
        return fr.Experiment(**curves, beam=0, lmax_t=3000, lmax_p=5000)


def minimum_variance(spectra, experiment):
    return QUOTED_L**4 / 4 * fr.noise_curves(spectra, experiment, "oh03", weights="lensed", L=QUOTED_L).n0["oh03"]


@pytest.mark.parametrize("name", AUTHORS)
def test_quoted_values_of_the_authors(spectra, name):
    ratio = authors_columns(spectra, name) / QUOTED[name]
    np.testing.assert_allclose(ratio[:, [0, 1, 4, 5]], 1, atol=0.01 + N0_SHIFT[name])
    np.testing.assert_allclose(ratio[:, [2, 3]], 1, atol=0.04 + N1_SHIFT[name])
    # The cosmology cancels in GMV over SQE, to 0.1 %. As N0's gain is 2 to 10 %, this tells the two apart.
    np.testing.assert_allclose(ratio[:, [1, 5]] / ratio[:, [0, 4]], 1, atol=0.002)


def test_quoted_values_of_simons_observatory(spectra):
    ours = minimum_variance(spectra, quoted_so_baseline())
    np.testing.assert_allclose(ours, QUOTED_SO["qe", 7], rtol=0.01 + SO_SHIFT[7])


def test_the_quoted_values_are_the_tables_own(data):
    for name, rows in QUOTED.items():
        np.testing.assert_array_equal(np.loadtxt(data / f"published/N0sN1s_{name}.dat")[QUOTED_L], rows)
    for (kind, column), values in QUOTED_SO.items():
        table = np.loadtxt(data / f"published/nlkk_v3_1_0_deproj0_SENS1_fsky0p4_{kind}_lT30-3000_lP30-5000.dat")
        np.testing.assert_array_equal(table[np.isin(table[:, 0], QUOTED_L), column], values)
    for name, quoted in QUOTED_NOISE.items():
        assert quoted.items() <= dict(np.loadtxt(data / f"noise/SO_LAT_Nell_{SO_FILES[name]}.txt")[:, :2]).items()


@pytest.mark.slow
def test_the_shifts_that_the_cosmology_makes(spectra, ffp10, so_baseline):
    for name in AUTHORS:
        shift = abs(authors_columns(spectra, name) / authors_columns(ffp10, name) - 1)
        assert N0_SHIFT[name] - 0.001 < shift[:, [0, 1, 4, 5]].max() <= N0_SHIFT[name]
        assert N1_SHIFT[name] - 0.001 < shift[:, [2, 3]].max() <= N1_SHIFT[name]
    shift = minimum_variance(spectra, quoted_so_baseline()) / minimum_variance(ffp10, so_baseline) - 1
    assert SO_SHIFT[7] - 0.001 < abs(shift).max() <= SO_SHIFT[7]
