"""Pixels and their Fourier modes.

x points toward +RA and y toward +Dec. RA falls with the column, so lx is minus the array's frequency.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.geometry import pixel_sides
from flatrec.sky import fft

ARCMIN = np.pi / (180 * 60)


@dataclass(frozen=True, init=False)
class Grid:
    """A flat patch of `shape` = (ny, nx) pixels, whose side is `pixel_arcmin`, or (dy, dx)."""

    shape: tuple[int, int]
    pixel_arcmin: tuple[float, float]

    def __init__(self, shape: int | tuple[int, int], pixel_arcmin: float | tuple[float, float]):
        sizes = np.atleast_1d(shape)
        if sizes.shape not in ((1,), (2,)) or sizes.dtype.kind not in "iu" or sizes.min() < 4:
            raise InputError(f"A grid's shape is N or (ny, nx), in whole pixels from 4 up, not {shape!r}.")
        object.__setattr__(self, "shape", (int(sizes[0]), int(sizes[-1])))
        object.__setattr__(self, "pixel_arcmin", pixel_sides(pixel_arcmin))

    @property
    def pixel(self) -> tuple[float, float]:
        """(dy, dx) in radians."""
        return self.pixel_arcmin[0] * ARCMIN, self.pixel_arcmin[1] * ARCMIN

    @property
    def pixel_area(self) -> float:
        """In steradians."""
        return self.pixel[0] * self.pixel[1]

    @property
    def area(self) -> float:
        """In steradians."""
        return self.pixel_area * self.shape[0] * self.shape[1]

    @property
    def fundamental(self) -> tuple[float, float]:
        """The spacing of the modes, (Δly, Δlx)."""
        return 2 * np.pi / (self.shape[0] * self.pixel[0]), 2 * np.pi / (self.shape[1] * self.pixel[1])

    @property
    def nyquist(self) -> float:
        """The multipole below which the pixels hold every mode."""
        return np.pi / max(self.pixel)

    def require(self, lmax: float) -> None:
        """Refuse multipoles that these pixels cannot hold."""
        if lmax >= self.nyquist:
            raise InputError(
                f"lmax = {lmax:g} is not below the map's Nyquist frequency, l = {self.nyquist:.0f} for pixels "
                f"of {max(self.pixel_arcmin):.3g} arcmin. Lower lmax, or use pixels smaller than "
                f"{np.pi / lmax / ARCMIN:.3g} arcmin."
            )

    def half_plane(self) -> tuple[Array, Array]:
        """lx (1, nx // 2 + 1) and ly (ny, 1) of the modes that `fft.rfft2` returns."""
        (ny, nx), (dly, dlx) = self.shape, self.fundamental
        return -dlx * np.arange(nx // 2 + 1)[None, :], dly * np.fft.fftfreq(ny, 1 / ny).round()[:, None]

    def resampled(self, shape: tuple[int, int]) -> "Grid":
        """The same patch, cut into another number of pixels."""
        (ny, nx), (dy, dx) = self.shape, self.pixel_arcmin
        return Grid(shape, (dy * ny / shape[0], dx * nx / shape[1]))


@dataclass(frozen=True)
class Band:
    """The modes of a patch with |lx|, |ly| ≤ lmax, as an odd-sided array with l = 0 at its centre.

    A mode X_l is a series coefficient: the mean of |X_l|² is C_l / area.
    """

    grid: Grid
    lmax: float

    @cached_property
    def shape(self) -> tuple[int, int]:
        # The pixels' own highest frequency is left out: it has no partner at −l.
        ky, kx = (
            min(int(self.lmax / step * (1 + 1e-12)), (n - 1) // 2)
            for step, n in zip(self.grid.fundamental, self.grid.shape, strict=True)
        )
        return 2 * ky + 1, 2 * kx + 1

    @cached_property
    def lx(self) -> Array:
        return -self.grid.fundamental[1] * (np.arange(self.shape[1]) - self.shape[1] // 2)[None, :]

    @cached_property
    def ly(self) -> Array:
        return self.grid.fundamental[0] * (np.arange(self.shape[0]) - self.shape[0] // 2)[:, None]

    @cached_property
    def l(self) -> Array:
        return modulus(self.lx, self.ly)

    @cached_property
    def inside(self) -> Array:
        """Where 0 < |l| ≤ lmax."""
        return (self.l > 0) & (self.l <= self.lmax)

    def phase(self, spin: int) -> Array:
        """exp(i spin ψ)."""
        return direction(self.lx, self.ly) ** spin

    def analyse(self, maps: Array, dtype: DTypeLike = np.float64, *, threads: int = 1) -> Array:
        """The modes of real maps (..., ny, nx)."""
        if maps.ndim > 2:
            return np.stack([self.analyse(image, dtype, threads=threads) for image in maps])
        return fft.analyse(maps, self.shape, dtype, threads=threads)

    def synthesise(self, modes: Array, *, threads: int = 1) -> Array:
        """The real maps (..., ny, nx) of these modes."""
        maps = np.empty((*modes.shape[:-2], *self.grid.shape), modes.real.dtype)
        for index in np.ndindex(modes.shape[:-2]):
            fft.synthesise(modes[index], self.grid.shape, threads=threads, out=maps[index])
        return maps

    def take(self, modes: Array) -> Array:
        """This band, from the modes of the same patch on another: cut down, or filled out with zeros."""
        result = np.zeros((*modes.shape[:-2], *self.shape), modes.dtype)
        ny, nx = np.minimum(self.shape, modes.shape[-2:])
        _centre(result, ny, nx)[...] = _centre(modes, ny, nx)
        return result


def _centre(modes: Array, ny: int, nx: int) -> Array:
    y, x = (modes.shape[-2] - ny) // 2, (modes.shape[-1] - nx) // 2
    return modes[..., y : y + ny, x : x + nx]


def potential_of(band: Band, kappa: Array) -> Array:
    """The modes of the φ whose convergence is this map."""
    return band.analyse(kappa) * 2 * band.inside / np.maximum(band.l, 1) ** 2


def modulus(lx: Array, ly: Array) -> Array:
    """|l|, rounded so that a mode on the edge of an l range falls on the same side in every calculation."""
    return np.sqrt(lx * lx + ly * ly).round(9)


def direction(lx: Array, ly: Array) -> Array:
    """exp(iψ), with ψ measured from +RA toward +Dec; ψ = 0 at l = 0."""
    l = np.sqrt(lx * lx + ly * ly)
    return np.where(l > 0, (lx + 1j * ly) / np.where(l > 0, l, 1), 1)


def to_eb(q: Array, u: Array, phase: Array) -> tuple[Array, Array]:
    """E + iB = −(Q + iU) exp(−2iψ), for modes, with `phase` = exp(2iψ)."""
    return -(q * phase.real + u * phase.imag), q * phase.imag - u * phase.real


def to_qu(e: Array, b: Array, phase: Array) -> tuple[Array, Array]:
    """The inverse of `to_eb`."""
    return b * phase.imag - e * phase.real, -(e * phase.imag + b * phase.real)


def around(l: Array) -> tuple[Array, Array]:
    """lx and ly (16, l) in evenly spaced directions, for a mean over them; l and −l are alike."""
    angle = (np.arange(16)[:, None] + 0.5) * np.pi / 16
    return l * np.cos(angle), l * np.sin(angle)


def product_grid(*bands: Band) -> Grid:
    """The grid on which the product of fields on the first two bands is exact on the third."""
    sizes = np.array([band.shape for band in bands])
    ny, nx = (fft.fast_size(max(4, n)) for n in np.maximum(sizes.sum(axis=0) // 2, sizes.max(axis=0)))
    return bands[0].grid.resampled((ny, nx))


def half(modes: Array) -> Array:
    """The half of each band (..., ny, nx) that `Bins` reads, flat and in single precision."""
    flat = modes.reshape(*modes.shape[:-2], -1)
    return flat[..., : flat.shape[-1] // 2].astype(np.complex64)


def whole(flat: Array, shape: tuple[int, int]) -> Array:
    """The inverse of `half`."""
    centre = np.zeros((*flat.shape[:-1], 1))
    return np.concatenate([flat, centre, flat[..., ::-1].conj()], axis=-1).reshape(*flat.shape[:-1], *shape)
