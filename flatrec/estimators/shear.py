"""Temperature estimators that split lensing into shear and magnification (arXiv:1804.06403).

For L ≪ l the coupling is ∝ C_l [dln(l²C)/dln l + cos 2θ dln C/dln l], with θ the angle from L to l.
An isotropic foreground changes the local power alike in all directions, so it mimics the first term alone.
"""

from functools import partial

import numpy as np
from scipy.special import eval_legendre

from flatrec.arrays import Array
from flatrec.estimators.coupling import Coupling, Term
from flatrec.estimators.effects import TEMPERATURE
from flatrec.filtering.model import Covariance
from flatrec.sky.curve import Curve
from flatrec.sky.fields import T

_SHAPES = 3


def shear(tt: Curve, covariance: Covariance) -> Coupling:
    """The weight cos 2θ (dC/dln l) / C_total² on T(l) T(L − l)."""
    return _squeezed(_slope(tt), 2, covariance)


def magnification(tt: Curve, covariance: Covariance, lmax: int | None = None) -> Coupling:
    """The weight (2C + dC/dln l) / C_total² on T(l) T(L − l), with both multipoles up to `lmax`."""
    coupling = _squeezed(2 * tt.table + _slope(tt), 0, covariance)
    if lmax is None:
        return coupling

    def below(l: Array) -> Array:
        return (l <= lmax).astype(float)

    return coupling.with_terms(lambda t: Term(t.a.times(below), t.b.times(below), t.scale))


def isotropic_power(lmin: int, lmax: int) -> tuple[Coupling, ...]:
    """The couplings h(l1) + h(l2) of local changes in isotropic power, for h quadratic on lmin < l ≤ lmax.

    The weights that are best for each pair (l1, l2) and blind to these are the globally optimised hybrid.
    """

    def shape(degree: int, l: Array) -> Array:
        return (l > lmin) * eval_legendre(degree, (2 * l - lmin - lmax) / (lmax - lmin))

    legs = (TEMPERATURE.times(partial(shape, degree)) for degree in range(_SHAPES))
    return tuple(Coupling((Term(leg, TEMPERATURE),), power=0) for leg in legs)


def _slope(tt: Curve) -> Array:
    slope = np.zeros_like(tt.table)
    slope[2:] = np.arange(2, tt.lmax + 1) * np.gradient(tt.table[2:])
    return slope


def _squeezed(numerator: Array, spin: int, covariance: Covariance) -> Coupling:
    """The filter gives each leg one 1/C_total; here both belong to the first."""
    curve = Curve(numerator)

    def total(l: Array) -> Array:
        return covariance(l / np.sqrt(2), l / np.sqrt(2))[T, T]

    def weight(l: Array) -> Array:
        power = total(l)
        return np.divide(curve(l), power, out=np.zeros(l.shape), where=power > 0)

    return Coupling((Term(TEMPERATURE.times(weight)._replace(spin=spin), TEMPERATURE.times(total)),), power=0)
