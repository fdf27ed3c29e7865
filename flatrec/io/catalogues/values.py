"""From the cells of a catalogue to numbers: units, sexagesimal angles, and the marks of a missing value."""

import re
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.catalogues.columns import BRACKETS, OPTION, bare
from flatrec.io.catalogues.table import CatalogueTable, TableColumn

_HOUR = 15.0
_DEGREES = {
    **dict.fromkeys(("d", "deg", "degree", "decimal degree", "°"), 1.0),
    **dict.fromkeys(("rad", "radian"), 180 / np.pi),
    **dict.fromkeys(("arcmin", "arcminute", "amin", "'"), 1 / 60),
    **dict.fromkeys(("arcsec", "arcsecond", "asec", '"'), 1 / 3600),
    **dict.fromkeys(("h", "hr", "hour", "hourangle"), _HOUR),
    "mas": 1 / 3.6e6,
}
_NO_UNIT = r"|none|unknown|n/a|-+|[jb]?\d{4}(\.0)?|icrs|fk[45]"
_SEXAGESIMAL_UNIT = r"[-+\"]*(?P<first>[hd])+:?m+(:?s+[.s]*)?\"?"
_SEXAGESIMAL = re.compile(
    r"(?P<sign>[-+]?) ?(?P<whole>\d{1,3})(?P<mark>[:hd° ]) *"
    r"(?P<minutes>\d\d?(?:\.\d*)?)(?:[:m'′ ] *(?P<seconds>\d\d?(?:[.,]\d*)?))?[ms'\"″′]*"
)
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "---", "--", "-", "...")
# Beside 0 and negative numbers, surveys mark an unknown redshift with nines.
_UNKNOWN_REDSHIFTS = (99, 99.9, 99.99, 99.999, 999, 999.9, 999.99, 9999, 99999)


def degrees(table: CatalogueTable, parts: Sequence[TableColumn], sign: TableColumn | None = None, *, ra: bool) -> Array:
    """An angle, from one column or from those of its hours or degrees, minutes and seconds. NaN where it is missing."""
    if len(parts) > 1:
        return _joined(table, parts, sign)
    column = parts[0]
    unit = _unit(column)
    if sexagesimal := re.fullmatch(_SEXAGESIMAL_UNIT, unit):
        # Tables keep such a unit when their angles are turned into decimal degrees.
        size = 1.0
        in_hours = sexagesimal["first"] == "h"
    else:
        size = _degrees_in(unit, table, column) if unit else 1.0
        in_hours = size == _HOUR if unit else ra
    return _numbers(table, column, partial(_angle, size=size, in_hours=in_hours), size)


def arcmin(table: CatalogueTable, column: TableColumn) -> Array:
    """A radius, which is in arcmin unless it has a unit."""
    unit = _unit(column)
    size = _degrees_in(unit, table, column) * 60 if unit else 1.0
    radii = _numbers(table, column, _decimal) * size
    if (wrong := (radii < 0) | np.isinf(radii)).any():
        raise InputError(
            f"{table.where(int(wrong.argmax()))} has a negative or infinite radius. "
            "Give each in arcmin, or leave its cell empty."
        )
    return radii


def redshifts(table: CatalogueTable, column: TableColumn) -> Array:
    """NaN where it is unknown."""
    values = _numbers(table, column, _decimal)
    nines = np.isclose(values[:, None], _UNKNOWN_REDSHIFTS, rtol=1e-6).any(axis=1)
    return np.where((values <= 0) | nines, np.nan, values)


def weights(table: CatalogueTable, column: TableColumn) -> Array:
    return _numbers(table, column, _weight)


def _unit(column: TableColumn) -> str:
    """In lower case: the one that is declared, or else one in the name; "" if there is neither."""
    name = column.name.lower()
    in_brackets = [square or curved for square, curved in re.findall(BRACKETS, name)]
    at_end = re.findall(r"(?<=.)(arcmin|arcsec|deg|degrees?|rad|radians?|hours?|hms|dms)(?:j?2000)?$", bare(name))
    for unit in column.unit.lower(), *in_brackets, *at_end:
        if not re.fullmatch(_NO_UNIT, unit.strip()):
            return unit.strip()
    return ""


