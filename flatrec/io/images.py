"""The two-dimensional images in a FITS or numpy file, each readable a rectangle at a time."""

import bz2
import gzip
import math
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.columns import require_known_format
from flatrec.io.projection import HEALPIX_REMEDY
from flatrec.io.text import GZIP_MAGIC, PathLike, read_bytes

_BLOCK = 2880
_UNSEEN = -1e23  # HEALPix marks with −1.6375e30, which a change of unit may have scaled.
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_STOKES = {1: "T", 2: "Q", 3: "U", 4: "V"}

Reader = Callable[[int, slice, slice], Array]
"""The stored values of one plane of a cube, in a range of rows and of columns."""


@dataclass(frozen=True, eq=False)
class Image:
    """One plane. `label` is what its file calls it, in upper case, or ""."""

    source: str
    label: str
    header: Mapping[str, Any]
    shape: tuple[int, int]
    stored: Callable[[slice, slice], Array]

    def read(self, rows: slice, columns: slice) -> Array:
        """A new float64 array, with NaN for BLANK, UNSEEN and masked pixels."""
        with _reading(self.source):
            stored = self.stored(rows, columns)
            values = np.array(np.ma.getdata(stored), dtype=float)
            missing = np.ma.getmaskarray(stored) | (values < _UNSEEN)
            if stored.dtype.kind in "iu" and "BLANK" in self.header:
                missing |= stored == self.header["BLANK"]
            values *= float(self.header.get("BSCALE", 1))
            values += float(self.header.get("BZERO", 0))
        values[missing] = np.nan
        return values


def open_images(path: PathLike) -> list[Image]:
    """Every plane of a file, which is recognised by its content. Only an `.npz` is loaded by this."""
    magic, source = read_bytes(path, 6), str(path)
    with _reading(source):
        if magic == b"\x93NUMPY":
            images = array_images(np.load(path, mmap_mode="r"), source)
        elif magic.startswith(b"PK"):
            with Path(path).open("rb") as file, np.load(file) as archive:
                arrays = {name: np.asarray(archive[name]) for name in archive.files}
            # Beside the maps there may be scalars and axes.
            maps = {name: each for name, each in arrays.items() if each.ndim > 1 or _is_healpix(each.size)}
            images = [image for name in maps for image in array_images(maps[name], source, name)]
        else:
            images = _fits_images(path)
    if not images:
        raise InputError(f"{path} holds no image. Give a map of (ny, nx) or (3, ny, nx) pixels.")
    return images


def array_images(array: Any, source: str, label: str = "") -> list[Image]:
    """The planes of an array, with the WCS of a pixell ndmap and the unit of an astropy Quantity."""
    first = array[0] if isinstance(array, list | tuple) and array else array
    if any(_metadata(each) != _metadata(first) for each in (array if first is not array else ())):
        raise InputError(f"The components of {source} differ in WCS or unit. Put them on the same ones.")
    header = _metadata(first)
    try:
        values = np.ma.array(array, subok=False) if _has_mask(array) else np.asarray(array)
    except ValueError:
        raise InputError(f"The components of {source} differ in shape. Give (ny, nx) or (3, ny, nx).") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"{source} holds values of type {values.dtype}, where real numbers are needed.")
    values = values.squeeze()
    return _planes(
        source,
        label,
        header,
        values.shape,
        lambda plane, rows, columns: (values[plane] if values.ndim > 2 else values)[rows, columns],
    )


def _metadata(array: Any) -> dict[str, Any]:
    header: dict[str, Any] = {}
    if getattr(array, "wcs", None) is not None:
        from astropy.wcs import WCSHDO_P17

        header = dict(array.wcs.to_header(relax=WCSHDO_P17))
    if getattr(array, "unit", None) is not None:
        header["BUNIT"] = str(array.unit)
    return header


def _has_mask(array: Any) -> bool:
    return any(map(np.ma.isMaskedArray, array if isinstance(array, list | tuple) else [array]))


def _is_healpix(count: int) -> bool:
    return count >= 3072 and 12 * math.isqrt(count // 12) ** 2 == count


def _planes(source: str, label: str, header: dict[str, Any], shape: tuple[int, ...], read: Reader) -> list[Image]:
    if shape and _is_healpix(shape[-1]) and math.prod(shape[:-1]) <= 4:
        raise InputError(f"{source} is a HEALPix map, and {HEALPIX_REMEDY}")
    if len(shape) < 2 or 0 in shape or min(shape[-2:]) < 4 or sum(n != 1 for n in shape[:-2]) > 1:
        raise InputError(f"{source} has shape {shape}. Give (ny, nx) or (components, ny, nx), at least 4 × 4.")
    count = math.prod(shape[:-2])
    labels = [label.strip().upper()] * count
    if count > 1 and re.fullmatch(rf"[TIQUVEB]{{{count}}}", labels[0]):
        labels = list(labels[0])
    for axis, length in enumerate(reversed(shape[:-2]), 3):
        if str(header.get(f"CTYPE{axis}", "")).upper().startswith("STOKES") and length == count:
            # Without its first value, the axis says only that the planes are Stokes parameters.
            value, pixel, step = (header.get(f"{key}{axis}", 1) for key in ("CRVAL", "CRPIX", "CDELT"))
            codes = [round(value + (plane + 1 - pixel) * step) for plane in range(count)]
            if f"CRVAL{axis}" in header and set(codes) <= set(_STOKES):
                labels = [_STOKES[code] for code in codes]
    return [Image(source, name, header, (shape[-2], shape[-1]), partial(read, i)) for i, name in enumerate(labels)]


@contextmanager
def _reading(source: str) -> Iterator[None]:
    """The many ways in which a damaged file fails, as one message."""
    try:
        yield
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, TypeError, zlib.error, zipfile.BadZipFile) as error:
        raise InputError(f"{source} is truncated or damaged ({error}). Copy or write it again.") from None


