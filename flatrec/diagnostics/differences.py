"""The spectra between several bands, in a basis that sets the CMB apart.

In each mode the bands' maps d become z = A d. All but the last of z are differences of bands at a common beam, which
hold no CMB; the last is their ILC. A also whitens them, so if the model is right ⟨z zᵀ⟩ = 1, under any window. A band
that sees more of the sky than is stated leaves CMB in the differences, which then correlate with the ILC.

Q and U share their A, and count as one complex field Q + iU. So nothing depends on telling E from B under a mask.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter

from flatrec.arrays import Array
from flatrec.diagnostics.band_model import BandCovariance
from flatrec.filtering.model import Covariance
from flatrec.instrument.footprint import Footprint
from flatrec.instrument.ilc import Ilc
from flatrec.io.store.records import Record
from flatrec.sky import fft
from flatrec.sky.edges import Inpainting
from flatrec.sky.fields import E, T
from flatrec.sky.grid import ARCMIN, modulus

RINGS = 40  # over the range of l. They resolve the acoustic peaks, which tell the CMB from any error of the model.
_SAMPLES = 128  # modes of each ring, over which the responses are averaged
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_ROLL_OFF = 0.2  # of lmax: A falls to 0 over this much beyond it, since a sharp cut would ring far from each hole
# In wavelengths of lmax, which is 7′ at l = 3000. A fill is not the sky through a beam, and A spreads it this far.
# With a taper of 1 about the holes, the gains of a map in tiles are off by 0.4σ; with 2, by no more than 0.1σ.
_FILL, _HOLE_TAPER, _EDGE_TAPER = 2.0, 2.0, 3.0


@dataclass(frozen=True)
class BandSpectra(Record):
    """Sums over modes, which therefore add over tiles. Each is by field (T, P or both) and ring, for n bands.

    mode_weight, mode_variance: the sums of the modes' weights and of their squares.
    multipole: that of l.
    excess_power: (n, n), that of z z† less what the model expects.
    cmb_response, foreground_response: (n, n, n, n), that of A_ai C_ij A_bj, for their covariance C in the maps.
    model_errors: (errors, n, n), that of the change in z z† by 1σ of each error that the model may have.
    """

    mode_weight: Array
    mode_variance: Array
    multipole: Array
    excess_power: Array
    cmb_response: Array
    foreground_response: Array
    model_errors: Array

    @classmethod
    def total(cls, tiles: Sequence[Self]) -> Self:
        return cls(**{name: reduce(np.add, (tile.arrays[name] for tile in tiles)) for name in tiles[0].arrays})


class Differences:
    """Measures the `BandSpectra` of one tile. Its `bands` have their footprints, and `covariances` their models.

    seen: the pixels to use, in which all bands have data. share: the tile's weight in each pixel.
    """

    def __init__(
        self, ilc: Ilc, bands: Sequence[Footprint], covariances: Sequence[Covariance], seen: Array, share: Array | float
    ):
        self._common = common = Footprint(bands[0].grid, seen, periodic=bands[0].periodic)
        fields = [field for field in (T, E) if field in covariances[0].fields]
        wavelength = 2 * np.pi / max(ilc.range(field)[1] for field in fields) / ARCMIN
        reach = [int(_FILL * wavelength / side) + 1 for side in common.grid.pixel_arcmin]
        self._fill = Inpainting(common.padded.seen, reach)
        taper = _taper(common, reach, wavelength)
        self._fields = []
        for field in fields:
            variances = np.array([seen * band.relative_rms((field,))[0] ** 2 for band in bands])
            window = _Window.of(common, taper, variances, share)
            local = replace(ilc, local_noise={field: window.depths})
            self._fields.append(_Field(BandCovariance(local, covariances, field), common.padded, window))

    def __call__(self, bands: Sequence[Array]) -> BandSpectra:
        """From each band's Stokes maps."""
        filled = np.array([self._filled(maps) for maps in bands])
        return BandSpectra.stack([field.spectra(filled) for field in self._fields])

    def _filled(self, maps: Array) -> Array:
        seen = self._common.seen
        means = maps[:, seen].mean(axis=1, dtype=float)
        filled = self._common.pad(np.where(seen, maps - means[:, None, None], 0.0))
        self._fill(filled)
        return filled


