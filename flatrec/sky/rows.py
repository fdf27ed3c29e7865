"""Transforms of a block of rows that fits the processor's cache. They divide by nothing.

FFTW is the quickest at even lengths, and ducc0 at odd ones.
"""

import threading
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import ducc0
import numpy as np
import pyfftw

from flatrec.arrays import Array

_WORTH_PLANNING = 600  # FFTW takes a tenth of a second to measure a length, which small maps would never win back

_plans = threading.local()


class Plan(NamedTuple):
    """Called, it transforms `source` and gives `target`. Only "c2r" spoils its source."""

    source: Array
    target: Array
    run: Callable[[], object]

    def __call__(self) -> Array:
        self.run()
        return self.target


def block(dtype: np.dtype) -> int:
    """Rows at a time, for modes of this type."""
    return 256 // dtype.itemsize


def row_plan(kind: Literal["forward", "inverse", "r2c", "c2r"], nx: int, dtype: np.dtype, copy: int = 0) -> Plan:
    """This thread's own, for modes of the complex `dtype`. Copies share their source."""
    key = f"{kind} {nx} {dtype.char} {copy}"
    if (plan := _plans.__dict__.get(key)) is None:
        real, half, whole = (nx, np.finfo(dtype).dtype), (nx // 2 + 1, dtype), (nx, dtype)
        ends = {"r2c": (real, half), "c2r": (half, real)}.get(kind, (whole, whole))
        source, target = (pyfftw.zeros_aligned((block(dtype), width), each) for width, each in ends)
        source, forward = row_plan(kind, nx, dtype).source if copy else source, kind in ("forward", "r2c")
        if nx % 2:
            odd = {"r2c": ducc0.fft.r2c, "c2r": partial(ducc0.fft.c2r, lastsize=nx)}.get(kind, ducc0.fft.c2c)
            run = partial(odd, source, axes=(1,), forward=forward, out=target)
        else:
            direction = "FFTW_FORWARD" if forward else "FFTW_BACKWARD"
            effort = "FFTW_MEASURE" if nx >= _WORTH_PLANNING else "FFTW_ESTIMATE"
            run = pyfftw.FFTW(source, target, direction=direction, flags=(effort,)).execute
            source[...] = 0  # planning leaves rubbish in the rows that a short block does not write
        plan = _plans.__dict__[key] = Plan(source, target, run)
    return plan


def real_rows_forward(rows: Array, out: Array) -> None:
    """The first modes of each row, as many as `out` has columns."""
    plan = row_plan("r2c", rows.shape[1], out.dtype)
    plan.source[: len(rows)] = rows
    out[...] = plan()[: len(rows), : out.shape[1]]


def real_rows_inverse(modes: Array, out: Array) -> None:
    """The real rows whose first modes are these."""
    plan, (count, width) = row_plan("c2r", out.shape[1], modes.dtype), modes.shape
    plan.source[:count, :width], plan.source[:count, width:], plan.source[count:] = modes, 0, 0
    out[...] = plan()[:count]
