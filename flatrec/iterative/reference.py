"""G, the inverse covariance of the data when φ is unknown, between the modes that are in use.

G takes the modes of a sky with the beam divided out, (n, band), to X̄. It has the lensed spectra.
"""

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.filtering.cutsky import stationary_power
from flatrec.filtering.fourier import FourierFilter
from flatrec.filtering.model import InverseCovariance
from flatrec.filtering.solver import CutSkySolver
from flatrec.instrument.footprint import Footprint
from flatrec.iterative.lensing import apply
from flatrec.sky.fields import E, T
from flatrec.sky.grid import Band, direction, modulus, to_eb, to_qu

_IGNORED = 1e6  # the variance of a mode that is to have no weight, over that of the sky and noise
_ROUGH = 0.07  # the error allowed in a preconditioning solve; at 0.3 the descent fails at CMB-S4 depth


class EvenSky:
    """G for a periodic map of even depth, where it is diagonal."""

    def __init__(self, band: Band, model: InverseCovariance, *, threads: int = 1):
        self._filter = FourierFilter(band.grid, model, band=band, threads=threads)
        index = model.fields.index
        self._inverse = {(index(i), index(j)): g for (i, j), g in model.response(band.lx, band.ly).items()}
        self._single = {entry: values.astype("f") for entry, values in self._inverse.items()}
        self._fields = model.fields

    def __call__(self, modes: Array) -> Array:
        return apply(self._single if modes.dtype == np.complex64 else self._inverse, modes)

    def filter(self, maps: Array) -> Array:
        """X̄ for maps (n, ny, nx)."""
        filtered = self._filter(maps)
        return np.stack([filtered[field] for field in self._fields])


class CutSky:
    """G for a periodic footprint with a mask or uneven depth.

    Modes below a field's lmin, or cut by lx_min or ly_min, are taken to be unknown, so that they cannot
    reach the others through the mask. Those above its lmax keep their power, which does not depend on φ.
    """

    def __init__(self, band: Band, model: InverseCovariance, footprint: Footprint, *, max_steps: int, threads: int = 1):
        experiment, grid = model.assumed.experiment, band.grid
        if not all(map(experiment.white_noise, model.fields)):
            raise InputError("The cut-sky filter needs some white noise in every map. Give a level above 0.")
        self.band, self.fields = band, model.fields
        self.variance = footprint.variance(experiment, model.fields)
        power = stationary_power(grid, model) + _ignored_power(band, model)
        self._solver = CutSkySolver(grid, power, self.variance, threads=threads)
        used = np.stack([experiment.used(field, band.lx, band.ly) for field in model.fields])
        self._beam = used * experiment.transfer(band.lx, band.ly, model.assumed.grid)
        self._phase, self._max_steps, self._threads = band.phase(2), max_steps, threads
        self._share = np.sqrt(np.count_nonzero(used) / self.variance.size)

    def __call__(self, modes: Array) -> Array:
        """G times modes, roughly."""
        maps, seen = self.observe(modes), self._solver.observed
        maps -= maps.mean(axis=(1, 2), where=seen, keepdims=True)
        # The maps go on smoothly under the mask, which is a far better first fill than zeros are.
        return self._solve(maps, _ROUGH, np.where(seen, 0, -maps))[0].astype(modes.dtype)

    def filter(self, maps: Array, tolerance: float, start: Array | None = None) -> tuple[Array, Array]:
        """X̄ for maps (n, ny, nx), to a relative `tolerance`, and a `start` for maps that are like them."""
        return self._solve(maps, tolerance * self._share, start)

    def observe(self, modes: Array) -> Array:
        """The Stokes maps of the modes in use, through the beam."""
        stokes = self._beam * modes
        if E in self.fields:
            stokes[-2:] = to_qu(stokes[-2], stokes[-1], self._phase)
        return self.band.synthesise(stokes, threads=self._threads)

    def _solve(self, maps: Array, tolerance: float, start: Array | None) -> tuple[Array, Array]:
        solution = self._solver.solve(maps, tolerance=tolerance, max_steps=self._max_steps, start=start)
        modes = self.band.analyse(solution.filtered, threads=self._threads)
        if E in self.fields:
            modes[-2:] = to_eb(modes[-2], modes[-1], self._phase)
        return modes * (self._beam / self.band.grid.pixel_area), solution.correction


def _ignored_power(band: Band, model: InverseCovariance) -> Array:
    """Power between the Stokes maps, as `stationary_power` has it, that swamps the modes to be ignored."""
    experiment, n = model.assumed.experiment, len(model.fields)
    lx, ly = band.grid.half_plane()
    l, phase = modulus(lx, ly), direction(lx, ly) ** 2
    power = np.zeros((n, n, *l.shape))
    sky = model.assumed.sky(l)
    for field in model.fields:
        ignored = ~experiment.used(field, lx, ly) & (l <= experiment.range(field)[1])
        level = _IGNORED * (sky[field, field] + experiment.noise(field, lx, ly)) * ignored
        if field == T:
            power[0, 0] = level
        else:
            pattern = np.array(to_qu(np.array(float(field == E)), np.array(float(field != E)), phase))
            power[-2:, -2:] += level * pattern[:, None] * pattern
    return power
