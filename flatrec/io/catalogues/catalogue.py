"""Catalogues of objects on the sky, and where they fall on a map."""

import os
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.catalogues import values as catalogue_values
from flatrec.io.catalogues.columns import OPTION, Named, PositionColumns, optional_columns, position_columns
from flatrec.io.catalogues.files import read_table
from flatrec.io.catalogues.table import CatalogueTable, TableColumn
from flatrec.io.geometry import Geometry
from flatrec.io.sky_frames import GALACTIC, ICRS, is_known, transformed
from flatrec.options.kinds import Positions

_READERS = {
    "radius": catalogue_values.arcmin,
    "redshift": catalogue_values.redshifts,
    "weight": catalogue_values.weights,
}


@dataclass(frozen=True, eq=False)
class Catalogue:
    """ra, dec: ICRS, in degrees. radius: in arcmin. An optional column is NaN where a row has no value.

    note: a sentence on which of the table's columns these are.
    """

    ra: Array
    dec: Array
    radius: Array | None = None
    redshift: Array | None = None
    weight: Array | None = None
    note: str = ""

    def __len__(self) -> int:
        return len(self.ra)


def read_catalogue(
    source: Positions, named: Named | None = None, wanted: Collection[str] = tuple(_READERS)
) -> Catalogue:
    """From a file, or from columns by name, as a dictionary or an astropy table has them.

    named: the columns to take, by their roles, in place of those with the usual names.
    wanted: which of the radius, the redshift and the weight to read. A fault in another does not matter.
    """
    named = named or {}
    if isinstance(source, str | os.PathLike):
        table = read_table(source, named)
    else:
        table = CatalogueTable.of(source, "the catalogue")
    position = position_columns(table, named)
    ra, dec = _icrs(table, position)
    taken = [_described(position)]
    optional = {}
    for role in wanted:
        columns = optional_columns(table, role, named)
        if not columns:
            taken.append(f"no {role}")
            continue
        values = _READERS[role](table, columns[0])
        for column in columns[1:]:
            values = np.where(np.isnan(values), _READERS[role](table, column), values)
        optional[role] = values
        taken.append(f"{role} from {_names(columns, ' or else ')}")
    note = f"Columns of {Path(table.source).name}: {'; '.join(taken)} (see {OPTION})."
    return Catalogue(ra, dec, note=note, **optional)


def _icrs(table: CatalogueTable, position: PositionColumns) -> tuple[Array, Array]:
    lon = catalogue_values.degrees(table, position.lon, ra=position.frame != GALACTIC)
    lat = catalogue_values.degrees(table, position.lat, position.sign, ra=False)
    on_sky = (abs(lon) <= 360) & (abs(lat) <= 90)
    if not on_sky.all():
        row = int(on_sky.argmin())
        raise InputError(
            f"{table.where(row)} has the position {lon[row]:g}, {lat[row]:g} in {position.lon[0].name} and "
            f"{position.lat[0].name}, which is not on the sky. Give them in degrees, or remove that row."
        )
    ra, dec = transformed(lon, lat, position.frame, ICRS)
    return ra % 360, dec


def _described(position: PositionColumns) -> str:
    lon = _names(position.lon, " ")
    lat = _names(position.lat if position.sign is None else [position.sign, *position.lat], " ")
    if position.frame == GALACTIC:
        return f"galactic position from {lon} and {lat}"
    return f"position from {lon} and {lat}{position.frame.removeprefix(ICRS)}"


def _names(columns: Sequence[TableColumn], between: str) -> str:
    return between.join(column.name for column in columns)


def in_frame(catalogue: Catalogue, frame: str) -> tuple[Array, Array]:
    """Longitudes and latitudes in radians, in the frame and at the equinox that a map's `Projection.frame` names."""
    lon, lat = np.radians(transformed(catalogue.ra, catalogue.dec, ICRS, frame))
    return lon, lat


def catalogue_pixels(catalogue: Catalogue, geometry: Geometry) -> tuple[Array, Array]:
    """Each object's canonical, fractional row and column. They may be off the map, and are NaN on its far side."""
    projection, centre = geometry.projection, (np.array(geometry.file_shape) - 1) / 2
    lon, lat = in_frame(catalogue, projection.frame)
    if not len(catalogue):
        return lon, lat
    with np.errstate(invalid="ignore"):
        pixels = projection.pixel(lon, lat, near=centre)
        for axis, period in enumerate(projection.period):
            if period:
                pixels[axis] -= period * np.round((pixels[axis] - centre[axis]) / period)
        # TAN and SIN put a point of the far hemisphere on the pixel of a near one.
        back = projection.directions(*pixels)
        true = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        pixels[:, ~(np.linalg.norm(back - true, axis=0) < 1e-6)] = np.nan
    layout, (ny, nx) = geometry.layout, geometry.shape
    rows, columns = layout.swap(*pixels)
    return rows if layout.row_sign > 0 else ny - 1 - rows, columns if layout.column_sign > 0 else nx - 1 - columns


def pixel_positions(geometry: Geometry, rows: Array, columns: Array) -> tuple[Array, Array]:
    """The inverse: ICRS RA and Dec in degrees, or NaN if the map's frame is not one of the sky's."""
    projection = geometry.projection
    if not is_known(projection.frame):
        return np.full(rows.shape, np.nan), np.full(rows.shape, np.nan)
    lon, lat = np.degrees(projection.sky(*geometry.layout.file_pixel(rows, columns, geometry.shape)))
    return transformed(lon, lat, projection.frame, ICRS)
