"""Coarser pixels for the cut-sky filter, where a map's own are far finer than lmax needs.

A coarse pixel is a weighted mean over two blocks of fine ones each way. The weights are the scaling filter of
Daubechies' kind with two vanishing moments. They are orthogonal to their own shifts, so white noise stays white, and
their window departs from 1 only as l⁴. A plain mean's does as l², which would cost some per cent of the lensing noise.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flatrec.arrays import Array
from flatrec.instrument.footprint import Footprint

_HEADROOM = 2.2  # of the coarse Nyquist frequency over lmax
_MOST_LOST = 0.015  # of the data's weight, since a coarse pixel that touches the mask is masked


def block_size(footprint: Footprint, lmax: int) -> int:
    """The largest that holds the multipoles, and loses little of the map."""
    shape = footprint.grid.shape
    for size in range(min(int(footprint.grid.nyquist / (_HEADROOM * lmax)), min(shape) // 16), 1, -1):
        if footprint.periodic and (shape[0] % size or shape[1] % size):
            continue
        variance = np.full([-(-(n + (not footprint.periodic)) // size) * size for n in shape], np.inf)
        weight = footprint.seen * (1.0 if footprint.ivar is None else footprint.ivar[-1])
        np.divide(1, weight, out=footprint.crop(variance), where=weight > 0)
        if np.sum(1 / _decimated(variance, _taps(size) ** 2)) >= (1 - _MOST_LOST) * weight.sum():
            return size
    return 1


@dataclass(frozen=True)
class Decimation:
    """Of a periodic footprint, by its `block`. With a block of 1 it changes nothing."""

    fine: Footprint

    @cached_property
    def coarse(self) -> Footprint:
        fine, squares = self.fine, _taps(self.fine.block) ** 2
        if fine.block == 1:
            return fine
        seen, ivar, anisotropy = _decimated(~fine.seen * 1.0, squares) == 0, None, None
        if fine.ivar is not None:
            variance = 1 / np.where(fine.seen, fine.ivar, 1)
            ivar = seen / _decimated(variance, squares)
            if fine.anisotropy is not None:
                anisotropy = _decimated(fine.anisotropy * variance[-1], squares) * ivar[-1]
        return Footprint(fine.grid.resampled(seen.shape), seen, ivar, anisotropy=anisotropy)

    @property
    def seen(self) -> Array:
        """The fine pixels that the coarse ones with data stand for."""
        size = self.fine.block
        shift = round(float(_taps(size) @ np.arange(2 * size)) - (size - 1) / 2) if size > 1 else 0
        return np.roll(self.coarse.seen.repeat(size, 0).repeat(size, 1), shift, (0, 1))

    def __call__(self, maps: Array) -> Array:
        """Those that are on the coarse grid already pass through."""
        if self.fine.block == 1 or maps.shape[-2:] != self.fine.grid.shape:
            return maps
        with np.errstate(invalid="ignore", over="ignore"):  # what is under the mask reaches only masked pixels
            return _decimated(maps, _taps(self.fine.block))

    def window(self, lx: Array, ly: Array) -> Array:
        """The complex factor on each mode."""
        if self.fine.block == 1:
            return np.ones(())
        taps, grid = _taps(self.fine.block), self.fine.grid
        y, x = (np.polyval(taps[::-1], np.exp(1j * l * side)) for l, side in zip((ly, -lx), grid.pixel, strict=True))
        return y * x


def _taps(size: int) -> Array:
    box, root = np.full(size, 1 / size), np.sqrt((2 * size**2 + 1) / 3)
    return np.convolve(np.convolve(box, box), [(1 + root) / 2, (1 - root) / 2])


def _decimated(maps: Array, taps: Array) -> Array:
    *others, ny, nx = maps.shape
    halves = taps.reshape(2, -1)
    size = halves.shape[1]
    rows = halves @ maps.reshape(*others, ny // size, size, nx)
    rows = rows[..., 0, :] + np.roll(rows[..., 1, :], -1, axis=-2)
    both = (rows.reshape(-1, size) @ halves.T).reshape(*others, ny // size, nx // size, 2)
    return both[..., 0] + np.roll(both[..., 1], -1, axis=-1)
