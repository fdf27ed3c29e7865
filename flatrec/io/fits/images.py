"""The two-dimensional images in a FITS or numpy file, each readable a rectangle at a time; or its spheres."""

import math
import os
import re
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.wcs import WCSHDO_P17

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning, InputError
from flatrec.io.fits.hdus import Header, flag, headers, image_shape, read_rows, read_tiles, tiled_header
from flatrec.io.spheres.files import Column, Found, alm_column, array_columns, is_spherical, table_columns, unseen
from flatrec.io.spheres.healsparse import healsparse_columns, is_healsparse
from flatrec.io.tables.columns import require_known_format
from flatrec.io.text import PathLike, read_bytes

_SHARED = "BUNIT|UNITS|POLC?CONV|FLATPOL|WEIGHTED|PERIODIC|FLATREC"
_OTHER_EXTENSIONS = ("BINTABLE", "TABLE", "A3DTABLE", "IUEIMAGE", "FOREIGN", "DUMP")
_NOT_STOKES = "FREQ|WAV[EN]|AWAV|ENER|VELO|VRAD|VOPT|BAND|CHAN|TIME|SPLIT"
_DAMAGE = (OSError, EOFError, ValueError, KeyError, TypeError, OverflowError, zlib.error, zipfile.BadZipFile)
# numpy parses a header as Python, and zipfile takes a changed flag for a feature that it lacks.
_DAMAGE_IN_NUMPY = (SyntaxError, tokenize.TokenError, RuntimeError)
_STOKES = {1: "T", 2: "Q", 3: "U", 4: "V"}

Reader = Callable[[int, slice, slice], Array]
"""The stored values of one plane of a cube, in a range of rows and of columns."""


@dataclass(frozen=True, eq=False)
class Image:
    """One plane. `label` is what its file calls it, in upper case, or ""; a STOKES axis adds ":T" and so on.

    `cube` is the shape of the array that it is a plane of, without axes of length one. `across` is the CTYPE of
    an axis of that array along which the frequency or the time changes, or "". A HEALPix map or a set of alm has
    a `sphere`, and no rectangles.
    """

    source: str
    label: str
    header: Header
    shape: tuple[int, int]
    stored: Callable[[slice, slice], Array]
    cube: tuple[int, ...] = ()
    across: str = ""
    sphere: Column | None = None

    def read(self, rows: slice, columns: slice) -> Array:
        """A new float64 array, with NaN for BLANK, UNSEEN and masked pixels."""
        with _reading(self.source), np.errstate(invalid="ignore", over="ignore"):
            stored = self.stored(rows, columns)
            values = np.array(np.ma.getdata(stored), dtype=float)
            missing = np.ma.getmaskarray(stored) | unseen(values)
            if stored.dtype.kind in "iu" and "BLANK" in self.header:
                missing |= stored == _number(self.header, "BLANK", 0)
            values *= _number(self.header, "BSCALE", 1)
            values += _number(self.header, "BZERO", 0)
            if "BSCALE" in self.header or "BZERO" in self.header:
                missing |= unseen(values)
        values[missing] = np.nan
        return values


def sphere_image(source: str, found: Found) -> Image:
    return Image(source, found.label, found.header, (0, 0), _no_rectangle, sphere=found.column)


def _no_rectangle(rows: slice, columns: slice) -> Array:
    raise InputError("A HEALPix map or alm file cannot be used here. Give an image on the map's pixels.")


def _number(header: Header, key: str, default: float) -> float:
    value = header.get(key, default)
    if isinstance(value, bool) or not math.isfinite(float(value)):
        raise ValueError(f"{key} is {value!r}")
    return value if isinstance(value, int) else float(value)


def images_of(source: PathLike | Array, name: str = "the array") -> list[Image]:
    """The planes of a file or of an array, which messages call `name`."""
    return open_images(source) if isinstance(source, str | os.PathLike) else array_images(source, name)


