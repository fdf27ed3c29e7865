"""The estimators of rotation and screening, against direct sums, pytempura, and skies distorted in pixels."""

from dataclasses import replace

import numpy as np
import pytest

import flatrec as fr
from flatrec.sky.curve import Curve
from tests.reference import direct, survey
from tests.reference.precision import power_error, worst

DEEP = {"noise_t": 2, "beam": 2, "lmin": 50, "lmax": 1500}
NOISELESS = pytest.mark.filterwarnings("ignore:The noise that the map really has")


def couplings(cmb, l1, l2):
    """f_XY of α and of τ, from δ(Q + iU) = 2iα (Q + iU) and δX = −τ X."""
    angle = 2 * (np.angle(l2) - np.angle(l1))

    def one_way(l, turn):
        """The change of the field at the other wavevector, times this one's fields."""
        tt, ee, bb, te = (curve(direct.size(l)) for curve in (cmb.tt, cmb.ee, cmb.bb, cmb.te))
        c, s, o = np.cos(turn), np.sin(turn), 0 * tt
        power = np.moveaxis(np.array([[tt, te, o], [te, ee, o], [o, o, bb]]), -1, 0)
        mixing = np.moveaxis(np.array([[1 + o, o, o], [o, c, -s], [o, s, c]]), -1, 0)
        return mixing @ np.array([[0, 0, 0], [0, 0, -2], [0, 2, 0]]) @ power, -mixing @ power

    return [a + direct.swap(b) for a, b in zip(one_way(l2, angle), one_way(l1, -angle), strict=True)]


@pytest.mark.parametrize("name", ["rotation", "tau", "tau+lensing", "gmv+tau", "rotation+lensing", "gmv+rotation"])
def test_they_equal_direct_sums(spectra, name):
    grid, experiment = fr.Grid((14, 16), 6.0), fr.Experiment(**DEEP)
    maps = fr.simulate(grid, spectra, experiment, seed=2).observed
    result, sums = fr.Reconstructor(grid, spectra, experiment, name)(maps), direct.Direct(spectra, experiment)
    found = (
        np.fft.fft2(result.phi if "gmv" in name else result.alpha if "rotation" in name else result.tau) / maps[0].size
    )
    on_grid = direct.DirectGrid(sums, grid)
    for ky, kx in (1, 0), (2, -1), (-3, 2):
        first, second, l1, l2 = on_grid.pairs(ky, kx)
        f = dict(zip(("rotation", "tau"), couplings(spectra.lensed, l1, l2), strict=True))
        f["gmv"] = f["lensing"] = direct.table_one(spectra.gradient, l1, l2)
        # The continuous plane gives no response across parities, so there is nothing to harden against.
        used = [f[each] for each in name.split("+")][: 1 if "rotation" in name else 2]
        parts, x = [sums.inverse(l1, True) @ each @ sums.inverse(l2, True) for each in used], on_grid.fields(maps)
        raw = [np.einsum("ni,nij,nj", x[first], part, x[second]) for part in parts]
        expected = np.linalg.solve([[np.sum(part * each) for each in used] for part in parts], raw)[0] / grid.area
        assert found[ky, kx] == pytest.approx(expected, rel=1e-7)


def distorted(spectra, seed, name, n=96, pixel=4.0):
    """A sky with and without a smooth field that is put on in pixels, before the beam; and that field."""
    rng, l = np.random.default_rng(seed), np.hypot(*survey.wavevectors(n, pixel))
    field = survey.filtered(rng.standard_normal((n, n)), (l > 100) & (l < 600))
    field *= 0.005 / field.std()
    t, q, u = sky = fr.simulate(fr.Grid(n, pixel), spectra, fr.Experiment(**DEEP), seed=seed).lensed
    p = (q + 1j * u) * np.exp(2j * field)
    changed = np.array([t, p.real, p.imag]) if name == "rotation" else sky * np.exp(-field)
    return *(survey.filtered(each, survey.beam(l, 2)) for each in (sky, changed)), field


@NOISELESS
@pytest.mark.parametrize(("name", "attribute"), [("rotation", "alpha"), ("tau", "tau"), ("tau+lensing", "tau")])
def test_the_response_to_a_field_put_on_in_pixels_is_one(spectra, name, attribute):
    estimator, slopes = fr.Reconstructor(fr.Grid(96, 4.0), spectra, fr.Experiment(**DEEP), name), []
    for seed in range(16):
        plain, changed, field = distorted(spectra, seed, name)
        change = getattr(estimator(changed), attribute) - getattr(estimator(plain), attribute)
        slopes.append(np.sum(change * field) / np.sum(field**2))
    error = np.std(slopes, ddof=1) / 4
    assert abs(np.mean(slopes) - 1) < 3.5 * error < 0.07


