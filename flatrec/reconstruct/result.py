"""The result of a reconstruction."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from flatrec.arrays import Array
from flatrec.sky.grid import Band
from flatrec.sky.spectra import Spectra


def wiener_gain(spectra: Spectra, band: Band, n0: Array) -> Array:
    """C^φφ / (C^φφ + N0) for each mode."""
    signal = spectra.phi.cut(band.l)
    return signal / (signal + n0)


class Lensing:
    """An estimate of the lensing potential. Each map has the input's shape, and is made when asked for.

    On a masked map the estimate still holds the mean field, unless it came from `bandpowers` or is the MAP.
    `convergence` is the MAP's record, as columns by iteration, and None for a quadratic estimator.
    """

    def __init__(
        self,
        band: Band,
        modes: Array,
        *,
        to_map: Callable[[Array], Array],
        wiener: Callable[[], Array],
        curl: Callable[[], Array],
        convergence: Mapping[str, Array] | None = None,
    ):
        self.convergence = convergence
        self._band, self._modes, self._to_map, self._wiener, self._curl = band, modes, to_map, wiener, curl

    @cached_property
    def phi(self) -> Array:
        """φ, with unit response."""
        return self._to_map(self._modes)

    @cached_property
    def kappa(self) -> Array:
        """κ = L²φ/2."""
        return self._to_map(self._modes * (self._band.l**2 / 2).astype(np.finfo(self._modes.dtype).dtype))

    @cached_property
    def wiener(self) -> Array:
        """φ through the Wiener filter C^φφ / (C^φφ + N0), or the MAP itself: the map to delens with."""
        return self._to_map(self._wiener().astype(self._modes.dtype))

    @cached_property
    def curl(self) -> Array:
        """The curl potential Ω, in d_x + i d_y = (∂_x + i ∂_y)(φ + iΩ). It should hold noise alone."""
        return self._to_map(self._curl())
