"""A made-up survey footprint, for campaigns that need no mask file."""

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.sky.grid import Grid


def mock_mask(grid: Grid, *, border_arcmin: float, holes: int, hole_arcmin: float) -> Array:
    """0 in a border and in round holes of radius `hole_arcmin`, which fall in the same places every time."""
    if min(border_arcmin, holes, hole_arcmin) < 0:
        raise InputError("border, holes and hole_radius must be 0 or more.")
    y, x = ((np.arange(n) + 0.5) * pixel for n, pixel in zip(grid.shape, grid.pixel_arcmin, strict=True))
    mask = np.outer(*(np.minimum(axis, axis[::-1]) > border_arcmin for axis in (y, x)))
    for centre_y, centre_x in np.random.default_rng(0).random((holes, 2)) * (y[-1], x[-1]):
        rows = abs(y - centre_y) <= hole_arcmin
        mask[rows] &= np.hypot(y[rows, None] - centre_y, x - centre_x) > hole_arcmin
    return mask.astype(float)


def mock_depth(grid: Grid, variation: float) -> Array:
    """A smooth relative inverse variance, from 1 − variation to 1 + variation, with a mean of 1."""
    if not 0 <= variation < 1:
        raise InputError(f"depth_variation must be at least 0 and below 1, not {variation}.")
    y, x = (2 * np.pi * (np.arange(n) + 0.5) / n for n in grid.shape)
    return 1 + variation * np.outer(np.sin(y), np.cos(x))
