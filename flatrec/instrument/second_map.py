"""A second temperature map, from which foregrounds were removed."""

from dataclasses import dataclass

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.noise import Noise, noise_power
from flatrec.sky.fields import T
from flatrec.sky.grid import ARCMIN, Grid, around, modulus


@dataclass(frozen=True)
class SecondMap:
    """The experiments of the `first` map and of the `second`, and what their noise and foregrounds share.

    cross: that power, as it is in the maps. Without it, `shared` makes it all that the quieter map has, as for a
        constrained ILC and the plain one, whose variance is the least; otherwise it is nothing.
    """

    first: Experiment
    second: Experiment
    shared: bool = True
    cross: Noise | None = None

    def common(self, lx: Array, ly: Array, grid: Grid | None) -> Array:
        """In µK², with the beam in it."""
        if self.cross is not None:
            return noise_power(self.cross, lx, ly)
        return self.shared * np.minimum(self._residual(lx, ly, grid), self.second.noise(T, lx, ly))

    def recipe(self, lx: Array, ly: Array, grid: Grid | None) -> tuple[Array, Array]:
        """g and P such that the second map's noise is g × the first one's, plus independent noise of power P.

        The second has none of the first one's foregrounds. Where P is negative, no such map exists.
        """
        noise = self.first.noise(T, lx, ly)
        common = self._residual(lx, ly, grid) if self.shared and self.cross is None else self.common(lx, ly, grid)
        gain = common / np.maximum(noise, 1e-30)
        return gain, self.second.noise(T, lx, ly) - gain**2 * noise

    def following_power(self, lx: Array, ly: Array, grid: Grid | None, *, follows: bool) -> Array:
        """The part of that P which follows the depth: all if the first map's noise `follows`, else its white floor."""
        gain, power = self.recipe(lx, ly, grid)
        if follows:
            return power
        return np.clip(self.second.white_noise(T) - gain**2 * self.first.white_noise(T), 0, power)

    def require_possible(self, grid: Grid | None) -> None:
        """Refuse a second map that cannot be simulated."""
        lx, ly = around(np.arange(*self.first.range(T), dtype=float))
        power, extra = self.second.noise(T, lx, ly), self.recipe(lx, ly, grid)[1]
        if (extra < -1e-9 * power).any():
            worst = np.unravel_index(extra.argmin(), extra.shape)
            least = np.sqrt((power - extra)[worst]) / ARCMIN
            raise InputError(
                f"What it shares with the first map leaves the cleaned one at least "
                f"{least:.3g} µK·arcmin of noise at l = {modulus(lx, ly)[worst]:.0f}. "
                "Raise cleaned_noise above that, or give cleaned_cross."
            )

    def _residual(self, lx: Array, ly: Array, grid: Grid | None) -> Array:
        """All of the first map that is not the CMB."""
        foreground = self.first.foreground(T, modulus(lx, ly)) * self.first.window(T, lx, ly, grid) ** 2
        return self.first.noise(T, lx, ly) + foreground
