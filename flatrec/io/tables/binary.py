"""Tables that are not text: NumPy's .npy and .npz, and FITS tables."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from astropy.io import fits

from flatrec.arrays import Array
from flatrec.errors import InputError, unknown
from flatrec.io.tables.columns import RADIUS_NAME, Table, bare_name, is_multipole, require_size
from flatrec.io.text import PathLike, read_unpacked, too_large
from flatrec.limits import MOST_TABLE_BYTES

_ZIP, _NPY, _FITS = b"PK\x03\x04", b"\x93NUMPY", b"SIMPLE  ="


def is_binary(raw: bytes) -> bool:
    return raw.startswith((_ZIP, _NPY, _FITS))


def is_npz_table(path: PathLike) -> bool:
    """Whether this is an .npz file of one-dimensional arrays, and not of a function on a lattice."""
    try:
        with _intact(str(path), "an .npz"):
            arrays = _arrays(read_unpacked(path), str(path))
    except InputError:
        return False
    return not {"lx", "ly"} & arrays.keys() and all(array.ndim < 2 for array in arrays.values())


def parse_binary(raw: bytes, source: str, choice: str | None) -> tuple[Table, str | None]:
    """The table that holds the column `choice`; and `choice`, or None if it named a whole table in the file."""
    wanted = (choice or "").strip().lower()
    if raw.startswith(_FITS):
        with _intact(source, "a FITS"):
            return _fits_table(raw, source, choice)
    with _intact(source, "a NumPy"):
        if raw.startswith(_NPY):
            return _array_table(np.load(io.BytesIO(raw)), source), choice
        arrays = _arrays(raw, source)
        if wanted in arrays and arrays[wanted].ndim > 1:
            return _array_table(arrays[wanted], f"{source}:{choice}"), None
        columns = {name: array for name, array in arrays.items() if array.ndim == 1}
        return _table(columns, source, wanted, ordered=False), choice


@contextmanager
def _intact(source: str, kind: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    # zipfile, NumPy and astropy raise a dozen kinds of error between them on a damaged file.
    except Exception as error:
        raise InputError(
            f"{source} cannot be read as {kind} file of numbers ({error}). Copy or save it again."
        ) from error


def _arrays(raw: bytes, source: str) -> dict[str, Array]:
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_TABLE_BYTES:
            raise too_large(source, MOST_TABLE_BYTES)
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise InputError(f"{source} is a spreadsheet or an archive, not a table. Save the table as CSV.")
        # Reading a member whole verifies its checksum.
        arrays = {name[:-4].lower(): np.load(io.BytesIO(archive.read(name))) for name in members}
    if len(arrays) < len(members):
        raise InputError(f"Two arrays in {source} have names that differ only in letter case. Rename one.")
    return {name: array for name, array in arrays.items() if array.dtype.kind in "iuf"}


def _array_table(array: Array, source: str) -> Table:
    """One array: values from l = 0, or a table either way up."""
    if array.dtype.kind not in "iuf" or array.ndim not in (1, 2):
        raise InputError(f"{source} is not a table of real numbers. Save l and the values as two columns.")
    if 1 in array.shape or array.ndim == 1:
        return _table({"value": array.ravel()}, source, "")
    rows = array if len(array) >= array.shape[1] else array.T
    require_size(source, *rows.shape)
    return Table(source, rows.astype(float), (), "")


def _fits_table(raw: bytes, source: str, choice: str | None) -> tuple[Table, str | None]:
    wanted = (choice or "").strip().lower()
    with fits.open(io.BytesIO(raw)) as hdus:
        tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU | fits.TableHDU)]
        if not tables:
            raise InputError(f"{source} is a FITS file with no table in it. Give a table of l and values.")
        holding = [hdu for hdu in tables if wanted in map(str.lower, hdu.columns.names)]
        named = [hdu for hdu in tables if wanted and hdu.name.lower() == wanted]
        if named and len(holding) != 1:
            holding, choice, wanted = named, None, ""
        if len(holding or tables) > 1:
            names = ", ".join(hdu.name for hdu in tables)
            raise InputError(f"{source} holds several tables ({names}). Choose one, as {source}:NAME.")
        (hdu,) = holding or tables
        if "ORDERING" in hdu.header:
            raise InputError(f"{source} is a HEALPix map, where a table of l and values is needed.")
        require_size(source, hdu.header["NAXIS2"], len(hdu.columns))
        # HEALPix and Planck pack many multipoles into each row.
        columns = {
            column.name.lower() + (f"[{column.unit.lower()}]" if column.unit else ""): np.ravel(values)
            for column in hdu.columns
            if (values := hdu.data[column.name]).dtype.kind in "iuf"
        }
        return _table(columns, source, wanted, first=hdu.header.get("LMIN", 0)), choice


def _table(columns: dict[str, Array], source: str, wanted: str, *, first: int = 0, ordered: bool = True) -> Table:
    """The columns as long as the `wanted` one. If none is l or a radius, l counts the rows from `first`."""
    if not columns:
        raise InputError(f"{source} holds no columns of numbers. Give it l and the values, as 1-D arrays.")
    sizes = {bare_name(name): len(values) for name, values in columns.items()}
    if wanted and not wanted.isdigit() and wanted not in sizes and wanted not in columns:
        raise InputError(f"{source}: {unknown('column', wanted, sizes)}")
    axes = [name for name in columns if is_multipole(name) or re.match(RADIUS_NAME, name)]
    size = sizes.get(wanted) or (len(columns[axes[0]]) if axes else max(sizes.values()))
    require_size(source, size, len(columns))
    kept = {name: values.astype(float) for name, values in columns.items() if len(values) == size}
    if axes and not any(name in kept for name in axes):
        raise InputError(f"In {source}, {wanted} and {axes[0]} differ in length. Give one value at each l.")
    if not axes:
        for name, values in kept.items():
            if size > 1 and (np.diff(values) > 0).all() and np.median(values) > 50:
                raise InputError(f"{source} has no column named l, though {name} rises like one. Name it l or ell.")
        kept["l"] = first + np.arange(size, dtype=float)
    names = list(kept) if ordered else sorted(kept, key=lambda name: name not in axes)
    rows = np.column_stack([kept[name] for name in names])
    return Table(source, rows, tuple(names), "", ordered=ordered, counted=not axes)
