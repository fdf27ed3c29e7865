"""Fill values, counts and band limits in a tracer's map."""

import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy.ndimage import gaussian_filter, map_coordinates

import flatrec as fr
from flatrec.cli.main import run
from flatrec.io.geometry import Geometry
from flatrec.maps.place import Place
from flatrec.tracers.reading import read_tracers

pytestmark = pytest.mark.filterwarnings("error::flatrec.FlatrecWarning")

N = 128
ROW, COLUMN = np.indices((N, N))
COMPLETENESS = 0.65 + 0.35 * np.sin(COLUMN / 9) * np.cos(ROW / 13)
BEYOND_EDGE = COLUMN + 0.3 * ROW > 90
HOLES = (ROW % 16 < 2) & (COLUMN % 16 < 2)


def density(rng, sigma=0.3, shape=(N, N)):
    """A lognormal 1 + δ."""
    field = gaussian_filter(rng.standard_normal(shape), 1.5)
    return np.exp(sigma * field / field.std() - sigma**2 / 2)


def read(values, mask=None):
    masks = [] if mask is None else [mask]
    return read_tracers([values], masks, Place((N, N), (3.0, 3.0), False), np.ones((N, N), bool))[0]


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("fill", [0, -1, -999, 1e20, 0.0123])
@pytest.mark.parametrize("where", [BEYOND_EDGE, HOLES], ids=["an area", "small holes"])
@pytest.mark.parametrize("sigma", [0.1, 0.3])
def test_fill_values_of_a_smooth_map_are_unobserved(rng, fill, where, sigma):
    delta = density(rng, sigma) - 1
    with pytest.warns(fr.FlatrecWarning, match=f"{where.sum()} pixels of tracer 1 .* fill value"):
        tracer = read(np.where(where, fill, delta).astype("f"))
    np.testing.assert_array_equal(tracer.mask, ~where)
    np.testing.assert_allclose(tracer.values[~where], delta[~where] - delta[~where].mean(), atol=1e-6)


def test_several_fill_values_and_a_single_pixel(rng):
    delta = np.where(BEYOND_EDGE, 0, density(rng) - 1)
    delta[3, 4] = -99
    delta[5, 6] = 9999
    with pytest.warns(fr.FlatrecWarning, match="fill value"):
        assert (read(delta).mask == 0).sum() == BEYOND_EDGE.sum() + 2


@pytest.mark.parametrize("mean", [0.3, 1, 3, 30])
@pytest.mark.parametrize(("form", "fill"), [("counts", 0), ("counts", -1), ("overdensity", -1), ("overdensity", 0)])
def test_unobserved_areas_are_told_from_empty_pixels(rng, mean, form, fill):
    counts = rng.poisson(mean * density(rng))
    values = counts if form == "counts" else counts / counts.mean() - 1
    with pytest.warns(fr.FlatrecWarning, match="fill value"):
        tracer = read(np.where(BEYOND_EDGE, fill, values))
    # Along the edge, an empty pixel can be either.
    assert np.mean((tracer.mask == 0) != BEYOND_EDGE) < 0.02
    assert (tracer.mean_count is not None) == (form == "counts")


@pytest.mark.parametrize("mean", [0.02, 0.3, 1, 3, 10, 100])
@pytest.mark.parametrize("sigma", [0.2, 0.6])
def test_empty_pixels_are_data(rng, mean, sigma):
    counts = rng.poisson(mean * density(rng, sigma))
    partly = np.minimum(1.5 * COMPLETENESS, 1)
    coarse = np.kron(counts[:32, :32], np.ones((4, 4)))
    for values in counts, counts / mean - 1, rng.poisson(mean * partly) / (mean * partly) - 1, coarse:
        assert read(values).mask.all()


def test_counts_become_an_overdensity_with_their_completeness(rng):
    delta = density(rng) - 1
    tracer = read(rng.poisson(20 * COMPLETENESS * (1 + delta)), COMPLETENESS)
    assert np.polyfit(delta.ravel(), tracer.values.ravel(), 1)[0] == pytest.approx(1, abs=0.03)
    assert abs(np.corrcoef((tracer.values - delta).ravel(), COMPLETENESS.ravel())[0, 1]) < 0.03
    assert "holds counts" in tracer.notes[0]
    # Under the weight for delensing, the shot noise is even and is that of the mean count.
    noise = tracer.delensing_weight * (tracer.values - delta)
    for part in COMPLETENESS < 0.55, COMPLETENESS > 0.75:
        assert noise[part].var() * tracer.mean_count == pytest.approx(1, abs=0.1)


