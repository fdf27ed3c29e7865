"""An approximate inverse of K = M + W under a mask of any shape.

There K is a stiff operator with fixed edges, and multilevel additive Schwarz applies: exact inverses on small
overlapping squares, plus the same again on ever coarser lattices of cubic B-splines. Each lattice has a problem of
the same form, a stationary matrix plus a diagonal, so one class serves them all. Often only a band along the edge
needs the squares, which are most of the cost.
"""

from functools import cache

import numpy as np
from scipy.ndimage import minimum_filter

from flatrec.arrays import Array
from flatrec.filtering.patches import RIDGE, Equal, Patch, Patches, grouped
from flatrec.filtering.splines import Splines
from flatrec.sky import fft

_SQUARES = {1: (12, 8), 2: (10, 7)}  # their side and stride in nodes, for T and for (Q, U)
_DEEP = 24  # nodes from the nearest datum
_FLAT = 10  # the most by which M may vary over the modes that a diagonal serves
_COARSE_GAIN = 0.45  # each lattice repeats part of the last one's work, so it counts for less
_FREE_COARSE = 1.0  # of M's diagonal: a spline whose W is below this is free, though its tails may leave the mask
_EVEN = 16  # a square in which W varies by less than this factor is taken to be even


class Schwarz:
    """`gain` times a fixed, symmetric, positive approximation to (M + W)⁻¹ in its squares, in single precision.

    `symbol` (n, n, ny, nx) is M for each mode of `fft.fft2`; `weight` (ny, nx) is W, for all n maps alike.
    `kernel` is that of `kernel_of`, and `squares` are those of `equal_squares`.
    """

    def __init__(self, symbol: Array, kernel: Array, weight: Array, squares: Equal, gain: float):
        self._patches, self._coarse = Patches(kernel, squares, gain), None
        if max(weight.shape) > _SQUARES[len(symbol)][0]:
            self._splines = Splines(weight.shape)
            lumped, coarse = self._splines.lumped(weight), self._splines.symbol(symbol)
            deep = needs_no_square(coarse, lumped)
            self._diagonal = (deep * (gain * _COARSE_GAIN / coarse.max())).astype("f4")
            if squares := equal_squares(coarse, lumped, (lumped < _FREE_COARSE * diagonal_of(coarse)) & ~deep):
                self._coarse = Schwarz(coarse, kernel_of(coarse), lumped, squares, gain * _COARSE_GAIN)

    def solve(self, residual: Array) -> Array:
        """For contiguous maps (n, ny, nx)."""
        if self._coarse is None:
            result = np.zeros_like(residual)
        else:
            coarse = self._splines.down(residual)
            result = self._splines.up(self._coarse.solve(coarse) + self._diagonal * coarse)
        self._patches.add(self._patches.solve(residual), result)
        return result

    def add(self, solved: Array, result: Array) -> None:
        result += solved


def kernel_of(symbol: Array) -> Array:
    """M between pixels, by their separation."""
    ny, nx = symbol.shape[-2:]
    return fft.irfft2(symbol[..., : nx // 2 + 1] / complex(ny * nx), (ny, nx))


def diagonal_of(symbol: Array) -> float:
    return float(np.trace(symbol).mean() / len(symbol))


def needs_no_square(symbol: Array, weight: Array) -> Array:
    """Far from the data the solution is smooth: the coarser lattices hold it, and a diagonal damps what they spill.

    It can do so only if M is nearly flat over the modes that they lack. If not, the solve would stall.
    """
    rows, columns = (abs(np.fft.fftfreq(n)) > 0.25 for n in weight.shape)
    fine = symbol[..., rows[:, None] | columns]
    mean = np.trace(fine) / len(fine)
    least = mean - (0 if len(fine) == 1 else np.hypot(fine[0, 0] - mean, fine[0, 1]))
    if symbol.max() > _FLAT * least.min(initial=np.inf):
        return np.zeros(weight.shape, bool)
    return minimum_filter(weight == 0, 2 * _DEEP + 1, mode="wrap")


def equal_squares(symbol: Array, weight: Array, free: Array) -> Equal:
    """The free nodes of each square. W is rounded, so that many are equal and share an inverse."""
    (ny, nx), (rows, columns) = free.shape, _squares(free, *_SQUARES[len(symbol)])
    nodes, diagonal = rows % ny * nx + columns % nx, diagonal_of(symbol)
    level = np.log2(np.maximum(weight.take(nodes) / diagonal, RIDGE)) / 2
    even, mean = np.ptp(level, axis=1) < np.log2(_EVEN) / 2, level.mean(axis=1).round()
    uneven = zip(
        *(each[~even] for each in (rows, columns, diagonal * 4.0 ** level.round(), free.take(nodes))), strict=True
    )
    equal = grouped((Patch(y[kept], x[kept], w[kept]) for y, x, w, kept in uneven), (ny, nx))
    for value in np.unique(mean[even]):
        (key,) = grouped([Patch(rows[0], columns[0], np.full(rows.shape[1], diagonal * 4.0**value))], (ny, nx))
        equal[key].extend(nodes[even & (mean == value)])
    return equal


def _squares(free: Array, side: int, stride: int) -> tuple[Array, Array]:
    """The rows and columns (square, node), but for squares whose free nodes all lie in a neighbour."""

    def starts(n: int) -> Array:
        count = 1 if n <= side else -(-n // stride)
        return np.arange(count) * n // count

    (ny, nx), (top, left) = free.shape, map(starts, free.shape)
    y, x = (axis.ravel() for axis in np.indices((min(side, ny), min(side, nx))))
    nodes = (top[:, None, None] + y) % ny * nx + (left[:, None] + x) % nx
    inside = free.take(nodes)
    kept = inside.any(axis=-1)

    @cache
    def held(i: int, j: int) -> set[int]:
        return set(nodes[i, j, inside[i, j]].tolist())

    for i, j in np.argwhere(kept & ~inside.all(axis=-1)).tolist():
        around = {((i + di) % len(top), (j + dj) % len(left)) for di in (-1, 0, 1) for dj in (-1, 0, 1)}
        kept[i, j] = not any(kept[other] and held(i, j) <= held(*other) for other in around - {(i, j)})
    down, across = np.nonzero(kept)
    return top[down, None] + y, left[across, None] + x
