"""Which pixels of a map hold data, and how deep they are."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.ndimage import distance_transform_edt

from flatrec.arrays import Array
from flatrec.errors import AllMasked, InputError
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.measured import MeasuredNoise
from flatrec.sky import fft
from flatrec.sky.curve import fingerprint
from flatrec.sky.fields import E, T
from flatrec.sky.grid import ARCMIN, Grid
from flatrec.sky.matrix import PixelMatrix

_DEPTHS = 1e-2, 1e4  # µK·arcmin: beyond these, an ivar map is in another unit
_EDGE_TAPER_ARCMIN = 60.0
_HOLE_TAPER_ARCMIN = 15.0  # around many holes, a wide taper loses more area than its smoothness is worth
GAP_ARCMIN = 60.0  # about the CMB's correlation length


@dataclass(frozen=True, eq=False)
class Footprint:
    """mask: (ny, nx), positive where there are data; a taper also takes its fractions as weights.
    ivar: the inverse variance of each pixel's white noise in µK⁻², 0 where there are no data. Either
        (2, ny, nx), for T and for each of Q and U, or one map, for the first Stokes map of the data.
    periodic: whether the sky wraps around the map's edges.
    gap_arcmin: for a cut-out, the least distance between its opposite edges once it is padded.
    relative: whether ivar is only a pattern, which waits for `levelled` to give it a scale.
    anisotropy: (a, b) by pixel, where the covariance of Q and U is [[1 + a, b], [b, 1 − a]] over their ivar.
    measured: the noise that simulations are to have, where that is not the experiment's.
    block: how many pixels, each way, the cut-sky filter takes as one. It divides the padded grid.
    mean_ivar: the depth that estimates are normalised to, if that is a whole survey's and not the mean of these pixels.
    """

    grid: Grid
    mask: Array | None = None
    ivar: Array | None = None
    periodic: bool = True
    gap_arcmin: float = GAP_ARCMIN
    relative: bool = False
    anisotropy: Array | None = None
    measured: MeasuredNoise | None = None
    block: int = 1
    mean_ivar: Array | None = None

    def __post_init__(self) -> None:
        for name, most in ("mask", 1), ("ivar", 2):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, self._checked(name, most))
        if self.mask is not None:
            mask = self.mask[0] / max(self.mask.max(), np.finfo(float).tiny)
            object.__setattr__(self, "mask", None if (mask == 1).all() else mask)
        if not self.even and not self.seen.any():
            raise AllMasked

    def _checked(self, name: str, most: int) -> Array:
        if isinstance(getattr(self, name), str | os.PathLike):
            raise InputError(f"Here {name} is an array. For files, use Reconstructor.for_map.")
        values: Array = np.ma.filled(np.ma.asarray(getattr(self, name), float), 0)
        if values.shape not in (self.grid.shape, *[(n + 1, *self.grid.shape) for n in range(most)]):
            raise InputError(f"{name} has shape {values.shape}, but the map has {self.grid.shape}. Use its pixels.")
        values = np.where(np.isnan(values), 0, values).reshape(-1, *self.grid.shape)
        if (values < 0).any() or np.isinf(values).any():
            raise InputError(f"{name} is negative or infinite in places. Use 0 for pixels that have no data.")
        return values

    @property
    def even(self) -> bool:
        """Whether every pixel has data of the same depth."""
        return self.mask is None and self.ivar is None

    @property
    def whole(self) -> bool:
        """Whether it is also without edges, so that the filter is diagonal in Fourier space."""
        return self.even and self.periodic

    @cached_property
    def seen(self) -> Array:
        """The pixels in which every Stokes map has data."""
        seen = np.ones(self.grid.shape, bool) if self.mask is None else self.mask > 0
        return seen if self.ivar is None else seen & (self.ivar > 0).all(axis=0)

    @cached_property
    def uneven(self) -> bool:
        """Whether the depth varies by enough to matter to a filter of φ."""
        return self.ivar is not None and any(
            np.mean((ivar[self.seen] / mean - 1) ** 2) > 0.05**2
            for ivar, mean in zip(self.ivar, self.depth, strict=True)
        )

    @cached_property
    def observed_area(self) -> float:
        """In steradians."""
        return np.count_nonzero(self.seen) * self.grid.pixel_area

    @cached_property
    def padded(self) -> Self:
        """The same data in the corner of a periodic grid, whose other pixels are masked."""
        if self.periodic:
            return self
        sizes = []
        for axis, (n, pixel) in enumerate(zip(self.grid.shape, self.grid.pixel_arcmin, strict=True)):
            used = np.flatnonzero(self.seen.any(axis=1 - axis))
            least = max(n, used[-1] - used[0] + 1 + np.ceil(self.gap_arcmin / pixel))
            sizes.append(self.block * fft.fast_size(np.ceil(least / self.block)))
        return self.embedded(Grid((sizes[0], sizes[1]), self.grid.pixel_arcmin))

    @property
    def padded_whole(self) -> Self:
        """The same, on a grid that does not depend on the mask, and so is that of any map of these pixels."""
        return self.embedded(replace(self, mask=None, ivar=None).padded.grid)

    def embedded(self, grid: Grid) -> Self:
        """In the corner of this periodic grid."""
        if self.periodic:
            return self
        mask = _extended(np.ones(self.grid.shape) if self.mask is None else self.mask, grid)
        ivar, anisotropy = (None if maps is None else _extended(maps, grid) for maps in (self.ivar, self.anisotropy))
        return replace(self, grid=grid, mask=mask, ivar=ivar, periodic=True, anisotropy=anisotropy)

    def with_gap(self, arcmin: float | None) -> Self:
        if self.periodic or arcmin is None or arcmin == self.gap_arcmin:
            return self
        return replace(self, gap_arcmin=arcmin)

    def pad(self, maps: Array) -> Array:
        """Maps (..., ny, nx) on the padded grid. Those that are already on it pass through."""
        return maps if maps.shape[-2:] == self.padded.grid.shape else _extended(maps, self.padded.grid)

    def crop(self, maps: Array) -> Array:
        """The inverse of `pad`."""
        return maps[..., : self.grid.shape[0], : self.grid.shape[1]]

    def masked(self, maps: Array) -> Array:
        """From the padded grid to the map's own pixels, with 0 under the mask."""
        return self.crop(maps) if self.mask is None else self.crop(maps) * (self.mask > 0)

    def taper(self, width_arcmin: float | None = None) -> Array | None:
        """A window on the padded grid that rises from each edge and hole to 1, or None if there are none.

        A mask with fractional values is taken as already apodized, and only the map's edges are added.
        """
        if self.periodic and self.seen.all() and self.mask is None:
            return None
        apodized = self.mask is not None and ((self.mask > 0) & (self.mask < 1)).any()
        holes = Footprint(self.grid, None, self.ivar) if apodized else self
        sides = np.multiply(self.grid.shape, self.grid.pixel_arcmin)
        default = _EDGE_TAPER_ARCMIN if holes.seen.all() else _HOLE_TAPER_ARCMIN
        width = min(width_arcmin or default, sides.min() / 8)
        if not holes.seen.all():
            margin = int(np.ceil(width / min(self.grid.pixel_arcmin))) + 1
            seen = np.pad(holes.seen, margin, "wrap" if self.periodic else "constant")
            distance = distance_transform_edt(seen, sampling=self.grid.pixel_arcmin)
            window = _ramp(distance[margin:-margin, margin:-margin] / width)
        elif self.periodic:
            window = np.ones(self.grid.shape)
        else:
            y, x = (np.minimum(np.arange(1, n + 1), np.arange(n, 0, -1)) for n in self.grid.shape)
            dy, dx = self.grid.pixel_arcmin
            window = np.outer(_ramp(y * dy / width), _ramp(x * dx / width))
        return self.pad(window * self.mask if apodized else window)

    def require_ivar_of_p(self) -> None:
        """For Q and U that are used without a T that is also about: a single ivar map could be that of either."""
        if self.ivar is not None and len(self.ivar) == 1:
            raise InputError(
                "Only Q and U are used, so it is unclear whether the one ivar map is T's or theirs. "
                "Give two, for T and then for P; the first is then only a mask."
            )

    def calibrated(self, experiment: Experiment, fields: tuple[int, ...]) -> Experiment:
        """The experiment with its noise scaled to the mean of ivar: ivar sets the level, and it the shape."""
        if self.ivar is None:
            return experiment
        white = [experiment.white_noise(field) for field in (T, E) if field in fields]
        if min(white) == 0:
            raise InputError("With ivar, the experiment's noise sets only a shape: give any level above 0.")
        levels = self.grid.pixel_area / self.depth
        if not _DEPTHS[0] < (depth := np.sqrt(levels.min()) / ARCMIN) < _DEPTHS[1]:
            raise InputError(
                f"By ivar the noise is {depth:.2g} µK·arcmin. Give the inverse variance of a pixel, in µK⁻²; "
                "or --relative-ivar, if it is only a pattern."
            )
        if len(levels) == 1:
            return experiment.with_noise_scaled(levels[0] / white[0], levels[0] / white[0])
        return experiment.with_noise_scaled(levels[0] / white[0], levels[1] / white[-1])

    def levelled(self, experiment: Experiment, fields: tuple[int, ...]) -> Self:
        """The reverse of `calibrated`: with ivar scaled so that its mean is the experiment's white noise."""
        if self.ivar is None:
            return self
        white = np.array([experiment.white_noise(field) for field in (T, E) if field in fields])
        if white.min() == 0:
            raise InputError("This ivar map takes its level from the experiment's noise. Give that above 0.")
        # One map serves T and P at the experiment's ratio. Of two, a field that is not in use is only a mask.
        factors = self.grid.pixel_area / (self.depth[[0, -1]] if len(white) == 2 else self.depth) / white
        own = factors[: len(self.ivar)] if len(white) == 2 else factors[[0 if T in fields else -1]]
        if np.allclose(own, 1, rtol=1e-9, atol=0) and not self.relative:
            return self
        mean = None if self.mean_ivar is None else self.mean_ivar * own
        return replace(self, ivar=self.ivar * own[:, None, None], relative=False, mean_ivar=mean)

    def variance(self, experiment: Experiment, fields: tuple[int, ...]) -> Array:
        """The white noise variance (n, ny, nx) of each Stokes map's pixels in µK²; infinite with no data."""
        white = np.array([experiment.white_noise(field) for field in fields])[:, None, None]
        if self.ivar is None:
            variance = white / self.grid.pixel_area
        else:
            depth = self.ivar[[int(field != T) for field in fields]] if len(self.ivar) == 2 else self.ivar
            variance = np.divide(1, depth, out=np.full(depth.shape, np.inf), where=depth > 0)
            if len(self.ivar) == 1:
                variance = variance * (white / white[0])
        variance = np.broadcast_to(variance, (len(fields), *self.grid.shape))
        return variance if self.mask is None else np.where(self.mask > 0, variance, np.inf)

    def relative_rms(self, fields: tuple[int, ...]) -> Array:
        """The rms noise (n, ny, nx) of each Stokes map over that at its mean depth; 0 where ivar is 0."""
        if self.ivar is None:
            return np.ones((len(fields), 1, 1))
        planes = [-int(field != T) for field in fields]
        depth, mean = self.ivar[planes], self.depth[planes][:, None, None]
        return np.sqrt(np.divide(mean, depth, out=np.zeros(depth.shape), where=depth > 0))

    @property
    def depth(self) -> Array:
        """The ivar of each plane that counts as the mean one."""
        assert self.ivar is not None
        return self.ivar[:, self.seen].mean(axis=1) if self.mean_ivar is None else self.mean_ivar

    def correlated(self, maps: Array, power: float = 0.5) -> Array:
        """Stokes maps with Q and U times this power of their relative covariance. White noise then has that."""
        if self.anisotropy is None or len(maps) == 1:
            return maps
        return np.concatenate([maps[:-2], PixelMatrix.of(self.anisotropy, lambda value: value**power)(maps[-2:])])

    def __repr__(self) -> str:
        maps = [
            f"{name} {fingerprint(values)}"
            for name in ("mask", "ivar", "anisotropy")
            if (values := getattr(self, name)) is not None
        ]
        maps += [f"noise splits {self.measured.name}"] if self.measured else []
        return ", ".join([*maps, "periodic" if self.periodic else "a cut-out"])


def _ramp(x: Array) -> Array:
    """From 0 to 1 with two continuous derivatives, so that little power leaks to high l or from E to B."""
    x = np.minimum(x, 1)
    return np.where(x < 1, x - np.sin(2 * np.pi * x) / (2 * np.pi), 1)


def _extended(maps: Array, grid: Grid) -> Array:
    result = np.zeros((*maps.shape[:-2], *grid.shape), maps.dtype)
    result[..., : maps.shape[-2], : maps.shape[-1]] = maps
    return result
