"""The frame and equinox of positions on the sky, by the names that `Projection.frame` gives.

"RA", "GLON" and "ELON" are equatorial, galactic and ecliptic coordinates of J2000. Any other equinox follows in
brackets, as in "RA (FK5 2020)" or "RA (FK4 1950)". FK5 at J2000 counts as ICRS, which is within 0.03″ of it.
"""

import re

from astropy import coordinates
from astropy.time import Time

from flatrec.arrays import Array
from flatrec.errors import InputError

ICRS = "RA"
GALACTIC = "GLON"

_NAME = re.compile(r"(?P<longitude>RA|GLON|ELON)(?: \((?P<system>FK5|FK4|FK4-NO-E) (?P<equinox>[\d.]+)\))?")
# By the FITS standard, an equinox that comes with no system is FK4's before this year, and FK5's from then on.
_FIRST_FK5_EQUINOX = 1984


def frame_name(longitude: str, system: str = "", equinox: object = None) -> str:
    """From a header's RADESYS and EQUINOX, either of which may be absent. The equinox may be text, such as J2000."""
    system = system.strip().upper()
    if longitude not in ("RA", "ELON") or system == "ICRS":
        return longitude
    stated = re.search(r"[12]\d{3}(\.\d+)?", str(equinox))
    usual = 1950.0 if system.startswith("FK4") else 2000.0
    year = float(stated[0]) if stated else usual
    if not system:
        system = "FK4" if year < _FIRST_FK5_EQUINOX else "FK5"
    if system == "FK5" and year == 2000:
        return longitude
    return f"{longitude} ({system} {year:.10g})"


def is_known(frame: str) -> bool:
    """Whether positions can be converted to and from this frame."""
    return _NAME.fullmatch(frame) is not None


def frame_cards(frame: str) -> dict[str, str | float]:
    """The cards that put a ZEA patch in this frame; none for a frame that is not known."""
    parts = _NAME.fullmatch(frame)
    if parts is None:
        return {}
    cards: dict[str, str | float] = {}
    if parts["longitude"] != "RA":
        cards["CTYPE1"] = f"{parts['longitude']}-ZEA"
        cards["CTYPE2"] = f"{parts['longitude'][0]}LAT-ZEA"
    if parts["system"]:
        cards["RADESYS"] = parts["system"]
        cards["EQUINOX"] = float(parts["equinox"])
    return cards


def transformed(lon: Array, lat: Array, old: str, new: str) -> tuple[Array, Array]:
    """Longitudes and latitudes in degrees, from one frame to another."""
    if old == new:
        return lon, lat
    place = coordinates.SkyCoord(lon, lat, unit="deg", frame=_astropy_frame(old))
    moved = place.transform_to(_astropy_frame(new), merge_attributes=False).spherical
    return moved.lon.deg, moved.lat.deg


def _astropy_frame(frame: str) -> coordinates.BaseCoordinateFrame:
    parts = _NAME.fullmatch(frame)
    if parts is None:
        raise InputError(
            f"Positions cannot be converted to or from {frame}. Put the map and the catalogue in equatorial "
            "(ICRS, FK5 or FK4), galactic or ecliptic coordinates."
        )
    if parts["longitude"] == "GLON":
        return coordinates.Galactic()
    system = parts["system"] or "ICRS"
    calendar = "byear" if system.startswith("FK4") else "jyear"
    equinox = Time(float(parts["equinox"] or 2000), format=calendar, scale="tt")
    if parts["longitude"] == "ELON":
        return coordinates.BarycentricMeanEcliptic(equinox=equinox)
    if system == "ICRS":
        return coordinates.ICRS()
    kind = {"FK5": coordinates.FK5, "FK4": coordinates.FK4, "FK4-NO-E": coordinates.FK4NoETerms}[system]
    return kind(equinox=equinox)
