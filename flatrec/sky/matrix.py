"""Small matrices over the fields, with an array of modes in each entry.

An entry that is zero by symmetry is absent, so that no transform is ever spent on it.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from flatrec.arrays import Array
from flatrec.sky.fields import B, E, T
from flatrec.sky.grid import to_qu

Matrix = dict[tuple[int, int], Array]


def transpose(matrix: Matrix) -> Matrix:
    return {(j, i): values for (i, j), values in matrix.items()}


def add_to(matrix: Matrix, entry: tuple[int, int], values: Array) -> None:
    matrix[entry] = matrix[entry] + values if entry in matrix else values


def multiply(first: Matrix, *others: Matrix) -> Matrix:
    for second in others:
        product: Matrix = {}
        for (i, k), left in first.items():
            for (row, j), right in second.items():
                if row == k:
                    add_to(product, (i, j), left * right)
        first = product
    return first


def between_stokes(matrix: Matrix, phase: Array) -> Matrix:
    """A covariance of T, E, B as that of T, Q, U, which are numbered alike; `phase` is exp(2iψ)."""
    one, zero = np.ones(()), np.zeros(())
    rotation: Matrix = {(0, T): one}
    rotation[1, E], rotation[2, E] = to_qu(one, zero, phase)
    rotation[1, B], rotation[2, B] = to_qu(zero, one, phase)
    return multiply(rotation, matrix, transpose(rotation))


class PixelMatrix(NamedTuple):
    """[[mean + a, b], [b, mean − a]] between Q and U, at each pixel."""

    mean: Array
    a: Array
    b: Array

    @classmethod
    def of(cls, anisotropy: Array, function: Callable[[Array], Array], dtype: DTypeLike = float) -> Self:
        """A function of [[1 + a, b], [b, 1 − a]], for (a, b) = `anisotropy`, given that of its eigenvalues."""
        size = np.hypot(*anisotropy)
        high, low = function(1 + size), function(1 - size)
        a, b = anisotropy * np.divide(high - low, 2 * size, out=np.zeros(high.shape), where=size > 0)
        return cls(*(part.astype(dtype) for part in ((high + low) / 2, a, b)))

    def rows(self, chosen: slice) -> Self:
        return type(self)(*(part[chosen] for part in self))

    def __call__(self, qu: Array) -> Array:
        q, u = qu
        return np.stack([(self.mean + self.a) * q + self.b * u, self.b * q + (self.mean - self.a) * u])


def dot(first: Array, second: Array) -> float:
    """Re Σ first* second. Row by row, so that a single-precision sum is short and does not depend on BLAS's threads."""
    return float(np.vecdot(first, second).real.sum(dtype=float))
