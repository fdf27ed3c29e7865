"""The HEALPix maps and the alm in a FITS table or an array, each loaded only when it is needed."""

import math
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning, InputError
from flatrec.io.celestial import EQUATORIAL, system_name
from flatrec.io.fits.hdus import Header, flag, whole_hdu
from flatrec.io.healpix import looks_nested, nside_of
from flatrec.io.labels import is_coverage, is_entry, stokes
from flatrec.io.spheres.alm_arrays import MOST_LMAX, shapes_of, stated_shape, whole_alm
from flatrec.io.text import PathLike

_UNSEEN = 1e23  # HEALPix marks with −1.6375e30, which a change of unit or of convention may have scaled.
# A shorter array is more likely to be an axis or a table.
_LEAST_NSIDE, _LEAST_LMAX = 16, 32
_LEAST_ALM = (_LEAST_LMAX + 1) * (_LEAST_LMAX + 2) // 2
_INDEX = "PIXEL|PIX|IPIX|INDEX"
# As galaxy surveys name the pixels of their masks.
_LISTED = r"(HPIX|HPX|HEALPIX|HP_?PIX(EL)?)(_?\d+)?"


def unseen(array: Array) -> NDArray[np.bool_]:
    """Where an array holds HEALPix's UNSEEN, in any unit of temperature and with either sign."""
    values = np.asarray(array)
    if values.dtype.kind != "f" or values.dtype.itemsize < 4:
        return np.zeros(values.shape, bool)
    return (abs(values) > _UNSEEN) & (values != np.inf)


@dataclass(frozen=True, eq=False)
class Column:
    """A field on the sphere. `load` gives a new array: a whole HEALPix map, NaN where unobserved; or alm.

    nside: None for alm, which are in healpy's order with every m.
    lmax: that of the alm, or 3 Nside − 1.
    system: its coordinates; None if it does not say.
    packed: alm as they came in an array, whose mmax may yet be given. Until it is, `lmax` is the least that fits.
    """

    load: Callable[[], Array]
    lmax: int
    nside: int | None = None
    nested: bool = False
    system: str | None = None
    packed: Array | None = None

    @cached_property
    def values(self) -> Array:
        """What `load` gives, kept."""
        return self.load()


class Found(NamedTuple):
    label: str
    header: dict[str, Any]
    column: Column


def is_spherical(shape: tuple[int, ...], kind: str) -> bool:
    """Whether an array of this shape and kind of number is a few HEALPix maps, or sets of alm."""
    if not 0 < len(shape) <= 2 or 0 in shape:
        return False
    if kind == "c":
        return math.prod(shape[:-1]) <= 3 and shape[-1] >= _LEAST_ALM and bool(shapes_of(shape[-1]))
    return kind in "biuf" and math.prod(shape[:-1]) <= 4 and (nside_of(shape[-1]) or 0) >= _LEAST_NSIDE


def array_columns(values: Array, source: str, label: str, header: dict[str, Any]) -> list[Found]:
    """Those of an array that `is_spherical`."""
    found, rows = [], list(values) if values.ndim > 1 else [values]
    if values.dtype.kind == "c":
        return [Found("", header, alm_column(row, source, None)) for row in rows]
    nside = nside_of(values.shape[-1]) or 0
    nested = _told_ordering(_cleaned(rows[0]), source)
    for row in rows:
        found.append(Found(label.upper(), header, Column(partial(_cleaned, row), 3 * nside - 1, nside, nested)))
    return found


def alm_column(alm: Array, source: str, mmax: int | None) -> Column:
    shape = shapes_of(len(alm))[0] if mmax is None else stated_shape(len(alm), source, mmax)
    return Column(partial(_load_array, alm, source, mmax), shape.lmax, packed=alm)


