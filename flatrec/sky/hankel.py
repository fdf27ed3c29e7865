"""Hankel transforms: the Fourier transform of a function ρ(|l|) exp(isψ) on the infinite plane."""

import numpy as np
from scipy import special

from flatrec.arrays import Array


def radial_nodes(bandwidth: float, reach: float) -> tuple[Array, Array]:
    """Nodes r and weights for 2π ∫ r dr g(r), faded out smoothly by r = `reach` (radians).

    The nodes are the zeros of J0, for which the sum is exact when g holds no multipole above `bandwidth`.
    The fade smooths the result over a few times 1/reach in l, and leaves polynomials in l² as they are.
    """
    scale = bandwidth / 2
    zeros = special.jn_zeros(0, int(reach * scale / np.pi) + 1)
    r = zeros / scale
    fade = special.erfc((r / reach - 0.55) * 6.5) - special.erfc((r / reach + 0.55) * 6.5)
    return r, 4 * np.pi / (scale * special.j1(zeros)) ** 2 * fade / 2


class Bessel:
    """J_s(l·r) as matrices (l, r), each order made once, when it is first asked for."""

    def __init__(self, l: Array, r: Array):
        self._x = np.maximum(np.multiply.outer(l, r), 1e-30)
        self._orders = [special.j0(self._x), special.j1(self._x)]

    def __getitem__(self, order: int) -> Array:
        while len(self._orders) <= abs(order):
            n = len(self._orders)
            values = self._orders[-1] / self._x
            values *= 2 * (n - 1)
            values -= self._orders[-2]
            # The upward recurrence loses its digits where the argument is below the order.
            small = self._x < n / 2
            values[small] = special.jv(n, self._x[small])
            self._orders.append(values)
        values = self._orders[abs(order)]
        return -values if order < 0 and order % 2 else values
