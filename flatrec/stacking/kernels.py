"""What is measured at each object, as functions of L: the mean κ in rings, and the amplitude of a template.

Each is Σ_L kernel(L) κ̂(L) exp(iL·x), so one transform serves all the objects.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import j1

from flatrec.arrays import Array
from flatrec.biases.result import NoiseCurves
from flatrec.sky.grid import ARCMIN

LOWEST = 100, 300
"""The multipoles between which the kernels rise from 0. Below, a patch has few modes, and most of its mean field."""


@dataclass(frozen=True, eq=False)
class Kernels:
    """For integer L from 0: the `band` that all keep to, and the `rows`, which are the rings and then the amplitude."""

    edges: Array
    band: Array
    rows: Array

    @classmethod
    def of(cls, edges: Array, template: Array, curves: NoiseCurves) -> Self:
        """`template` is the transform of its κ, up to the last L of the `curves`. The `edges` are in arcmin."""
        L, (name, n0) = np.arange(template.size), next(iter(curves.n0.items()))
        total = np.interp(L, curves.L, curves.shown(name, n0 + curves.signal))
        band = np.sin(np.pi / 2 * np.clip((L - LOWEST[0]) / np.ptp(LOWEST), 0, 1)) ** 2 * np.isfinite(total)
        radii = edges[:, None] * ARCMIN
        rings = np.diff(2 * radii * j1(L * radii) / np.maximum(L, 1), axis=0) / np.diff(radii**2, axis=0)
        matched = band * template / total
        return cls(edges, band, np.vstack([band * rings, matched / _integral(matched * template)]))

    def expected(self, transform: Array) -> Array:
        """What the rows give for objects whose κ has this transform."""
        return _integral(self.rows * transform)


def _integral(values: Array) -> Array:
    """∫ d²L/(2π)²."""
    return values @ np.arange(values.shape[-1]) / (2 * np.pi)
