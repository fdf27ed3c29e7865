from itertools import islice

import numpy as np
import pytest

import flatrec as fr
from flatrec.campaigns.statistics import jackknife, ratio
from flatrec.instrument.footprint import Footprint
from flatrec.io.geometry import Geometry
from flatrec.simulation.curved import CurvedSky
from tests.reference.patches import interior_spectra

GRID = fr.Grid((96, 125), (3.0, 2.5))
DEEP = fr.Experiment.preset("cmbs4", lmax=2000)


@pytest.fixture(scope="module")
def sky(spectra):
    return fr.simulate(GRID, spectra, DEEP, seed=1)


@pytest.fixture(scope="module")
def gmv(spectra):
    return fr.Reconstructor(GRID, spectra, DEEP)


def close(a, b, tolerance):
    return np.std(a - b) < tolerance * np.std(b)


def test_the_maps_follow_the_truth_and_the_input_is_untouched(gmv, sky):
    before = sky.observed.copy()
    lensing = gmv(sky.observed)
    gmv(2 * sky.observed)  # a later call must not reach into an earlier result
    assert lensing.phi.shape == lensing.kappa.shape == lensing.curl.shape == GRID.shape
    assert np.corrcoef(lensing.wiener.ravel(), sky.phi.ravel())[0, 1] > 0.9
    assert np.std(lensing.wiener - sky.phi) < np.std(sky.phi) / 2
    np.testing.assert_array_equal(sky.observed, before)


def test_gmv_uses_the_fields_that_the_map_has(spectra, gmv, sky):
    tt = fr.Reconstructor(GRID, spectra, DEEP, "tt")
    assert close(gmv(sky.observed[0]).phi, tt(sky.observed).phi, 1e-12)
    polarization = fr.Reconstructor(GRID, spectra, fr.Experiment(noise_p=2**0.5, beam=1, lmax=2000))
    assert close(gmv(sky.observed[1:]).phi, polarization(sky.observed[1:]).phi, 1e-12)
    with pytest.raises(fr.InputError, match="only temperature"):
        fr.Reconstructor(GRID, spectra, DEEP, "eb")(sky.observed[0])


def test_threads_and_precision_change_only_the_rounding(spectra, gmv, sky):
    double = gmv(sky.observed).kappa
    assert close(fr.Reconstructor(GRID, spectra, DEEP, threads=2)(sky.observed).kappa, double, 1e-12)
    single = fr.Reconstructor(GRID, spectra, DEEP, precision="single")(sky.observed).kappa
    assert single.dtype == np.float32
    assert close(single, double, 1e-4)


def test_shifting_and_mirroring_the_sky_does_the_same_to_phi(gmv, sky):
    phi = gmv(sky.observed).phi
    assert close(gmv(np.roll(sky.observed, (5, -9), (1, 2))).phi, np.roll(phi, (5, -9), (0, 1)), 1e-10)
    assert close(gmv(sky.observed[:, :, ::-1] * [[[1]], [[1]], [[-1]]]).phi, phi[:, ::-1], 1e-10)


def test_noise_on_the_grid_is_near_the_curve_and_feels_a_cut_in_lx(spectra, gmv):
    lx, ly, n0 = gmv.noise()
    L = np.hypot(lx, ly[:, None])
    ring = (L > 400) & (L < 1200)
    curve = fr.noise_curves(spectra, DEEP).n0["gmv"]
    assert np.mean(n0[ring] / curve[L[ring].round().astype(int) - 2]) == pytest.approx(1, abs=0.01)
    cut = fr.Reconstructor(GRID, spectra, fr.Experiment.preset("cmbs4", lmax=2000, lx_min=400)).noise().n0
    assert (cut[ring] > n0[ring]).all()
    assert np.ptp(cut[ring] / n0[ring]) > 0.2


