"""Curves from tables: noise, foregrounds, beams, transfer functions and the profiles of sources.

A source is `PATH` or `PATH:COLUMN`, where COLUMN is a number from 1, a name in the header or an .npz file's key.
Without one, the column is that named after the field, or else the first after l.
"""

import os
import re
import warnings
from dataclasses import dataclass
from typing import Literal

import numpy as np

from flatrec.arrays import Array
from flatrec.curves.radial import harmonic_profile, is_radial, radial_transform
from flatrec.curves.transfer import usable_transfer
from flatrec.errors import FlatrecWarning, InputError
from flatrec.io.tables.binary import is_binary, parse_binary
from flatrec.io.tables.columns import Table, bare_name, is_multipole, parse_table
from flatrec.io.tables.power_units import in_square_microkelvin
from flatrec.io.tables.selection import Field, choose_column, fields, is_error, sorted_rows, value_columns
from flatrec.io.text import PathLike, decode, read_unpacked

_D_L = r"d_?(l|ell)($|[^a-z]|tt|ee|bb)|d_?(tt|ee|bb)"


@dataclass(frozen=True, eq=False)
class _Column:
    """One column of a table, with the rows by rising l. `chosen` is whether the user named it."""

    table: Table
    rows: Array
    axis: int
    index: int
    chosen: bool

    @property
    def name(self) -> str:
        return self.table.names[self.index] if self.table.names else ""

    @property
    def l(self) -> Array:
        return self.rows[:, self.axis].copy()

    @property
    def values(self) -> Array:
        return self.rows[:, self.index].copy()


def read_table(path: PathLike) -> Table:
    """A table of numbers: text, ECSV, FITS, .npy or .npz. `table["name"]` is a column, and `table.values` all."""
    return _open(os.fspath(path), None)[0]


def read_curve(source: PathLike) -> tuple[Array, Array]:
    """(l, values) as they stand, with l strictly rising and every value finite."""
    column = _read(source)
    return _finite(source, column.l, column.values)


def read_noise(source: PathLike, *, field: Field = "t") -> tuple[Array, Array]:
    """(l, N_l in µK²) of a field. Rows of zero, NaN or infinity that pad either end of the table are dropped."""
    column = _read(source, field, noise=True)
    l, (noise, unit) = column.l, _power(source, column, "N_l")
    (held,) = np.nonzero(np.isfinite(noise) & (noise != 0))
    if held.size < 2:
        raise InputError(f"{source} holds no noise, only zeros or NaN. Give a table of l and N_l in µK².")
    l, noise = _finite(source, l[held[0] : held[-1] + 1], noise[held[0] : held[-1] + 1])
    if (noise <= 0).any():
        raise InputError(f"The noise in {source} is not positive at l = {l[noise <= 0][0]:g}. Mend that row.")
    if abs(noise[0] - 1) < 1e-3 and noise[-1] < noise[0] and np.median(noise) > 0.01:
        raise InputError(f"{source} falls from 1, like a beam and unlike noise. Give N_l in µK².")
    least, remedy = noise.min(), "State its unit in the header, as in `# l N_l[K^2]` or `N_l[mK^2]`."
    if least < 1e-12:
        raise InputError(f"The noise in {source} falls to {least:.1e} µK², far below any experiment's. {remedy}")
    if least < 3e-10 and unit is None:
        message = f"The noise in {source} falls to {least:.1e} µK², below 0.06 µK·arcmin, as if in mK². {remedy}"
        warnings.warn(message, FlatrecWarning, stacklevel=2)
    if least > 0.1 and least > 1e3 * column.values[held].min():
        raise InputError(
            f"Read in {unit}, as its header says, the noise in {source} stays above {least:.1e} µK², far above "
            "any experiment's. Mend the header or the values."
        )
    if field == "p" and not column.chosen:
        _compare_with_b(column)
    return l, noise


def read_foreground(source: PathLike, *, field: Field = "t") -> tuple[Array, Array]:
    """(l, C_l in µK²) of a field."""
    column = _read(source, field, noise=True)
    if field == "p" and not column.chosen:
        _compare_with_b(column, "Choose one as PATH:COLUMN.")
    return _finite(source, column.l, _power(source, column, "C_l")[0])


def read_beam(source: PathLike, *, field: Literal["t", "p"] = "t") -> tuple[Array, Array]:
    """(l, B_l), near 1 at low l. A beam that starts at l ≤ 2 on another scale is divided by its peak."""
    column = _read(source, field)
    l, beam = _finite(source, column.l, column.values)
    peak = beam.max()
    if re.fullmatch(r"[teb]{2}_2_[teb]{2}|(b_?(l|ell)?|beam)(\^|\*\*)2", bare_name(column.name)):
        raise InputError(f"{source} holds B_l², the window of a spectrum, by its header. Give B_l, its square root.")
    _require_harmonic(source, column, "a beam B_l")
    if peak > 0 and l[beam >= peak / 2][-1] < 40:
        raise _radial(source, l, "a beam B_l")
    if 0.8 < peak < 1.25:
        return l, beam
    # A beam of polarization may be zero at l = 0 and 1.
    if not (peak > 0 and l[0] <= 2 and beam[l <= 2].max() > 0.99 * peak):
        raise InputError(f"{source} is not a beam B_l, which falls from 1: its largest value is {peak:.3g}.")
    warnings.warn(f"The beam in {source} peaks at {peak:.4g}; it is scaled to 1.", FlatrecWarning, stacklevel=2)
    return l, beam / peak


