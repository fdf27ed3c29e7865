"""A changed FITS file gives the right values or an InputError, and never another exception or a warning."""

import gzip
import io
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import example, given, settings
from hypothesis import strategies as st

from flatrec.errors import InputError
from flatrec.io.geometry import Geometry
from flatrec.maps.reading import read_depth, read_maps, read_weights

pytestmark = pytest.mark.filterwarnings("error")

TQU = np.random.default_rng(0).integers(1, 800, (3, 20, 24)) / 8
PATCH = Geometry.patch((20, 24), 2.0, centre=(30, -50), projection="ZEA")
CARDS = dict(PATCH.projection.cards) | {"BUNIT": "uK", "POLCCONV": "COSMO"}
MATRIX = {"TT": 4.0, "TQ": 0.1, "TU": -0.2, "QQ": 2.0, "QU": 0.3, "UU": 1.5}


def written(*hdus):
    buffer = io.BytesIO()
    fits.HDUList(list(hdus)).writeto(buffer)
    return buffer.getvalue()


def image(values, kind=fits.ImageHDU, **cards):
    hdu = kind(values)
    hdu.header.update(CARDS | cards)
    return hdu


STOKES = {"CTYPE3": "STOKES", "CRVAL3": 1.0, "CRPIX3": 1.0, "CDELT3": 1.0}
FILES = {
    "cube": written(image(TQU, fits.PrimaryHDU, **STOKES)),
    "integers": written(image((8 * TQU).astype("i2"), fits.PrimaryHDU, BSCALE=0.125, BZERO=0.0, BLANK=-1)),
    "tiles": written(fits.PrimaryHDU(), fits.CompImageHDU(TQU, fits.Header(CARDS), compression_type="RICE_1")),
    "weighted": written(
        image(TQU[0], fits.PrimaryHDU, POLTYPE="T", WEIGHTED=True, ISWEIGHT=False),
        *(image(TQU[i], POLTYPE=name, WEIGHTED=True, FLATPOL=True) for i, name in ((1, "Q"), (2, "U"))),
        *(image(np.full((20, 24), value), ISWEIGHT=True, WTYPE=name) for name, value in MATRIX.items()),
    ),
    "extensions": written(fits.PrimaryHDU(), *(image(TQU[i], EXTNAME=name) for i, name in enumerate("TQU"))),
}
PLACE = "CRVAL1 CRVAL2 CRPIX1 CRPIX2 CDELT1 CDELT2 CROTA2 PC1_1 PC1_2 PC002001 PC02_02 CD1_1 CD2_2 PV2_1 PROJP1 LONPOLE"
OTHERS = (
    "SIMPLE XTENSION BITPIX NAXIS NAXIS1 NAXIS2 NAXIS3 PCOUNT GCOUNT BSCALE BZERO BLANK BUNIT UNITS POLCCONV POLTYPE "
    "WTYPE ISWEIGHT WEIGHTED FLATPOL EXTNAME STOKES FREQ CTYPE1 CTYPE2 CTYPE3 CUNIT1 CUNIT2 CRVAL3 CDELT3 RADESYS "
    "EQUINOX EPOCH LATPOLE PV1_1 PV1_2 FRFORMAT FLATREC PERIODIC ZIMAGE ZNAXIS1 ZTILE1 ZBITPIX CONTINUE HIERARCH END"
)
NUMBERS = [
    "0",
    "1",
    "-1",
    "2",
    "3",
    "8",
    "-32",
    "0.5",
    "-0.03",
    "90",
    "91.",
    "180",
    "1E-300",
    "1E300",
    "1E999",
    "9" * 25,
]
TEXTS = ["", "T", "F", "NaN", "(1, 2)", "'", "''", "'T'", "'QU'", "'IAU'", "'K^2'", "'RA---CAR'", "'DEC--TAN'", "'é'"]


def cards_at(content):
    """The offsets of the cards of every header, END included."""
    with fits.open(io.BytesIO(content), disable_image_compression=True) as hdus:
        spans = [(info["hdrLoc"], info["datLoc"]) for info in (hdu.fileinfo() for hdu in hdus)]
    return [at for span in spans for at in range(*span, 80) if content[at : at + 80].strip()]


OFFSETS = {name: cards_at(content) for name, content in FILES.items()}


def put(content, at, text):
    return content[:at] + text + content[at + len(text) :]


def card(key, value):
    return f"{key:8}= {value:>20}".ljust(80).encode("latin-1")


@st.composite
def mutated(draw):
    name = draw(st.sampled_from(list(FILES)))
    content = FILES[name]
    for _ in range(draw(st.integers(1, 3))):
        at, value = draw(st.sampled_from(OFFSETS[name])), draw(st.sampled_from(NUMBERS + TEXTS))
        match draw(st.sampled_from(["value", "card", "blank", "byte", "data"])):
            case "value":
                content = put(content, at, card(content[at : at + 8].decode("latin-1"), value))
            case "card":
                content = put(content, at, card(draw(st.sampled_from(f"{PLACE} {OTHERS}".split())), value))
            case "blank":
                content = put(content, at, b" " * 80)
            case "byte":
                content = put(content, at + draw(st.integers(0, 31)), draw(st.binary(min_size=1, max_size=2)))
            case "data":
                content = put(content, draw(st.integers(0, len(content) - 8)), draw(st.binary(min_size=1, max_size=8)))
    return content


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("mutated") / "map.fits"


