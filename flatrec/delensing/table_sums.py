"""The tracers' spectra as measured on one patch, beside what their table expects. `table_check.py` judges them.

With ĝ = Σ a g the tracers' guess of κ, and W the weight of the internal estimate κ̂, a wrong table changes the power
of the κ that is left by (1 − W)² (a ΔC^gg a − 2 a ΔC^κg). That reaches the large-scale BB, and so r, in proportion to
C^EE at the same L. Each sum has those weights, so it is most precise for the errors that matter.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.delensing.tracers import Tracers, combination
from flatrec.io.store.records import Record
from flatrec.sky.grid import Band
from flatrec.sky.spectra import Spectra

RANGES = ((0, np.inf), (0, 300), (300, 700), (700, np.inf))
"""Of L, for each sum: all of them, and then three parts that have like shares of the lensing B."""

_CELL_ARCMIN = 60.0  # Cells this wide are nearly independent at the multipoles that delens.
_MARGIN = 2  # in fundamental modes. This near the ends of a table, a window mixes in power that it does not give.


@dataclass(frozen=True)
class TracerSums(Record):
    """Weighted sums over modes, whose last axis is that of `RANGES`. Those of patches that do not overlap add up.

    power, power_expected, power_variance: (tracer, tracer, range), between the tracers.
    white: (tracer, range), what a white spectrum of 1 would add to a tracer's own power.
    with_kappa, with_guess: (tracer, range), each tracer's cross-spectrum with κ̂ and with ĝ.
    difference_variance: that of with_kappa − with_guess, in which the tracers' own cosmic variance cancels.
    """

    power: Array
    power_expected: Array
    power_variance: Array
    white: Array
    with_kappa: Array
    with_kappa_expected: Array
    with_guess: Array
    with_guess_expected: Array
    difference_variance: Array

    def __add__(self, other: Self) -> Self:
        return self.stack([self, other]).map(lambda both: both.sum(axis=0))


class TableMeter:
    """For maps on the grid of `out`, which is the band of the internal estimate.

    n0: the noise of that estimate of φ, for each mode; infinite where there is none.
    window: (ny, nx), which picks the sky to be measured and falls smoothly to 0 at the CMB's edges and holes.
    weights: (tracer, ny, nx), which each tracer's map has already been multiplied by.
    """

    def __init__(self, table: Tracers, spectra: Spectra, out: Band, n0: Array, window: Array, weights: Array):
        self._out = out
        self._window = window
        self._windows = window * weights
        self._auto, _ = table.spectra_at(out.l)
        self._regression, _ = table.regression(spectra, out.l)
        self._cells = _cells(out)

        internal, _, _ = combination(spectra, out.l, n0, table)
        margin = _MARGIN * max(out.grid.fundamental)
        first, last = table.multipoles
        tabulated = out.inside & (out.l >= first + margin) & (out.l <= last - margin)
        self._relevance = tabulated * spectra.lensed.ee.cut(out.l) * (1 - internal) ** 2
        self._estimated = np.isfinite(n0)

        every = Band(out.grid, 2 * np.pi / min(out.grid.pixel))
        auto, cross = table.spectra_at(every.l)
        cross = cross * every.take(self._estimated & out.inside)
        windows = every.analyse(self._windows)

        def windowed(spectrum: Array, i: int, j: int) -> Array:
            correlation = every.synthesise(windows[i] * windows[j].conj())
            return out.analyse(correlation * every.synthesise(spectrum + 0j)).real

        numbers = range(len(table))
        self._windowed_auto = np.array([[windowed(auto[i, j], i, j) for j in numbers] for i in numbers])
        self._windowed_cross = np.array([windowed(cross[i], i, i) for i in numbers])

    def __call__(self, images: Array, phi: Array) -> TracerSums:
        """From the tracers (tracer, ny, nx), 0 where they have no data, and the modes of a φ̂ with unit response."""
        out = self._out
        modes = out.analyse(self._window * images)
        kappa = out.synthesise(phi * out.l**2 / 2 * (self._estimated & out.inside))
        guess = np.sum(self._regression * modes, axis=0)

        count = len(modes)
        between = np.zeros((3, count, count, len(RANGES)))
        for i, j in combinations_with_replacement(range(count), 2):
            between[:, i, j] = between[:, j, i] = self._power(modes, i, j)
        own = np.stack([self._with_kappa(modes[i], kappa, guess, i) for i in range(count)], axis=1)
        white = [
            self._sums(self._relevance * a**2, np.mean(window**2))
            for a, window in zip(self._regression, self._windows, strict=True)
        ]
        return TracerSums(
            power=between[0],
            power_expected=between[1],
            power_variance=between[2],
            white=np.array(white),
            with_kappa=own[0],
            with_kappa_expected=own[1],
            with_guess=own[2],
            with_guess_expected=own[3],
            difference_variance=own[4],
        )

    def _power(self, modes: Array, i: int, j: int) -> Array:
        """The sums, their expected values and their variances."""
        weight = self._relevance * abs(self._regression[i] * self._regression[j])
        overlap = self._windows[i] * self._windows[j]
        spread = self._auto[i, i] * self._auto[j, j] + self._auto[i, j] ** 2
        return np.array(
            [
                self._sums(weight, self._spectrum(modes[i], modes[j])),
                self._sums(weight, self._windowed_auto[i, j]),
                self._variance(weight, modes[i], modes[j], overlap, spread),
            ]
        )

    def _with_kappa(self, modes: Array, kappa: Array, guess: Array, i: int) -> Array:
        """The last five fields of `TracerSums`, for one tracer."""
        weight = self._relevance * abs(self._regression[i]) * self._estimated
        window = self._windows[i]
        estimate = self._out.analyse(window * kappa)
        left = estimate - guess
        # The power of what is left is taken from the data, so that the noise of κ̂ need not be known.
        power_left = self._spectrum(left, left) / (np.mean(window**2) or 1.0)
        return np.array(
            [
                self._sums(weight, self._spectrum(modes, estimate)),
                self._sums(weight, self._windowed_cross[i]),
                self._sums(weight, self._spectrum(modes, guess)),
                self._sums(weight, np.sum(self._regression * self._windowed_auto[i], axis=0)),
                self._variance(weight, modes, left, window**2, self._auto[i, i] * power_left),
            ]
        )

    def _spectrum(self, first: Array, second: Array) -> Array:
        return (first * second.conj()).real * self._out.grid.area

    def _in_ranges(self, values: Array) -> list[Array]:
        return [values * (self._out.l >= low) * (self._out.l < high) for low, high in RANGES]

    def _sums(self, weight: Array, spectrum: Array | float) -> Array:
        return np.sum(self._in_ranges(weight * spectrum), axis=(1, 2))

    def _variance(self, weight: Array, first: Array, second: Array, overlap: Array, spread: Array) -> Array:
        """That of Gaussian fields, or the scatter from place to place if that is more, as it is for rare peaks.

        `overlap` is the product of the two windows, and `spread` the variance of one mode's spectrum.
        """
        gaussian = self._sums(weight**2, spread) * np.mean(overlap**2)
        if not overlap.any():
            return gaussian
        out = self._out
        shares = np.bincount(self._cells, overlap.ravel()) / overlap.sum()
        scatter = []
        for root in self._in_ranges(np.sqrt(weight)):
            product = out.synthesise(root * first) * out.synthesise(root * second)
            sums = np.bincount(self._cells, product.ravel()) * out.grid.pixel_area
            scatter.append(np.sum((sums - shares * sums.sum()) ** 2))
        return np.maximum(gaussian, scatter)


def _cells(out: Band) -> Array:
    """The number of the square cell that each pixel is in, flattened."""
    rows, columns = (
        (np.arange(size) * pixel / _CELL_ARCMIN).astype(int)
        for size, pixel in zip(out.grid.shape, out.grid.pixel_arcmin, strict=True)
    )
    return (rows[:, None] * (columns[-1] + 1) + columns).ravel()
