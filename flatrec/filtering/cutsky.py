"""The exact inverse-covariance filter for a masked map of uneven depth."""

import numpy as np
from numpy.typing import DTypeLike

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.filtering.fourier import Fields
from flatrec.filtering.model import InverseCovariance
from flatrec.filtering.solver import CutSkySolver, Solution
from flatrec.instrument.footprint import Footprint
from flatrec.sky import fft
from flatrec.sky.fields import B, E, T
from flatrec.sky.grid import Band, Grid, direction, modulus, to_eb, to_qu
from flatrec.sky.matrix import between_stokes

_UNKNOWN = 1e6  # the variance of a mode that is to have no weight, over that of the sky and noise


class CutSkyFilter:
    """X̄ = beam × the modes of C⁻¹ d, cut to the multipoles in use, with C the covariance of the pixels.

    The grid is periodic: pad a map that is not, and mask the padding.

    mask: (ny, nx), positive where there are data. Its size there does not matter.
    ivar: the inverse variance of each pixel's white noise in µK⁻², in place of the experiment's white level;
        pixels where it is 0 or NaN are masked. Either (2, ny, nx), for T and for each of Q and U, or one map,
        for the first Stokes map: with T, Q and U, polarization then keeps the experiment's ratio to T.
    anisotropy: that of the noise of Q and U, as `Footprint` has it.
    tolerance: the relative rms error allowed in the whitened fields, and so roughly in φ.
    max_steps: a solve that needs more raises ConvergenceError.
    blind: whether the modes below a field's lmin, or cut by lx_min or ly_min, are taken to be unknown, so that
        they cannot reach the others through the mask.
    """

    def __init__(
        self,
        grid: Grid,
        model: InverseCovariance,
        *,
        mask: Array | None = None,
        ivar: Array | None = None,
        tolerance: float = 1e-3,
        max_steps: int = 1000,
        anisotropy: Array | None = None,
        blind: bool = False,
        dtype: DTypeLike = np.float64,
        threads: int = 1,
    ):
        if not 0 < tolerance < 1 or max_steps < 1:
            raise InputError(f"Give a tolerance between 0 and 1 and max_steps ≥ 1, not {tolerance} and {max_steps}.")
        self.band = band = Band(grid, model.assumed.lmax)
        self._tolerance, self._max_steps, self._dtype, self._threads = tolerance, max_steps, dtype, threads
        experiment = model.assumed.experiment
        if not all(map(experiment.white_noise, model.fields)):
            raise InputError("The cut-sky filter needs some white noise in every map. Give a level above 0.")
        self.variance = variance = Footprint(grid, mask, ivar).variance(experiment, model.fields)
        power = stationary_power(grid, model) + (_unknown_power(grid, model) if blind else 0)
        self.solver = CutSkySolver(grid, power, variance, anisotropy=anisotropy, threads=threads)
        self._gains = {
            i: model.assumed.window(i, band.lx, band.ly) / grid.pixel_area * experiment.used(i, band.lx, band.ly)
            for i in model.fields
        }
        self._phase = band.phase(2)
        # The solver's error is a share of all the modes, but it could lie wholly in those that are used.
        used = sum(np.count_nonzero(gain) for gain in self._gains.values())
        self.share = np.sqrt(max(used, 1) / variance.size)

    def __call__(self, maps: Array) -> Fields:
        return self.fields(self.solve(maps).filtered)

    def solve(self, maps: Array, tolerance: float | None = None, start: Array | None = None) -> Solution:
        """C⁻¹ d in pixels, with the steps that it took, for maps (n, ny, nx) in µK."""
        tolerance = (tolerance or self._tolerance) * self.share
        return self.solver.solve(maps, tolerance=tolerance, max_steps=self._max_steps, start=start)

    def fields(self, filtered: Array) -> Fields:
        """X̄ on the band, from C⁻¹ d in pixels."""
        stokes = self.band.analyse(filtered, threads=self._threads)
        modes = {T: stokes[0]}
        if E in self._gains:
            modes[E], modes[B] = to_eb(stokes[-2], stokes[-1], self._phase)
        dtype = fft.complex_type(self._dtype)
        return {field: (gain * modes[field]).astype(dtype) for field, gain in self._gains.items()}


def stationary_power(grid: Grid, model: InverseCovariance, *, noise: bool = True) -> Array:
    """A (n, n, ny, nx // 2 + 1) between the Stokes maps: beam² × sky, plus the `noise` that is not white."""
    (lx, ly), (middle, odd) = grid.half_plane(), divmod(grid.shape[0], 2)
    power = stokes_power(model, lx, ly, noise)
    if not odd:
        # The pixels cannot tell the two signs of their highest frequency apart.
        power[:, :, [middle]] = (power[:, :, [middle]] + stokes_power(model, lx, -ly[[middle]], noise)) / 2
    return power


def stokes_power(model: InverseCovariance, lx: Array, ly: Array, noise: bool = True) -> Array:
    """The same at any modes."""
    experiment, fields = model.assumed.experiment, model.fields
    window = {field: model.assumed.window(field, lx, ly) for field in fields}
    power = {(i, j): window[i] * window[j] * sky for (i, j), sky in model.assumed.sky(modulus(lx, ly)).items()}
    for field in fields if noise else ():
        excess = experiment.noise(field, lx, ly) - experiment.white_noise(field)
        power[field, field] = power[field, field] + np.maximum(excess, 0)
    if (T, E) in power:
        # As in the Fourier filter, a mode left out of T must not reach Ē through C^TE, nor the reverse.
        together = model.joint & (experiment.selected(T, lx, ly) == experiment.selected(E, lx, ly))
        power[T, E] = power[E, T] = power[T, E] * together

    stokes = between_stokes(power, direction(lx, ly) ** 2)
    return np.array([[stokes[i, j] for j in fields] for i in fields])


def _unknown_power(grid: Grid, model: InverseCovariance) -> Array:
    """Power between the Stokes maps, as `stationary_power` has it, that swamps the modes to be ignored."""
    experiment, n = model.assumed.experiment, len(model.fields)
    lx, ly = grid.half_plane()
    l, phase = modulus(lx, ly), direction(lx, ly) ** 2
    power = np.zeros((n, n, *l.shape))
    sky = model.assumed.sky(l)
    for field in model.fields:
        ignored = ~experiment.selected(field, lx, ly) & (l <= experiment.range(field)[1])
        level = _UNKNOWN * (sky[field, field] + experiment.noise(field, lx, ly)) * ignored
        if field == T:
            power[0, 0] = level
        else:
            pattern = np.array(to_qu(np.array(float(field == E)), np.array(float(field != E)), phase))
            power[-2:, -2:] += level * pattern[:, None] * pattern
    return power