def read_transfer(source: PathLike, *, field: Literal["t", "p"] = "t") -> tuple[Array, Array]:
    """(l, T_l ≥ 0) at every integer l that the table spans: the map-maker's factor on each mode, not on its power.

    Slightly negative values become 0. So, with a warning, do rows whose error is above 0.3.
    """
    column = _read(source, field)
    _require_harmonic(source, column, "a transfer function")
    if re.match(rf"{_D_L}|[cn]_?(l|ell|tt|ee|bb)($|[^a-z])|noise", column.name):
        raise InputError(f"{source} holds a spectrum or noise, by its header, not a transfer function.")
    l, values = _finite(source, column.l, column.values)
    return usable_transfer(str(source), l, values, _errors(column))


def read_profile(source: PathLike) -> tuple[Array, Array]:
    """(l, u_l) of a source, 1 at l = 0, from a table of l and u_l or of radius and brightness.

    A radial profile p becomes u_l ∝ ∫ r dr J0(lr) p(r), at l = 0, 1, ..., 12000.
    """
    column = _read(source)
    l, profile = _finite(source, column.l, column.values)
    if abs(profile[0]) < 1e-100:
        raise InputError(f"The profile in {source} starts at zero, so it cannot be scaled to 1 there.")
    profile = profile / profile[0]
    return harmonic_profile(column.table, l, profile) if is_radial(column.table, l) else (l, profile)


def read_template(source: PathLike) -> tuple[Array, Array]:
    """(L, ∫ d²θ κ exp(−iL·θ)), from a table of radius and κ, or of L and that transform."""
    column = _read(source)
    l, values = _finite(source, column.l, column.values)
    if not values.any():
        raise InputError(f"The template in {source} is 0 everywhere. Give κ against radius.")
    return radial_transform(column.table, l, values) if is_radial(column.table, l) else (l, values)


def _open(path: str, choice: str | None) -> tuple[Table, str | None]:
    raw = read_unpacked(path)
    return parse_binary(raw, path, choice) if is_binary(raw) else (parse_table(decode(raw, path), path), choice)


def _read(source: PathLike, field: Field | None = None, *, noise: bool = False) -> _Column:
    path, choice = os.fspath(source), None
    head, _, tail = path.rpartition(":")
    # The colon may belong to the file's own name, or to a Windows drive.
    if head and tail and not os.path.exists(path) and not re.search(r"^[/\\]", tail):  # noqa: PTH110
        path, choice = head, tail
    table, choice = _open(path, choice)
    axis, rows = sorted_rows(table)
    index = choose_column(table, axis, field, noise=noise) if choice is None else table.index(choice)
    if index == axis:
        raise InputError(f"Column {choice} of {path} is l itself. Columns count from 1: choose another.")
    return _Column(table, rows, axis, index, chosen=choice is not None)


def _finite(source: PathLike, l: Array, values: Array) -> tuple[Array, Array]:
    bad = ~np.isfinite(values)
    if bad.any():
        raise InputError(f"{source} holds NaN or infinity at l = {l[bad][0]:g}. Mend or remove that row.")
    return l, values


def _power(source: PathLike, column: _Column, symbol: str) -> tuple[Array, str | None]:
    """The column in µK², and the unit that it was given in."""
    _require_harmonic(source, column, symbol)
    if re.match(_D_L, column.name):
        raise InputError(f"{source} holds D_l, by its header. Give {symbol} = 2π D_l / l(l+1), in µK².")
    return in_square_microkelvin(column.table, column.index, column.values)


def _require_harmonic(source: PathLike, column: _Column, what: str) -> None:
    if not is_radial(column.table, column.l):
        return
    if column.table.counted:
        raise InputError(f"{source} has no column of l, and too few rows for one at each l from 0. Add that column.")
    if any(map(is_multipole, column.table.names)):
        raise InputError(f"{source} ends at l = {column.l[-1]:g}. Extend it to the largest l in use.")
    raise _radial(source, column.l, what)


def _radial(source: PathLike, radii: Array, what: str) -> InputError:
    return InputError(
        f"{source} is a radial profile, not {what}: its first column runs from {radii[0]:g} to {radii[-1]:g}. "
        "Give a table against l; for a beam, that is the profile's Legendre transform."
    )


def _compare_with_b(column: _Column, remedy: str = "Give the file as --noise-e and --noise-b to use both.") -> None:
    named = fields(column.table, column.axis)
    other = next((index for index, field in named.items() if field == "b"), None)
    if other is None or named.get(column.index) != "e":
        return
    if not np.allclose(column.values, column.rows[:, other], rtol=1e-3, atol=0, equal_nan=True):
        message = f"E and B differ in {column.table.source}, but {bare_name(column.name)} is used for both. {remedy}"
        warnings.warn(message, FlatrecWarning, stacklevel=3)


def _errors(column: _Column) -> Array:
    """The column's error bars: the table's only ones, or else those just after it. Zero if it has none."""
    table, after = column.table, column.index + 1
    others = [index for index in value_columns(table, column.axis) if index != column.index]
    if table.names:
        found = [i for i in others if is_error(table.names[i]) or table.names[i] in (f"d{column.name}", "dtf")]
        found = found if len(others) == 1 else [index for index in found if index == after]
    else:
        # A third column of much the same size would be another field's transfer function.
        small = others == [after] and np.median(abs(column.rows[:, after])) < np.median(column.values) / 4
        found = others if small else []
    return np.nan_to_num(abs(column.rows[:, found[0]]), nan=np.inf, posinf=np.inf) if found else 0 * column.l
