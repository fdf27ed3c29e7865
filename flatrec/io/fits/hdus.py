"""The container of a FITS file: its headers, and rectangles of its stored values.

A damaged file raises ValueError, EOFError or OSError here, which `images` turns into one message.
"""

import bz2
import gzip
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.io.fits import VerifyError

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.text import GZIP_MAGIC, PathLike, read_bytes

Header = Mapping[str, Any]
"""Cards by keyword. A value is a string, a number or a flag, whichever the file made it."""

_BLOCK = 2880
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_BYTES = {"B": 1, "I": 2, "J": 4, "K": 8, "E": 4, "D": 8, "P": 8, "Q": 16}
_RICE = {"BLOCKSIZE": range(1, 2**16), "BYTEPIX": (1, 2, 4, 8)}


def flag(header: Header, key: str, source: str) -> bool | None:
    """A logical card, which some writers make a string or a number; None if it is absent."""
    if key not in header:
        return None
    text = str(header[key]).strip().upper()
    if text not in ("T", "TRUE", "1", "F", "FALSE", "0"):
        raise InputError(f"{key} in the header of {source} is {header[key]!r}. Make it T or F.")
    return text in ("T", "TRUE", "1")


def _stream(path: PathLike) -> Any:
    magic = read_bytes(path, 3)
    opener: Any = gzip.open if magic.startswith(GZIP_MAGIC) else bz2.open if magic == b"BZh" else open
    return opener(path, "rb")


def image_shape(header: Header) -> tuple[int, ...]:
    """In numpy's order."""
    return tuple(_count(header, f"NAXIS{axis}") for axis in range(_count(header, "NAXIS"), 0, -1))


def _count(header: Header, key: str) -> int:
    if type(value := header.get(key)) is not int or value < 0:
        raise ValueError(f"{key} is {'missing' if value is None else repr(value)}")
    return value


def _data_size(header: Header) -> int:
    if not (shape := image_shape(header)):
        return 0
    if type(bits := header.get("BITPIX")) is not int or bits not in _DTYPES:
        raise ValueError(f"BITPIX is {bits!r}")
    return (math.prod(shape) + (_count(header, "PCOUNT") if "PCOUNT" in header else 0)) * abs(bits) // 8


def cards_of(header: "fits.Header") -> dict[str, Any]:
    """The cards that can be parsed. A faulty one matters only if it is asked for, and is missed then."""
    values = {}
    for card in header.cards:
        try:
            card.verify("silentfix+ignore")
            value = card.value
        except VerifyError as error:
            raise ValueError(f"{card.keyword}: {str(error).rstrip('.')}") from None
        if isinstance(value, str | int | float) and card.keyword not in ("", "COMMENT", "HISTORY"):
            values[card.keyword] = value
    return values


def headers(path: PathLike) -> Iterator[tuple[dict[str, Any], int]]:
    """Each header and the offset of its data, in one pass that also proves that the data are all there.

    astropy only warns of a truncated file, and drops the last HDU: T, Q, U would pass as two maps.
    """
    with _stream(path) as stream:
        block = stream.read(_BLOCK)
        if not block.startswith(b"SIMPLE"):
            what = "is not a FITS, .npy or .npz file" if block else "is empty"
            raise InputError(f"{path} {what}. Give a map in FITS, .npy or .npz.")
        while block.startswith(b"SIMPLE") or (block and b"XTENSION".startswith(block[:8])):
            text = block
            while len(block) < _BLOCK or not any(block.startswith(b"END ", at) for at in range(0, _BLOCK, 80)):
                if not (block := stream.read(_BLOCK)):
                    raise EOFError("it ends inside a header")
                text += block
            with warnings.catch_warnings(action="ignore"):
                # FITS forbids a micro sign, but BUNIT is found with one.
                text = re.sub(rb"[\xc2\xce][\xb5\xbc]", b" u", text).replace(b"\xb5", b"u")
                header = cards_of(fits.Header.fromstring(text.decode("latin-1")))
            if re.search(rb"XTENSION= '", b"".join(text[at : at + 11] for at in range(_BLOCK, len(text), _BLOCK))):
                raise ValueError("a header has no END")
            start, size = stream.tell(), _data_size(header)
            if size > 0:
                stream.seek(start + size - 1)
                if not stream.read(1):
                    raise EOFError("it ends inside the data")
            # Some writers leave out the padding of the last HDU, but none writes a part of it.
            if 0 < len(stream.read(-size % _BLOCK)) < -size % _BLOCK:
                raise EOFError("it ends inside a block")
            yield header, start
            block = stream.read(_BLOCK)
        # After a wrong size or a broken XTENSION, the maps that follow would be lost in silence.
        if len(block) == _BLOCK and block.strip(b"\0 "):
            raise ValueError("it holds more than its headers describe")


