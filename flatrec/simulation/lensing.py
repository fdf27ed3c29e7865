"""Lensed skies on a periodic patch."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning
from flatrec.simulation.gaussian import GaussianCMB
from flatrec.sky import fft
from flatrec.sky.gaussian import white_modes
from flatrec.sky.grid import Band, Grid
from flatrec.sky.remap import DEFAULT_ACCURACY, Remap, deflection, precision_for
from flatrec.sky.spectra import Spectra

_HEADROOM = 2500  # the lensed BB at lmax draws on E and φ this far above it
_LEAST_HEADROOM = 500


def sky_lmax(spectra: Spectra, lmax: int, headroom: int = _HEADROOM) -> int:
    """The band limit of the unlensed sky and of φ."""
    limit = min(lmax + headroom, spectra.unlensed.lmax, spectra.phi.lmax)
    if limit < lmax + _LEAST_HEADROOM:
        message = (
            f"The spectra end at l = {limit}, so simulations lack some lensed power near lmax = {lmax}. "
            f"Use spectra that reach {lmax + headroom}."
        )
        warnings.warn(message, FlatrecWarning, 2)
    return limit


class LensedSkies:
    """Draws unlensed skies and φ on `band`, and lenses them on a grid of its own.

    That grid holds the whole band, however coarse the map's pixels are, so power that lensing moves above
    the band would have to reach twice the headroom above lmax before it aliased back below lmax.
    """

    def __init__(
        self, grid: Grid, spectra: Spectra, lmax: int, *, accuracy: float = DEFAULT_ACCURACY, threads: int = 1
    ):
        limit = sky_lmax(spectra, lmax)
        ny, nx = (fft.fast_size(max(4, 2 * int(limit / step) + 1)) for step in grid.fundamental)
        self.band = Band(grid.resampled((ny, nx)), limit)
        self.dtype = precision_for(accuracy)
        self.unlensed = GaussianCMB(self.band, spectra.unlensed, self.dtype)
        self._phi = np.sqrt(spectra.phi(self.band.l)) * self.band.inside
        self._spectra, self._accuracy, self._threads = spectra, accuracy, threads

    @cached_property
    def exact(self) -> GaussianCMB:
        """It draws what `unlensed` does, in double precision."""
        return GaussianCMB(self.band, self._spectra.unlensed, np.dtype(complex))

    @property
    def phi_power(self) -> Array:
        return self._phi**2

    @property
    def kappa_power(self) -> Array:
        return (self._phi * self.band.l**2 / 2) ** 2

    def potential(self, rng: np.random.Generator) -> Array:
        """The modes of φ."""
        modes = white_modes(self.band, rng)
        modes *= self._phi
        return modes

    def deflection(self, phi: Array, curl: Array | None = None) -> Array:
        """(d_y, d_x) in radians, from the modes of the two potentials."""
        twist = None if curl is None else curl.astype(self.dtype)
        return deflection(self.band, phi.astype(self.dtype), self.band.grid, curl=twist, threads=self._threads)

    def lens(self, spins: Array, displacement: Array) -> Array:
        """T and Q + iU as maps, from their unlensed modes."""
        return Remap(self.band, self.band.grid, displacement, accuracy=self._accuracy, threads=self._threads)(spins)

    def stokes(self, maps: Array) -> Array:
        """The modes of T, Q and U in such maps."""
        t, p = maps
        modes = np.empty((3, *self.band.shape), self.dtype)
        for own, image in zip(modes, (t.real, p.real, p.imag), strict=True):
            fft.unfold(fft.analyse_half(image, self.band.shape, image.dtype, threads=self._threads), own)
        return modes


@dataclass(frozen=True, eq=False)
class Lens:
    """The modes of the potential `phi`, and of any `curl` potential Ω, on the band of the `skies`.

    `distortions` holds the modes of any "alpha" and "tau", which act after the lensing.
    """

    skies: LensedSkies
    phi: Array
    curl: Array | None = None
    distortions: Mapping[str, Array] = field(default_factory=dict)

    @property
    def acts(self) -> bool:
        return self.curl is not None or bool(self.distortions) or bool(self.phi.any())

    def scaled(self, factor: float) -> "Lens":
        lens = replace(self, phi=factor * self.phi, curl=None if self.curl is None else factor * self.curl)
        if factor:
            lens.__dict__["_displacement"] = factor * self._displacement
        return lens

    def __call__(self, spins: Array) -> Array:
        """T and Q + iU as maps, from their unlensed modes."""
        maps = self.skies.lens(spins, self._displacement)
        if "alpha" in self.distortions:
            maps[1] *= np.exp(2j * self.skies.band.synthesise(self.distortions["alpha"]))
        if "tau" in self.distortions:
            maps *= np.exp(-self.skies.band.synthesise(self.distortions["tau"]))
        return maps

    @cached_property
    def _displacement(self) -> Array:
        return self.skies.deflection(self.phi, self.curl)
