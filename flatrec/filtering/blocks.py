"""Pixels averaged in blocks, for multipoles that need nothing finer.

White noise stays white, and the blocks' window and aliasing are known, so the model of the coarse map is exact.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.filtering.cutsky import stokes_power
from flatrec.filtering.model import InverseCovariance
from flatrec.instrument.footprint import Footprint
from flatrec.sky.grid import Grid

_MOST_LOST = 0.06  # of the observed area, since a block with any masked pixel is masked


@dataclass(frozen=True)
class Blocks:
    """The `fine` footprint in blocks of `size`² pixels. Any last rows and columns that fill no block are left out."""

    fine: Footprint
    size: int

    @classmethod
    def coarsest(cls, footprint: Footprint, nyquist: float) -> Self:
        """The largest that hold multipoles up to `nyquist`, and lose little of the map."""
        shape = footprint.grid.shape
        for size in range(min(int(footprint.grid.nyquist / nyquist), min(shape) // 4), 1, -1):
            blocks = cls(footprint, size)
            kept = np.count_nonzero(blocks.average(footprint.seen) == 1) * size**2 / np.count_nonzero(footprint.seen)
            if kept >= 1 - _MOST_LOST and not (footprint.periodic and (shape[0] % size or shape[1] % size)):
                return blocks
        return cls(footprint, 1)

    @cached_property
    def coarse(self) -> Footprint:
        fine, size = self.fine, self.size
        if size == 1:
            return fine
        seen, ivar, anisotropy = self.average(fine.seen) == 1, None, None
        if fine.ivar is not None:
            variance = 1 / np.where(fine.seen, fine.ivar, 1)
            ivar = seen * size**2 / self.average(variance)
            if fine.anisotropy is not None:
                anisotropy = seen * self.average(fine.anisotropy * variance[-1]) / self.average(variance[-1])
        grid = Grid(seen.shape, (size * fine.grid.pixel_arcmin[0], size * fine.grid.pixel_arcmin[1]))
        return Footprint(grid, seen, ivar, fine.periodic, fine.gap_arcmin, anisotropy=anisotropy)

    def average(self, maps: Array) -> Array:
        size, (ny, nx) = self.size, np.floor_divide(self.fine.grid.shape, self.size)
        return maps[..., : ny * size, : nx * size].reshape(*maps.shape[:-2], ny, size, nx, size).mean(axis=(-3, -1))

    def window(self, lx: Array, ly: Array) -> Array:
        """The factor that averaging puts on a mode, up to a phase."""
        y, x = (l * side / (2 * np.pi) for l, side in zip((ly, lx), self.fine.grid.pixel, strict=True))
        return np.sinc(self.size * y) / np.sinc(y) * np.sinc(self.size * x) / np.sinc(x)

    def stationary_power(self, model: InverseCovariance) -> Array:
        """As `cutsky.stationary_power`, on the padded coarse grid: the sum over the fine modes that alias to each."""
        (lx, ly), total = self.coarse.padded.grid.half_plane(), np.zeros(())
        height, width = (2 * np.pi / side for side in self.fine.grid.pixel)
        for row, column in product(np.arange(self.size) / self.size, repeat=2):
            x, y = (
                ((l / span + shift + 0.5) % 1 - 0.5) * span
                for l, span, shift in ((lx, width, column), (ly, height, row))
            )
            total = total + stokes_power(model, x, y) * self.window(x, y) ** 2
        return total
