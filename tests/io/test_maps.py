import bz2
import gzip
import json
import tracemalloc

import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.wcs import WCS
from pixell import enmap

from flatrec.errors import InputError
from flatrec.io.geometry import Geometry
from flatrec.maps.reading import as_maps, read_geometry, read_maps, read_scalar, read_weights, write_map
from flatrec.version import FORMAT_VERSION, __version__

# Eighths, so that single precision and scaled integers hold them exactly.
TQU = np.random.default_rng(0).integers(-800, 800, (3, 24, 32)) / 8
PATCH = Geometry.patch((24, 32), 2.0)
CARDS = dict(PATCH.projection.cards)
STATED = CARDS | {"BUNIT": "uK", "POLCCONV": "COSMO"}
IAU = TQU * [[[1]], [[1]], [[-1]]]


def hdu(data=TQU, kind=fits.PrimaryHDU, base=STATED, **cards):
    result = kind(data)
    result.header.update(base | cards)
    return result


def extensions(names, order=(0, 1, 2), **options):
    return [hdu(TQU[i], fits.ImageHDU, EXTNAME=name, **options) for i, name in zip(order, names, strict=True)]


def tiled(data, **cards):
    return fits.CompImageHDU(data, hdu(data, **cards).header, compression_type="GZIP_2", quantize_level=0)


@pytest.fixture
def save(tmp_path):
    def save(*hdus, name="map.fits"):
        fits.HDUList(list(hdus)).writeto(tmp_path / name, overwrite=True)
        return tmp_path / name

    return save


def scaled(kind=fits.PrimaryHDU, data=TQU, **cards):
    return hdu(((data - 5) * 8).astype("i2"), kind, BSCALE=0.125, BZERO=5.0, **cards)


SAME = {
    "cube": lambda: [hdu()],
    "float32": lambda: [hdu(TQU.astype("f4"))],
    "scaled integers": lambda: [scaled()],
    "an offset": lambda: [hdu(TQU + 1000, BZERO=-1000.0)],
    "empty primary": lambda: [fits.PrimaryHDU(), hdu(kind=fits.ImageHDU)],
    "header in the primary": lambda: [hdu(None), *extensions(["", "", ""], base={})],
    "three HDUs": lambda: [hdu(TQU[0]), *extensions(["", ""], (1, 2))],
    "named HDUs": lambda: [fits.PrimaryHDU(), *extensions(["U_STOKES", "I_STOKES", "Q_STOKES"], (2, 0, 1))],
    "beside its weights": lambda: [hdu(), hdu(TQU**2, fits.ImageHDU, EXTNAME="IVAR"), fits.BinTableHDU()],
    "spare first axis": lambda: [hdu(TQU[None])],
    "spare second axis": lambda: [hdu(TQU[:, None])],
    "Stokes axis": lambda: [hdu(TQU[[0, 2, 1, 0]], CTYPE3="STOKES", CRVAL3=4, CRPIX3=1, CDELT3=-1)],
    "tiles": lambda: [fits.PrimaryHDU(), tiled(TQU[None])],
    "tiles of scaled integers": lambda: [fits.PrimaryHDU(), scaled(fits.CompImageHDU)],
    "IAU": lambda: [hdu(IAU, POLCCONV="IAU")],
    "IAU by POLCONV": lambda: [hdu(IAU, base=CARDS, BUNIT="uK", POLCONV="iau")],
    "a unit for each": lambda: [hdu(TQU[0] / 1e3, BUNIT="mK"), *extensions(["Q", "U"], (1, 2))],
    "RA rising": lambda: [hdu(TQU[..., ::-1], CDELT1=2 / 60)],
    "Dec falling": lambda: [hdu(TQU[:, ::-1], CDELT2=-2 / 60)],
    "arcmin": lambda: [hdu(CDELT1=-2.0, CDELT2=2.0, CUNIT1="arcmin", CUNIT2="arcmin")],
}


