"""HealSparse maps, in which galaxy surveys publish their masks, as whole HEALPix maps in NESTED order."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning, InputError
from flatrec.io.celestial import EQUATORIAL
from flatrec.io.fits.hdus import Header, flag, whole_hdu
from flatrec.io.healpix import nside_of
from flatrec.io.spheres.files import Column, Found, stated_system, unseen
from flatrec.io.text import PathLike

FINEST_NSIDE = 4096
"""A finer map is averaged down to this: its pixels are 0.86′, and the whole sphere takes 0.8 GB."""

_MOST_NSIDE = 2**29  # HEALPix's own limit


def is_healsparse(header: Header) -> bool:
    return str(header.get("PIXTYPE", "")).strip().upper() == "HEALSPARSE"


def healsparse_columns(path: PathLike, header: dict[str, Any]) -> list[Found]:
    """The map of a file, or each field of its records. `header` is that of its second HDU, which holds the values."""
    nside = header.get("NSIDE")
    if type(nside) is not int or not 0 < nside <= _MOST_NSIDE or nside & (nside - 1):
        raise InputError(f"NSIDE of {path} is {nside!r}. That of a HealSparse map is a power of 2.")
    if flag(header, "WIDEMASK", str(path)):
        raise InputError(
            f"{path} is a wide mask, whose bits may mark good or bad sky. "
            "Save a HealSparse map that is True or positive where there are data."
        )
    if nside > FINEST_NSIDE:
        message = (
            f"{path} has Nside {nside}, and is averaged to Nside {FINEST_NSIDE}. "
            "A pixel there is unobserved if any part of it is."
        )
        warnings.warn(message, FlatrecWarning, 2)
    kept = min(nside, FINEST_NSIDE)
    system = stated_system(header, path) or EQUATORIAL
    fields = [str(header[f"TTYPE{number + 1}"]).strip() for number in range(header.get("TFIELDS", 0))]
    return [
        Found(field.upper(), header, Column(partial(_load, path, header, field), 3 * kept - 1, kept, True, system))
        for field in fields or [""]
    ]


def _load(path: PathLike, header: Header, field: str) -> Array:
    """The first HDU gives, for each coarse pixel, where its block of fine ones starts. Block 0 stands for no data."""
    nside = header["NSIDE"]
    kept = min(nside, FINEST_NSIDE)
    with _reading(path, 0) as hdu:
        offsets = np.array(hdu.data, np.int64)
        coarse = nside_of(offsets.size)
        if coarse is None or offsets.ndim != 1 or kept % coarse:
            raise ValueError("its coverage is not a HEALPix map coarser than its values")
    block = (nside // coarse) ** 2
    starts = offsets + block * np.arange(offsets.size)
    covered = np.flatnonzero(starts >= block)
    whole = np.full((offsets.size, (kept // coarse) ** 2), np.nan, np.float32)
    with _reading(path, 1) as hdu:
        read = _block_reader(hdu, header, field, block)
        # In the file's own order, since a gzipped one is slow to rewind.
        for pixel in covered[np.argsort(starts[covered])]:
            values = read(int(starts[pixel]))
            if values.size != block:
                raise ValueError("its coverage points beyond its values")
            whole[pixel] = values.reshape(whole.shape[1], -1).mean(axis=1)
    return whole.ravel()


def _block_reader(hdu: Any, header: Header, field: str, block: int) -> Callable[[int], Array]:
    """It gives the block that starts at a pixel of the sparse array, with NaN where no value is set."""
    sentinel = header.get("SENTINEL")

    def from_records(start: int) -> Array:
        rows = slice(start, start + block)
        primary = hdu.data[str(header.get("PRIMARY", field)).strip()][rows]
        return np.where(_is_unset(primary, sentinel), np.nan, hdu.data[field][rows].astype(np.float32))

    def from_image(start: int) -> Array:
        packed = bool(header.get("BITPACK"))
        per_element = 8 if packed else 1
        if len(hdu.shape) == 2:
            # A very long image is stored with a block in each row.
            stored = hdu.section[start // block, :]
        else:
            stored = hdu.section[start // per_element : (start + block) // per_element]
        if packed:
            stored = np.unpackbits(stored.astype(np.uint8), bitorder="little")
        return np.where(_is_unset(stored, sentinel), np.nan, stored.astype(np.float32))

    return from_records if field else from_image


def _is_unset(stored: Array, sentinel: float | None) -> Array:
    # The header rounds UNSEEN, which is the usual sentinel of floats.
    return unseen(stored) if sentinel is None else unseen(stored) | (stored == sentinel)


@contextmanager
def _reading(path: PathLike, index: int) -> Iterator[Any]:
    try:
        with whole_hdu(path, index) as hdu:
            yield hdu
    except (InputError, MemoryError):
        raise
    except Exception as error:  # The decompressors' own errors derive from nothing narrower.
        raise InputError(f"{path} is a damaged HealSparse map ({error}). Copy or write it again.") from None