def table_columns(path: PathLike, index: int, header: dict[str, Any]) -> list[Found]:
    """Those of one HDU; none if it is any other table, such as the beam in Planck's files."""
    if header.get("XTENSION") not in ("BINTABLE", "TABLE") or header.get("ZIMAGE"):
        return []
    names = [str(header.get(f"TTYPE{i + 1}", "")).strip().upper() for i in range(header["TFIELDS"])]
    if len(names) >= 3 and names[0].startswith("INDEX") and "REAL" in names[1] and "IMAG" in names[2]:
        with _table(path, index) as table:
            lmax = int(_multipoles(table.field(0), path)[0].max())
        column = Column(partial(_load_alm, path, index, lmax), lmax, system=stated_system(header, path))
        return [Found("", _with_unit(header, 1), column)]
    if (listed := _listed_pixels(names, header)) is not None:
        return _listed_columns(path, index, header, names, listed)
    if str(header.get("PIXTYPE", "")).strip().upper() != "HEALPIX" and not {"NSIDE", "ORDERING"} <= set(header):
        return []
    explicit = bool(re.fullmatch(_INDEX, names[0])) or str(header.get("INDXSCHM")).strip().upper() == "EXPLICIT"
    nside = _nside(header, explicit, path)
    loads = {
        i: partial(_load_map, path, index, header, i, nside, 0 if explicit else None)
        for i in range(explicit, len(names))
    }
    if not loads:
        raise InputError(f"{path} lists pixels, but has no column of values. Write it again with healpy's write_map.")
    nested = _is_nested(header, nside, loads[explicit], path)
    if names == ["T"] or names[explicit:] in (["T"], ["TEMPERATURE"]):
        # healpy calls any single column so, be it Q or a mask.
        names[-1] = ""
    if "SIGNAL" in names and stokes(extension := str(header.get("EXTNAME", "")).upper()):
        names[names.index("SIGNAL")] = extension
    system = stated_system(header, path)
    return [
        Found(names[i], _column_header(header, i, names[i]), Column(load, 3 * nside - 1, nside, nested, system))
        for i, load in loads.items()
    ]


def _listed_pixels(names: list[str], header: Header) -> int | None:
    """The column of pixels, if this is a galaxy survey's mask: a list such as HPIX and FRACGOOD."""
    for number, name in enumerate(names):
        if re.fullmatch(_LISTED, name) and ("NSIDE" in header or any(map(is_coverage, names))):
            return number
        if re.fullmatch(_INDEX, name) and "NSIDE" in header and not {"PIXTYPE", "ORDERING"} & set(header):
            return number
    return None


def _listed_columns(path: PathLike, index: int, header: dict[str, Any], names: list[str], listed: int) -> list[Found]:
    """Such a list is equatorial unless it says otherwise. With no column of values, its pixels are 1."""
    nside = _nside(header, True, path)
    columns = [number for number in range(len(names)) if number != listed] or [listed]
    loads = {number: partial(_load_map, path, index, header, number, nside, listed) for number in columns}
    nested = _is_nested(header, nside, loads[columns[0]], path)
    system = stated_system(header, path) or EQUATORIAL
    return [
        Found(names[number], _with_unit(header, number), Column(load, 3 * nside - 1, nside, nested, system))
        for number, load in loads.items()
    ]


def _is_nested(header: Header, nside: int, load: Callable[[], Array], path: PathLike) -> bool:
    ordering = str(header.get("ORDERING", "")).strip().upper()
    if not ordering and "NEST" in header:
        ordering = "NESTED" if flag(header, "NEST", str(path)) else "RING"
    nested = ordering.startswith("NEST") if ordering else _told_ordering(load(), str(path))
    if ordering not in ("", "RING", "NEST", "NESTED") or (nested and nside & (nside - 1)):
        raise InputError(f"ORDERING of {path} is {ordering!r}. Make it RING, or NESTED if NSIDE is a power of 2.")
    return nested


def _column_header(header: dict[str, Any], column: int, name: str) -> dict[str, Any]:
    """With the cards that spt3g_software gives each of its flat maps."""
    header = _with_unit(header, column)
    if f"TISWGT{column + 1}" in header:
        return header | {"ISWEIGHT": header[f"TISWGT{column + 1}"]}
    if "MAPTYPE" in header and "UNITS" in header:
        return header | {"ISWEIGHT": is_entry(name)}
    return header


def stated_system(header: Header, path: PathLike) -> str | None:
    stated = next((str(header[key]).strip() for key in ("COORDSYS", "COORD") if key in header), "")
    return None if stated.lower() in ("", "unknown", "none") else system_name(stated, f"COORDSYS of {path}")


def _with_unit(header: dict[str, Any], column: int) -> dict[str, Any]:
    """The column's unit as BUNIT. HEALPix writes "unknown" for none."""
    unit = str(header.get(f"TUNIT{column + 1}", "")).strip()
    return header if unit.lower() in ("", "unknown", "none", "n/a") else header | {"BUNIT": unit}


def _nside(header: Header, explicit: bool, path: PathLike) -> int:
    repeat = re.match(r"\d+", str(header.get("TFORM1", "")).strip())
    count = header["NAXIS2"] * (int(repeat[0]) if repeat else 1)
    nside = header.get("NSIDE", None if explicit else nside_of(count))
    if isinstance(nside, str) and nside.strip().isdigit():
        nside = int(nside)
    if type(nside) is not int or not 0 < 3 * nside <= MOST_LMAX:
        raise InputError(f"NSIDE of {path} is {nside!r}. Make it the map's Nside, at most {MOST_LMAX // 3}.")
    if not explicit and count != 12 * nside**2:
        raise InputError(
            f"{path} has {count} pixels, where NSIDE = {nside} needs {12 * nside**2}. "
            "Mend NSIDE, or write a partial map with its PIXEL column."
        )
    return nside