@pytest.mark.parametrize("form", SAME)
def test_the_same_sky_however_it_was_saved(save, form):
    maps = read_maps([save(*SAME[form]())])
    np.testing.assert_allclose(maps.data, TQU, rtol=1e-14)
    assert (maps.data.dtype, maps.geometry.pixel_arcmin) == (np.float64, (2.0, 2.0))
    assert not any("assumed" in note for note in maps.notes)


@pytest.mark.parametrize("compress", [gzip.compress, bz2.compress])
@pytest.mark.parametrize("form", ["three HDUs", "tiles"])
def test_compressed_files(save, compress, form):
    path = save(*SAME[form]())
    path.write_bytes(compress(path.read_bytes()))
    np.testing.assert_array_equal(read_maps(path).data, TQU)


def test_three_files_by_their_order_or_their_names(save):
    for names in (["a.fits", "b.fits", "c.fits"], ["sky_T.fits", "sky_Q.fits", "sky_U.fits"]):
        paths = [save(hdu(plane), name=name) for plane, name in zip(TQU, names, strict=True)]
        np.testing.assert_array_equal(read_maps(sorted(paths)).data, TQU)
    np.testing.assert_array_equal(read_maps(paths[1:]).data, TQU[1:])
    np.testing.assert_array_equal(read_maps([paths[0], save(hdu(TQU[1:]))]).data, TQU)
    assert "taken as T" in read_maps(paths[1]).notes[0]
    for wrong, reason in [(paths[:2], "are T, Q"), (paths[:1] * 3, "once")]:
        with pytest.raises(InputError, match=reason):
            read_maps(wrong)
    with pytest.raises(InputError, match="another geometry"):
        read_maps([*paths[:2], save(hdu(TQU[2], CRVAL1=1.0))])


@pytest.mark.parametrize(
    ("microkelvin", "spellings"),
    [
        (1, ["uK", "µK", "μK_CMB", "muK", "microK", "UK", "uKcmb", r"$\mu$K", "micro-Kelvin", "1e-6 K"]),
        (1e3, ["mK", "mK_CMB", "millikelvin", "mK, thermodynamic"]),
        (1e6, ["K", "K_CMB", "Kcmb", "Kelvin", "K (CMB)"]),
        (2.7255e6, ["dT/T", "ΔT/T", "Delta T / T", "DeltaT/T_CMB", "dimensionless"]),
    ],
)
def test_units(save, microkelvin, spellings):
    for unit in spellings:
        np.testing.assert_allclose(as_maps(TQU / microkelvin, unit=unit, pixel_arcmin=2).data, TQU)
        if unit.isascii():
            np.testing.assert_allclose(read_maps(save(hdu(TQU / microkelvin, BUNIT=unit))).data, TQU)


@pytest.mark.parametrize("micro", ["µ".encode("latin-1"), "µ".encode(), "μ".encode()])
def test_a_micro_sign_that_fits_forbids(save, micro):
    path = save(hdu(TQU * 1e3, BUNIT="nK"))
    path.write_bytes(path.read_bytes().replace(b"'nK      '", b"'" + (micro + b"K").ljust(8) + b"'"))
    np.testing.assert_array_equal(read_maps(path).data, TQU * 1e3)


def test_what_is_assumed_or_overruled_is_said(save):
    notes = " ".join(read_maps(save(hdu(base=CARDS))).notes)
    assert "µK is assumed" in notes
    assert "COSMO (HEALPix) is assumed" in notes
    maps = read_maps(save(hdu(IAU / 1e3)), unit="mK", convention="iau")
    np.testing.assert_allclose(maps.data, TQU)
    assert ["says uK" in maps.notes[0], "says COSMO" in maps.notes[1]] == [True, True]


def test_numpy_files(tmp_path):
    np.save(tmp_path / "a.npy", np.asfortranarray(TQU[:, None].astype(">f4")))
    np.savez(tmp_path / "b.npz", TQU)
    np.savez_compressed(tmp_path / "c.npz", u=TQU[2], T=TQU[0], Q=TQU[1], mask=TQU[0] > 0, pixel=2.0)
    for path in tmp_path.iterdir():
        maps = read_maps(path, pixel_arcmin=2)
        np.testing.assert_array_equal(maps.data, TQU)
        assert maps.geometry == PATCH
        with pytest.raises(InputError, match="--pixel"):
            read_maps(path)


