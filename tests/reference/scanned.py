"""A survey that scans along the rows of a CAR map. Only its spectra are flatrec's.

Each sphere is lensed by lenspyx and evaluated on whole rings, which are filtered with numpy and then cut into fields.
The mirror image of the northern rings gives as many fields again.
"""

from typing import NamedTuple

import ducc0
import numpy as np

from tests.reference import curved, wide

KNEES, SLOPES = np.array([600.0, 150.0, 150.0]), np.array([-3.0, -1.4, -1.4])
LOWEST = 30  # the atmosphere is flat below this l
SHOT = 2e-7  # of the tracer, whose other part is κ itself


class Field(NamedTuple):
    """One sky on the survey's pixels: its filtered T, Q and U in splits, its κ, and a tracer of that."""

    splits: np.ndarray
    kappa: np.ndarray
    tracer: np.ndarray

    @property
    def coadd(self):
        return self.splits.mean(axis=0)


class ScannedSurvey:
    """`noise` is the white level in µK·arcmin at the mean depth, and `cut` the lx below which the filter takes all."""

    def __init__(self, spectra, south, north, width, pixel, *, noise, beam, band, cut=60, holes=0, atmosphere=True):
        self.spectra, self.noise, self.beam, self.band, self.cut = spectra, noise, beam, band, cut
        self.header, self.atmosphere = wide.car(south, north, width, pixel), atmosphere
        self.where, self._ring = wide.places(self.header), round(360 * 60 / pixel)
        self._lx_per_m = 1 / np.cos(np.radians(south + north) / 2)
        ny, nx = self.shape = self.where.shape[:2]
        y, x = np.indices(self.shape) / np.reshape(self.shape, (2, 1, 1))
        areas = wide.areas(self.where)
        depth = 1 + 0.5 * np.sin(2 * np.pi * (1.7 * x + 0.3)) * np.cos(2 * np.pi * 1.3 * y)
        self.depth = depth / np.average(depth, weights=areas)
        self.ivar = self.depth * areas / (noise * curved.ARCMIN) ** 2
        self.mask = np.ones(self.shape)
        for row, column in np.random.default_rng(7).integers(0, (ny, nx), (holes, 2)):
            distance = np.hypot(y * ny - row, (x * nx - column) * np.sin(self.where[row, 0, 0]))
            self.mask[distance < 2.5] = 0

    def transfer(self, lx):
        return np.sin(np.pi / 2 * np.clip(abs(lx) / self.cut - 1, 0, 1)) ** 2

    def write_transfer(self, path):
        lx, ly = np.arange(-2.0 * self.band, 2 * self.band + 1, 4), np.array([-2.0, 0, 2]) * self.band
        np.savez(path, lx=lx, ly=ly, transfer=self.transfer(lx) * np.ones((3, 1)))
        return path

    def sphere(self, seed, lens=None, *, r=0.0):
        """The alm of the lensed T, E and B through the beam, and of κ. Spheres with one `lens` share their φ."""
        spectra = self.spectra.with_tensors(r) if r else self.spectra
        L = np.maximum(np.arange(spectra.phi.lmax + 1.0), 1)
        phi = spectra.phi.table * (L / (L + 1)) ** 2  # flatrec keeps the flat sky's
        headroom = min(500, spectra.phi.lmax - self.band)
        teb, kappa = curved.lensed_sky(spectra.unlensed.table, phi, self.band, seed, headroom=headroom, lens=lens)
        return teb * curved.gaussian_beam(self.beam, self.band)[curved.multipoles(self.band)], kappa

    def fields(self, seed, lens=None, *, splits=1, r=0.0):
        """All those of one sphere."""
        (teb, kappa), rng = self.sphere(seed, lens, r=r), np.random.default_rng([seed, 2])
        shot = SHOT**0.5 * curved.white_alm(rng, self.band)
        signal = np.fft.rfft(self._rings(teb))
        signal = np.fft.irfft(signal * self.transfer(np.arange(signal.shape[-1]) * self._lx_per_m), self._ring)
        skies, kappas, shots = (
            self._cut(signal),
            self._cut(self._rings(kappa[None])),
            self._cut(self._rings(shot[None])),
        )
        noises = [self._noises(rng, len(skies)) for _ in range(splits)]
        for number, sky in enumerate(skies):
            maps = np.array([sky + splits**0.5 * noise[number] for noise in noises])
            yield Field(maps, kappas[number][0], kappas[number][0] + shots[number][0])

    def _noises(self, rng, count):
        """White noise and the atmosphere, which both follow the depth."""
        to_p = np.sqrt([1, 2, 2])
        noise = rng.standard_normal((count, 3, *self.shape), "f") * (to_p[:, None, None] / self.ivar**0.5).astype("f")
        if self.atmosphere:
            l = np.maximum(curved.multipoles(self.band), LOWEST)
            red = self.noise * curved.ARCMIN * to_p[:, None] * (l / KNEES[:, None]) ** (SLOPES[:, None] / 2)
            alm = np.array([amplitude * curved.white_alm(rng, self.band) for amplitude in red])
            noise += self._cut(self._rings(alm)) / np.sqrt(self.depth).astype("f")
        return noise

    def _rings(self, alm):
        """(Stokes, hemisphere, row, column), with the columns toward the west."""
        theta = np.concatenate([self.where[:, 0, 0], np.pi - self.where[:, 0, 0]])
        rings = {
            "theta": theta,
            "nphi": np.full(theta.size, self._ring, np.uint64),
            "phi0": np.zeros(theta.size),
            "ringstart": np.arange(theta.size, dtype=np.uint64) * self._ring,
        }
        parts = [(0, alm[:1]), (2, alm[1:])][: 1 + (len(alm) > 1)]
        maps = [ducc0.sht.synthesis(alm=part.astype("F"), spin=spin, lmax=self.band, **rings) for spin, part in parts]
        maps = np.concatenate(maps).reshape(len(alm), 2, -1, self._ring)[..., ::-1]
        maps[2:, 1] *= -1  # a mirror turns U over
        return maps

    def _cut(self, rings):
        nx = self.shape[1]
        return np.array([rings[:, side, :, i * nx : (i + 1) * nx] for i in range(self._ring // nx) for side in (0, 1)])
