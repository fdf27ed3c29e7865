"""Realisations of the noise on a periodic footprint."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np

from flatrec.arrays import Array
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.footprint import Footprint
from flatrec.instrument.modulation import Modulation
from flatrec.sky import fft
from flatrec.sky.fields import B, E, T
from flatrec.sky.gaussian import StationaryPower, whole_band
from flatrec.sky.grid import Grid, direction, to_eb, to_qu


class NoiseDraws(Protocol):
    stationary_excess: bool
    """Whether the noise above the white floor is the same everywhere. If so, `coupled` leaves it out."""

    def __call__(self, rng: np.random.Generator) -> Array:
        """Stokes maps (n, ny, nx) in µK."""

    def coupled(self, white: Array) -> tuple[Array, Array]:
        """From unit white noise: the noise, and the stationary noise of the mean depth that is most like it."""


def noise_draws(footprint: Footprint, experiment: Experiment, fields: tuple[int, ...]) -> NoiseDraws:
    """The footprint's own measured noise if it has that, and otherwise the experiment's."""
    lx, ly = footprint.grid.half_plane()
    if (measured := footprint.measured) is not None:
        return ModulatedNoise(footprint, {i: measured.power(i, lx, ly) for i in fields}, measured.modulations)
    if experiment.noise_follows_ivar and footprint.ivar is not None and not experiment.white:
        return ModulatedNoise(footprint, {i: experiment.noise(i, lx, ly) for i in fields}, {})
    return PixelNoise(footprint, experiment, fields)


class PixelNoise:
    """White noise pixel by pixel, at the footprint's depth, plus whatever the experiment has above that."""

    stationary_excess = True

    def __init__(self, footprint: Footprint, experiment: Experiment, fields: tuple[int, ...]):
        self._footprint, self._shape = footprint, (len(fields), *footprint.grid.shape)
        variance = footprint.variance(experiment, fields)
        self._sigma = np.sqrt(variance[:, :1, :1] if footprint.even else np.where(np.isinf(variance), 0, variance))
        self._even = np.sqrt([experiment.white_noise(i) / footprint.grid.pixel_area for i in fields])[:, None, None]
        self._coloured = None
        if not experiment.white:
            band = whole_band(footprint.grid)
            excess = {i: experiment.noise(i, band.lx, band.ly) - experiment.white_noise(i) for i in fields}
            self._coloured = StationaryPower(band, excess)

    def __call__(self, rng: np.random.Generator) -> Array:
        maps = self._footprint.correlated(rng.standard_normal(self._shape))
        maps *= self._sigma
        if self._coloured is not None:
            maps += self._coloured(rng)
        return maps

    def coupled(self, white: Array) -> tuple[Array, Array]:
        return self._sigma * self._footprint.correlated(white), self._even * white


class ModulatedNoise:
    """Noise of a given `power` at the mean depth, by field on the half plane, that follows the depth at all scales.

    `modulations`, for T and for E (which stands for Q and U), also change its spectrum from place to place.
    """

    stationary_excess = False

    def __init__(self, footprint: Footprint, power: Mapping[int, Array], modulations: Mapping[int, Modulation]):
        self._footprint, grid, fields = footprint, footprint.grid, tuple(power)
        self._amplitudes = {field: np.sqrt(values / grid.pixel_area) for field, values in power.items()}
        self._rms = footprint.relative_rms(fields)
        terms = {field: modulation.terms(grid) for field, modulation in modulations.items() if field in fields}
        self._terms = [terms.get(min(field, E), []) for field in fields]

    def __call__(self, rng: np.random.Generator) -> Array:
        return self._local(rng.standard_normal((len(self._terms), *self._footprint.grid.shape)))

    def coupled(self, white: Array) -> tuple[Array, Array]:
        return self._local(white), coloured(white, self._amplitudes, self._footprint.grid)

    def _local(self, white: Array) -> Array:
        maps = white.copy()
        for image, terms in zip(maps, self._terms, strict=True):
            modes = fft.rfft2(image.astype("f")) if terms else np.zeros(())
            for pattern, weights in terms:
                image += pattern * fft.irfft2(weights * modes, image.shape)
        return self._rms * self._footprint.correlated(coloured(maps, self._amplitudes, self._footprint.grid))


def field_modes(maps: Array, grid: Grid) -> dict[int, Array]:
    """T, E and B on the half plane, of Stokes maps (n, ny, nx)."""
    stokes = fft.rfft2(maps)
    modes = {} if len(maps) == 2 else {T: stokes[0]}
    if len(maps) > 1:
        modes[E], modes[B] = to_eb(stokes[-2], stokes[-1], direction(*grid.half_plane()) ** 2)
    return modes


def coloured(maps: Array, gains: Mapping[int, Array], grid: Grid) -> Array:
    """Stokes maps with the modes of T, E and B multiplied by these gains."""
    modes = {field: values * gains[field] for field, values in field_modes(maps, grid).items()}
    stokes = [modes[T]] if T in modes else []
    if E in modes:
        stokes += to_qu(modes[E], modes[B], direction(*grid.half_plane()) ** 2)
    return fft.irfft2(np.stack(stokes), grid.shape)
