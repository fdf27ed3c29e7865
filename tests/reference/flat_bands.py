"""The three bands of `banded.py` on a flat sky, in plain numpy: far cheaper, but Gaussian. Only C_l are flatrec's.

Each patch is cut from a periodic sky that is half as wide again.
"""

import numpy as np

from tests.reference import banded

ARCMIN = np.pi / 10800
LMIN, LMAX = 100, 3000
NAMES = tuple(banded.GHZ)


class FlatBands:
    """SO's middle bands on `size`² pixels, each with its own holes (`holes` in each deg²) and its own uneven depth."""

    def __init__(self, spectra, size=200, pixel=3.0, holes=0.3):
        self.size, self.pixel, self.wide = size, pixel, size * 3 // 2
        step = pixel * ARCMIN / (2 * np.pi)
        lx, ly = -np.fft.rfftfreq(self.wide, step)[None, :], np.fft.fftfreq(self.wide, step)[:, None]
        self.l, self.phase = np.hypot(lx, ly), np.exp(2j * np.arctan2(ly, lx))
        tables = (getattr(spectra.lensed, pair).table for pair in ("tt", "te", "ee", "bb"))
        self.cmb = [np.interp(self.l, np.arange(table.size), table, right=0) for table in tables]
        ghz = list(banded.GHZ.values())
        self.seds = banded.tsz_sed(ghz), banded.cib_sed(ghz)
        y, x = np.indices((size, size))
        self.masks, self.ivars = np.ones((2, 3, size, size))
        for band, rng in enumerate(np.random.default_rng(7).spawn(3)):
            waves = np.sin(2 * np.pi * (x / size + rng.random())) * np.cos(2 * np.pi * (0.7 * y / size + rng.random()))
            depth = 1 + 0.6 * waves
            self.ivars[band] = depth / depth.mean() * (pixel / banded.NOISES[band]) ** 2
            for row, column in rng.integers(0, size, (round(holes * (size * pixel / 60) ** 2), 2)):
                self.masks[band][np.hypot(y - row, x - column) * pixel < rng.uniform(4, 9)] = 0
        self.masks[2, :, : size // 25] = 0

    def maps(self, seed, *, gain=1.0, beam=banded.BEAMS, efficiency=1.0, angle=0.0, tsz=1.0, cib=1.0, atmosphere=1.0):
        """(band, Stokes, size, size). The first four faults are by band; the others are factors on a power."""
        rng, l = np.random.default_rng(seed), np.maximum(self.l, 2)
        tt, te, ee, bb = self.cmb
        first, second, third, of_tsz, of_cib, shared, *own = self._white(rng, 9)
        along = np.divide(te, np.sqrt(tt), out=np.zeros(tt.shape), where=tt > 0)
        t, e, b = np.sqrt(tt) * first, along * first + np.sqrt((ee - along**2).clip(0)) * second, np.sqrt(bb) * third
        q, u = b * self.phase.imag - e * self.phase.real, -(e * self.phase.imag + b * self.phase.real)
        of_tsz *= np.sqrt(tsz * banded.TSZ * (l / 3000) ** 0.6 * 2 * np.pi / (l * (l + 1)))
        of_cib *= np.sqrt(cib * banded.CIB * 2 * np.pi / (3000 * 3001))
        faults = np.broadcast_arrays(gain, beam, efficiency, angle, atmosphere)
        maps = []
        for band, (g, fwhm, p, degrees, louder) in enumerate(zip(*faults, strict=True)):
            window = g * np.exp(-l * (l + 1) * (fwhm * ARCMIN) ** 2 / (16 * np.log(2)))
            air = np.sqrt(banded.CORRELATION) * shared + np.sqrt(1 - banded.CORRELATION) * own[band]
            air *= banded.NOISES[band] * ARCMIN * (np.maximum(l, LMIN) / banded.KNEES[band]) ** (banded.SLOPE / 2)
            sky = t + self.seds[0][band] * of_tsz + self.seds[1][band] * of_cib
            modes = np.array([window * sky + np.sqrt(louder) * air, window * q, window * u])
            stokes = np.fft.irfft2(modes, (self.wide, self.wide))[:, : self.size, : self.size]
            turned = (stokes[1] + 1j * stokes[2]) * p * np.exp(2j * np.radians(degrees))
            noise = rng.standard_normal(stokes.shape) * np.sqrt(np.array([1, 2, 2])[:, None, None] / self.ivars[band])
            maps.append(self.masks[band] * (np.array([stokes[0], turned.real, turned.imag]) + noise))
        return np.array(maps)

    def keys(self, maps):
        """The arguments of `flatrec.Bands`: each band's keys, and the common ones."""
        l = np.geomspace(2, 20000, 200)
        foregrounds = {"model": "none", "tsz": banded.TSZ, "tsz_template": [list(l), list(l**0.6)]}
        foregrounds |= {"cib_poisson": banded.CIB, "cib_beta": banded.CIB_BETA, "cib_temperature": banded.CIB_KELVIN}
        bands = {}
        for band, name in enumerate(NAMES):
            bands[name] = {"frequency": banded.GHZ[name], "beam": banded.BEAMS[band], "noise_t": banded.NOISES[band]}
            bands[name] |= {"knee_t": banded.KNEES[band], "slope_t": banded.SLOPE}
            bands[name] |= {"map": maps[band], "mask": self.masks[band], "ivar": self.ivars[band]}
        common = {"lmin": LMIN, "lmax": LMAX, "atmosphere_correlation": banded.CORRELATION, "pixel": self.pixel}
        return bands, common | {"foregrounds": foregrounds}

    def _white(self, rng, count):
        """Modes of unit power."""
        return np.fft.rfft2(rng.standard_normal((count, self.wide, self.wide))) / (self.pixel * ARCMIN)
