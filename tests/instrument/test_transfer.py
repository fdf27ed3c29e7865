"""Transfer functions, separate beams, and noise curves with the beam divided out."""

import numpy as np
import pytest

import flatrec as fr
from flatrec.campaigns.statistics import jackknife, ratio
from tests.reference import survey
from tests.reference.patches import interior_spectra

AXIS = np.linspace(-4000, 4000, 401)
TABLE = survey.scan_filter(AXIS[None, :], AXIS[:, None])
FILTERED = fr.Experiment(noise_t=1, beam=1, beam_p=2.5, lmax=2500, transfer=(AXIS, AXIS, TABLE))
T, E = 0, 1


def test_a_table_is_the_same_on_axes_on_grids_and_on_half_of_the_plane(tmp_path):
    lx, ly = np.random.default_rng(0).uniform(-3000, 3000, (2, 500))
    expected = FILTERED.window(T, lx, ly)
    np.testing.assert_allclose(expected, survey.scan_filter(lx, ly) * survey.beam(np.hypot(lx, ly), 1), atol=0.03)
    mixed = np.fft.ifftshift(np.arange(AXIS.size))
    forms = [
        dict(zip(("lx", "ly"), np.meshgrid(AXIS, AXIS), strict=True), transfer=TABLE),
        dict(zip(("ell_x", "ell_y"), np.meshgrid(AXIS, AXIS, indexing="ij"), strict=True), tf=TABLE.T),
        {"lx": AXIS[200:], "ly": AXIS[mixed], "transfer": TABLE[mixed, 200:]},
    ]
    for arrays in forms:
        np.savez(tmp_path / "transfer.npz", **arrays)
        experiment = fr.Experiment(noise_t=1, beam=1, transfer=tmp_path / "transfer.npz")
        np.testing.assert_allclose(experiment.window(T, lx, ly), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("transfer", "cause"),
    [
        ((AXIS, AXIS, 100 * TABLE), "runs from 0 to about 1"),
        ((AXIS[200:], AXIS[200:], TABLE[200:, 200:]), "one whole half"),
        (0.9, "must be a table"),
        (([0, 1000], [1, 1]), "transfer function ends at l = 1000"),
        (([0, 3500, 3501, 4000], [0, 0, 1, 1]), "no mode"),
    ],
)
def test_a_senseless_transfer_function_is_refused(transfer, cause):
    if isinstance(transfer, tuple) and len(transfer[0]) == 4:
        transfer = np.interp(np.arange(4001), *transfer)
    with pytest.raises(fr.InputError, match=cause):
        fr.Experiment(noise_t=1, beam=1, transfer=transfer)


def test_the_real_transfer_functions_load(spectra, data):
    plain = fr.noise_curves(spectra, fr.Experiment.preset("so"), L=[200]).n0["gmv"]
    with pytest.warns(fr.FlatrecWarning):
        act = fr.Experiment.preset("so", transfer=data / "beams/act_TF_dr6_pa5_f150.dat")
    spt = fr.Experiment.preset("so", transfer=data / "beams/panco2_spt_tf2d.npz")
    assert not spt.used(T, np.array([50.0]), np.array([50.0])).any()
    for experiment in act, spt:
        assert plain < fr.noise_curves(spectra, experiment, L=[200]).n0["gmv"] < 2 * plain


@pytest.mark.parametrize("method", ["taper", "cutsky"])
def test_modes_that_the_map_maker_removed_get_no_weight(spectra, method):
    grid, rng = fr.Grid(64, 4.0), np.random.default_rng(0)
    maps = fr.simulate(grid, spectra, FILTERED, seed=1).observed
    lost = FILTERED.window(T, *survey.wavevectors(64, 4.0)) == 0
    extra = survey.filtered(rng.standard_normal(maps.shape), lost)
    ivar = np.full(grid.shape, 16.0) if method == "cutsky" else None
    gmv = fr.Reconstructor(grid, spectra, FILTERED, ivar=ivar)
    assert np.std(gmv(maps).kappa - gmv(maps + extra).kappa) < 3e-3 * np.std(gmv(maps).kappa)


@pytest.mark.slow
def test_unit_response_on_skies_that_other_code_filtered(spectra):
    grid, rng, sums = fr.Grid(192, 4.0), np.random.default_rng(0), []
    estimators = [fr.Reconstructor(grid, spectra, FILTERED, name, periodic=False) for name in ("gmv", "tt", "eb")]
    observed = {"lmax": 2500, "beams": (1, 2.5), "transfer": survey.scan_filter}
    for seed in range(24):
        # One CMB lensed by ±φ, with the same noise: N0 cancels in the difference, and with it most of TT's scatter.
        (plus, kappa), (minus, _) = (survey.cut_sky(spectra, 192, 4.0, seed, sign=s, **observed) for s in (1, -1))
        noise = rng.standard_normal(plus.shape) * np.sqrt([1, 2, 2])[:, None, None] / 4
        odd = [(r(plus + noise).kappa - r(minus + noise).kappa) / 2 for r in estimators]
        sums.append([np.sum(interior_spectra(each, kappa, 4.0, 24)[:2], axis=1) for each in odd])
    response, error = jackknife(ratio, *np.moveaxis(sums, -1, 0))
    assert (error < 0.02).all()
    assert (abs(response - 1) < 0.01 + 3 * error).all()


