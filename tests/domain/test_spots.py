"""The clouds of a wide map: one list from all its tiles, and a mask on its own pixels."""

import ducc0
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS

import flatrec as fr
from flatrec.diagnostics.result import Cloud, Diagnosis, Finding
from flatrec.domain import spots
from flatrec.io.geometry import Geometry
from flatrec.io.healpix import Healpix
from flatrec.io.projection import Projection
from flatrec.maps.place import Place
from tests.reference import curved, wide

EXPERIMENT = fr.Experiment(noise_t=20, beam=15, lmin=50, lmax=400)
LON, LAT = 0.0, -38.0  # on the seam of longitude, and where tiles meet


def dusty(spectra, where):
    """T at these colatitudes and longitudes, with a cloud of σ = 1.2°."""
    rng, l = np.random.default_rng(0), curved.multipoles(600)
    beam = curved.gaussian_beam(15, 600)[l]
    t = curved.gaussian_sky(spectra.lensed.table, 600, rng)[0] * beam + 20 * curved.ARCMIN * curved.white_alm(rng, 600)
    dust = wide.at((curved.white_alm(rng, 600) * beam * (l > 50) / np.maximum(l, 1) ** 1.3)[None], 0, where)[0]
    return wide.at(t[None], 0, where)[0] + 600 * dust / dust.std() * np.exp(-(degrees_off(where) ** 2) / (2 * 1.2**2))


def degrees_off(where):
    places = SkyCoord(where[..., 1], np.pi / 2 - where[..., 0], unit="rad")
    return places.separation(SkyCoord(LON, LAT, unit="deg")).deg


def image(spectra, path):
    """With RA rising along the rows, as flatrec does not keep it."""
    header = wide.car(-50, -26, 36, 12)
    header["CDELT1"] *= -1
    where = wide.places(header)
    wide.write(path, dusty(spectra, where), header)
    return where, np.ones(where.shape[:-1], bool)


def healpix(spectra, path):
    """NESTED and galactic."""
    where = ducc0.healpix.Healpix_Base(256, "NEST").pix2ang(np.arange(Healpix(256).size))
    seen = degrees_off(where) < 13
    values = np.full(len(where), -1.6375e30)
    values[seen] = dusty(spectra, where[seen])
    table = fits.BinTableHDU.from_columns([fits.Column("TEMPERATURE", "E", "uK", array=values)])
    table.header.update(PIXTYPE="HEALPIX", ORDERING="NESTED", NSIDE=256, COORDSYS="G")
    table.writeto(path)
    return where, seen


@pytest.mark.slow
@pytest.mark.parametrize("kind", [image, healpix])
def test_the_mask_is_on_the_maps_own_pixels_and_passes_the_check(kind, spectra, tmp_path):
    where, seen = kind(spectra, path := tmp_path / "map.fits")
    fr.Survey(path, spectra, EXPERIMENT, "tt", workers=1).check().write(tmp_path / "out")
    result = fr.read(tmp_path / "out")
    assert "cloud" in [finding.kind for finding in result.findings]
    assert not result.mask[(degrees_off(where) < 1.2) | ~seen].any()
    assert result.mask[seen & (degrees_off(where) > 7)].mean() > 0.95
    ax = result.plot("sources").axes[0]
    drawn = ax.wcs.wcs_pix2world(ax.lines[0].get_xydata()[:48].mean(axis=0)[None], 0)[0]
    assert degrees_off(np.radians([90 - drawn[1], drawn[0]])) < 2
    assert fr.Survey(path, spectra, EXPERIMENT, "tt", workers=1, mask=tmp_path / "out/check_mask.fits").check().passed


def cloud(ra, dec, radius=120.0, chance=0.0):
    return Cloud(0, 0, "T", 10, 8, chance, radius, ra, dec)


@pytest.mark.parametrize(("ra", "dec"), [(180.3, 10.0), (40.0, 89.0)])
def test_a_hole_is_round_across_the_seam_and_over_the_pole(ra, dec):
    header = wide.car(-90, 90, 360, 60)
    geometry = Geometry(Projection.from_header(dict(header), "map"), (180, 360))
    places = WCS(header).pixel_to_world(*np.indices((180, 360))[::-1])
    right = places.separation(SkyCoord(ra, dec, unit="deg")).deg > 3.2
    np.testing.assert_array_equal(spots.outside_on_the_sky([cloud(ra, dec, 192)], Place.of(geometry)), right)


def tile(*clouds):
    return Diagnosis((9, 9), 1.0, {}, {}, {}, {}, (), (Finding("cloud", ""),) if clouds else (), clouds)


def test_many_tiles_raise_no_more_false_alarms_than_one():
    doubtful, certain = tile(cloud(10, 10, chance=1e-3)), tile(cloud(50, 10, chance=1e-9))
    assert spots.without_chance_clouds([doubtful]) == [doubtful]
    assert spots.without_chance_clouds([doubtful, *[tile()] * 30]) == [tile()] * 31
    assert spots.without_chance_clouds([doubtful, certain, *[tile()] * 30])[:2] == [doubtful, certain]


def test_a_cloud_that_two_tiles_found_is_listed_once():
    tiles = [tile(cloud(10, 10)), tile(cloud(10.1, 10), cloud(13, 10))]
    assert spots.distinct_clouds(tiles) == (cloud(10, 10), cloud(13, 10))
