"""The estimators that resist foregrounds."""

import numpy as np
import pytest

import flatrec as fr
from flatrec.biases.curves import curve_catalogue, isotropic_biases
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.reconstructor import reconstructor_for
from flatrec.domain.flat import FlatDomain
from flatrec.domain.simulated import Split
from flatrec.estimators import effects
from flatrec.instrument.footprint import Footprint
from flatrec.options.names import GMV, parse, parse_list
from flatrec.options.simulations import MonteCarlo
from flatrec.sky.grid import Band
from flatrec.solvers.analysis import Analysis
from tests.reference.direct import Direct, DirectGrid, size, swap, table_one

SO = fr.Experiment.preset("so")
l = np.arange(9000.0)
PROFILE = (l, np.exp(-((l / 2500) ** 2)))
TINY, SMALL = fr.Grid((27, 32), (5.0, 3.6)), fr.Experiment(noise_t=5, beam=3, lmax=1000)


@pytest.mark.parametrize("base", ["tt", "sqe", "gmv"])
@pytest.mark.parametrize("harden", ["source", "profile", "mask", "source,profile,mask"])
def test_hardening_nulls_the_response_at_a_cost(spectra, base, harden):
    options = fr.EstimatorOptions(profile=PROFILE)
    catalogue = curve_catalogue(spectra, SO, options=options)
    plain, hardened = catalogue(parse(base)), catalogue(parse(base, harden))
    every = {
        "source": effects.sources(),
        "profile": effects.sources(options.profile),
        "mask": effects.modulation(spectra.lensed),
    }
    couplings = [plain.target, *(every[kind] for kind in harden.split(","))]
    biases = isotropic_biases([plain], np.arange(20, 3000, 40))
    before, after = biases.response(plain, couplings), biases.response(hardened, couplings)
    np.testing.assert_allclose(after[0], 1, rtol=1e-8)
    assert (abs(after[1:]) < 1e-7 * abs(before[1:]).max(axis=1, keepdims=True)).all()
    if base != "sqe":
        assert (biases.n0(hardened) >= biases.n0(plain) * (1 - 1e-9)).all()


def nuisance(kind, spectra, l1, l2):
    f = np.zeros((*l1.shape, 3, 3))
    if kind != "mask":
        f[:, 0, 0] = np.interp(size(l1), *PROFILE) * np.interp(size(l2), *PROFILE) if kind == "profile" else 1
        return f
    # A modulation of T, Q and U: each leg's spectra, turned to the other's E and B.
    turn, angle = np.zeros_like(f), 2 * (np.angle(l1) - np.angle(l2))
    turn[:, 0, 0], turn[:, 1, 1], turn[:, 2, 2] = 1, np.cos(angle), np.cos(angle)
    turn[:, 1, 2], turn[:, 2, 1] = np.sin(angle), -np.sin(angle)
    noiseless = Direct(spectra, fr.Experiment(noise_t=0, beam=0))
    return noiseless.total(l1) @ turn + turn @ noiseless.total(l2)


@pytest.mark.parametrize("kind", ["source", "profile", "mask"])
def test_hardened_gmv_is_the_direct_sum(spectra, kind):
    maps, direct = (fr.simulate(TINY, spectra, SMALL, seed=1).observed, DirectGrid(Direct(spectra, SMALL), TINY))
    reconstructor = fr.Reconstructor(TINY, spectra, SMALL, harden=kind, options=fr.EstimatorOptions(profile=PROFILE))
    first, second, l1, l2 = direct.pairs(2, 3)
    couplings = np.array([table_one(spectra.gradient, l1, l2), nuisance(kind, spectra, l1, l2)])
    weights = direct.direct.inverse(l1, True) @ couplings @ direct.direct.inverse(l2, True)
    x = direct.fields(maps)
    estimates = np.einsum("ni,knij,nj->k", x[first], weights, x[second]) / TINY.area
    expected = np.linalg.solve(np.einsum("knij,cnij->kc", weights, couplings), estimates)[0]
    assert np.fft.fft2(reconstructor(maps).phi)[2, 3] / maps[0].size == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("name", ["shear", "magnification"])
