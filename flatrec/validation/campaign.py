"""A validation campaign: an analysis, the skies to try it on, and what is to be checked."""

from dataclasses import dataclass, field, replace
from typing import Self

from flatrec.debiasing.ensemble import Ensemble
from flatrec.delensing.plan import Plan
from flatrec.errors import InputError
from flatrec.instrument.choice import experiment_of
from flatrec.io.options import read_options
from flatrec.options.analysis import Estimation, Template
from flatrec.options.commands import VALIDATE
from flatrec.options.declare import Given, Need, Settings, report_idle
from flatrec.options.kinds import FilePath
from flatrec.options.maps import PlacedPatch
from flatrec.options.names import GMV
from flatrec.options.simulations import MonteCarlo, Tensors, Trial
from flatrec.reconstruct.analysis import Analysis
from flatrec.simulation.sources import Sources
from flatrec.simulation.survey import needs_met, patch_of


@dataclass(frozen=True)
class Campaign:
    """plans: with any, it is these that are validated, and the `tensors` should pass through them."""

    ensemble: Ensemble
    plans: tuple[Plan, ...] = ()
    tensors: Tensors = field(default_factory=Tensors)

    def __post_init__(self) -> None:
        ensemble = self.ensemble
        if ensemble.sources is not None and not self.analytic:
            raise InputError("The bias from sources is measured on whole, periodic skies. Leave out one or the other.")
        if self.plans and (ensemble.sources or ensemble.trial.alters_data):
            raise InputError("A delensing campaign has no sources, splits or altered data. Leave those out.")

    @classmethod
    def read(cls, path: FilePath | None, changes: Given) -> Self:
        """From a TOML file, if there is one, with `changes` on top. One that is None counts as not given."""
        read_options(None, VALIDATE, changes)
        given = read_options(path, VALIDATE, {name: value for name, value in changes.items() if value is not None})
        sky, sources, trial = experiment_of(given, default="so"), Sources.of(given), Trial.take(given)
        patch, names = PlacedPatch.take(given), Estimation.take(given).names("gmv,oh03,sqe")
        analysis = Analysis.of(given, patch_of(patch, sky)[1], sky if sources is None else sources.added_to(sky), names)
        plans: tuple[Plan, ...] = ()
        met = {*analysis.meets, *needs_met(patch), Need.SIMS, Need.OWN_SIMS, Need.SPECTRUM, Need.PHI_FILTER}
        if trial.delens:
            plans = tuple(Plan(replace(analysis, names=(name,)), Template.take(given)) for name in names)
            met = {*met, *(need for plan in plans for need in plan.for_phi.meets), Need.DELENS} - {
                Need.SPECTRUM,
                Need.TAPER,
            }
            # The ensemble knows only quadratic estimators, so it gets the MAP's start.
            analysis = replace(analysis, names=tuple(GMV if name.iterative else name for name in names))
        report_idle(given, VALIDATE, met)
        return cls(Ensemble(analysis, sky, MonteCarlo.take(given), trial, sources), plans, Tensors.take(given))

    @property
    def analytic(self) -> bool:
        """Whether the skies are simple enough for the analytic N0 and N1 to be their whole bias."""
        return self.ensemble.analysis.coverage.whole and not self.ensemble.trial.alters_data

    @property
    def settings(self) -> Settings:
        settings = {name: value for plan in self.plans for name, value in plan.settings.items()}
        if self.plans:
            settings |= self.tensors.stored | {"delens": ",".join(str(plan.analysis.names[0]) for plan in self.plans)}
        return settings | self.ensemble.settings

    def resumed(self, begun: Settings) -> Self:
        plans = tuple(plan.resumed(begun) for plan in self.plans)
        return replace(self, ensemble=self.ensemble.resumed(begun), plans=plans)
