"""Tiles: cells in longitude and latitude whose weights add up to 1, each with a flat patch around it."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.io.celestial import unit_vectors
from flatrec.io.geometry import Geometry
from flatrec.io.projection import Projection
from flatrec.io.sky_frames import frame_cards
from flatrec.sky.grid import ARCMIN

TILE = 16.0
"""Degrees. The patch around such a cell departs from flatness by under 1 %."""

MARGIN = 1.25  # degrees of data beyond the last of a tile's weight
_BLEND = 1.0  # degrees on either side of a border, over which the weight passes to the neighbour
_OVERHANG = 1.0  # degrees by which an estimate reaches beyond the last of the data


class Range(NamedTuple):
    """In degrees. At an `open` end there is no neighbour, and so no data."""

    low: float
    high: float
    open_low: bool = False
    open_high: bool = False

    def weight(self, x: Array, blend: Array | float) -> Array:
        rising, falling = (np.clip(gap / blend, -1, 1) for gap in (x - self.low, self.high - x))
        return (1 if self.open_low else _step(rising)) * (1 if self.open_high else _step(falling)) * np.ones(x.shape)

    def reach(self, beyond: Array | float, overhang: Array | float) -> tuple[Array | float, Array | float]:
        return self.low - (overhang if self.open_low else beyond), self.high + (overhang if self.open_high else beyond)


@dataclass(frozen=True)
class Tile:
    """`lon` is None for the cap about a pole. Positions are in the survey's own coordinates."""

    lat: Range
    lon: Range | None
    pixel_arcmin: float
    frame: str = "RA"

    @cached_property
    def geometry(self) -> Geometry:
        """A ZEA patch with north up, so that a scan along the longitude stays along its x."""
        if self.lon is None:
            centre = 0.0, np.copysign(89.999, self.lat.low + self.lat.high)
            sides = np.full(2, 2 * (self.lat.high - self.lat.low + _BLEND + MARGIN))
        else:
            centre = (self.lon.low + self.lon.high) / 2, (self.lat.low + self.lat.high) / 2
            for _ in range(3):  # parallels curve, so the middle of the rows is poleward of the middle latitude
                x, y = Plane.about(*centre).place(self._outline())
                centre = centre[0], float(np.clip(centre[1] + np.degrees(y.min() + y.max()) / 2, -89.999, 89.999))
            sides = 2 * np.degrees([abs(y).max(), abs(x).max()])
        ny, nx = (int(np.ceil(60 * side / self.pixel_arcmin)) for side in sides)
        geometry = Geometry.patch((ny, nx), self.pixel_arcmin, centre=centre, projection="ZEA")
        cards = dict(geometry.projection.cards) | frame_cards(self.frame)
        return replace(geometry, projection=Projection(tuple(sorted(cards.items()))))

    @property
    def plane(self) -> "Plane":
        cards = dict(self.geometry.projection.cards)
        return Plane.about(cards["CRVAL1"], cards["CRVAL2"])

    def positions(self) -> tuple[Array, Array]:
        """x and y of its pixels in radians, as a row and a column."""
        y, x = ((np.arange(n) - (n - 1) / 2) * self.pixel_arcmin * ARCMIN for n in self.geometry.shape)
        return -x[None, :], y[:, None]

    def directions(self) -> Array:
        return self.plane.directions(*self.positions())

    def covers(self, directions: Array) -> Array:
        (x, y), (columns, rows) = self.plane.place(directions), self.positions()
        return (abs(x) < columns.max()) & (abs(y) < rows.max())

    def nearest_pixels(self, directions: Array) -> tuple[Array, Array]:
        """The rows and columns of directions that it `covers`."""
        (x, y), (ny, nx) = self.plane.place(directions), self.geometry.shape
        pixel = self.pixel_arcmin * ARCMIN
        return np.round((ny - 1) / 2 + y / pixel).astype(int), np.round((nx - 1) / 2 - x / pixel).astype(int)

    def cropped(self, image: Array) -> Array:
        """From a padded grid to its own pixels."""
        ny, nx = self.geometry.shape
        return image[..., :ny, :nx]

    def weight(self, directions: Array) -> Array:
        """For directions that it `covers`."""
        lon, lat = np.degrees(angles(directions))
        weight = self.lat.weight(lat, _BLEND)
        if self.lon is not None:
            middle = (self.lon.low + self.lon.high) / 2
            weight *= self.lon.weight((lon - middle + 180) % 360 - 180 + middle, self._stretched(_BLEND, lat))
        return weight

    def _stretched(self, degrees: float, lat: Array) -> Array:
        """The longitude that spans so many degrees on the sky."""
        return degrees / np.maximum(np.cos(np.radians(lat)), 0.06)

    def _outline(self) -> Array:
        assert self.lon is not None
        south, north = self.lat.reach(_BLEND + MARGIN, _OVERHANG)
        lat = np.clip(np.linspace(south, north, 33), -90, 90)
        west, east = self.lon.reach(self._stretched(_BLEND + MARGIN, lat), self._stretched(_OVERHANG, lat))
        return unit_vectors(np.radians(np.linspace(west, east, 33)), np.radians(lat)).reshape(3, -1)


