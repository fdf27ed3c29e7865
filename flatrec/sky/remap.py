"""Lensing as a remapping of points, lensed(x) = unlensed(x + d(x)), by non-uniform FFT."""

from typing import Self

import ducc0
import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.sky import fft
from flatrec.sky.grid import Band, Grid

DEFAULT_ACCURACY = 1e-5
_SINGLE_PRECISION_REACHES = 5e-6


def precision_for(accuracy: float) -> np.dtype:
    return np.dtype(np.complex64 if accuracy >= _SINGLE_PRECISION_REACHES else np.complex128)


def deflection(band: Band, phi: Array, grid: Grid, *, curl: Array | None = None, threads: int = 1) -> Array:
    """(d_y, d_x) in radians on `grid`, from modes: d_x + i d_y = (∂_x + i ∂_y)(φ + iΩ)."""
    y, x = ((1j * l).astype(fft.complex_type(phi.dtype)) for l in (band.ly, band.lx))
    result = np.empty((2, *grid.shape), y.real.dtype)
    for image, along, across in zip(result, (y, x), (x, -y), strict=True):
        modes = along * phi if curl is None else along * phi + across * curl
        fft.synthesise(modes, grid.shape, threads=threads, out=image)
    return result


class Remap:
    """Evaluates the modes of a band at the deflected centres of a grid's pixels.

    `displacement` is (d_y, d_x) in radians. `accuracy` bounds the rms error, relative to the map's rms.
    With `rounded` the points are in single precision, which moves them by 10⁻⁸ of the patch and is quicker.
    """

    def __init__(
        self,
        band: Band,
        grid: Grid,
        displacement: Array,
        *,
        accuracy: float = DEFAULT_ACCURACY,
        rounded: bool = False,
        threads: int = 1,
    ):
        if not 1e-12 <= accuracy <= 1e-2:
            raise InputError(f"The lensing accuracy must be from 1e-12 to 1e-2, not {accuracy}.")
        self.band, self.grid = band, grid
        self._dtype = precision_for(accuracy)
        (ny, nx), (dy, dx) = grid.shape, grid.pixel
        points = np.empty((ny, nx, 2), "f" if rounded and self._dtype == np.complex64 else "d")
        np.add(np.arange(ny)[:, None] / ny, displacement[0] * (1 / (dy * ny)), out=points[..., 0])
        np.subtract(
            np.arange(nx) / nx, displacement[1] * (1 / (dx * nx)), out=points[..., 1]
        )  # x falls with the column
        settings = {"coord": points.reshape(-1, 2), "epsilon": accuracy, "nthreads": threads, "periodicity": 1.0}
        self._nufft, self._given = ducc0.nufft, settings
        if points.dtype == np.float32:
            self._nufft, self._given = ducc0.nufft.plan(nu2u=False, grid_shape=band.shape, **settings), {}

    @classmethod
    def by_potential(
        cls, band: Band, grid: Grid, phi: Array, *, accuracy: float = DEFAULT_ACCURACY, threads: int = 1
    ) -> Self:
        """The remapping by ∇φ, for modes of φ on `band`."""
        return cls(band, grid, deflection(band, phi, grid, threads=threads), accuracy=accuracy, threads=threads)

    def __call__(self, modes: Array) -> Array:
        """Complex maps (..., ny, nx) from modes (..., band): T, or Q + iU."""
        stack = np.ascontiguousarray(modes, self._dtype).reshape(-1, *self.band.shape)
        values = self._nufft.u2nu(grid=stack, forward=False, **self._given)
        return values.reshape(*modes.shape[:-2], *self.grid.shape)

    def adjoint(self, maps: Array) -> Array:
        """Σ_x maps(x) exp(−i l·(x + d)): the exact adjoint of the call."""
        values = np.ascontiguousarray(maps, self._dtype).reshape(-1, self.grid.shape[0] * self.grid.shape[1])
        modes = np.empty((len(values), *self.band.shape), self._dtype)
        self._nufft.nu2u(points=values, forward=True, out=modes, **self._given)
        return modes.reshape(*maps.shape[:-2], *self.band.shape)
