"""Transforms of a block of rows that fits the processor's cache. They divide by nothing.

FFTW's complex transforms of even length are the quickest, and need no planning for that. The rest go to ducc0,
which needs none at all. So the first call is as quick as later ones, and rounds as they do.
"""

import threading
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import ducc0
import numpy as np
import pyfftw

from flatrec.arrays import Array

BLOCK = 16
"""Rows at a time."""

_STAGGER = 16  # rows that are a power of two apart would evict each other from the cache

_plans = threading.local()


class Plan(NamedTuple):
    """Called, it transforms `source`, which it leaves as it is, and gives `target`."""

    source: Array
    target: Array
    run: Callable[[], object]

    def __call__(self) -> Array:
        self.run()
        return self.target


def complex_rows(nx: int, dtype: np.dtype, *, inverse: bool = False, copy: int = 0) -> Plan:
    """This thread's own. Copies share their source."""
    key = f"{nx} {dtype.char} {inverse} {copy}"
    if (plan := _plans.__dict__.get(key)) is None:
        source, target = (pyfftw.zeros_aligned((BLOCK, nx), dtype) for _ in range(2))
        source = complex_rows(nx, dtype, inverse=inverse).source if copy else source
        if nx % 2:
            run = partial(ducc0.fft.c2c, source, axes=(1,), forward=not inverse, out=target)
        else:
            direction = "FFTW_BACKWARD" if inverse else "FFTW_FORWARD"
            run = pyfftw.FFTW(source, target, direction=direction, flags=("FFTW_ESTIMATE",)).execute
        plan = _plans.__dict__[key] = Plan(source, target, run)
    return plan


def real_rows_forward(rows: Array, out: Array) -> None:
    """The first modes of each row, as many as `out` has columns."""
    real, modes = _real_room(rows.shape, out.dtype)
    if rows.dtype == real.dtype == float:
        real = rows
    else:
        real[...] = rows
    out[...] = ducc0.fft.r2c(real, axes=(1,), out=modes)[:, : out.shape[1]]


def real_rows_inverse(modes: Array, out: Array) -> None:
    """The real rows whose first modes are these."""
    real, whole = _real_room(out.shape, modes.dtype)
    whole[:, : modes.shape[1]], whole[:, modes.shape[1] :] = modes, 0
    direct = out.dtype == float
    ducc0.fft.c2r(whole, axes=(1,), lastsize=out.shape[1], forward=False, out=out if direct else real)
    if not direct:
        out[...] = real


def _real_room(shape: tuple[int, ...], dtype: np.dtype) -> tuple[Array, Array]:
    count, nx = shape
    return np.empty((count, nx + _STAGGER), np.finfo(dtype).dtype)[:, :nx], np.empty((count, nx // 2 + 1), dtype)
