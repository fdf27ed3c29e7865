"""Lensed and lensed-gradient spectra from the unlensed ones, to all orders in a Gaussian deflection.

Lensing multiplies each mode's share of a correlation function by exp(−l² [σ²(r) + C₂(r) cos 2θ] / 2).
For a kernel ρ(l) of spin s that gives

    ξ_s(r) = ∫ l dl/2π ρ(l) exp(−l²σ²/2) Σ_n I_n(l²C₂/2) J_{s+2n}(lr).

The gradient spectra C^{X∇Y} (Lewis, Challinor and Hanson, arXiv:1101.2234) take ρ = l C_l, one spin up or down.
"""

import math
from functools import cache, lru_cache

import numpy as np
from scipy.interpolate import CubicSpline

from flatrec.arrays import Array
from flatrec.sky.hankel import Bessel, radial_nodes

_REACH = 0.35  # lensing changes no correlation beyond this angle
_ORDERS = 4
_STEP = 6
_TAIL = 2000  # lensing moves power by up to this much in l


def lens_spectra(unlensed: Array, phi: Array, *, rough: bool = False) -> tuple[Array, Array]:
    """The lensed and the gradient spectra, each (TT, EE, BB, TE) by integer l, like `unlensed`.

    `rough` ones take a tenth of the time, and have the change that lensing makes to some tenths of a per cent.
    """
    size, orders = unlensed.shape[1], _ORDERS - rough
    l, weights, bessel = (_rough_nodes if rough else _nodes)(size + _TAIL)
    measure = l * np.gradient(l) / (2 * np.pi)
    deflection = measure * l**2 * _continued(phi, l)
    variance, anisotropy = deflection.sum() - deflection @ bessel[0], deflection @ bessel[2]
    half_square = l[:, None] ** 2 / 2
    damping = np.exp(-half_square * variance)
    factors = [damping * _modified_bessel(n, half_square * anisotropy) for n in range(orders + 1)]
    factors[0] -= 1  # only the change is transformed, so that the flat sky's error is of second order

    @cache
    def lensing(spin: int) -> Array:
        return sum(
            (factors[n] * (bessel[spin - 2 * n] + bessel[spin + 2 * n]) for n in range(1, orders + 1)),
            factors[0] * bessel[spin],
        )

    def change(kernel: Array, spin: int) -> Array:
        return bessel[spin] @ (weights * ((measure * kernel) @ lensing(spin)))

    tt, ee, bb = (_continued(row, l) for row in unlensed[:3])
    te = np.interp(l, np.arange(size), unlensed[3], right=0)

    def spectra(t: Array, plus: Array, minus: Array, cross: Array) -> Array:
        changes = np.array([t, (plus + minus) / 2, (plus - minus) / 2, cross])
        result = unlensed + CubicSpline(l, changes, axis=1)(np.arange(size))
        result[:, :2] = 0
        return result

    lensed = spectra(change(tt, 0), change(ee + bb, 0), change(ee - bb, 4), change(te, 2))
    gradient = spectra(
        change(l * tt, 1) / l,
        change(l * (ee + bb), 1) / l,
        (change(l * (ee - bb), 3) + change(l * (ee - bb), 5)) / (2 * l),
        (change(l * te, 1) + change(l * te, 3)) / (2 * l),
    )
    return lensed, gradient


def _nodes(lmax: int, step: int = _STEP, reach: float = _REACH) -> tuple[Array, Array, Bessel]:
    l = np.concatenate([np.arange(1, 200), np.arange(200, lmax + 1, step)])
    r, weights = radial_nodes(2.2 * lmax, reach)
    return l[l <= lmax], weights, Bessel(l[l <= lmax], r)


@lru_cache(maxsize=1)
def _rough_nodes(lmax: int) -> tuple[Array, Array, Bessel]:
    return _nodes(lmax, 2 * _STEP, 0.4 * _REACH)


def _continued(spectrum: Array, l: Array) -> Array:
    """The spectrum at l, going on beyond its end as the power law that fits its last fifth."""
    values, last = np.interp(l, np.arange(spectrum.size), spectrum, right=0), spectrum.size - 1
    tail = np.arange(int(0.8 * last), last + 1)
    if (spectrum[tail] > 0).all():
        slope, level = np.polyfit(np.log(tail / last), np.log(spectrum[tail]), 1)
        values[l > last] = np.exp(level) * (l[l > last] / last) ** min(slope, -2)
    return values


def _modified_bessel(order: int, x: Array) -> Array:
    """I_n(x) from its series, which is far quicker than scipy's for the x of a few that occur here."""
    square, total = x * x / 4, np.ones_like(x)
    for k in range(8, 0, -1):
        total = 1 + total * square / (k * (k + order))
    return total * (x / 2) ** order / math.factorial(order)
