"""Catalogues, in the forms that people keep them, and their places on a map."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from flatrec import InputError
from flatrec.io.catalogues.catalogue import Catalogue, catalogue_pixels, read_catalogue
from flatrec.io.geometry import Geometry
from flatrec.io.projection import Projection

RA, DEC = [359.5, 15.25], [-0.5, 30.125]


@pytest.mark.parametrize("suffix", ["fits", "fits.gz", "ecsv", "csv"])
def test_what_astropy_writes(tmp_path, suffix):
    table = Table({"name": ["ACT-CL J2358", "a, b"], "RADeg": RA, "decDeg": DEC, "z": [0.3, np.nan], "RA_err": [1, 2]})
    table["radius"] = [2.0, 3.0] if suffix == "csv" else [120.0, 180.0]
    table["radius"].unit = "arcsec"
    table.write(path := tmp_path / f"catalogue.{suffix}")
    catalogue = read_catalogue(path)
    read = [catalogue.ra, catalogue.dec, catalogue.redshift, catalogue.radius]
    np.testing.assert_allclose(read, [RA, DEC, [0.3, np.nan], [2, 3]])
    assert catalogue.weight is None


@pytest.mark.parametrize(
    "text",
    [
        "-0.5 -0.5\n15.25 30.125\n",
        "# RA and Dec of my sources\n# name ra_deg dec_deg\nJ1 359.5 -0.5  # bright\n\n3C48 15.25 30.125",
        "# RA, Dec\n359.5 -0.5\n15.25 30.125\n",
        "Sources\nDec;RA;note\n\u22120,5;359,5;\n30,125;15,25;a b\n",
        "\ufeffid\t_RAJ2000\t_DEJ2000\r\nx y\t359.5\t-0.5\r\n\t15.25\t30.125\r\n",
        "RA [deg]  Dec [deg]\n359.5 -0.5\n15.25 30.125\n",
        "RA,DEC\n23:58:00,-00:30:00\n01h01m00s,+30d07m30s\n",
        "ra (hours),dec (arcmin)\n23.966666666667,-30\n1.016666666667,1807.5\n",
        "|ra|dec|\n|--|--|\n|359.5|-0.5|\n|15.25|30.125|\n",
    ],
)
def test_text_as_people_type_it(tmp_path, text):
    (path := tmp_path / "catalogue.txt").write_bytes(text.encode())
    catalogue = read_catalogue(path)
    np.testing.assert_allclose([catalogue.ra, catalogue.dec], [RA, DEC])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "holds no catalogue"),
        ("1 20.0 30.0\n", "no header"),
        ("x,y\n1,2\n", "no header"),
        ("name ra dec\nAbell 370 39.9 -1.5\n", "Line 2 .* 4 cells"),
        ("ra,dec\n1,2\n3,\n", "Line 3 .* not on the sky"),
        ("ra,dec\n10,120\n", "not on the sky"),
        ("ra,dec\n10,north\n", "'north'"),
        ("ra,dec,radius[Mpc]\n1,2,3\n", "not an angle"),
        ("ra,dec,radius\n1,2,-3\n", "negative"),
        ("SIMPLE  = nothing", "Cannot read"),
    ],
)
def test_what_cannot_be_read_is_refused(tmp_path, text, words):
    (path := tmp_path / "catalogue.txt").write_text(text)
    with pytest.raises(InputError, match=words):
        read_catalogue(path)


def test_galactic_positions(tmp_path):
    (path := tmp_path / "catalogue.txt").write_text("GLON GLAT\n0 0\n")
    catalogue = read_catalogue(path)
    assert (catalogue.ra[0], catalogue.dec[0]) == pytest.approx((266.405, -28.936), abs=1e-3)


@pytest.mark.parametrize("code", ["CAR", "CEA", "TAN", "ZEA", "SIN"])
@pytest.mark.parametrize("axes", [("RA--", "DEC-"), ("DEC-", "RA--"), ("GLON", "GLAT")])
@pytest.mark.parametrize("sign", [1, -1])
def test_objects_land_on_their_pixels_across_the_seam_and_far_ones_do_not(code, axes, sign):
    header = {"CTYPE1": f"{axes[0]}-{code}", "CTYPE2": f"{axes[1]}-{code}", "CRVAL1": 0.0, "CRVAL2": 0.0}
    header |= {"CRPIX1": 25.0, "CRPIX2": 12.0, "CDELT1": 0.1 * sign, "CDELT2": 0.1}
    geometry = Geometry(Projection.from_header(header, "map"), (30, 40))
    rows, columns = np.array([0, 29, 7, 20]), np.array([29, 0, 13, 3])
    lon, lat = (np.degrees(angle[rows, columns]) for angle in geometry.sky_positions())
    frame = "galactic" if "GLON" in axes else "icrs"
    place = SkyCoord(np.r_[lon + 180, lon + 120, lon + 240, lon], np.r_[-lat, lat, lat, lat], unit="deg", frame=frame)
    found = np.array(catalogue_pixels(Catalogue(place.icrs.ra.deg, place.icrs.dec.deg), geometry))
    np.testing.assert_allclose(found[:, -4:], [rows, columns], atol=1e-6)
    assert not (abs(found[:, :-4]) < 100).all(axis=0).any()


def test_a_cylindrical_map_far_from_its_reference_point():
    header = {"CTYPE1": "RA---CAR", "CTYPE2": "DEC--CAR", "CRVAL1": 0.0, "CRVAL2": 0.0}
    header |= {"CRPIX1": 1821.0, "CRPIX2": 1.0, "CDELT1": -0.1, "CDELT2": 0.1}
    geometry = Geometry(Projection.from_header(header, "map"), (30, 40))
    found = catalogue_pixels(Catalogue(np.array([181.0, 179.0]), np.array([1.0, 2.0])), geometry)
    np.testing.assert_allclose(found, [[10, 20], [10, 30]], atol=1e-6)
