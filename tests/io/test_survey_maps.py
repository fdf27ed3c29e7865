"""Maps as the South Pole Telescope's and ACT's software write them, and old or awkward headers."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy.ndimage import gaussian_filter

from flatrec.errors import InputError
from flatrec.io.fits.frames import Frame
from flatrec.io.fits.images import unseen
from flatrec.io.geometry import Geometry
from flatrec.maps.reading import as_maps, read_depth, read_maps, read_weights, write_map

SHAPE = (24, 32)
TQU = np.random.default_rng(0).normal(size=(3, *SHAPE)) * [[[100]], [[4]], [[4]]]
PATCH = Geometry.patch(SHAPE, 20.0, centre=(10, -75), projection="ZEA")
CARDS = dict(PATCH.projection.cards)
FLAT = dict(Geometry.patch(SHAPE, 2.0).projection.cards) | {"BUNIT": "uK", "POLCCONV": "COSMO"}
PAIRS = {"TT": (0, 0), "TQ": (0, 1), "TU": (0, 2), "QQ": (1, 1), "QU": (1, 2), "UU": (2, 2)}


@pytest.fixture
def save(tmp_path):
    def save(*images, name="map.fits", tiles=None):
        """Each image is (values, cards)."""
        hdus = fits.HDUList([fits.PrimaryHDU()] if tiles else [])
        for values, cards in images:
            if tiles:
                hdus.append(fits.CompImageHDU(values, fits.Header(cards), **tiles))
            else:
                hdus.append(fits.ImageHDU(values, fits.Header(cards)))
        hdus.writeto(tmp_path / name, overwrite=True)
        return tmp_path / name

    return save


def spt(maps=(), matrix=None, names="TQU", **cards):
    """Maps in mK and weights in mK⁻², with spt3g_software's cards: FLATPOL is only on the maps."""
    base = CARDS | {"MAPTYPE": "FLAT", "POLCCONV": "COSMO", "UNITS": "Tcmb", "WEIGHTED": False, "FLATPOL": False}
    base |= {"OVERFLOW": 3.5} | cards
    images = [(plane, base | {"ISWEIGHT": False, "POLTYPE": name}) for name, plane in zip(names, maps, strict=False)]
    del base["FLATPOL"]
    pairs = {} if matrix is None else {name: at for name, at in PAIRS.items() if max(at) < len(matrix)}
    return images + [(matrix[at], base | {"ISWEIGHT": True, "WTYPE": name}) for name, at in pairs.items()]


def scanned(count=6):
    """The weights (3, 3, ny, nx) in mK⁻² of pixels that were each seen at a few random angles."""
    angle = np.random.default_rng(1).uniform(0, np.pi, (count, *SHAPE))
    response = np.array([np.ones_like(angle), np.cos(2 * angle), np.sin(2 * angle)])
    return 1e5 * np.einsum("in...,jn...->ij...", response, response)


def test_spts_own_files(data):
    north, flat, deep, alone = (
        read_maps(data / "maps" / "spt3g" / f"{name}.fits.gz") for name in ("zea_north", "zea_flat", "zea_W", "T_and_W")
    )
    np.testing.assert_array_equal(north.data[0], 1e3 * fits.getdata(data / "maps/spt3g/zea_north.fits.gz"))
    np.testing.assert_allclose(flat.data, north.data, atol=1e-4)
    assert (north.notes, north.weights, north.frame, flat.frame) == ((), None, Frame(), Frame(flat=True))
    np.testing.assert_array_equal(deep.data, north.data)
    for weights in deep.weights, read_depth([data / "maps/spt3g/zea_W.fits.gz"], north.geometry):
        for plane, level in zip((weights.t, weights.qq, weights.uu, weights.qu), (4, 2, 2, 0), strict=True):
            np.testing.assert_allclose(plane, level, rtol=1e-14)
        assert (weights.notes, weights.relative) == ((), False)
    np.testing.assert_array_equal(alone.data, north.data[:1])
    # These weights are near 1 in mK⁻², which no map of 95 µK can have.
    assert alone.weights.relative
    assert "not its level" in alone.notes[0]
    weighted = data / "maps/spt3g/T_weighted.fits.gz"
    with pytest.raises(InputError, match=r"WEIGHTED.*--ivar"):
        read_maps(weighted)
    divided = read_maps(weighted, weights=[data / "maps/spt3g/T_and_W.fits.gz"])
    np.testing.assert_allclose(divided.data, alone.data, atol=1e-10)