def read_rows(path: PathLike, header: Header, start: int, plane: int, rows: slice, columns: slice) -> Array:
    """Row by row and always forward: astropy's sections rewind a gzipped file for every row."""
    (ny, nx), dtype = image_shape(header)[-2:], np.dtype(_DTYPES[header["BITPIX"]])
    values = np.empty((rows.stop - rows.start, columns.stop - columns.start), dtype)
    with _stream(path) as stream:
        for row, line in enumerate(values, plane * ny + rows.start):
            stream.seek(start + (row * nx + columns.start) * dtype.itemsize)
            line[:] = np.frombuffer(stream.read(line.nbytes), dtype, line.size)
    return values


@contextmanager
def whole_hdu(path: PathLike, index: int) -> Iterator[Any]:
    """As astropy reads it: memory-mapped, unless the file is compressed."""
    try:
        with warnings.catch_warnings(action="ignore"), _stream(path) as stream, fits.open(stream) as hdus:
            yield hdus[index]
    except (fits.VerifyError, KeyError, IndexError, TypeError, AttributeError, AssertionError) as error:
        raise ValueError(error) from error


@contextmanager
def _tiled(path: PathLike, index: int) -> Iterator[Any]:
    try:
        with (
            warnings.catch_warnings(action="ignore"),
            _stream(path) as stream,
            fits.open(stream, do_not_scale_image_data=True) as hdus,
        ):
            if not isinstance(hdus[index], fits.CompImageHDU):
                raise ValueError("ZIMAGE marks an HDU that holds no tiles")
            yield hdus[index]
    except MemoryError:
        raise
    except Exception as error:  # The decompressors' own errors derive from nothing narrower.
        raise OSError(error) from error


def read_tiles(path: PathLike, index: int, plane: int, rows: slice, columns: slice) -> Array:
    with _tiled(path, index) as hdu:
        index_of_plane = np.unravel_index(plane, hdu.shape[:-2]) if len(hdu.shape) > 2 else ()
        return hdu.section[(*map(int, index_of_plane), rows, columns)]


def tiled_header(path: PathLike, index: int, table: Header, start: int) -> dict[str, Any]:
    """The header of the image that a tile-compressed HDU holds, given that of its table and the offset of its data."""
    _require_sound_tiles(path, table, start)
    with _tiled(path, index) as hdu:
        return cards_of(hdu.header)


def _require_sound_tiles(path: PathLike, table: Header, start: int) -> None:
    """The decompressors are in C and trust the table: a tile outside the heap would crash the process."""
    for key, name in table.items():
        if key.startswith("ZNAME") and (allowed := _RICE.get(str(name).upper())):
            value = table.get(key.replace("NAME", "VAL"))
            if type(value) is not int or value not in allowed:
                raise ValueError(f"{name} is {value!r}")
    width, count, heap = (_count(table, key) for key in ("NAXIS1", "NAXIS2", "PCOUNT"))
    if "THEAP" in table:
        heap -= abs(_count(table, "THEAP") - width * count)
    with _stream(path) as stream:
        stream.seek(start)
        rows = np.frombuffer(stream.read(width * count), "u1").reshape(count, width)
    at = 0
    for column in range(1, _count(table, "TFIELDS") + 1):
        if not (form := re.match(r"1?([PQ]?)([BIJKED])", str(table.get(f"TFORM{column}")))):
            raise ValueError(f"TFORM{column} is not that of a table of tiles")
        size = _BYTES[form[1] or form[2]]
        if form[1]:
            length, offset = rows[:, at : at + size].copy().view(f">u{size // 2}").astype(float).T
            if ((length > 0) & (offset + length * _BYTES[form[2]] > heap)).any():
                raise ValueError("a tile lies outside its HDU")
        at += size
    if at != width:
        raise ValueError("the columns of its tiles do not fill NAXIS1")