def _taper(common: Footprint, reach: Sequence[int], wavelength: float) -> Array:
    """On the map's own pixels. It is wider at the gaps that a fill does not bridge."""
    size, mode = [2 * n + 1 for n in reach], "wrap" if common.periodic else "nearest"
    outline = replace(common, mask=minimum_filter(maximum_filter(common.seen, size, mode=mode), size, mode=mode))
    window = np.ones(common.grid.shape)
    for footprint, width in (common, _HOLE_TAPER), (outline, _EDGE_TAPER):
        if (taper := footprint.taper(width * wavelength)) is not None:
            window *= footprint.crop(taper)
    return window


class _Window(NamedTuple):
    """`image` is on the padded grid. `depths` are the bands' white noise powers under it, over those stated.

    weight: what one mode of that grid adds to the sum of the weights.
    overlaps: the same for their squares, times each pair of patterns: each band's white noise, and last an even one.
    """

    image: Array
    depths: Array
    weight: float
    overlaps: Array

    @classmethod
    def of(cls, common: Footprint, taper: Array, variances: Array, share: Array | float) -> Self:
        """For the bands' `variances` (n, ny, nx) over those at their mean depths."""
        # The inverse variance of a difference that is half white noise: shallow pixels cannot swamp the rest.
        weights = taper**2 / (1 + variances.mean(axis=0))
        image, pixels = common.pad(np.sqrt(share * weights)), np.prod(common.padded.grid.shape)
        if (total := np.sum(share * weights)) == 0:
            return cls(image, np.ones(len(variances)), 0.0, np.zeros((len(variances) + 1,) * 2))
        depths = np.sum(share * weights * variances, axis=(1, 2)) / total
        # Tiles that overlap see the same noise, so it is the sum of their weights that is squared: the share is not.
        patterns = np.array([*(variances / depths[:, None, None]), np.ones(taper.shape)])
        overlaps = np.einsum("iyx,jyx->ij", patterns * share * weights**2, patterns)
        return cls(image, depths, total / pixels, overlaps / pixels)

    def variance(self, white_shares: Array) -> Array:
        """Of the product of a difference with the ILC, for the difference in which uneven depth raises it most.

        white_shares: (..., rows of z, bands), the share of a row's power that is each band's white noise.
        """
        shares = np.concatenate([white_shares, 1 - white_shares.sum(axis=-1, keepdims=True)], axis=-1)
        return np.einsum("...ai,ij,...j->...a", shares[..., :-1, :], self.overlaps, shares[..., -1, :]).max(axis=-1)


