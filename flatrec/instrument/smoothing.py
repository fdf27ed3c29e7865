"""Maps on coarse cells: filling their gaps, and telling their pattern from their scatter."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.sky import fft
from flatrec.sky.grid import Grid

_SIGMAS = 3.0  # by this much a ring's power must stand above the scatter to count


@dataclass(frozen=True)
class Cells:
    """A patch of `pixels` = (ny, nx), cut into `shape` nearly equal cells."""

    pixels: tuple[int, int]
    shape: tuple[int, int]

    @classmethod
    def of(cls, grid: Grid, arcmin: float) -> Self:
        ny, nx = (
            int(np.clip(round(n * side / arcmin), 1, n)) for n, side in zip(grid.shape, grid.pixel_arcmin, strict=True)
        )
        return cls(grid.shape, (ny, nx))

    @cached_property
    def count(self) -> Array:
        """The pixels in each cell."""
        return self.sum(np.ones(self.pixels))

    def sum(self, maps: Array) -> Array:
        """Over each cell, of maps (..., ny, nx) that may be padded."""
        total = maps[..., : self.pixels[0], : self.pixels[1]]
        for axis, n, m in zip((-2, -1), self.pixels, self.shape, strict=True):
            total = np.add.reduceat(total, np.arange(m) * n // m, axis=axis, dtype=float)
        return total

    def spread(self, values: Array, shape: tuple[int, int] | None = None) -> Array:
        """Values (..., cells) at each pixel, by linear interpolation; constant into the padding of a larger `shape`."""
        for axis, size, n, m in zip((-2, -1), shape or self.pixels, self.pixels, self.shape, strict=True):
            position = np.clip((np.arange(size) + 0.5) * m / n - 0.5, 0, m - 1)
            below = position.astype(int)
            share = (position - below).reshape(-1, *[1] * (axis == -2))
            low, high = values.take(below, axis), values.take(np.minimum(below + 1, m - 1), axis)
            values = low + share * (high - low)
        return values


def filled(image: Array, weight: Array) -> Array:
    """The image where `weight` is 1, passing smoothly into the mean of its surroundings where that falls to 0."""
    known = np.where(weight > 0, image, 0) * weight
    if weight.min() >= 1 or not weight.any():
        return known
    if max(image.shape) == 1:
        return known / weight
    cells = Cells((image.shape[0], image.shape[1]), (-(-image.shape[0] // 2), -(-image.shape[1] // 2)))
    total = cells.sum(weight)
    coarse = filled(cells.sum(known) / np.maximum(total, 1e-30), np.minimum(total, 1))
    return known + (1 - weight) * cells.spread(coarse)


def wiener_smoothed(images: Array, scatter: float) -> Array:
    """The part of images (n, ny, nx) that is not white noise of variance `scatter`, with a spectrum in common.

    That spectrum is measured from them, in rings of a cosine transform, since they need not be periodic.
    """
    modes = fft.dct2(images)
    ky, kx = (np.arange(n) * max(images.shape[1:]) / n for n in images.shape[1:])
    ring = np.ceil(3 * np.log1p(np.hypot(ky[:, None], kx) / 1.5)).astype(int)
    count = len(images) * np.maximum(np.bincount(ring.ravel()), 1)
    power = np.bincount(ring.ravel(), np.sum(modes**2, axis=0).ravel()) / count
    detected = power > scatter * (1 + _SIGMAS * np.sqrt(2 / count))
    return fft.dct2(modes * (detected * (1 - scatter / np.maximum(power, 1e-300)))[ring], inverse=True)
