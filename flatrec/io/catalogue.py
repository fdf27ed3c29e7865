"""Catalogues of positions on the sky, from FITS or text tables, and where they fall on a map."""

import csv
import os
import re
import unicodedata
import warnings
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.geometry import Geometry
from flatrec.io.text import GZIP_MAGIC, PathLike, read_bytes, read_text
from flatrec.options.kinds import Positions

_UNIT = r"\[([^\]]*)\]|\(([^)]*)\)"
_EPOCH = r"(?:j?2000|icrs)?"
# Names are matched in lower case, without their punctuation or a unit in brackets; earlier patterns win.
_NAMES = {
    "ra": (rf"(?:ra|rightascension){_EPOCH}(?:d|deg|degrees)?{_EPOCH}", rf"alpha{_EPOCH}"),
    "dec": (rf"(?:dec?|decl|declination){_EPOCH}(?:d|deg|degrees)?{_EPOCH}", rf"delta{_EPOCH}"),
    "glon": (r"glon(?:deg)?",),
    "glat": (r"glat(?:deg)?",),
    "radius": (r"(?:mask)?radius(?:arcmin|arcsec|deg)?|r(?:arcmin|arcsec|deg)",),
    "redshift": (r"redshift", r"z", r"zspec", r"zphot|photoz"),
    "weight": (r"weights?", r"w"),
}
_DEGREES = {"d": 1.0, "deg": 1.0, "degree": 1.0, "°": 1.0, "rad": 180 / np.pi, "radian": 180 / np.pi}
_DEGREES |= {"arcmin": 1 / 60, "arcsec": 1 / 3600, "h": 15.0, "hr": 15.0, "hour": 15.0, "hourangle": 15.0}
_SEXAGESIMAL = re.compile(r"([-+]?)(\d{1,3})[:hd° ] ?(\d\d?)[:m'′ ] ?(\d\d?(?:\.\d*)?)[s\"″′]*")
_FRAMES = {"RA": "icrs", "GLON": "galactic", "ELON": "barycentricmeanecliptic"}
_MISSING = ("", "nan", "na", "n/a", "#n/a", "null", "none", "--", "-")


@dataclass(frozen=True, eq=False)
class Catalogue:
    """ra, dec: ICRS, in degrees. radius: in arcmin. An optional column is NaN where a row has no value."""

    ra: Array
    dec: Array
    radius: Array | None = None
    redshift: Array | None = None
    weight: Array | None = None

    def __len__(self) -> int:
        return len(self.ra)


class _Table(NamedTuple):
    """The columns, of numbers or of text, with their names and units; and where each row is in the file."""

    names: list[str]
    units: list[str]
    columns: Sequence[Array]
    places: Sequence[int]
    word: str


def read_catalogue(path: PathLike) -> Catalogue:
    """From a FITS table or a text, CSV or ECSV one, whose columns have their usual names, such as RA and Dec.

    Angles are in degrees and a radius in arcmin, unless the file gives a unit; positions may also be sexagesimal,
    or GLON and GLAT. A text table with no header must have just two columns: RA, then Dec.
    """
    return _catalogue(_fits_table(path) if _is_fits(path) else _text_table(read_text(path), path), path)


def as_catalogue(source: Positions) -> Catalogue:
    """From a file, or from columns by name, as a dictionary or an astropy table has them."""
    if isinstance(source, str | os.PathLike):
        return read_catalogue(source)
    if not hasattr(source, "keys"):
        raise InputError(
            f"A catalogue is a file or a mapping of columns, not {type(source).__name__}. Give one of those."
        )
    names = list(source.keys())
    columns: list[Array] = [np.atleast_1d(np.asanyarray(source[name])) for name in names]
    units = [getattr(source[name], "unit", None) for name in names]
    if len({len(column) for column in columns}) != 1:
        raise InputError("The catalogue's columns differ in length, or there are none. Give one row for each object.")
    plain = [np.ma.filled(column, np.nan) if column.dtype.kind == "f" else column for column in columns]
    rows = range(1, len(columns[0]) + 1)
    return _catalogue(
        _Table(names, [str(unit or "") for unit in units], list(map(np.asarray, plain)), rows, "Row"), "the catalogue"
    )


