"""Catalogues as surveys, journals and archives publish them, and the columns that are taken from them."""

import gzip

import numpy as np
import pytest
from astropy import units
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, Table
from astropy.wcs import WCS

from flatrec import FlatrecWarning, InputError
from flatrec.domain.layout import Range, Tile
from flatrec.io.catalogues.catalogue import Catalogue, catalogue_pixels, pixel_positions, read_catalogue
from flatrec.io.geometry import Geometry
from flatrec.io.projection import Projection
from flatrec.options.catalogues import CatalogueColumns
from flatrec.options.maps import Reading

RA, DEC = [30.0, 359.5], [-30.5, -0.25]
SKY = SkyCoord(RA, DEC, unit="deg")

TOPCAT = """\
# %ECSV 1.0
# ---
# datatype:
# -
#   name: ra
#   datatype: float64
#   unit: rad
# -
#   name: dec
#   datatype: float64
#   unit: rad
# -
#   name: radius
#   datatype: float64
#   unit: arcsec
ra dec radius
0.5235988 -0.5323254 120
"""

VIZIER = """\
#RESOURCE=yCat_1
#Table\tJ_refs:
Ref\tAuthor
 \t
---\t------
  1\tAbell

#Table\tJ_table1:
#Column\tRAJ2000\t(A10)\tRight ascension (J2000)\t[ucd=pos.eq.ra;meta.main]
Name\tRAJ2000\tDEJ2000\tz
\t"h:m:s"\t"d:m:s"\t
----\t----------\t---------\t-----
\t02 00 00.0\t-30 30 00\t0.350
A 2 \t23 58.0   \t-00 15   \t

#END#
"""

DESCRIPTION = """\
Byte-by-byte Description of file: table1.dat
--------------------------------------------------------------------------------
   Bytes Format Units   Label     Explanations
--------------------------------------------------------------------------------
   1-  2  I2    h       RAh       Right ascension (J2000)
   4-  5  I2    min     RAm       Right ascension (J2000)
   7- 10  F4.1  s       RAs       ? Right ascension (J2000)
      12  A1    ---     DE-       Declination sign (J2000)
  13- 14  I2    deg     DEd       Declination (J2000)
  16- 17  I2    arcmin  DEm       Declination (J2000)
  19- 20  I2    arcsec  DEs       ? Declination (J2000)
  22- 26  F5.3  ---     z         ? Redshift
--------------------------------------------------------------------------------
"""
ROWS = "02 00 00.0 -30 30 00 0.350\n23 58      -00 15\n"


