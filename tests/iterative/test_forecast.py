import numpy as np
import pytest

import flatrec as fr
from flatrec.iterative.forecast import first_order_bb
from tests.biases.test_published import QUOTED_L, QUOTED_SO, SO_SHIFT, quoted_so_baseline


def test_simons_observatorys_iterated_curves(data, ffp10, so_baseline):
    """Theirs iterates EB alone, with unlensed weights, and then combines the pairs as OH03 does."""
    theirs = np.loadtxt(data / "published/nlkk_v3_1_0_deproj0_SENS1_fsky0p4_it_lT30-3000_lP30-5000.dat")[38:2899]
    settings = {"delens": "bb", "lmax_phi": 2900, "tolerance": 0.05}
    # Without the iteration EB is up to 1.1 % high, so it is the sharper test of the two.
    for estimator, weights, column, tolerance in ("oh03", "lensed", 7, 0.01), ("eb", "unlensed", 5, 0.005):
        L, n0, _ = fr.iterated_n0(ffp10, so_baseline, estimator=estimator, weights=weights, **settings)
        np.testing.assert_allclose((L**4.0 / 4 * n0)[38:], theirs[:, column], rtol=tolerance)


def iterated(spectra, experiment, column):
    """N^κκ at QUOTED_L, made as that column of SO's table was."""
    estimator, weights = {7: ("oh03", "lensed"), 5: ("eb", "unlensed")}[column]
    settings = {"delens": "bb", "lmax_phi": 2900, "tolerance": 0.05}
    n0 = fr.iterated_n0(spectra, experiment, estimator=estimator, weights=weights, **settings).n0
    return QUOTED_L**4 / 4 * n0[QUOTED_L - 2]


@pytest.mark.parametrize(("column", "tolerance"), [(5, 0.005), pytest.param(7, 0.01, marks=pytest.mark.slow)])
def test_quoted_values_of_simons_observatorys_iterated_curves(spectra, column, tolerance):
    ours = iterated(spectra, quoted_so_baseline(), column)
    np.testing.assert_allclose(ours, QUOTED_SO["it", column], rtol=tolerance + SO_SHIFT[column])


@pytest.mark.slow
def test_the_shift_that_the_cosmology_makes_in_iterated_eb(spectra, ffp10, so_baseline):
    shift = iterated(spectra, quoted_so_baseline(), 5) / iterated(ffp10, so_baseline, 5) - 1
    assert SO_SHIFT[5] - 0.001 < abs(shift).max() <= SO_SHIFT[5]


def test_first_order_bb_is_nearly_cambs(spectra):
    l = np.arange(5000)
    bb = first_order_bb(spectra.unlensed.ee(l), spectra.phi(l))
    # CAMB has the higher orders too.
    np.testing.assert_allclose(bb[30:300], spectra.lensed.bb(l[30:300]), rtol=0.03)


@pytest.mark.parametrize("settings", [{"delens": "tt"}, {"tolerance": 0}, {"estimator": "map"}, {"lmax_phi": 1}])
def test_bad_settings_are_refused(spectra, settings):
    with pytest.raises(fr.InputError):
        fr.iterated_n0(spectra, fr.Experiment.preset("so"), **settings)