class _Field:
    """T, or Q + iU."""

    def __init__(self, model: BandCovariance, padded: Footprint, window: _Window):
        self._grid, self._window = padded.grid, window
        self._stokes = slice(1) if model.field == T else slice(-2, None)
        first, last = model.ilc.range(model.field)
        lx, ly = np.broadcast_arrays(*self._grid.half_plane())
        l, used = modulus(lx, ly), model.compared(lx, ly)
        passed = _passed(model, lx, ly)
        self._passed = passed > 0
        basis = model.basis(lx[self._passed], ly[self._passed])
        self._filter = basis * passed[self._passed, None, None]

        self._used = used & (lx != 0)  # each mode of the half plane then stands for two real ones
        self._ring = np.minimum((l[self._used] - first) * RINGS // (last - first), RINGS - 1).astype(int)
        self._expected = self._expectation(model, lx[self._used], ly[self._used], basis[self._used[self._passed]])

    def spectra(self, filled: Array) -> BandSpectra:
        """From the maps (bands, Stokes, ny, nx)."""
        modes = fft.rfft2(filled[:, self._stokes])
        whitened = np.zeros_like(modes)
        whitened[..., self._passed] = np.einsum("mai,ism->asm", self._filter, modes[..., self._passed])
        images = self._window.image * fft.irfft2(whitened, self._grid.shape)
        z = fft.rfft2(images)[..., self._used] * np.sqrt(self._grid.area)
        products = np.einsum("asm,bsm->mab", z, z.conj()).real.astype(complex)
        if z.shape[1] == 2:
            turned = np.einsum("am,bm->mab", z[:, 1], z[:, 0].conj()).real
            products += 1j * (turned - np.swapaxes(turned, 1, 2))
        return replace(self._expected, excess_power=self._expected.excess_power + 2 * self._by_ring(products))

    def _expectation(self, model: BandCovariance, lx: Array, ly: Array, basis: Array) -> BandSpectra:
        """The spectra of maps that are 0."""
        real_modes = 2 if model.field == T else 4
        counts = np.bincount(self._ring, minlength=RINGS)
        each, weight = real_modes * self._window.weight, real_modes * self._window.weight * counts
        power = basis @ model.total(lx, ly) @ np.swapaxes(basis, 1, 2)
        variance = real_modes * self._by_ring(self._window.variance(basis**2 * model.white_noise))
        multipole = each * self._by_ring(modulus(lx, ly))

        bands = basis.shape[-1]
        cmb, foregrounds = np.zeros((2, RINGS, bands, bands, bands, bands))
        errors = np.zeros((RINGS, model.error_count, bands, bands))
        if counts.any():
            sample = np.array(list(self._samples()))
            spread_x, spread_y = self._spread()
            lx, ly, held = lx[sample] + spread_x, ly[sample] + spread_y, counts > 0
            basis = model.basis(lx, ly) * _passed(model, lx, ly)[..., None, None]
            pairs = np.einsum("r,rmai,rmbj->rijmab", weight[held] / _SAMPLES, basis, basis)
            cmb[held] = np.einsum("rijmab,rmij->raibj", pairs, model.cmb(lx, ly))
            foregrounds[held] = np.einsum("rijmab,rmij->raibj", pairs, model.foregrounds(lx, ly))
            for number, error in enumerate(model.errors(lx, ly)):
                if error.any():
                    errors[held, number] = np.einsum("rijmab,rmij->rab", pairs, error)
        return BandSpectra(weight, variance, multipole, -each * self._by_ring(power), cmb, foregrounds, errors)

    def _samples(self) -> Iterator[Array]:
        """For each ring that has any, modes that are spread evenly over it."""
        for ring in np.unique(self._ring):
            members = np.flatnonzero(self._ring == ring)
            yield members[((np.arange(_SAMPLES) + 0.5) * members.size / _SAMPLES).astype(int)]

    def _spread(self) -> tuple[Array, Array]:
        """Steps in lx and ly, one for each sample, that are distributed as the window moves power between modes."""
        lx, ly = np.broadcast_arrays(*self._grid.half_plane())
        power = abs(fft.rfft2(self._window.image)) ** 2 * np.where(lx == 0, 1, 2)
        outward = np.argsort(modulus(lx, ly), axis=None, kind="stable")
        cumulative = np.cumsum(power.ravel()[outward])
        # Irrational steps keep the quantiles apart from the order of the samples. Each serves l and −l in turn.
        quantiles = (np.arange(_SAMPLES) // 2 + 0.5) * _GOLDEN_RATIO % 1
        chosen, sign = outward[np.searchsorted(cumulative, quantiles * cumulative[-1])], (-1) ** np.arange(_SAMPLES)
        return sign * lx.ravel()[chosen], sign * ly.ravel()[chosen]

    def _by_ring(self, values: Array) -> Array:
        sums = np.zeros((RINGS, *values.shape[1:]), values.dtype)
        np.add.at(sums, self._ring, values)
        return sums


def _passed(model: BandCovariance, lx: Array, ly: Array) -> Array:
    """The factor on A: 1 in the modes that are compared, and falling smoothly to 0 beyond their range."""
    (first, last), l = model.ilc.range(model.field), modulus(lx, ly)
    cut = (l >= first) & (l <= last) & ~model.compared(lx, ly)  # what the user cuts may hold anything
    return ~cut * _ramp(l / first) * _ramp((1 + _ROLL_OFF - l / last) / _ROLL_OFF)


def _ramp(x: Array) -> Array:
    return np.sin(np.pi / 2 * x.clip(0, 1)) ** 2
