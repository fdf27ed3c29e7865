"""From maps to φ and the B template, as modes."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.delensing.forecast import LMAX_TEMPLATE, DelensingForecast, delensing_forecast, without_template_modes
from flatrec.delensing.template import gradient_template, remapped_template, unlens
from flatrec.delensing.tracers import Tracers, combination
from flatrec.errors import InputError
from flatrec.estimators.names import parse
from flatrec.filtering.fourier import Fields
from flatrec.filtering.model import STOKES, InverseCovariance
from flatrec.reconstruct.analysis import Analysis
from flatrec.reconstruct.posterior import MapEstimator
from flatrec.sky.binning import Bins
from flatrec.sky.fields import B, E, T
from flatrec.sky.grid import Band, to_qu
from flatrec.sky.matrix import multiply


@dataclass(frozen=True)
class Plan:
    """A delensing analysis. With `iterations` φ is the MAP, and `analysis` describes its start."""

    analysis: Analysis
    iterations: int | None = None
    lmax_template: int = LMAX_TEMPLATE
    exclude_b: bool = True
    tracers: Tracers | None = None

    def __post_init__(self) -> None:
        without_template_modes(self.analysis.experiment, self.lmax_template)
        if E not in self.analysis.covariance.fields:
            raise InputError("Delensing B needs polarization. Give maps of Q and U, or of T, Q and U.")
        if parse(self.analysis.names[0]).cleaned:
            raise InputError("Delensing takes no cleaned leg. Use a hardened estimator, or the cleaned map itself.")
        footprint = self.analysis.footprint
        if self.analysis.method.filter == "taper" and not footprint.whole:
            raise InputError("A taper leaks more E into B than lensing does. Delens with the cut-sky filter.")

    @property
    def name(self) -> str:
        return self.analysis.names[0] if self.iterations is None else "map"

    @property
    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("iterations", "lmax_template", "exclude_b", "tracers")}

    def forecast(self) -> DelensingForecast:
        analysis, covariance = self.analysis, self.analysis.covariance
        return delensing_forecast(
            analysis.spectra,
            covariance.experiment,
            self.name,
            lmax_template=self.lmax_template,
            tracers=self.tracers,
            weights=analysis.weights,
            options=analysis.options,
            fields=STOKES[len(covariance.fields)],
            lmax_phi=analysis.lmax_phi,
        )


@dataclass(frozen=True)
class Modes:
    """The Wiener-filtered `phi` on `Engine.out`, the B `template` on `Engine.target`, and the `filtered` data."""

    phi: Array
    template: Array
    filtered: Fields
    convergence: Mapping[str, Array] | None


class Engine:
    """The set-up of a plan. One filter, with all the B modes, serves φ, the template's E and the residual."""

    def __init__(self, plan: Plan):
        self.plan, self.footprint = plan, plan.analysis.footprint
        whole = replace(plan.analysis, method=replace(plan.analysis.method, filter="cutsky"))
        reduced = replace(whole, experiment=without_template_modes(whole.experiment, plan.lmax_template))
        analysis = reduced if plan.exclude_b else whole
        self._pipeline = pipeline = analysis.pipeline()
        self.band, self.out, self.target = (pipeline.band, pipeline.out, Band(pipeline.grid, plan.lmax_template))
        (estimator,) = pipeline.estimators
        assert isinstance(estimator.filter, InverseCovariance)
        self._model = InverseCovariance(whole.covariance, estimator.filter.joint)
        self._b_used = analysis.experiment.used(B, self.band.lx, self.band.ly)
        self._posterior = None if plan.iterations is None else MapEstimator(analysis, iterations=plan.iterations)
        n0 = pipeline.n0(estimator) if self._posterior is None else self._posterior.n0
        self._internal, self._external, _ = combination(analysis.spectra, self.out.l, n0, plan.tracers)

    def __call__(
        self, maps: Array, tracers: Sequence[Array] = (), progress: Callable[[int, int], None] | None = None
    ) -> Modes:
        if len(tracers) != len(self._external):
            raise InputError(
                f"There are spectra for {len(self._external)} tracer(s), but {len(tracers)} map(s). "
                "Give each a map (--tracer) and spectra (--tracer-spectra)."
            )
        filtered = self.filter(maps)
        external = sum(
            weight * self._tracer_modes(image) for weight, image in zip(self._external, tracers, strict=True)
        )
        if self._posterior is None:
            (estimate,) = self._pipeline.quadratic(
                {self._pipeline.estimators[0].filter: filtered | {B: filtered[B] * self._b_used}}
            )
            phi = self._internal * estimate + external
            return Modes(
                phi, gradient_template(self.band, self.wiener(filtered)[E], self.out, phi, self.target), filtered, None
            )
        maximum = self._posterior(maps, progress=progress)
        assert maximum.unlensed is not None
        phi = self._internal * maximum.normalised + external
        return Modes(phi, remapped_template(*maximum.unlensed, self.out, phi, self.target), filtered, maximum.record)

    def filter(self, maps: Array) -> Fields:
        return self._pipeline.filter_for(self._model)(self.footprint.pad(maps))

    def template_maps(self, template: Array) -> Array:
        """Q and U, with the beam in them."""
        return self._observed(self.target, np.array(to_qu(np.zeros(()), template, self.target.phase(2))))

    def unlensing(self, modes: Modes) -> Array:
        """What inverse remapping of the Wiener-filtered sky adds to each of the observed Stokes maps."""
        wiener = self.wiener(modes.filtered)
        stokes = np.array([*([wiener[T]] if T in wiener else []), *to_qu(wiener[E], wiener[B], self.band.phase(2))])
        return self._observed(self.band, (unlens(self.band, stokes, self.out, modes.phi) - stokes) * self.band.inside)

    def b_power(self, filtered: Fields, edges: Array) -> tuple[Bins, Array, Array]:
        """The bins, the binned BB less that of noise and foregrounds, and that noise, from filtered maps."""
        covariance, band = self._model.assumed, self.band
        bins = Bins(band, edges, covariance.experiment.used(B, band.lx, band.ly))
        total = bins.select(self._total_b)
        noise = bins.mean(total - covariance.spectra.lensed.bb(bins.l))
        return (bins, bins.power(filtered[B], filtered[B], total**2) / self.footprint.padded.seen.mean() - noise, noise)

    @cached_property
    def _total_b(self) -> Array:
        return self._model.assumed(self.band.lx, self.band.ly)[B, B]

    def wiener(self, filtered: Fields) -> Fields:
        """The Wiener-filtered lensed T, E and B."""
        column = multiply(self._model.wiener(self.band.l), {(i, 0): field for i, field in filtered.items()})
        return {i: field for (i, _), field in column.items()}

    def _observed(self, band: Band, modes: Array) -> Array:
        transfer = self._model.assumed.experiment.transfer(band.lx, band.ly, self.footprint.grid)
        return self.footprint.crop(band.synthesise(modes * transfer))

    def _tracer_modes(self, image: Array) -> Array:
        seen = self.footprint.seen
        if np.shape(image) != seen.shape:
            raise InputError(f"A tracer map has shape {np.shape(image)}, but the CMB has {seen.shape}. Use its pixels.")
        seen = seen & np.isfinite(image)
        return self.out.analyse(self.footprint.pad(np.where(seen, image - np.mean(image[seen]), 0.0)))
