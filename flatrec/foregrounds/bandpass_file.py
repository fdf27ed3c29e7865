"""From a text table to frequencies in GHz and their transmission."""

import os
import re

from scipy import constants

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.tables.binary import is_binary
from flatrec.io.tables.columns import Table, is_multipole, parse_table
from flatrec.io.tables.selection import is_error
from flatrec.io.text import PathLike, decode, read_unpacked

_GHZ_PER_WAVENUMBER = constants.c * 100 / 1e9  # of 1 cm⁻¹, the unit of a Fourier-transform spectrometer
_GHZ_PER_UNIT = {
    "hz": 1e-9,
    "khz": 1e-6,
    "mhz": 1e-3,
    "ghz": 1.0,
    "thz": 1e3,
    r"cm[\^*{(]*-1|1 ?/ ?cm|icm": _GHZ_PER_WAVENUMBER,
}
_FREQUENCY_NAME = r"freq|wavenumber|(?<![a-z])(nu|ν|[kmgt]?hz)(?![a-z])"
_WAVELENGTH_NAME = r"wavelength|lambda|λ|micron|(?<![a-z])[mnuμµ]m(?![a-z])"


def read_bandpass(source: PathLike) -> tuple[Array, Array]:
    """(GHz, transmission), unchecked, from `PATH` or `PATH:COLUMN`. A unit that the header states is converted."""
    path, choice = _path_and_column(os.fspath(source))
    raw = read_unpacked(path)
    if is_binary(raw):
        raise InputError(f"{path} is not a text table. Save the bandpass as two columns, of GHz and transmission.")
    table = parse_table(decode(raw, path), path)
    axis = _frequency_column(table)
    column = _transmission_column(table, axis) if choice is None else table.index(choice)
    if column == axis:
        raise InputError(f"Column {choice} of {path} is the frequency itself. Columns count from 1: choose another.")
    return table.values[:, axis] * _ghz_per_unit(table, axis), table.values[:, column]


def _path_and_column(source: str) -> tuple[str, str | None]:
    path, _, column = source.rpartition(":")
    # The colon may belong to the file's own name, or to a Windows drive.
    if not path or not column or column[0] in "/\\" or os.path.exists(source):  # noqa: PTH110
        return source, None
    return path, column


def _frequency_column(table: Table) -> int:
    """The first that is named like a frequency, or else the first of all."""
    headings = [f"{name} {table.unit(index)}" for index, name in enumerate(table.names)]
    for index, heading in enumerate(headings):
        # "93 GHz" is a band's name, and not an axis.
        if re.search(_FREQUENCY_NAME, heading) and not re.search(r"\d\s*[kmgt]?hz", heading):
            return index
    if headings and re.search(_WAVELENGTH_NAME, headings[0]):
        raise InputError(f"{table.source} is a table against wavelength, by its header. Convert that to GHz.")
    if headings and is_multipole(table.names[0]):
        raise InputError(f"{table.source} is a table against l, by its header. A bandpass is GHz and transmission.")
    return 0


def _transmission_column(table: Table, axis: int) -> int:
    """The only column that is not the frequency, an error bar or the unnamed index that pandas writes."""
    columns = [index for index in range(table.values.shape[1]) if index != axis]
    if table.names:
        columns = [index for index in columns if not is_error(table.names[index])]
        columns = [index for index in columns if table.names[index] or index > axis]
    if not columns:
        raise InputError(f"{table.source} has no column of transmission. A bandpass is GHz and transmission.")
    if len(columns) > 1:
        raise InputError(
            f"{table.source} has {len(columns)} columns beside the frequency. Say which is the transmission, "
            f"as in {table.source}:{columns[0] + 1}."
        )
    return columns[0]


def _ghz_per_unit(table: Table, axis: int) -> float:
    """From the column's own heading alone: a title such as "93 GHz, in steps of 250 MHz" settles nothing."""
    if not table.names:
        return 1.0
    heading = f"{table.names[axis]} {table.unit(axis)}"
    for spelling, ghz in _GHZ_PER_UNIT.items():
        if re.search(rf"(?<![a-z])({spelling})(?![a-z])", heading):
            return ghz
    return _GHZ_PER_WAVENUMBER if "wavenumber" in heading else 1.0
