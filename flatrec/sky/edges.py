"""Maps whose opposite edges do not join, made fit for a periodic grid."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.ndimage import maximum_filter
from scipy.sparse.linalg import splu

from flatrec.arrays import Array
from flatrec.sky import fft

_SEAM = 5.0


def has_seam(image: Array, seen: Array | None = None) -> bool:
    """Whether the map jumps between its opposite edges, as a cut-out does and a periodic sky does not."""
    seen = np.ones(image.shape, bool) if seen is None else seen
    for rows, valid in (image, seen), (image.T, seen.T):
        both = valid[[0, 1, -2, -1]].all(axis=0)
        first, second, before, last = rows[[0, 1, -2, -1]][:, both].astype(float)
        if both.sum() >= 16 and 2 * np.var(first - last) > _SEAM * (np.var(first - second) + np.var(last - before)):
            return True
    return False


def periodic_part(image: Array) -> Array:
    """The map less the smoothest one that has its jumps at the edges (Moisan, J. Math. Imaging Vis. 39, 161)."""
    jumps = np.zeros(image.shape)
    for target, source in (jumps, image), (jumps.T, image.T):
        target[0] += source[-1] - source[0]
        target[-1] -= source[-1] - source[0]
    y, x = np.fft.fftfreq(len(image))[:, None], np.fft.rfftfreq(image.shape[1])
    laplacian = 2 * np.cos(2 * np.pi * y) + 2 * np.cos(2 * np.pi * x) - 4
    laplacian[0, 0] = np.inf
    return image - fft.irfft2(fft.rfft2(jumps) / laplacian, (len(image), image.shape[1]))


def continued(image: Array, shape: tuple[int, int]) -> Array:
    """In the corner of a larger periodic grid. Beyond each edge is its mirror image, fading into the other's."""
    for size in shape:
        n, steps = len(image), np.arange(size - len(image))
        turn = np.pi / 2 * (steps[:, None] + 0.5) / max(steps.size, 1)
        after, before = (np.pad(each, ((0, steps.size), (0, 0)), "symmetric")[n:] for each in (image, image[::-1]))
        image = np.concatenate([image, np.cos(turn) ** 2 * after + np.sin(turn) ** 2 * before[::-1]]).T
    return image


class Inpainting:
    """Gives the unseen pixels within `reach` (rows, columns) of a seen one the values with the least Σ (∇² map)².

    Those beyond stay as they are. The grid wraps. The set-up serves any maps with the same `seen`.
    """

    def __init__(self, seen: Array, reach: Sequence[int]):
        free = maximum_filter(seen, [2 * n + 1 for n in reach], mode="wrap") & ~seen
        self._has_holes = free.any()
        if not self._has_holes:
            return
        (ny, nx), (rows, columns) = seen.shape, np.nonzero(maximum_filter(free, 3, mode="wrap"))
        steps, weights = ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)), np.array([-4.0, 1, 1, 1, 1])
        nodes = np.column_stack([(rows + y) % ny * nx + (columns + x) % nx for y, x in steps])
        stencil = np.tile(weights, len(nodes)), nodes.ravel(), np.arange(0, nodes.size + 1, 5)
        laplacian = sparse.csr_array(stencil, shape=(len(nodes), ny * nx))
        self._unknown, self._around = np.nonzero(free), np.unravel_index(used := np.unique(nodes), seen.shape)
        self._laplacian, self._own = laplacian[:, used], laplacian[:, np.flatnonzero(free)]
        self._factors = splu((self._own.T @ self._own).tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})

    def __call__(self, maps: Array) -> None:
        """In place, on maps (n, ny, nx)."""
        if self._has_holes:
            (rows, columns), (near_rows, near_columns) = self._unknown, self._around
            curvature = self._laplacian @ maps[:, near_rows, near_columns].T
            maps[:, rows, columns] -= self._factors.solve(self._own.T @ curvature).T
