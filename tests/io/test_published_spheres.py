"""HEALPix as other software writes it: SPT's maps and weights, galaxy surveys' masks, and alm with a low mmax."""

import pickle
import warnings

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.ndimage import maximum_filter, minimum_filter

import flatrec as fr
from flatrec import FlatrecWarning, InputError
from flatrec.io.fits.images import open_images
from flatrec.io.geometry import Geometry
from flatrec.io.spheres import healsparse as our_healsparse
from flatrec.maps.reading import as_maps, read_maps, read_scalar, read_weights
from flatrec.maps.sphere import Sphere
from flatrec.observation.observation import Reader
from flatrec.options.maps import Reading

NSIDE, REGION = 32, (10, 50, -45, -15)
SIZE = 12 * NSIDE**2
STOKES = ["TEMPERATURE", "Q_POLARISATION", "U_POLARISATION"]
ENTRIES = {"TT": (0, 0), "TQ": (0, 1), "TU": (0, 2), "QQ": (1, 1), "QU": (1, 2), "UU": (2, 2)}
# In µK⁻² for a HEALPix pixel; the depth varies over the sky.
MATRIX = np.array([[1, 0.1, -0.2], [0.1, 0.5, 0.15], [-0.2, 0.15, 0.4]])
WEIGHTS = MATRIX[:, :, None] * (1 + 0.3 * hp.pix2vec(NSIDE, np.arange(SIZE))[0])


def random_alm(lmax, seed=0):
    real, imaginary = np.random.default_rng(seed).standard_normal((2, hp.Alm.getsize(lmax)))
    l, m = hp.Alm.getlm(lmax)
    return 30 * (real + 1j * imaginary * (m > 0)) / (l + 1)


SKY = hp.alm2map([random_alm(40, seed) for seed in range(3)], NSIDE)


def spt_file(path, maps, weights, units=("Tcmb", "Tcmb"), pixels=None, **cards):
    """As spt3g_software writes it. It keeps its weights in mK⁻²."""
    columns = [] if pixels is None else [fits.Column("PIXEL", "J", array=pixels)]
    rows = slice(None) if pixels is None else pixels
    columns += [fits.Column(name, "D", units[0], array=each[rows]) for name, each in zip(STOKES, maps, strict=False)]
    for name, at in ENTRIES.items():
        if weights is not None and max(at) < len(weights):
            columns.append(fits.Column(name, "D", units[1], array=weights[at][rows]))
    header = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": NSIDE, "COORDSYS": "C", "MAPTYPE": "HEALPIX"}
    header |= {"INDXSCHM": "IMPLICIT" if pixels is None else "EXPLICIT", "POLCCONV": "IAU", "UNITS": "Tcmb"}
    header |= {"WEIGHTED": False} | cards
    fits.BinTableHDU.from_columns(columns, header=fits.Header({k: v for k, v in header.items() if v != ""})).writeto(
        path
    )
    return path


def observed(path, **options):
    return Reader(Reading(region=REGION, **options))([path])


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    """The same sky and weights in files of their own, in µK, as healpy writes them."""
    folder, common = tmp_path_factory.mktemp("plain"), {"coord": "C", "extra_header": [("POLCCONV", "IAU")]}
    hp.write_map(folder / "maps.fits", SKY, column_units="uK", dtype=float, **common)
    entries = [WEIGHTS[at] for at in ENTRIES.values()]
    hp.write_map(folder / "ivar.fits", entries, column_names=list(ENTRIES), column_units="uK^-2", dtype=float, **common)
    return observed(folder / "maps.fits", ivar=folder / "ivar.fits")


def assert_alike(found, expected):
    np.testing.assert_allclose(found.maps, expected.maps, atol=1e-3)
    np.testing.assert_allclose(found.footprint.ivar, expected.footprint.ivar, rtol=1e-6)
    np.testing.assert_allclose(found.footprint.anisotropy, expected.footprint.anisotropy, atol=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("unit", "microkelvin"), [("Tcmb", 1e3), ("mK_CMB", 1e3), ("uK_CMB", 1)])
def test_spts_file_gives_its_maps_and_its_own_weights(tmp_path, plain, weighted, unit, microkelvin):
    maps, weights = SKY / microkelvin, WEIGHTS * 1e6
    maps = np.einsum("ijp,jp->ip", weights, maps) if weighted else maps
    path = spt_file(tmp_path / "spt.fits", maps, weights, (unit, "Tcmb"), WEIGHTED=weighted)
    assert_alike(observed(path), plain)
    assert_alike(observed(path, ivar=path, unit="mK" if microkelvin > 1 else "uK"), plain)