@pytest.mark.parametrize("pair", ["TT", "EB"])
def test_n0_is_symlenss_for_the_same_two_dimensional_spectra(spectra, pair):
    symlens, enmap = pytest.importorskip("symlens"), pytest.importorskip("pixell.enmap")
    n, pixel = 256, 2.0
    shape, wcs = enmap.geometry(pos=(0, 0), shape=(n, n), res=np.radians([pixel / 60, -pixel / 60]), proj="plain")
    lx, ly = survey.wavevectors(n, pixel)
    l, transfer = np.hypot(lx, ly), survey.scan_filter(lx, ly)
    used = (l >= 30) & (l <= 2500) & (transfer > 0.1)
    feed = {"uC_T_T": spectra.gradient.tt(l), "uC_E_E": spectra.gradient.ee(l), "uC_B_B": 0 * l}
    for name, fwhm, level in ("T", 1, 1), ("E", 2.5, 2), ("B", 2.5, 2):
        noise = level * survey.ARCMIN**2 / (survey.beam(l, fwhm) * np.maximum(transfer, 1e-4)) ** 2
        feed[f"tC_{name}_{name}"] = getattr(spectra.lensed, 2 * name.lower())(l) + noise
    mask = enmap.enmap(used.astype(float), wcs)
    feed = {name: enmap.enmap(values, wcs) for name, values in feed.items()}
    with np.errstate(over="ignore"):  # it is infinite where no pair of modes reaches
        theirs = symlens.N_l_optimal(shape, wcs, feed, "hu_ok", pair, xmask=mask, ymask=mask)

    # symlens has no B∇B term, and gets the table on the grid's own modes.
    tables = {kind: getattr(spectra, kind).table for kind in ("unlensed", "lensed", "gradient")}
    tables["gradient"][2] = 0
    without = fr.Spectra.from_arrays(phi=spectra.phi.table, **tables)
    experiment = fr.Experiment(noise_t=1, beam=1, beam_p=2.5, lmax=2500, transfer=(lx[0], ly[:, 0], transfer))
    Lx, Ly, ours = fr.Reconstructor(fr.Grid(n, pixel), without, experiment, pair.lower()).noise()
    step, L = ly[1, 0], np.hypot(Lx, Ly[:, None])
    theirs = np.asarray(theirs)[np.ix_(np.round(Ly / step).astype(int), np.round(-Lx / step).astype(int))]
    ring = (L > 40) & (L < 2000)
    # Its N_l is L(L+1)/4 times the normalisation of the deflection, which is L² N0.
    np.testing.assert_allclose(ours[ring] * (L**3 * (L + 1))[ring] / 4, theirs[ring], rtol=1e-3)


def test_a_deconvolved_curve_describes_a_map_that_has_its_beam(spectra):
    l = np.arange(3001.0)
    curves = {
        "noise_t": (5 * survey.ARCMIN / survey.beam(l, 3)) ** 2,
        "noise_p": (7 * survey.ARCMIN / survey.beam(l, 4)) ** 2,
    }
    declared = fr.Experiment(**curves, beam=3, beam_p=4, lmax=1500, noise_deconvolved=True)
    white = fr.Experiment(noise_t=5, noise_p=7, beam=3, beam_p=4, lmax=1500)
    grid, mask = fr.Grid(48, 5.0), survey.holes(48, 5.0, 3, 10)
    maps = fr.simulate(grid, spectra, white, seed=1).observed
    np.testing.assert_allclose(fr.simulate(grid, spectra, declared, seed=1).observed, maps, atol=1e-5)
    first, second = (fr.Reconstructor(grid, spectra, each, mask=mask)(maps).kappa for each in (declared, white))
    assert np.std(first - second) < 1e-3 * np.std(second)


@pytest.mark.slow
def test_the_map_estimate_has_unit_response_through_a_transfer_function(spectra):
    grid = fr.Grid(128, 4.0)
    sky, kappa = survey.cut_sky(spectra, 128, 4.0, 3, lmax=2500, beams=(1, 2.5), transfer=survey.scan_filter, wider=1)
    maps = sky + np.random.default_rng(0).standard_normal(sky.shape) * np.sqrt([1, 2, 2])[:, None, None] / 4
    found = {name: fr.Reconstructor(grid, spectra, FILTERED, name)(maps).kappa for name in ("gmv", "map")}
    cross, true, own = (np.sum(each) for each in interior_spectra(found["map"], kappa, 4.0, 1, 80, 600)[:3])
    assert cross / true == pytest.approx(1, abs=3 * np.sqrt((own / true - 1) / 500))
    assert own < np.sum(interior_spectra(found["gmv"], kappa, 4.0, 1, 80, 600)[2])
