import numpy as np
import pytest

import flatrec as fr
from flatrec.sky.curve import Curve
from flatrec.sky.lensed import lens_spectra
from flatrec.sky.spectra import flat_over_full


def assert_close(ours, theirs, l, rtol, bb_rtol):
    ours, theirs = ours[:, l], theirs.table[:, l]
    np.testing.assert_allclose(ours[:2], theirs[:2], rtol=rtol)
    np.testing.assert_allclose(ours[2], theirs[2], rtol=bb_rtol)
    assert (abs(ours[3] - theirs[3]) < rtol * np.sqrt(theirs[0] * theirs[1])).all()


def test_the_packaged_spectra_are_planck_2018(spectra):
    l = np.arange(2, 1000)
    peak = np.argmax(l * (l + 1) * spectra.lensed.tt(l))
    # Planck 2018 I, Table 5: the first peak is 5733 ± 39 µK² at l = 220.6 ± 0.6.
    assert l[peak] == pytest.approx(220.6, abs=1.5)
    assert l[peak] * (l[peak] + 1) * spectra.lensed.tt(l[peak]) / (2 * np.pi) == pytest.approx(5733, abs=40)
    L = np.arange(2, 8001)
    assert np.degrees(np.sqrt(np.sum(L**3 * spectra.phi(L)) / (2 * np.pi))) * 60 == pytest.approx(2.6, abs=0.2)
    assert spectra.lmax == 8000


def test_lensed_spectra_from_the_unlensed_are_cambs(spectra):
    computed = fr.Spectra.from_arrays(spectra.unlensed.table, spectra.phi.table / flat_over_full(8000))
    assert_close(computed.lensed.table, spectra.lensed, np.arange(10, 5001), 3e-3, 5e-3)


@pytest.mark.parametrize("source", ["spectra", "ffp10"])
def test_gradient_spectra_from_the_unlensed_are_cambs(request, source):
    """CAMB computes these on the plane with the sphere's C^φφ as it is, so the same goes in here."""
    camb = request.getfixturevalue(source)
    _, gradient = lens_spectra(camb.unlensed.table[:, :6001], camb.phi.table / flat_over_full(camb.phi.lmax))
    assert_close(gradient, camb.gradient, np.arange(30, 3001), 3e-3, 2e-2)


@pytest.mark.parametrize("prefix", ["cosmo2017_10K_acc3", "class_explanatory00"])
def test_files_without_gradient_spectra_give_a_similar_noise(data, spectra, prefix):
    so = fr.Experiment.preset("so", lmax=2500)
    ours, theirs = (fr.noise_curves(s, so, L=[100, 1000]) for s in (spectra, fr.Spectra.read(data / "theory" / prefix)))
    np.testing.assert_allclose(theirs.n0["gmv"], ours.n0["gmv"], rtol=0.04)


def test_spectra_that_end_below_lmax_are_refused(data):
    short = fr.Spectra.read(data / "theory" / "pixell_test_scalCls.dat")
    with pytest.raises(fr.InputError, match=r"spectra end at l = \d+, below lmax = 3000"):
        fr.noise_curves(short, fr.Experiment.preset("so"))


def test_written_spectra_read_back(spectra, tmp_path):
    spectra.write(tmp_path / "copy")
    copy = fr.Spectra.read(tmp_path / "copy")
    np.testing.assert_allclose(copy.phi.table, spectra.phi.table, rtol=1e-8)
    np.testing.assert_allclose(copy.gradient.table, spectra.gradient.table, rtol=1e-8)


def test_tensors_add_their_recombination_bump(spectra):
    added = spectra.with_tensors(0.1).unlensed.bb(80) * 80 * 81 / (2 * np.pi)
    assert added == pytest.approx(0.0066, rel=0.1)  # µK², as in BICEP/Keck's figures


def test_more_lensing_gives_more_b_modes(spectra):
    scaled = spectra.with_lensing_scaled(1.2)
    assert scaled.phi(100) / spectra.phi(100) == pytest.approx(1.2)
    # At low l the higher orders of the lensing BB all but cancel (arXiv:2010.14286).
    assert scaled.lensed.bb(100) / spectra.lensed.bb(100) == pytest.approx(1.2, abs=0.005)


def test_spectra_in_the_wrong_order_are_refused(spectra):
    with pytest.raises(fr.InputError, match="not positive definite"):
        fr.Spectra.from_arrays(
            spectra.unlensed.table,
            spectra.phi.table,
            lensed=spectra.lensed.table[[0, 3, 1, 2]],
            gradient=spectra.gradient.table,
        )


def test_a_coarse_curve_follows_a_power_law():
    l = np.array([10, 100, 1000, 5000])
    curve = Curve.sampled(l, (1.0 + l) ** -3)
    np.testing.assert_allclose(curve(np.array([30, 2000])), np.array([31.0, 2001.0]) ** -3)
    assert (curve.lmin, curve.lmax) == (10, 5000)


def test_arrays_that_are_not_raw_spectra_are_refused(spectra):
    l, cmb, phi = np.arange(8001), spectra.unlensed.table, spectra.phi.table
    for arguments in (cmb * l * (l + 1) / (2 * np.pi), phi), (cmb / 2.7255e6**2, phi), (cmb, phi * l * (l + 1)):
        with pytest.raises(fr.InputError, match=r"Give (the )?raw C_[lL]"):
            fr.Spectra.from_arrays(*arguments)


def test_arrays_get_the_checks_of_files(spectra):
    unlensed, lensed, phi = spectra.unlensed.table, spectra.lensed.table, spectra.phi.table
    good = {"unlensed": unlensed, "phi": phi, "lensed": lensed, "gradient": spectra.gradient.table}
    for change, reason in [
        ({"unlensed": unlensed[:, 2:]}, "unlensed TT .* from l = 2"),
        ({"lensed": lensed[:, 2:]}, "The lensed TT .* from l = 2"),
        ({"phi": phi[2:]}, "lensing spectrum .* from l = 2"),
        ({"phi": phi / 1000}, "1.0e-03 times the usual"),
        ({"unlensed": lensed}, "are lensed ones"),
        ({"lensed": unlensed}, "no BB power"),
        ({"unlensed": unlensed * 2 * np.pi}, "first peak"),
        ({"unlensed": [*unlensed[:3], unlensed[3, :-1]]}, "one length"),
        ({"phi": np.pad(phi, (0, 100_000))}, "past the limit"),
    ]:
        with pytest.raises(fr.InputError, match=reason):
            fr.Spectra.from_arrays(**good | change)
    with pytest.warns(fr.FlatrecWarning, match="times ΛCDM's"):
        fr.Spectra.from_arrays(**good | {"phi": phi * np.pi / 2})


def test_the_fingerprint_that_stored_campaigns_hold(spectra):
    assert repr(spectra) == "spectra 523d84e3a5c7 to l = 8000"
