"""The simulations that calibrate delensing: first for the mean field of φ, and then for the B spectra.

They depend on the plan alone, so one campaign serves any maps on its footprint.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.runner import Resources, run
from flatrec.campaigns.statistics import ratio
from flatrec.campaigns.store import Store, open_campaign, tasks
from flatrec.debiasing.ensemble import drawn_on, job_for, require_enough, simulator_for
from flatrec.debiasing.probed import mean_field_sum
from flatrec.debiasing.records import MeanField, half, whole
from flatrec.delensing.checks import PatchMeter, stored_sums
from flatrec.delensing.engine import Engine
from flatrec.delensing.plan import Plan
from flatrec.delensing.spectra import Meters, Simulated
from flatrec.delensing.table_sums import TracerSums
from flatrec.io.records import Record
from flatrec.options.declare import Settings
from flatrec.options.kinds import FilePath
from flatrec.options.simulations import MonteCarlo
from flatrec.reconstruct.observation import Observation
from flatrec.reconstruct.solvers import solver_type
from flatrec.simulation.gaussian import Stream
from flatrec.simulation.simulator import Realisation
from flatrec.sky.curve import fingerprint
from flatrec.sky.grid import Band, potential_of, to_eb, to_qu

# Apart from each other, and from the indices that users give to `simulate`.
_FIRST_FOR_FIELD, _FIRST_FOR_SPECTRA = 2**30, 2**31
_RINGS = 24


class Calibration(NamedTuple):
    """The `plan` as it was run, the `mean_field` of its φ as modes, and the `samples` of its spectra.

    tracer_sums: the total of those simulations that have them.
    """

    plan: Plan
    mean_field: Array | float
    samples: Simulated
    settings: Settings
    tracer_sums: TracerSums | None = None


@dataclass(frozen=True)
class DelensingCampaign:
    """`tracer_masks` (tracers, ny, nx) are the weights of the tracers, unless those are 1 everywhere."""

    plan: Plan
    draw: MonteCarlo
    tracer_masks: Array | None = None

    def __post_init__(self) -> None:
        require_enough(self.draw)

    @property
    def settings(self) -> Settings:
        masks = {} if self.tracer_masks is None else {"tracer_masks": fingerprint(self.tracer_masks)}
        return self.plan.settings | drawn_on(self.plan.analysis, self.draw).stored | masks

    def resumed(self, begun: Settings) -> Self:
        return replace(self, plan=self.plan.resumed(begun), draw=self.draw.resumed(begun))

    def run(self, resources: Resources, folder: FilePath | None, *, overwrite: bool) -> Calibration:
        with open_campaign(folder, self, overwrite=overwrite) as (campaign, store):
            return campaign.calibration(store, resources)

    def calibration(self, store: Store, resources: Resources) -> Calibration:
        analysis, sims = self.plan.for_phi, self.draw.sims
        mean_field: Array | float = 0.0
        kind = "spectra"
        if not (analysis.coverage.whole or solver_type(analysis.names[0]).CENTRED):
            fields = tasks("field", Worker.field, sims, digits=6)
            run(job_for(analysis, self.draw, partial(Worker, self, 0.0)), fields, store, resources)
            halves = [mean_field_sum(store, part) / len(part) for part in (fields[::2], fields[1::2])]
            # The spectra are for this mean field, so a campaign that grows needs them anew.
            mean_field, kind = _denoised(analysis.out, *whole(np.array(halves), analysis.out.shape)), f"spectra{sims}"
        skies = tasks(kind, Worker.spectra, sims, digits=6)
        run(job_for(analysis, self.draw, partial(Worker, self, mean_field)), skies, store, resources)
        samples = store.stacked(skies, Simulated)
        tracer_sums = None if self.plan.tracers is None else stored_sums(store, skies)
        return Calibration(self.plan, mean_field, samples, self.settings | {"sims": sims}, tracer_sums)


def _denoised(out: Band, first: Array, second: Array) -> Array:
    """The mean of two independent estimates, with each ring of L scaled down by its share of noise."""
    ring, mean = (_RINGS * np.sqrt(out.l / out.lmax)).astype(int), (first + second) / 2
    signal, power = (
        np.bincount(ring.ravel(), (part * out.l**4).ravel()) for part in ((first * second.conj()).real, abs(mean) ** 2)
    )
    return mean * np.clip(ratio(signal, power), 0, 1)[ring]


class Worker:
    def __init__(self, campaign: DelensingCampaign, mean_field: Array | float):
        self._campaign, self._engine = campaign, Engine(campaign.plan, mean_field=mean_field)
        analysis = campaign.plan.analysis
        self._simulator, self._footprint = simulator_for(analysis, campaign.draw), self._engine.wiener.footprint

    def field(self, number: int) -> list[Record]:
        sky, engine = self._simulator(self._campaign.draw.seed, _FIRST_FOR_FIELD + number), self._engine
        estimate = engine.estimate(Observation.of(sky.observed, self._footprint))[0].phi
        # The true φ has a mean of zero, so taking it out removes only scatter.
        truth = potential_of(engine.out, self._footprint.pad(sky.truth("kappa") * self._footprint.seen))
        return [MeanField(half(estimate - engine.local.blend(engine.local.response * truth)))]

    def spectra(self, number: int) -> list[Record]:
        sky, engine, meters = (
            self._simulator(self._campaign.draw.seed, _FIRST_FOR_SPECTRA + number),
            self._engine,
            self._meters,
        )
        tracers = self._tracers(sky)
        modes = engine(Observation.of(sky.observed, self._footprint), tracers)
        measured = meters.measure(sky.observed, engine.wiener.observed_b(engine.target, modes.template))
        rest = sky.observed[-2:] - self._b_alone(sky)
        before, after = (meter.power(meter.filter(rest)) for meter in (meters.before, meters.after))
        records: list[Record] = [Simulated(**measured.arrays, offset_before=before, offset_after=after)]
        if len(tracers):
            records.append(self._tracer_meter(tracers, modes.estimate))
        return records

    @cached_property
    def _tracer_meter(self) -> PatchMeter:
        return PatchMeter(self._engine, self._campaign.tracer_masks)

    @cached_property
    def _meters(self) -> Meters:
        return Meters(self._campaign.plan)

    def _b_alone(self, sky: Realisation) -> Array:
        """The observed Q and U of the sky's B modes."""
        simulator, phase = self._simulator, self._simulator.skies.band.phase(2)
        b = to_eb(sky.lensed[1], sky.lensed[2], phase)[1]
        stokes = np.array([0 * b, *to_qu(np.zeros(()), b, phase)])
        return simulator.footprint.masked(simulator.beamed(stokes[list(simulator.fields)]))[-2:]

    def _tracers(self, sky: Realisation) -> Array | list[Array]:
        plan, masks = self._campaign.plan, self._campaign.tracer_masks
        if plan.tracers is None:
            return []
        band, rng = self._simulator.skies.band, sky.generator(Stream.TRACERS)
        maps = self._simulator.maps(plan.tracers.drawn(plan.analysis.spectra, band, sky.kappa, rng))
        return maps if masks is None else np.where(masks > 0, masks * maps, np.nan)
