"""Lensed skies on the sphere, by lenspyx. All fields are alm in HEALPix's order."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from flatrec.alm import multipoles, white_alm
from flatrec.arrays import Array
from flatrec.instrument.experiment import Experiment
from flatrec.simulation.gaussian import correlate
from flatrec.simulation.lensing import sky_lmax
from flatrec.sky import fft
from flatrec.sky.fields import B, E, T
from flatrec.sky.memory import require_memory
from flatrec.sky.spectra import Spectra, flat_over_full

WHOLE_SKY = (-np.pi / 2, np.pi / 2)
BYTES_PER_SQUARED_MULTIPOLE = 330  # the measured peak of lensing T, Q and U

HEADROOM = 1000  # of the unlensed sky over lmax; the time goes as the cube of the band limit
_FADE = np.radians(3.0)  # of which the first third is still whole, for the beam
_SINGLE_PRECISION = 1e-6  # above this error, lenspyx itself works in single precision


class LensedSpheres:
    """Draws unlensed skies and φ, for an analysis up to `lmax`.

    latitudes: in radians. The lensed CMB fades outside this band, which saves time.
    fields: those of T, E and B that are lensed. The rest are 0.
    """

    def __init__(
        self,
        spectra: Spectra,
        lmax: int,
        *,
        accuracy: float,
        latitudes: tuple[float, float] = WHOLE_SKY,
        fields: tuple[int, ...] = (T, E, B),
        threads: int = 1,
    ):
        spectra.require(lmax)
        self.lmax = sky_lmax(spectra, lmax, HEADROOM)
        require_memory(BYTES_PER_SQUARED_MULTIPOLE * self.lmax**2, f"A full sky to l = {self.lmax}", "Lower lmax.")
        fft.reserve_threads(threads)
        self.l = multipoles(self.lmax)
        self.spectra, self.accuracy, self.fields, self.threads = spectra, accuracy, fields, threads
        self._latitudes = latitudes

    @property
    def phi_power(self) -> Array:
        """The full sky's C^φφ, for each alm."""
        return (self.spectra.phi.table / flat_over_full(self.spectra.phi.lmax))[self.l]

    def potential(self, rng: np.random.Generator) -> Array:
        return np.sqrt(self.phi_power) * white_alm(rng, self.lmax)

    def convergence(self, phi: Array) -> Array:
        return self.l * (self.l + 1.0) / 2 * phi

    def unlensed(self, rng: np.random.Generator) -> Array:
        """T, E and B."""
        amplitudes = correlate(self.spectra.unlensed, np.arange(self.lmax + 1))
        t, e_from_t, e, b = (amplitude[self.l] for amplitude in amplitudes)
        first, second, third = (white_alm(rng, self.lmax) for _ in range(3))
        teb = np.array([t * first, e_from_t * first + e * second, b * third])
        return teb.astype(np.complex64 if self.accuracy > _SINGLE_PRECISION else complex)

    def foregrounds(self, experiment: Experiment, rng: np.random.Generator) -> Array:
        """T, E and B of the experiment's Gaussian ones."""
        teb = np.zeros((3, self.l.size), complex)
        for each in T, E, B:
            power = experiment.foreground(each, np.arange(self.lmax + 1.0))
            if power.any():
                teb[each] = np.sqrt(power)[self.l] * white_alm(rng, self.lmax)
        return teb

    @cached_property
    def rings(self) -> Any:
        """lenspyx's geometry that the sky is lensed on. Its quadrature weights carry the fading."""
        from lenspyx.lensing import get_geom

        south, north = self._latitudes
        rings = get_geom(("thingauss", {"lmax": self.lmax + HEADROOM // 2, "smax": 2}))
        rings = rings.restrict(np.pi / 2 - north - _FADE, np.pi / 2 - south + _FADE, False, True)
        outside = abs(np.pi / 2 - rings.theta - (north + south) / 2) - (north - south) / 2
        faded = np.clip(1.5 * outside / _FADE - 0.5, 0, 1)
        rings.weight = rings.weight * (1 - faded + np.sin(2 * np.pi * faded) / (2 * np.pi))
        return rings


@dataclass(frozen=True, eq=False)
class SphereLens:
    """The potential `phi`. `distortions` holds any "alpha" and "tau", which act after the lensing."""

    spheres: LensedSpheres
    phi: Array
    distortions: Mapping[str, Array] = field(default_factory=dict)

    def __call__(self, unlensed: Array) -> Array:
        """The lensed T, E and B."""
        lensed = np.zeros(unlensed.shape, complex)
        if T in self.spheres.fields:
            t = self._deflection.gclm2lenmap(unlensed[T], None, 0, False).reshape(1, -1)
            lensed[T] = self._analysed(self._screened(t), spin=0)
        if E in self.spheres.fields:
            qu = np.array(self._deflection.gclm2lenmap(unlensed[E:], None, 2, False))
            lensed[E:] = self._analysed(self._screened(self._rotated(qu)), spin=2)
        return lensed

    def _rotated(self, qu: Array) -> Array:
        if "alpha" not in self.distortions:
            return qu
        turned = (qu[0] + 1j * qu[1]) * np.exp(2j * self._map_of("alpha"))
        return np.array([turned.real, turned.imag], qu.dtype)

    def _screened(self, maps: Array) -> Array:
        if "tau" not in self.distortions:
            return maps
        return (maps * np.exp(-self._map_of("tau"))).astype(maps.dtype)

    def _map_of(self, distortion: str) -> Array:
        spheres = self.spheres
        return spheres.rings.synthesis(self.distortions[distortion], 0, spheres.lmax, spheres.lmax, spheres.threads)[0]

    def _analysed(self, maps: Array, spin: int) -> Array:
        spheres = self.spheres
        return spheres.rings.adjoint_synthesis(maps, spin, spheres.lmax, spheres.lmax, spheres.threads)

    @cached_property
    def _deflection(self) -> Any:
        """It keeps the deflected positions, which serve every CMB that this lens acts on."""
        from lenspyx.cachers import cacher_mem
        from lenspyx.lensing import deflection

        spheres = self.spheres
        gradient = np.sqrt(spheres.l * (spheres.l + 1.0)) * self.phi
        return deflection(
            spheres.rings,
            gradient,
            None,
            epsilon=spheres.accuracy,
            numthreads=spheres.threads,
            cacher=cacher_mem(safe=False),
        )
