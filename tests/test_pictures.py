"""The maps in reports, and their coordinates."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from flatrec.io.geometry import Geometry
from flatrec.io.healpix import Healpix
from flatrec.io.projection import Projection
from flatrec.maps.place import SpherePlace
from flatrec.report.picture import Picture
from flatrec.report.plots import png

PLAIN = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CRVAL1": 0.0, "CRVAL2": 0.0}
PLAIN |= {"CRPIX1": 300.0, "CRPIX2": 2000.0, "CDELT1": -0.01, "CDELT2": 0.01}
HEADERS = {
    "across RA = 0": PLAIN,
    "mirrored": PLAIN | {"CDELT1": 0.01},
    "Dec first": PLAIN | {"CTYPE1": "DEC--CAR", "CTYPE2": "RA---CAR"},
    "far from its reference": PLAIN | {"CRPIX1": 18_300.0},
    "galactic and turned": PLAIN | {"CTYPE1": "GLON-ZEA", "CTYPE2": "GLAT-ZEA", "CRVAL2": 50.0, "CROTA2": 110.0},
}


@pytest.mark.parametrize("name", HEADERS)
def test_a_thinned_map_keeps_its_place_on_the_sky(name):
    geometry = Geometry(Projection.from_header(HEADERS[name], "map"), (120, 900))
    wcs = WCS(fits.Header(HEADERS[name]))
    wcs.wcs.bounds_check(False, False)
    true = np.array(wcs.wcs_pix2world(*np.indices((120, 900))[::-1], 0))
    images = dict(zip("xy", np.cos(np.radians(geometry.layout.to_canonical(true) - 45)), strict=True))
    picture = Picture.showing(images, np.ones(geometry.shape), geometry.pixel_arcmin, geometry)
    assert max(picture.images.shape) == 450
    shown = picture.drawing("").axes[0].wcs.wcs_pix2world(*np.indices(picture.images.shape[1:])[::-1], 0)
    np.testing.assert_allclose(np.cos(np.radians(np.array(shown) - 45)), picture.images, atol=1e-6)


@pytest.mark.parametrize(("system", "label"), [("galactic", "Galactic longitude"), ("ecliptic", "ecliptic longitude")])
def test_a_whole_sphere_is_drawn_in_its_own_coordinates(system, label):
    pixels = Healpix(16, False, system)
    picture = Picture.of_written({"y": pixels.base.pix2vec(np.arange(pixels.size))[:, 1]}, SpherePlace(pixels))
    figure = picture.drawing("")
    assert png(figure)
    assert figure.axes[0].coords[0].get_axislabel() == label
    column, row = figure.axes[0].wcs.wcs_world2pix(90, 0, 0)
    assert picture.images[0, round(float(row)), round(float(column))] > 0.99


def test_a_picture_that_was_stored_without_coordinates_has_offsets():
    picture = Picture.of({"titles": np.array(["κ"]), "images": np.eye(121)[None], "pixel": np.array([2.0, 2.0])})
    ax = picture.drawing("").axes[0]
    ticks = {label.get_text(): place for label, place in zip(ax.get_xticklabels(), ax.get_xticks(), strict=True)}
    assert ax.get_xlabel() == "east [deg]"
    assert (ticks["1"], ticks["0"]) == pytest.approx((30, 60))
