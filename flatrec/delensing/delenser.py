"""The Delenser: set up once for a patch, then called with maps."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.delensing.engine import Engine, Modes, Plan
from flatrec.delensing.forecast import LMAX_TEMPLATE, DelensingForecast, binned_forecast
from flatrec.delensing.tracers import Tracers
from flatrec.errors import InputError
from flatrec.io.geometry import Geometry
from flatrec.io.maps import read_scalar
from flatrec.reconstruct.data import is_files
from flatrec.reconstruct.reconstructor import Reconstructor
from flatrec.sky.fields import B

_BIN_WIDTH = 40


class Residual(NamedTuple):
    """Binned BB in µK², less the model's noise: `before` and `after` delensing, and the `error` of the latter.

    `lensing` and `forecast` are what theory expects of the two without tensors. An `empty` bin holds 0.
    """

    l: Array
    before: Array
    after: Array
    error: Array
    lensing: Array
    forecast: Array
    empty: Array


class Delensing:
    """The result of delensing. Maps are in µK and COSMO, and are laid out as the input was.

    `convergence` is the record of the estimator "map", and otherwise None.
    """

    def __init__(self, delenser: "Delenser", maps: Array, modes: Modes, geometry: Geometry | None):
        self._delenser, self._engine, self._modes, self._geometry = (delenser, delenser._engine, modes, geometry)
        self._maps = np.nan_to_num(maps.astype(float), posinf=0, neginf=0)
        self._template = self._engine.template_maps(modes.template)
        self.convergence = modes.convergence

    @cached_property
    def wiener(self) -> Array:
        """The Wiener-filtered φ (ny, nx), with any tracers in it."""
        return self._laid_out(self._engine.footprint.crop(self._engine.out.synthesise(self._modes.phi)))

    @cached_property
    def template(self) -> Array:
        """Q and U (2, ny, nx) of the lensing B modes up to `lmax_template`, with the beam in them."""
        return self._laid_out(self._template)

    @cached_property
    def delensed(self) -> Array:
        """The observed Q and U less the template; 0 where there are no data."""
        return self._laid_out(self._delensed()[-2:] * self._engine.footprint.seen)

    @cached_property
    def remapped(self) -> Array:
        """All the observed Stokes maps, delensed by inverse remapping: for T and E."""
        return self._laid_out((self._maps + self._engine.unlensing(self._modes)) * self._engine.footprint.seen)

    @cached_property
    def residual(self) -> Residual:
        engine, forecast = self._engine, self._delenser.forecast
        first, last = engine.plan.analysis.experiment.range(B)[0], engine.plan.lmax_template
        if first >= last:
            raise InputError(f"B is used from l = {first}, so none of the template's can be measured. Lower lmin_b.")
        edges = np.linspace(first, last, max(1, round((last - first) / _BIN_WIDTH)) + 1)
        bins, before, noise = engine.b_power(self._modes.filtered, edges)
        _, after, _ = engine.b_power(engine.filter(self._delensed()), edges)
        lensing, left = binned_forecast(forecast, bins)
        error = (left + noise) * np.sqrt(2 / np.maximum(bins.modes * engine.footprint.padded.seen.mean(), 1))
        return Residual(bins.centres, before, after, error, lensing, left, bins.modes == 0)

    def _delensed(self) -> Array:
        maps = self._maps.copy()
        maps[-2:] -= self._template
        return maps

    def _laid_out(self, maps: Array) -> Array:
        return maps if self._geometry is None else self._geometry.layout.to_file(self._geometry.to_north(maps))


class Delenser:
    """Makes a template of the lensing B modes, with the estimator and on the patch of a `Reconstructor`.

    lmax_template: the last multipole of B that is delensed.
    exclude_b: whether those B modes stay out of φ. Without that the result is biased: see docs/delensing.md.
    tracers: the spectra of external maps, to be combined with the internal φ.
    """

    def __init__(
        self,
        reconstructor: Reconstructor,
        *,
        lmax_template: int = LMAX_TEMPLATE,
        exclude_b: bool = True,
        tracers: Tracers | None = None,
    ):
        self._reconstructor = reconstructor
        self._engine = Engine(
            Plan(reconstructor._analysis, reconstructor._iterations, lmax_template, exclude_b, tracers)
        )

    @cached_property
    def forecast(self) -> DelensingForecast:
        """For a whole sky of this patch's mean depth."""
        return self._engine.plan.forecast()

    def __call__(
        self, maps: Any, *, tracers: Sequence[Any] = (), progress: Callable[[int, int], None] | None = None
    ) -> Delensing:
        """From (Q, U) or (T, Q, U), as `Reconstructor` takes them, and a map (ny, nx) for each tracer."""
        data, geometry = self._reconstructor._data(maps)
        analysis, plan = self._reconstructor._analysis_of(data), self._engine.plan
        if analysis.covariance.fields != plan.analysis.covariance.fields:
            self._engine = Engine(replace(plan, analysis=analysis))
            self.__dict__.pop("forecast", None)
        images = [_tracer_map(image, geometry) for image in tracers]
        return Delensing(self, data, self._engine(data, images, progress), geometry)


def _tracer_map(image: Any, geometry: Geometry | None) -> Array:
    """With NaN where it has no data: a zero there would be a deep hole in a tracer whose mean is not zero."""
    if geometry is not None:
        return read_scalar(image, geometry, missing=np.nan)
    if is_files(image):
        raise InputError(
            "A tracer file needs the CMB's place on the sky. Give the CMB as a file too, or both as arrays."
        )
    return np.ma.filled(np.ma.asarray(image, float), np.nan)
