"""A FITS world coordinate system, kept as the header's own cards, and what it does to small steps."""

import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from flatrec.arrays import Array
from flatrec.errors import InputError

HEALPIX_REMEDY = (
    "flatrec needs a flat patch. Cut one with pixell: `shape, wcs = enmap.geometry(pos=box, res=res)`, then "
    "`reproject.healpix2map(healpix_map, shape, wcs, spin=[0, 2])`, which also rotates Q and U."
)

_KEYS = r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)[12]|(PC|CD)[12]_[12]|PV[12]_\d+|L(ON|AT)POLE|RADESYS|EQUINOX"
_CYLINDRICAL = ("CAR", "CEA", "MER")
_KNOWN = (*_CYLINDRICAL, "TAN", "ZEA", "SFL", "SIN", "ARC", "STG")


@dataclass(frozen=True)
class Projection:
    """Positions on the sky of the (row, column) of a file, counted from 0."""

    cards: tuple[tuple[str, Any], ...]

    @classmethod
    def from_header(cls, header: Mapping[str, Any], source: str) -> Self | None:
        """None if the first two axes are not marked as celestial."""
        types = [str(header.get(f"CTYPE{axis}", "")).strip() for axis in (1, 2, 3, 4)]
        celestial = [bool(re.match(r"RA--|DEC-|.LON|.LAT", name)) for name in types]
        if not any(celestial):
            return None
        if not all(celestial[:2]):
            raise InputError(f"The first two FITS axes of {source} are {types[:2]}. Put the sky on those two.")
        if types[0][5:] in ("HPX", "XPH"):
            raise InputError(f"{source} is a HEALPix map, and {HEALPIX_REMEDY}")
        if types[0][5:] not in _KNOWN:
            raise InputError(f"{source} has the projection {types[0]!r}. Use one of {', '.join(_KNOWN)}.")
        cards = {key: header[key] for key in header if re.fullmatch(_KEYS, key)}
        if not ({"CDELT1", "CDELT2"} <= set(cards) or any(re.match(r"CD\d", key) for key in cards)):
            raise InputError(f"The header of {source} gives no pixel size. Add CDELT1 and CDELT2.")
        for key, value in cards.items():
            # wcslib would pass over such a card and use its default.
            if not re.match("CTYPE|CUNIT|RADESYS|EQUINOX", key) and not isinstance(value, int | float):
                raise InputError(f"{key} in the header of {source} is {value!r}. Make it a number.")
            if key.startswith("CUNIT") and str(value).lower().startswith("deg"):
                cards[key] = "deg"
        projection = cls(tuple(sorted((key, value) for key, value in cards.items() if value is not None)))
        try:
            _wcs(projection.cards)
        except ValueError as error:
            reason = str(error).strip().splitlines()[-1].rstrip(".")
            raise InputError(f"The WCS of {source} cannot be used: {reason}. Mend its header.") from None
        return projection

    @property
    def frame(self) -> str:
        """The name of the longitude: RA, GLON and so on."""
        return str(_wcs(self.cards).wcs.lngtyp)

    @property
    def nominal_arcmin(self) -> Array:
        """|CDELT| of a step in row and in column, whatever matrix the header uses."""
        return 60 * np.hypot(*_wcs(self.cards).pixel_scale_matrix)[::-1]

    @property
    def period(self) -> Array:
        """The rows and the columns in one turn of a cylindrical projection; 0 where there is no such turn."""
        wcs = _wcs(self.cards)
        steps = wcs.pixel_scale_matrix[wcs.wcs.lng][::-1]
        if wcs.wcs.ctype[0][5:] not in _CYLINDRICAL or np.count_nonzero(steps) != 1:
            return np.zeros(2)
        return (steps != 0) * 360 / abs(steps).max()

    def shifted(self, row: int, column: int) -> Self:
        """The same lattice, with that pixel as its first."""
        cards = dict(self.cards)
        cards["CRPIX1"], cards["CRPIX2"] = cards.get("CRPIX1", 0) - column, cards.get("CRPIX2", 0) - row
        return type(self)(tuple(sorted(cards.items())))

    def sky(self, row: ArrayLike, column: ArrayLike) -> tuple[Array, Array]:
        """Longitude, in [0, 2π), and latitude, in radians."""
        wcs = _wcs(self.cards)
        world = wcs.wcs_pix2world(column, row, 0)
        return np.radians(world[wcs.wcs.lng] % 360), np.radians(world[wcs.wcs.lat])

    def pixel(self, lon: Array, lat: Array, *, near: ArrayLike) -> Array:
        """(row, column) along a path on the sky, unbroken, and on the turn closest to the pixel `near`."""
        wcs = _wcs(self.cards)
        world = np.degrees([lon, lat] if wcs.wcs.lng == 0 else [lat, lon])
        pixels = np.array(wcs.wcs_world2pix(*world, 0))[::-1]
        for path, period, goal in zip(pixels, self.period, np.asarray(near), strict=True):
            if period:
                path[:] = np.unwrap(path, period=period)
                path += period * np.round((goal - path.mean()) / period)
        return pixels

    def directions(self, row: ArrayLike, column: ArrayLike) -> Array:
        """Unit vectors (3, ...)."""
        lon, lat = self.sky(row, column)
        return np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])

    def steps(self, row: Array, column: Array) -> tuple[Array, Array]:
        """A step of one row and a step of one column, each as east + i·north in radians.

        The differences are of unit vectors, which have no seam at RA = 0 and no trouble at a pole.
        """
        lon, lat = self.sky(row, column)
        cos, sin, h = np.cos(lon), np.sin(lon), 0.05
        steps = []
        for dy, dx in ((h, 0), (0, h)):
            x, y, z = (self.directions(row + dy, column + dx) - self.directions(row - dy, column - dx)) / (2 * h)
            steps.append(y * cos - x * sin + 1j * (z * np.cos(lat) - (x * cos + y * sin) * np.sin(lat)))
        return steps[0], steps[1]


@lru_cache(maxsize=32)
def _wcs(cards: tuple[tuple[str, Any], ...]) -> Any:
    from astropy.io import fits
    from astropy.wcs import WCS, FITSFixedWarning

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FITSFixedWarning)
        wcs = WCS(fits.Header(cards), naxis=2)
    wcs.wcs.set()
    # Maps from pixell run on past 180° from their reference point.
    wcs.wcs.bounds_check(False, False)
    return wcs