@NOISELESS
def test_hardened_lensing_does_not_see_screening(spectra):
    slopes = {name: [] for name in ("tt", "tt+tau")}
    estimators = {name: fr.Reconstructor(fr.Grid(96, 4.0), spectra, fr.Experiment(**DEEP), name) for name in slopes}
    for seed in range(8):
        plain, changed, field = distorted(spectra, seed, "tau")
        for name, estimator in estimators.items():
            slopes[name].append(np.sum((estimator(changed).kappa - estimator(plain).kappa) * field) / np.sum(field**2))
    assert abs(np.mean(slopes["tt+tau"])) < 0.1 * abs(np.mean(slopes["tt"]))


def test_n0_is_pytempuras(spectra):
    """It has each pair by itself. With no TE they are independent, and add up to the global one. Its EB has no BB."""
    norm = pytest.importorskip("pytempura").norm_general
    cmb, zero = spectra.lensed, Curve(0 * spectra.lensed.te.table)
    plain = replace(spectra, lensed=replace(cmb, te=zero, bb=zero))
    l, L, experiment = np.arange(1501.0), np.arange(100, 1401, 100), fr.Experiment(**DEEP)
    tt, ee, bb = (curve(l) for curve in (cmb.tt, cmb.ee, zero))
    t, e, b = (
        c + experiment.noise(i, l, 0 * l) / experiment.window(i, l, 0 * l) ** 2 for i, c in enumerate((tt, ee, bb))
    )
    curves = fr.noise_curves(plain, experiment, "rotation,tau", L=L)
    for name, kind in ("rotation", "rot"), ("tau", "amp"):
        ranges = kind, 1500, 50, 1500
        pairs = [norm.qee(*ranges, ee, ee, e), norm.qeb(*ranges, ee, ee, e, b)]
        pairs += [norm.qtt(*ranges, tt, tt, t)] if name == "tau" else []
        np.testing.assert_allclose(curves.n0[name], 1 / sum(1 / each[0][L] for each in pairs), rtol=0.02)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The verdict on")
@pytest.mark.parametrize(("name", "fields"), [("rotation", "tqu"), ("tau,tau+lensing", "t"), ("tau", "tqu")])
def test_their_spectra_close_on_n0_and_the_bias_from_lensing(name, fields):
    result = fr.validate(
        estimator=name, fields=fields, size=96, pixel=5, sims=200, bins=4, workers=1, **DEEP | {"noise_t": 1}
    )
    assert result.passed
    assert worst(power_error, result) < 0.06


@pytest.mark.slow
def test_masked_bandpowers_find_a_rotation(spectra, tmp_path):
    grid, experiment = fr.Grid(64, 6.0), fr.Experiment(**DEEP)
    place = {"mask": survey.holes(64, 6.0, 8, 12), "periodic": False}
    sky = fr.simulate(grid, spectra, experiment, seed=0, alpha_power=4e-4, periodic=False)
    estimator = fr.Reconstructor(grid, spectra, experiment, "rotation", **place)
    result = fr.bandpowers(estimator, sky.observed, sims=24, bins="100,300,600,1000", workers=1)
    assert result.amplitude == pytest.approx(400, rel=0.45)  # the sky's own scatter is 15 %
    assert result.amplitude_error < 40
    result.write(tmp_path)
    assert {"alpha.fits", "phi.fits"} & {path.name for path in tmp_path.iterdir()} == {"alpha.fits"}
    np.testing.assert_allclose(fr.read(tmp_path).lensing.alpha, result.lensing.alpha)
    with pytest.raises(fr.InputError, match="no kappa"):
        _ = result.lensing.kappa
    with pytest.raises(fr.InputError, match="that of lensing"):
        fr.likelihood(tmp_path)


@pytest.mark.parametrize("name", ["tau+mask", "gmv+lensing", "gmv+mask+tau"])
def test_hardening_against_the_target_is_refused(spectra, name):
    with pytest.raises(fr.InputError, match=r"[Hh]arden"):
        fr.noise_curves(spectra, fr.Experiment(**DEEP), name)