def stored(values, cards, how):
    """The same sky, with its axes stored another way."""
    if how == "transposed":
        swap = str.maketrans("12", "21")
        return values.swapaxes(-1, -2), {key.translate(swap): value for key, value in cards.items()}
    for axis in how:
        values = np.flip(values, -axis)
        cards = cards | {f"CDELT{axis}": -cards[f"CDELT{axis}"]}
        cards[f"CRPIX{axis}"] = values.shape[-axis] + 1 - cards[f"CRPIX{axis}"]
    return values, cards


@pytest.mark.parametrize("how", [(), (1,), (2,), (1, 2), "transposed"])
@pytest.mark.parametrize(("ra", "iau"), [(0, False), (30, True), (70, False), (175, False), (280, True)])
def test_flat_polarization_about_the_pole(save, how, iau, ra):
    """On a conformal polar projection north is turned by the RA, so it may lie along any axis of the file."""
    offset = 60 * np.sin(np.radians(ra)), -60 * np.cos(np.radians(ra))
    cards = CARDS | {"CRVAL1": 0.0, "CRVAL2": -90.0, "CRPIX1": 16.5 + offset[0], "CRPIX2": 12.5 + offset[1]}
    cards |= {"CTYPE1": "RA---STG", "CTYPE2": "DEC--STG"}
    alpha = np.radians(WCS(fits.Header(cards)).wcs_pix2world(*np.indices(SHAPE)[::-1], 0)[0])
    # North is at α east of the file's up, and an IAU angle runs from north through east.
    turned = (TQU[1] + 1j * TQU[2]) * np.exp((2j if iau else -2j) * alpha)
    cards |= {"BUNIT": "uK", "POLCCONV": "IAU" if iau else "COSMO"}
    flat = np.array([TQU[0], turned.real, turned.imag])
    north = read_maps(save(stored(TQU, cards, how)))
    np.testing.assert_allclose(
        read_maps(save(stored(flat, cards | {"FLATPOL": True}, how))).data, north.data, atol=1e-5
    )
    np.testing.assert_allclose(read_maps(save(stored(flat, cards, how)), flat_pol=True).data, north.data, atol=1e-5)


def test_flat_pol_overrules_the_header_and_is_not_written(save, tmp_path):
    path = save(*spt(TQU / 1e3, FLATPOL=True))
    np.testing.assert_allclose(read_maps(path).data, TQU)
    np.testing.assert_array_equal(as_maps(TQU, pixel_arcmin=2, flat_pol=True).data, TQU)
    overruled = read_maps(path, flat_pol=False)
    np.testing.assert_allclose(overruled.data, PATCH.to_grid(TQU))
    assert "FLATPOL" in overruled.notes[0]
    write_map(tmp_path / "out.fits", TQU, PATCH, content="CMB", unit="uK", settings={})
    assert fits.getheader(tmp_path / "out.fits")["FLATPOL"] is False
    np.testing.assert_allclose(read_maps(tmp_path / "out.fits").data, TQU)


