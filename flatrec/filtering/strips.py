"""The exact inverse of M on a masked strip that runs right across the grid, as a cut-out's gap does.

M is stationary along the strip, so each wavenumber there has a small Toeplitz matrix of its own across it. A mirror
in the strip's middle splits that in two: one for even T or Q with odd iU, and one for the reverse.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.filtering.patches import RIDGE, inverted
from flatrec.sky import fft

_NARROWEST, _WIDEST = 6, 300  # lines
_STIFF = 8.0  # a wavenumber at which M varies by less than this factor needs no matrix
_LOPSIDED = 4.0  # a symbol whose mirror image differs by more than this factor gets no strips


class Span(NamedTuple):
    """`lines` in order: rows if `axis` is 0, or else columns."""

    axis: int
    lines: Array


def spans(masked: Array) -> Iterator[Span]:
    for axis, n in enumerate(masked.shape):
        whole = masked.all(axis=1 - axis)
        for first in np.flatnonzero(whole & ~np.roll(whole, 1)):
            if _NARROWEST <= (width := int(np.roll(whole, -first).argmin())) <= _WIDEST:
                yield Span(axis, (first + np.arange(width)) % n)


def has_mirror(symbol: Array) -> bool:
    """For M (n, n, ny, nx) on the whole plane."""
    trace = np.trace(symbol)
    return bool(np.mean(trace > _LOPSIDED * trace[-np.arange(len(trace))]) < 0.01)


class Strip:
    """`symbol` (n, n, ny, nx) is M for T, or for Q and U."""

    def __init__(self, symbol: Array, span: Span):
        self._span, n, half = span, len(symbol), (span.lines.size + 1) // 2
        symbol = symbol.swapaxes(-1, -2) if span.axis else symbol
        height, self._length = symbol.shape[2:]
        symbol = symbol[..., : self._length // 2 + 1]
        self._turn = np.array([1, 1j][:n], np.complex64)[:, None, None]
        across = fft.along_columns(symbol.astype(complex), inverse=True) / height
        kernel = np.moveaxis((across * (self._turn[:, None] * self._turn.conj())).real, -1, 0)
        centre = np.trace(kernel[..., 0].mean(axis=0)) / n
        mean = np.trace(symbol) / n
        spread = 0 if n == 1 else np.hypot(symbol[0, 0] - mean, symbol[0, 1])
        most, least = (mean + spread).max(axis=0), (mean - spread).min(axis=0)
        self._stiff = count = int(np.flatnonzero(most > _STIFF * least).max(initial=0)) + 1
        self._level = (1 / mean.mean(axis=0)[count:, None, None, None]).astype("f")
        self._parities, y = np.array([[1, -1], [-1, 1]], "f")[:, :n], np.arange(half)
        self._matrices = np.empty((count, 2, n * half, n * half), "f")
        near, far = y[:, None] - y, y[:, None] + y + 1 - span.lines.size % 2
        for pair, own in zip(self._matrices, kernel, strict=False):
            direct, mirrored = (own.take(lag, axis=-1).swapaxes(1, 2) for lag in (near, far))
            for matrix, parity in zip(pair, self._parities, strict=True):
                total = (direct + parity[:, None] * mirrored).reshape(matrix.shape)
                total.flat[:: len(total) + 1] += RIDGE * centre
                matrix[...] = inverted(total)

    def solve(self, residual: Array) -> Array:
        """(n, lines, length), for maps (n, ny, nx)."""
        axis, lines = self._span
        values = residual.take(lines, axis=2).swapaxes(1, 2) if axis else residual[:, lines]
        modes = fft.to_rows(values, np.empty((*values.shape[:2], self._length // 2 + 1), np.complex64)) * self._turn
        up, down = slice(lines.size // 2, None), slice((lines.size - 1) // 2, None, -1)
        signs = self._parities[..., None, None]
        folded = np.ascontiguousarray(np.moveaxis(modes[:, up] + signs * modes[:, down], -1, 0))
        stiff = folded[: self._stiff].view("f").reshape(*self._matrices.shape[:3], 2)
        stiff[...] = self._matrices @ stiff
        folded[self._stiff :] *= self._level
        first, second = np.moveaxis(folded, 0, -1)
        modes[...] = 0
        modes[:, up] += first + second
        modes[:, down] += signs[0] * (first - second)
        modes *= self._turn.conj() / (2 * self._length)
        return fft.from_rows(modes, np.empty(values.shape, "f"))

    def add(self, solved: Array, result: Array) -> None:
        axis, lines = self._span
        target = result.swapaxes(1, 2) if axis else result
        before_wrap = min(lines.size, target.shape[1] - lines[0])
        target[:, lines[0] : lines[0] + before_wrap] += solved[:, :before_wrap]
        target[:, : lines.size - before_wrap] += solved[:, before_wrap:]