@pytest.fixture
def saved(tmp_path):
    def save(text, name="catalogue.txt"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return save


def named(*texts):
    return CatalogueColumns(catalogue_columns=texts).catalogue_columns


def assert_at(catalogue, sky=SKY, arcsec=0.01):
    assert len(catalogue) == sky.size
    assert SkyCoord(catalogue.ra, catalogue.dec, unit="deg").separation(sky).arcsec.max() < arcsec


@pytest.mark.parametrize(
    "text",
    [
        "RAh RAm RAs DEd DEm DEs RAdeg DEdeg\n2 0 0 -30 30 0 30.0 -30.5\n",
        "RAh RAm RAs DEd DEm DEs\n2 0 0 -30 30 0\n",
        "DE-,DEd,DEm,RAdeg,DEdeg\n-,30,30,30.0,-30.5\n",
        "DE-,DEd,DEm,RAdeg\n-,30,30,30.0\n",
        "rad RA Dec\n5 30 -30.5\n",
        "RAd DECd\n30 -30.5\n",
        "ra_rad dec_rad\n0.5235988 -0.5323254\n",
        "RA[d:m:s],Dec[d:m:s]\n30:00:00,-30:30:00\n",
        "RA[h:m:s],Dec[d:m:s]\n02:00:00,-30:30:00\n",
        "ra_dms,dec_dms\n30:00:00,-30:30:00\n",
        "RA Dec\n(hours) (deg)\n2 -30.5\n",
        "RA1950 DE1950 RA2000 DE2000\n29.4 -30.7 30 -30.5\n",
        "RAJ2000\tDEJ2000\ndeg\tdeg\n-------\t-------\n30.0\t-30.5\n",
        "|    RA|   Dec|\n|double|double|\n|      |      |\n|  null|  null|\n   30.0  -30.5 \n",
        "| RA | Dec |\n  30 -30.5\n",
        TOPCAT,
    ],
)
def test_one_object_in_many_spellings(saved, text):
    assert_at(read_catalogue(saved(text)), SKY[:1])


def test_topcats_ecsv_has_its_units(saved):
    assert read_catalogue(saved(TOPCAT)).radius == pytest.approx([2])


def test_a_declination_of_minus_zero_degrees_keeps_its_sign(saved):
    assert_at(read_catalogue(saved("RAh RAm DEd DEm\n2 0 -30 30\n23 58 -00 15\n")))


@pytest.mark.parametrize("format", ["ascii.ecsv", "ascii.ipac", "ascii.mrt", "votable", "binary votable", "fits"])
def test_what_astropy_writes_with_units_and_gaps(tmp_path, format):
    table = Table({"name": ["ACT J0200", "b"], "RA": SKY.ra.rad * units.rad, "Dec": SKY.dec.arcmin * units.arcmin})
    table["redshift"] = MaskedColumn([0.35, 7.0], mask=[False, True])
    table["radius"] = [120.0, 30.0] * units.arcsec
    more = {"tabledata_format": "binary2"} if format.startswith("binary") else {}
    table.write(tmp_path / "table", format=format.split()[-1], **more)
    (tmp_path / "packed").write_bytes(gzip.compress((tmp_path / "table").read_bytes()))
    for name in "table", "packed":
        catalogue = read_catalogue(tmp_path / name)
        assert_at(catalogue)
        np.testing.assert_allclose([catalogue.redshift, catalogue.radius], [[0.35, np.nan], [2, 0.5]])


@pytest.mark.parametrize("mark", "\t;|")
def test_viziers_table_among_others(saved, mark):
    text = "".join(line if line[0] == "#" else line.replace("\t", mark) for line in VIZIER.splitlines(True))
    catalogue = read_catalogue(saved(text))
    assert_at(catalogue)
    np.testing.assert_allclose(catalogue.redshift, [0.35, np.nan])


def test_a_table_of_cds_with_its_readme_or_its_own_description(saved):
    saved(DESCRIPTION, "ReadMe")
    for path in saved(ROWS, "table1.dat"), saved(f"Title: Clusters\n{'=' * 80}\n{DESCRIPTION}{ROWS}", "apj_mrt.txt"):
        catalogue = read_catalogue(path)
        assert_at(catalogue)
        np.testing.assert_allclose(catalogue.redshift, [0.35, np.nan])
        assert "RAh RAm RAs and DE- DEd DEm DEs" in catalogue.note
    saved(DESCRIPTION.replace("J2000", "B1950"), "ReadMe")
    assert_at(read_catalogue(path.with_name("table1.dat")), SkyCoord(RA, DEC, unit="deg", frame="fk4").icrs)


def test_a_catalogues_own_equinox(tmp_path, saved):
    old, new = SKY.transform_to(FK4()), SKY.transform_to(FK5(equinox="J2020"))
    assert_at(read_catalogue({"RAB1950": old.ra.deg, "DEB1950": old.dec.deg}))
    Table({"RA": new.ra.deg, "DEC": new.dec.deg}, meta={"EQUINOX": 2020.0}).write(tmp_path / "new.fits")
    assert_at(catalogue := read_catalogue(tmp_path / "new.fits"))
    assert "FK5 2020" in catalogue.note
    rows = "".join(f"<TR><TD>{each.ra.deg}</TD><TD>{each.dec.deg}</TD></TR>" for each in old)
    fields = "".join(
        f'<FIELD name="{name}" ucd="pos.eq.{ucd};meta.main" ref="c" datatype="double" unit="deg"/>'
        for name, ucd in (("s_a", "ra"), ("s_d", "dec"))
    )
    text = (
        '<VOTABLE version="1.3"><RESOURCE><COOSYS ID="c" system="eq_FK4" equinox="B1950"/>'
        f"<TABLE>{fields}<DATA><TABLEDATA>{rows}</TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>"
    )
    assert_at(read_catalogue(saved(text)))


def test_what_python_holds(tmp_path):
    Table({"centre": SKY.galactic}).write(tmp_path / "coordinates.ecsv")
    records = np.rec.fromarrays([RA, DEC], names="RA,DEC")
    for source in SKY.fk4, records, tmp_path / "coordinates.ecsv", {"ra": SKY.ra.to("hourangle"), "dec": SKY.dec}:
        assert_at(read_catalogue(source))


@pytest.mark.parametrize(
    ("name", "column", "unknown"),
    [("PSZ2.fits", "REDSHIFT", 560), ("SPT-SZ.fits", "REDSHIFT", 161), ("redmapper_zlam.fit", "Z_LAMBDA", 0)],
)
def test_the_surveys_own_files(data, name, column, unknown):
    theirs, ours = fits.getdata(data / "catalogues" / name), read_catalogue(data / "catalogues" / name)
    np.testing.assert_array_equal([ours.ra, ours.dec], [theirs["RA"], theirs["DEC"]])
    np.testing.assert_array_equal(ours.redshift, np.where(theirs[column] > 0, theirs[column], np.nan))
    assert np.isnan(ours.redshift).sum() == unknown
    assert f"redshift from {column}; no weight" in ours.note


def test_redmappers_w_is_a_weight_only_on_request(data):
    path = data / "catalogues/redmapper_cent.fit"
    with pytest.warns(FlatrecWarning, match="W of .* is not taken as a weight"):
        assert read_catalogue(path).weight is None
    np.testing.assert_array_equal(read_catalogue(path, named("weight=W")).weight, fits.getdata(path)["W"])
    assert read_catalogue({"ra": RA, "dec": DEC, "w": [1, 2]}).weight.tolist() == [1, 2]


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"z": [0, -99]}, [np.nan, np.nan]),
        ({"z": np.float32([99.99, 0.5])}, [np.nan, 0.5]),
        ({"Z": [0.1, 0.1], "Z_SPEC": [0.2, -1], "Z_LAMBDA": [0.3, 0.4]}, [0.3, 0.4]),
        ({"z_phot": [0.3, 0.4], "z_spec": [0.2, -1]}, [0.2, 0.4]),
        ({band: [17, 18] for band in "griz"} | {"photoz": [0.3, 0.4]}, [0.3, 0.4]),
    ],
)
def test_redshifts(columns, expected):
    np.testing.assert_allclose(read_catalogue({"ra": RA, "dec": DEC} | columns).redshift, expected)


