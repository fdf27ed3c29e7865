"""Stationary Gaussian fields."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import DTypeLike

from flatrec.arrays import Array
from flatrec.sky.fields import B, E, T
from flatrec.sky.grid import Band, Grid, to_qu


def white_modes(band: Band, rng: np.random.Generator, dtype: DTypeLike = complex) -> Array:
    """The modes of a real Gaussian field with C_l = 1. The field is the same in either precision."""
    draws, modes = rng.standard_normal(band.shape), np.empty(band.shape, dtype)
    draws *= 1 / (2 * np.sqrt(band.grid.area))
    np.add(draws, draws[::-1, ::-1], out=modes.real)
    np.subtract(draws, draws[::-1, ::-1], out=modes.imag)
    return modes


def whole_band(grid: Grid) -> Band:
    return Band(grid, np.pi / min(grid.pixel))


class StationaryPower:
    """Gaussian Stokes maps from independent T, E and B with the given power on a band."""

    def __init__(self, band: Band, power: Mapping[int, Array]):
        self._band, self._amplitudes = band, {field: np.sqrt(np.maximum(p, 0)) for field, p in power.items()}

    def __call__(self, rng: np.random.Generator) -> Array:
        modes = {field: amplitude * white_modes(self._band, rng) for field, amplitude in self._amplitudes.items()}
        stokes = [modes[T]] if T in modes else []
        if E in modes:
            stokes += to_qu(modes[E], modes[B], self._band.phase(2))
        return self._band.synthesise(np.stack(stokes))
