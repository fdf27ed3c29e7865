"""Which pixels touch which: all that the checks on a tracer's values know of its pixelisation."""

from collections.abc import Callable
from functools import partial

import numpy as np

from flatrec.arrays import Array
from flatrec.io.healpix import Healpix, chunks, neighbours

Adjacency = Callable[[Array], Array]
"""From flat indices (n,) to those of their eight neighbours (n, 8). A pixel stands in for any that it lacks."""


def image_adjacency(shape: tuple[int, ...]) -> Adjacency:
    """For an image (ny, nx), whose edges do not join."""
    ny, nx = shape
    row_steps = np.array([-1, -1, -1, 0, 0, 1, 1, 1])
    column_steps = np.array([-1, 0, 1, -1, 1, -1, 0, 1])

    def adjacent(pixels: Array) -> Array:
        pixels = pixels[:, None]
        rows = pixels // nx + row_steps
        columns = pixels % nx + column_steps
        inside = (rows >= 0) & (rows < ny) & (columns >= 0) & (columns < nx)
        return np.where(inside, rows * nx + columns, pixels)

    return adjacent


def healpix_adjacency(pixels: Healpix) -> Adjacency:
    return partial(neighbours, pixels.base)


def eroded(chosen: Array, steps: int, adjacent: Adjacency) -> Array:
    """Those of the `chosen` pixels (size,) that are the centre of a square of 2 `steps` + 1 such pixels a side."""
    on_rim = np.zeros(chosen.size, bool)
    for part in chunks(chosen.size):
        pixels = part.start + np.flatnonzero(chosen[part])
        if pixels.size:
            around = adjacent(pixels)
            on_rim[pixels] = (~chosen[around] | (around == pixels[:, None])).any(axis=1)
    return chosen & ~grown(on_rim, chosen, steps - 1, adjacent)


def grown(seeds: Array, within: Array, steps: int, adjacent: Adjacency) -> Array:
    """The `seeds` (size,), with the pixels that can be reached from them in so many steps `within` a region."""
    reached = seeds.copy()
    front = np.flatnonzero(seeds)
    for _ in range(steps):
        if not front.size:
            break
        found = []
        for part in chunks(front.size):
            around = adjacent(front[part]).ravel()
            new = np.unique(around[within[around] & ~reached[around]])
            reached[new] = True
            found.append(new)
        front = np.concatenate(found)
    return reached
