"""The filter that is diagonal in Fourier space: exact for a periodic map of even depth."""

from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from flatrec.arrays import LARGEST_VALUE, Array
from flatrec.errors import missing_pixels
from flatrec.filtering.model import InverseCovariance
from flatrec.sky import fft
from flatrec.sky.fields import B, E, T
from flatrec.sky.grid import Band, Grid, direction, to_eb

Fields = dict[int, Array]
"""The filtered modes X̄ on a band, by channel."""


class Filter(Protocol):
    """Maps in, inverse-covariance fields out."""

    band: Band

    def __call__(self, maps: Array) -> Fields:
        """Filter maps (n, ny, nx) in µK: T, or Q and U, or all three, as the model's fields require."""


class FourierFilter:
    """X̄ = C⁻¹ X, with X the map's modes once the beam is divided out.

    `taper` (ny, nx) multiplies the maps first: the quick way with edges and holes.
    """

    def __init__(
        self,
        grid: Grid,
        model: InverseCovariance,
        *,
        band: Band | None = None,
        taper: Array | None = None,
        dtype: DTypeLike = np.float64,
        threads: int = 1,
    ):
        self.band = band = band or Band(grid, model.assumed.lmax)
        self._taper, self._dtype, self._threads = taper, dtype, threads
        # One matrix from the modes of T, Q, U to those of T̄, Ē, B̄: the rotation, the beam and C⁻¹.
        # All of these are real maps, so half of the band is enough.
        lx, ly = band.lx[:, band.shape[1] // 2 :], band.ly
        phase, deconvolution = direction(lx, ly) ** 2, {i: model.assumed.deconvolution(i, lx, ly) for i in model.fields}
        one, zero = np.ones(()), np.zeros(())
        (eq, bq), (eu, bu) = to_eb(one, zero, phase), to_eb(zero, one, phase)
        q, u = len(model.fields) - 2, len(model.fields) - 1
        rotation = {T: [(0, one)], E: [(q, eq), (u, eu)], B: [(q, bq), (u, bu)]}
        self._weights: dict[int, list[tuple[int, Array]]] = {}
        for (channel, field), inverse in model.response(lx, ly).items():
            for stokes, factor in rotation[field]:
                weight = (inverse * deconvolution[field] * factor).astype(fft.complex_type(dtype))
                self._weights.setdefault(channel, []).append((stokes, weight))

    def __call__(self, maps: Array) -> Fields:
        return self.filter_modes(self.modes(maps))

    def modes(self, maps: Array) -> list[Array]:
        """Half of the modes of each tapered Stokes map, which several filters on one band can share."""
        shape, threads = self.band.shape, self._threads
        modes = [fft.analyse_half(self._tapered(image), shape, self._dtype, threads=threads) for image in maps]
        # One bad pixel spoils every mode, so there is no need to search the maps.
        if not all(abs(stokes[0, 0]) < LARGEST_VALUE for stokes in modes):
            bad = ~(abs(maps) < LARGEST_VALUE).all(axis=0)
            raise missing_pixels(int(np.count_nonzero(bad if self._taper is None else bad & (self._taper > 0))))
        return modes

    def filter_modes(self, modes: list[Array]) -> Fields:
        half = np.empty_like(modes[0])
        return {
            channel: fft.unfold(fft.weighted_sum([(weight, modes[stokes]) for stokes, weight in weights], half))
            for channel, weights in self._weights.items()
        }

    def _tapered(self, image: Array) -> Array:
        if self._taper is None:
            return image
        seen = np.where(self._taper > 0, image, 0.0)
        # The taper would spread the map's mean over the low multipoles.
        return (seen - np.vdot(seen, self._taper) / self._taper.sum()) * self._taper
