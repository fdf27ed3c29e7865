"""Instrumental noise, and other stationary Gaussian power."""

from collections.abc import Mapping

import numpy as np

from flatrec.arrays import Array
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.footprint import Footprint
from flatrec.simulation.gaussian import white_modes
from flatrec.sky.fields import B, E, T
from flatrec.sky.grid import Band, Grid, modulus, to_qu


def whole_band(grid: Grid) -> Band:
    return Band(grid, np.pi / min(grid.pixel))


def cleaning(plain: Experiment, cleaned: Experiment, lx: Array, ly: Array, grid: Grid) -> tuple[Array, Array]:
    """g and P such that a constrained ILC's noise is g × the plain map's, plus independent noise of power P.

    The plain ILC has the least variance, so its covariance with any other is its own noise and foregrounds, N + F.
    The cleaned map has none of F, so g = 1 + F/N. Where P is negative, no such map exists.
    """
    noise = plain.noise(T, lx, ly)
    foreground = plain.foreground(T, modulus(lx, ly)) * plain.transfer(lx, ly, grid) ** 2
    gain = 1 + foreground / np.maximum(noise, 1e-30)
    return gain, cleaned.noise(T, lx, ly) - gain**2 * noise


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


class Noise:
    """White noise pixel by pixel, at the footprint's depth, plus whatever the experiment has above that."""

    def __init__(self, footprint: Footprint, experiment: Experiment, fields: tuple[int, ...]):
        self._shape = (len(fields), *footprint.grid.shape)
        variance = footprint.variance(experiment, fields)
        self._sigma = np.sqrt(variance[:, :1, :1] if footprint.even else np.where(np.isinf(variance), 0, variance))
        self._coloured = None
        if not experiment.white:
            band = whole_band(footprint.grid)
            excess = {i: experiment.noise(i, band.lx, band.ly) - experiment.white_noise(i) for i in fields}
            self._coloured = StationaryPower(band, excess)

    def __call__(self, rng: np.random.Generator) -> Array:
        maps = rng.standard_normal(self._shape)
        maps *= self._sigma
        if self._coloured is not None:
            maps += self._coloured(rng)
        return maps
