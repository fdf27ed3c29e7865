"""Filling the holes of a HEALPix map, so that a harmonic transform meets no step or kink at their edges."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import lsqr

from flatrec.arrays import Array
from flatrec.io.healpix import Healpix, chunks, neighbours

_SWEEPS = 4
_RIM = 4  # pixels
_STEPS = 40


def fill(maps: Array, missing: Array, nside: int) -> None:
    """Replace the `missing` (size,) pixels of RING maps (n, size), in place. The others are not changed."""
    if missing.any():
        _bend(maps, missing, Healpix(nside).base, _diffuse(maps, missing, nside))


def _diffuse(maps: Array, missing: Array, nside: int) -> Array:
    """Fill from a filled map of half the resolution, and smooth. Returns the missing pixels beside observed ones."""
    base, coarse = Healpix(nside).base, Healpix((nside + 1) // 2)
    if nside == 1 or not missing.any():
        maps[:, missing] = maps[:, ~missing].mean(axis=1, keepdims=True)
        return np.arange(0)

    def parts(chosen: Array) -> Iterator[tuple[Array, Array]]:
        for part in chunks(len(chosen)):
            if (pixels := part.start + np.flatnonzero(chosen[part])).size:
                yield pixels, coarse.base.xyf2pix(base.pix2xyf(pixels) // [2, 2, 1])

    means, counts = np.zeros((len(maps), coarse.size), maps.dtype), np.zeros(coarse.size, maps.dtype)
    for pixels, parents in parts(~missing):
        np.add.at(counts, parents, counts.dtype.type(1))
        for mean, plane in zip(means, maps, strict=True):
            np.add.at(mean, parents, plane[pixels])
    means /= np.maximum(counts, 1)
    _diffuse(means, counts == 0, coarse.nside)
    for pixels, parents in parts(missing):
        maps[:, pixels] = means[:, parents]
    edge = []
    for part in chunks(len(missing)):
        if (pixels := part.start + np.flatnonzero(missing[part])).size:
            around = np.ascontiguousarray(neighbours(base, pixels).T)
            edge.append(pixels[~missing[around].all(axis=0)])
            for plane in maps:
                for _ in range(_SWEEPS):
                    plane[pixels] = plane[around].mean(axis=0)
    return np.concatenate(edge)


def _bend(maps: Array, missing: Array, base: Any, edge: Array) -> None:
    """Minimise the squared Laplacian over the holes' rims, which carries the map's slope across their edges."""
    if not edge.size:
        return
    chosen = np.zeros(len(missing), bool)
    chosen[edge] = True
    for _ in range(_RIM - 1):
        found = neighbours(base, edge).ravel()
        edge = np.unique(found[missing[found] & ~chosen[found]])
        chosen[edge] = True
    rim = np.flatnonzero(chosen)
    stencils = np.column_stack([rim, neighbours(base, rim)])
    chosen[stencils] = True
    felt = np.flatnonzero(chosen)
    weights = np.tile(np.array([8] + [-1] * 8, np.float32), len(rim))
    starts = np.arange(0, weights.size + 1, 9)
    laplacian = csc_array((weights, np.searchsorted(felt, stencils.ravel()), starts), (len(felt), len(rim)))
    del stencils
    now = np.empty((len(maps), len(felt)), maps.dtype)
    for part in chunks(len(felt)):
        now[:, part] = 8 * maps[:, felt[part]] - maps[:, neighbours(base, felt[part])].sum(axis=-1)
    for plane, curvature in zip(maps, now, strict=True):
        plane[rim] -= lsqr(laplacian, curvature, iter_lim=_STEPS)[0]
