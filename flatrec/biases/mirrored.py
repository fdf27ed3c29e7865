"""N1's correlations on a lattice that has a mirror, as it has for an isotropic filter with L along x.

Each array G_mn is then even or odd in y, so half of its rows and a quarter of the K plane are enough. The lattices are
small, and their cosine and sine transforms are quickest as matrix products.
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np
from scipy.linalg import get_blas_funcs

from flatrec.arrays import Array

Entry = tuple[int, int]


def correlations(arrays: Array, entries: list[Entry], odd: Array, sums: Mapping[Entry, Mapping]) -> dict[Entry, Array]:
    """Σ scale · G_first ⋆ G_second at the lags from (0, 0) up, for each of the `sums` of `trispectrum.leg_products`.

    `arrays` (entries, ny / 2, nx) are the rows above the mirror, and `odd` says which change their sign in it.
    """
    count, half, nx = arrays.shape
    (y, back_y), (x, back_x) = _waves(2 * half, arrays.dtype.char), _waves(nx, arrays.dtype.char)
    # Ĝ is 2 (c − i s) for an even array, and −i times that for an odd one. These are its real and imaginary parts.
    cosine, sine = (np.ascontiguousarray(each[:, nx // 2 :].T) for each in x)
    waves, signs = np.array([[cosine, -sine], [-sine, -cosine]]), np.array([1, -1], arrays.dtype)[:, None, None]
    parts = np.empty((count, 2, y.shape[1], x.shape[1]), arrays.dtype)
    for part, values, is_odd in zip(parts, arrays, odd.astype(int).tolist(), strict=True):
        # Cosines see only what is even in x, and sines what is odd.
        folded = values[:, nx // 2 :] + (-signs if is_odd else signs) * values[:, nx // 2 - 1 :: -1]
        np.matmul(y[is_odd, :, half:], folded @ waves[is_odd], out=part)
    add, place, work = (
        get_blas_funcs("axpy", [parts]),
        {entry: k for k, entry in enumerate(entries)},
        np.empty_like(parts[0]),
    )
    results = {}
    for (alpha, beta), scales in sums.items():
        totals = np.zeros((2, work.size), work.dtype)
        for pair, scale in scales.items():
            first, second = (place.get((min(entry), max(entry))) for entry in pair)
            if scale and first is not None and second is not None:
                # Ĝ_nm is the conjugate of Ĝ_mn.
                opposite = (pair[0][0] > pair[0][1]) != (pair[1][0] > pair[1][1])
                add(np.multiply(parts[first], parts[second], out=work).ravel(), totals[int(opposite)], a=scale)
        same, other = totals.reshape(2, *work.shape)
        mixed, total = int(alpha != beta), same[0] + same[1] + other[0] - other[1]
        results[alpha, beta] = (-4 if mixed else 4) * (back_y[mixed] @ total @ back_x[mixed].T)
    return results


@lru_cache(maxsize=16)
def _waves(n: int, dtype: str) -> tuple[Array, Array]:
    """Cosines and sines: (2, frequency, point) about the middle of n points, and (2, lag, frequency) to go back."""
    k, period = np.arange(n), 2 * n - 1
    half_turns = np.pi * np.arange(2 * period) / period
    waves = np.array([np.cos(half_turns), np.sin(half_turns)], dtype)
    forward, back = (waves.take(np.outer(k, steps) % (2 * period), axis=1) for steps in (2 * k - n + 1, 2 * k))
    return forward, back * (np.where(k > 0, 2, 1) / period).astype(dtype)