def attempt(read, *arguments, **options):
    try:
        return read(*arguments, **options)
    except InputError:
        return None


@settings(max_examples=100)
@given(content=mutated())
@example(content=put(FILES["cube"], 240, card("CONTINUE", "1")))
@example(content=put(FILES["integers"], FILES["integers"].index(b"BZERO"), card("BZERO", "1E300")))
def test_any_change_is_read_or_refused(path, content):
    path.write_bytes(content)
    for region in None, (29.7, 30.3, -50.2, -49.8):
        if maps := attempt(read_maps, path, region=region):
            assert maps.data.shape[1:] == maps.geometry.shape
            assert not np.isinf(maps.data).any()
            assert np.isfinite([*maps.geometry.pixel_arcmin, maps.geometry.flatness]).all()
    attempt(read_weights, path, PATCH)
    if weights := attempt(read_depth, [path], PATCH):
        for plane in weights.t, weights.qq, weights.uu:
            assert plane is None or (np.isfinite(plane).all() and plane.min() >= 0)


@settings(max_examples=100)
@given(cards=st.dictionaries(st.sampled_from(PLACE.split()), st.floats(-2, 2).map(lambda x: round(x, 2)), max_size=4))
def test_any_wcs_that_is_accepted_is_astropys(path, cards):
    path.write_bytes(written(image(TQU[0], fits.PrimaryHDU, **cards)))
    if maps := attempt(read_maps, path):
        row, column = np.indices(TQU[0].shape)
        with warnings.catch_warnings(action="ignore"):
            ra, dec = np.radians(WCS(fits.getheader(path)).wcs_pix2world(column, row, 0))
        expected = [np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]
        np.testing.assert_allclose(maps.geometry.projection.directions(row, column), expected, atol=1e-12)
        np.testing.assert_array_equal(maps.geometry.layout.to_file(maps.data[0]), TQU[0])


@settings(max_examples=150)
@given(data=st.data(), name=st.sampled_from(["cube", "extensions"]), byte=st.binary(min_size=1, max_size=1))
def test_a_changed_byte_in_the_structure_loses_no_map(path, data, name, byte):
    structural = (b"SIMPLE", b"XTENSION", b"BITPIX", b"NAXIS ", b"PCOUNT", b"GCOUNT", b"END")
    at = data.draw(st.sampled_from([at for at in OFFSETS[name] if FILES[name].startswith(structural, at)]))
    path.write_bytes(put(FILES[name], at + data.draw(st.integers(0, 30)), byte))
    if maps := attempt(read_maps, path):
        np.testing.assert_allclose(maps.data, PATCH.to_grid(TQU))


@settings(max_examples=60)
@given(data=st.data(), byte=st.binary(min_size=1, max_size=1))
def test_a_changed_byte_of_a_gzipped_file_changes_no_value(path, data, byte):
    content = gzip.compress(FILES["extensions"], mtime=0)
    path.write_bytes(put(content, data.draw(st.integers(0, len(content) - 1)), byte))
    if maps := attempt(read_maps, path):
        np.testing.assert_allclose(maps.data, PATCH.to_grid(TQU))


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::SyntaxWarning", "ignore::UserWarning")
@settings(max_examples=200)
@given(
    save=st.sampled_from([np.save, np.savez_compressed]),
    at=st.integers(-80, 127),
    byte=st.binary(min_size=1, max_size=1),
)
def test_a_changed_byte_of_a_numpy_file_is_read_or_refused(path, save, at, byte):
    buffer = io.BytesIO()
    save(buffer, TQU)
    path.write_bytes(put(buffer.getvalue(), at % buffer.tell(), byte))
    if (maps := attempt(read_maps, path, pixel_arcmin=2)) and save is not np.save:
        np.testing.assert_array_equal(maps.data, TQU)


def test_tiles_that_would_crash_the_decompressor(path):
    content = FILES["tiles"]
    table = -(-(OFFSETS["tiles"][-1] + 80) // 2880) * 2880
    for at, text, reason in [
        (table + 4, b"\x7f", "a tile lies outside"),
        (content.index(b"ZVAL1"), card("ZVAL1", "0"), "BLOCKSIZE is 0"),
    ]:
        path.write_bytes(put(content, at, text))
        with pytest.raises(InputError, match=reason):
            read_maps(path)


@pytest.mark.parametrize("method", ["RICE_1", "GZIP_1", "GZIP_2", "PLIO_1", "HCOMPRESS_1", "NOCOMPRESS"])
def test_sound_tiles_of_every_kind_are_read(path, method):
    values = (8 * TQU[0]).astype("i4")
    path.write_bytes(written(fits.PrimaryHDU(), fits.CompImageHDU(values, fits.Header(CARDS), compression_type=method)))
    np.testing.assert_array_equal(read_maps(path).data[0], values)