def _catalogue(table: _Table, path: PathLike) -> Catalogue:
    found = _roles(table.names)
    pair = _position(found)
    if pair is None:
        raise InputError(
            f"{path} has no columns of RA and Dec, only {', '.join(table.names[:30])}. Name them RA and Dec."
        )
    values = {
        role: _numbers(table, found[role], role, path)
        for role in found
        if role in (*pair, "radius", "redshift", "weight")
    }
    lon, lat = values.pop(pair[0]), values.pop(pair[1])
    if (bad := ~((abs(lon) <= 360) & (abs(lat) <= 90))).any():
        row = int(bad.argmax())
        raise InputError(
            f"{table.word} {table.places[row]} of {path} has the position {lon[row]:g}, {lat[row]:g}, which is not on "
            "the sky. Give RA and Dec in degrees, or remove that row."
        )
    if "radius" in values and (values["radius"] < 0).any():
        raise InputError(f"{path} has a negative radius. Give each in arcmin, or leave its cell empty.")
    if pair[0] == "glon":
        lon, lat = _converted(lon, lat, "galactic", "icrs")
    return Catalogue(lon % 360, lat, **values)


def in_frame(catalogue: Catalogue, frame: str) -> tuple[Array, Array]:
    """Longitudes and latitudes in radians, for a map whose longitude has this name."""
    if frame not in _FRAMES:
        raise InputError(f"The map's longitude is {frame}. A catalogue needs a map in RA, GLON or ELON.")
    lon, lat = np.radians(_converted(catalogue.ra, catalogue.dec, "icrs", _FRAMES[frame]))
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
    """The inverse: RA and Dec in degrees, or NaN if the map's frame is not one of the sky's."""
    projection = geometry.projection
    if projection.frame not in _FRAMES:
        return np.full(rows.shape, np.nan), np.full(rows.shape, np.nan)
    lon, lat = np.degrees(projection.sky(*geometry.layout.file_pixel(rows, columns, geometry.shape)))
    return _converted(lon, lat, _FRAMES[projection.frame], "icrs")


def _converted(lon: Array, lat: Array, source: str, target: str) -> tuple[Array, Array]:
    if source == target:
        return lon, lat
    from astropy.coordinates import SkyCoord

    place = SkyCoord(lon, lat, unit="deg", frame=source).transform_to(target).spherical
    return place.lon.deg, place.lat.deg


def _roles(names: Sequence[str]) -> dict[str, int]:
    """The place of each column that means something here."""
    bare = [re.sub(r"[\W_]", "", re.sub(_UNIT, "", name).lower()) for name in names]
    return {
        role: matches[0]
        for role, patterns in _NAMES.items()
        if (matches := [i for pattern in patterns for i, name in enumerate(bare) if re.fullmatch(pattern, name)])
    }


def _position(roles: dict[str, int]) -> tuple[str, str] | None:
    return next((pair for pair in (("ra", "dec"), ("glon", "glat")) if set(pair) <= roles.keys()), None)


def _numbers(table: _Table, index: int, role: str, path: PathLike) -> Array:
    """One column, in the unit that `Catalogue` has for it."""
    name, column, size = table.names[index], table.columns[index], 1.0
    if column.ndim != 1:
        raise InputError(f"The column {name} of {path} has several values in a row. Give one.")
    if role not in ("redshift", "weight"):
        in_name = re.search(rf"{_UNIT}|(arcmin|arcsec|deg)$", name.lower())
        unit = (table.units[index].lower() or (in_name[in_name.lastindex or 0] if in_name else "")).strip()
        unit = "" if re.fullmatch(rf"{_EPOCH}|\"?[hd]:?m:?s\"?|[hd]+:mm:ss.*", unit) else unit.removesuffix("s")
        if unit and unit not in _DEGREES:
            raise InputError(
                f"The column {name} of {path} is in {unit!r}, which is not an angle. Convert it to degrees."
            )
        size = _DEGREES[unit] * (60 if role == "radius" else 1) if unit else 1.0
    try:
        return column.astype(float) * size
    except ValueError:
        values = np.full(column.size, np.nan)
    for row, cell in enumerate(np.char.strip(column.astype(str)).tolist()):
        if (parts := _SEXAGESIMAL.fullmatch(cell)) and role in ("ra", "dec"):
            angle = int(parts[2]) + int(parts[3]) / 60 + float(parts[4]) / 3600
            hours = role == "ra" and not re.search("[d°]", cell)
            values[row] = angle * (15 if hours else 1) * (-1 if parts[1] == "-" else 1)
        elif cell.lower() not in _MISSING:
            try:
                # None of these columns reaches a thousand, but for a weight, so a comma is a decimal one.
                ambiguous = role == "weight" and re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell)
                values[row] = float(cell if ambiguous else cell.replace(",", ".").removesuffix("°")) * size
            except ValueError:
                raise InputError(
                    f"{table.word} {table.places[row]} of {path} has {cell[:40]!r} as its {name}. Write a plain number."
                ) from None
    return values


