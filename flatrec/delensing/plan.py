"""A delensing analysis, as one frozen value."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

from flatrec.delensing.forecast import DelensingForecast, forecast_of, without_template_modes
from flatrec.delensing.tracers import Tracers
from flatrec.errors import InputError
from flatrec.options.analysis import Template
from flatrec.options.declare import Settings, as_settings
from flatrec.reconstruct.analysis import Analysis
from flatrec.sky.fields import E


@dataclass(frozen=True)
class Plan:
    """`analysis` names one estimator, and has all of the B modes."""

    analysis: Analysis
    template: Template = field(default_factory=Template)
    tracers: Tracers | None = None

    def __post_init__(self) -> None:
        without_template_modes(self.analysis.experiment, self.template.lmax_template)
        if E not in self.analysis.covariance.fields:
            raise InputError("Delensing B needs polarization. Give maps of Q and U, or of T, Q and U.")
        if self.analysis.names[0].cleaned:
            raise InputError("Delensing takes no cleaned leg. Use a hardened estimator, or the cleaned map itself.")
        if self.analysis.method.filter == "taper" and not self.analysis.coverage.whole:
            raise InputError("A taper leaks more E into B than lensing does. Delens with the cut-sky filter.")

    @property
    def for_phi(self) -> Analysis:
        """The analysis that gives φ: with the exact filter, and without the B modes that are to be delensed."""
        analysis = replace(self.analysis, method=replace(self.analysis.method, filter="cutsky"))
        if not self.template.exclude_b:
            return analysis
        return replace(analysis, experiment=without_template_modes(analysis.experiment, self.template.lmax_template))

    @property
    def settings(self) -> Settings:
        return self.analysis.settings | self.template.stored | as_settings({"tracers": self.tracers})

    def resumed(self, begun: Settings) -> Self:
        return replace(self, analysis=self.analysis.resumed(begun), template=self.template.resumed(begun))

    @cached_property
    def forecast(self) -> DelensingForecast:
        """For a whole sky of the mean depth."""
        analysis = self.analysis
        chosen = analysis.names[0], analysis.weights, analysis.options, analysis.lmax_phi
        return forecast_of(analysis.covariance, *chosen, self.template, self.tracers)
