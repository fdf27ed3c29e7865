"""Profiles given against radius, and their harmonic transforms."""

import re
import warnings

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import j0

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning, InputError
from flatrec.io.tables.columns import RADIUS_NAME, Table, is_multipole

PROFILE_LMAX = 12000

# No curve that ends below this multipole is of use in lensing, so its first column must be an angle.
_LARGEST_RADIUS = 200
_RADIANS = {"arcsec": np.pi / 648000, "arcmin": np.pi / 10800, "deg": np.pi / 180, r"rad(ians?)?\b": 1.0}


def harmonic_profile(table: Table, radii: Array, profile: Array) -> tuple[Array, Array]:
    """(l, u_l), with u_0 = 1, from radii in the table's own unit."""
    l, transform = radial_transform(table, radii, profile)
    if not transform[0] > 0:
        raise InputError(f"The profile in {table.source} has no net flux, so it cannot be scaled to 1 at l = 0.")
    return l, transform / transform[0]


def radial_transform(table: Table, radii: Array, profile: Array) -> tuple[Array, Array]:
    """(l, ∫ d²θ p exp(−i l·θ))."""
    radius = radii * _radial_unit(table, radii, profile)
    if np.diff(radius).min() < 1e-15:
        raise InputError(f"Two radii in {table.source} are all but equal. Remove one of those rows.")
    if radius[-1] > np.radians(10):
        raise InputError(
            f"The profile in {table.source} reaches {np.degrees(radius[-1]):.3g}°. Cut it at 10° or less, or "
            "name its unit in the header, as in `# r[arcmin] profile`."
        )
    return np.arange(PROFILE_LMAX + 1.0), 2 * np.pi * _hankel(radius, profile)


def is_radial(table: Table, first_column: Array) -> bool:
    named = bool(table.names and re.match(RADIUS_NAME, table.names[0]))
    return named or first_column[-1] < _LARGEST_RADIUS


def _radial_unit(table: Table, radius: Array, profile: Array) -> float:
    """Radians in one unit of the first column."""
    if any(map(is_multipole, table.names)):
        raise InputError(f"{table.source} ends at l = {radius[-1]:g}. Extend it to the largest l in use.")
    for text in (table.unit(0), *table.names[:1], table.preamble.lower()):
        stated = [size for word, size in _RADIANS.items() if re.search(f"(?<![a-z]){word}", text)]
        if len(stated) == 1:
            return stated[0]
    # Sources and beams fall to half within 0.2′ to 10′, which is 0.003° to 0.17°: the ranges do not meet.
    half = radius[np.argmax(profile < 0.5)] if (profile < 0.5).any() else radius[-1]
    unit, word = ("deg", "degrees") if half < 0.18 else ("arcmin", "arcmin")
    warnings.warn(
        f"{table.source} does not name the unit of its radii. It falls to half by {half:.3g}, so they are "
        f"taken as {word}; a header such as `# r[{unit}] profile` would settle it.",
        FlatrecWarning,
        stacklevel=4,
    )
    return _RADIANS[unit]


def _hankel(radius: Array, profile: Array) -> Array:
    """∫ r dr J0(lr) p(r) at every l, with p flat inside the first radius and zero beyond the last."""
    # Three Gauss nodes in each interval of the table, with intervals split until J0 is smooth across them.
    edges = np.union1d(radius, np.arange(0, radius[-1], 1 / PROFILE_LMAX))
    nodes, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(edges)[:, None] / 2
    r = (edges[:-1, None] + half * (1 + nodes)).ravel()
    integrand = (half * weights).ravel() * r * CubicSpline(radius, profile)(np.maximum(r, radius[0]))
    # The transform varies no faster than 1/r, so a spline can fill in between a few multipoles.
    l = np.linspace(0, PROFILE_LMAX, int(2 * PROFILE_LMAX * radius[-1]) + 60)
    transform = [j0(each * r) @ integrand for each in l]
    return CubicSpline(l, transform, bc_type=((1, 0.0), "not-a-knot"))(np.arange(PROFILE_LMAX + 1))