def test_arrays_in_python():
    mirrored = WCS(fits.Header(CARDS | {"CDELT1": 2 / 60}))
    plain = enmap.geometry(pos=(0, 0), shape=(24, 32), res=np.radians(2 / 60), proj="plain")[1]
    signs = np.sign(plain.wcs.cdelt).astype(int)
    for array, options in [
        (enmap.ndmap(TQU[..., ::-1], mirrored), {}),
        (enmap.ndmap(TQU[:, :: signs[1], :: -signs[0]], plain), {}),
        (list(enmap.ndmap(TQU[..., ::-1], mirrored)), {}),
        (IAU.copy(), {"pixel_arcmin": 2, "convention": "IAU"}),
        (TQU / 1e3 * units.mK, {"pixel_arcmin": 2}),
    ]:
        before = np.array(array)
        maps = as_maps(array, **options)
        np.testing.assert_allclose(maps.data, TQU)
        np.testing.assert_array_equal(np.array(array), before)
        assert (type(maps.data), maps.geometry.pixel_arcmin) == (np.ndarray, (2, 2))


def test_every_mark_of_a_missing_pixel_becomes_nan(save):
    missing = TQU > 90
    blank = np.where(missing, 5 - 32768 / 8, TQU)
    for read in [
        lambda: read_maps(save(hdu(np.where(missing, np.nan, TQU)))),
        lambda: read_maps(save(hdu(np.where(missing, -1.6375e30, TQU).astype("f4")))),
        lambda: read_maps(save(scaled(data=blank, BLANK=-32768))),
        lambda: read_maps(save(fits.PrimaryHDU(), scaled(fits.CompImageHDU, blank, BLANK=-32768))),
        lambda: as_maps(np.ma.array(TQU, mask=missing), pixel_arcmin=2),
        lambda: as_maps(list(np.ma.array(TQU, mask=missing)), pixel_arcmin=2),
    ]:
        np.testing.assert_array_equal(read().data, np.where(missing, np.nan, TQU))


def healpix():
    table = fits.BinTableHDU.from_columns([fits.Column("T", "E", array=np.zeros(48))])
    table.header["PIXTYPE"] = "HEALPIX"
    return [fits.PrimaryHDU(), table]


