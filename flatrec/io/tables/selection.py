"""Which column of a table is l, and which holds the field that is wanted."""

import re
import warnings
from typing import Literal

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning, InputError, unknown
from flatrec.io.tables.columns import BIN_CENTRE, BIN_END, BIN_START, MULTIPOLE_NAMES, Table, bare_name, is_multipole
from flatrec.limits import MOST_TABLE_MULTIPOLE

Field = Literal["t", "p", "e", "b"]

# Temperature, gradient and curl are HEALPix's words. A cross-spectrum, x, serves for no field.
_SPELLINGS = {
    "t": "tt?|ii|temp|temperature|intensity",
    "p": "pp?|qq|uu|pol|polari[sz]ation",
    "e": "ee?|grad|gradient",
    "b": "bb?|curl",
    "x": "te|et|tb|eb",
}
_SERVED_BY = {"t": "t", "p": "peb", "e": "epb", "b": "bpe"}
_WORDS = {"t": "temperature", "p": "polarization", "e": "E", "b": "B"}
_ERROR = r"(?<![a-z])(err|sig|std|unc|delta|δ|σ)|err(or)?s?$"
_BOOKKEEPING = r"|bin|band|index|n?_?modes|(delta_?|d)(l|ell)|width"


def sorted_rows(table: Table) -> tuple[int, Array]:
    """Which column holds l (the one so named, a bin's centre, or else the first), and the rows by rising l."""
    if min(table.values.shape) < 2:
        raise InputError(f"{table.source} needs two or more rows, each with l and then a value.")
    # Numbers this large stand for infinity, and their products would overflow.
    rows = np.where(abs(table.values) > 1e140, np.inf, table.values)
    axis, start, end = (_find(table, pattern) for pattern in ("|".join(MULTIPOLE_NAMES), BIN_START, BIN_END))
    axis = _find(table, BIN_CENTRE) if axis is None else axis
    if axis is None and start is not None and end is not None:
        axis, rows[:, start] = start, (rows[:, start] + rows[:, end]) / 2
    axis = axis or 0
    l = rows[:, axis]
    if (bad := ~np.isfinite(l)).any():
        raise InputError(
            f"Column {axis + 1} of {table.source} is not a list of multipoles: row {bad.argmax() + 1} of the "
            "numbers has NaN, infinity or a word there. Mend or remove that row."
        )
    steps = np.diff(l) if (l >= 0).all() else None
    if steps is None or not ((steps > 0).all() or (steps < 0).all()):
        where = "" if steps is None else f" (see l = {l[1:][steps * np.sign(l[-1] - l[0]) <= 0][0]:g})"
        raise InputError(
            f"Column {axis + 1} of {table.source} is not a list of multipoles, in order and with no "
            f"repeats{where}. Put l in the first column, and sort the rows by it."
        )
    if l.max() > MOST_TABLE_MULTIPOLE:
        raise InputError(
            f"Column {axis + 1} of {table.source} reaches l = {l.max():.9g}, and the limit is "
            f"{MOST_TABLE_MULTIPOLE:,}. Check that it is l, and cut the table short."
        )
    return axis, rows if steps[0] > 0 else rows[::-1]


def value_columns(table: Table, axis: int) -> list[int]:
    """The columns that are neither l nor a description of its bins; errors come last."""
    others = [index for index in range(table.values.shape[1]) if index != axis]
    if not table.names:
        return others
    names = [bare_name(name) for name in table.names]
    values = [i for i in others if not (is_multipole(names[i]) or re.fullmatch(_BOOKKEEPING, names[i]))]
    return sorted(values or others[-1:], key=lambda index: is_error(names[index]))


def is_error(name: str) -> bool:
    """Whether a column's name is that of an error bar."""
    return bool(re.search(_ERROR, bare_name(name)))


def fields(table: Table, axis: int) -> dict[int, str]:
    """The field (t, p, e, b, or x for a cross-spectrum) of each column that is named after one."""
    found = {}
    for index in value_columns(table, axis) if table.names else ():
        name = table.names[index]
        # The B of B_l or B_T is the beam itself. Brackets may hold the field, as in N(EE), or a unit.
        words = re.findall("[a-z]+", re.sub(r"^b(?=[\W_\d])", "", name))
        named = {
            field
            for field, spellings in _SPELLINGS.items()
            for word in words
            if re.fullmatch(f"(?:[ncb]|[ncbd](?:l|ell)|noise|beam|tf)?(?:{spellings})", word)
        }
        if named and not is_error(name):
            found[index] = named.pop() if len(named) == 1 else "x"
    # A lone B is a beam, unless E stands beside it.
    return {i: field for i, field in found.items() if bare_name(table.names[i]) != "b" or "e" in found.values()}


def choose_column(table: Table, axis: int, field: Field | None, *, noise: bool = False) -> int:
    """The column named after `field`, or else the first of values.

    A beam or a filter of temperature serves for polarization too, where the table has no other. `noise` does not.
    """
    if field is not None and field not in _SERVED_BY:
        raise unknown("field", field, _SERVED_BY)
    values, named = value_columns(table, axis), fields(table, axis) if field else {}
    first, source = values[0], table.source
    sole = sum(not (table.names and is_error(table.names[index])) for index in values) <= 1
    obvious = sole or (table.ordered and (table.counted or first > axis))
    if field and not (field == "t" and obvious and first not in named):
        for kind in _SERVED_BY[field] + ("" if noise or first not in named else "t"):
            if matches := [index for index in values if named.get(index) == kind]:
                if len(matches) > 1 and not table.ordered:
                    break
                if len(matches) > 1:
                    _warn(table, matches[0], f"{source} has {len(matches)} columns for {_WORDS[kind]}")
                elif noise and {field, kind} == {"e", "b"}:
                    _warn(table, matches[0], f"{source} has no column for {_WORDS[field]}")
                return matches[0]
        else:
            if first in named and not sole:
                raise InputError(
                    f"{source} has no column for {_WORDS[field]}, only {_listed(table, values)}. Give another "
                    f"file, or choose one as {source}:COLUMN."
                )
            if first in named and noise:
                _warn(table, first, f"{source} has no column for {_WORDS[field]}")
    if field and not table.names and not sole and re.search("(?is)(?<![a-z])(n|nl)?(ee|bb)(?![a-z])", table.preamble):
        message = f"The header of {source} does not have one name for each column, so column {first + 1} is used."
        warnings.warn(f"{message} Choose one yourself as {source}:COLUMN.", FlatrecWarning, stacklevel=4)
    if not obvious:
        raise InputError(f"{source} holds {_listed(table, values)}, so say which one to use: {source}:COLUMN.")
    return first


def _find(table: Table, pattern: str) -> int | None:
    return next((i for i, name in enumerate(table.names) if re.fullmatch(pattern, bare_name(name))), None)


def _listed(table: Table, columns: list[int]) -> str:
    return ", ".join(bare_name(table.names[index]) for index in columns[:12]) + ", …" * (len(columns) > 12)


def _warn(table: Table, index: int, cause: str) -> None:
    message = f"{cause}, so {bare_name(table.names[index])} is used. Choose one yourself as {table.source}:COLUMN."
    warnings.warn(message, FlatrecWarning, stacklevel=5)
