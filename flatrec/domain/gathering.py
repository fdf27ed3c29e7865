"""From the tiles back to other pixels, each from its nearest: for what has sharp edges, or is only looked at."""

from collections.abc import Iterable

import numpy as np

from flatrec.arrays import Array
from flatrec.domain.layout import Tile
from flatrec.domain.pixels import Pixels
from flatrec.instrument.footprint import Footprint

NEAR = 0.7
"""The cosine of the largest distance from a tile's centre at which its projection is used."""

_WHOLLY_COVERED = 0.999  # the sum of the tiles' weights, but for rounding


def mask_and_ivar(pixels: Pixels, footprints: Iterable[tuple[Tile, Footprint]]) -> tuple[Array, Array | None]:
    """On the data's own pixels. One is masked if it is so in any tile that has weight there."""
    seen, planes = pixels.seen(), list[Array]()
    for tile, footprint in footprints:
        images = [np.ones(footprint.grid.shape), ~footprint.seen]
        if footprint.ivar is not None:
            images += list(footprint.ivar / footprint.grid.pixel_area)
        planes = planes or [np.zeros(seen.shape, "f") for _ in images]
        where, directions = pixels.within(tile)
        weight, nearest = tile.weight(directions), tile.nearest_pixels(directions)
        for plane, image in zip(planes, images, strict=True):
            plane[where] += weight * image[nearest]
    covered, lacking, *per_steradian = planes
    mask = seen & (covered > _WHOLLY_COVERED) & (lacking == 0)
    return mask, mask * np.array(per_steradian) * pixels.areas() if per_steradian else None


def in_directions(images: Iterable[tuple[Tile, Array]], directions: Array) -> Array:
    """The weighted sum of the tiles' images."""
    total = np.zeros(directions.shape[1:], "f")
    for tile, image in images:
        near = np.nan_to_num(np.tensordot(tile.plane.centre, directions, 1)) > NEAR
        near[near] = tile.covers(directions[:, near])
        total[near] += tile.weight(directions[:, near]) * image[tile.nearest_pixels(directions[:, near])]
    return total