@pytest.mark.parametrize("method", ["taper", "cutsky"])
def test_what_is_under_the_mask_does_not_matter(spectra, sky, method):
    mask = np.ones(GRID.shape)
    mask[30:36, 50:58] = 0
    spoilt = np.where(mask > 0, sky.observed, np.nan)
    reconstructor = fr.Reconstructor(
        GRID, spectra, fr.Experiment.preset("so", lmax=2000), mask=mask, filter=method, fields="t"
    )
    assert close(reconstructor(spoilt[0]).phi, reconstructor(sky.observed[0]).phi, 1e-12)


def test_a_pixell_map_in_any_orientation_and_unit(spectra, sky):
    enmap = pytest.importorskip("pixell.enmap")
    _, wcs = enmap.geometry(pos=(0, 0), shape=GRID.shape, res=np.radians([3 / 60, -2.5 / 60]), proj="car")
    expected = fr.Reconstructor(GRID, spectra, DEEP, periodic=False)(sky.observed).kappa
    flipped = enmap.enmap(sky.observed * [[[1]], [[1]], [[-1]]] * 1e-6, wcs)[:, ::-1, ::-1]
    reconstructor = fr.Reconstructor.for_map(flipped, spectra, DEEP, unit="K", convention="iau")
    assert close(reconstructor(flipped).kappa, expected[::-1, ::-1], 1e-4)
    plain = fr.Reconstructor(GRID, spectra, DEEP, periodic=False)
    assert close(plain(enmap.enmap(sky.observed, wcs)[:, ::-1]).kappa, expected[::-1], 1e-4)


def test_a_masked_array_brings_its_mask(spectra, sky):
    mask = np.ones(GRID.shape)
    mask[:7] = 0
    maps, options = np.ma.masked_array(sky.observed[0], mask == 0), {"periodic": True, "filter": "taper"}
    expected = fr.Reconstructor(GRID, spectra, DEEP, mask=mask, **options)(sky.observed[0]).phi
    assert close(
        fr.Reconstructor.for_map(maps, spectra, DEEP, pixel_arcmin=(3, 2.5), **options)(maps).phi, expected, 1e-12
    )


@pytest.mark.parametrize(("factors", "cause"), [((1e-3, 1e-3, 1e-3), "looks like mK"), ((1, 1, -1), "sign of U")])
def test_an_implausible_map_draws_a_warning(spectra, sky, factors, cause):
    with pytest.warns(fr.FlatrecWarning, match=cause):
        fr.Reconstructor(GRID, spectra, DEEP)(sky.observed * np.reshape(factors, (3, 1, 1)))


@pytest.mark.parametrize(
    ("maps", "cause"),
    [(np.ones((3, 8, 8)), "shape"), (np.full((3, *GRID.shape), np.nan), "NaN"), (np.ones(GRID.shape, complex), "real")],
)
def test_unusable_maps_are_refused(gmv, maps, cause):
    with pytest.raises(fr.InputError, match=cause):
        gmv(maps)


@pytest.mark.filterwarnings("error::flatrec.FlatrecWarning")
@pytest.mark.parametrize("ivar", [None, np.geomspace(0.05, 5, 128) * np.ones((128, 1))])
def test_a_small_or_uneven_cut_out_draws_no_false_warning(spectra, ivar):
    grid, place = fr.Grid(128, 1.5), {"ivar": ivar, "periodic": False}
    sky = fr.simulate(grid, spectra, DEEP, seed=2, **place)
    assert np.isfinite(fr.Reconstructor(grid, spectra, DEEP, filter="taper", **place)(sky.observed).phi).all()


def test_a_job_beyond_the_memory_is_refused_before_it_allocates(spectra):
    with pytest.raises(fr.InputError, match=r"needs about .* GB of memory"):
        fr.Reconstructor(fr.Grid(400_000, 1.0), spectra, DEEP)


