"""Between the modes of a band and points of its grid, which are rows and columns that need not be whole."""

import ducc0
import numpy as np

from flatrec.arrays import Array
from flatrec.sky.grid import Band

_OPTIONS = {"epsilon": 1e-5, "periodicity": 1.0}


def at_points(band: Band, modes: Array, points: Array) -> Array:
    """The field at points (n, 2). Complex values hold two real fields, if the modes are those of a + ib."""
    if not len(points):
        return np.zeros(0, np.complex64)
    return ducc0.nufft.u2nu(grid=modes.astype(np.complex64), coord=points / band.grid.shape, forward=False, **_OPTIONS)


def modes_of_points(band: Band, weights: Array, points: Array) -> Array:
    """Σ weight × exp(−i l·x) for each mode."""
    modes = np.zeros(band.shape, np.complex64)
    if len(points):
        ducc0.nufft.nu2u(
            points=weights.astype("F"), coord=points / band.grid.shape, forward=True, out=modes, **_OPTIONS
        )
    return modes