def _stream(path: PathLike) -> Any:
    magic = read_bytes(path, 3)
    opener: Any = gzip.open if magic.startswith(GZIP_MAGIC) else bz2.open if magic == b"BZh" else open
    return opener(path, "rb")


def _fits_images(path: PathLike) -> list[Image]:
    images: list[Image] = []
    inherited: dict[str, Any] = {}
    for index, (header, start) in enumerate(_headers(path)):
        if str(header.get("PIXTYPE", "")).upper() == "HEALPIX" or {"NSIDE", "ORDERING", "TFIELDS"} <= set(header):
            raise InputError(f"{path} is a HEALPix map, and {HEALPIX_REMEDY}")
        require_known_format(str(path), header.get("FRFORMAT", 0))
        read: Reader = partial(_read_rows, path, header, start)
        if header.get("ZIMAGE"):
            with _tiled(path, index) as hdu:
                header, read = _values(hdu.header), partial(_read_tiles, path, index)
        elif header.get("XTENSION", "IMAGE") != "IMAGE":
            continue
        if shape := _shape(header):
            label = next((str(header[key]) for key in ("STOKES", "DESCR", "EXTNAME") if key in header), "")
            images += _planes(str(path), label, inherited | header, shape, read)
        if index == 0:
            # Extensions often leave the unit, the convention and even the WCS to the primary header.
            shared = "BUNIT|POLC?CONV|PERIODIC|FLATREC" if shape else "(?!BSCALE|BZERO|BLANK).*"
            inherited = {key: value for key, value in header.items() if re.fullmatch(shared, key)}
    return images


def _shape(header: Mapping[str, Any]) -> tuple[int, ...]:
    return tuple(header[f"NAXIS{axis}"] for axis in range(header["NAXIS"], 0, -1))


def _values(header: Any) -> dict[str, Any]:
    """The cards that can be parsed. A faulty one matters only if it is asked for, and is missed then."""
    values = {}
    for card in header.cards:
        card.verify("silentfix+ignore")
        if isinstance(card.value, str | int | float) and card.keyword not in ("", "COMMENT", "HISTORY"):
            values[card.keyword] = card.value
    return values


def _headers(path: PathLike) -> Iterator[tuple[dict[str, Any], int]]:
    """Each header and the offset of its data, in one pass that also proves that the data are all there.

    astropy only warns of a truncated file, and drops the last HDU: T, Q, U would pass as two maps.
    """
    from astropy.io import fits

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
                header = _values(fits.Header.fromstring(text.decode("latin-1")))
            start, shape = stream.tell(), _shape(header)
            size = (math.prod(shape) + header.get("PCOUNT", 0)) * abs(header["BITPIX"]) // 8 if shape else 0
            if size > 0:
                stream.seek(start + size - 1)
                if not stream.read(1):
                    raise EOFError("it ends inside the data")
            # Some writers leave out the padding of the last HDU, but none writes a part of it.
            if 0 < len(stream.read(-size % _BLOCK)) < -size % _BLOCK:
                raise EOFError("it ends inside a block")
            yield header, start
            block = stream.read(_BLOCK)


def _read_rows(path: PathLike, header: Mapping[str, Any], start: int, plane: int, rows: slice, columns: slice) -> Array:
    """Row by row and always forward: astropy's sections rewind a gzipped file for every row."""
    (ny, nx), dtype = _shape(header)[-2:], np.dtype(_DTYPES[header["BITPIX"]])
    values = np.empty((rows.stop - rows.start, columns.stop - columns.start), dtype)
    with _stream(path) as stream:
        for row, line in enumerate(values, plane * ny + rows.start):
            stream.seek(start + (row * nx + columns.start) * dtype.itemsize)
            line[:] = np.frombuffer(stream.read(line.nbytes), dtype, line.size)
    return values


@contextmanager
def _tiled(path: PathLike, index: int) -> Iterator[Any]:
    from astropy.io import fits

    with fits.open(path, do_not_scale_image_data=True) as hdus:
        try:
            yield hdus[index]
        except Exception as error:  # The decompressors' own errors derive from nothing narrower.
            if isinstance(error, MemoryError):
                raise
            raise OSError(error) from error


def _read_tiles(path: PathLike, index: int, plane: int, rows: slice, columns: slice) -> Array:
    with _tiled(path, index) as hdu:
        return hdu.section[(*(plane if n > 1 else 0 for n in hdu.shape[:-2]), rows, columns)]
