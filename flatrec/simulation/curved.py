"""Patches of a full sky lensed by lenspyx: what the flat-sky approximation is to be measured against."""

import ducc0
import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.geometry import Geometry
from flatrec.simulation.gaussian import Stream, correlate, generator
from flatrec.simulation.lensing import sky_lmax
from flatrec.simulation.noise import Noise
from flatrec.sky.experiment import B, E, Experiment, T
from flatrec.sky.footprint import Footprint
from flatrec.sky.memory import require_memory
from flatrec.sky.remap import DEFAULT_ACCURACY
from flatrec.sky.spectra import Spectra, flat_over_full

_HEADROOM = 1000  # the time goes as the cube of the band limit


class CurvedSky:
    """One lensed sky through the experiment's beam, from which any number of patches can be cut."""

    def __init__(
        self,
        spectra: Spectra,
        experiment: Experiment,
        *,
        seed: int,
        index: int = 0,
        accuracy: float = DEFAULT_ACCURACY,
        threads: int = 1,
    ):
        import lenspyx

        if experiment.pixel_window:
            raise InputError("A curved sky is sampled at the pixels' centres. Leave out pixel_window.")
        last = max(experiment.range(field)[1] for field in experiment.fields)
        spectra.require(last)
        self._lmax = lmax = sky_lmax(spectra, last, _HEADROOM)
        require_memory(330 * lmax**2, f"A full sky to l = {lmax}", "Lower lmax.")
        self._experiment, self._seed, self._index = experiment, seed, index
        self._options = {"lmax": lmax, "epsilon": accuracy, "nthreads": threads}
        self._l = l = np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])

        rng = generator(seed, index, Stream.CMB)
        amplitudes = correlate(spectra.unlensed, np.arange(lmax + 1))
        first = self._white(rng)
        t, e_from_t, e, b = (amplitude[l] for amplitude in amplitudes)
        unlensed = np.array([t * first, e_from_t * first + e * self._white(rng), b * self._white(rng)])
        potential = (spectra.phi.table / flat_over_full(spectra.phi.lmax))[l]
        self._phi = np.sqrt(potential) * self._white(generator(seed, index, Stream.PHI))

        rings = ("thingauss", {"lmax": lmax + _HEADROOM // 2, "smax": 2})
        deflection = np.sqrt(l * (l + 1.0)) * self._phi
        maps = lenspyx.alm2lenmap(unlensed, deflection, geometry=rings, epsilon=accuracy, nthreads=threads)
        sphere = lenspyx.get_geom(rings)
        self._teb = np.concatenate([
            sphere.adjoint_synthesis(np.array(maps[:1]), 0, lmax, lmax, threads).reshape(1, -1),
            sphere.adjoint_synthesis(np.array(maps[1:]), 2, lmax, lmax, threads),
        ]).astype(complex)  # fmt: skip
        rng, multipoles = generator(seed, index, Stream.FOREGROUNDS), np.arange(lmax + 1.0)
        for field in T, E, B:
            if (power := experiment.foreground(field, multipoles)).any():
                self._teb[field] += np.sqrt(power)[l] * self._white(rng)
        self._teb *= experiment.transfer(multipoles, 0 * multipoles)[l]

    def observed(self, geometry: Geometry, footprint: Footprint, *, number: int = 0) -> Array:
        """The Stokes maps of a patch with Q and U turned to its grid, plus noise that differs with `number`."""
        points, fields = _points(geometry), self._experiment.fields
        t = ducc0.sht.synthesis_general(alm=self._teb[:1], spin=0, loc=points, **self._options)
        qu = ducc0.sht.synthesis_general(alm=self._teb[1:], spin=2, loc=points, **self._options)
        maps = geometry.to_grid(np.concatenate([t, qu]).reshape(3, *geometry.shape))[list(fields)]
        rng = generator(self._seed, self._index, Stream.NOISE).spawn(number + 1)[number]
        maps += Noise(footprint, footprint.calibrated(self._experiment, fields), fields)(rng)
        return maps if footprint.mask is None else maps * (footprint.mask > 0)

    def potential(self, geometry: Geometry) -> Array:
        """φ on a patch."""
        return self._scalar(self._phi, geometry)

    def kappa(self, geometry: Geometry) -> Array:
        """κ = L(L+1)φ/2 on a patch."""
        return self._scalar(self._l * (self._l + 1.0) / 2 * self._phi, geometry)

    def _scalar(self, alm: Array, geometry: Geometry) -> Array:
        values = ducc0.sht.synthesis_general(alm=alm[None], spin=0, loc=_points(geometry), **self._options)
        return values.reshape(geometry.shape)

    def _white(self, rng: np.random.Generator) -> Array:
        """Harmonic coefficients with C_l = 1, in HEALPix's order: those with m = 0 come first, and are real."""
        alm = rng.standard_normal(2 * self._l.size).view(complex) / np.sqrt(2)
        alm[: self._lmax + 1] = alm[: self._lmax + 1].real * np.sqrt(2)
        return alm


def _points(geometry: Geometry) -> Array:
    ra, dec = geometry.sky_positions()
    return np.column_stack([np.pi / 2 - dec.ravel(), ra.ravel() % (2 * np.pi)])