def test_weighted_counts_and_a_mask_that_is_no_completeness(rng):
    delta = density(rng) - 1
    weighted = rng.poisson(200 * COMPLETENESS * (1 + delta)) * 1.07
    with pytest.warns(fr.FlatrecWarning, match="weighted counts"):
        assert np.std(read(weighted, COMPLETENESS).values - delta) < 0.11
    with pytest.warns(fr.FlatrecWarning, match="not as their completeness"):
        assert np.std(read(rng.poisson(200 * (1 + delta)), COMPLETENESS).values - delta) < 0.09


def test_other_maps_keep_their_unit(rng):
    intensity = 40 + 5 * density(rng)
    for values in intensity, np.round(intensity):
        tracer = read(values, COMPLETENESS)
        np.testing.assert_allclose(tracer.values, values - np.average(values, weights=COMPLETENESS), atol=1e-9)


@pytest.mark.parametrize("mask_nside", [None, 32, 64])
def test_healpix_counts_are_cleaned_on_their_own_pixels(rng, tmp_path, mask_nside):
    hp = pytest.importorskip("healpy")
    _, y, z = hp.pix2vec(64, np.arange(12 * 64**2))
    fine = (0.65 + 0.35 * np.sin(9 * y)) * (z < 0.1)
    completeness = hp.ud_grade(fine, 32)
    _, y, z = hp.pix2vec(32, np.arange(12 * 32**2))
    if mask_nside is None:
        completeness = 1.0 * (z < 0.1)
    hp.write_map(tmp_path / "counts.fits", rng.poisson(1e6 * completeness * (1 + 0.2 * y)), coord="C", dtype="f")
    masks = []
    if mask_nside:
        hp.write_map(tmp_path / "mask.fits", hp.ud_grade(fine, mask_nside), coord="C", dtype="f")
        masks = [tmp_path / "mask.fits"]
    geometry = Geometry.patch((48, 48), (30.0, 30.0), periodic=False)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (tracer,) = read_tracers([tmp_path / "counts.fits"], masks, Place.of(geometry), np.ones((48, 48), bool))
    assert ["fill value 0" in str(each.message) for each in caught] == ([] if mask_nside else [True])
    lon, lat = geometry.sky_positions()
    observed = tracer.mask > 0
    assert observed[lat < 0.04].all()
    assert not observed[lat > 0.15].any()
    assert np.std((tracer.values - 0.2 * np.cos(lat) * np.sin(lon))[observed]) < 0.002
    assert tracer.band_limit == 76
    assert tracer.pixel_window(200)[[0, 64, 96]] == pytest.approx([1, 0.83, 0], abs=0.01)


@pytest.mark.slow
def test_a_healpix_tracers_window_and_band_limit_reach_its_cross_spectrum(tmp_path):
    """The same κ as an image and as means over HEALPix pixels, so that their ratio has little scatter."""
    hp = pytest.importorskip("healpy")
    experiment = ["--noise-t=1", "--beam=1", "--lmax=1500"]
    place = ["--size=96", "--pixel=6", "--no-periodic", "--centre=30,-30", "--projection=zea"]
    assert run(["simulate", *experiment, *place, f"--out={tmp_path}"]) == 0
    kappa, header = fits.getdata(tmp_path / "kappa.fits", header=True)
    coarse = hp.query_disc(256, hp.ang2vec(30, -30, lonlat=True), np.radians(8), nest=True)
    lon, lat = hp.pix2ang(1024, (16 * coarse[:, None] + np.arange(16)).ravel(), nest=True, lonlat=True)
    x, y = WCS(header).celestial.wcs_world2pix(lon, lat, 0)
    sphere = np.full(12 * 256**2, hp.UNSEEN)
    sphere[coarse] = map_coordinates(kappa.astype(float), [y, x], order=5, mode="mirror").reshape(-1, 16).mean(axis=1)
    hp.write_map(tmp_path / "coarse.fits", sphere, nest=True, coord="C", dtype="f")

    tracers = [f"--tracer={tmp_path / name}.fits" for name in ("kappa", "coarse")]
    more = ["--sims=8", "--workers=1", "--bins=100,350,600,900,1400", f"--out={tmp_path / 'run'}"]
    assert run(["reconstruct", str(tmp_path / "observed.fits"), *experiment, *tracers, *more]) == 0
    cross = fr.read(tmp_path / "run").cross
    assert not cross.power[1, 2:].any()
    assert not cross.error[1, 2:].any()
    assert not cross.windows[1, 2:].any()
    L = np.arange(cross.windows.shape[-1])
    expected = cross.windows @ (L**4.0 * fr.Spectra.fiducial().phi(L))
    assert expected[1, 1] / expected[0, 1] < 0.88
    np.testing.assert_allclose(cross.power[1, :2] / cross.power[0, :2], expected[1, :2] / expected[0, :2], atol=0.05)
    assert "empty" in (tmp_path / "run/report.html").read_text()
