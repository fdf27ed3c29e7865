"""Patches of a full sky lensed by lenspyx: what the flat-sky approximation is to be measured against."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import ducc0
import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.instrument.draws import noise_draws
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.footprint import Footprint
from flatrec.instrument.plane import Plane
from flatrec.io.geometry import Geometry
from flatrec.simulation.gaussian import Stream, correlate, generator
from flatrec.simulation.lensing import sky_lmax
from flatrec.sky import fft
from flatrec.sky.fields import B, E, T
from flatrec.sky.memory import require_memory
from flatrec.sky.remap import DEFAULT_ACCURACY
from flatrec.sky.spectra import Spectra, flat_over_full

_HEADROOM = 1000  # the time goes as the cube of the band limit


class Patch(NamedTuple):
    """The `observed` Stokes maps, with Q and U turned to the grid; and the true φ and κ = L(L+1)φ/2."""

    observed: Array
    phi: Array
    kappa: Array


class CurvedSky:
    """One lensed sky through the experiment's beam, from which any number of patches can be cut.

    `lens_index` gives it the φ of another sky. Its alm are made when they are first needed.
    """

    def __init__(
        self,
        spectra: Spectra,
        experiment: Experiment,
        *,
        seed: int,
        index: int = 0,
        lens_index: int | None = None,
        accuracy: float = DEFAULT_ACCURACY,
        threads: int = 1,
    ):
        if experiment.pixel_window:
            raise InputError("A curved sky is sampled at the pixels' centres. Leave out pixel_window.")
        if any(isinstance(table, Plane) for table in (experiment.transfer, experiment.transfer_p)):
            raise InputError("A 2-D transfer function has no meaning on the sphere. Leave it out, or simulate flat.")
        last = max(experiment.range(field)[1] for field in experiment.fields)
        spectra.require(last)
        self.lmax = lmax = sky_lmax(spectra, last, _HEADROOM)
        require_memory(330 * lmax**2, f"A full sky to l = {lmax}", "Lower lmax.")
        fft.reserve_threads(threads)
        self._experiment, self._noise_rng = experiment, generator(seed, index, Stream.NOISE)
        self._options = {"lmax": lmax, "epsilon": accuracy, "nthreads": threads}
        self._l = np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])

        self._spectra, self._seed, self._index, self._threads = spectra, seed, index, threads
        self._lens_index = index if lens_index is None else lens_index

    @cached_property
    def phi(self) -> Array:
        potential = (self._spectra.phi.table / flat_over_full(self._spectra.phi.lmax))[self._l]
        return np.sqrt(potential) * white_alm(generator(self._seed, self._lens_index, Stream.PHI), self.lmax)

    @property
    def kappa(self) -> Array:
        return self._l * (self._l + 1.0) / 2 * self.phi

    @cached_property
    def teb(self) -> Array:
        """The lensed alm, with any foregrounds and through the beam."""
        import lenspyx

        spectra, experiment, seed, index, l = self._spectra, self._experiment, self._seed, self._index, self._l
        lmax, accuracy, threads = self.lmax, self._options["epsilon"], self._threads
        rng = generator(seed, index, Stream.CMB)
        amplitudes = correlate(spectra.unlensed, np.arange(lmax + 1))
        first = white_alm(rng, lmax)
        t, e_from_t, e, b = (amplitude[l] for amplitude in amplitudes)
        unlensed = np.array([t * first, e_from_t * first + e * white_alm(rng, lmax), b * white_alm(rng, lmax)])

        rings = ("thingauss", {"lmax": lmax + _HEADROOM // 2, "smax": 2})
        deflection = np.sqrt(l * (l + 1.0)) * self.phi
        unlensed = unlensed.astype(np.complex64 if accuracy > 1e-6 else complex)  # lenspyx's own choice
        maps = lenspyx.alm2lenmap(unlensed, deflection, geometry=rings, epsilon=accuracy, nthreads=threads)
        sphere = lenspyx.get_geom(rings)
        teb = np.concatenate([
            sphere.adjoint_synthesis(np.array(maps[:1]), 0, lmax, lmax, threads).reshape(1, -1),
            sphere.adjoint_synthesis(np.array(maps[1:]), 2, lmax, lmax, threads),
        ]).astype(complex)  # fmt: skip
        rng, multipoles = generator(seed, index, Stream.FOREGROUNDS), np.arange(lmax + 1.0)
        for field in T, E, B:
            if (power := experiment.foreground(field, multipoles)).any():
                teb[field] += np.sqrt(power)[l] * white_alm(rng, lmax)
            teb[field] *= experiment.window(field, multipoles, 0 * multipoles)[l]
        return teb

    def patches(self, geometries: Sequence[Geometry], footprint: Footprint) -> list[Patch]:
        """Patches of one shape and footprint, each with its own noise. Many cost little more than one."""
        positions = np.array([geometry.sky_positions() for geometry in geometries])
        points = np.column_stack([np.pi / 2 - positions[:, 1].ravel(), positions[:, 0].ravel() % (2 * np.pi)])
        fields = (self.teb[:1], 0), (self.teb[1:], 2), (self.phi[None], 0), (self.kappa[None], 0)
        values = np.concatenate(
            [ducc0.sht.synthesis_general(alm=alm, spin=spin, loc=points, **self._options) for alm, spin in fields]
        ).reshape(5, len(geometries), *footprint.grid.shape)
        stokes, rng = self._experiment.fields, self._noise_rng
        experiment = footprint.calibrated(self._experiment, stokes)
        # Noise that is correlated between pixels must not wrap around the patch.
        noise = noise_draws(footprint if experiment.white else footprint.padded, experiment, stokes)
        kept = 1 if footprint.mask is None else footprint.mask > 0
        return [
            Patch((geometry.to_grid(maps[:3])[list(stokes)] + footprint.crop(noise(rng))) * kept, maps[3], maps[4])
            for geometry, maps in zip(geometries, values.swapaxes(0, 1), strict=True)
        ]


def white_alm(rng: np.random.Generator, lmax: int) -> Array:
    """With C_l = 1, in HEALPix's order: those with m = 0 come first, and are real."""
    alm = rng.standard_normal((lmax + 1) * (lmax + 2)).view(complex) / np.sqrt(2)
    alm[: lmax + 1] = alm[: lmax + 1].real * np.sqrt(2)
    return alm
