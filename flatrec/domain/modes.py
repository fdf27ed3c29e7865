"""The harmonic spaces that joined estimates lie in, and the bins of their spectra.

On a flat patch an estimate is the Fourier modes of φ. On tiles it is the alm of κ. Campaigns store them so.
"""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from flatrec.alm import multipoles, power_of, white_alm
from flatrec.arrays import Array
from flatrec.campaigns.statistics import ratio
from flatrec.sky.binning import Bins, default_edges
from flatrec.sky.grid import Band, half, whole

_RAW_BINS = 20
_LOWEST_ON_TILES = 8  # below this L, joined tiles correlate less well with a curved-sky estimate


class SphereBins:
    """As `Bins`, for alm: each L counts by its 2L + 1 modes. Arrays by mode run over L from 0, and are of κ."""

    to_kappa = 1.0

    def __init__(self, lmax: int, edges: Array):
        self.edges, self.l = edges, np.arange(lmax + 1.0)
        upper = np.append(edges[1:-1], edges[-1] + 0.5)  # the last bin includes its edge
        members = (edges[:-1, None] <= self.l) & (self.l < upper[:, None]) & (self.l > 1)
        counts = 2 * np.arange(lmax + 1) + 1
        self.modes = members @ counts
        self.weights = ratio(members * counts, self.modes[:, None])
        self.centres = self.weights @ self.l

    def __len__(self) -> int:
        return self.edges.size - 1

    def select(self, values: Array) -> Array:
        return np.nan_to_num(values, posinf=0)

    def at_modes(self, L: Array, spectrum: Array) -> Array:
        return self.select(np.interp(self.l, L, spectrum))

    def mean(self, selected: Array) -> Array:
        return self.weights @ selected

    def power(self, first: Array, second: Array, weight: Array | float = 1.0) -> Array:
        return self.mean(power_of(first, second) * weight)


ModeBins = Bins | SphereBins


class Modes(ABC):
    @property
    @abstractmethod
    def l(self) -> Array:
        """The multipole of each mode."""

    @abstractmethod
    def to_phi(self, estimate: Array) -> Array: ...

    @abstractmethod
    def to_kappa(self, estimate: Array) -> Array: ...

    @abstractmethod
    def from_kappa(self, kappa: Array) -> Array: ...

    @abstractmethod
    def stored(self, estimates: Array) -> Array:
        """In the least room. Bins take them so too."""

    @abstractmethod
    def restored(self, stored: Array) -> Array: ...

    @abstractmethod
    def bins(self, edges: Array, n0: Array | None = None) -> ModeBins:
        """Over the modes for which an estimator with this N0 has an estimate."""

    @abstractmethod
    def raw_bins(self) -> ModeBins:
        """For a first look at all the multipoles."""

    @abstractmethod
    def estimated(self, n0: Array) -> Array | bool:
        """Which modes an estimator with this N0 has."""

    @abstractmethod
    def white(self, count: int, rng: np.random.Generator) -> Array:
        """So many independent fields with C_L = 1."""


class FlatModes(Modes):
    def __init__(self, band: Band):
        self._band = band

    @property
    def l(self) -> Array:
        return self._band.l

    def to_phi(self, estimate: Array) -> Array:
        return estimate

    def to_kappa(self, estimate: Array) -> Array:
        return estimate * (self.l**2 / 2).astype(estimate.real.dtype)

    def from_kappa(self, kappa: Array) -> Array:
        return kappa * 2 * self._band.inside / np.maximum(self.l, 1) ** 2

    def stored(self, estimates: Array) -> Array:
        return half(estimates)

    def restored(self, stored: Array) -> Array:
        return whole(stored, self._band.shape)

    def bins(self, edges: Array, n0: Array | None = None) -> Bins:
        return Bins(self._band, edges, None if n0 is None else np.isfinite(n0))

    def raw_bins(self) -> Bins:
        band = self._band
        return Bins(band, default_edges(max(band.grid.fundamental) / 2, band.lmax, _RAW_BINS), band.inside)

    def estimated(self, n0: Array) -> Array:
        return np.isfinite(n0)

    def white(self, count: int, rng: np.random.Generator) -> Array:
        grid = self._band.grid
        return self._band.analyse(rng.standard_normal((count, *grid.shape))) / np.sqrt(grid.pixel_area)


class SphereModes(Modes):
    def __init__(self, lmax: int):
        self.lmax = lmax

    @property
    def l(self) -> Array:
        return multipoles(self.lmax)

    def to_phi(self, estimate: Array) -> Array:
        return estimate * self._potential_per_kappa

    def to_kappa(self, estimate: Array) -> Array:
        return estimate

    def from_kappa(self, kappa: Array) -> Array:
        return kappa

    def stored(self, estimates: Array) -> Array:
        return estimates.astype(np.complex64)

    def restored(self, stored: Array) -> Array:
        return stored

    def bins(self, edges: Array, n0: Array | None = None) -> SphereBins:
        return SphereBins(self.lmax, edges)

    def raw_bins(self) -> SphereBins:
        return SphereBins(self.lmax, default_edges(_LOWEST_ON_TILES, self.lmax, _RAW_BINS))

    def estimated(self, n0: Array) -> bool:
        return True

    def white(self, count: int, rng: np.random.Generator) -> Array:
        return np.array([white_alm(rng, self.lmax) for _ in range(count)])

    @cached_property
    def _potential_per_kappa(self) -> Array:
        l = self.l.astype("f")
        return np.divide(2, l * (l + 1), out=np.zeros(l.shape, "f"), where=l > 1)
