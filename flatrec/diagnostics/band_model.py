"""The covariance of several bands in each mode, and the ways in which a real survey's may differ from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flatrec.arrays import Array
from flatrec.filtering.model import Covariance
from flatrec.instrument.ilc import Ilc
from flatrec.sky.fields import B, E, T
from flatrec.sky.grid import modulus

# Each at 1σ. The differences of the bands measure most of them far better, so these need only be generous.
_FOREGROUND = 1.0  # of a component's power: Galactic dust and the sources left by a flux cut vary that much
_FOREGROUND_SED = 0.1  # of its brightness in one band, as from 0.2 in a spectral index over the step between two
_TILT = 0.3  # in the power of l, of a foreground or of one band's atmosphere
_WHITE = 0.1  # of a band's noise in µK·arcmin. Much more is a finding of that band's own check.
_ATMOSPHERE = 0.2  # of the rms of its noise above that
_CORRELATION = 0.3  # in artanh of the correlation of two bands' atmospheres, which cannot pass 1: 0.9 ± 0.06, 0 ± 0.3

_LEFT_OUT = 1e8  # the factor on a band's variance in the modes that it is not to be used for


@dataclass(frozen=True, eq=False)
class BandCovariance:
    """Of T, or with `field` = E of Q and U alike. Matrices are (..., bands, bands), as they are in the maps."""

    ilc: Ilc
    covariances: Sequence[Covariance]
    field: int

    def compared(self, lx: Array, ly: Array) -> Array:
        """The modes that any band is used for."""
        return np.any([each.used(self.field, lx, ly) for each in self.ilc.experiments], axis=0)

    def basis(self, lx: Array, ly: Array) -> Array:
        """A, whose rows make the whitened differences from the base band, and last the whitened ILC."""
        lx, ly = self.ilc.within_reach(lx, ly)
        base, bands = self.ilc.base, np.arange(len(self.covariances))
        differences = np.tile(np.eye(bands.size), (*lx.shape, 1, 1))
        responses = self.ilc.responses(self.field, lx, ly)
        differences[..., base] = -responses / responses[..., base, None]
        differences[..., base, base] = 1
        differences = differences[..., [*np.delete(bands, base), base], :]
        covariance = self.total(lx, ly)
        covariance[..., bands, bands] *= np.where(self.ilc.in_use(self.field, lx, ly), 1, _LEFT_OUT)
        factor = np.linalg.cholesky(differences @ covariance @ np.swapaxes(differences, -1, -2))
        return np.linalg.solve(factor, differences)

    def total(self, lx: Array, ly: Array) -> Array:
        return self.cmb(lx, ly) + self.foregrounds(lx, ly) + self._noise(lx, ly)

    def cmb(self, lx: Array, ly: Array) -> Array:
        spectra = self.covariances[self.ilc.base].cmb(modulus(lx, ly))
        power = np.mean([spectra[field, field] for field in self._fields], axis=0)
        return power[..., None, None] * self._windows(lx, ly)

    def foregrounds(self, lx: Array, ly: Array) -> Array:
        return self._foregrounds[self._row(lx, ly)] * self._windows(lx, ly)

    @property
    def white_noise(self) -> Array:
        """Each band's power."""
        levels = np.array([each.white_noise(self.field) for each in self.ilc.experiments])
        return levels * self.ilc.local_noise[self.field]

    @property
    def error_count(self) -> int:
        """How many `errors` there are: the same for T and P, and for every tile."""
        bands = len(self.covariances)
        return len(self._components) * (2 + bands) + 3 * bands + bands * (bands - 1) // 2

    def errors(self, lx: Array, ly: Array) -> Iterator[Array]:
        """The change in the covariance by 1σ of each thing that the model may have wrong."""
        one = np.eye(len(self.covariances))
        louder = one[:, :, None] + one[:, None, :]  # by band: the change of power with that band's amplitude
        slope = np.log(np.maximum(modulus(lx, ly), 1) / np.mean(self.ilc.range(self.field)))[..., None, None]
        row, windows = self._row(lx, ly), self._windows(lx, ly)
        for table in self._components:
            power = table[row] * windows
            yield _FOREGROUND * power
            yield _TILT * slope * power
            yield from (_FOREGROUND_SED * band * power for band in louder)
        white = np.diag(self.white_noise)
        atmosphere = self._noise(lx, ly) - white
        for band in louder:
            yield np.broadcast_to(_WHITE * band * white, atmosphere.shape)
            yield _ATMOSPHERE * band * atmosphere
            yield _TILT * slope * band / 2 * atmosphere
        rms = np.sqrt(np.einsum("...ii->...i", atmosphere).clip(0))
        for i, j in zip(*np.triu_indices(len(one), 1), strict=True):
            pair = np.outer(one[i], one[j]) + np.outer(one[j], one[i])
            change = _CORRELATION * (1 - self.ilc.sky.correlation[i, j] ** 2)
            yield change * (rms[..., i] * rms[..., j])[..., None, None] * pair

    @property
    def _fields(self) -> tuple[int, ...]:
        return (T,) if self.field == T else (E, B)

    def _noise(self, lx: Array, ly: Array) -> Array:
        return np.mean([self.ilc.noise(field, lx, ly) for field in self._fields], axis=0)

    def _windows(self, lx: Array, ly: Array) -> Array:
        windows = np.stack([each.window(self.field, lx, ly) for each in self.covariances], axis=-1)
        return windows[..., :, None] * windows[..., None, :]

    def _row(self, lx: Array, ly: Array) -> Array:
        return np.minimum(np.rint(modulus(lx, ly)).astype(int), self.ilc.reach)

    @cached_property
    def _foregrounds(self) -> Array:
        return np.mean([self.ilc.sky.power(field, self.ilc.reach) for field in self._fields], axis=0)

    @cached_property
    def _components(self) -> list[Array]:
        """C_l (l from 0, bands, bands) of each foreground. Those that have no polarization are 0 in P."""
        sky, l = self.ilc.sky, np.arange(self.ilc.reach + 1.0)
        spectra = {pair: sky.foregrounds.components(pair, sky.bandpasses, l) for pair in ("tt", "ee", "bb")}
        pairs = ("tt",) if self.field == T else ("ee", "bb")
        tables = []
        for name, of_t in spectra["tt"].items():
            if any(name in each and each[name].any() for each in spectra.values()):
                power = np.mean([spectra[pair].get(name, 0 * of_t) for pair in pairs], axis=0)
                tables.append(np.moveaxis(power, -1, 0))
        return tables
