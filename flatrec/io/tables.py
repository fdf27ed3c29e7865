"""Curves from text tables: noise, beams and the profiles of sources."""

import os
import re
import warnings

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning, InputError
from flatrec.io.columns import MULTIPOLE_NAMES, Table, bare_name, parse_table
from flatrec.io.text import PathLike, read_text

PROFILE_LMAX = 12000

_LARGEST_L = 1e6
# No curve that ends below this multipole is of use in lensing, so its first column must be an angle.
_LARGEST_RADIUS = 200
_RADIUS_NAME = r"(r|radius|theta|θ|angle|deg|degrees?|arcmin|arcsec)($|[^a-z])"
_RADIANS = {"arcsec": np.pi / 648000, "arcmin": np.pi / 10800, "deg": np.pi / 180, r"rad(ians?)?\b": 1.0}


def read_table(path: PathLike) -> Table:
    """A text or ECSV table of numbers. `table["name"]` is a column, and `table.values` all of them."""
    return parse_table(read_text(path), str(path))


def sorted_rows(table: Table) -> tuple[int, Array]:
    """Which column holds l (the one so named, or else the first), and the rows in order of rising l."""
    axis = next((i for i, name in enumerate(table.names) if bare_name(name) in MULTIPOLE_NAMES), 0)
    l = table.values[:, axis]
    if min(table.values.shape) < 2:
        raise InputError(f"{table.source} needs two or more rows, each with l and then a value.")
    steps = np.diff(l) if ((l >= 0) & (l <= _LARGEST_L)).all() else None
    if steps is None or not ((steps > 0).all() or (steps < 0).all()):
        where = "" if steps is None else f" (see l = {l[1:][steps * np.sign(l[-1] - l[0]) <= 0][0]:g})"
        raise InputError(
            f"Column {axis + 1} of {table.source} is not a list of multipoles, in order and with no "
            f"repeats{where}. Put l in the first column, and sort the rows by it."
        )
    rows = table.values if steps[0] > 0 else table.values[::-1]
    # Numbers this large stand for infinity, and their products would overflow.
    return axis, np.where(abs(rows) > 1e140, np.inf, rows)


def read_curve(source: PathLike) -> tuple[Array, Array]:
    """(l, values) from `PATH` or `PATH:COLUMN`, with l strictly rising and every value finite.

    COLUMN is a number from 1 or a name in the header; by default it is the second.
    """
    _, _, l, values = _read(source)
    _require_finite(source, l, values)
    return l, values


def read_noise(source: PathLike) -> tuple[Array, Array]:
    """(l, N_l in µK²). Rows of zero, NaN or infinity that pad either end of the table are dropped."""
    table, name, l, noise = _read(source)
    if _is_radial(table, l):
        raise InputError(f"{source} runs only to {l[-1]:g}, like a radial profile. Give a table of l and N_l.")
    if re.match(r"d_?(l|ell)($|[^a-z])", name):
        raise InputError(f"{source} holds D_l, by its header. Give N_l = 2π D_l / l(l+1), in µK².")
    (held,) = np.nonzero(np.isfinite(noise) & (noise != 0))
    if held.size < 2:
        raise InputError(f"{source} holds no noise, only zeros or NaN. Give a table of l and N_l in µK².")
    l, noise = l[held[0] : held[-1] + 1], noise[held[0] : held[-1] + 1]
    _require_finite(source, l, noise)
    if (noise <= 0).any():
        raise InputError(f"The noise in {source} is not positive at l = {l[noise <= 0][0]:g}. Mend that row.")
    if abs(noise[0] - 1) < 1e-3 and noise[-1] < noise[0] and np.median(noise) > 0.01:
        raise InputError(f"{source} falls from 1, like a beam and unlike noise. Give N_l in µK².")
    if noise.min() < 1e-12:
        raise InputError(
            f"The noise in {source} falls to {noise.min():.1e}, far below any experiment's N_l in µK². "
            "If it is in K², multiply it by 1e12."
        )
    return l, noise


