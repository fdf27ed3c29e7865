import numpy as np
import pytest

import flatrec as fr
from flatrec.iterative.forecast import first_order_bb, iterated_n0


def test_simons_observatorys_iterated_curves(data, ffp10, so_baseline):
    """Theirs iterates EB alone, with unlensed weights, and then combines the pairs as OH03 does."""
    theirs = np.loadtxt(data / "published/nlkk_v3_1_0_deproj0_SENS1_fsky0p4_it_lT30-3000_lP30-5000.dat")[38:2899]
    settings = {"delens": "bb", "lmax_phi": 2900, "tolerance": 0.05}
    # Without the iteration EB is up to 1.1 % high, so it is the sharper test of the two.
    for estimator, weights, column, tolerance in ("oh03", "lensed", 7, 0.01), ("eb", "unlensed", 5, 0.005):
        L, n0, _ = iterated_n0(ffp10, so_baseline, estimator=estimator, weights=weights, **settings)
        np.testing.assert_allclose((L**4.0 / 4 * n0)[38:], theirs[:, column], rtol=tolerance)


def test_first_order_bb_is_nearly_cambs(spectra):
    l = np.arange(5000)
    bb = first_order_bb(spectra.unlensed.ee(l), spectra.phi(l))
    # CAMB has the higher orders too.
    np.testing.assert_allclose(bb[30:300], spectra.lensed.bb(l[30:300]), rtol=0.03)


@pytest.mark.parametrize("settings", [{"delens": "tt"}, {"tolerance": 0}, {"estimator": "map"}, {"lmax_phi": 1}])
def test_bad_settings_are_refused(spectra, settings):
    with pytest.raises(fr.InputError):
        iterated_n0(spectra, fr.Experiment.preset("so"), **settings)