def _is_fits(path: PathLike) -> bool:
    start = read_bytes(path, 4096)
    if start.startswith(GZIP_MAGIC):
        try:
            start = zlib.decompressobj(31).decompress(start, 16)
        except zlib.error:
            return False
    return start.startswith(b"SIMPLE  =")


def _fits_table(path: PathLike) -> _Table:
    """The first table that has positions, or else the first of all."""
    from astropy.io import fits

    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as hdus:
            tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
            for hdu in sorted(tables, key=lambda hdu: _position(_roles(hdu.columns.names)) is None):
                names, wanted = hdu.columns.names, _roles(hdu.columns.names).values()
                columns = [np.array(hdu.data.field(i) if i in wanted else []) for i in range(len(names))]
                return _Table(
                    names, [unit or "" for unit in hdu.columns.units], columns, range(1, len(hdu.data) + 1), "Row"
                )
    except (OSError, ValueError, TypeError, KeyError, EOFError, zlib.error, fits.VerifyError) as error:
        raise InputError(f"Cannot read the table in {path} ({error}). Copy or download it again.") from None
    raise InputError(f"{path} holds no table. A catalogue is a table with the columns RA and Dec.")


def _cells(line: str, mark: str) -> list[str]:
    if mark == " ":
        # A unit in brackets stays with the name before it.
        return [cell.strip('"') for cell in re.findall(r'"[^"]*"|\S+(?:\s+(?:\[[^\]]*\]|\([^)]*\)))?', line)]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=mark, skipinitialspace=mark != "\t"))]


def _text_table(text: str, path: PathLike) -> _Table:
    """The header is the last line to name the positions before the first row; it also shows the delimiter."""
    text = re.sub("[\u200b\u2060]", "", re.sub("[\u2212\u2013]", "-", unicodedata.normalize("NFKC", text)))
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if re.search(r"[^\W_]", line)]
    if any(len(line) >= csv.field_size_limit() for _, line in lines):
        raise InputError(f"{path} has a line far too long for a catalogue. Give one object a line.")
    names, mark, start, titles = ["RA", "Dec"], "", 0, set()
    for place, (_, line) in enumerate(lines[:2000]):
        bare = re.sub(r"^\s*[#%!]+ *(columns?\s*[:=])?", "", line)
        splits = [(each, _cells(bare, each)) for each in ";|,\t " if each in bare]
        if headers := [(each, cells) for each, cells in splits if _position(_roles(cells))]:
            (mark, names), start = headers[0], place + 1
            titles.add(line)
            if bare == line:
                break
        elif mark and bare == line:
            break
    body = [(n, line) for n, line in lines[start:] if not re.match(r'\s*"?[#%!]', line) and line not in titles]
    if not (named := bool(mark)):
        mark = next((each for each in ";|\t" if body and each in body[0][1].strip()), "")
        mark = mark or ("," if body and re.fullmatch(r"\s*[^,\s]+\s*,\s*[^,\s]+\s*", body[0][1]) else " ")
    elif mark != " " and body and mark not in body[0][1]:
        mark = " "  # a header such as "# RA, Dec" above columns parted by spaces
    rows, needed = [], max(_roles(names).values()) + 1
    for number, line in body:
        cells = _cells(re.split(r"\s#(?!N/A)", line)[0], mark)
        # Between spaces, a cell too few or too many would shift the others into the wrong columns.
        short = len(cells) < (len(names) if mark == " " else needed)
        if not named and (short or any(cells[2:]) or not re.search(r"\d", cells[0])):
            raise InputError(f"{path} has no header that names RA and Dec. Add a first line such as `name RA Dec`.")
        if short or any(cells[len(names) :]):
            raise InputError(
                f"Line {number} of {path} has {len(cells)} cells under {len(names)} names. "
                "Fill in the row, and put quotes around any cell that holds a space or the delimiter."
            )
        rows.append(cells[:needed])
    if not rows and not named:
        raise InputError(f"{path} holds no catalogue. It should be a table with the columns RA and Dec.")
    units = [_ecsv_unit(text, name) for name in names]
    return _Table(names, units, list(np.array(rows, str).reshape(-1, needed).T), [n for n, _ in body], "Line")


def _ecsv_unit(text: str, name: str) -> str:
    entry = rf"^# - \{{?name: ['\"]?{re.escape(name)}['\"]?(?:, |\n#   )unit: ['\"]?([^,}}'\"\n]+)"
    return match[1] if text.startswith("# %ECSV") and (match := re.search(entry, text, re.MULTILINE)) else ""