class Plane(NamedTuple):
    """The ZEA projection about a `centre`, with unit vectors along its axes there."""

    x: Array
    y: Array
    centre: Array

    @classmethod
    def about(cls, lon: float, lat: float) -> "Plane":
        centre = unit_vectors(*np.radians([lon, lat]))
        east = np.array([-np.sin(np.radians(lon)), np.cos(np.radians(lon)), 0])
        return cls(east, np.cross(centre, east), centre)

    def place(self, directions: Array) -> tuple[Array, Array]:
        x, y, z = np.tensordot(np.array(self), directions, 1)
        stretch = np.sqrt(2 / np.maximum(1 + z, 1e-12))
        return stretch * x, stretch * y

    def directions(self, x: Array, y: Array) -> Array:
        z = 1 - (x * x + y * y) / 2
        shrink = np.sqrt((1 + z) / 2)
        return np.tensordot(np.array(self).T, np.array([shrink * x, shrink * y, z]), 1)

    def turn(self, directions: Array) -> Array:
        """exp(iα), where α runs from east toward north to the plane's x axis, carried out from the centre."""
        x, _, z = np.tensordot(np.array(self), directions, 1)
        axis = np.multiply.outer(self.x, np.ones(x.shape)) - x / (1 + z) * (directions.T + self.centre).T
        across = directions[0] * axis[1] - directions[1] * axis[0] + 1j * axis[2]
        return across / np.maximum(abs(across), 1e-300)


def angles(directions: Array) -> tuple[Array, Array]:
    """The longitude, from 0 to 2π, and the latitude."""
    x, y, z = directions
    return np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))


def layout(seen: Array, spacing: float, size: float, pixel_arcmin: float) -> list[Tile]:
    """The tiles that hold the data, given as directions (3, n) with no datum over `spacing` degrees from one."""
    lon, lat = np.degrees(angles(seen))
    low, high, cap = lat.min() - spacing, lat.max() + spacing, 90 - size / 2
    caps = [Range(-90, -cap, True)] * bool(low < -cap) + [Range(cap, 90, False, True)] * bool(high > cap)
    tiles = [Tile(each, None, pixel_arcmin) for each in caps]
    if low >= cap or high <= -cap:
        return [Tile(each._replace(open_low=True, open_high=True), None, pixel_arcmin) for each in caps]
    for band in _divided(Range(max(low, -cap), min(high, cap), low >= -cap, high <= cap), size):
        near = np.sort(lon[(lat > band.low - _BLEND - spacing) & (lat < band.high + _BLEND + spacing)])
        if not near.size:
            continue
        widest, narrowest = np.cos(np.radians([np.clip(0, band.low, band.high), max(-band.low, band.high)]))
        gaps, spare = np.diff(near, append=near[0] + 360), spacing / narrowest
        whole, last = Range(0, 360), int(gaps.argmax())
        if gaps[last] > size / widest + 2 * spare:
            whole = Range(near[last] + gaps[last] - 360 - spare, near[last] + spare, True, True)
        for cell in _divided(whole, min(size / widest, 90)):
            half = (cell.high - cell.low) / 2
            if (abs((near - cell.low - half + 180) % 360 - 180) < half + (_BLEND + spacing) / narrowest).any():
                tiles.append(Tile(band, cell, pixel_arcmin))
    return tiles


def _divided(whole: Range, most: float) -> list[Range]:
    edges = np.linspace(whole.low, whole.high, 1 + max(1, int(np.ceil((whole.high - whole.low) / most - 0.1)))).tolist()
    return [
        Range(a, b, whole.open_low and a == edges[0], whole.open_high and b == edges[-1]) for a, b in pairwise(edges)
    ]


def _step(x: Array) -> Array:
    """From 0 at −1 to 1 at 1, with two continuous derivatives; it and its mirror image add up to 1."""
    return np.maximum(1 + x + np.sin(np.pi * x) / np.pi, 0) / 2
