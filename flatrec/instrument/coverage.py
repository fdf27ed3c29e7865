"""The footprint that masks, weights and the maps' own holes make on a patch of the sky."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning, InputError
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.footprint import Footprint
from flatrec.io.fits.frames import Frame
from flatrec.io.geometry import Geometry
from flatrec.io.text import PathLike
from flatrec.maps.reading import Maps, read_depth, read_geometry, read_weights
from flatrec.maps.weights import Matrix, Weights
from flatrec.options.declare import Given
from flatrec.options.kinds import Images
from flatrec.options.maps import Coverage
from flatrec.sky.grid import Grid

NOT_FLAT = 0.05
"""The departure from flatness at which the response in the worst corner is off by a few per cent."""


def files_in(source: object) -> list[PathLike]:
    """The file or files that `source` is; none if it is an array."""
    items = source if isinstance(source, list | tuple) else [source]
    paths = [item for item in items if isinstance(item, str | os.PathLike)]
    return paths if len(paths) == len(items) else []


def listed(source: Images | None) -> list[Any]:
    """The files that `source` is, or else the one array."""
    return [] if source is None else [*files_in(source)] or [source]


def one_for_each(images: Images | None, count: int) -> list[Images]:
    """Python's argument for so many splits: the one map that goes with a single map, or else a list."""
    if images is None:
        return []
    if count == 1 or isinstance(images, str | os.PathLike) or getattr(images, "ndim", 3) == 2:
        return [images]
    return list(cast(Sequence[Images], images))


def depth_of(coverage: Coverage, geometry: Geometry, maps: Maps | None = None) -> Weights | None:
    """The weights of --ivar, or else those that the files of the `maps` declare as theirs."""
    if coverage.ivar is None:
        return maps.weights if maps is not None and maps.declared else None
    sources: Any = files_in(coverage.ivar) or coverage.ivar
    return read_depth(sources, geometry, default=maps.frame if maps else None, maps=maps)


def footprint_of(
    geometry: Geometry,
    coverage: Coverage,
    weights: Weights | None,
    versions: Sequence[Array] = (),
    frame: Frame | None = None,
) -> Footprint:
    """The pixels where the masks are positive and no version of the data is NaN or filled with zeros.

    `frame` is what the data's Q and U referred to in their files.
    """
    grid = Grid(geometry.shape, geometry.pixel_arcmin)
    mask: Array = np.ones(grid.shape, bool)
    for maps in versions:
        mask &= ~np.isnan(maps).any(axis=0)
    sources: Any = coverage.mask
    for source in () if sources is None else files_in(sources) or [sources]:
        mask = mask * read_weights(source, geometry).min(axis=0)
    ivar = None if weights is None else _planes(weights, len(versions[0]) if versions else 3)
    for maps in versions:
        if (zeros := zero_filled(maps)) is None:
            continue
        if count := np.count_nonzero(zeros & (mask > 0) & (ivar is None or (ivar > 0).all(axis=0))):
            message = f"{count} pixels are exactly 0, so they are taken as unobserved. Was a mask left out?"
            warnings.warn(message, FlatrecWarning, 3)
            mask = mask * ~zeros
    relative, anisotropy = (
        (False, None) if weights is None else (weights.relative, _anisotropy(weights, geometry, frame))
    )
    return Footprint(
        grid, None if (mask == 1).all() else mask, ivar, geometry.periodic, relative=relative, anisotropy=anisotropy
    )


def warn_unless_flat(geometry: Geometry) -> None:
    if geometry.flatness > NOT_FLAT:
        message = (
            f"Lengths on this patch depart from a flat grid's by up to {geometry.flatness:.0%}, which lowers the "
            "response toward its edges. Cut smaller patches with --region, or have it tiled: see --tile and fr.Survey."
        )
        warnings.warn(message, FlatrecWarning, 3)


