"""How the noise's level and direction change from place to place.

The plane of l is shared out among wedges K_j(l), which add up to 1. Noise whose spectrum is locally
[Σ_j g_j(x) K_j(l)]² is made from white noise w as Σ_j g_j(x) (K_j w)(x), and g_j² is measured as the local variance
of K_j times whitened noise. This is the tiled model of Atkins et al. (arXiv:2303.04180) with overlapping wedges for
its smoothing in l, and with a Wiener filter in place of a fixed size of tile: the scatter of a measured pattern would
otherwise give the simulations a mean field that the data do not have.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.instrument.smoothing import Cells, filled, wiener_smoothed
from flatrec.sky import fft
from flatrec.sky.grid import Grid, modulus

_RINGS = (0, 400, 900, 1600, 2500, 3600, 5000, 7000)
_DIRECTIONS = 8
_CELL_ARCMIN = 24.0
_FAINTEST = 0.03  # of the mean power
_NEGLIGIBLE = 2e-3  # rms, in amplitude


def wedges(grid: Grid) -> Iterator[Array]:
    """For each ring, its K_j (directions, ...) on the grid's half plane."""
    lx, ly = grid.half_plane()
    l, turn = modulus(lx, ly), np.arctan2(ly, lx) % np.pi * _DIRECTIONS / np.pi
    distance = abs(turn - np.arange(_DIRECTIONS)[:, None, None])
    angular = np.maximum(1 - np.minimum(distance, _DIRECTIONS - distance), 0).astype("f")
    rings = [ring for ring in _RINGS if ring < grid.nyquist]
    for heights in np.eye(len(rings)):
        yield angular * np.interp(l, rings, heights).astype("f")


@dataclass(frozen=True, eq=False)
class Modulation:
    """g_j(x) − 1 as a few products of `patterns` (terms, cells) and `mixes` (terms, rings, directions)."""

    cells: Cells
    patterns: Array
    mixes: Array

    @classmethod
    def measured(cls, white: Sequence[Array], seen: Array, patch: Grid, grid: Grid) -> Self:
        """From independent, whitened noise maps of unit variance. They and `seen` are on the padded `grid`."""
        cells = Cells.of(patch, _CELL_ARCMIN)
        modes = [fft.rfft2((image * seen).astype("f")) for image in white]
        window = fft.rfft2(seen.astype("f"))
        amplitudes = np.array([_amplitudes(ring, modes, window, grid, cells) for ring in wedges(grid)])
        mixes, sizes, patterns = np.linalg.svd(amplitudes.reshape(-1, amplitudes[0, 0].size) - 1, full_matrices=False)
        kept = sizes > _NEGLIGIBLE * np.sqrt(amplitudes.size)
        patterns = (patterns * sizes[:, None])[kept].reshape(-1, *cells.shape)
        return cls(cells, patterns, mixes.T[kept].reshape(-1, *amplitudes.shape[:2]))

    def terms(self, grid: Grid) -> list[tuple[Array, Array]]:
        """Each as a map on this padded grid, and a filter on its half plane."""
        filters = sum(np.tensordot(self.mixes[:, row], ring, 1) for row, ring in enumerate(wedges(grid)))
        maps = [self.cells.spread(pattern, grid.shape).astype("f") for pattern in self.patterns]
        return list(zip(maps, np.asarray(filters, "f"), strict=True))


def _amplitudes(ring: Array, modes: Sequence[Array], window: Array, grid: Grid, cells: Cells) -> Array:
    """g_j in each cell, for the wedges of one ring."""
    pixels, variances = grid.shape[0] * grid.shape[1], []
    shares = ring**2 / np.maximum(2 * np.sum(ring**2, axis=(1, 2), keepdims=True), 1e-30)
    for wedge in ring:
        power = np.mean([cells.sum(fft.irfft2(wedge * each, grid.shape) ** 2) for each in modes], axis=0)
        # What stationary noise would give, with the loss near edges and holes.
        kernel = fft.rfft2(fft.irfft2(wedge + 0j, grid.shape) ** 2) / pixels
        expected = cells.sum(fft.irfft2(kernel * window, grid.shape))
        weight = np.clip(expected / np.maximum(cells.count * kernel[0, 0].real, 1e-30), 0, 1)
        variances.append(
            filled(power / np.maximum(expected, 1e-30), weight * (weight > 0.3))
            if weight.max() > 0.3
            else np.ones(cells.shape)
        )
    # Stripes are one or two angular harmonics, so that is where the signal stands out from the scatter.
    angles = 2 * np.pi * np.arange(_DIRECTIONS) / _DIRECTIONS
    total = np.ones((_DIRECTIONS, *cells.shape))
    for order in range(_DIRECTIONS // 2 + 1):
        waves = np.array([np.cos(order * angles), *[np.sin(order * angles)] * (0 < order < _DIRECTIONS // 2)])
        waves /= np.linalg.norm(waves, axis=1, keepdims=True)
        # A Gaussian field's local power scatters by this much in one cell.
        scatter = 4 * np.sum(np.tensordot(waves[0], shares, 1) ** 2) * pixels / cells.count.max() / len(modes)
        smooth = wiener_smoothed(
            np.tensordot(waves, np.array(variances) - 1, 1), scatter * np.mean(np.square(variances))
        )
        total += np.tensordot(waves.T, smooth, 1)
    return np.sqrt(np.maximum(total, _FAINTEST))
