"""C⁻¹ d for C = A + D, with A stationary and D diagonal in pixels, and infinite under the mask.

With n₀ just below the least of D, M = (A + n₀)⁻¹ and W = (D − n₀)⁻¹, Woodbury's identity gives

    C⁻¹ d = M (d − z),   (M + W) z = M d.

z is what to take from the data to leave a whole sky of even depth. Conjugate gradients find it by
minimising χ²(z) = (d − z)ᵀ M (d − z) + zᵀ W z, whose least value is dᵀ C⁻¹ d. The excess of χ² over
that bounds the squared, whitened error of C⁻¹ d, which is the error that a lensing estimator feels.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from flatrec.arrays import LARGEST_VALUE, Array
from flatrec.errors import ConvergenceError, InputError, missing_pixels
from flatrec.filtering.schwarz import Schwarz
from flatrec.sky import fft
from flatrec.sky.grid import Grid
from flatrec.sky.matrix import PixelMatrix, dot

_MARGIN = 1e-3  # n₀ is this much below the least variance, so that W is finite
_REFRESH = 1e-4  # the residual is recomputed in double precision each time its square falls by this


@dataclass(frozen=True)
class Solution:
    """`filtered` is C⁻¹ d. `correction` is z, from which a solve for similar data can start."""

    filtered: Array
    correction: Array
    steps: int
    error: float


class CutSkySolver:
    """The inverse of a pixel covariance A + D, for n = 1, 2 or 3 maps: T; Q and U; or T, Q and U.

    `power` (n, n, ny, nx // 2 + 1) is A as real spectra between the maps, in µK² sr, on `grid.half_plane()`.
    `variance` (n, ny, nx) is D in µK², the same for Q as for U, and infinite where a pixel is masked.
    `anisotropy` (2, ny, nx) multiplies that of Q and U by [[1 + a, b], [b, 1 − a]].
    The mean of each map is unknown: it has infinite variance, whatever `power` holds at l = 0.
    """

    def __init__(self, grid: Grid, power: Array, variance: Array, *, anisotropy: Array | None = None, threads: int = 1):
        n, (ny, nx) = len(variance), grid.shape
        if n not in (1, 2, 3) or variance.shape[1:] != (ny, nx) or power.shape != (n, n, ny, nx // 2 + 1):
            raise InputError(f"Spectra {power.shape} and variances {variance.shape} do not fit {grid.shape} pixels.")
        if not (variance > 0).all() or (n > 1 and not np.array_equal(variance[-2], variance[-1])):
            raise InputError("Pixel variances must be positive, and the same for Q as for U.")
        self.observed = np.isfinite(variance)
        if not self.observed.any(axis=(1, 2)).all():
            raise InputError("Every pixel is masked. The mask and ivar must be positive where there are data.")
        self.grid, self._threads = grid, threads
        anisotropy = None if n == 1 else anisotropy
        spread = (
            np.zeros((n, 1, 1))
            if anisotropy is None
            else np.hypot(*anisotropy) * (np.arange(n) >= n - 2)[:, None, None]
        )
        floor = (1 - _MARGIN) * (variance * (1 - spread)).min(axis=(1, 2))
        # Each map is taken in units of its √n₀, which keeps single precision in range for any units.
        self._unit = np.sqrt(floor)[:, None, None]
        relative = variance / self._unit**2
        weight = 1 / (relative * (1 + spread) - 1)  # for Q and U, in the direction of their greater noise
        inverse = _inverse(power / (grid.pixel_area * self._unit * self._unit[:, None]), nx)
        self._weight = {dtype: weight.astype(dtype) for dtype in "fd"}
        self._inverse = {
            dtype: [[(j, row[j].astype(dtype).repeat(2, -1)) for j in range(n) if row[j].any()] for row in inverse]
            for dtype in "fd"
        }
        # T and (Q, U) are preconditioned apart: joint blocks would be twice the size.
        groups = [slice(0, 1)] * (n != 2) + [slice(n - 2, n)] * (n > 1)
        self._parts = [(g, Schwarz(_whole_plane(inverse[g, g], nx), weight[g.start])) for g in groups]
        self._matrix: dict[str, PixelMatrix] = {}
        self._scaling = None
        if anisotropy is not None:

            def of_eigenvalue(value: Array) -> Array:
                return 1 / (relative[-1] * value - 1)

            self._matrix = {dtype: PixelMatrix.of(anisotropy, of_eigenvalue, dtype) for dtype in "fd"}
            # The preconditioner knows one W for both. This, on either side of it, makes its diagonal exact.
            stiff = inverse[-2:, -2:].max()
            self._scaling = PixelMatrix.of(
                anisotropy, lambda value: np.sqrt((weight[-1] + stiff) / (of_eigenvalue(value) + stiff)), "f"
            )

    def solve(
        self, data: Array, *, tolerance: float = 1e-3, max_steps: int = 1000, start: Array | None = None
    ) -> Solution:
        """C⁻¹ d for maps (n, ny, nx) in µK, whose values under the mask are never used.

        `tolerance` is the rms error allowed in the whitened result, as a share of that result's own rms.
        `start` is the `correction` of an earlier solution.
        """
        data = self._prepared(data)
        z = np.zeros_like(data) if start is None else start / self._unit
        error = np.inf
        for steps, error in enumerate(self._descend(data, z)):
            if error <= tolerance:
                return Solution(self._stationary(data - z) / self._unit, z * self._unit, steps, error)
            if steps >= max_steps:
                break
        raise ConvergenceError(
            f"The cut-sky filter has an error of {error:.1e} after {steps} steps, not {tolerance:.1e}. "
            "Allow more steps, check the units of the map and its noise, or use the taper."
        )

    def _prepared(self, data: Array) -> Array:
        if data.shape != self.observed.shape:
            raise InputError(f"The filter takes maps of shape {self.observed.shape}, not {data.shape}.")
        seen = np.where(self.observed, data, 0).astype(float)
        if not (usable := abs(seen) < LARGEST_VALUE).all():
            raise missing_pixels(int(np.count_nonzero(~usable.all(axis=0))))
        # C⁻¹ ignores the mean, but an offset would make a cliff at the mask's edge and cost steps.
        mean = seen.sum(axis=(1, 2), keepdims=True) / self.observed.sum(axis=(1, 2), keepdims=True)
        return (seen - mean * self.observed) / self._unit

    def _descend(self, data: Array, z: Array) -> Iterator[float]:
        """Improve z in place, yielding the estimated error at the start and after each step."""
        scale = abs(data).max()
        if scale == 0:
            z[...] = 0
            yield 0.0
            return
        count = int(self.observed.sum())

        def refresh() -> tuple[Array, float]:
            rest = data - z
            pull, push = self._stationary(rest), self._weighted(z)
            return ((pull - push) / scale).astype("f"), (dot(rest, pull) + dot(z, push)) / scale**2

        residual, chi2 = refresh()
        direction = self._precondition(residual)
        rho = refreshed = dot(residual, direction)
        gains: list[float] = []
        yield np.inf if rho else 0.0
        while rho > 0:
            image = self._stationary(direction)
            image += self._weighted(direction)
            alpha = rho / dot(direction, image)
            z += (alpha * scale) * direction
            residual -= alpha * image
            gains.append(alpha * rho)
            chi2 -= gains[-1]
            if gains[-1] < _REFRESH * refreshed or len(gains) == 1:
                (residual, chi2), refreshed = refresh(), gains[-1]
            search = self._precondition(residual)
            previous, rho = rho, dot(residual, search)
            direction *= rho / previous
            direction += search
            # Hestenes and Stiefel: what χ² fell by in the last steps is at most what was left before them,
            # and more than is left now if they halved it. A slow descent gets a longer look back.
            recent = sum(gains[-(3 + len(gains) // 10) :]) if rho else 0.0
            yield np.sqrt(recent / min(abs(chi2), count / scale**2))

    def _stationary(self, maps: Array) -> Array:
        """M times maps, in their own precision."""
        modes = fft.rfft2(maps, threads=self._threads)
        parts = modes.view(maps.dtype)
        result, work = np.empty_like(parts), np.empty_like(parts[0])
        for total, ((j, first), *others) in zip(result, self._inverse[maps.dtype.char], strict=True):
            np.multiply(first, parts[j], out=total)
            for j, entry in others:
                total += np.multiply(entry, parts[j], out=work)
        return fft.irfft2(result.view(modes.dtype), self.grid.shape, threads=self._threads)

    def _weighted(self, maps: Array) -> Array:
        """W times maps, in their own precision."""
        result = self._weight[maps.dtype.char] * maps
        if self._matrix:
            result[-2:] = self._matrix[maps.dtype.char](maps[-2:])
        return result

    def _precondition(self, residual: Array) -> Array:
        if self._scaling is not None:
            residual = np.concatenate([residual[:-2], self._scaling(residual[-2:])])
        result = np.concatenate([part(residual[group]) for group, part in self._parts])
        if self._scaling is not None:
            result[-2:] = self._scaling(result[-2:])
        return result


def _inverse(power: Array, nx: int) -> Array:
    """(A + 1)⁻¹ for each mode, and 0 at l = 0."""
    total = np.moveaxis(power, (0, 1), (2, 3)) + np.eye(len(power))
    if nx % 2 == 0:
        # The last column is its own mirror image, and a real covariance is even in l.
        total[:, -1] = (total[:, -1] + total[-np.arange(len(total)), -1]) / 2
    total[0, 0] = np.eye(len(power))
    inverse = np.moveaxis(np.linalg.inv(total), (2, 3), (0, 1))
    inverse[..., 0, 0] = 0
    return inverse


def _whole_plane(half: Array, nx: int) -> Array:
    mirrored = half[..., -np.arange(half.shape[-2]), :]
    return np.concatenate([half, mirrored[..., (nx - 1) // 2 : 0 : -1]], axis=-1)