def open_images(path: PathLike) -> list[Image]:
    """Every plane of a file, which is recognised by its content. Only an `.npz` is loaded by this.

    PATH:COLUMN is one column of a HEALPix table, by its name or its number from 1. PATH:mmax=N is an array of alm.
    """
    file_name, _, chosen = os.fspath(path).rpartition(":")
    if file_name and not os.path.lexists(path) and Path(file_name).is_file():
        if mmax := re.fullmatch(r"mmax=([0-9]{1,9})", chosen):
            return with_mmax(open_images(file_name), int(mmax[1]))
        return [_chosen_column(open_images(file_name), chosen)]
    magic, source = read_bytes(path, 6), str(path)
    with _reading(source):
        if magic == b"\x93NUMPY":
            images = array_images(np.load(path, mmap_mode="r"), source)
        elif magic.startswith(b"PK"):
            with Path(path).open("rb") as file, np.load(file) as archive:
                arrays = {name: np.asarray(archive[name]) for name in archive.files}
            # Beside the maps there may be scalars and axes.
            maps = {
                name: each
                for name, each in arrays.items()
                if each.ndim > 1 or is_spherical(each.shape, each.dtype.kind)
            }
            images = [image for name in maps for image in array_images(maps[name], source, name)]
        else:
            images = _fits_images(path)
    if not images:
        raise InputError(f"{path} holds no image. Give a map of (ny, nx) or (3, ny, nx) pixels.")
    return images


def with_mmax(images: list[Image], mmax: int | None) -> list[Image]:
    """The same, given the mmax of any alm among them that came in an array."""
    if mmax is None:
        return images
    if all(image.sphere is None or image.sphere.packed is None for image in images):
        message = f"mmax has no effect on {images[0].source}, which is not an array of alm."
        warnings.warn(message, FlatrecWarning, 2)
    return [
        image
        if image.sphere is None or image.sphere.packed is None
        else replace(image, sphere=alm_column(image.sphere.packed, image.source, mmax))
        for image in images
    ]


def _chosen_column(images: list[Image], chosen: str) -> Image:
    for number, image in enumerate(images, 1):
        if image.sphere and chosen.strip().upper() in (str(number), image.label or "T"):
            return replace(image, source=f"{image.source}:{chosen}")
    names = ", ".join(image.label or str(number) for number, image in enumerate(images, 1) if image.sphere)
    remedy = f"Choose from: {names}." if names else "Only a HEALPix table has columns to choose from."
    raise InputError(f"{images[0].source} has no column {chosen!r}. {remedy}")


def array_images(array: Array | Sequence[Array], source: str, label: str = "") -> list[Image]:
    """The planes of an array, with the WCS of a pixell ndmap and the unit of an astropy Quantity."""
    first = array[0] if isinstance(array, list | tuple) and array else array
    if any(_metadata(each) != _metadata(first) for each in (array if first is not array else ())):
        raise InputError(f"The components of {source} differ in WCS or unit. Put them on the same ones.")
    header = _metadata(first)
    try:
        values = np.ma.array(array, subok=False) if _has_mask(array) else np.asarray(array)
    except ValueError:
        raise InputError(f"The components of {source} differ in shape. Give (ny, nx) or (3, ny, nx).") from None
    if is_spherical(values.squeeze().shape, values.dtype.kind):
        return [sphere_image(source, each) for each in array_columns(values.squeeze(), source, label, header)]
    if values.dtype.kind not in "biuf":
        raise InputError(f"{source} holds values of type {values.dtype}, where real numbers are needed.")
    values = values.squeeze()

    def read(plane: int, rows: slice, columns: slice) -> Array:
        return values[np.unravel_index(plane, values.shape[:-2]) if values.ndim > 2 else ()][rows, columns]

    return _planes(source, label, header, values.shape, read)


def _metadata(array: Any) -> dict[str, Any]:
    header: dict[str, Any] = {}
    if getattr(array, "wcs", None) is not None:
        header = dict(array.wcs.to_header(relax=WCSHDO_P17))
    if getattr(array, "unit", None) is not None:
        header["BUNIT"] = str(array.unit)
    return header


def _has_mask(array: Any) -> bool:
    return any(map(np.ma.isMaskedArray, array if isinstance(array, list | tuple) else [array]))


