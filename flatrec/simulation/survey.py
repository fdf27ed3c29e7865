"""The patch that skies are simulated on: that of a mask or ivar file, or a made-up survey."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.instrument.coverage import depth_of, files_in, footprint_of
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.footprint import Footprint
from flatrec.io.geometry import Geometry
from flatrec.maps.reading import read_geometry
from flatrec.options.declare import Need
from flatrec.options.kinds import Images
from flatrec.options.maps import PlacedPatch
from flatrec.sky.fields import B
from flatrec.sky.grid import Grid
from flatrec.sky.memory import require_memory


def patch_of(
    patch: PlacedPatch, experiment: Experiment, *, periodic: bool = True, like: Sequence[Images] = ()
) -> tuple[Geometry, Footprint]:
    """`periodic` is the default where no file sets the patch: a file's is a cut-out unless it says otherwise.

    The maps in `like` set the patch, as a mask does.
    """
    if files := [*(path for each in like for path in files_in(each)), *files_in(patch.mask), *files_in(patch.ivar)]:
        geometry = read_geometry(files[0], periodic=bool(patch.periodic), region=patch.region, pixel_arcmin=patch.pixel)
        if patch.size not in (None, geometry.shape):
            raise InputError(f"{files[0]} has {geometry.shape} pixels, which sets the size. Leave out size.")
    elif patch.region is not None:
        raise InputError("region cuts a patch from a file of κ, a mask or ivar. Give one, or use size and pixel.")
    else:
        shapes = [np.shape(np.asarray(image))[-2:] for image in (*like, patch.mask, patch.ivar) if image is not None]
        grid = Grid(patch.size or ((shapes[0][0], shapes[0][-1]) if shapes else 512), patch.pixel or 1.5)
        periodic = periodic if patch.periodic is None else patch.periodic
        geometry = Geometry.patch(
            grid.shape, grid.pixel_arcmin, centre=patch.centre, projection=patch.projection, periodic=periodic
        )
    require_memory(32 * geometry.shape[0] * geometry.shape[1], "A map of this size")
    footprint = footprint_of(geometry, patch, depth_of(patch, geometry))
    grid = footprint.grid
    if patch.makes_up_mask:
        mask = mock_mask(grid, border_arcmin=patch.border or 0, holes=patch.holes or 0, hole_arcmin=patch.hole_radius)
        footprint = replace(footprint, mask=mask * footprint.seen)
    if patch.depth_variation is not None:
        white = np.array([experiment.white_noise(field) for field in experiment.fields if field != B])
        if footprint.ivar is not None or not white.all():
            raise InputError("depth_variation makes an ivar map from the noise level: give that, and no ivar.")
        depth = mock_depth(grid, patch.depth_variation)
        footprint = replace(footprint, ivar=depth * grid.pixel_area / white[:, None, None])
    return geometry, footprint


def needs_met(patch: PlacedPatch) -> list[Need]:
    placed = files_in(patch.mask) or files_in(patch.ivar)
    return [*[Need.HOLES] * bool(patch.holes), *[Need.FREE_PATCH] * (not placed)]


def mock_mask(grid: Grid, *, border_arcmin: float, holes: int, hole_arcmin: float) -> Array:
    """0 in a border and in round holes of radius `hole_arcmin`, which fall in the same places every time."""
    y, x = ((np.arange(n) + 0.5) * pixel for n, pixel in zip(grid.shape, grid.pixel_arcmin, strict=True))
    mask = np.outer(*(np.minimum(axis, axis[::-1]) > border_arcmin for axis in (y, x)))
    for centre_y, centre_x in np.random.default_rng(0).random((holes, 2)) * (y[-1], x[-1]):
        rows = abs(y - centre_y) <= hole_arcmin
        mask[rows] &= np.hypot(y[rows, None] - centre_y, x - centre_x) > hole_arcmin
    return mask.astype(float)


def mock_depth(grid: Grid, variation: float) -> Array:
    """A smooth relative inverse variance, from 1 − variation to 1 + variation, with a mean of 1."""
    y, x = (2 * np.pi * (np.arange(n) + 0.5) / n for n in grid.shape)
    return 1 + variation * np.outer(np.sin(y), np.cos(x))
