"""The iterated N0: what is left once the lensing that has been measured no longer counts as noise."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from flatrec.arrays import Array
from flatrec.biases.curves import checked_multipoles, curve_catalogue, n0_curves
from flatrec.errors import ConvergenceError, InputError, unknown
from flatrec.filtering.model import Covariance
from flatrec.instrument.experiment import Experiment
from flatrec.options.analysis import Method
from flatrec.options.names import Name, parse
from flatrec.sky.fields import E
from flatrec.sky.grid import around
from flatrec.sky.lensed import lens_spectra
from flatrec.sky.spectra import CMBSpectra, Spectra

_HEADROOM = 1500  # the φ that is measured moves little power from further above lmax than this
_MOST_PASSES = 30
_ROUGH = 0.01  # the tolerance from which coarser integrals will do


class IteratedNoise(NamedTuple):
    """`n0` as raw C^φφ at the multipoles `L`, and the lensing `bb` that is left, in µK² for l = 0 to lmax."""

    L: Array
    n0: Array
    bb: Array


def iterated_n0(
    spectra: Spectra,
    experiment: Experiment,
    *,
    estimator: str = "gmv",
    fields: str | None = None,
    weights: str = "gradient",
    lmax_phi: int | None = None,
    delens: str = "all",
    tolerance: float = 3e-3,
) -> IteratedNoise:
    """N0 for spectra lensed by C^φφ N0 / (C^φφ + N0) alone, repeated until it changes by under `tolerance`.

    L is every integer from 2 to `lmax_phi`, which is by default the largest lmax.
    delens: "all" the spectra, as the MAP estimate does, or only "bb" (Smith et al., arXiv:1010.0048).
    """
    if delens not in ("all", "bb"):
        raise unknown("spectra to delens", delens, ("all", "bb"))
    if not 0 < tolerance < 1:
        raise InputError(f"The tolerance must be between 0 and 1, not {tolerance}.")
    lmax_phi = Method(lmax_phi=lmax_phi).lmax_phi
    covariance = Covariance.of(spectra, experiment, fields)
    return iterate(covariance, parse(estimator), weights, lmax_phi or covariance.lmax, delens, tolerance)[0]


@lru_cache(maxsize=8)
def iterate(
    covariance: Covariance, estimator: Name, weights: str, lmax_phi: int, delens: str, tolerance: float
) -> tuple[IteratedNoise, Spectra]:
    """`iterated_n0`, with the partly lensed spectra that it ends on."""
    spectra, fields = covariance.spectra, covariance.stokes
    L = checked_multipoles(np.arange(2, lmax_phi + 1), covariance.lmax)
    l = np.arange(min(covariance.lmax + _HEADROOM, spectra.lmax) + 1)

    rough = tolerance >= _ROUGH

    def noise(partial: Spectra) -> Array:
        described = curve_catalogue(partial, covariance.experiment, fields, weights)(estimator)
        return n0_curves([described], L, resolution=0.4 if rough else 1)[0]

    n0, signal = noise(spectra), spectra.phi.cut(L)
    finite = np.isfinite(n0)
    unlensed, phi = spectra.unlensed.table[:, l], spectra.phi.table[l]
    tables = np.array([spectra.lensed.table[:, l], spectra.gradient.table[:, l]])
    whole = np.array(lens_spectra(unlensed, phi, rough=rough))
    hidden = unlensed[1] * (1 - _measured_e(covariance, l))
    last = None
    for _ in range(_MOST_PASSES):
        known = np.interp(l, L, signal**2 / (signal + n0), left=0, right=0)
        # Changes are added to the given spectra, which keep their own accuracy.
        change = np.array(lens_spectra(unlensed, phi - known, rough=rough)) - whole
        change[0, 2] += first_order_bb(hidden, known)  # B made from E that was not measured stays
        if delens == "bb":
            change[:, [0, 1, 3]] = change[1] = 0
        lensed, gradient = tables + change
        partial = replace(spectra, lensed=positive(lensed), gradient=CMBSpectra.from_table(gradient))
        after = noise(partial)
        gap = np.log(after[finite] / n0[finite])
        if abs(gap).max(initial=0) <= tolerance:
            bb = (lensed[2] - unlensed[2])[: covariance.lmax + 1].clip(0)
            for array in L, after, bb:
                array.flags.writeable = False  # they are cached
            return IteratedNoise(L, after, bb), partial
        n0 = after.copy()
        if last is not None:
            # The gaps shrink geometrically, so a secant step saves about half of the passes.
            shrinking = last[0] - gap
            n0[finite] *= (after[finite] / last[1]) ** np.clip(gap @ shrinking / (shrinking @ shrinking), 0, 2)
        last = gap, after[finite]
    raise ConvergenceError(f"The iterated N0 still changes after {_MOST_PASSES} passes. Raise the tolerance.")


def positive(table: Array) -> CMBSpectra:
    """The spectra TT, EE, BB, TE, clipped where they are not positive semi-definite."""
    tt, ee, bb = table[:3].clip(0)
    bound = np.sqrt(tt * ee)
    return CMBSpectra.from_table([tt, ee, bb, table[3].clip(-bound, bound)])


def first_order_bb(ee: Array, phi: Array) -> Array:
    """∫ d²L/(2π)² (L·l')² sin²2(ψ' − ψ) C^EE(l') C^φφ(L), with l' = l − L. All are by integer l from 0."""
    every = np.arange(ee.size)
    l = np.linspace(0, np.sqrt(every[-1]), 60)[:, None, None] ** 2
    edges = np.linspace(0, np.sqrt(phi.size - 1), 161) ** 2
    L, angle = (edges[1:] + edges[:-1])[:, None] / 2, (np.arange(48) + 0.5) * np.pi / 48
    x, y = l - L * np.cos(angle), -L * np.sin(angle)
    square = x * x + y * y
    coupling = (L * l * np.cos(angle) - L * L) * 2 * x * y / square
    rings = (coupling**2 * np.interp(np.sqrt(square), every, ee, right=0)).mean(axis=-1)
    weights = np.interp(L[:, 0], np.arange(phi.size), phi) * np.diff(edges**2) / (4 * np.pi)
    return CubicSpline(l.ravel(), rings @ weights)(every)


def _measured_e(covariance: Covariance, l: Array) -> Array:
    """The share of the E power that the Wiener filter recovers, as a mean over directions."""
    if E not in covariance.fields:
        return np.zeros(l.shape)
    lx, ly = around(l)
    total = covariance(lx, ly)[E, E]
    used = covariance.experiment.used(E, lx, ly) & (total > 0)
    return np.divide(covariance.spectra.lensed.ee.cut(l), total, out=np.zeros(used.shape), where=used).mean(axis=0)
