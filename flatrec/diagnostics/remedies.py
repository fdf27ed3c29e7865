"""What mends the faults that a diagnosis finds."""

import numpy as np

from flatrec.arrays import Array
from flatrec.diagnostics.masking import source_mask, source_radius
from flatrec.diagnostics.patch import Patch
from flatrec.diagnostics.pixels import FAINTEST_MASK
from flatrec.diagnostics.result import Source
from flatrec.diagnostics.sources import sources_in
from flatrec.errors import InputError
from flatrec.filtering.model import Covariance
from flatrec.instrument.footprint import Footprint

__all__ = ["find_sources", "recalibrated", "source_mask", "source_radius", "unapodized"]


def recalibrated(maps: Array, *, gain: float = 1.0, efficiency: float = 1.0, angle: float = 0.0) -> Array:
    """T, (Q, U) or (T, Q, U) of shape (n, ny, nx), corrected for the faults that they have.

    The maps hold `gain` times the sky, with Q + iU (COSMO) also times `efficiency` × exp(2i `angle`), in degrees.
    Their noise is divided by the same factors.
    """
    for name, value in ("gain", gain), ("efficiency", efficiency):
        if not 0 < value < np.inf:
            raise InputError(f"The {name} must be a number above 0, such as 0.95, not {value}.")
    if not np.isfinite(angle):
        raise InputError(f"The angle must be a number of degrees, not {angle}.")
    if len(maps) == 1 and (efficiency != 1 or angle != 0):
        raise InputError("An efficiency or an angle corrects Q and U, but there is only T. Leave it out.")
    result = np.asarray(maps) / float(gain)
    if len(maps) > 1:
        cos, sin = (float(part(np.radians(2 * angle)) / efficiency) for part in (np.cos, np.sin))
        q, u = result[-2:]
        with np.errstate(invalid="ignore"):  # masked pixels may be infinite
            result[-2:] = cos * q + sin * u, cos * u - sin * q
    return result


def unapodized(maps: Array, mask: Array) -> tuple[Array, Array]:
    """Maps (n, ny, nx) divided by the mask that is in them, and that mask with 0 where it is too small to divide by."""
    kept = mask > FAINTEST_MASK * np.nanmax(mask)
    divided = np.divide(maps, mask, out=np.zeros(maps.shape, np.result_type(maps, np.float32)), where=kept)
    return divided, np.where(kept, mask, 0)


def find_sources(maps: Array, footprint: Footprint, covariance: Covariance) -> tuple[Source, ...]:
    """The sources above 6σ in T, or in Q and U if there is no T, from the most significant down."""
    return tuple(sources_in(Patch.of(maps, footprint, covariance), covariance))