def _told_ordering(values: Array, source: str) -> bool:
    nested = looks_nested(values)
    if nested is None and not (values == values[0]).all():
        raise InputError(
            f"{source} is a HEALPix map that does not state its ordering, and its values do not show it. "
            "Save it with healpy's write_map, which writes ORDERING."
        )
    message = f"{source} states no ordering. By its values it is read as {'NESTED' if nested else 'RING'}."
    warnings.warn(message, FlatrecWarning, 2)
    return bool(nested)


@contextmanager
def _table(path: PathLike, index: int) -> Iterator[Any]:
    try:
        with whole_hdu(path, index) as hdu:
            yield hdu.data
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{path} is truncated or damaged ({error}). Copy or write it again.") from None


def _cleaned(stored: Array, *marks: object) -> Array:
    """A flat copy in native floats, with NaN for UNSEEN, masked entries and the `marks`."""
    data = np.ma.getdata(stored)
    values = np.array(data, np.result_type(data.dtype.newbyteorder("="), np.float32))
    missing = unseen(values) | np.ma.getmask(stored)
    for mark in marks:
        if isinstance(mark, int | float):
            with np.errstate(over="ignore"):
                missing |= values == values.dtype.type(mark)
    values[missing] = np.nan
    return values.ravel()


def _load_map(path: PathLike, index: int, header: Header, column: int, nside: int, listed_in: int | None) -> Array:
    """`listed_in` is the column of pixels, in a partial map."""
    null, scale, zero = (header.get(f"{key}{column + 1}") for key in ("TNULL", "TSCAL", "TZERO"))
    with _table(path, index) as table:
        if (stored := table.field(column)).dtype.kind not in "biuf":
            raise InputError(f"Column {column + 1} of {path} holds no real numbers. Choose another, as {path}:COLUMN.")
        values = _cleaned(stored, header.get("BAD_DATA"), None if null is None else null * (scale or 1) + (zero or 0))
        pixels = None if listed_in is None else np.array(table.field(listed_in)).ravel()
    if column == listed_in:
        values[:] = 1
    whole = values
    if pixels is not None:
        listed = np.zeros(12 * nside**2, bool)
        if pixels.dtype.kind in "iu" and pixels.size and 0 <= pixels.min() <= pixels.max() < len(listed):
            listed[pixels] = True
        if not 0 < np.count_nonzero(listed) == len(pixels) == len(values):
            raise InputError(
                f"The pixels of {path} are not a list of distinct pixels of NSIDE = {nside}. Mend it, or NSIDE."
            )
        whole = np.full(len(listed), np.nan, values.dtype)
        whole[pixels] = values
    if len(whole) != 12 * nside**2:
        raise InputError(f"Column {column + 1} of {path} is not a map of NSIDE = {nside}. Write the file again.")
    return whole


def _multipoles(stored: Array, path: PathLike) -> tuple[Array, Array]:
    """l and m, from HEALPix's index l² + l + m + 1."""
    index = np.ravel(stored).astype(np.int64) - 1
    l = np.sqrt(np.maximum(index, 0)).astype(np.int64)
    m = index - l * (l + 1)
    if not index.size or m.min() < 0 or not 2 <= l.max() <= MOST_LMAX or np.bincount(index).max() > 1:
        raise InputError(
            f"The first column of {path} is not l² + l + m + 1, once each, for 0 ≤ m ≤ l ≤ {MOST_LMAX}. "
            "Write it with healpy's write_alm."
        )
    return l, m


def _load_alm(path: PathLike, index: int, lmax: int) -> Array:
    alm = np.zeros((lmax + 1) * (lmax + 2) // 2, complex)
    with _table(path, index) as table:
        l, m = _multipoles(table.field(0), path)
        at = m * (2 * lmax + 1 - m) // 2 + l
        alm.real[at], alm.imag[at] = table.field(1).ravel(), table.field(2).ravel()
    return _finite_alm(alm, str(path))


def _load_array(alm: Array, source: str, mmax: int | None) -> Array:
    return whole_alm(_finite_alm(alm, source), source, mmax)


def _finite_alm(alm: Array, source: str) -> Array:
    if not np.isfinite(alm).all() or unseen(alm.real).any():
        raise InputError(f"The alm in {source} hold NaN, infinity or UNSEEN. Set the modes that are missing to 0.")
    return np.asarray(alm, complex)