@pytest.mark.parametrize(
    ("hdus", "reason"),
    [
        (healpix, "HEALPix map.*--region"),
        (lambda: [fits.PrimaryHDU(np.zeros((3, 12 * 16**2)))], "HEALPix"),
        (lambda: [fits.PrimaryHDU()], "no image"),
        (lambda: [hdu(np.zeros((5, 8, 8)))], "5 maps"),
        (lambda: [hdu(np.zeros((3, 3, 8, 8)))], "has shape"),
        (lambda: [hdu(TQU.T)], "has shape"),
        (lambda: [hdu(TQU * np.nan)], "NaN or UNSEEN all over"),
        (lambda: [hdu(BUNIT="MJy/sr")], "not one of CMB temperature"),
        (lambda: [hdu(BUNIT="K_RJ")], "not one of CMB temperature"),
        (lambda: [hdu(POLCCONV="IUA")], "Did you mean 'iau'"),
        (lambda: [hdu(POLCONV="IAU")], "disagree"),
        (lambda: [fits.PrimaryHDU(), *extensions("TEB")], "E or B"),
        (lambda: [hdu(CTYPE1="RA---AIT", CTYPE2="DEC--AIT")], "projection 'RA---AIT'"),
        (lambda: [hdu(CDELT1=0.0)], "WCS"),
        (lambda: [hdu(CDELT1="-0.03")], "CDELT1 .* number"),
        (lambda: [hdu(CUNIT1="furlong")], "WCS"),
        (lambda: [hdu(CRPIX2=-9000.0)], "off the sky"),
        (lambda: [hdu(base={"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR"})], "no pixel size"),
        (lambda: [hdu(FRFORMAT=FORMAT_VERSION + 1)], "Upgrade"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*states no ordering")
def test_refusals_name_the_cause(save, hdus, reason):
    with pytest.raises(InputError, match=reason):
        read_maps(save(*hdus()))


def test_a_pixel_size_that_contradicts_the_header(save):
    assert read_maps(save(hdu()), pixel_arcmin=2).geometry == PATCH
    with pytest.raises(InputError, match="2 × 2 arcmin, not 1"):
        read_maps(save(hdu()), pixel_arcmin=1)


@pytest.mark.parametrize("form", ["three HDUs", "tiles", "gzip", "npy", "npz"])
def test_a_file_cut_anywhere_is_refused(save, tmp_path, form):
    if form.startswith("np"):
        path = tmp_path / f"a.{form}"
        (np.save if form == "npy" else np.savez)(path, TQU)
    else:
        path = save(*SAME.get(form, SAME["three HDUs"])(), name="a.fits.gz" if form == "gzip" else "a.fits")
    whole = path.read_bytes()
    for size in range(100, len(whole) - (2880 if form in SAME else 0), len(whole) // 23):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError, match="truncated"):
            read_maps(path, pixel_arcmin=2)


def test_a_file_cut_between_its_maps_is_not_taken_for_q_and_u(save):
    with pytest.raises(InputError, match="are T, Q"):
        read_maps(save(fits.PrimaryHDU(), *extensions("TQ", (0, 1))))


def test_other_files_are_not_maps(tmp_path):
    (tmp_path / "a.fits").write_text("<html>404</html>")
    np.save(tmp_path / "b.npy", TQU + 0j)
    for name, reason in [("a.fits", "not a FITS"), ("b.npy", "complex"), ("c.fits", "no file")]:
        with pytest.raises(InputError, match=reason):
            read_maps(tmp_path / name, pixel_arcmin=2)


@pytest.mark.parametrize("array", [None, [], [[1, 2], [3]], np.zeros((0, 5, 5)), np.zeros(100)])
def test_other_objects_are_not_maps(array):
    with pytest.raises(InputError, match="the array"):
        as_maps(array, pixel_arcmin=2)


@pytest.fixture(scope="module")
def full_sky():
    """Positive values that tell their own position, on pixell's full-sky grid, whose seam is at RA = 180°."""
    shape, wcs = enmap.fullsky_geometry(res=np.radians(0.25))
    dec, ra = enmap.posmap(shape, wcs)
    return np.array(position_code(ra, dec)), dict(wcs.to_header())


def position_code(ra, dec):
    return 9 + np.sin(ra) + 2 * np.cos(ra) + 3 * dec


@pytest.mark.parametrize("form", ["plain", "gzip", "tiles"])
def test_a_region_is_cut_without_loading_the_map(tmp_path, full_sky, form):
    values, cards = full_sky
    path = tmp_path / "sky.fits"
    hdus = [fits.PrimaryHDU(), tiled(values, base=cards)] if form == "tiles" else [hdu(values, base=cards)]
    fits.HDUList(hdus).writeto(path)
    if form == "gzip":
        path.write_bytes(gzip.compress(path.read_bytes(), 0))
    for region in [(30, 40, -45, -40), (355, 5, -2, 3), (-5, 5, -2, 3), (175, 185, 10, 15), (200, 210, 0, 5)]:
        maps = read_maps(path, region=region)
        ra, dec = maps.geometry.sky_positions()
        np.testing.assert_allclose(maps.data[0], position_code(ra, dec), rtol=1e-12)
        edges = np.degrees([ra[0, -1], ra[0, 0], dec[0, 0], dec[-1, 0]])
        assert abs((edges - region + 180) % 360 - 180).max() < 0.25
        assert read_geometry(path, region=region) == maps.geometry
    tracemalloc.start()
    weights = read_weights(path, read_maps(path, region=(175, 185, 10, 15)).geometry)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(weights, read_maps(path, region=(175, 185, 10, 15)).data)
    assert peak < values.nbytes / 4


def test_a_region_of_a_zenithal_map(save):
    whole = Geometry.patch((200, 200), 6.0, centre=(0, -70), projection="ZEA")
    ra, dec = whole.sky_positions()
    path = save(hdu(position_code(ra, dec), base=dict(whole.projection.cards)))
    maps = read_maps(path, region=(350, 15, -73, -66))
    np.testing.assert_allclose(maps.data[0], position_code(*maps.geometry.sky_positions()))
    inside = ((np.degrees(ra) + 10) % 360 < 25) & (abs(np.degrees(dec) + 69.5) < 3.5)
    assert np.isin(position_code(ra, dec)[inside], maps.data).all()
    assert maps.data.size < 1.5 * inside.sum()


def test_regions_that_cannot_be_cut(save):
    path = save(hdu())
    assert "cut at the map's edge" in read_maps(path, region=(0, 5, -5, 5)).notes[0]
    for region, reason in [((20, 30, 0, 5), "too little"), ((5, 0, 0, 5), "must rise"), ((1, 2), "ra_min")]:
        with pytest.raises(InputError, match=reason):
            read_maps(path, region=region)
    with pytest.raises(InputError, match="periodic"):
        read_maps(path, region=(0, 5, -5, 5), periodic=True)


def test_weights_on_the_same_lattice_however_they_were_saved(save):
    mask = abs(TQU[0])
    larger = np.pad(mask, ((3, 9), (5, 2)), constant_values=-1)
    swapped = {key.translate(str.maketrans("12", "21")): value for key, value in CARDS.items()}
    for image in [
        hdu(mask),
        hdu(mask, base={}),
        hdu(np.where(mask == 0, np.nan, mask)),
        hdu(mask * 1e12, BUNIT="K^-2"),
        hdu(mask[::-1, ::-1], CDELT1=2 / 60, CDELT2=-2 / 60),
        hdu(mask.T, base=swapped),
        hdu(mask, CRVAL1=1.0, CRPIX1=16.5 - 30),
        hdu(larger, CRPIX1=16.5 + 5, CRPIX2=12.5 + 3),
    ]:
        np.testing.assert_allclose(read_weights(save(image), PATCH), mask[None], rtol=1e-14)
    np.testing.assert_array_equal(read_weights(save(hdu(TQU[:2] ** 2)), PATCH), TQU[:2] ** 2)
    np.testing.assert_array_equal(read_weights(mask > 50, PATCH), [mask > 50])


def test_named_weights_are_put_in_order(save):
    images = [hdu(abs(TQU[i]), fits.ImageHDU, EXTNAME=name) for i, name in [(1, "IVAR_P"), (0, "IVAR_T")]]
    np.testing.assert_array_equal(read_weights(save(fits.PrimaryHDU(), *images), PATCH), abs(TQU[:2]))


def test_weights_with_no_wcs_are_laid_out_as_the_map_was(save):
    maps = read_maps(save(hdu(abs(TQU[0]), CDELT1=2 / 60)))
    np.testing.assert_array_equal(read_weights(abs(TQU[0]), maps.geometry), maps.data)


@pytest.mark.parametrize(
    ("data", "cards", "reason"),
    [
        (TQU[0], {}, "negative"),
        (0 * TQU[0], {}, "empty"),
        (np.full((24, 32), np.inf), {}, "infinite"),
        (np.ones((24, 32)), {"CRPIX1": 17.0}, "another geometry.*pixels differ"),
        (np.ones((24, 32)), {"CDELT2": 2.01 / 60}, "another geometry.*pixels differ"),
        (np.ones((24, 32)), {"CRPIX1": 17.5}, "another geometry.*only part"),
        (np.ones((24, 32)), {"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR"}, "another geometry.*GLON"),
        (np.ones((32, 24)), {"base": {}}, "another geometry.*no WCS"),
    ],
)
def test_weights_that_are_refused(save, data, cards, reason):
    with pytest.raises(InputError, match=reason):
        read_weights(save(hdu(data, **cards)), PATCH)


def test_a_scalar_keeps_its_sign(save):
    path = save(hdu(np.where(TQU[0] > 90, np.nan, TQU[0])[:, ::-1], CDELT1=2 / 60))
    np.testing.assert_array_equal(read_scalar(path, PATCH), np.where(TQU[0] > 90, 0, TQU[0]))
    with pytest.raises(InputError, match="single map"):
        read_scalar(save(hdu()), PATCH)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("planes", [0, slice(1, 3), slice(0, 3)])
def test_what_is_written_says_what_it_is_and_reads_back(tmp_path, periodic, planes):
    path = tmp_path / "out.fits"
    geometry = Geometry.patch((24, 32), (1.5, 2.0), centre=(10, -70), projection="ZEA", periodic=periodic)
    settings = {"map": "l'été & 空\n  / END " * 40, "lmax": np.int64(3000), "beam": None}
    write_map(path, TQU[planes], geometry, content="κ's sky", unit="µK", settings=settings)
    maps, header = read_maps(path), fits.getheader(path)
    np.testing.assert_allclose(maps.data.squeeze(), TQU[planes], atol=1e-9)
    assert (maps.geometry, maps.notes) == (geometry, ())
    assert (header["BUNIT"], header["POLCCONV"], header["FLATREC"]) == ("uK", "COSMO", __version__)
    assert json.loads(header["SETTINGS"]) == settings


def test_a_reconstruction_is_not_taken_for_the_cmb(tmp_path):
    write_map(tmp_path / "kappa.fits", TQU[0], PATCH, content="kappa", unit="", settings={})
    np.testing.assert_array_equal(read_scalar(tmp_path / "kappa.fits", PATCH), TQU[0])
    with pytest.raises(InputError, match="map of kappa"):
        read_maps(tmp_path / "kappa.fits")


def test_the_equatorial_patch(data):
    maps = read_maps(data / "maps" / "equator_car_tqu.fits")
    np.testing.assert_array_equal(maps.data, fits.getdata(data / "maps" / "equator_car_tqu.fits"))
    assert (maps.geometry.pixel_arcmin, maps.geometry.periodic, maps.notes) == ((1.5, 1.5), False, ())
    kappa = data / "maps" / "equator_car_kappa.fits"
    np.testing.assert_array_equal(read_scalar(kappa, maps.geometry), fits.getdata(kappa))
    with pytest.raises(InputError, match="negative"):
        read_weights(kappa, maps.geometry)


def test_pixells_demonstration(data):
    path = data / "maps" / "pixell_demo_testmap.fits"
    assert read_maps(path, unit="dT/T").data.std() == pytest.approx(90.66, abs=0.01)
    with pytest.raises(InputError, match=r"no unit.*3\.3e-05.*dT/T"):
        read_maps(path)


def test_namasters_maps_and_masks(data):
    path, mask, survey = (data / "maps" / f"namaster_{name}_flat.fits" for name in ("mps", "msk", "mask_lss"))
    maps = read_maps(path)
    np.testing.assert_allclose(maps.geometry.to_north(maps.data), [fits.getdata(path, i) for i in range(3)])
    assert maps.geometry.pixel_arcmin == pytest.approx((20.1496, 20.1433), rel=1e-4)
    assert maps.geometry.flatness > 0.1
    np.testing.assert_array_equal(read_weights(mask, maps.geometry)[0], fits.getdata(mask))
    np.testing.assert_array_equal(read_weights(survey, read_geometry(survey))[0], fits.getdata(survey))
    with pytest.raises(InputError, match="another geometry"):
        read_weights(survey, maps.geometry)


@pytest.mark.parametrize("name", ["surveyMask", "pointSourceMask"])
def test_the_masks_of_act_across_ra_zero(data, name):
    path = data / "maps" / f"act_d56_{name}.fits.gz"
    geometry = read_geometry(path, region=(358, 2, -10, -3))
    mask = read_weights(path, geometry)[0]
    with fits.open(path) as (image,):
        column, row = WCS(image.header).wcs_world2pix(*np.degrees(geometry.sky_positions()), 0)
        row, column = row.round().astype(int), column.round().astype(int)
        np.testing.assert_array_equal(mask, image.section[: row.max() + 1][row, column])
    assert 0 < mask.mean() < 1
    cos = np.cos(np.radians(6.5))
    assert geometry.pixel_arcmin == pytest.approx((0.5 / cos, 0.5 * cos), rel=1e-4)