def test_the_level_of_the_noise_is_that_of_the_weights(tmp_path):
    path = spt_file(tmp_path / "spt.fits", SKY[:1] / 1e3, np.full((1, 1, SIZE), 1e6))
    footprint = observed(path).footprint
    # 1 µK in each HEALPix pixel.
    assert footprint.ivar.mean() == pytest.approx(footprint.grid.pixel_area / hp.nside2pixarea(NSIDE), rel=1e-3)


def test_weights_beside_maps_share_the_unit_that_is_given(tmp_path, plain):
    path = spt_file(tmp_path / "bare.fits", SKY / 1e3, WEIGHTS * 1e6, (None, None), UNITS="", MAPTYPE="")
    assert_alike(observed(path, ivar=path, unit="mK"), plain)
    np.savez(flat := tmp_path / "flat.npz", T=SKY[0, :1024].reshape(32, 32) / 1e3, IVAR=np.full((32, 32), 4e6))
    assert Reader(Reading(pixel=5, ivar=flat, unit="mK"))([flat]).footprint.ivar == pytest.approx(4)


def test_weights_in_another_file_divide_the_maps_and_share_their_unit(tmp_path, plain):
    maps = np.einsum("ijp,jp->ip", WEIGHTS * 1e6, SKY / 1e3)
    path = spt_file(tmp_path / "spt.fits", maps, None, WEIGHTED=True)
    with pytest.raises(InputError, match="Give them with --ivar"):
        observed(path)
    cosmo = [WEIGHTS[at] * (-1e6 if name in ("TU", "QU") else 1e6) for name, at in ENTRIES.items()]
    cards = {"coord": "C", "column_names": list(ENTRIES), "extra_header": [("POLCCONV", "COSMO")], "dtype": float}
    hp.write_map(tmp_path / "weights.fits", cosmo, **cards)
    assert_alike(observed(path, ivar=tmp_path / "weights.fits"), plain)
    hp.write_map(tmp_path / "coarse.fits", hp.ud_grade(cosmo, 16), **cards)
    with pytest.raises(InputError, match="differs from it in NSIDE"):
        observed(path, ivar=tmp_path / "coarse.fits")


@pytest.mark.parametrize(("level", "relative"), [(1e6, False), (1e-3, True)])
def test_a_weighted_part_of_the_sphere_serves_tiles(tmp_path, level, relative):
    field = hp.query_disc(NSIDE, hp.ang2vec(30, -30, lonlat=True), 0.6)
    maps = np.einsum("ijp,jp->ip", WEIGHTS * level, SKY / 1e3)
    sphere = Sphere.open([spt_file(tmp_path / "spt.fits", maps, WEIGHTS * level, pixels=field, WEIGHTED=True)])
    np.testing.assert_allclose(sphere.stokes_maps(sphere.pixels)[1:, field], SKY[1:, field] * [[1], [-1]], atol=1e-4)
    np.testing.assert_array_equal(np.flatnonzero(~sphere.signal.missing), field)
    tile = Geometry.patch((8, 8), sphere.pixel_arcmin, centre=(30, -30), projection="ZEA")
    depth = pickle.loads(pickle.dumps(sphere)).depth(tile)
    expected = level / 1e6 * (1 + 0.3 * 0.75) / np.linalg.inv(MATRIX)[0, 0]
    assert depth.t.mean() == pytest.approx(expected, rel=0.01)
    assert depth.relative == relative


def under_centres(values, geometry, nest):
    lon, lat = np.degrees(geometry.sky_positions())
    return values[hp.ang2pix(hp.get_nside(values), lon, lat, nest=nest, lonlat=True)]