@pytest.mark.parametrize("cards", [{}, {"POLCCONV": "IAU"}, {"FLATPOL": True}, {"POLCCONV": "IAU", "FLATPOL": True}])
def test_weighted_maps_are_divided_by_their_matrix(save, cards):
    matrix = scanned()
    plain = read_maps(save(*spt(TQU / 1e3, matrix, **cards)))
    matrix[..., 0, 0], matrix[..., 1, 1] = 0, scanned(2)[..., 1, 1]
    weighted = np.einsum("ij...,j...->i...", matrix, TQU / 1e3)
    expected = plain.data.copy()
    expected[:, [0, 1], [0, 1]] = np.nan
    together = save(*spt(weighted, matrix, WEIGHTED=True, **cards))
    alone = save(*spt(weighted, WEIGHTED=True, **cards), name="alone.fits")
    apart = save(*spt((), matrix, **cards), name="weights.fits")
    for maps in read_maps(together), read_maps(alone, weights=[apart]), read_maps(alone, weights=matrix):
        np.testing.assert_allclose(maps.data, expected, atol=1e-7)
        np.testing.assert_allclose(maps.weights.qu, np.where(np.isnan(expected[0]), 0, plain.weights.qu), atol=1e-12)
    np.testing.assert_allclose(read_depth([together], PATCH).qu, maps.weights.qu, atol=1e-12)
    np.testing.assert_allclose(read_depth([apart], PATCH, default=maps.frame).qu, maps.weights.qu, atol=1e-12)


def test_weighted_maps_with_diagonal_weights(save):
    diagonal = np.einsum("ii...->i...", scanned()) / 1e6
    for planes, weights in (slice(0, 3), diagonal), (slice(1, 3), diagonal), (slice(0, 1), diagonal[0]):
        path = save(((TQU * diagonal)[planes], CARDS | {"WEIGHTED": True, "BUNIT": "1/uK"}))
        np.testing.assert_allclose(read_maps(path, weights=[weights]).data, PATCH.to_grid(TQU[planes]))


def test_lossy_tiles_with_an_empty_border(save):
    matrix = scanned(40)
    matrix[..., :5] = 0
    weights = read_maps(save(*spt(TQU / 1e3, matrix), tiles={"compression_type": "RICE_1"})).weights
    exact = read_maps(save(*spt(TQU / 1e3, matrix))).weights
    np.testing.assert_allclose(weights.qq, exact.qq, rtol=0.02)


@pytest.mark.parametrize(
    ("images", "reason"),
    [
        (lambda: spt((), scanned()), "weights or masks, and no map"),
        (lambda: spt((), scanned()[:1, :1]), "weights or masks, and no map"),
        (lambda: spt(TQU, scanned()[:1, :1], WEIGHTED=True), "no weight for Q"),
        (lambda: spt(TQU[:1], scanned(), WEIGHTED=True), "mixes T, Q and U"),
        (lambda: spt(TQU, scanned(1), WEIGHTED=True), "singular all over"),
        (lambda: spt(TQU[:1], WEIGHTED=True) + spt(TQU[1:], names="QU"), "Only some"),
        (lambda: spt(TQU[:2], FLATPOL=True) + spt(TQU[2:], names="U"), "FLATPOL is true"),
        (lambda: spt(TQU, FLATPOL="perhaps"), "FLATPOL .* T or F"),
        (lambda: spt(TQU, UNITS="Power"), "'Power' .UNITS"),
        (lambda: spt(TQU, names="TEB"), "E or B"),
        (lambda: spt(TQU, RADESYS="ALTAZ", COORDREF="Local"), "azimuth"),
        (lambda: spt(TQU, names="TTT"), "several temperature maps"),
        (lambda: [(TQU, FLAT | {"CTYPE3": "FREQ"})], "several temperature maps.*FREQ"),
        (lambda: [(TQU[:2, None], FLAT | {"CTYPE3": "STOKES", "CTYPE4": "FREQ"})], "several temperature maps"),
        (lambda: [(TQU[i], FLAT | {"FREQ": band}) for i, band in enumerate(["f090", "f150"])], "f090, f150"),
    ],
)
def test_refusals(save, images, reason):
    with pytest.raises(InputError, match=reason):
        read_maps(save(*images()))