def _planes(source: str, label: str, header: dict[str, Any], shape: tuple[int, ...], read: Reader) -> list[Image]:
    if is_spherical(shape, "f"):
        raise InputError(f"{source} is a HEALPix map saved as an image. Give it as healpy's write_map saves it.")
    stack = tuple(n for n in shape[:-2] if n != 1)
    if len(shape) < 2 or 0 in shape or min(shape[-2:]) < 4 or (len(stack) > 1 and stack not in ((2, 2), (3, 3))):
        raise InputError(f"{source} has shape {shape}. Give (ny, nx) or (components, ny, nx), at least 4 × 4.")
    count = math.prod(shape[:-2])
    labels = [label.strip().upper()] * count
    if count > 1 and re.fullmatch(rf"[TIQUVEB]{{{count}}}", labels[0]):
        labels = list(labels[0])
    if len(stack) == 2:
        names = "TQU"[-stack[0] :]
        labels = [f"{labels[0]} {row}{column}".strip() for row in names for column in names]
    across = ""
    for axis, length in enumerate(reversed(shape[:-2]), 3):
        kind = str(header.get(f"CTYPE{axis}", "")).strip().upper()
        if length > 1 and re.match(_NOT_STOKES, kind):
            across = kind
        if kind.startswith("STOKES") and length == count:
            # Without its first value, the axis says only that the planes are Stokes parameters.
            value, pixel, step = (_number(header, f"{key}{axis}", 1) for key in ("CRVAL", "CRPIX", "CDELT"))
            codes = [round(value + (plane + 1 - pixel) * step) for plane in range(count)]
            if f"CRVAL{axis}" in header and set(codes) <= set(_STOKES):
                # The name is kept, as it may say that these are the weights of those parameters.
                labels = [f"{label.strip().upper()}:{_STOKES[code]}" for code in codes]
    size = shape[-2], shape[-1]
    return [Image(source, name, header, size, partial(read, i), stack + size, across) for i, name in enumerate(labels)]


@contextmanager
def _reading(source: str) -> Iterator[None]:
    """The many ways in which a damaged file fails, as one message."""
    try:
        yield
    except InputError:
        raise
    except _DAMAGE + _DAMAGE_IN_NUMPY as error:
        raise InputError(f"{source} is truncated or damaged ({error}). Copy or write it again.") from None


def _fits_images(path: PathLike) -> list[Image]:
    images: list[Image] = []
    inherited: dict[str, Any] = {}
    for index, (header, start) in enumerate(headers(path)):
        require_known_format(str(path), header.get("FRFORMAT", 0))
        if index == 1 and is_healsparse(header):
            values = tiled_header(path, index, header, start) if header.get("ZIMAGE") else header
            return [sphere_image(str(path), each) for each in healsparse_columns(path, values)]
        if is_healsparse(header):
            continue
        read: Reader = partial(read_rows, path, header, start)
        if header.get("ZIMAGE"):
            header, read = tiled_header(path, index, header, start), partial(read_tiles, path, index)
        elif (kind := header.get("XTENSION", "IMAGE" if index == 0 else None)) != "IMAGE":
            if kind not in _OTHER_EXTENSIONS or "ZBITPIX" in header:
                raise ValueError(f"HDU {index} is neither an image nor a table")
            images += [sphere_image(str(path), each) for each in table_columns(path, index, inherited | header)]
            continue
        if shape := image_shape(header):
            images += _planes(str(path), _label(header, str(path)), inherited | header, shape, read)
        if index == 0:
            # Extensions often leave the unit, the convention and even the WCS to the primary header.
            shared = _SHARED if shape else "(?!BSCALE|BZERO|BLANK).*"
            inherited = {key: value for key, value in header.items() if re.fullmatch(shared, key)}
    if len({image.sphere is None for image in images}) > 1:
        raise InputError(f"{path} holds both images and HEALPix maps or alm. Save the ones to use by themselves.")
    return images


def _label(header: Header, source: str) -> str:
    """spt3g_software names an HDU by ISWEIGHT with WTYPE, or by POLTYPE."""
    if flag(header, "ISWEIGHT", source):
        return f"WEIGHT {header.get('WTYPE', '')}"
    if str(header.get("POLTYPE")).strip().upper() in tuple("TIQUVEB"):
        return str(header["POLTYPE"])
    return next((str(header[key]) for key in ("STOKES", "DESCR", "EXTNAME") if key in header), "")
