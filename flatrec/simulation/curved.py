"""Patches of a full sky lensed by lenspyx: what the flat-sky approximation is to be measured against."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import ducc0
import numpy as np

from flatrec.alm import multipoles
from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.instrument.draws import noise_draws
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.footprint import Footprint
from flatrec.instrument.plane import Plane
from flatrec.io.celestial import unit_vectors
from flatrec.io.geometry import Geometry
from flatrec.io.healpix import Healpix
from flatrec.simulation.gaussian import Stream, correlate, generator
from flatrec.simulation.lensing import sky_lmax
from flatrec.sky import fft
from flatrec.sky.fields import B, E, T
from flatrec.sky.memory import require_memory
from flatrec.sky.remap import DEFAULT_ACCURACY
from flatrec.sky.spectra import Spectra, flat_over_full

_HEADROOM = 1000  # the time goes as the cube of the band limit
_FADE = np.radians(3.0)  # of which the first third is still whole, for the beam


class Patch(NamedTuple):
    """The `observed` Stokes maps, with Q and U turned to the grid; and the true φ and κ = L(L+1)φ/2."""

    observed: Array
    phi: Array
    kappa: Array


class CurvedSky:
    """One lensed sky through the experiment's beam, from which any number of patches can be cut.

    `lens_index` gives it the φ of another sky. With `latitudes`, in radians, the CMB fades outside that band, which
    saves time. Its alm are made when they are first needed.
    """

    def __init__(
        self,
        spectra: Spectra,
        experiment: Experiment,
        *,
        seed: int,
        index: int = 0,
        lens_index: int | None = None,
        latitudes: tuple[float, float] = (-np.pi / 2, np.pi / 2),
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
        self._l = multipoles(lmax)

        self._spectra, self._seed, self._index, self._threads = spectra, seed, index, threads
        self._lens_index, self._latitudes = index if lens_index is None else lens_index, latitudes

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
        from lenspyx.cachers import cacher_mem
        from lenspyx.lensing import deflection, get_geom

        spectra, experiment, seed, index, l = self._spectra, self._experiment, self._seed, self._index, self._l
        lmax, accuracy, threads = self.lmax, self._options["epsilon"], self._threads
        rng = generator(seed, index, Stream.CMB)
        amplitudes = correlate(spectra.unlensed, np.arange(lmax + 1))
        first = white_alm(rng, lmax)
        t, e_from_t, e, b = (amplitude[l] for amplitude in amplitudes)
        unlensed = np.array([t * first, e_from_t * first + e * white_alm(rng, lmax), b * white_alm(rng, lmax)])

        south, north = self._latitudes
        sphere = get_geom(("thingauss", {"lmax": lmax + _HEADROOM // 2, "smax": 2}))
        sphere = sphere.restrict(np.pi / 2 - north - _FADE, np.pi / 2 - south + _FADE, False, True)
        beyond = np.clip(
            1.5 * (abs(np.pi / 2 - sphere.theta - (north + south) / 2) - (north - south) / 2) / _FADE - 0.5, 0, 1
        )
        sphere.weight = sphere.weight * (1 - beyond + np.sin(2 * np.pi * beyond) / (2 * np.pi))
        more = {"epsilon": accuracy, "numthreads": threads, "cacher": cacher_mem(safe=False)}
        lens = deflection(sphere, np.sqrt(l * (l + 1.0)) * self.phi, None, **more)
        unlensed = unlensed.astype(np.complex64 if accuracy > 1e-6 else complex)  # lenspyx's own choice
        maps = [
            lens.gclm2lenmap(unlensed[0], None, 0, False).squeeze(),
            *lens.gclm2lenmap(unlensed[1:], None, 2, False),
        ]
        teb = np.concatenate([
            sphere.adjoint_synthesis(np.array(maps[:1]), 0, lmax, lmax, threads).reshape(1, -1),
            sphere.adjoint_synthesis(np.array(maps[1:]), 2, lmax, lmax, threads),
        ]).astype(complex)  # fmt: skip
        rng, ell = generator(seed, index, Stream.FOREGROUNDS), np.arange(lmax + 1.0)
        for field in T, E, B:
            if (power := experiment.foreground(field, ell)).any():
                teb[field] += np.sqrt(power)[l] * white_alm(rng, lmax)
            teb[field] *= experiment.window(field, ell, 0 * ell)[l]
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

    def whole(self, pixels: Healpix) -> Patch:
        """In RING order, with Q and U along north. Signal and noise go as far in l as these pixels hold."""
        lmax, fields, rings = min(self.lmax, 3 * pixels.nside - 1), self._experiment.fields, pixels.base.sht_info()
        last = max(self._experiment.range(field)[1] for field in fields)
        if last > lmax:
            raise InputError(f"Nside {pixels.nside} holds only l ≤ {lmax}, not lmax = {last}. Raise nside.")
        kept = self._l <= lmax
        observed = self.teb[:, kept] + noise_alm(noise_power(self._experiment, fields, lmax), self._noise_rng)
        alms = (observed[:1], 0), (observed[1:], 2), (self.phi[None, kept], 0), (self.kappa[None, kept], 0)
        options = {"lmax": lmax, "nthreads": self._threads, **rings}
        maps = np.concatenate([ducc0.sht.synthesis(alm=alm.astype("F"), spin=spin, **options) for alm, spin in alms])
        return Patch(maps[list(fields)], maps[3], maps[4])


def noise_power(experiment: Experiment, fields: Sequence[int], lmax: int) -> Array:
    """N_l (3, lmax + 1) of T, E and B in the map; 0 for those that are not among the `fields`."""
    l = np.arange(lmax + 1.0)
    return np.array([experiment.noise(i, l, 0 * l) * np.ones(l.shape) if i in fields else 0 * l for i in (T, E, B)])


def noise_alm(power: Array, rng: np.random.Generator) -> Array:
    lmax = power.shape[1] - 1
    return np.array([np.sqrt(each)[multipoles(lmax)] * white_alm(rng, lmax) for each in power])


def spread(first: tuple[float, float], count: int, apart: float) -> list[tuple[float, float]]:
    """RA and Dec of `count` points that are at least `apart` from each other, all in degrees."""
    lon, lat = np.radians(first)
    candidates = Healpix(64).directions()
    nearest, points = np.full(candidates.shape[1], np.pi), [first]
    while len(points) < count:
        nearest = np.minimum(nearest, np.arccos(np.clip(unit_vectors(lon, lat) @ candidates, -1, 1)))
        if not (free := nearest >= np.radians(apart)).any():
            raise InputError(f"Only {len(points)} patches of this size fit on the sphere. Ask for fewer, or smaller.")
        x, y, z = candidates[:, np.flatnonzero(free)[nearest[free].argmin()]]
        lon, lat = np.arctan2(y, x) % (2 * np.pi), np.arcsin(z)
        points.append((float(np.degrees(lon)), float(np.degrees(lat))))
    return points


def white_alm(rng: np.random.Generator, lmax: int) -> Array:
    """With C_l = 1, in HEALPix's order: those with m = 0 come first, and are real."""
    alm = rng.standard_normal((lmax + 1) * (lmax + 2)).view(complex) / np.sqrt(2)
    alm[: lmax + 1] = alm[: lmax + 1].real * np.sqrt(2)
    return alm