@pytest.mark.parametrize("pixel", [0.5, 2.0, 12.0])
def test_frequencies_are_told_from_polarization_by_their_values(pixel):
    rng = np.random.default_rng(2)
    sky = gaussian_filter(rng.normal(size=(3, 320, 320)), (0, 8 / pixel, 8 / pixel))
    sky *= 90 / sky.std()
    noise = 30 / pixel * rng.normal(size=sky.shape)
    noise[:, :40] = np.nan
    for count in 2, 3:
        with pytest.raises(InputError, match="several temperature maps"):
            as_maps(sky[0] + noise[:count], pixel_arcmin=pixel)
    source = np.zeros(sky.shape)
    source[:, 100:110, 100:110] = 1e5
    leaking = sky * [[[1]], [[0.05]], [[0.05]]] + 0.02 * sky[0]
    # Q and U as bright as T, as under a bad atmosphere, are still independent of it.
    for maps in leaking + noise + source, sky + noise, (sky + 10 * noise)[1:]:
        np.testing.assert_array_equal(as_maps(maps, pixel_arcmin=pixel).data, maps)


@pytest.mark.parametrize(
    "name", ["UNWEIGHTED", "IVAR_WEIGHTED_COADD", "MASKED", "DISCOVERY", "SIGMA_CLIPPED", "TERRA", "FREQ-MAP"]
)
def test_a_name_that_only_resembles_a_weights(save, name):
    maps = read_maps(save((TQU, FLAT | {"EXTNAME": name})))
    np.testing.assert_array_equal(maps.data, TQU)
    assert (maps.weights, maps.notes) == (None, ())


def test_weights_beside_maps_in_other_files(save):
    ivar, bare = 1 + TQU**2, {key: value for key, value in FLAT.items() if key != "BUNIT"}
    maps = (TQU / 1e3, FLAT | {"BUNIT": "mK", "EXTNAME": "UNWEIGHTED"})
    for values, cards in [
        (ivar * 1e6, {"EXTNAME": "IVAR"}),
        (ivar * 1e12, {"EXTNAME": "WEIGHTS", "BUNIT": "K^-2"}),
        (1e-6 / ivar, {"EXTNAME": "VARIANCE"}),
        (1e-3 / ivar**0.5, {"EXTNAME": "RMS"}),
    ]:
        path = save(maps, (ivar[0], bare | {"EXTNAME": "HITS"}), (values, bare | cards))
        for weights in read_maps(path).weights, read_depth([path], read_maps(path).geometry):
            np.testing.assert_allclose([weights.t, weights.qq, weights.uu], ivar)
    spoilt = read_maps(save(maps, (-ivar, bare | {"EXTNAME": "IVAR"})))
    assert spoilt.weights is None
    assert "not used" in spoilt.notes[0]


def test_the_cards_of_acts_releases(save):
    stokes = {"CTYPE3": "STOKES", "CRPIX3": 1.0, "CRVAL3": 1.0, "CDELT3": 1.0, "CUNIT3": ""}
    cards = FLAT | stokes | {"TELESCOP": "act", "FREQ": "f150", "POLCCONV": "IAU", "EXTNAME": "FREQ-MAP"}
    maps = read_maps(save((TQU * [[[1]], [[1]], [[-1]]], cards)))
    np.testing.assert_array_equal(maps.data, TQU)
    assert maps.notes == ()
    weights = read_depth([save((TQU**2, cards | {"BUNIT": "uK^-2"}))], maps.geometry)
    np.testing.assert_array_equal([weights.t, weights.qq, weights.uu], TQU**2)
    with pytest.raises(InputError, match="not one of CMB temperature"):
        read_maps(save((TQU, cards | {"BUNIT": "uK^-2"})))


