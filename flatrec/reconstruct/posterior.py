"""The iterative maximum-a-posteriori estimate, set up for one analysis."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.biases.gaussian import GaussianBiases
from flatrec.biases.on_grid import GridDomain
from flatrec.errors import FlatrecWarning, InputError
from flatrec.filtering.model import InverseCovariance
from flatrec.iterative.forecast import iterate
from flatrec.iterative.lensing import SkyModel, power_matrix
from flatrec.iterative.likelihood import Likelihood, split_spectra
from flatrec.iterative.maximum import Posterior
from flatrec.iterative.mean_field import coverage, mask_mean_field, second_order
from flatrec.iterative.reference import CutSky, EvenSky
from flatrec.reconstruct.analysis import Analysis
from flatrec.reconstruct.pipeline import PRECISIONS
from flatrec.reconstruct.result import wiener_gain
from flatrec.sky.fft import complex_type
from flatrec.sky.fields import B, E, T
from flatrec.sky.grid import Band
from flatrec.sky.memory import require_memory

ITERATIONS = 50
TOLERANCE = 0.03
_HEADROOM = 500  # the unlensed sky is solved for to this far above lmax
_FORECAST_TOLERANCE = 0.02
_BYTES_PER_MODE = 2000


class Unlensed(NamedTuple):
    """The Wiener-filtered unlensed E, as `modes` on `band`: the padded patch, to a little above lmax."""

    band: Band
    modes: Array


@dataclass(frozen=True)
class MapEstimate:
    """`phi` is the posterior's maximum, `gain` its mean response to the true φ, and `n0` the iterated N0.

    All three are modes on `Analysis.out`. `unlensed` is None for temperature alone. `record` has a row for
    the start and for each iteration: `iteration`, `minus_2_ln_posterior` (up to a constant), `gradient` (the
    rms distance left, in posterior standard deviations), `step` and `solver_steps`.
    """

    phi: Array
    gain: Array
    n0: Array
    unlensed: Unlensed | None
    converged: bool
    record: Mapping[str, Array]

    @property
    def normalised(self) -> Array:
        """φ with unit response, and 0 where there is no estimate."""
        return np.divide(self.phi, self.gain, out=np.zeros_like(self.phi), where=self.gain > 0)


class MapEstimator:
    """Finds the most probable φ, starting from GMV. An instance serves one thread at a time.

    iterations: the most that are taken; they stop once the record's `gradient` is below `tolerance`.
    seed, simulations: of the skies that give the mean field of a mask or of uneven depth; 0 leaves it out.
    """

    def __init__(
        self,
        analysis: Analysis,
        *,
        iterations: int = ITERATIONS,
        seed: int = 0,
        simulations: int = 16,
        tolerance: float = TOLERANCE,
    ):
        _check(analysis, iterations, seed, simulations, tolerance)
        self._simulations = simulations
        self.analysis, self._iterations, self._seed, self._tolerance = analysis, iterations, seed, tolerance
        covariance, spectra, out = analysis.covariance, analysis.spectra, analysis.out
        require_memory(_BYTES_PER_MODE * out.grid.area * (covariance.lmax / np.pi) ** 2, "The MAP estimate")
        self._pipeline, self._dtype = analysis.pipeline(), complex_type(PRECISIONS[analysis.method.precision])
        self._filtering, band = InverseCovariance(covariance, joint=True), self._pipeline.band
        lmax = min(covariance.lmax + _HEADROOM, spectra.lmax)
        self._sky = SkyModel(spectra.unlensed, covariance.fields, band, lmax, out, threads=analysis.method.threads)
        mean, self._without_phi = split_spectra(spectra, lmax, out.lmax)
        self._mean = power_matrix(mean, band, covariance.fields)

    @cached_property
    def n0(self) -> Array:
        """The iterated N0. Its forecast takes seconds, so it is made at first use."""
        # A forecast has no pixels. Their window hardly changes how much lensing is left, and N0 does have it.
        covariance = self.analysis.covariance
        experiment = covariance.experiment
        if experiment.pixel_window:
            experiment = replace(experiment, pixel_window=False)
        forecast = replace(covariance, experiment=experiment, grid=None)
        partial = iterate(forecast, "gmv", "gradient", self.analysis.lmax_phi, "all", _FORECAST_TOLERANCE)[1]
        n0 = self._n0(replace(self.analysis, spectra=partial))
        n0.flags.writeable = False
        return n0

    @cached_property
    def gain(self) -> Array:
        gain = wiener_gain(self.analysis.spectra, self.analysis.out, self.n0)
        gain.flags.writeable = False
        return gain

    def __call__(self, maps: Array, *, progress: Callable[[int, int], None] | None = None) -> MapEstimate:
        """From maps (n, ny, nx) in µK. `progress`(done, most) follows each iteration."""
        analysis, fields = self.analysis, self._sky.fields
        if maps.shape != (shape := (len(fields), *analysis.footprint.grid.shape)):
            raise InputError(f"This estimate is set up for maps of shape {shape}, not {maps.shape}.")
        likelihood = Likelihood(
            self._sky, self._mean, self._reference, analysis.footprint.pad(maps), max_steps=analysis.method.max_steps
        )
        posterior = self._posterior
        start = (self._quadratic(likelihood.first) - posterior.mean_field) * posterior.prior
        start /= 1 + posterior.prior * self._information
        phi, unlensed, record = posterior.maximise(
            likelihood, start, iterations=self._iterations, tolerance=self._tolerance, progress=progress
        )
        converged = bool(record["gradient"][-1] <= self._tolerance)
        if not converged:
            message = (
                f"The MAP estimate is {record['gradient'][-1]:.2g} standard deviations from its maximum "
                f"after {self._iterations} iterations, not {self._tolerance:g}. "
                "Allow more iterations, or check the noise level."
            )
            warnings.warn(message, FlatrecWarning, 3)
        e = Unlensed(self._sky.unlensed, unlensed[fields.index(E)].astype(self._dtype)) if E in fields else None
        return MapEstimate(phi.astype(self._dtype), self.gain, self.n0, e, converged, record)

    @cached_property
    def _reference(self) -> EvenSky | CutSky:
        """Made at first use, like the mean field: on a cut sky it is long, and bad input should not wait."""
        footprint, method, band = self.analysis.footprint.padded, self.analysis.method, self._pipeline.band
        if footprint.even:
            return EvenSky(band, self._filtering, threads=method.threads)
        return CutSky(band, self._filtering, footprint, max_steps=method.max_steps, threads=method.threads)

    @cached_property
    def _posterior(self) -> Posterior:
        analysis, sky, out = self.analysis, self._sky, self.analysis.out
        without_phi = replace(analysis, spectra=self._without_phi)
        information = 1 / self._n0(without_phi)
        inverse = InverseCovariance(without_phi.covariance, joint=True).response(sky.band.lx, sky.band.ly)
        power = power_matrix(analysis.spectra.unlensed, sky.unlensed, (T, E, B))
        determinant = (second_order(sky.band, inverse, sky.unlensed, power, out) - information) * out.inside
        prior = analysis.spectra.phi.cut(out.l) * (self.gain > 0)
        return Posterior(out, prior, information, determinant, self._mean_field(), coverage(analysis.footprint.padded))

    def _mean_field(self) -> Array:
        out, scale = self.analysis.out, np.sqrt(self._information)
        if isinstance(self._reference, EvenSky) or not self._simulations:
            return np.zeros(out.shape, complex)
        whiten = np.divide(1, scale, out=np.zeros(out.shape), where=scale > 0)
        return scale * mask_mean_field(
            self._reference,
            self._filtering,
            lambda filtered: whiten * self._quadratic(filtered),
            out,
            simulations=self._simulations,
            rng=np.random.default_rng(self._seed),
            threads=self.analysis.method.threads,
        )

    @cached_property
    def _information(self) -> Array:
        """1/N0 of the starting estimate."""
        return 1 / self._pipeline.n0(self._pipeline.estimators[0])

    def _quadratic(self, filtered: Array) -> Array:
        """GMV before it is normalised."""
        fields = dict(zip(self._sky.fields, filtered.astype(self._dtype), strict=True))
        return self._pipeline.quadratic({self._pipeline.estimators[0].filter: fields})[0] * self._information

    def _n0(self, analysis: Analysis) -> Array:
        (estimator,) = replace(analysis, weights="gradient").estimators()
        domain = GridDomain(self._pipeline.band, analysis.out, threads=analysis.method.threads)
        return np.where(analysis.out.inside, GaussianBiases(domain).n0(estimator), np.inf)


def _check(analysis: Analysis, iterations: int, seed: int, simulations: int, tolerance: float) -> None:
    if analysis.names != ("gmv",):
        raise InputError(f"The MAP estimate starts from gmv alone, not from {', '.join(analysis.names)}.")
    for name, value, least in ("iterations", iterations, 1), ("seed", seed, 0):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    if not isinstance(simulations, Integral) or simulations < 0 or simulations == 1:
        raise InputError(f"The mean field needs 2 or more simulations, or 0 for none, not {simulations!r}.")
    if not 1e-3 <= tolerance < 1:
        raise InputError(f"The tolerance must be from 0.001 to 1 standard deviation, not {tolerance}.")
    if analysis.method.filter == "taper" and not analysis.footprint.padded.even:
        raise InputError("The MAP estimate treats edges and holes exactly, with no taper. Use the filter auto.")
