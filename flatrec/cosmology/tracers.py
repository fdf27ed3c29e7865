"""What a sacc file says of each tracer: its name, and any distribution in redshift."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.curves.reading import read_table
from flatrec.errors import InputError
from flatrec.io.tables.columns import Table, bare_name

CMB_LENSING = "ck"
"""SOLikeT's name for the CMB's convergence."""

_NOT_IN_A_NAME = re.compile(
    "[^A-Za-z0-9_]+"
)  # samplers make the names of parameters from it, and FITS holds only ASCII
_LONGEST_NAME = 40  # sacc puts it in the name of a FITS extension, which must fit on one card
_FILE_ENDING = re.compile(r"\.(fits?|fts|npy|npz|hs|hsp)(\.(gz|bz2|fz))?(?=$|[:\[])", re.IGNORECASE)
_REDSHIFT = r"(z|redshift)s?_?(mid|mean|cent(er|re)|cen)?"
_LOWER_EDGE = r"z_?(min|lo|low|lower)"
_UPPER_EDGE = r"z_?(max|hi|high|upper)"
_HIGHEST_REDSHIFT = 30  # before any galaxy: a column that passes it is not of redshifts


@dataclass(frozen=True)
class TracerDescription:
    """`nz` is the number of objects per unit redshift at each `z`, on any scale. Both are empty if it is unknown."""

    name: str
    z: Sequence[float] = ()
    nz: Sequence[float] = ()


def described(sources: Sequence[str], names: Iterable[str] | str, distributions: Any) -> tuple[TracerDescription, ...]:
    """For a run's tracers, whose maps came from these `sources`, from the options tracer_name and tracer_nz."""
    names = _one_for_each("tracer_name", names, sources) or _names_of_files(sources)
    for name in names:
        if not isinstance(name, str) or _NOT_IN_A_NAME.search(name) or not 0 < len(name) <= _LONGEST_NAME:
            raise InputError(f"A tracer_name is up to {_LONGEST_NAME} letters, digits and underscores, not {name!r}.")
    if len({name.lower() for name in (CMB_LENSING, *names)}) <= len(names):
        raise InputError(f"Give each tracer a tracer_name of its own, other than {CMB_LENSING}, which is κ's.")
    tracers = []
    for name, source in zip(
        names, _one_for_each("tracer_nz", distributions, sources) or [None] * len(names), strict=True
    ):
        if source is None or (isinstance(source, str) and source.lower() == "none"):
            tracers.append(TracerDescription(name))
        else:
            z, nz = _distribution(source, name)
            tracers.append(TracerDescription(name, z.tolist(), nz.tolist()))
    return tuple(tracers)


def _one_for_each(option: str, given: Any, sources: Sequence[str]) -> list:
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if values and not sources:
        raise InputError(f"{option} is for a run of `reconstruct --tracer`, and there is no tracer. Leave it out.")
    if values and len(values) != len(sources):
        files = ", ".join(Path(source).name for source in sources)
        raise InputError(
            f"{option} has {len(values)} value(s). Give a list with one for each tracer, in order: {files}."
        )
    return values


def _names_of_files(sources: Sequence[str]) -> list[str]:
    """Each file's name without its ending, and with a number where two would be alike."""
    stems = [_NOT_IN_A_NAME.sub("_", _FILE_ENDING.sub("", Path(source).name)).strip("_") for source in sources]
    # Room is left for the number.
    stems = [stem[: _LONGEST_NAME - 5] or "tracer" for stem in stems]
    taken = [CMB_LENSING, *(stem.lower() for stem in stems)]
    names = []
    for stem in stems:
        name, number = stem, 0
        if taken.count(stem.lower()) > 1:
            while (name := f"{stem}_{number}").lower() in taken:
                number += 1
            taken.append(name.lower())
        names.append(name)
    return names


def _distribution(source: Any, name: str) -> tuple[Array, Array]:
    """z and n(z), from PATH, PATH:COLUMN or a pair of arrays."""
    if isinstance(source, str | os.PathLike):
        what = os.fspath(source)
        z, nz = _columns(what)
    else:
        what = f"The tracer_nz of {name}"
        try:
            z, nz = np.array(source, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"{what} must be a file, or a pair (z, n) of equal length.") from None
    if z.ndim != 1 or z.size < 2 or not (z[0] >= 0 and (np.diff(z) > 0).all() and z[-1] <= _HIGHEST_REDSHIFT):
        raise InputError(
            f"{what} needs two or more redshifts, which rise and lie from 0 to {_HIGHEST_REDSHIFT}. "
            "Give a table of z and n(z), not a catalogue."
        )
    if not np.isfinite(nz).all() or not nz.sum() > 0:
        raise InputError(f"{what} has an n(z) that holds NaN, or that adds up to no objects. Check its column.")
    return z, nz


def _columns(source: str) -> tuple[Array, Array]:
    path, column = source, None
    if ":" in source and not Path(source).exists():
        path, _, column = source.rpartition(":")
    table = read_table(path)
    middle, lower, upper = (_named(table, pattern) for pattern in (_REDSHIFT, _LOWER_EDGE, _UPPER_EDGE))
    if middle is None and lower is not None and upper is not None:
        z = (table.values[:, lower] + table.values[:, upper]) / 2
    else:
        middle = middle or 0
        z = table.values[:, middle]
    others = [index for index in range(table.values.shape[1]) if index not in (middle, lower, upper)]
    chosen = others if column is None else [table.index(column)]
    if len(chosen) != 1 or chosen[0] not in others:
        raise InputError(
            f"{path} must have a column of z and one of n(z). If it has more, choose one as {path}:COLUMN."
        )
    return z, table.values[:, chosen[0]]


def _named(table: Table, pattern: str) -> int | None:
    return next((index for index, name in enumerate(table.names) if re.fullmatch(pattern, bare_name(name))), None)
