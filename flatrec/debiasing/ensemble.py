"""An analysis, and the simulated skies that it is put through."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import NamedTuple, Self

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.runner import Job
from flatrec.debiasing.power import BinnedPower, Power
from flatrec.debiasing.records import Expected
from flatrec.errors import InputError
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.second_map import SecondMap
from flatrec.options.declare import Settings
from flatrec.options.names import GMV
from flatrec.options.simulations import DESCEND_EVERY, EXCHANGE_EVERY, FEWEST_DESCENTS, MonteCarlo, Trial
from flatrec.quadratic.pipeline import pipeline_bytes
from flatrec.reconstruct.analysis import Analysis
from flatrec.simulation.simulator import Simulator, simulation_bytes
from flatrec.simulation.sources import Sources
from flatrec.sky.binning import Bins, checked_edges, default_edges
from flatrec.sky.spectra import Spectra

FEWEST_SIMS = 8
FEWEST_SPLITS = 4


class Rows(NamedTuple):
    """The rows of a campaign's arrays: its estimators, and then their `curl` twins. `twin` is the estimator's row."""

    names: list[str]
    curl: Array
    twin: list[int]


@dataclass(frozen=True)
class Ensemble:
    """`sky` is the experiment that is simulated: the analysis's own, less the shot noise of `sources`."""

    analysis: Analysis
    sky: Experiment
    draw: MonteCarlo
    trial: Trial = field(default_factory=Trial)
    sources: Sources | None = None

    def __post_init__(self) -> None:
        require_enough(self.draw)
        if 1 < self.trial.splits < FEWEST_SPLITS:
            raise InputError(f"The cross-only spectrum needs {FEWEST_SPLITS} or more splits, not {self.trial.splits}.")
        # Mistakes in the settings should surface here, and not in every worker.
        if not self.iterates:
            self.analysis.estimators()
        elif len(self.analysis.names) > 1 or self.trial.splits > 1 or self.sources:
            raise InputError("The MAP's spectrum is measured alone, with no splits or sources. Leave out the rest.")
        if self.analysis.measured != "kappa" and (self.sources or self.trial.data_lensing != 1):
            raise InputError("Sources and data_lensing test the spectrum of lensing. Leave them out, or use gmv.")
        self.analysis.footprint.grid.require(max(self.analysis.covariance.lmax, self.analysis.lmax_phi))
        if (second := self.second_map) is not None:
            if self.trial.splits > 1:
                raise InputError("A cleaned leg has no splits of its own. Leave out one or the other.")
            second.require_possible(self.analysis.footprint.grid)
        if not Bins(self.analysis.out, self.edges).modes.any():
            spacing = max(self.analysis.out.grid.fundamental)
            raise InputError(
                f"No bin holds a mode of this patch, whose modes are {spacing:.0f} apart in L. Widen them."
            )

    @property
    def iterates(self) -> bool:
        return any(name.iterative for name in self.analysis.names)

    @property
    def pairs(self) -> int:
        """The number that go through the estimator itself."""
        sims = self.draw.sims
        descents = self.draw.descents or max(FEWEST_DESCENTS, sims // DESCEND_EVERY)
        return (min(sims, descents) if self.iterates else sims) // 2

    @cached_property
    def edges(self) -> Array:
        """From a list of edges, a comma list, or a number of bins (10 by default) from L = 40 to the last."""
        bins, last = self.draw.bins, self.analysis.lmax_phi
        if isinstance(bins, str) and bins.strip().isdigit():
            bins = int(bins)
        if bins is None or isinstance(bins, Integral | int):
            lowest = max(40, np.ceil(max(self.analysis.footprint.grid.fundamental)))
            return default_edges(lowest, last, 10 if bins is None else min(int(bins), 2 * last))
        edges = checked_edges(bins.split(",") if isinstance(bins, str) else bins)
        if edges[-1] > last:
            raise InputError(f"The bins end at L = {edges[-1]:g}, beyond {last}. Raise lmax_phi, or end them there.")
        return edges

    @cached_property
    def second_map(self) -> SecondMap | None:
        if not any(name.cleaned for name in self.analysis.names):
            return None
        return self.analysis.options.second_map(self.analysis.covariance.experiment)

    @property
    def rows(self) -> Rows:
        if self.iterates:
            return Rows([str(self.analysis.names[0])], np.array([False]), [0])
        estimators = self.analysis.estimators(curl=self.trial.curl)
        curl = np.array([estimator.is_curl for estimator in estimators])
        plain = np.flatnonzero(~curl).tolist()
        twins = [row for row in plain if estimators[row].has_curl and self.trial.curl]
        return Rows([estimator.name for estimator in estimators], curl, plain + twins)

    @property
    def settings(self) -> Settings:
        own = (
            replace(
                drawn_on(self.analysis, self.draw), exchange_every=self.draw.exchange_every or EXCHANGE_EVERY
            ).stored
            | self.trial.stored
            | {"bins": ",".join(f"{edge:g}" for edge in self.edges)}
        )
        return self.analysis.settings | own | (self.sources.stored if self.sources else {})

    def resumed(self, begun: Settings) -> Self:
        return replace(
            self, analysis=self.analysis.resumed(begun), draw=self.draw.resumed(begun), trial=self.trial.resumed(begun)
        )

    def power(self, expected: Expected) -> Power:
        """For estimates as they are stored."""
        return BinnedPower(self.analysis.out, self.edges, expected.n0_modes)

    def job(self, prepare: Callable[[], object]) -> Job:
        return job_for(self.analysis, self.draw, prepare)

    def simulator(self, spectra: Spectra | None = None) -> Simulator:
        analysis = replace(self.analysis, spectra=spectra or self.analysis.spectra, experiment=self.sky)
        return simulator_for(analysis, self.draw, self.sources)

    def data_simulator(self) -> Simulator:
        """For the skies that stand in for data, which may differ from what the analysis assumes."""
        footprint, factor = self.analysis.footprint, self.trial.data_noise
        if footprint.ivar is not None:
            footprint = replace(footprint, ivar=footprint.ivar / factor)
        spectra, noisier = (
            self.analysis.spectra.with_lensing_scaled(self.trial.data_lensing),
            self.sky.with_noise_scaled(factor, factor),
        )
        return simulator_for(
            replace(self.analysis, coverage=footprint, spectra=spectra, experiment=noisier), self.draw, self.sources
        )


def require_enough(draw: MonteCarlo) -> None:
    if draw.sims < FEWEST_SIMS:
        raise InputError(f"Errors need at least {FEWEST_SIMS} simulations, not {draw.sims}.")


def drawn_on(analysis: Analysis, draw: MonteCarlo) -> MonteCarlo:
    return draw.on(analysis.coverage.periodic)


def simulator_for(analysis: Analysis, draw: MonteCarlo, sources: Sources | None = None) -> Simulator:
    footprint = analysis.footprint.with_gap(drawn_on(analysis, draw).margin_arcmin)
    fields, threads = analysis.covariance.fields, analysis.method.threads
    return Simulator(footprint, analysis.spectra, analysis.experiment, fields=fields, sources=sources, threads=threads)


def job_for(analysis: Analysis, draw: MonteCarlo, prepare: Callable[[], object]) -> Job:
    """The MAP needs about as much memory as GMV, from which it starts."""
    start = replace(analysis, names=tuple(GMV if name.iterative else name for name in analysis.names))
    sky = analysis.coverage.with_gap(drawn_on(analysis, draw).margin_arcmin).padded.grid
    pipeline = pipeline_bytes(analysis.footprint, start.estimators(), analysis.method)
    return Job(prepare, analysis.method.threads, 150e6 + pipeline + simulation_bytes(sky, analysis.covariance.lmax))