def surveyed(given: Given, experiment: Experiment, stokes: str | None) -> tuple[Footprint | None, Experiment]:
    """For a forecast: the footprint of the options' mask and ivar, if any, and the experiment at its mean depth."""
    coverage = Coverage.take(given)
    maps: list[Any] = [each for each in (coverage.ivar, coverage.mask) if each is not None]
    if not maps:
        if coverage.pixel or coverage.region:
            raise InputError("pixel and region are those of a mask or an ivar map. Give one, or leave them out.")
        return None, experiment
    if files := files_in(maps[0]):
        geometry = read_geometry(files[0], region=coverage.region, pixel_arcmin=coverage.pixel)
    elif coverage.pixel is None:
        raise InputError("An array has no pixel size. Give pixel_arcmin.")
    else:
        geometry = Geometry.patch(np.shape(maps[0])[-2:], coverage.pixel, periodic=True)
    # A forecast needs only the areas and the depths, so the map may be of any size.
    footprint = footprint_of(replace(geometry, periodic=True), coverage, depth_of(coverage, geometry))
    fields = tuple(field for field in experiment.fields if "tqq"[field] in (stokes or "tq"))
    if given.get("relative_ivar") or footprint.relative:
        footprint = footprint.levelled(experiment, fields)
    return footprint, footprint.calibrated(experiment, fields)


def footprint_on(grid: Grid, mask: Array | None, ivar: Array | None, periodic: bool) -> Footprint:
    """From bare arrays. `ivar` may also be a matrix between the Stokes maps, (2, 2, ny, nx) or (3, 3, ny, nx)."""
    if ivar is None or np.ndim(ivar) != 4:
        return Footprint(grid, mask, ivar, periodic)
    geometry = Geometry.patch(grid.shape, grid.pixel_arcmin, periodic=True)
    weights = read_depth(np.asarray(ivar), geometry)
    return Footprint(grid, mask, _planes(weights, len(ivar)), periodic, anisotropy=_anisotropy(weights, geometry, None))


def zero_filled(maps: Array) -> Array | None:
    """The pixels that are exactly 0 in every map, if they are too many to be chance, as with scaled integers."""
    zeros = (maps == 0).all(axis=0)
    if not zeros.any() or zeros.all():
        return None
    sizes = abs(maps[0][np.isfinite(maps[0]) & (maps[0] != 0)])
    chance = np.count_nonzero(sizes == sizes.min(initial=np.inf)) if len(maps) == 1 else 0
    return zeros if np.count_nonzero(zeros) > 2 + 2 * chance else None


def _planes(weights: Weights, count: int) -> Array:
    """The ivar of T and of each of Q and U, or the one of them that there is, for data of `count` maps."""
    planes = [] if weights.t is None else [weights.t]
    if (q := weights.qq) is not None and (u := weights.uu) is not None:
        # The inverse of their mean variance: `_anisotropy` has the rest.
        product = q * u if weights.qu is None else q * u - weights.qu**2
        planes.append(q if q is u else np.divide(2 * product, q + u, out=np.zeros_like(q), where=q + u > 0))
    if weights.t is None and count != 2:
        raise InputError("The weights are those of Q and U alone. Give T's too, or leave T out with --fields qu.")
    if weights.qq is None and not weights.unnamed and count == 2:
        raise InputError("The weights are labelled as T's, but the maps are Q and U. Give theirs.")
    return np.stack(planes)


def _anisotropy(weights: Weights, geometry: Geometry, frame: Frame | None) -> Array | None:
    qq, uu, qu = weights.qq, weights.uu, weights.qu
    if qq is None or uu is None or (np.array_equal(qq, uu) and (qu is None or not qu.any())):
        return None
    if qu is None:
        turned = Matrix({"QQ": qq, "QU": np.zeros(qq.shape), "UU": uu}).on_grid(frame or Frame(), geometry).entries
        qq, qu, uu = turned["QQ"], turned["QU"], turned["UU"]
    regular = qq * uu - qu**2 > 1e-12 * (qq + uu) ** 2
    return np.divide([uu - qq, -2 * qu], qq + uu, out=np.zeros((2, *qq.shape)), where=regular)