@pytest.mark.slow
def test_patches_of_a_curved_sky_have_unit_response(spectra):
    experiment, grid = fr.Experiment(noise_t=0.5, beam=5, lmax=1500), fr.Grid(128, 4.0)
    reconstructors = [fr.Reconstructor(grid, spectra, experiment, name, periodic=False) for name in ("gmv", "eb", "te")]
    places = {
        "equator": [("CAR", ra, 0) for ra in range(0, 360, 10)],
        "±40°": [("CAR", ra, dec) for ra in range(0, 360, 15) for dec in (-40, 40)],
        "±70°": [("ZEA", ra, dec) for ra in range(0, 360, 24) for dec in (-70, 70)],
    }
    geometries = [
        Geometry.patch(grid.shape, 4.0, centre=(ra, dec), projection=p)
        for group in places.values()
        for p, ra, dec in group
    ]
    patches = iter(CurvedSky(spectra, experiment, seed=1).patches(geometries, Footprint(grid)))
    for name, group in places.items():
        sums = np.array(
            [
                [np.sum(interior_spectra(r(maps).kappa, kappa, 4.0, 15, 80, 600)[:2], axis=1) for r in reconstructors]
                for maps, _, kappa in islice(patches, len(group))
            ]
        )
        response, error = jackknife(ratio, sums[..., 0], sums[..., 1])
        print(name, response, error)
        assert (error < [0.02, 0.02, 0.15]).all(), name
        assert (abs(response - 1) < 3.5 * error).all(), name


def test_fields_chooses_among_the_maps_and_the_noise_follows(spectra, sky):
    chosen, any_fields = fr.Reconstructor(GRID, spectra, DEEP, fields="qu"), fr.Reconstructor(GRID, spectra, DEEP)
    assert close(chosen(sky.observed).kappa, any_fields(sky.observed[1:]).kappa, 1e-10)
    np.testing.assert_allclose(any_fields.noise().n0, chosen.noise().n0)
    with pytest.raises(fr.InputError, match="has only T"):
        chosen(sky.observed[0])


def test_one_ivar_map_is_not_taken_for_t_and_then_for_p(spectra, sky):
    ivar = np.full(GRID.shape, 7.5)
    for fields, maps in (None, sky.observed[1:]), ("qu", sky.observed):
        with pytest.raises(fr.InputError, match="Give two"):
            fr.Reconstructor(GRID, spectra, DEEP, ivar=ivar, fields=fields)(maps)


def test_a_cleaned_map_is_not_silently_dropped(gmv, sky):
    with pytest.raises(fr.InputError, match="takes no cleaned map"):
        gmv(sky.observed, cleaned=sky.observed[0])


def test_a_cut_out_or_holes_that_were_not_declared_draw_a_warning(spectra, sky):
    cut_out = fr.simulate(GRID, spectra, DEEP, seed=1, periodic=False).observed
    holed = sky.observed.copy()
    holed[:, 40:43, 40:43] = 0
    for maps, cause in (cut_out, "edges do not join"), (holed, "9 pixels outside the mask"):
        with pytest.warns(fr.FlatrecWarning, match=cause):
            fr.Reconstructor(GRID, spectra, DEEP)(maps)


@pytest.mark.filterwarnings("error")
def test_the_zeros_of_scaled_integers_are_not_holes(spectra, sky):
    coarse = np.round(sky.observed[0])
    assert np.count_nonzero(coarse == 0) > 20
    fr.Reconstructor(GRID, spectra, DEEP)(coarse)


def test_arguments_of_the_wrong_kind_are_named(spectra):
    for arguments, options, cause in (
        ((spectra, "so"), {}, "Experiment.preset"),
        ((spectra, DEEP, ["gmv", "tt"]), {}, "one estimator"),
        ((spectra, DEEP), {"mask": "mask.fits"}, "for_map"),
    ):
        with pytest.raises(fr.InputError, match=cause):
            fr.Reconstructor(GRID, *arguments, **options)
