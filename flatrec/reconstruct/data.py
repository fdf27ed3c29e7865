"""A user's maps, from files or arrays, together with the footprint that they have."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning, InputError
from flatrec.instrument.footprint import Footprint
from flatrec.io.geometry import Geometry
from flatrec.io.maps import Maps, as_maps, read_geometry, read_maps, read_weights
from flatrec.reconstruct.plausibility import zero_filled
from flatrec.sky.grid import Grid
from flatrec.sky.memory import require_memory

NOT_FLAT = 0.05
"""The departure from flatness at which the response in the worst corner is off by a few per cent."""


@dataclass(frozen=True, kw_only=True)
class Reader:
    """How to read maps: what their headers do not say, or say wrongly."""

    unit: str | None = None
    convention: str | None = None
    pixel_arcmin: float | tuple[float, float] | None = None
    periodic: bool = False
    region: tuple[float, float, float, float] | None = None

    def __call__(self, source: Any) -> Maps:
        """From one file, several, a pixell ndmap, a masked array or a bare one."""
        place: dict[str, Any] = {"pixel_arcmin": self.pixel_arcmin, "periodic": self.periodic, "region": self.region}
        if not is_files(source):
            return as_maps(source, unit=self.unit, convention=self.convention, **place)
        ny, nx = read_geometry(source if isinstance(source, str | os.PathLike) else source[0], **place).shape
        require_memory(64 * ny * nx, f"Reading {ny} × {nx} pixels", "Cut a patch from the map with --region.")
        return read_maps(source, unit=self.unit, convention=self.convention, **place)


def is_files(source: Any) -> bool:
    if isinstance(source, list | tuple) and source:
        return all(isinstance(item, str | os.PathLike) for item in source)
    return isinstance(source, str | os.PathLike)


def require_same_pixels(geometry: Geometry, grid: Grid, what: str) -> None:
    if geometry.shape != grid.shape or not np.allclose(geometry.pixel_arcmin, grid.pixel_arcmin, rtol=1e-3):
        sizes = [
            f"{ny} × {nx} pixels of {dy:.4g} × {dx:.4g} arcmin"
            for (ny, nx), (dy, dx) in ((patch.shape, patch.pixel_arcmin) for patch in (geometry, grid))
        ]
        raise InputError(f"{what} has {sizes[0]}, where {sizes[1]} are expected. Use maps of one patch.")


def mean_of_splits(splits: Sequence[Array]) -> Array:
    if len({split.shape for split in splits}) > 1:
        raise InputError("The splits do not all hold the same Stokes maps. Give T, (Q, U) or (T, Q, U) for each.")
    return np.mean(splits, axis=0)


def footprint_of(geometry: Geometry, versions: Sequence[Maps], *, mask: Any = None, ivar: Any = None) -> Footprint:
    """The pixels where the mask is positive and no version of the data is NaN or filled with zeros.

    `mask` is a file or an array, or a list of files that multiply; `ivar` may be two files, for T and for P.
    """
    grid = Grid(geometry.shape, geometry.pixel_arcmin)
    if geometry.flatness > NOT_FLAT:
        message = (
            f"Lengths on this patch depart from a flat grid's by up to {geometry.flatness:.0%}, which lowers the "
            "response toward its edges. Cut smaller patches with --region, or reproject to ZEA."
        )
        warnings.warn(message, FlatrecWarning, 3)
    weights = np.ones(grid.shape, bool)
    for maps in versions:
        require_same_pixels(maps.geometry, grid, "One of the maps")
        weights &= ~np.isnan(maps.data).any(axis=0)
    for planes in _weights(mask, geometry):
        weights = weights * planes.min(axis=0)
    depth = np.concatenate(_weights(ivar, geometry)) if ivar is not None else None
    if depth is not None and len(depth) == 3:
        # The filter takes Q and U to be equally deep, so they get their mean variance.
        q, u = depth[1:]
        depth = np.stack([depth[0], np.divide(2 * q * u, q + u, out=np.zeros_like(q), where=q + u > 0)])
    for maps in versions:
        if (zeros := zero_filled(maps.data)) is None:
            continue
        if count := np.count_nonzero(zeros & (weights > 0) & (depth is None or (depth > 0).all(axis=0))):
            message = f"{count} pixels are exactly 0, so they are taken as unobserved. Was a mask left out?"
            warnings.warn(message, FlatrecWarning, 3)
            weights = weights * ~zeros
    return Footprint(grid, None if (weights == 1).all() else weights, depth, geometry.periodic)


def _weights(sources: Any, geometry: Geometry) -> list[Array]:
    if sources is None:
        return []
    several = isinstance(sources, list | tuple) and is_files(sources)
    return [read_weights(source, geometry) for source in (sources if several else [sources])]
