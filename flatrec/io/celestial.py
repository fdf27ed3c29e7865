"""Equatorial, galactic and ecliptic coordinates: the rotations between them, and what those do to Q and U."""

from functools import cache

import numpy as np
from astropy import coordinates

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.geometry import Geometry

EQUATORIAL, GALACTIC, ECLIPTIC = "equatorial", "galactic", "ecliptic"

# In HEALPix, E is ecliptic; C and Q are equatorial.
_SPELLINGS = {
    EQUATORIAL: ("c", "q", "eq", "equ", "cel", "celestial", "equatorial", "icrs", "fk5", "j2000"),
    GALACTIC: ("g", "gal", "galactic"),
    ECLIPTIC: ("e", "ecl", "ecliptic"),
}


def system_name(text: str, where: str) -> str:
    """The coordinate system that `where` calls `text`."""
    for name, spellings in _SPELLINGS.items():
        if text.strip().lower() in spellings:
            return name
    raise InputError(f"{where} is {text!r}. Make it C (equatorial), G (galactic) or E (ecliptic).")


def system_of(geometry: Geometry) -> str:
    """That of a patch onto which a part of the sphere is to be put."""
    if geometry.periodic or not geometry.placed:
        why = "is taken as periodic" if geometry.periodic else "has no WCS"
        raise InputError(
            f"The map {why}, so it has no place on the sphere of a HEALPix or alm file. "
            "Give a cut-out with a WCS, or put that file on the map's pixels."
        )
    name = {"RA": EQUATORIAL, "GLON": GALACTIC, "ELON": ECLIPTIC}.get(geometry.projection.frame)
    equinox = geometry.projection.wcs.wcs.equinox
    if name is None or (name != GALACTIC and np.isfinite(equinox) and equinox != 2000):
        raise InputError(
            f"The map's longitude is {geometry.projection.frame}, of equinox {equinox:g}. To go with a HEALPix or "
            "alm file, put it in galactic coordinates, or in equatorial or ecliptic ones of J2000."
        )
    return name


@cache
def _from_equatorial(system: str) -> Array:
    if system == EQUATORIAL:
        return np.eye(3)
    axes = coordinates.ICRS(
        coordinates.CartesianRepresentation(np.eye(3)).represent_as(coordinates.UnitSphericalRepresentation)
    )
    target = coordinates.Galactic() if system == GALACTIC else coordinates.BarycentricMeanEcliptic()
    return axes.transform_to(target).cartesian.xyz.value


def rotated(vectors: Array, old: str, new: str) -> Array:
    """Vectors (3, ...), from one system's axes to another's."""
    if old == new:
        return vectors
    return np.tensordot(_from_equatorial(new) @ _from_equatorial(old).T, vectors, 1)


def unit_vectors(lon: Array, lat: Array) -> Array:
    """(3, ...), from radians."""
    return np.array(np.broadcast_arrays(np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)))


def converted(lon: Array, lat: Array, old: str, new: str) -> tuple[Array, Array, Array]:
    """Longitude and latitude in the `new` system, and the factor that takes Q + iU (COSMO) from its north to the old.

    At a pole, north is the limit along the meridian of the longitude that is given or returned.
    """
    if old == new:
        return lon, lat, np.ones(())
    x, y, z = rotated(unit_vectors(lon, lat), old, new)
    east = rotated(np.array([-np.sin(lon), np.cos(lon), np.zeros_like(lon)]), old, new)
    lon, lat = np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))
    cos, sin = np.cos(lon), np.sin(lon)
    # The old east as east + i·north of the new system. Q + iU goes as exp(2iψ), with ψ from east toward north.
    along = east[1] * cos - east[0] * sin + 1j * (east[2] * np.cos(lat) - (east[0] * cos + east[1] * sin) * np.sin(lat))
    return lon, lat, along.conj() ** 2
