"""What mends the faults that a diagnosis finds."""

from dataclasses import replace

import numpy as np

from flatrec.arrays import Array
from flatrec.diagnostics.patch import Patch
from flatrec.diagnostics.pixels import FAINTEST_MASK
from flatrec.diagnostics.result import Source
from flatrec.diagnostics.sources import sources_in
from flatrec.errors import InputError
from flatrec.filtering.model import Covariance
from flatrec.instrument.footprint import Footprint
from flatrec.options.maps import Corrections


def corrected_footprint(footprint: Footprint, corrections: Corrections, stokes: str) -> Footprint:
    """That of the corrected maps, whose noise is divided and turned with them."""
    mask, ivar, anisotropy = footprint.mask, footprint.ivar, footprint.anisotropy
    if not corrections.stored:
        return footprint
    if corrections.apodized:
        if mask is None or not ((mask > 0) & (mask < 1)).any():
            raise InputError("apodized divides the maps by their mask, but no mask has fractions. Give that mask.")
        mask = np.where(mask > FAINTEST_MASK, mask, 0)
    if ivar is not None:
        polarized = [stokes == "qu"] if len(ivar) == 1 else [False, True]
        ivar = ivar * (corrections.gain * corrections.efficiency ** np.array(polarized))[:, None, None] ** 2
    if anisotropy is not None:
        turned = (anisotropy[0] + 1j * anisotropy[1]) * np.exp(-4j * np.radians(corrections.angle))
        anisotropy = np.array([turned.real, turned.imag])
    return replace(footprint, mask=mask, ivar=ivar, anisotropy=anisotropy)


def corrected_maps(maps: Array, footprint: Footprint, corrections: Corrections) -> Array:
    """For maps (n, ny, nx) on a `corrected_footprint`."""
    if corrections.apodized:
        assert footprint.mask is not None
        maps = unapodized(maps, footprint.mask)[0]
    if corrections.stored.keys() <= {"apodized"}:
        return maps
    return recalibrated(maps, gain=corrections.gain, efficiency=corrections.efficiency, angle=corrections.angle)


def recalibrated(maps: Array, *, gain: float = 1.0, efficiency: float = 1.0, angle: float = 0.0) -> Array:
    """T, (Q, U) or (T, Q, U) of shape (n, ny, nx), corrected for the faults that they have.

    The maps hold `gain` times the sky, with Q + iU (COSMO) also times `efficiency` × exp(2i `angle`), in degrees.
    Their noise is divided by the same factors.
    """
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