def test_shear_and_magnification_are_their_direct_sums(spectra, name):
    maps, direct = (fr.simulate(TINY, spectra, SMALL, seed=1).observed, DirectGrid(Direct(spectra, SMALL), TINY))
    first, second, l1, l2 = direct.pairs(2, -1)
    tt, every = spectra.gradient.tt, np.arange(8001.0)
    slope = np.interp(size(l1), every, every * np.gradient(tt.table))
    numerator = slope * np.cos(2 * np.angle(l1 / (l1 + l2))) if name == "shear" else 2 * tt(size(l1)) + slope
    weight, t = numerator / direct.direct.total(l1)[:, 0, 0] ** 2, direct.fields(maps)[..., 0]
    expected = (
        np.sum(weight * t[first] * t[second])
        / np.sum(weight * table_one(spectra.gradient, l1, l2)[:, 0, 0])
        / TINY.area
    )
    phi = fr.Reconstructor(TINY, spectra, SMALL, name)(maps).phi
    assert np.fft.fft2(phi)[2, -1] / phi.size == pytest.approx(expected, rel=1e-9, abs=0)


def test_at_low_l_shear_ignores_sources_and_with_magnification_makes_up_tt(spectra):
    catalogue = curve_catalogue(spectra, SO)
    tt, shear, magnification, hybrid, best = catalogue.each(parse_list("tt,shear,magnification,hybrid,hybrid-global"))
    biases = isotropic_biases([hybrid], np.array([10, 20]))
    np.testing.assert_allclose(1 / biases.n0(shear) + 1 / biases.n0(magnification), 1 / biases.n0(tt), rtol=0.02)
    leaks = [abs(biases.response(estimator, [effects.sources()])[0]) for estimator in (tt, shear)]
    assert (leaks[1] < 0.02 * leaks[0]).all()
    for estimator in hybrid, best:
        assert (biases.n0(tt) < biases.n0(estimator)).all()
        assert (biases.n0(estimator) < biases.n0(shear)).all()


def test_a_cleaned_leg_that_is_the_same_map_changes_nothing(spectra):
    maps = fr.simulate(TINY, spectra, SMALL, seed=1).observed
    two = fr.Reconstructor(TINY, spectra, SMALL, "gmv+cleaned", options=fr.EstimatorOptions(cleaned_noise=5))
    expected = fr.Reconstructor(TINY, spectra, SMALL)(maps).phi
    assert np.std(two(maps, cleaned=maps[0]).phi - expected) < 1e-8 * np.std(expected)


