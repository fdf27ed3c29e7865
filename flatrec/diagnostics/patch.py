"""Maps made ready for an FFT: their good pixels, a stencil that whitens T, and a taper."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.ndimage import distance_transform_edt

from flatrec.arrays import Array
from flatrec.filtering.model import Covariance
from flatrec.instrument.footprint import Footprint
from flatrec.sky.fields import E, T
from flatrec.sky.grid import Grid

SMOOTH_ARCMIN = 15.0
"""The width of the taper around holes, unless they are so many that it would leave too little."""

_EDGE_ARCMIN = 60.0
_NOISIEST = 30.0  # times the median variance: such pixels would swamp an unweighted spectrum
_LARGEST = 1e12  # µK: keeps sums of squares inside single precision


@dataclass(frozen=True, eq=False)
class Patch:
    """maps: (n, ny, nx) in single precision, about zero mean, and 0 where not `seen`.
    depth: for T and for E, each pixel's noise variance over the experiment's white level; empty if it is even.
    origin: the row and column of its first pixel in the whole map.
    """

    grid: Grid
    maps: Array
    seen: Array
    depth: dict[int, Array]
    periodic: bool
    origin: tuple[int, int] = (0, 0)

    @classmethod
    def of(cls, maps: Array, footprint: Footprint, covariance: Covariance) -> Self:
        seen, depth = footprint.seen & np.isfinite(maps).all(axis=0), {}
        kinds = tuple(field for field in (T, E) if field in covariance.fields)
        if footprint.ivar is not None and seen.any():
            for field, variance in zip(kinds, footprint.variance(covariance.experiment, kinds), strict=True):
                seen = seen & (variance <= _NOISIEST * np.median(sample(variance, seen)))
                white = covariance.experiment.white_noise(field) / footprint.grid.pixel_area
                depth[field] = np.where(seen, variance / white, 0).astype(np.float32)
        clean = np.zeros(maps.shape, np.float32)
        for image, out in zip(maps, clean, strict=True) if seen.any() else ():
            with np.errstate(over="ignore"):
                np.subtract(image, np.median(sample(image, seen).astype(float)), out=out, where=seen, casting="unsafe")
        return cls(footprint.grid, clean.clip(-_LARGEST, _LARGEST, out=clean), seen, depth, footprint.periodic)

    def best_part(self, most: int) -> Self:
        """The rectangle of at most `most`² pixels that holds most data; less the empty margins of a cut-out."""
        if self.periodic and self.seen.size <= most**2:
            return self
        part = best_rectangle(self.seen, most)
        return replace(
            self,
            grid=Grid(self.seen[part].shape, self.grid.pixel_arcmin),
            maps=self.maps[:, part[0], part[1]],
            seen=self.seen[part],
            depth={field: depth[part] for field, depth in self.depth.items()},
            periodic=False,
            origin=(int(part[0].start), int(part[1].start)),
        )


def best_rectangle(seen: Array, most: int) -> tuple[slice, slice]:
    spans = [np.flatnonzero(seen.any(axis=axis)) for axis in (1, 0)]
    if min(span.size for span in spans) < 4:
        return np.s_[0 : len(seen), 0 : seen.shape[1]]
    ny, nx = (int(span[-1] - span[0] + 1) for span in spans)
    height = min(ny, max(most, most**2 // nx))
    width = min(nx, max(most, most**2 // ny))
    height, width = _smooth_size(height), _smooth_size(width)
    starts = [
        np.unique(np.linspace(span[0], span[-1] + 1 - n, 5).astype(int))[::-1]
        for span, n in zip(spans, (height, width), strict=True)
    ]
    parts = [np.s_[y : y + height, x : x + width] for y in starts[0] for x in starts[1]]
    middle = len(parts) // 2
    return max([parts[middle], *parts], key=lambda part: np.count_nonzero(seen[part][::4, ::4]))


def _smooth_size(most: int) -> int:
    """The last length up to `most` with no prime factor above 11, for which an FFT is quick."""
    return next(n for n in range(most, 0, -1) if 2310**20 % n == 0)


def sample(image: Array, seen: Array, most: int = 20_000) -> Array:
    """About `most` of the seen pixels, evenly spread."""
    step = max(1, int(np.sqrt(seen.size / most)))
    values = image[::step, ::step][seen[::step, ::step]]
    return values if values.size > 100 else image[seen]


@dataclass(frozen=True)
class Laplacian:
    """−∇² by differences over `steps` pixels in y and x, in arbitrary units.

    It makes the CMB's temperature nearly white, so that a mask applied afterwards moves little power between
    scales; and since it is local, the result is exactly stationary wherever all five of its pixels are seen.
    """

    grid: Grid
    steps: tuple[int, int]

    @classmethod
    def reaching(cls, grid: Grid, lmax: float) -> Self:
        """With the longest steps that resolve `lmax`: shorter ones would only amplify the pixels' noise."""
        y, x = (
            int(np.clip(0.6 * np.pi / (lmax * pixel), 1, max(1, n // 16)))
            for pixel, n in zip(grid.pixel, grid.shape, strict=True)
        )
        return cls(grid, (y, x))

    @property
    def aspect(self) -> float:
        """The weight of the differences along x, where those along y have 1."""
        return (self.steps[0] * self.grid.pixel[0] / (self.steps[1] * self.grid.pixel[1])) ** 2

    def __call__(self, image: Array) -> Array:
        result = image * (2 + 2 * self.aspect)
        for axis, weight in enumerate((1, self.aspect)):
            pair = np.roll(image, self.steps[axis], axis)
            pair += np.roll(image, -self.steps[axis], axis)
            pair *= weight
            result -= pair
        return result

    def gain(self, lx: Array, ly: Array) -> Array:
        """What it multiplies each mode by."""
        y, x = (step * pixel for step, pixel in zip(self.steps, self.grid.pixel, strict=True))
        return 4 * np.sin(ly * y / 2) ** 2 + 4 * self.aspect * np.sin(lx * x / 2) ** 2

    def valid(self, seen: Array, *, periodic: bool) -> Array:
        """Where it reads only pixels that are seen."""
        valid = seen.copy()
        for axis, step in enumerate(self.steps):
            valid &= np.roll(seen, step, axis) & np.roll(seen, -step, axis)
            if not periodic:
                valid.swapaxes(0, axis)[:step] = valid.swapaxes(0, axis)[-step:] = False
        return valid


def taper(patch: Patch, stencil: Laplacian) -> tuple[Array | None, bool]:
    """A window that vanishes where the stencil is not valid, or None; and whether it is smooth over 15′."""
    grid, holes = patch.grid, not patch.seen.all()
    if patch.periodic and not holes:
        return None, True
    window, smooth = np.ones(grid.shape, np.float32), True
    if not patch.periodic:
        for axis, (n, pixel, step) in enumerate(zip(grid.shape, grid.pixel_arcmin, stencil.steps, strict=True)):
            inward = np.minimum(np.arange(n), np.arange(n)[::-1]) + 1 - step
            width = min(max(_EDGE_ARCMIN / pixel, 4), n / 5)
            window *= np.expand_dims(_ramp(inward / width), 1 - axis)
            smooth &= width * pixel >= SMOOTH_ARCMIN
    if holes:
        valid = stencil.valid(patch.seen, periodic=True)
        width = max(SMOOTH_ARCMIN, 3 * max(grid.pixel_arcmin))
        margin = int(width / min(grid.pixel_arcmin)) + 1 if patch.periodic else 0
        distance = distance_transform_edt(np.pad(valid, margin, "wrap"), sampling=grid.pixel_arcmin)
        distance = distance[margin:, margin:][: grid.shape[0], : grid.shape[1]].astype(np.float32)
        while width > min(grid.pixel_arcmin) and (distance > 0.7 * width).sum() < 0.4 * valid.sum():
            width, smooth = width / 1.5, False
        window *= _ramp(distance / width)
    return window, bool(smooth)


def _ramp(x: Array) -> Array:
    x = x.clip(0, 1)
    return x * x * (3 - 2 * x)
