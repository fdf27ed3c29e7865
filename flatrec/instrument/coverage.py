"""The footprint that masks, weights and the maps' own holes make on a patch of the sky."""

import os
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning
from flatrec.instrument.footprint import Footprint
from flatrec.io.geometry import Geometry
from flatrec.io.maps import read_weights
from flatrec.io.text import PathLike
from flatrec.options.maps import Coverage
from flatrec.sky.grid import Grid

NOT_FLAT = 0.05
"""The departure from flatness at which the response in the worst corner is off by a few per cent."""


def files_in(source: object) -> list[PathLike]:
    """The file or files that `source` is; none if it is an array."""
    items = source if isinstance(source, list | tuple) else [source]
    paths = [item for item in items if isinstance(item, str | os.PathLike)]
    return paths if len(paths) == len(items) else []


def footprint_of(geometry: Geometry, coverage: Coverage, versions: Sequence[Array] = ()) -> Footprint:
    """The pixels where the masks are positive and no version of the data is NaN or filled with zeros."""
    grid = Grid(geometry.shape, geometry.pixel_arcmin)
    if geometry.flatness > NOT_FLAT:
        message = (
            f"Lengths on this patch depart from a flat grid's by up to {geometry.flatness:.0%}, which lowers the "
            "response toward its edges. Cut smaller patches with --region, or reproject to ZEA."
        )
        warnings.warn(message, FlatrecWarning, 3)
    weights = np.ones(grid.shape, bool)
    for maps in versions:
        weights &= ~np.isnan(maps).any(axis=0)
    for planes in _weights(coverage.mask, geometry):
        weights = weights * planes.min(axis=0)
    depth = np.concatenate(_weights(coverage.ivar, geometry)) if coverage.ivar is not None else None
    if depth is not None and len(depth) == 3:
        # The filter takes Q and U to be equally deep, so they get their mean variance.
        q, u = depth[1:]
        depth = np.stack([depth[0], np.divide(2 * q * u, q + u, out=np.zeros_like(q), where=q + u > 0)])
    for maps in versions:
        if (zeros := zero_filled(maps)) is None:
            continue
        if count := np.count_nonzero(zeros & (weights > 0) & (depth is None or (depth > 0).all(axis=0))):
            message = f"{count} pixels are exactly 0, so they are taken as unobserved. Was a mask left out?"
            warnings.warn(message, FlatrecWarning, 3)
            weights = weights * ~zeros
    return Footprint(grid, None if (weights == 1).all() else weights, depth, geometry.periodic)


def zero_filled(maps: Array) -> Array | None:
    """The pixels that are exactly 0 in every map, if they are too many to be chance, as with scaled integers."""
    zeros = (maps == 0).all(axis=0)
    if not zeros.any() or zeros.all():
        return None
    sizes = abs(maps[0][np.isfinite(maps[0]) & (maps[0] != 0)])
    chance = np.count_nonzero(sizes == sizes.min(initial=np.inf)) if len(maps) == 1 else 0
    return zeros if np.count_nonzero(zeros) > 2 + 2 * chance else None


def _weights(sources: Any, geometry: Geometry) -> list[Array]:
    return [] if sources is None else [read_weights(source, geometry) for source in files_in(sources) or [sources]]