def _degrees_in(unit: str, table: CatalogueTable, column: TableColumn) -> float:
    size = _DEGREES.get(unit) or _DEGREES.get(unit.removesuffix("s"))
    if size is None:
        raise InputError(
            f"The column {column.name} of {table.source} is in {unit!r}, which is not an angle. "
            f"Convert it, or choose another with {OPTION}."
        )
    return size


def _numbers(table: CatalogueTable, column: TableColumn, parse: Callable[[str], float], size: float = 1.0) -> Array:
    """Plain numbers are multiplied by `size`. If any cell is not one, `parse` reads them all."""
    if column.values.ndim != 1:
        raise InputError(
            f"The column {column.name} of {table.source} has several values in a row. Choose another with {OPTION}."
        )
    stored = np.ma.getdata(column.values)
    masked = np.ma.getmaskarray(column.values)
    try:
        return np.where(masked, np.nan, stored.astype(float) * size)
    except (ValueError, TypeError):
        values = np.full(len(stored), np.nan)
    for row, cell in enumerate(_texts(column)):
        if cell.lower() in _MISSING:
            continue
        try:
            values[row] = parse(cell)
        except _SexagesimalError as error:
            raise InputError(f"{table.where(row)} has {cell!r} as its {column.name}. {error}") from None
        except ValueError:
            raise InputError(
                f"{table.where(row)} has {cell[:40]!r} as its {column.name}. Write a plain number."
            ) from None
    return values


def _texts(column: TableColumn) -> list[str]:
    cells = np.char.strip(np.ma.getdata(column.values).astype(str))
    return np.where(np.ma.getmaskarray(column.values), "", cells).tolist()


def _decimal(cell: str) -> float:
    """No angle or redshift reaches a thousand, so a comma is a decimal one."""
    return float(cell.replace(",", ".").removesuffix("°"))


def _weight(cell: str) -> float:
    if re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell):
        raise ValueError("The comma may be decimal, or mark the thousands.")
    return _decimal(cell)


class _SexagesimalError(ValueError):
    """A cell that has the form of a sexagesimal angle, but cannot be one."""


def _angle(cell: str, size: float, in_hours: bool) -> float:
    """`size` is the degrees in a plain number's unit, and `in_hours` holds for a cell that does not show its own."""
    parts = _SEXAGESIMAL.fullmatch(cell)
    if parts is None:
        return _decimal(cell) * size
    minutes = float(parts["minutes"])
    seconds = _decimal(parts["seconds"] or "0")
    if max(minutes, seconds) > 60:
        raise _SexagesimalError("Its minutes or seconds are above 60. Mend that row.")
    angle = int(parts["whole"]) + minutes / 60 + seconds / 3600
    if parts["mark"] == "h" or (in_hours and parts["mark"] not in "d°"):
        if angle > 24:
            raise _SexagesimalError(f"That is over 24 hours. For degrees, give {OPTION} 'ra=NAME[d:m:s],dec=NAME'.")
        angle *= _HOUR
    return -angle if parts["sign"] == "-" else angle


def _joined(table: CatalogueTable, parts: Sequence[TableColumn], sign: TableColumn | None) -> Array:
    whole, minutes, *rest = (_numbers(table, column, _decimal) for column in parts)
    # CDS leaves the seconds blank in a position that is less exact than the others.
    seconds = np.nan_to_num(rest[0]) if rest else np.zeros(len(whole))
    angle = abs(whole) + abs(minutes) / 60 + abs(seconds) / 3600
    # Between 0 and −1°, the sign is that of "-00", or else of the first part that is not zero.
    negative = np.signbit(whole) | (minutes < 0) | (seconds < 0)
    if sign is not None:
        negative |= np.char.startswith(np.array(_texts(sign), str), "-")
    if bare(parts[0].name).endswith("h"):
        angle *= _HOUR
    return np.where(negative, -angle, angle)
