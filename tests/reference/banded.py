"""A survey in three frequency bands, each with its own beam, depth and holes. Only its CMB spectra are flatrec's.

Each sphere is lensed by lenspyx, and gives as many fields as fit side by side in RA. SEDs come from astropy.
"""

import json
from typing import NamedTuple

import astropy.units as u
import numpy as np
from astropy.constants import h, k_B
from astropy.io import fits
from astropy.modeling.physical_models import BlackBody
from scipy.ndimage import binary_erosion

from tests.reference import curved, wide

GHZ = {"f090": 93.0, "f150": 145.0, "f220": 225.0}
BEAMS, NOISES = np.array([2.2, 1.4, 1.0]), np.array([8.0, 10.0, 22.0])
KNEES, SLOPE, CORRELATION = np.array([1500.0, 2700.0, 4000.0]), -3.5, 0.9
TSZ, CIB, CIB_BETA, CIB_KELVIN = 4.0, 8.0, 1.7, 12.0  # as D_3000 at 150 GHz; the tSZ's D_l goes as l^0.6
T_CMB = 2.72548 * u.K  # as in fgspectra, whose SEDs the model follows


def tsz_sed(ghz):
    x = (h * np.append(ghz, 150) * u.GHz / (k_B * T_CMB)).decompose().value
    factor = x / np.tanh(x / 2) - 4
    return factor[:-1] / factor[-1]


def cib_sed(ghz):
    nu = np.append(ghz, 150) * u.GHz
    brightness = nu.value**CIB_BETA * BlackBody(CIB_KELVIN * u.K)(nu)
    factor = brightness.to(u.uK, u.thermodynamic_temperature(nu, T_CMB)).value
    return factor[:-1] / factor[-1]


class Field(NamedTuple):
    """By band: the `cmb` (3, ny, nx) and the `tsz` through its beam, all its `foregrounds`, and `noise` by split."""

    cmb: np.ndarray
    tsz: np.ndarray
    foregrounds: np.ndarray
    noise: np.ndarray
    kappa: np.ndarray

    @property
    def splits(self):
        maps = self.cmb[:, None] + self.noise
        maps[:, :, 0] += self.foregrounds[:, None]
        return maps

    @property
    def maps(self):
        return self.splits.mean(axis=1)


