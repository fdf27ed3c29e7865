"""Taking sources and clouds out of a map."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flatrec.arrays import Array
from flatrec.diagnostics.model import beam_width, transfer
from flatrec.diagnostics.patch import Patch
from flatrec.diagnostics.result import Cloud, Source
from flatrec.filtering.model import Covariance
from flatrec.sky import fft
from flatrec.sky.fields import T
from flatrec.sky.grid import Grid

_X = 6.62607e-34 * 150e9 / (1.380649e-23 * 2.7255)
JANSKY = 1e20 * 2 * 1.380649e-23 * (150e9 / 299792458) ** 2 * (_X / 2 / np.sinh(_X / 2)) ** 2
"""The flux in Jy of 1 µK·sr at 150 GHz."""

MASK = "check_mask.fits"
"""The mask that a check writes. It is not mask.fits, which a user may well keep in the same folder."""

_STRIPING = 20.0  # the significance from which a source's stripes show
_STRIPE_POWER = 1e-3  # the most that they have of its peak's; a cloud has more of the power of its own knots


def source_radius(grid: Grid, covariance: Covariance, significance: Array | float = 100.0) -> Array:
    """The radius in arcmin of a hole that hides a source: twice the beam, or more for wings that fall as r⁻³."""
    width = max(beam_width(covariance), *grid.pixel_arcmin)
    return width * np.clip(0.6 * np.cbrt(np.abs(significance)), 2, 20)


def source_mask(grid: Grid, rows: Array, columns: Array, radius_arcmin: Array | float, *, periodic: bool) -> Array:
    """(ny, nx), False within the radius of each fractional pixel position, and always in the nearest pixel.

    The radius is one number, or one for each source. Positions that are NaN or off the map are passed over.
    """
    mask = np.ones(grid.shape, bool)
    places = np.column_stack(np.broadcast_arrays(*np.atleast_1d(rows, columns, radius_arcmin))).astype(float)
    reach = places[:, 2:] / grid.pixel_arcmin + 1
    near = ((places[:, :2] > -reach) & (places[:, :2] < grid.shape + reach)).all(axis=1)
    for *centre, radius in places[near]:
        indices, squares = [], []
        for middle, pixel, n in zip(centre, grid.pixel_arcmin, grid.shape, strict=True):
            half = int(min(radius / pixel + 1, 2 * n))
            index = round(middle) + np.arange(-half, half + 1)
            index = index if periodic else index[(index >= 0) & (index < n)]
            indices.append(index % n)
            squares.append((((index - middle) * pixel) ** 2, index == round(middle)))
        (dy, on_row), (dx, on_column) = squares
        y, x = np.nonzero((dy[:, None] + dx <= radius**2) | (on_row[:, None] & on_column))
        mask[indices[0][y], indices[1][x]] = False
    return mask


def without(patch: Patch, sources: Sequence[Source | Cloud]) -> Patch:
    """The patch with these sources or clouds masked."""
    if not sources:
        return patch
    return replace(patch, seen=patch.seen & outside(sources, patch.grid, periodic=patch.periodic))


def outside(spots: Sequence[Source | Cloud], grid: Grid, *, periodic: bool) -> Array:
    """(ny, nx), False in the holes that hide these sources or clouds."""
    rows, columns, radii = np.reshape([(spot.row, spot.column, spot.radius) for spot in spots], (-1, 3)).T
    return source_mask(grid, rows, columns, radii, periodic=periodic)


def unexplained_by(sources: Sequence[Source], clouds: Sequence[Cloud], grid: Grid) -> list[Cloud]:
    """Those that are not the stripes of a far brighter source, which filters and pixels draw along rows and columns."""
    places = np.reshape([(source.row, source.column) for source in sources], (-1, 2))
    stripes = _STRIPE_POWER * np.array([source.significance for source in sources]) ** 2

    def is_stripe(cloud: Cloud) -> bool:
        in_line = (abs(places - (cloud.row, cloud.column)) * grid.pixel_arcmin <= cloud.radius).any(axis=1)
        return bool((in_line & (cloud.excess < stripes)).any())

    return [cloud for cloud in clouds if not is_stripe(cloud)]


def destriped(patch: Patch, sources: list[Source], covariance: Covariance) -> Patch:
    """With the modes of bright sources that the transfer function took out put back, so that holes can hide them."""
    bright = [(each.row, each.column, each.flux) for each in sources[:200] if each.significance > _STRIPING]
    if not bright or T not in covariance.fields:
        return patch
    (rows, columns, fluxes), (lx, ly) = np.transpose(bright), patch.grid.half_plane()
    ring = (np.hypot(lx, ly) / min(patch.grid.fundamental)).astype(int)
    gain, best = np.broadcast_to(transfer(covariance, T, lx, ly), ring.shape), np.zeros(ring.max() + 1)
    np.maximum.at(best, ring, gain)
    # The beam alone is the most that passes in any direction, at this l or beyond.
    lost = np.maximum.accumulate(best[::-1])[::-1][ring] - gain
    if lost.max() < 0.3:
        return patch
    dy, dx = patch.grid.pixel
    modes = (np.exp(-1j * ly * dy * rows) * fluxes) @ np.exp(1j * lx * dx * columns[:, None])
    maps = patch.maps.copy()
    maps[0] += fft.irfft2(modes * lost / (JANSKY * patch.grid.area), patch.grid.shape)
    return replace(patch, maps=maps)
