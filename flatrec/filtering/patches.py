"""Exact inverses of K = M + W on small sets of nodes."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from flatrec.arrays import Array

RIDGE = 1e-6  # of M's diagonal: keeps an inverse positive definite once it is rounded to single precision
_SHARED = 4  # this many equal patches are worth a matrix product of their own
_PADDING = 8  # the others are stacked, in sizes that are multiples of this

Equal = dict[bytes, list[Array]]
"""The flat node numbers of each patch, listed under the bytes of its shape and its W."""


class Patch(NamedTuple):
    """Nodes, whose `rows` and `columns` may run past the grid's edges, with a positive W at each."""

    rows: Array
    columns: Array
    weight: Array


def grouped(patches: Iterable[Patch], shape: tuple[int, int]) -> Equal:
    equal = defaultdict(list)
    for rows, columns, weight in patches:
        key = np.array([rows - rows[0], columns - columns[0], weight], float).tobytes()
        equal[key].append(rows % shape[0] * shape[1] + columns % shape[1])
    return equal


def entries(equal: Equal) -> int:
    """The size of their inverses, for each pair of maps."""
    return sum(same[0].size ** 2 * (len(same) if len(same) < _SHARED else 1) for same in equal.values())


class Patches:
    """`gain` × Σ Rᵀ (R K Rᵀ)⁻¹ R, where R picks one patch's nodes. `kernel` (n, n, ny, nx) is M in pixels."""

    def __init__(self, kernel: Array, equal: Equal, gain: float = 1.0):
        n, _, ny, nx = kernel.shape
        flat = kernel.reshape(n, n, -1)

        def inverse(key: bytes) -> Array:
            y, x, weight = np.frombuffer(key).reshape(3, -1)
            y, x = y.astype(np.int32), x.astype(np.int32)
            matrix = flat.take((y[:, None] - y) % ny * nx + (x[:, None] - x) % nx, axis=-1)
            matrix = matrix.transpose(0, 2, 1, 3).reshape(n * y.size, -1)
            matrix.flat[:: len(matrix) + 1] += np.tile(weight, n)
            return gain * inverted(matrix)

        self._matrices, indices = [], []
        stacks: dict[int, list[tuple[bytes, Array]]] = defaultdict(list)
        for key, same in equal.items():
            members = [(nodes + ny * nx * np.arange(n)[:, None]).ravel() for nodes in same]
            if len(members) >= _SHARED:
                self._matrices.append(inverse(key))
                indices.append(np.array(members))
            else:
                size = -(-members[0].size // _PADDING) * _PADDING
                stacks[size] += [(key, own) for own in members]
        for size, stack in stacks.items():
            matrices, index = np.zeros((len(stack), size, size), "f4"), np.zeros((len(stack), size), int)
            for matrix, row, (key, own) in zip(matrices, index, stack, strict=True):
                matrix[: own.size, : own.size], row[: own.size] = inverse(key), own
            self._matrices.append(matrices)
            indices.append(index)
        self._index = np.concatenate([index.ravel() for index in indices])
        self._starts = np.cumsum([index.size for index in indices])[:-1]

    def solve(self, residual: Array) -> Array:
        """For contiguous maps (n, ny, nx)."""
        values = residual.ravel().take(self._index)
        for matrix, part in zip(self._matrices, np.split(values, self._starts), strict=True):
            size = matrix.shape[-1]
            vectors = part.reshape(-1, size) if matrix.ndim == 2 else part.reshape(-1, 1, size)
            vectors[...] = vectors @ matrix
        return values

    def add(self, solved: Array, result: Array) -> None:
        np.add.at(result.reshape(-1), self._index, solved)


def inverted(matrix: Array) -> Array:
    """In single precision, for a positive definite matrix, which it overwrites."""
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("A block of the preconditioner is not positive definite.")
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].astype("f4")
    full = lower + lower.T
    np.fill_diagonal(full, lower.diagonal())
    return full