def read_beam(source: PathLike) -> tuple[Array, Array]:
    """(l, B_l), near 1 at low l. A beam that starts at l ≤ 2 on another scale is divided by its peak."""
    table, _, l, beam = _read(source)
    _require_finite(source, l, beam)
    peak = beam.max()
    if _is_radial(table, l) or (peak > 0 and l[beam >= peak / 2][-1] < 40):
        raise InputError(
            f"{source} is a radial profile, not a beam B_l: its first column runs from {l[0]:g} to "
            f"{l[-1]:g}. Give its Legendre transform, as l and B_l, or the FWHM in arcmin."
        )
    if 0.8 < peak < 1.25:
        return l, beam
    if not (peak > 0 and l[0] <= 2 and beam[0] > 0.99 * peak):
        raise InputError(f"{source} is not a beam B_l, which falls from 1: its largest value is {peak:.3g}.")
    warnings.warn(f"The beam in {source} peaks at {peak:.4g}; it is scaled to 1.", FlatrecWarning, stacklevel=2)
    return l, beam / peak


def read_profile(source: PathLike) -> tuple[Array, Array]:
    """(l, u_l) of a source, 1 at l = 0, from a table of l and u_l or of radius and brightness.

    A radial profile p becomes u_l ∝ ∫ r dr J0(lr) p(r), at l = 0, 1, ..., 12000.
    """
    table, _, l, profile = _read(source)
    _require_finite(source, l, profile)
    if abs(profile[0]) < 1e-100:
        raise InputError(f"The profile in {source} starts at zero, so it cannot be scaled to 1 there.")
    profile = profile / profile[0]
    if not _is_radial(table, l):
        return l, profile
    radius = l * _radial_unit(table, l, profile)
    if np.diff(radius).min() < 1e-15:
        raise InputError(f"Two radii in {source} are all but equal. Remove one of those rows.")
    if radius[-1] > np.radians(10):
        raise InputError(
            f"The profile in {source} reaches {np.degrees(radius[-1]):.3g}°. Cut it at 10° or less, or "
            "name its unit in the header, as in `# r[arcmin] profile`."
        )
    l, transform = np.arange(PROFILE_LMAX + 1.0), _hankel(radius, profile)
    if not transform[0] > 0:
        raise InputError(f"The profile in {source} has no net flux, so it cannot be scaled to 1 at l = 0.")
    return l, transform / transform[0]


def _read(source: PathLike) -> tuple[Table, str, Array, Array]:
    """The table, the name of the chosen column, l, and that column."""
    path, column = os.fspath(source), None
    head, _, tail = path.rpartition(":")
    # The colon may belong to the file's own name, or to a Windows drive.
    if head and tail and not os.path.exists(path) and not re.search(r"^[/\\]", tail):  # noqa: PTH110
        path, column = head, tail
    table = read_table(path)
    axis, rows = sorted_rows(table)
    index = (axis + 1) % rows.shape[1] if column is None else table.index(column)
    if index == axis:
        raise InputError(f"Column {column} of {path} is l itself. Columns count from 1: choose another.")
    if column is None and any(table.names[:axis]) and rows.shape[1] > 2:
        raise InputError(f"In {path}, l is not the first column, so say which one to use: {path}:COLUMN.")
    return table, table.names[index] if table.names else "", rows[:, axis].copy(), rows[:, index].copy()


def _require_finite(source: PathLike, l: Array, values: Array) -> None:
    bad = ~np.isfinite(values)
    if bad.any():
        raise InputError(f"{source} holds NaN or infinity at l = {l[bad][0]:g}. Mend or remove that row.")


def _is_radial(table: Table, first_column: Array) -> bool:
    named = bool(table.names and re.match(_RADIUS_NAME, table.names[0]))
    return named or first_column[-1] < _LARGEST_RADIUS


def _radial_unit(table: Table, radius: Array, profile: Array) -> float:
    """Radians in one unit of the first column."""
    if table.names and bare_name(table.names[0]) in MULTIPOLE_NAMES:
        raise InputError(f"{table.source} ends at l = {radius[-1]:g}. Extend it to the largest l in use.")
    for text in (*table.names[:1], table.preamble.lower()):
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
        stacklevel=3,
    )
    return _RADIANS[unit]


def _hankel(radius: Array, profile: Array) -> Array:
    """∫ r dr J0(lr) p(r) at every l, with p flat inside the first radius and zero beyond the last."""
    from scipy.interpolate import CubicSpline
    from scipy.special import j0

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
