"""A lensed sphere in the files that surveys write, and its curved-sky estimate. Only the spectra are flatrec's."""

from functools import cached_property

import ducc0
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from tests.reference import curved


def zea(height, width, dec, pixel_arcmin, ra=0.0):
    """The header of a field like SPT's. Sizes are in degrees."""
    ny, nx = (round(60 * side / pixel_arcmin) for side in (height, width))
    return _header("ZEA", (ny, nx), pixel_arcmin, (ra, dec), ((nx + 1) / 2, (ny + 1) / 2))


def car(south, north, width, pixel_arcmin, ra=0.0):
    """And of one like ACT's."""
    ny, nx = (round(60 * side / pixel_arcmin) for side in (north - south, width))
    return _header("CAR", (ny, nx), pixel_arcmin, (ra, 0.0), ((nx + 1) / 2, 0.5 - 60 * south / pixel_arcmin))


def _header(projection, shape, pixel_arcmin, value, pixel):
    cards = {"NAXIS": 2, "NAXIS1": shape[1], "NAXIS2": shape[0]}
    for axis, name, sign in (1, "RA--", -1), (2, "DEC-", 1):
        cards |= {f"CTYPE{axis}": f"{name}-{projection}", f"CUNIT{axis}": "deg"}
        cards |= {f"CRVAL{axis}": value[axis - 1], f"CRPIX{axis}": pixel[axis - 1]}
        cards |= {f"CDELT{axis}": sign * pixel_arcmin / 60}
    return fits.Header(cards)


def places(header):
    """Colatitude and longitude (ny, nx, 2)."""
    lon, lat = WCS(header, naxis=2).wcs_pix2world(*np.indices((header["NAXIS2"], header["NAXIS1"]))[::-1], 0)
    return np.radians(np.stack([90 - lat, lon % 360], axis=-1))


def at(alm, spin, where):
    options = {"spin": spin, "lmax": curved.lmax_of(alm), "loc": where.reshape(-1, 2), "epsilon": 1e-6}
    return ducc0.sht.synthesis_general(alm=alm.astype(complex), **options).reshape(-1, *where.shape[:-1])


def stokes(teb, where):
    """Q and U are along north, in HEALPix's convention."""
    return np.concatenate([at(teb[:1], 0, where), at(teb[1:], 2, where)])


def write(path, maps, header):
    header = header.copy()
    header["BUNIT"], header["POLCCONV"] = "uK", "COSMO"
    fits.writeto(path, np.asarray(maps, "f"), header, overwrite=True)
    return path


def between(alm, low, high):
    """With only the multipoles from `low` to below `high`."""
    alm = curved.truncated(alm, high - 1)
    return alm * (curved.multipoles(high - 1) >= low)


class WideSky:
    """`teb` has the beam and white noise in it, and multipoles up to `band`."""

    def __init__(self, spectra, *, noise, beam, lmax, lmin=100, band=None, seed=0, phi=None):
        self.spectra, self.options = spectra, {"noise_t": noise, "beam": beam, "lmin": lmin, "lmax": lmax}
        band = band or lmax + 300
        L = np.maximum(np.arange(spectra.phi.lmax + 1.0), 1)
        phi = spectra.phi.table * (L / (L + 1)) ** 2 if phi is None else phi  # flatrec keeps the flat sky's
        self.lensed, self.kappa = curved.lensed_sky(spectra.unlensed.table, phi, band, seed, headroom=500)
        self.signal = self.lensed * curved.gaussian_beam(beam, band)[curved.multipoles(band)]
        rng = np.random.default_rng([seed, 1])
        levels = noise * curved.ARCMIN * np.sqrt([1, 2, 2])
        self.noise = np.array([level * curved.white_alm(rng, band) for level in levels])
        self.teb = self.signal + self.noise

    def estimate(self, estimator="gmv", kappa_lmax=1000):
        tables = self.spectra.lensed.table, self.spectra.gradient.table
        return curved.CurvedEstimator(*tables, estimator=estimator, kappa_lmax=kappa_lmax, **self.options)(self.teb)

    @cached_property
    def gmv(self):
        return self.estimate()


def areas(where):
    """Of an image's pixels."""
    theta, phi = np.moveaxis(where, -1, 0)
    unit = np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    return np.linalg.norm(np.cross(*np.gradient(unit, axis=(1, 2)), axis=0), axis=0)


def alm_of(image, where, lmax):
    """Of the image, with 0 over the rest of the sphere."""
    values = (image * areas(where)).reshape(1, -1)
    return ducc0.sht.adjoint_synthesis_general(map=values, spin=0, lmax=lmax, loc=where.reshape(-1, 2), epsilon=1e-6)[0]


def inner_comparison(kappa, expected, header, low, high, edge=2.5):
    """`by_block` for an image and alm, both cut to these multipoles, away from the image's edges."""
    where, n = places(header), round(edge / abs(header["CDELT1"]))
    depths = (np.minimum(np.arange(size), np.arange(size)[::-1]) / n for size in kappa.shape)
    taper = np.outer(*(np.sin(np.pi / 2 * np.clip(1.5 * depth - 0.5, 0, 1)) ** 2 for depth in depths))
    inner, images = where[n:-n, n:-n], (kappa, at(expected[None], 0, where)[0])
    found, true = (at(between(alm_of(each * taper, where, high), low, high)[None], 0, inner)[0] for each in images)
    return by_block(found, true, inner)


def by_block(found, expected, where, degrees=8.0):
    """The slope of `found` on `expected` and their correlation, in cells of about this side that tile the sphere.

    A cell counts if it holds at least half as many points as is usual.
    """
    theta, phi = np.degrees(where.reshape(-1, 2).T)
    ring = np.round(theta / (180 / round(180 / degrees))).astype(int)
    cells = np.maximum(np.round(360 * np.sin(np.radians(ring * 180 / round(180 / degrees))) / degrees), 1)
    index = np.unique(1000 * ring + (phi / 360 * cells).astype(int) % cells, return_inverse=True)[1]
    a, b, count = found.ravel().astype(float), expected.ravel(), np.bincount(index)
    ab, aa, bb = (np.bincount(index, each)[count > np.median(count) / 2] for each in (a * b, a * a, b * b))
    return ab / bb, ab / np.sqrt(aa * bb)
