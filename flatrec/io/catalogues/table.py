"""A catalogue's table as it was stored, before its columns are given any meaning."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from astropy.coordinates import SkyCoord

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.sky_frames import ICRS


@dataclass(frozen=True, eq=False)
class TableColumn:
    """`values` are numbers or text, and may be masked.

    ucd: what it holds, in the Virtual Observatory's words, such as pos.eq.ra.
    frame: that which the file states for it, if it is a position; None if it states none.
    """

    name: str
    values: Array
    unit: str = ""
    description: str = ""
    ucd: str = ""
    frame: str | None = None


@dataclass(frozen=True, eq=False)
class CatalogueTable:
    """`lines` are the rows' line numbers in a text file, where those are known."""

    source: str
    columns: Sequence[TableColumn]
    lines: Sequence[int] | None = None

    @classmethod
    def of(cls, table: Any, source: str, frame: str | None = None) -> Self:
        """From an astropy table, a data frame, a structured array, a dictionary of columns, or a SkyCoord."""
        if isinstance(table, SkyCoord):
            table = {"SkyCoord": table}
        names = table.keys() if hasattr(table, "keys") else getattr(getattr(table, "dtype", None), "names", None)
        if names is None:
            raise InputError(
                f"A catalogue is a file or a mapping of columns, not {type(table).__name__}. Give one of those."
            )
        columns = [column for name in names for column in _columns(str(name), table[name], frame)]
        if len({len(column.values) for column in columns}) != 1:
            raise InputError(
                f"The columns of {source} differ in length, or there are none. Give a row for each object."
            )
        return cls(source, columns)

    def where(self, row: int) -> str:
        """The start of a message about a row, which is counted from 0."""
        if self.lines is None:
            return f"Row {row + 1} of {self.source}"
        return f"Line {self.lines[row]} of {self.source}"


def _columns(name: str, stored: Any, frame: str | None) -> list[TableColumn]:
    """One column; or two, for a SkyCoord."""
    if isinstance(stored, SkyCoord):
        place = stored.icrs.spherical
        return [
            TableColumn(f"{name}.ra", np.atleast_1d(place.lon.deg), "deg", ucd="pos.eq.ra;meta.main", frame=ICRS),
            TableColumn(f"{name}.dec", np.atleast_1d(place.lat.deg), "deg", ucd="pos.eq.dec;meta.main", frame=ICRS),
        ]
    values: Array = np.atleast_1d(np.asarray(stored))
    mask = getattr(stored, "mask", None)
    if isinstance(mask, np.ndarray):
        values = np.ma.array(values, mask=mask)
    unit = getattr(stored, "unit", None)
    description = getattr(stored, "description", None)
    meta = getattr(stored, "meta", None) or {}
    return [TableColumn(name, values, str(unit or ""), str(description or ""), str(meta.get("ucd", "")), frame)]
