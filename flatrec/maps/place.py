"""Where a result's maps lie, and the form in which its user gets them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from astropy.io import fits

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.celestial import unit_vectors
from flatrec.io.geometry import Geometry
from flatrec.io.healpix import Healpix
from flatrec.maps.healpix_output import read_healpix, write_healpix
from flatrec.maps.reading import read_geometry, write_map
from flatrec.maps.sphere import is_sphere
from flatrec.options.declare import Settings

_SAME_PLACE = 0.02  # pixels, by which headers that were rounded can differ


@dataclass(frozen=True)
class Place:
    """The pixels of maps that came in as a file or a `pixell` map, with its `header`; or as a bare array."""

    shape: tuple[int, int]
    pixel_arcmin: tuple[float, float]
    periodic: bool
    header: Geometry | None = None
    pixell: bool = False

    @classmethod
    def of(cls, geometry: Geometry, *, pixell: bool = False) -> Self:
        return cls(geometry.shape, geometry.pixel_arcmin, geometry.periodic, geometry, pixell)

    @property
    def geometry(self) -> Geometry:
        """A bare array is put on the equator."""
        return self.header or Geometry.patch(self.shape, self.pixel_arcmin, periodic=self.periodic)

    def as_given(self, maps: Array) -> Array:
        """Canonical maps, laid out as the input was and with Q and U referring to north."""
        if self.header is None:
            return maps
        maps = self.header.layout.to_file(self.header.to_north(maps) if maps.ndim > 2 else maps)
        if not self.pixell:
            return maps
        from pixell import enmap

        return enmap.ndmap(maps, self.header.projection.wcs)

    def write(self, path: Path, maps: Array, content: str, unit: str, settings: Mapping[str, object]) -> None:
        write_map(path, maps, self.geometry, content=content, unit=unit, settings=settings)

    def shown(self, image: Array) -> tuple[Array, tuple[float, float]]:
        return image, self.pixel_arcmin


@dataclass(frozen=True)
class SpherePlace:
    """The HEALPix pixels of results, whose maps are arrays (…, size) with NaN where there are no data."""

    pixels: Healpix

    def as_given(self, maps: Array) -> Array:
        return maps

    def write(self, path: Path, maps: Array, content: str, unit: str, settings: Mapping[str, object]) -> None:
        write_healpix(path, maps, self.pixels, content=content, unit=unit, settings=settings)

    def shown(self, image: Array) -> tuple[Array, tuple[float, float]]:
        """In the plate carrée, with its pixel size."""
        lon, lat = np.radians(np.meshgrid(np.arange(179.75, -180, -0.5), np.arange(-89.75, 90, 0.5)))
        return image[self.pixels.containing(unit_vectors(lon, lat), self.pixels.system)], (30.0, 30.0)


def same_pixels(first: Place | SpherePlace, second: Place | SpherePlace) -> bool:
    """Whether maps at both lie on the same points of the sky, however their files order them."""
    if isinstance(first, SpherePlace) and isinstance(second, SpherePlace):
        return (first.pixels.nside, first.pixels.system) == (second.pixels.nside, second.pixels.system)
    if isinstance(first, SpherePlace) or isinstance(second, SpherePlace):
        return False
    if (first.shape, first.periodic) != (second.shape, second.periodic):
        return False
    if not all(place.header is not None and place.header.placed for place in (first, second)):
        return bool(np.allclose(first.pixel_arcmin, second.pixel_arcmin, rtol=_SAME_PLACE / max(first.shape)))
    if first.geometry.projection.frame != second.geometry.projection.frame:
        return False
    rows, columns = np.meshgrid(*(np.linspace(0, n - 1, 5) for n in first.shape))
    one, other = [
        each.projection.directions(*each.layout.file_pixel(rows, columns, each.shape))
        for each in (first.geometry, second.geometry)
    ]
    tolerance = _SAME_PLACE * np.radians(min(first.pixel_arcmin) / 60)
    return bool(np.allclose(one, other, rtol=0, atol=tolerance, equal_nan=True))


class Written(NamedTuple):
    """The canonical `maps` of files that `Place.write` made together, by their names."""

    maps: dict[str, Array]
    place: Place | SpherePlace
    settings: Settings


def read_written(folder: Path, needed: list[str], optional: list[str]) -> Written:
    if is_sphere(folder / needed[0]):
        read = {
            name: read_healpix(folder / name)
            for name in needed + optional
            if name in needed or (folder / name).exists()
        }
        first = read[needed[0]]
        if other := next((name for name in needed if read[name].settings != first.settings), None):
            raise InputError(f"{folder / other} is not from the same flatrec run as {needed[0]}. Run it again.")
        same = {name: each.data for name, each in read.items() if each.settings == first.settings}
        return Written(same, SpherePlace(first.pixels), first.settings)
    maps, settings, geometry = {}, None, read_geometry(folder / needed[0])
    for name in needed + [name for name in optional if (folder / name).exists()]:
        read_geometry(folder / name)  # refuses a file that is missing, damaged or of a newer format
        values, header = fits.getdata(folder / name, header=True, memmap=False)
        own = json.loads(header.get("SETTINGS", "null"))
        if name in needed and (own is None or own != (settings := settings or own)):
            raise InputError(f"{folder / name} is not from the same flatrec run as {needed[0]}. Run it again.")
        if own == settings:  # an optional file may be left from an earlier run
            canonical = geometry.layout.to_canonical(values.astype(values.dtype.newbyteorder("=")))
            maps[name] = geometry.to_grid(canonical) if canonical.ndim > 2 else np.ascontiguousarray(canonical)
    return Written(maps, Place.of(geometry), settings or {})
