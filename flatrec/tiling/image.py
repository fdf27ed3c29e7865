"""A wide image, as the source of tiles.

A tile's Fourier modes are a sum over the image's own pixels, each at its true place and with its true area. That keeps
the signal and the white noise as they are up to the band limit, in any projection. Holes and edges are first filled
smoothly, so that cutting the band makes them ring little.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import ducc0
import numpy as np
from scipy.ndimage import map_coordinates, maximum_filter, uniform_filter

from flatrec.arrays import Array
from flatrec.instrument.footprint import Footprint
from flatrec.io.celestial import unit_vectors
from flatrec.io.geometry import Geometry
from flatrec.io.place import Place
from flatrec.reconstruct.observation import Observation
from flatrec.sky import fft
from flatrec.sky.edges import fill
from flatrec.sky.grid import ARCMIN, Band, Grid
from flatrec.tiling import join
from flatrec.tiling.layout import Tile, angles

_FILL_ARCMIN = 16.0  # the fill falls to 0 this far from the data
_FADE_ARCMIN = 24.0  # and so does the map, this far beyond a tile's edge
_BLOCK = 16
_STRIP = 10**7  # pixels for one transform


@dataclass(frozen=True, eq=False)
class WideImage:
    """`stored` holds, with a `border` about the image: the filled maps with Q and U along north; and then the noise
    power of T and P where there is ivar, or else 1; NaN where there are no data. It may be the name of its file.
    """

    place: Place
    stokes: int
    has_ivar: bool
    relative: bool
    border: tuple[int, int]
    stored: Array | Path

    @classmethod
    def of(cls, observation: Observation) -> Self:
        geometry, footprint = observation.place.geometry, observation.footprint
        turns = geometry.layout.swap(*geometry.projection.period)
        y, x = (
            0 if abs(turn - n) < 0.01 else int(np.ceil(_FILL_ARCMIN / side)) + 2
            for n, turn, side in zip(geometry.shape, turns, geometry.pixel_arcmin, strict=True)
        )
        power = np.where(footprint.seen, 1.0, np.nan)[None]
        if footprint.ivar is not None:
            rows, columns = (np.arange(-1, n + 1) for n in geometry.shape)
            power = power * _areas(_directions(geometry, rows, columns)) / np.where(footprint.seen, footprint.ivar, 1)
        power = np.pad(power.astype("f"), ((0, 0), (y, y), (x, x)), constant_values=np.nan)
        maps, seen = np.pad(geometry.to_north(observation.maps), ((0, 0), (y, y), (x, x))), np.isfinite(power[0])
        maps[:, ~seen] = 0
        maps[0, seen] -= maps[0, seen].mean() * (len(maps) != 2)
        fill(maps, seen, [int(_FILL_ARCMIN / side) for side in geometry.pixel_arcmin])
        stored = np.concatenate([maps, power], dtype="f")
        return cls(observation.place, len(maps), footprint.ivar is not None, footprint.relative, (y, x), stored)

    def saved(self, folder: Path) -> Self:
        """The same, such that workers share one copy of it."""
        np.save(folder / "image.npy", self._arrays)
        return replace(self, stored=folder.absolute() / "image.npy")

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @property
    def finest_band(self) -> float:
        """The multipole that the coarsest of its pixels hold."""
        directions = self._blocks
        steps = [np.nanmax(np.linalg.norm(np.diff(directions, axis=axis), axis=0), initial=0) for axis in (1, 2)]
        return np.pi / max(max(steps) / _BLOCK, max(self.place.pixel_arcmin) * ARCMIN)

    @property
    def frame(self) -> str:
        return self.place.geometry.projection.frame

    def sample(self) -> Array:
        """Enough of the data to tell them from others."""
        return np.nan_to_num(self._arrays[:, ::37, ::37]).round(2)

    def samples(self) -> tuple[Array, float]:
        """Directions with data, and their spacing in degrees."""
        seen = np.isfinite(self._arrays[self.stokes])
        for axis in 0, 1:
            seen = np.logical_or.reduceat(seen, np.arange(0, seen.shape[axis], _BLOCK), axis)
        return self._blocks[:, seen & np.isfinite(self._blocks[0])], float(
            np.degrees(0.71 * _BLOCK * np.pi / self.finest_band)
        )

    def holds(self, directions: Array) -> Array:
        """Whether there are data in each."""
        return np.isfinite(self.first_map(directions))

    def first_map(self, directions: Array) -> Array:
        """T, or else Q, in the nearest pixels; NaN where there are no data."""
        rows, columns = np.round(self._pixels(directions, np.divide(self._arrays.shape[1:], 2) - 0.5)).astype(int)
        ny, nx = self._arrays.shape[1:]
        inside = (rows >= 0) & (rows < ny) & (columns >= 0) & (columns < nx)
        seen = inside & np.isfinite(self._arrays[self.stokes][rows % ny, columns % nx])
        return np.where(seen, self._arrays[0][rows % ny, columns % nx], np.nan)

    def seen(self) -> Array:
        """Which of the place's pixels have data."""
        (y, x), (ny, nx) = self.border, self.place.shape
        return np.isfinite(self._arrays[self.stokes, y : y + ny, x : x + nx])

    def footprint(self, tile: Tile) -> Footprint | None:
        """None if the tile has no data. Its pixel is masked if a masked one of the image's is within or next to it."""
        rows, columns = self._around(tile)
        if not (rows.size and columns.size):
            return None
        power, grid = self._part(rows, columns)[self.stokes :], Grid(tile.geometry.shape, tile.pixel_arcmin)
        sizes = [
            max(1, 2 * round(tile.pixel_arcmin / side / 2 - 0.5) + 1) for side in self.pixels_at(tile).pixel_arcmin
        ]
        power = np.where(
            maximum_filter(np.isnan(power[0]), sizes), np.nan, uniform_filter(np.nan_to_num(power), (1, *sizes))
        )
        at = (
            self._pixels(tile.directions(), (rows.mean(), columns.mean()))
            - np.array([rows[0], columns[0]])[:, None, None]
        )
        wrap = "grid-wrap" if columns.size == self._arrays.shape[2] and not self.border[1] else "constant"
        level = np.array([map_coordinates(each, at, order=1, mode=wrap, cval=np.nan) for each in power])
        if not (seen := np.isfinite(level).all(axis=0) & (at[0] >= 0) & (at[0] <= rows.size - 1)).any():
            return None
        ivar = np.where(seen, grid.pixel_area / level, 0) if self.has_ivar else None
        return Footprint(grid, seen, ivar, periodic=False, relative=self.relative)

    def observed(self, tile: Tile, limit: float) -> Observation:
        """On the tile's pixels, with no multipoles above the `limit`."""
        geometry, pixel, footprint = tile.geometry, tile.pixel_arcmin * ARCMIN, self.footprint(tile)
        assert footprint is not None
        rows, columns = self._around(tile)
        wide = _directions(
            self.place.geometry,
            *(np.arange(i[0] - 1, i[-1] + 2) - b for i, b in zip((rows, columns), self.border, strict=True)),
        )
        arrays, directions = self._part(rows, columns), wide[:, 1:-1, 1:-1]
        x, y = tile.plane.place(directions)
        # In the tile's pixels, from its first.
        row, column = y / pixel + (geometry.shape[0] - 1) / 2, (geometry.shape[1] - 1) / 2 - x / pixel
        fade, weight = _FADE_ARCMIN / tile.pixel_arcmin, np.nan_to_num(_areas(wide))
        for index, n in zip((row, column), geometry.shape, strict=True):
            beyond = np.clip((abs(np.nan_to_num(index) - (n - 1) / 2) - n / 2) / fade, 0, 1)
            weight *= 1 - beyond + np.sin(2 * np.pi * beyond) / (2 * np.pi)
        used = weight > 1e-9 * pixel**2
        shape = tuple(fft.fast_size(n + 2 * int(fade) + 2) for n in geometry.shape)
        band = Band(Grid((shape[0], shape[1]), tile.pixel_arcmin), limit)
        spins = [arrays[0, used] + 0j] * (self.stokes != 2)
        if self.stokes > 1:
            q, u = arrays[self.stokes - 2 : self.stokes, used]
            spins.append((q + 1j * u) * tile.plane.turn(directions[:, used]).conj() ** 2)
        modes = np.empty((len(spins), *band.shape), np.complex64)
        ducc0.nufft.nu2u(
            points=(np.array(spins) * weight[used] / band.grid.area).astype(np.complex64),
            coord=np.column_stack([row[used] / shape[0], column[used] / shape[1]]),
            forward=True,
            out=modes,
            epsilon=1e-5,
            periodicity=1.0,
        )
        modes *= band.inside
        parts = [(modes + fft.mirror(modes)) / 2, (modes[-1:] - fft.mirror(modes[-1:])) * -0.5j][
            : 1 + (self.stokes > 1)
        ]
        maps = band.synthesise(np.concatenate(parts))[:, : geometry.shape[0], : geometry.shape[1]].astype(float)
        return Observation(maps, footprint, Place.of(geometry))

    def pixels_at(self, tile: Tile) -> Grid:
        """With the size that the image's own pixels have at the tile, for their window."""
        geometry = self.place.geometry
        at = np.subtract(
            self._pixels(tile.plane.centre[:, None], np.divide(geometry.shape, 2)), np.c_[list(self.border)]
        )
        at = np.clip(at, 1, np.c_[list(geometry.shape)] - 2)
        steps = geometry.layout.swap(
            *geometry.projection.steps(*geometry.layout.file_pixel(at[0], at[1], geometry.shape))
        )
        return Grid(4, (abs(steps[0][0]) / ARCMIN, abs(steps[1][0]) / ARCMIN))

    def synthesised(self, alm: Array, spin: int = 0, threads: int = 1) -> Array:
        """Canonical maps (n, ny, nx) on the image's own pixels. Q and U are along north."""
        geometry = self.place.geometry
        maps = np.zeros((len(alm), *geometry.shape), "f")
        ny, nx = geometry.shape
        for first in range(0, ny, step := max(1, _STRIP // nx)):
            directions = _directions(geometry, np.arange(ny)[first : first + step], np.arange(nx))
            real = np.isfinite(directions[0])
            maps[:, first : first + step][:, real] = join.at(alm, spin, directions[:, real], threads)
        return maps

    def polarization(self) -> Array:
        """The data's Q and U, as `synthesised` gives maps; NaN where there are none."""
        (y, x), (ny, nx) = self.border, self.place.shape
        q, u, power = self._arrays[self.stokes - 2 : self.stokes + 1, y : y + ny, x : x + nx]
        return np.array([q, u]) + 0 * power

    def as_written(self, qu: Array) -> Array:
        """As a result holds them: along the grid, and 0 where there are no data."""
        return self.place.geometry.to_grid(np.nan_to_num(qu))

    @cached_property
    def _arrays(self) -> Array:
        return np.load(self.stored, mmap_mode="r") if isinstance(self.stored, Path) else self.stored

    @cached_property
    def _blocks(self) -> Array:
        """The directions of blocks of the stored pixels."""
        sizes = zip(self._arrays.shape[1:], self.border, strict=True)
        return _directions(self.place.geometry, *(np.arange(0, n, _BLOCK) + (_BLOCK - 1) / 2 - b for n, b in sizes))

    def _part(self, rows: Array, columns: Array) -> Array:
        return self._arrays[:, rows[:, None] % self._arrays.shape[1], columns % self._arrays.shape[2]]

    def _around(self, tile: Tile) -> tuple[Array, Array]:
        """The stored rows and columns that reach the tile. They may run past a seam."""
        x, y = tile.plane.place(self._blocks)
        spare = _FADE_ARCMIN * ARCMIN + _BLOCK * np.pi / self.finest_band
        height, width = np.multiply(tile.geometry.shape, tile.pixel_arcmin * ARCMIN / 2) + spare
        near, spans = (abs(x) < width) & (abs(y) < height), []
        for axis, (n, border) in enumerate(zip(self._arrays.shape[1:], self.border, strict=True)):
            lines = np.flatnonzero(near.any(axis=1 - axis).repeat(_BLOCK)[:n])
            if not border and 0 < lines.size < n:
                after = int(np.diff(lines, append=lines[0] + n).argmax()) + 1
                lines = np.concatenate([lines[after:] - n, lines[:after]])
            spans.append(np.arange(lines[0], lines[-1] + 1) if lines.size else lines)
        return spans[0], spans[1]

    def _pixels(self, directions: Array, near: tuple[float, float] | Array) -> Array:
        """The stored row and column of positions, on the turn about the sky that is `near` one."""
        geometry = self.place.geometry
        layout, (ny, nx), wcs = geometry.layout, geometry.shape, geometry.projection.wcs
        wcs.wcs.bounds_check(False, False)
        world = np.degrees(angles(directions))[:: 1 if wcs.wcs.lng == 0 else -1]
        rows, columns = layout.swap(*wcs.wcs_world2pix(*world, 0)[::-1])
        found = [
            rows if layout.row_sign > 0 else ny - 1 - rows,
            columns if layout.column_sign > 0 else nx - 1 - columns,
        ]
        for pixels, turn, border, goal in zip(
            found, layout.swap(*geometry.projection.period), self.border, near, strict=True
        ):
            pixels += border
            if turn:
                pixels += turn * np.round((goal - pixels) / turn)
        return np.nan_to_num(found, nan=-1e9)


def _directions(geometry: Geometry, rows: Array, columns: Array) -> Array:
    """Unit vectors (3, rows, columns) of canonical pixels, which may lie off the image; NaN if off the sky."""
    pixels = geometry.layout.file_pixel(*np.meshgrid(rows, columns, indexing="ij"), geometry.shape)
    lon, lat = geometry.projection.sky(*pixels)
    return unit_vectors(lon, np.where(abs(lat) <= np.pi / 2, lat, np.nan))


def _areas(directions: Array) -> Array:
    """Of all the pixels but the outermost."""
    down, across = (
        directions[:, 2:, 1:-1] - directions[:, :-2, 1:-1],
        directions[:, 1:-1, 2:] - directions[:, 1:-1, :-2],
    )
    return np.linalg.norm(np.cross(down, across, axis=0), axis=0) / 4
