"""Results as HEALPix maps in FITS, and reading them back."""

import io
import json
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from astropy.io import fits

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.celestial import ECLIPTIC, EQUATORIAL, GALACTIC
from flatrec.io.fits.images import open_images
from flatrec.io.fits.stamps import stamp, unit_text
from flatrec.io.healpix import Healpix
from flatrec.io.store.output import write_atomically
from flatrec.io.text import PathLike
from flatrec.maps.resampling import column_of, pixels_of

_UNSEEN = -1.6375e30
_LETTERS = {EQUATORIAL: "C", GALACTIC: "G", ECLIPTIC: "E"}
_NAMES = (["SIGNAL"], ["Q_STOKES", "U_STOKES"], ["I_STOKES", "Q_STOKES", "U_STOKES"])


class WrittenHealpix(NamedTuple):
    """`data` is (size,) for one map and (n, size) for several, with NaN where there is none."""

    data: Array
    pixels: Healpix
    settings: dict[str, Any]


def write_healpix(
    path: PathLike, data: Array, pixels: Healpix, *, content: str, unit: str, settings: Mapping[str, object]
) -> None:
    """One map (size,), Q and U, or T, Q and U, in the order of the `pixels`. NaN is written as UNSEEN.

    Q and U are COSMO and refer to the north of the pixels' own system: see `Healpix.from_equatorial`.
    """
    if data.shape not in [(*n, pixels.size) for n in ((), (1,), (2,), (3,))] or data.dtype.kind != "f":
        raise InputError(
            f"A map of Nside {pixels.nside} to write is 1 to 3 rows of {pixels.size} reals, not {data.shape}."
        )
    planes = np.atleast_2d(data)
    table = np.empty(pixels.size, [(name, ">f8" if data.itemsize > 4 else ">f4") for name in _NAMES[len(planes) - 1]])
    for name, plane in zip(_NAMES[len(planes) - 1], planes, strict=True):
        table[name] = plane
        table[name][np.isnan(plane)] = _UNSEEN
    hdu = fits.BinTableHDU(table)
    for column in hdu.columns:
        column.unit = unit_text(unit)
    hdu.header.update(PIXTYPE="HEALPIX", ORDERING="NESTED" if pixels.nested else "RING", NSIDE=pixels.nside)
    hdu.header.update(COORDSYS=_LETTERS[pixels.system], INDXSCHM="IMPLICIT", OBJECT="FULLSKY", BAD_DATA=_UNSEEN)
    hdu.header.update(FIRSTPIX=0, LASTPIX=pixels.size - 1, POLCCONV="COSMO")
    stamp(hdu.header, content, settings)
    buffer = io.BytesIO()
    hdu.writeto(buffer)
    write_atomically(path, buffer.getvalue())


def read_healpix(path: PathLike) -> WrittenHealpix:
    """What `write_healpix` was given."""
    images = open_images(path)
    first = images[0]
    if not (first.sphere and first.sphere.nside and first.sphere.system and "SETTINGS" in first.header):
        raise InputError(f"{path} is not a HEALPix map that flatrec wrote. Name a folder of its results.")
    try:
        settings = json.loads(first.header["SETTINGS"])
    except (ValueError, TypeError) as error:
        raise InputError(f"SETTINGS in the header of {path} is damaged ({error}). Run it again.") from None
    planes = [column_of(image).load() for image in images]
    return WrittenHealpix(planes[0] if len(planes) == 1 else np.array(planes), pixels_of(first.sphere), settings)
