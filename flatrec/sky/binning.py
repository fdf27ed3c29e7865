"""Averages over annuli in |l|."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.sky.grid import Band


def default_edges(lowest: float, highest: float, count: int) -> Array:
    """Whole-numbered edges, evenly spaced in √L: narrow where the signal is, and wide where noise rules."""
    if count < 1 or lowest >= highest:
        raise InputError(f"Cannot make {count} bins from L = {lowest:g} to {highest:g}. Widen the range.")
    return np.unique(np.round(np.linspace(np.sqrt(lowest), np.sqrt(highest), count + 1) ** 2))


def checked_edges(edges: ArrayLike) -> Array:
    try:
        values = np.array(edges, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or values.size < 2 or not (values[0] > 0 and (np.diff(values) > 0).all()):
        raise InputError(f"Bin edges are two or more positive, rising multipoles, not {edges!r}.")
    return values


def at_integers(l: Array, weights: Array, size: int) -> Array:
    """Weights on modes as weights on l = 0, 1, …, size − 1, for a spectrum that is linear between those."""
    l, weights = l.ravel(), weights.ravel()
    below = l.astype(int)
    parts = (below, below + 1 - l), (below + 1, l - below)
    return np.sum([np.bincount(index, weights * share, size)[:size] for index, share in parts], axis=0)


class Bins:
    """The modes of a band with edge ≤ |l| < next edge; the last bin includes its upper edge.

    Each mode counts equally. `valid` leaves some out, and a bin with none gives 0 and has `modes` = 0.
    """

    def __init__(self, band: Band, edges: ArrayLike, valid: Array | None = None):
        self.band, self.edges = band, checked_edges(edges)
        chosen = (band.l >= self.edges[0]) & (band.l <= self.edges[-1])
        # l and −l hold the same information, so half of the band is enough.
        self._where = np.flatnonzero((chosen if valid is None else chosen & valid).ravel()[: band.l.size // 2])
        self.l = band.l.ravel()[self._where]
        self.index = np.minimum(np.digitize(self.l, self.edges), len(self)) - 1
        self.modes = 2 * np.bincount(self.index, minlength=len(self))
        self.centres = np.where(self.modes > 0, self.mean(self.l), (self.edges[1:] + self.edges[:-1]) / 2)

    def __len__(self) -> int:
        return self.edges.size - 1

    def select(self, values: Array) -> Array:
        """From an array on the band, the values of the modes at `self.l`."""
        return values.ravel()[self._where]

    def at_modes(self, L: Array, spectrum: Array) -> Array:
        """The same from a spectrum that is given at multipoles `L`."""
        return np.interp(self.l, L, spectrum)

    def members(self, number: int) -> Array:
        """1 on the modes of a bin, and 0 on the rest of the band."""
        members = np.zeros(self.band.shape)
        members.flat[self._where[self.index == number]] = 1
        return members + members[::-1, ::-1]

    def mean(self, selected: Array) -> Array:
        return 2 * np.bincount(self.index, selected, len(self)) / np.maximum(self.modes, 1)

    def power(self, first: Array, second: Array, weight: Array | float = 1.0) -> Array:
        """The binned weight × C_l between two sets of modes; `weight` is given at `self.l`."""
        a, b = self.select(first), self.select(second)
        return self.mean((a.real.astype(float) * b.real + a.imag.astype(float) * b.imag) * weight) * self.band.grid.area

    @cached_property
    def to_kappa(self) -> Array:
        """The weight that turns C^φφ into C^κκ."""
        return self.l**4 / 4