@pytest.mark.parametrize("shared", [True, False])
def test_the_noise_of_a_cleaned_leg_is_the_direct_sum(spectra, shared):
    options = fr.EstimatorOptions(cleaned_noise=200, shared_noise=shared)
    lx, ly, n0 = fr.Reconstructor(TINY, spectra, SMALL, "tt+cleaned", options=options).noise()
    _, _, l1, l2 = DirectGrid(Direct(spectra, SMALL), TINY).pairs(2, 3)
    plain, cleaned = (Direct(spectra, fr.Experiment(noise_t=level, beam=3, lmax=1000)) for level in (5, 200))
    (a1, a2), (b1, b2) = ([direct.total(leg)[:, 0, 0] for leg in (l1, l2)] for direct in (plain, cleaned))
    x1, x2 = (a1, a2) if shared else (spectra.lensed.tt(size(leg)) for leg in (l1, l2))
    g1, g2 = (spectra.gradient.tt(size(leg)) * ((l1 + l2).conj() * leg).real for leg in (l1, l2))
    # Weights on cleaned(l1) × plain(l2), with the gradient on either leg; and the same with l1 and l2 exchanged.
    w, exchanged = np.array([g1, g2]) / (b1 * a2), np.array([g2, g1]) / (b2 * a1)
    response, covariance = w @ (g1 + g2), (w * b1 * a2) @ swap(w) + (w * x1 * x2) @ swap(exchanged)
    expected = TINY.area / (response @ np.linalg.solve(covariance, response))
    assert n0[ly.size // 2 + 2, lx.size // 2 + 3] == pytest.approx(expected, rel=1e-9, abs=0)


def test_the_cross_only_spectrum_is_the_mean_over_distinct_splits(spectra):
    from itertools import permutations

    splits = fr.simulate(TINY, spectra, SMALL.with_noise_scaled(900, 900), seed=1).splits(5)
    analysis = Analysis(Footprint(TINY), spectra, SMALL, (GMV,))
    reconstructor = reconstructor_for(Ensemble(FlatDomain.of(analysis), SMALL, MonteCarlo(bins=[100, 500, 1000])))
    pipeline, power = reconstructor.best.pipeline, reconstructor.power
    pairs = {
        (i, j): (np.array(pipeline(splits[i] + splits[j])) - pipeline(splits[i] - splits[j])) / 4
        for i, j in permutations(range(5), 2)
    }
    expected = np.mean([power(pairs[i, j], pairs[k, m]) for i, j, k, m in permutations(range(5), 4)], axis=0)
    found = reconstructor.reconstruct([Split([maps]) for maps in splits])
    np.testing.assert_allclose(power(found.estimate) + found.offset, expected, rtol=1e-8)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:symlens")
def test_hardened_tt_and_shear_have_symlenss_noise(spectra):
    symlens, enmap = pytest.importorskip("symlens"), pytest.importorskip("pixell.enmap")
    shape, wcs = enmap.geometry(pos=(0, 0), shape=(128, 128), res=np.radians(2 / 60), proj="plain")
    grid, experiment = fr.Grid(128, 2.0), fr.Experiment.preset("so", lmin=300)
    L, band = np.array(enmap.modlmap(shape, wcs)), Band(grid, 3000)
    total = spectra.lensed.tt(L) + experiment.noise(0, L, 0 * L) / experiment.window(0, L, 0 * L) ** 2
    every = np.arange(8001.0)
    slope = np.interp(L, every, every * np.gradient(spectra.gradient.tt.table))
    # The sources' amplitude is arbitrary, but symlens overflows at L = 0 unless it is small.
    feed = {
        "uC_T_T": spectra.gradient.tt(L),
        "tC_T_T": total,
        "pc_T_T": 1e-8 + 0 * L,
        "duC_T_T": slope / np.maximum(spectra.gradient.tt(L), 1e-30),
    }
    masks = {"xmask": (L >= 300) & (L <= 3000), "ymask": (L >= 300) & (L <= 3000)}
    hardened = symlens.HardenedTT(
        shape, wcs, feed, kmask=(L > 0) & (L <= 3000), estimator="hu_ok", hardening="src", **masks
    )
    # symlens normalises its shear with only the L·l2 half of the lensing coupling, so give it the whole.
    coupling, (half, weight, mirrored) = (
        symlens.get_mc_expressions("hu_ok", "TT")[0],
        symlens.get_mc_expressions("shear", "TT"),
    )
    whole, own = (symlens.A_l_custom(shape, wcs, feed, f, weight, kmask=L > 0, **masks) for f in (coupling, half))
    shear = symlens.N_l_cross_custom(
        shape, wcs, feed, "TT", "TT", weight, weight, mirrored, Aalpha=whole, Abeta=whole, **masks
    )
    theirs = {"tt+source": hardened.get_Nl(), "shear": shear}
    ky, kx = np.array([1, 3, 7, -11]), np.array([1, -2, 5, 9])
    print("response of symlens's own shear", np.array(own)[ky, kx] / np.array(whole)[ky, kx])
    for name, kappa_noise in theirs.items():
        n0 = fr.Reconstructor(grid, spectra, experiment, name).noise().n0 * np.maximum(band.l, 1) ** 4 / 4
        ratio = n0[band.shape[0] // 2 + ky, band.shape[1] // 2 + kx] / np.array(kappa_noise)[ky, kx]
        print(name, L[ky, kx], ratio)
        np.testing.assert_allclose(ratio, 1, atol=1e-3)