def test_columns_are_named_or_numbered(saved):
    rows = "A1 2 -30.5 0.3 90 1 2\nA2 23.9666666667 -0.25 0.4 30 3 4\n"
    by_name = named("ra=X[h], dec=y", "z=zz,radius=size[arcsec],weight=none")
    by_number = named("ra=2[h],dec=3,redshift=4,radius=5[arcsec]")
    for text, columns in ("id x y zz size RA weight\n" + rows, by_name), (rows, by_number):
        catalogue = read_catalogue(saved(text), columns)
        assert_at(catalogue)
        np.testing.assert_allclose([catalogue.redshift, catalogue.radius], [[0.3, 0.4], [1.5, 0.5]])
        assert catalogue.weight is None
    assert_at(read_catalogue({"l": SKY.galactic.l.deg, "b": SKY.galactic.b.deg}, named("glon=l,glat=b")))


def test_a_stacks_two_catalogues_have_their_own_positions():
    given = {"catalogue_columns": "ra=A,dec=B,radius=R"}
    assert Reading.take(given).source_columns == {"ra": "A", "dec": "B", "radius": "R"}
    assert Reading.take(given | {"catalogue": "clusters.fits"}).source_columns == {"radius": "R"}
    given = {"catalogue_columns": "ra=A,dec=B,source_ra=C,source_dec=D", "catalogue": "clusters.fits"}
    assert Reading.take(given).source_columns == {"ra": "C", "dec": "D"}


