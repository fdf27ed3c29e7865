"""Between a periodic lattice and one of half its side, by cubic B-splines."""

import numpy as np
from scipy.sparse import csr_array

from flatrec.arrays import Array
from flatrec.sky import fft

_COARSENING = 2
_BLOCK = 16  # rows of a band matrix that make one dense product, which beats a sparse one despite its zeros


class Splines:
    """P, from a coarse lattice to this `shape`. It takes maps (n, ny, nx) in single precision."""

    def __init__(self, shape: tuple[int, ...]):
        self._rows, self._columns = axes = [_sampled(n) for n in shape]
        self._up, self._down = [_Band(axis) for axis in axes], [_Band(axis.T) for axis in axes]

    def up(self, coarse: Array) -> Array:
        return self._up[0].on_rows(self._up[1].on_columns(coarse))

    def down(self, fine: Array) -> Array:
        """Pᵀ."""
        return self._down[1].on_columns(self._down[0].on_rows(fine))

    def lumped(self, weight: Array) -> Array:
        """The row sums of PᵀWP, which bound it from above and keep it diagonal."""
        return self._rows.T @ weight @ self._columns

    def symbol(self, fine: Array) -> Array:
        """That of PᵀMP, from M's (n, n, ny, nx)."""
        return _aliasing(self._rows).T @ fine @ _aliasing(self._columns)


class _Band:
    def __init__(self, matrix: "csr_array"):
        self._size, self._blocks, dense = matrix.shape[0], [], matrix.astype("f4").toarray()
        for start in range(0, self._size, _BLOCK):
            rows = dense[start : start + _BLOCK]
            held = np.flatnonzero(rows.any(axis=0))
            inputs = slice(held[0], held[-1] + 1) if np.ptp(held) < held.size else held
            self._blocks.append((slice(start, start + _BLOCK), inputs, rows[:, held].copy(), rows[:, held].T.copy()))

    def on_rows(self, maps: Array) -> Array:
        result = np.empty((len(maps), self._size, maps.shape[2]), "f4")
        for outputs, inputs, block, _ in self._blocks:
            np.matmul(block, maps[:, inputs], out=result[:, outputs])
        return result

    def on_columns(self, maps: Array) -> Array:
        result = np.empty((*maps.shape[:2], self._size), "f4")
        for outputs, inputs, _, block in self._blocks:
            np.matmul(maps[..., inputs], block, out=result[..., outputs])
        return result


def _sampled(n: int) -> "csr_array":
    """P (n, m) along one axis: evenly spaced splines, sampled on n nodes. m need not divide n."""
    m = -(-n // _COARSENING)
    position = np.arange(n)[:, None] * m / n
    knots = np.floor(position).astype(int) + np.arange(-1, 3)
    t = abs(position - knots)
    values = ((2 - t) ** 3 - 4 * np.maximum(1 - t, 0) ** 3) / 6
    return csr_array((values.ravel(), (np.arange(n).repeat(4), knots.ravel() % m)), shape=(n, m))


def _aliasing(splines: "csr_array") -> Array:
    """The power that P sends from each coarse mode to each fine one."""
    n, m = splines.shape
    return n * m * abs(fft.fft2(splines.toarray().astype(complex))[:, -np.arange(m)]) ** 2