COS, SIN = np.cos(0.5), np.sin(0.5)
MATRIX = {(1, 1): COS, (1, 2): -SIN, (2, 1): SIN, (2, 2): COS}
OLD_CARDS = {
    "PC001001": ("TAN", {f"PC{i:03}{j:03}": value for (i, j), value in MATRIX.items()}),
    "PC01_01": ("TAN", {f"PC{i:02}_{j:02}": value for (i, j), value in MATRIX.items()}),
    "CD001001": ("ZEA", {f"CD{i:03}{j:03}": value * (-1) ** i / 20 for (i, j), value in MATRIX.items()}),
    "old after new": ("TAN", {"PC1_2": 0.1, "PC001002": 0.2}),
    "PROJP1": ("CEA", {"PROJP1": 0.5}),
    "PV02_01": ("CEA", {"PV02_01": 0.5}),
    "PROJP2": ("SIN", {"PROJP1": 0.1, "PROJP2": 0.2}),
}


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
@pytest.mark.parametrize("name", OLD_CARDS)
def test_old_cards_give_the_positions_that_astropy_does(save, name):
    code, old = OLD_CARDS[name]
    cards = FLAT | {"CTYPE1": f"RA---{code}", "CTYPE2": f"DEC--{code}", "CRVAL1": 40.0} | old
    projection = read_maps(save((TQU, cards))).geometry.projection
    row, column = np.indices(SHAPE)
    expected = WCS(fits.Header(cards)).wcs_pix2world(column, row, 0)
    np.testing.assert_allclose(np.degrees(projection.sky(row, column)), expected, atol=1e-10)
    projection.wcs.wcs.crval += 1
    np.testing.assert_allclose(projection.wcs.wcs_pix2world(column, row, 0), expected, atol=1e-10)


def test_a_mask_in_b1950_is_not_on_a_map_in_j2000(save):
    bare = {key: value for key, value in CARDS.items() if key != "RADESYS"}
    assert read_weights(save((TQU[0] ** 2, bare | {"RADESYS": "FK5", "EQUINOX": 2000.0})), PATCH).shape == (1, *SHAPE)
    for old in {"RADECSYS": "FK4"}, {"EPOCH": 1950.0}:
        with pytest.raises(InputError, match="FK4"):
            read_weights(save((TQU[0] ** 2, bare | old)), PATCH)


@pytest.mark.parametrize("how", [(), (1,), "transposed"])
@pytest.mark.parametrize(("code", "unit"), [("CAR", "deg"), ("CEA", "deg"), ("MER", "arcmin")])
@pytest.mark.parametrize(("reference", "region"), [(360.5, (175, 185)), (1.0, (100, 110)), (720.0, (355, 5))])
def test_a_region_past_the_seam_is_written_with_a_finite_wcs(save, tmp_path, how, code, unit, reference, region):
    step = 0.5 if unit == "deg" else 30.0
    cards = FLAT | {"CTYPE1": f"RA---{code}", "CTYPE2": f"DEC--{code}", "CUNIT1": unit, "CUNIT2": unit}
    cards |= {"CDELT1": -step, "CDELT2": step, "CRPIX1": reference}
    ra = np.tile((reference - 1 - np.arange(720)) / 2 % 360, (24, 1))
    path = save(stored(2 + np.sin(np.radians(ra)), cards, how))
    maps = read_maps(path, region=(*region, -3, 3))
    write_map(tmp_path / "out.fits", maps.data[0], maps.geometry, content="CMB", unit="uK", settings={})
    values, header = fits.getdata(tmp_path / "out.fits", header=True)
    wcs = WCS(header)
    longitude = wcs.wcs_pix2world(*np.indices(values.shape)[::-1], 0)[wcs.wcs.lng]
    np.testing.assert_allclose(values, 2 + np.sin(np.radians(longitude)), atol=1e-9)
    np.testing.assert_array_equal(read_weights(path, maps.geometry), maps.data)


@pytest.mark.parametrize("factor", [1, -1, 1e-6, 1e6])
def test_unseen_in_any_unit_and_convention(factor):
    maps = TQU.astype("f4")
    maps[2, 3, 4] = -1.6375e30 * factor
    assert np.argwhere(unseen(maps)).tolist() == [[2, 3, 4]]
    read = as_maps(maps, pixel_arcmin=2)
    np.testing.assert_array_equal(np.isnan(read.data), unseen(maps))
    assert read.notes[-1].startswith("1 of the 768 pixels")
    assert not unseen(np.array([np.nan, np.inf, 0])).any()
    assert not unseen(np.arange(3)).any()
