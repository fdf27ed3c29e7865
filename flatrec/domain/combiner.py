"""The maps of several bands on one flat patch, combined mode by mode.

Weights that depend on l ring about holes and edges. So every band's are first filled, in one way and under one mask:
whatever has the same pattern in all bands then rings alike in all, and the weights keep it or null it as they do
elsewhere. Beams make those patterns differ. The CMB is too smooth for that to matter, but the tSZ is not. So before
anything is deprojected the sharper bands are smoothed to a common beam, and the rim that this spoils is masked.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.ndimage import binary_dilation

from flatrec.arrays import Array
from flatrec.instrument.combined import Combined
from flatrec.instrument.footprint import Footprint
from flatrec.instrument.ilc import Product
from flatrec.sky import fft
from flatrec.sky.edges import Inpainting
from flatrec.sky.fields import E, T
from flatrec.sky.grid import ARCMIN, Grid, modulus

_FILL_ARCMIN = 16.0  # a fill falls to 0 this far from the data
_RESAMPLED_RIM = 2  # pixels under the mask of a tile, which still hold data or the fill that their ringing is of
_WIDE_BEAM = 0.3  # of the combined map's at lmax. A band with less counts only at scales that a hole does not reach.
# With 2σ, or with one pixel, up to 2 % of the tSZ is left in the first pixel that is kept.
_RIM_SIGMAS = 3.0  # of the smoothing
_RIM_PIXELS = 2.0  # at least, since on coarse pixels the smoothing has tails


def common_beam(combined: Combined) -> int | None:
    """The band to whose beam the sharper ones are smoothed; None if none is."""
    products = [*combined.products.values(), *filter(None, [combined.second])]
    if not any(product.deproject for product in products):
        return None
    beams = _beams_at_lmax(combined)
    widest = int(np.where(beams > _WIDE_BEAM * beams[combined.ilc.base], beams, np.inf).argmin())
    return widest if beams[widest] < beams.max() else None


def without_rim(seen: Array, grid: Grid, combined: Combined, *, periodic: bool) -> Array:
    """The pixels of the combined map, from those in which every band has data."""
    if (common := common_beam(combined)) is None:
        return seen
    beams = _beams_at_lmax(combined)
    sigma = np.sqrt(2 * np.log(beams.max() / beams[common])) / combined.ilc.range(T)[1]
    # A pixel's centre is half a pixel farther from the data's edge than the rim reaches.
    rows, columns = (max(_RIM_PIXELS, _RIM_SIGMAS * sigma / (side * ARCMIN) + 0.5) for side in grid.pixel_arcmin)
    y, x = np.ogrid[-int(rows) : int(rows) + 1, -int(columns) : int(columns) + 1]
    margins = (int(rows), int(rows)), (int(columns), int(columns))
    lacking = ~np.pad(seen, margins, "wrap" if periodic else "constant")
    spoilt = binary_dilation(lacking, np.hypot(y / rows, x / columns) <= 1)
    return ~spoilt[int(rows) : -int(rows), int(columns) : -int(columns)]


def _beams_at_lmax(combined: Combined) -> Array:
    last = np.array(float(combined.ilc.range(T)[1]))
    return np.array([each.beam_at(T, last) for each in combined.ilc.experiments])


class Combiner:
    """For bands that all have data where `common` does. `resampled` maps run on a little way under its mask."""

    def __init__(self, combined: Combined, common: Footprint, *, resampled: bool):
        self._combined, self._common, self._resampled = combined, common, resampled
        self.grid = common.padded.grid
        self._reach = [int(_FILL_ARCMIN / side) + 1 for side in self.grid.pixel_arcmin]
        self._fill = _Fill(common, common.seen, self._reach)
        self._gains: dict[Product, Array] = {}

    @property
    def nbytes(self) -> float:
        """Once it has been used: the gains of T and of P, and about as much for the fills."""
        return 8 * len(self._combined.ilc.experiments) * self.grid.shape[0] * self.grid.shape[1]

    def __call__(self, bands: Sequence[Array]) -> tuple[Array, Array | None]:
        """From each band's Stokes maps (n, ny, nx): the combined ones, and any second temperature map (1, ny, nx)."""
        combined, shape = self._combined, (self.grid.shape[0], self.grid.shape[1] // 2 + 1)
        total, second = np.zeros((len(combined.fields), *shape), np.complex64), np.zeros((1, *shape), np.complex64)
        # E and B share their gains, and so Q and U can take those themselves.
        products = [combined.products[min(field, E)] for field in combined.fields]
        for number, maps in enumerate(bands):
            modes = fft.rfft2(self._prepared(number, maps))
            if combined.second is not None:
                second += self._gains_of(combined.second)[number] * modes[:1]
            for sum_so_far, plane, product in zip(total, modes, products, strict=True):
                sum_so_far += self._gains_of(product)[number] * plane
        return self._maps(total), None if combined.second is None else self._maps(second)

    def filled(self, maps: Array) -> Array:
        """On the padded grid."""
        return self._fill(maps)

    def _prepared(self, number: int, maps: Array) -> Array:
        """This band's maps with their holes filled, and with T at any common beam."""
        if len(maps) == 2 or self._smoothing is None:
            return self._fill(maps)
        temperature = self._fill_to_smooth(maps[:1])
        if (kernel := self._smoothing[number]) is not None:
            temperature = fft.irfft2(kernel * fft.rfft2(temperature), self.grid.shape)
        temperature = self._refill(self._common.crop(temperature))
        return temperature if len(maps) == 1 else np.concatenate([temperature, self._fill(maps[1:])])

    def _maps(self, modes: Array) -> Array:
        return self._common.crop(fft.irfft2(modes, self.grid.shape)).astype(float)

    def _gains_of(self, product: Product) -> Array:
        """(bands, half plane), for the modes of the prepared maps."""
        if product not in self._gains:
            ilc, (lx, ly) = self._combined.ilc, self.grid.half_plane()
            if ilc.isotropic:
                table, l = ilc.gains(product, *ilc.along_a_ray()), modulus(lx, ly)
                gains = np.array([np.interp(l, np.arange(len(table)), column) for column in table.T])
            else:
                gains = np.moveaxis(ilc.gains(product, lx, ly), -1, 0)
            for number, kernel in enumerate(self._smoothing or () if product.field == T else ()):
                gains[number] /= 1 if kernel is None else kernel
            self._gains[product] = np.ascontiguousarray(gains, "f")
        return self._gains[product]

    @cached_property
    def _smoothing(self) -> list[Array | None] | None:
        """For each band that is sharper than the common beam, the factor on its modes of T."""
        ilc = self._combined.ilc
        if (common := common_beam(self._combined)) is None or self._common.padded.seen.all():
            return None
        l, beams = modulus(*ilc.within_reach(*self.grid.half_plane())), _beams_at_lmax(self._combined)
        wider = ilc.experiments[common]
        # The beam of a band that is not used so far may end early. Any kernel will do there, but for 0.
        l = np.minimum(l, np.flatnonzero(wider.beam_at(T, np.arange(ilc.reach + 1.0)) > 0)[-1])
        target = wider.beam_at(T, l)
        sharper = beams > beams[common]
        return [
            (target / each.beam_at(T, l)).astype("f") if is_sharper else None
            for each, is_sharper in zip(ilc.experiments, sharper, strict=True)
        ]

    @cached_property
    def _fill_to_smooth(self) -> "_Fill":
        if not self._resampled:
            return self._fill
        known = binary_dilation(self._common.seen, np.ones((3, 3)), _RESAMPLED_RIM)
        return _Fill(self._common, known, self._reach)

    @cached_property
    def _refill(self) -> "_Fill":
        common = self._common
        return _Fill(
            common, without_rim(common.seen, common.grid, self._combined, periodic=common.periodic), self._reach
        )


class _Fill:
    """From Stokes maps that are `known` in some pixels of a footprint, to smooth ones on its padded grid."""

    def __init__(self, footprint: Footprint, known: Array, reach: Sequence[int]):
        self._footprint, self._known = footprint, known
        self._inpainting = Inpainting(footprint.pad(known), reach)

    def __call__(self, maps: Array) -> Array:
        """Far from the data T falls to its mean, since each band has a zero level of its own."""
        mean = 0.0 if len(maps) == 2 else float(maps[0][self._known].mean())
        filled = np.zeros((len(maps), *self._footprint.padded.grid.shape), "f")
        for plane, image, level in zip(self._footprint.crop(filled), maps, (mean, 0, 0), strict=False):
            np.subtract(image, level, out=plane, where=self._known)
        self._inpainting(filled)
        filled[0] += mean
        return filled
