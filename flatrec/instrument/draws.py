"""Realisations of the noise on a periodic footprint."""

from collections.abc import Mapping
from functools import cached_property
from typing import Protocol

import numpy as np

from flatrec.arrays import Array, Normals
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

    def __call__(self, rng: np.random.Generator, atmosphere: Normals | None = None) -> Array:
        """Stokes maps (n, ny, nx) in µK. What is above the white floor is drawn from any `atmosphere`."""

    def coupled(self, white: Array) -> tuple[Array, Array]:
        """From unit white noise: the noise, and the stationary noise of the mean depth that is most like it."""


def noise_draws(footprint: Footprint, experiment: Experiment, fields: tuple[int, ...]) -> NoiseDraws:
    """The footprint's own measured noise if it has that, and otherwise the experiment's."""
    lx, ly = footprint.grid.half_plane()
    if (measured := footprint.measured) is not None:
        power = {i: measured.power(i, lx, ly) for i in fields}
        return ModulatedNoise(
            footprint, power, measured.modulations, {i: measured.floor(i, *experiment.range(i)) for i in fields}
        )
    if experiment.noise_follows_ivar and footprint.ivar is not None and not experiment.white:
        power = {i: experiment.noise(i, lx, ly) for i in fields}
        return ModulatedNoise(footprint, power, {}, {i: experiment.white_noise(i) for i in fields})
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

    def __call__(self, rng: np.random.Generator, atmosphere: Normals | None = None) -> Array:
        maps = self._footprint.correlated(rng.standard_normal(self._shape))
        maps *= self._sigma
        if self._coloured is not None:
            maps += self._coloured(atmosphere or rng)
        return maps

    def coupled(self, white: Array) -> tuple[Array, Array]:
        return self._sigma * self._footprint.correlated(white), self._even * white


class ModulatedNoise:
    """Noise of a given `power` at the mean depth, by field on the half plane, that follows the depth at all scales.

    `modulations`, for T and for E (which stands for Q and U), also change its spectrum from place to place.
    `floors` are the white part of that power.
    """

    stationary_excess = False

    def __init__(
        self,
        footprint: Footprint,
        power: Mapping[int, Array],
        modulations: Mapping[int, Modulation],
        floors: Mapping[int, float],
    ):
        self._floors = floors
        self._footprint, grid, fields = footprint, footprint.grid, tuple(power)
        self._amplitudes = {field: np.sqrt(values / grid.pixel_area) for field, values in power.items()}
        self._rms = footprint.relative_rms(fields)
        terms = {field: modulation.terms(grid) for field, modulation in modulations.items() if field in fields}
        self._terms = [terms.get(min(field, E), []) for field in fields]

    def __call__(self, rng: np.random.Generator, atmosphere: Normals | None = None) -> Array:
        grid = self._footprint.grid
        white = rng.standard_normal((len(self._terms), *grid.shape))
        if atmosphere is not None:
            floor, above = self._parts
            white = coloured(white, floor, grid) + coloured(atmosphere.standard_normal(white.shape), above, grid)
        return self._local(white)

    def coupled(self, white: Array) -> tuple[Array, Array]:
        return self._local(white), coloured(white, self._amplitudes, self._footprint.grid)

    @cached_property
    def _parts(self) -> tuple[dict[int, Array], dict[int, Array]]:
        """By field, the roots of the shares of the power that are in its floor and above that."""
        area = self._footprint.grid.pixel_area
        shares = {i: floor / np.maximum(self._amplitudes[i] ** 2 * area, floor) for i, floor in self._floors.items()}
        return {i: np.sqrt(share) for i, share in shares.items()}, {
            i: np.sqrt(1 - share) for i, share in shares.items()
        }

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
    return stokes_of({field: values * gains[field] for field, values in field_modes(maps, grid).items()}, grid)


def stokes_of(modes: Mapping[int, Array], grid: Grid) -> Array:
    """The inverse of `field_modes`."""
    stokes = [modes[T]] if T in modes else []
    if E in modes:
        stokes += to_qu(modes[E], modes[B], direction(*grid.half_plane()) ** 2)
    return fft.irfft2(np.stack(stokes), grid.shape)
