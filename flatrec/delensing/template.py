"""Lensing and unlensing of modes, on a grid fine enough that nothing aliases."""

import numpy as np

from flatrec.arrays import Array
from flatrec.sky import fft
from flatrec.sky.grid import Band, product_grid, to_eb, to_qu
from flatrec.sky.remap import Remap, deflection

_INVERSION_STEPS = 5  # each gains a factor of about κ


def _b_modes(p: Array, target: Band) -> Array:
    """B from a map of Q + iU."""
    q, u = (fft.analyse(image, target.shape, float) for image in (p.real, p.imag))
    return to_eb(q, u, target.phase(2))[1] * target.inside


def _polarization(band: Band, e: Array) -> tuple[Array, Array]:
    return to_qu(e, np.zeros(()), band.phase(2))


def gradient_template(band: Band, e: Array, out: Band, phi: Array, target: Band) -> Array:
    """The B modes on `target` of ∇φ·∇P, for P made of the E modes `e`.

    With the lensed E this stops at first order on purpose: its second-order terms largely cancel those of the
    true B, which a full remapping would undo (Baleato Lizancos, Challinor and Carron, arXiv:2010.14286).
    """
    grid = product_grid(band, out, target)
    displacement = deflection(out, phi, grid)
    q, u = (np.sum(displacement * deflection(band, modes, grid), axis=0) for modes in _polarization(band, e))
    return _b_modes(q + 1j * u, target)


def remapped_template(band: Band, e: Array, out: Band, phi: Array, target: Band) -> Array:
    """The B modes on `target` of P(x + ∇φ): the template for an unlensed E."""
    grid = product_grid(band, out, target)
    q, u = _polarization(band, e)
    return _b_modes(Remap(band, grid, deflection(out, phi, grid))(q + 1j * u), target)


def unlens(band: Band, stokes: Array, out: Band, phi: Array) -> Array:
    """The modes (n, band) of Stokes maps read at x + d, where the inverse deflection d is −∇φ(x + d)."""
    grid, gradient = product_grid(band, out, band), 1j * (out.lx + 1j * out.ly) * phi
    inverse = -deflection(out, phi, grid)
    for _ in range(_INVERSION_STEPS):
        moved = Remap(out, grid, inverse)(gradient)
        inverse = -np.stack([moved.imag, moved.real])
    return np.array([fft.analyse(image.real, band.shape, float) for image in Remap(band, grid, inverse)(stokes)])