def test_a_column_that_is_not_wanted_cannot_spoil_a_catalogue(saved):
    assert_at(read_catalogue(saved("ra,dec,radius[Mpc]\n30,-30.5,1\n"), wanted=["redshift"]), SKY[:1])


@pytest.mark.parametrize(
    ("text", "columns", "words"),
    [
        ("ra,dec\n30:00:00,-30:30:00\n", (), "over 24 hours"),
        ("ra,dec\n02:75:00,-30:30:00\n", (), "above 60"),
        ("ra,dec,z\n1,2,3\n", ("redshift=zz",), "no column 'zz', only ra, dec, z"),
        ("x,y\n1,2\n", ("ra=x,dec=why",), "no column 'why', only x, y"),
        ("ra,dec\n1,2\n", ("ra=ra",), "name both ra and dec"),
        ("ra,dec\n1,2\n", ("wieght=w",), "Did you mean 'weight'"),
        ("ra,dec\n1,2\n", ("Z_LAMBDA",), "each role a column"),
        (TOPCAT + "0.1 0.2\n", (), "Cannot read the ECSV"),
        (VIZIER[: VIZIER.index("23 58")] + "23 5", (), "Cannot read the VizieR"),
        ("<VOTABLE><RESOURCE><TABLE>", (), "Cannot read the VOTable"),
        ('<VOTABLE><STREAM href="rows.bin"/></VOTABLE>', (), "fetches nothing"),
    ],
)
def test_refusals_name_the_cause(saved, text, columns, words):
    with pytest.raises(InputError, match=words):
        read_catalogue(saved(text), named(*columns))


@pytest.mark.parametrize(
    "cards",
    [
        {"RADESYS": "FK5", "EQUINOX": 2020.0},
        {"EQUINOX": 2020.0},
        {"RADESYS": "FK5", "EQUINOX": 2000.0},
        {"RADESYS": "FK4", "EQUINOX": 1950.0},
        {"EQUINOX": 1900.0},
        {"RADESYS": "ICRS", "EQUINOX": 2020.0},
    ],
)
def test_objects_land_where_astropy_puts_them_on_a_map_and_its_tiles(cards):
    header = {"CTYPE1": "RA---ZEA", "CTYPE2": "DEC--ZEA", "CRVAL1": 30.0, "CRVAL2": -30.0, "CRPIX1": 50, "CRPIX2": 50}
    header |= {"CDELT1": -0.05, "CDELT2": 0.05} | cards
    geometry = Geometry(Projection.from_header(header, "map"), (100, 100))
    catalogue, wcs = Catalogue(np.array(RA[:1]), np.array(DEC[:1])), WCS(header)
    rows, columns = catalogue_pixels(catalogue, geometry)
    np.testing.assert_allclose([columns, rows], wcs.world_to_pixel(SKY[:1]), atol=2e-4)
    np.testing.assert_allclose(pixel_positions(geometry, rows, columns), [RA[:1], DEC[:1]], atol=1e-7)

    tile = Tile(Range(-35, -25), Range(25, 35), 3.0, geometry.projection.frame).geometry
    on_tile = np.degrees(tile.projection.sky(*catalogue_pixels(catalogue, tile)))
    np.testing.assert_allclose(on_tile, wcs.wcs_pix2world(columns, rows, 0), atol=1e-6)