def test_redmappers_list_of_pixels_is_a_mask(data):
    table = fits.getdata(path := data / "catalogues/dr8_mask.fit")
    theirs = np.zeros(12 * 2048**2, np.float32)
    theirs[table["HPIX"]] = table["FRACGOOD"]
    centre = hp.pix2ang(2048, np.sort(table["HPIX"])[len(table) // 2], lonlat=True)
    geometry = Geometry.patch((300, 300), 1.0, centre=centre, projection="ZEA")
    ours, theirs = read_weights(path, geometry)[0], under_centres(theirs, geometry, nest=False)
    assert not ours[theirs == 0].any()
    # It loses only a rim, of the flat pixels that touch its edge.
    assert 0.85 < ours.sum() / theirs.sum() < 1


def test_redmagics_healsparse_map_is_a_mask(data):
    with fits.open(path := data / "catalogues/redmagic_mask_hs.fit") as hdus:
        pixels = np.arange(12 * 512**2)
        theirs = hdus[1].data[pixels + hdus[0].data[pixels >> 8]]
    np.testing.assert_array_equal(open_images(path)[0].sphere.load(), np.where(theirs < -1e30, np.nan, theirs))
    centre = hp.pix2ang(512, np.flatnonzero(theirs > 0)[0], nest=True, lonlat=True)
    geometry = Geometry.patch((400, 400), 1.5, centre=centre, projection="ZEA")
    ours, theirs = read_weights(path, geometry)[0], under_centres(theirs.clip(0), geometry, nest=True)
    np.testing.assert_allclose(ours[minimum_filter(theirs, 3) == 1], 1)
    assert not ours[maximum_filter(theirs, 3) == 0].any()
    assert 0.85 < ours.sum() / theirs.sum() < 1


@pytest.mark.parametrize("nest", [False, True])
@pytest.mark.parametrize("names", [["HPIX", "FRACGOOD"], ["ZMAX", "FRACGOOD", "HPIX"], ["PIXEL"]])
def test_a_list_of_pixels_is_equatorial_even_beside_galactic_maps(tmp_path, names, nest):
    pixels = hp.query_disc(64, hp.ang2vec(30, -30, lonlat=True), 0.4, nest=nest)
    columns = {
        "HPIX": pixels,
        "PIXEL": pixels,
        "FRACGOOD": np.full(len(pixels), 0.8),
        "ZMAX": np.full(len(pixels), 0.3),
    }
    Table({name: columns[name] for name in names}, meta={"NSIDE": 64, "NEST": int(nest)}).write(tmp_path / "mask.fits")
    hp.write_map(tmp_path / "map.fits", SKY[0], coord="G", column_units="uK", dtype=float)
    sphere = Sphere.open([tmp_path / "map.fits"], masks=[tmp_path / "mask.fits"])
    inside, outside = (Geometry.patch((6, 6), 60, centre=(ra, -30), projection="ZEA") for ra in (30, 90))
    assert sphere.mask(inside) == pytest.approx(0.8 if "FRACGOOD" in names else 1)
    assert not sphere.mask(outside).any()
    assert np.mean(~sphere.signal.missing) == pytest.approx((1 - np.cos(0.4)) / 2, rel=0.03)


@pytest.mark.parametrize("nocompress", [False, True])
@pytest.mark.parametrize("kind", ["float32", "float64", "int16", "uint16", "uint8", "int64", "bool", "bits", "records"])
def test_what_healsparse_writes(tmp_path, kind, nocompress):
    healsparse = pytest.importorskip("healsparse")
    pixels = np.concatenate([hp.query_disc(64, hp.ang2vec(ra, -30, lonlat=True), 0.2, nest=True) for ra in (200, 30)])
    values = 1 + pixels % 7
    make, theirs = healsparse.HealSparseMap.make_empty, np.full(12 * 64**2, np.nan)
    if kind == "records":
        records = np.rec.fromarrays([values * 0.1, values], dtype=[("zmax", "f4"), ("fracgood", "f8")])
        sparse = make(8, 64, records.dtype, primary="zmax")
        sparse[pixels] = records
    else:
        dtype = np.dtype("bool" if kind == "bits" else kind)
        values = values.astype(dtype)
        sparse = make(8, 64, dtype.type, bit_packed=kind == "bits")
        sparse[pixels] = values
    sparse.write(str(tmp_path / "mask.hs"), nocompress=nocompress)
    theirs[pixels] = values
    np.testing.assert_array_equal(open_images(tmp_path / "mask.hs")[-1].sphere.load(), theirs)
    geometry = Geometry.patch((8, 8), 5, centre=hp.pix2ang(64, pixels[-60], nest=True, lonlat=True), projection="ZEA")
    assert read_weights(tmp_path / "mask.hs", geometry)[:, 4, 4] == pytest.approx([float(values[-60])])


def sparse_file(path, values, **cards):
    """Nside 8, of which only coarse pixel 5 of Nside 1 is covered."""
    offsets = -64 * np.arange(12)
    offsets[5] += 64
    header = {"PIXTYPE": "HEALSPARSE", "NSIDE": 8} | cards
    blocks = np.concatenate([np.full(64, hp.UNSEEN), values])
    coverage = fits.PrimaryHDU(offsets, fits.Header(header | {"NSIDE": 1}))
    fits.HDUList([coverage, fits.ImageHDU(blocks, fits.Header(header))]).writeto(path)
    return path


def test_a_healsparse_map_that_is_too_fine_is_averaged_and_keeps_its_holes(tmp_path, monkeypatch):
    monkeypatch.setattr(our_healsparse, "FINEST_NSIDE", 2)
    values = np.arange(64.0)
    values[20] = hp.UNSEEN
    with pytest.warns(FlatrecWarning, match="averaged to Nside 2"):
        (image,) = open_images(sparse_file(tmp_path / "mask.hs", values))
    whole = np.full(12 * 64, hp.UNSEEN)
    whole[320:384] = values
    theirs = hp.ud_grade(whole, 2, pess=True, order_in="NEST")
    np.testing.assert_array_equal(image.sphere.load(), np.where(theirs == hp.UNSEEN, np.nan, theirs))


def test_masks_that_cannot_be_used(tmp_path):
    Table({"HPIX": [1, 2], "FRACGOOD": [1.0, 1.0]}).write(tmp_path / "bare.fits")
    for path, words in [
        (tmp_path / "bare.fits", "NSIDE of .* is None"),
        (sparse_file(tmp_path / "wide.hs", np.ones(64), WIDEMASK=True), "good or bad sky"),
        (sparse_file(tmp_path / "short.hs", np.ones(10)), "damaged HealSparse"),
    ]:
        with pytest.raises(InputError, match=words):
            read_weights(path, Geometry.patch((8, 8), 30))


@pytest.mark.slow
def test_a_list_of_pixels_masks_the_tiles_of_a_sphere(tmp_path, spectra):
    pixels = hp.query_disc(256, hp.ang2vec(30, -30, lonlat=True), np.radians(6))
    Table({"HPIX": pixels, "FRACGOOD": np.ones(len(pixels))}, meta={"NSIDE": 256, "NEST": 0}).write(tmp_path / "m.fits")
    experiment = fr.Experiment(noise_t=10, beam=30, lmax=250)
    sky = fr.simulate(None, spectra, experiment, seed=0, curved=True, nside=128, periodic=None).observed
    hp.write_map(tmp_path / "map.fits", sky[0], coord="C", column_units="uK", dtype=np.float32)
    survey = fr.Survey(tmp_path / "map.fits", spectra, experiment, "tt", mask=tmp_path / "m.fits", workers=1)
    kappa = survey.reconstruct().kappa
    assert np.isfinite(kappa).sum() == pytest.approx(len(pixels) / 4, rel=0.03)
    assert np.isfinite(kappa[hp.ang2pix(128, 30, -30, lonlat=True)])


def cut(alm, lmax, mmax):
    return alm[hp.Alm.getlm(lmax)[1] <= mmax]


@pytest.mark.filterwarnings("ignore:.*states no coordinate system")
@pytest.mark.parametrize("band", [(0, 110), (2, 110), (30, 110), (2, 80)])
def test_a_length_that_fits_two_shapes_is_questioned_and_mmax_settles_it(tmp_path, band):
    l = hp.Alm.getlm(110)[0]
    alm = cut(random_alm(110) * (l >= band[0]) * (l <= band[1]), 110, 44)
    assert len(alm) == hp.Alm.getsize(88)
    np.save(path := tmp_path / "alm.npy", alm)
    with pytest.raises(InputError, match=r"lmax 88 with mmax 88.* suggest lmax 110 with mmax 44.* --mmax"):
        read_maps(path, region=REGION)
    hp.write_alm(str(tmp_path / "alm.fits"), alm, lmax=110, mmax=44, mmax_in=44)
    theirs = read_maps(tmp_path / "alm.fits", region=REGION)
    np.testing.assert_array_equal(observed(path, mmax=44).maps, theirs.data)
    np.testing.assert_array_equal(as_maps(alm, region=REGION, mmax=44).data, theirs.data)
    np.testing.assert_array_equal(read_scalar(f"{path}:mmax=44", theirs.geometry), theirs.data[0])
    assert Sphere.open([path], mmax=44).band.limit == 110


@pytest.mark.parametrize("band", [(0, 88), (2, 88), (40, 88), (2, 50)])
def test_alm_with_every_m_need_no_mmax(band):
    l = hp.Alm.getlm(88)[0]
    with warnings.catch_warnings(action="error"):
        alm = (random_alm(88) * (l >= band[0]) * (l <= band[1])).astype(np.complex64)
        assert as_maps(alm, region=REGION, unit="uK").band.limit == 88


def test_other_doubts_about_mmax(tmp_path):
    alm = cut(random_alm(60), 60, 20)
    with pytest.raises(InputError, match="suggest lmax 60 with mmax 20"):
        as_maps(alm, region=REGION)
    with pytest.raises(InputError, match="cannot have mmax 21"):
        as_maps(alm, region=REGION, mmax=21)
    with pytest.warns(FlatrecWarning, match="also fits lmax"):
        as_maps(random_alm(88) * (1 + 1j), region=REGION)
    with pytest.warns(FlatrecWarning, match="mmax has no effect"):
        read_maps(spt_file(tmp_path / "spt.fits", SKY / 1e3, None), region=REGION, mmax=20)
