"""Lensed skies on a periodic patch."""

import warnings

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning
from flatrec.simulation.gaussian import GaussianCMB
from flatrec.sky import fft
from flatrec.sky.gaussian import white_modes
from flatrec.sky.grid import Band, Grid, to_qu
from flatrec.sky.remap import DEFAULT_ACCURACY, Remap
from flatrec.sky.spectra import Spectra

_HEADROOM = 2500  # the lensed BB at lmax draws on E and φ this far above it
_LEAST_HEADROOM = 500


def sky_lmax(spectra: Spectra, lmax: int, headroom: int = _HEADROOM) -> int:
    """The band limit of the unlensed sky and of φ."""
    limit = min(lmax + headroom, spectra.unlensed.lmax, spectra.phi.lmax)
    if limit < lmax + _LEAST_HEADROOM:
        message = (
            f"The spectra end at l = {limit}, so simulated skies lack some lensed power near lmax = {lmax}. "
            f"Use spectra that reach {lmax + headroom}."
        )
        warnings.warn(message, FlatrecWarning, 2)
    return limit


class LensedSkies:
    """Draws unlensed skies and φ on `band`, and lenses them on a grid of its own.

    That grid holds the whole band, however coarse the map's pixels are, so power that lensing moves above
    the band would have to reach twice the headroom above lmax before it aliased back below lmax.
    """

    def __init__(
        self, grid: Grid, spectra: Spectra, lmax: int, *, accuracy: float = DEFAULT_ACCURACY, threads: int = 1
    ):
        limit = sky_lmax(spectra, lmax)
        ny, nx = (fft.fast_size(max(4, 2 * int(limit / step) + 1)) for step in grid.fundamental)
        self.band = Band(grid.resampled((ny, nx)), limit)
        self._cmb = GaussianCMB(self.band, spectra.unlensed)
        self._phi = np.sqrt(spectra.phi(self.band.l)) * self.band.inside
        self._phase, self._accuracy, self._threads = self.band.phase(2), accuracy, threads

    def unlensed(self, rng: np.random.Generator) -> Array:
        """The modes of T, Q and U."""
        t, e, b = self._cmb(rng)
        return np.stack([t, *to_qu(e, b, self._phase)])

    def potential(self, rng: np.random.Generator) -> Array:
        """The modes of φ."""
        return self._phi * white_modes(self.band, rng)

    def lens(self, tqu: Array, phi: Array) -> Array:
        """The modes of T, Q and U after lensing."""
        band, threads = self.band, self._threads
        remap = Remap.by_potential(band, band.grid, phi, accuracy=self._accuracy, threads=threads)
        t, p = remap(np.stack([tqu[0], tqu[1] + 1j * tqu[2]]))
        return np.stack([band.analyse(image, threads=threads) for image in (t.real, p.real, p.imag)])
