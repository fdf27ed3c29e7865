"""An approximate inverse of K = M + W, with M stationary and W ≥ 0 diagonal in pixels.

Where W is large the diagonal of K will do. Where it is not, which is under a mask, the nodes are free, and each kind
of region has a piece of its own: a hole is inverted whole, a strip wavenumber by wavenumber, and the rest by Schwarz.
"""

from collections.abc import Iterable, Iterator
from typing import Protocol

import numpy as np
from scipy.ndimage import label, maximum_filter, minimum_filter
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from flatrec.arrays import Array
from flatrec.filtering.patches import RIDGE, Patch, Patches, entries, grouped
from flatrec.filtering.schwarz import Schwarz, diagonal_of, equal_squares, kernel_of, needs_no_square
from flatrec.filtering.strips import Span, Strips, alike, has_mirror, spans

# A node is free if W there is below a share of M's diagonal: the first of these shares whose inverses fit the
# budget. An ivar that scatters from pixel to pixel could free every node.
_FREE = 0.1, 0.03, 0.01
_BUDGET = 100  # matrix entries for each node and pair of maps, with any grid counted as 512² or more
_LARGEST_HOLE = 350  # nodes
_SCHWARZ_GAIN = 0.5  # its squares and lattices count a node more than once
_REACH = 3  # nodes
_SHARED = 0.1  # strips are given up once a wide region takes in this much of them


class Piece(Protocol):
    """Pieces can solve side by side, and then add their results in turn."""

    def solve(self, residual: Array) -> Array: ...

    def add(self, solved: Array, result: Array) -> None: ...


def preconditioner(symbol: Array, weight: Array) -> tuple[Array, list[Piece]]:
    """The diagonal and the other pieces, whose sum is symmetric and positive definite.

    `symbol` (n, n, ny, nx) is M for each mode of `fft.fft2`; `weight` (ny, nx) is W, for all n maps alike.
    """
    diagonal, stiffest = diagonal_of(symbol), symbol.max()
    strips = list(spans(weight == 0)) if has_mirror(symbol) else []
    covered = _covered(weight.shape, strips)
    for share in _FREE:
        free = weight < share * diagonal
        labels, wide = _regions(free, covered)
        if np.count_nonzero(wide & covered) > _SHARED * np.count_nonzero(covered):
            strips, covered = [], np.zeros(weight.shape, bool)
            labels, wide = _regions(free, covered)
        holes = grouped(_holes(labels * ~wide, np.maximum(weight, RIDGE * diagonal)), weight.shape)
        deep = wide & needs_no_square(symbol, weight) if wide.any() else wide
        squares = equal_squares(symbol, weight, wide & ~deep) if wide.any() else {}
        if entries(holes) + entries(squares) <= _BUDGET * max(weight.size, 512**2):
            break
    pieces: list[Piece] = [Strips(symbol, group) for group in alike(symbol, strips)]
    kernel = kernel_of(symbol) if holes or squares else np.zeros(())
    if holes:
        pieces.append(Patches(kernel, holes))
    if squares:
        pieces.insert(0, Schwarz(symbol, kernel, np.where(covered & ~wide, stiffest, weight), squares, _SCHWARZ_GAIN))
    return ((~free | deep) / (weight + stiffest)).astype("f4"), pieces


def has_wide_region(masked: Array) -> bool:
    """Whether there is more to the mask than holes and strips, whose inverses are exact."""
    return bool(_regions(masked, _covered(masked.shape, spans(masked)))[1].any())


def _covered(shape: tuple[int, ...], strips: Iterable[Span]) -> Array:
    covered = np.zeros(shape, bool)
    for axis, lines in strips:
        covered.swapaxes(0, axis)[lines] = True
    return covered


def _regions(free: Array, covered: Array) -> tuple[Array, Array]:
    """A number for each connected region of the free nodes that no strip has `covered`; and where they are wide.

    One that meets a strip reaches into it by more than its own width, or the two would hold each other fixed.
    """
    rest = core = own = free & ~covered
    reach = _REACH
    while covered.any() and core.any():
        rest = rest | (covered & maximum_filter(core, 2 * reach + 1, mode="wrap"))
        core, reach = minimum_filter(own, 4 * reach + 1, mode="wrap"), 4 * reach
    # The grid wraps, so the first row and column come again after the last, and join the regions that they are in.
    labels, count = label(np.pad(rest, (0, 1), "wrap"), np.ones((3, 3)))
    ends = [np.concatenate([labels[edge], labels[:, edge]]) for edge in (0, -1)]
    joined = connected_components(coo_array((np.ones(ends[0].size), ends), (count + 1, count + 1)))[1]
    labels = joined[labels[:-1, :-1]]
    return labels, rest & (np.bincount(labels.ravel()) > _LARGEST_HOLE)[labels]


def _holes(labels: Array, weight: Array) -> Iterator[Patch]:
    rows, columns = np.nonzero(labels)
    numbers = labels[rows, columns]
    order = np.argsort(numbers, kind="stable")
    for nodes in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1) if order.size else ():
        yield Patch(rows[nodes], columns[nodes], weight[rows[nodes], columns[nodes]])