class BandedSurvey:
    """SO's three middle bands on the pixels of a `header`, for an analysis up to `lmax`.

    Beams, knees and foregrounds are scaled with that, so that a coarse survey is like a fine one. `noise` multiplies
    the noise's amplitude, and `louder` the foregrounds' power.
    """

    def __init__(self, spectra, header, lmax, *, holes=10, noise=1.0, louder=1.0, atmosphere=True):
        self.spectra, self.header, self.lmax, self.atmosphere = spectra, header, lmax, atmosphere
        self.scale, self.band, self.lmin = 3000 / lmax, int(1.35 * lmax), 60
        self.beams, self.noises, self.knees = BEAMS * self.scale, NOISES * noise, KNEES / self.scale
        self.tsz_power, self.cib_power = louder * TSZ * self.scale**0.6, louder * CIB * self.scale**2
        self.where = wide.places(header)
        ny, nx = self.shape = self.where.shape[:2]
        y, x = np.indices(self.shape)
        areas = wide.areas(self.where)
        self.masks, self.ivars, pixel = np.ones((3, ny, nx)), [], 60 * abs(header["CDELT2"])
        for number, rng in enumerate(np.random.default_rng(7).spawn(3)):
            waves = np.sin(2 * np.pi * (x / nx + rng.random())) * np.cos(2 * np.pi * (0.7 * y / ny + rng.random()))
            depth = 1 + 0.4 * waves
            self.ivars.append(depth / depth.mean() * areas / (self.noises[number] * curved.ARCMIN) ** 2)
            for row, column in rng.integers(0, (ny, nx), (holes, 2)):
                self.masks[number][np.hypot(y - row, x - column) * pixel < 2.5 * self.beams[number] + pixel] = 0
        self.masks[2, :, : nx // 25] = 0

    def fields(self, seed, count=1, splits=1, lens=None):
        l, rng = curved.multipoles(self.band), np.random.default_rng([seed, 3])
        L = np.maximum(np.arange(self.spectra.phi.lmax + 1.0), 1)
        phi = self.spectra.phi.table * (L / (L + 1)) ** 2  # flatrec keeps the flat sky's
        headroom = min(500, self.spectra.phi.lmax - self.band)
        teb, kappa = curved.lensed_sky(self.spectra.unlensed.table, phi, self.band, seed, headroom=headroom, lens=lens)
        step = 2 * np.pi / count
        where = np.array([np.add(self.where, [0, number * step]) % [np.inf, 2 * np.pi] for number in range(count)])
        tszs = self.tsz(rng, where)
        cib = np.sqrt(self.cib_power * 2 * np.pi / (3000 * 3001)) * (l >= 2) * curved.white_alm(rng, self.band)
        cibs, kappas = self._in_bands(cib, cib_sed, where), wide.at(kappa[None], 0, where)[0]
        cmb = np.array([wide.stokes(teb * curved.gaussian_beam(fwhm, self.band)[l], where) for fwhm in self.beams])
        noises = np.array([splits**0.5 * self._noise(rng, where) for _ in range(splits)])
        for i in range(count):
            noise = np.swapaxes(noises[:, :, :, i], 0, 1)
            yield Field(cmb[:, :, i], tszs[:, i], tszs[:, i] + cibs[:, i], noise, kappas[i])

    def tsz(self, rng, where):
        """A Gaussian one in each band, at these places."""
        l = curved.multipoles(self.band)
        power = self.tsz_power * (l / 3000) ** 0.6 * 2 * np.pi * (l >= 2) / np.maximum(l * (l + 1.0), 1)
        return self._in_bands(np.sqrt(power) * curved.white_alm(rng, self.band), tsz_sed, where)

    def keys(self):
        """Those of a band file, without the maps."""
        l = np.geomspace(2, 20000, 200)
        foregrounds = {"model": "none", "tsz": self.tsz_power, "tsz_template": [list(l), list(l**0.6)]}
        foregrounds |= {"cib_poisson": self.cib_power, "cib_beta": CIB_BETA, "cib_temperature": CIB_KELVIN}
        bands = {}
        for name, beam, noise, knee in zip(GHZ, self.beams, self.noises, self.knees, strict=True):
            bands[name] = {"frequency": GHZ[name], "beam": beam, "noise_t": noise}
            bands[name] |= {"knee_t": knee, "slope_t": SLOPE} if self.atmosphere else {}
        common = {"lmin": self.lmin, "lmax": self.lmax, "atmosphere_correlation": CORRELATION}
        return common | {"foregrounds": foregrounds}, bands

    def write(self, folder, maps, name="survey", *, splits=None, **common):
        """Each band's `maps`, any `splits` (band, split, ...), and the band file that names them."""
        stated, bands = self.keys()
        for number, (band, keys) in enumerate(bands.items()):
            keys |= {"map": f"{name}_{band}.fits", "mask": f"mask_{band}.fits", "ivar": f"ivar_{band}.fits"}
            wide.write(folder / keys["map"], maps[number], self.header)
            fits.writeto(folder / keys["mask"], self.masks[number], self.header, overwrite=True)
            fits.writeto(folder / keys["ivar"], self.ivars[number], self.header, overwrite=True)
            if splits is not None:
                paths = [folder / f"{name}_{band}_{i}.fits" for i in range(splits.shape[1])]
                keys["splits"] = [
                    wide.write(*each, self.header).name for each in zip(paths, splits[number], strict=True)
                ]
        return write_band_file(folder / f"{name}.toml", stated | common, bands)

    def _in_bands(self, alm, sed, where):
        beams = [curved.gaussian_beam(fwhm, self.band)[curved.multipoles(self.band)] for fwhm in self.beams]
        maps = np.array([wide.at((alm * beam)[None], 0, where)[0] for beam in beams])
        return (sed(list(GHZ.values())) * maps.T).T

    def _noise(self, rng, where):
        """(band, Stokes, field, ny, nx): white at the local depth, and in T an atmosphere that is the same all over."""
        rms = np.sqrt([1, 2, 2])[None, :, None, None, None] / np.sqrt(self.ivars)[:, None, None]
        noise = rms * rng.standard_normal((3, 3, *where.shape[:-1]))
        if self.atmosphere:
            l, common = np.maximum(curved.multipoles(self.band), self.lmin), curved.white_alm(rng, self.band)
            for band, level, knee in zip(noise, self.noises, self.knees, strict=True):
                alm = CORRELATION**0.5 * common + (1 - CORRELATION) ** 0.5 * curved.white_alm(rng, self.band)
                band[0] += wide.at((level * curved.ARCMIN * (l / knee) ** (SLOPE / 2) * alm)[None], 0, where)[0]
        return noise


def combined(dataset, bands):
    """The `Split` that these maps of each band give, in the place of the dataset's own."""
    combination = dataset.domain.combination
    return combination.maps([domain.cut(maps) for domain, maps in zip(combination.domains, bands, strict=True)])


def tsz_left(dataset, tsz):
    """The rms that is left of the tSZ, over that at 150 GHz: next to holes and edges, and in all pixels."""
    alone = np.zeros((3, 3, *tsz.shape[1:]))
    alone[:, 0] = tsz
    domain, rims, inner, whole = dataset.domain, [], [], []
    at_150 = domain.combination.domains[1].cut(alone[1])
    for number, maps in enumerate(combined(dataset, alone).maps):
        seen = domain.tile(number).coverage.seen
        own = seen & (domain.share(number) >= 0.5)
        rims.append(maps[0][own & ~binary_erosion(seen)])
        inner.append(maps[0][own])
        whole.append(at_150[number][0][own])
    return [np.concatenate(each).std() / np.concatenate(whole).std() for each in (rims, inner)]


def write_band_file(path, common, bands):
    def lines(keys):
        return [f"{key} = {json.dumps(value)}" for key, value in keys.items() if not isinstance(value, dict)]

    text = lines(common)
    tables = {key: value for key, value in common.items() if isinstance(value, dict)}
    for heading, keys in (tables | {f"band.{name}": keys for name, keys in bands.items()}).items():
        text += ["", f"[{heading}]", *lines(keys)]
    path.write_text("\n".join(text) + "\n")
    return path
