"""Convolutions on the infinite plane, for isotropic filters, by Hankel transform."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline

from flatrec.arrays import Array
from flatrec.biases.contraction import Convolutions, Kernel, Profile
from flatrec.estimators.coupling import Points
from flatrec.sky.hankel import Bessel, radial_nodes

_REACH = 0.9
_STEP = 2.5
_BLUR = 15  # in L: closer than this to where two ranges stop overlapping, the result is mostly ringing


class IsotropicDomain:
    """Integrals over l between the `edges` at which a weight jumps, for any rising multipoles `L`.

    The cost grows as the square of `resolution`, and the error falls about as fast.
    """

    def __init__(self, edges: Sequence[int], L: Array, *, resolution: float = 1.0):
        self.L = np.asarray(L, dtype=float)
        l, widths = _midpoints(edges, _STEP / resolution)
        self.points = Points(l, np.zeros_like(l))
        self._measure = l * widths / (2 * np.pi)
        # The result is smooth over a few multipoles, so it is computed sparsely and then interpolated.
        step = 4 / resolution
        self._nodes = np.concatenate([np.arange(0, 40, step / 4), np.arange(40, self.L[-1] + 2 * step, step)])
        r, self._weights = radial_nodes(2 * edges[-1] + self._nodes[-1] + 50, _REACH * resolution)
        self._forward, self._backward = Bessel(l, r), Bessel(self._nodes, r)
        self._transforms: dict[Kernel, Array] = {}
        self._support: dict[Profile, tuple[float, float]] = {}

    def convolve(self, sums: Sequence[Convolutions]) -> list[Array]:
        self._transform({kernel for _, scales in sums for pair in scales for kernel in pair})
        products = np.zeros((len(sums), self._weights.size))
        for product, (_, scales) in zip(products, sums, strict=True):
            for (first, second), scale in scales.items():
                product += scale * self._transforms[first] * self._transforms[second]
        at_nodes = np.empty((len(sums), self._nodes.size))
        spins = np.array([spin for spin, _ in sums])
        for spin in np.unique(spins):
            at_nodes[spins == spin] = (products[spins == spin] * self._weights) @ self._backward[spin].T
        values = CubicSpline(self._nodes, at_nodes, axis=1)(self.L)
        return [row * self._reachable(scales) for row, (_, scales) in zip(values, sums, strict=True)]

    def _transform(self, kernels: set[Kernel]) -> None:
        """∫ l dl/2π ρ(l) J_s(lr) for each kernel not yet known, with one matrix product for each order."""
        by_order: dict[int, dict[Profile, None]] = defaultdict(dict)
        for profile, spin in kernels - self._transforms.keys():
            by_order[abs(spin)][profile] = None
        values = {profile: profile.values() for profile in set().union(*by_order.values())}
        for profile, row in values.items():
            l = self.points.l[row != 0]
            self._support[profile] = (l[0], l[-1]) if l.size else (np.inf, -np.inf)
        for order, profiles in by_order.items():
            rows = (np.array([values[profile] for profile in profiles]) * self._measure) @ self._forward[order]
            for profile, row in zip(profiles, rows, strict=True):
                self._transforms[Kernel(profile, order)] = row
                self._transforms[Kernel(profile, -order)] = -row if order % 2 else row

    def _reachable(self, scales: dict[tuple[Kernel, Kernel], float]) -> Array:
        """Where some pair of the kernels' multipoles can add up to L."""
        reachable = np.zeros(self.L.shape, bool)
        for (a, b), (c, d) in {(self._support[one.profile], self._support[two.profile]) for one, two in scales}:
            gap = max(a - d, c - b)
            reachable |= (b + d - _BLUR > self.L) & ((gap < 0) | (gap + _BLUR < self.L))
        return reachable


def _midpoints(edges: Sequence[int], step: float) -> tuple[Array, Array]:
    """The centres and widths of cells that end on each edge, finer at low l where spectra are steep."""
    breaks = sorted({*edges, *(l for l in (100,) if edges[0] < l < edges[-1])})
    cells = [
        np.linspace(low, high, int(np.ceil((high - low) / (step / 3 if high <= 100 else step))) + 1)
        for low, high in pairwise(breaks)
    ]
    return np.concatenate([(c[1:] + c[:-1]) / 2 for c in cells]), np.concatenate([np.diff(c) for c in cells])
