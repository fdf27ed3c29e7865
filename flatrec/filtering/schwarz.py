"""An approximate inverse of K = M + W, with M stationary and W ≥ 0 diagonal in pixels.

Where W is large the diagonal of K will do. Where it is not, which is under a mask, K is a stiff
operator with fixed edges, and multilevel additive Schwarz applies: exact inverses on small overlapping
blocks, plus the same again on ever coarser lattices of cubic B-splines. Each lattice has a problem of
the same form, a stationary matrix plus a diagonal, so one class serves them all.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from flatrec.arrays import Array
from flatrec.sky import fft

_SIDE, _STRIDE = 12, 8  # of a block, in nodes
_COARSENING = 2
_COARSE_GAIN = 0.6  # each lattice repeats part of the last one's work, so it counts for less
# A node is free, and joins the blocks, if W there is below a share of M's diagonal: the first of these
# shares whose blocks fit the budget. An ivar that scatters from pixel to pixel could free every node.
_FREE = 0.1, 0.03, 0.01
_BUDGET = 100  # matrix entries for each node and pair of maps, with any grid counted as 512² or more
_FREE_COARSE = 1.0  # higher, to admit splines whose tails leave the mask
_EVEN = 16  # a block in which W varies by less than this factor is taken to be even
_DIAGONAL_GAIN = 4.0  # overlaps count a free node about this often: give the other nodes as much
_RIDGE = 1e-6  # keeps a block's inverse positive definite once it is rounded to single precision
_SHARED = 4  # this many equal blocks are worth a matrix product of their own
_PADDING = 8  # the other blocks are stacked, in sizes that are multiples of this


class Schwarz:
    """A fixed, symmetric, positive definite approximation to (M + W)⁻¹, in single precision.

    `symbol` (n, n, ny, nx) is M for each mode of `fft.fft2`; `weight` (ny, nx) is W, for all n maps alike.
    """

    def __init__(self, symbol: Array, weight: Array, *, finest: bool = True):
        kernel = fft.ifft2(symbol.astype(complex)).real / weight.size
        centre = np.trace(kernel[..., 0, 0]) / len(kernel)
        for share in _FREE if finest else (_FREE_COARSE,):
            free = weight < share * centre
            equal = _equal_blocks(weight / centre, free)
            entries = sum(same[0].size ** 2 * (len(same) if len(same) < _SHARED else 1) for same in equal.values())
            if entries <= _BUDGET * max(weight.size, 512**2):
                break
        rest = ~free & finest
        self._diagonal = (rest * _DIAGONAL_GAIN / (weight + symbol.max())).astype("f4")
        self._blocks = _Blocks(kernel, equal, centre) if equal else None
        self._coarse = None
        if free.any() and max(weight.shape) > _SIDE:
            rows, columns = (_splines(n) for n in weight.shape)
            self._up = rows.astype("f4"), columns.astype("f4")
            self._down = self._up[0].T.tocsr(), self._up[1].T.tocsr()
            # Row sums bound the splines' PᵀWP from above, and keep it diagonal.
            lumped = rows.T @ weight @ columns
            coarse = Schwarz(_aliasing(rows).T @ symbol @ _aliasing(columns), lumped, finest=False)
            self._coarse = coarse if coarse._blocks else None

    def __call__(self, residual: Array) -> Array:
        """Apply to single-precision maps (n, ny, nx)."""
        residual = np.ascontiguousarray(residual)  # the blocks write through a flat view of the result
        result = self._diagonal * residual
        if self._blocks:
            self._blocks.add(residual, result)
        if self._coarse:
            coarse = self._coarse(np.stack([(self._down[1] @ (self._down[0] @ r).T).T for r in residual]))
            for total, image in zip(result, coarse, strict=True):
                total += self._up[0] @ (self._up[1] @ (_COARSE_GAIN * image).T).T
        return result


class _Blocks:
    """Σ Rᵀ (R K Rᵀ)⁻¹ R over overlapping squares, where R picks the free nodes of one square."""

    def __init__(self, kernel: Array, equal: dict[bytes, list[Array]], centre: float):
        n, _, ny, nx = kernel.shape
        y, x = (axis.ravel() for axis in np.indices((min(_SIDE, ny), min(_SIDE, nx))))
        square = kernel[:, :, y[:, None] - y, x[:, None] - x].transpose(0, 2, 1, 3).reshape(n * y.size, -1)

        def inverse(key: bytes) -> Array:
            diagonal = centre * np.tile(np.frombuffer(key), n)
            kept = np.flatnonzero(diagonal)
            return _invert(square[kept][:, kept] + np.diag(diagonal[kept]))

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

    def add(self, residual: Array, result: Array) -> None:
        values = residual.ravel().take(self._index)
        for matrix, part in zip(self._matrices, np.split(values, self._starts), strict=True):
            size = matrix.shape[-1]
            vectors = part.reshape(-1, size) if matrix.ndim == 2 else part.reshape(-1, 1, size)
            vectors[...] = vectors @ matrix
        np.add.at(result.reshape(-1), self._index, values)


def _equal_blocks(weight: Array, free: Array) -> dict[bytes, list[Array]]:
    """The flat node numbers of each block, listed under the bytes of its simplified W."""
    equal = defaultdict(list)
    for nodes in _squares(free):
        diagonal = _simplified(weight.flat[nodes], free.flat[nodes])
        equal[diagonal.tobytes()].append(nodes[diagonal > 0])
    return equal


def _squares(free: Array) -> Iterator[Array]:
    """The flat node numbers of each square, less those whose free nodes all lie in a neighbour."""

    def spans(n: int) -> Array:
        count = 1 if n <= _SIDE else -(-n // _STRIDE)
        return ((np.arange(count) * n // count)[:, None] + np.arange(min(_SIDE, n))) % n

    rows, columns = (spans(n) for n in free.shape)
    nodes = rows[:, None, :, None] * free.shape[1] + columns[None, :, None, :]
    nodes = nodes.reshape(len(rows), len(columns), -1)
    inside = free.ravel()[nodes]
    kept = {(i, j): set(nodes[i, j, inside[i, j]].tolist()) for i, j in np.argwhere(inside.any(-1)).tolist()}
    for (i, j), own in list(kept.items()):
        around = {((i + di) % len(rows), (j + dj) % len(columns)) for di in (-1, 0, 1) for dj in (-1, 0, 1)}
        if any(own <= kept[other] for other in around - {(i, j)} if other in kept):
            del kept[i, j]
        else:
            yield nodes[i, j]


def _simplified(weight: Array, free: Array) -> Array:
    """W on a square, 0 at the nodes left out: rounded, so that many blocks are equal and share an inverse."""
    level = np.log2(np.maximum(weight, _RIDGE)) / 2
    if np.ptp(level) < np.log2(_EVEN) / 2:
        return np.full(weight.shape, 4.0 ** level.mean().round())
    return free * 4.0 ** level.round()


def _invert(matrix: Array) -> Array:
    factor, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("A block of the preconditioner is not positive definite.")
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].astype("f4")
    full = lower + lower.T
    np.fill_diagonal(full, lower.diagonal())
    return full


def _splines(n: int) -> sparse.csr_array:
    """P (n, m): evenly spaced periodic cubic B-splines, sampled on n nodes. m need not divide n."""
    m = -(-n // _COARSENING)
    position = np.arange(n)[:, None] * m / n
    knots = np.floor(position).astype(int) + np.arange(-1, 3)
    t = abs(position - knots)
    values = ((2 - t) ** 3 - 4 * np.maximum(1 - t, 0) ** 3) / 6
    return sparse.csr_array((values.ravel(), (np.arange(n).repeat(4), knots.ravel() % m)), shape=(n, m))


def _aliasing(splines: sparse.csr_array) -> Array:
    """The power that P sends from each coarse mode to each fine one: it takes M's symbol to that of PᵀMP."""
    n, m = splines.shape
    return n * m * abs(fft.fft2(splines.toarray().astype(complex))[:, -np.arange(m)]) ** 2
