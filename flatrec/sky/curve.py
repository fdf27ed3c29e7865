"""Tabulated functions of the multipole."""

import hashlib
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline, PchipInterpolator

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.limits import MOST_TABLE_MULTIPOLE


@dataclass(frozen=True, eq=False)
class Curve:
    """A function given at every integer l from 0, linear between them and constant beyond the last.

    `lmin` is the first multipole that its source really held.
    """

    table: Array
    lmin: int = 0

    def __post_init__(self) -> None:
        table = np.array(self.table, dtype=float)
        if table.ndim != 1 or table.size < 2 or not np.isfinite(table).all():
            raise InputError("A curve needs a finite value at each of two or more multipoles; check for NaN.")
        table.flags.writeable = False
        object.__setattr__(self, "table", table)

    @classmethod
    def sampled(cls, l: ArrayLike, values: ArrayLike) -> Self:
        """From samples at any rising multipoles. Positive ones are joined smoothly in log-log."""
        l, values = np.asarray(l, dtype=float), np.asarray(values, dtype=float)
        if l.ndim != 1 or l.shape != values.shape or l.size < 2 or not (l[0] >= 0 and (np.diff(l) > 0).all()):
            raise InputError("A curve is a pair (l, values) of equal length, with l rising from 0 or above.")
        if l[-1] > MOST_TABLE_MULTIPOLE:
            raise InputError(
                f"A curve reaches l = {l[-1]:.9g}, and the limit is {MOST_TABLE_MULTIPOLE:,}. Cut it short."
            )
        every = np.clip(np.arange(int(l[-1]) + 1), l[0], None)
        if np.diff(l).max() <= 1 or not np.isfinite(values).all():
            return cls(np.interp(every, l, values), int(np.ceil(l[0])))
        if (values > 0).all():
            table = np.exp(PchipInterpolator(np.log1p(l), np.log(values))(np.log1p(every)))
        else:
            table = CubicSpline(l, values)(every)
        return cls(table, int(np.ceil(l[0])))

    @property
    def lmax(self) -> int:
        return self.table.size - 1

    def __call__(self, l: ArrayLike) -> Array:
        l = np.minimum(l, self.lmax)
        below = np.minimum(l.astype(np.intp), self.lmax - 1)
        low = self.table[below]
        return low + (l - below) * (self.table[below + 1] - low)

    def cut(self, l: Array) -> Array:
        """The same, but zero beyond the table's end."""
        return np.where(l <= self.lmax, self(l), 0.0)

    def __repr__(self) -> str:
        return f"curve {fingerprint(self.table)} for l = {self.lmin} to {self.lmax}"


def fingerprint(*arrays: Array) -> str:
    """A short name for the content of arrays, the same on every machine despite rounding in the last bits."""
    digest = hashlib.sha256()
    for array in arrays:
        mantissa, exponent = np.frexp(np.asarray(array, dtype=float))
        digest.update(repr(mantissa.shape).encode())
        digest.update(mantissa.astype("<f4").tobytes() + exponent.astype("<i4").tobytes())
    return digest.hexdigest()[:12]
