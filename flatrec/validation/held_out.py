"""Validation of debiased bandpowers, on skies that stand in for data."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.runner import Resources, run
from flatrec.campaigns.statistics import ratio
from flatrec.campaigns.store import Store, tasks
from flatrec.debiasing.calibration import Exchanged
from flatrec.debiasing.debiasing import THEORY, Debiasing
from flatrec.debiasing.iterated import own_skies
from flatrec.debiasing.pairs import PairWorker
from flatrec.debiasing.records import DataEstimate, DataTruth, half, whole
from flatrec.io.records import Record
from flatrec.options.declare import Need
from flatrec.report.picture import Picture
from flatrec.simulation.simulator import Simulator
from flatrec.validation.campaign import Campaign
from flatrec.validation.interior import Interior, InteriorMeter, add_interior
from flatrec.validation.picture import compared
from flatrec.validation.verdict import Summary, by_estimator, judged

_FIRST_HELD_OUT = 2**31  # apart from users' indices, and from those of the skies that calibrate
_FEWEST_PAIRS = 4


class HeldOutWorker(PairWorker):
    """It gives each pair a sky that stands in for the data."""

    def pair(self, number: int) -> list[Record]:
        bench = self.bench
        sky, pair = (
            bench.with_subject(self._data_simulator(bench.ensemble.draw.seed, _FIRST_HELD_OUT + number)),
            self._skies.pair(bench, number),
        )
        data, truth = bench.observed(sky), bench.windowed(bench.subject(sky))[0]
        records = [*self.debias(data, pair), DataEstimate(half(data.estimate), data.offset), DataTruth(half(truth))]
        return records + ([self._meter.measured(pair)] if pair.difference is not None and self._meter.usable else [])

    def interior(self, _: int) -> list[Record]:
        return [self._meter.predicted()]

    @cached_property
    def _data_simulator(self) -> Simulator:
        return self.bench.ensemble.data_simulator()

    @cached_property
    def _meter(self) -> InteriorMeter:
        return InteriorMeter(self.bench)


def validate_held_out(campaign: Campaign, store: Store, resources: Resources) -> tuple[Summary, Picture]:
    ensemble, skies = campaign.ensemble, own_skies(campaign.ensemble)
    pairs = tasks("pair", HeldOutWorker.pair, ensemble.draw.sims // 2, digits=6)
    job = ensemble.job(partial(HeldOutWorker, ensemble, skies, None))
    run(job, [THEORY, *pairs], store, resources)
    debiasing = Debiasing(ensemble, skies.calibration, store, pairs)
    expected, power, measure, rdn0 = debiasing.expected, debiasing.power, debiasing.measure, debiasing.disconnected.rdn0

    def spectra(data: DataEstimate, known: DataTruth) -> tuple[Array, Array, Array]:
        truth = power.each(known.data_truth)
        return debiasing.raw_power(data), power(data.data_modes - sum(debiasing.mean_fields) / 2, truth), power(truth)

    measured = [spectra(store.read(task, DataEstimate), store.read(task, DataTruth)) for task in pairs]
    raw, cross, truth = np.swapaxes(measured, 0, 1)
    scale, weights = ensemble.trial.data_lensing, debiasing.amplitude_weights()

    def normalised(samples: Array) -> Array:
        return ratio(samples.mean(axis=0), debiasing.normalisation)

    def map_response(means: Exchanged) -> Array:
        return ratio(means.cross, means.truth)

    def amplitude(means: Exchanged, excess: Array) -> Array:
        return 1 + np.sum(weights * (debiasing.debiased(means, excess) - expected.signal), axis=-1)

    def without_n1(means: Exchanged, excess: Array) -> Array:
        return debiasing.debiased(means, excess) - (scale - 1) * debiasing.calibration.n1(means)

    columns: dict[str, Any] = {
        "L": expected.L,
        "modes": expected.count,
        "auto": normalised(raw),
        "auto_error": measure(without_n1, raw - rdn0).error,
        "signal": scale * expected.signal,
        "n0": normalised(rdn0),
        "n0_of_simulations": normalised(debiasing.disconnected.n0),
        "n1": scale * debiasing.n1,
    }
    lensing = measure(lambda means, *own: ratio(ratio(*own), map_response(means)), cross, truth).named("response")
    lensing |= measure(amplitude, raw - rdn0).named("amplitude") | measure(map_response).named("map_response")
    entries = by_estimator(ensemble.rows, columns, lensing)
    if len(inside := [task for task in pairs if store.holds(task, Interior)]) >= _FEWEST_PAIRS:
        (theory,) = tasks("interior", HeldOutWorker.interior, 1)
        run(job, [theory], store, replace(resources, progress=None))
        samples, predicted = store.stacked(inside, Interior), store.read(theory, Interior)
        # Splits are debiased by skies with no noise, and a taper leaks E into B, which theory's N0 lacks.
        tapered = Need.TAPER in ensemble.analysis.meets and not ensemble.analysis.coverage.padded.seen.all()
        add_interior(entries, samples, predicted, has_n0=ensemble.trial.splits == 1 and not tapered)

    analysis, first = ensemble.analysis, store.read(pairs[0], DataTruth).data_truth
    estimate = debiasing.without_mean_field(store.read(pairs[0], DataEstimate))[0]
    picture = compared(analysis, expected.n0_modes[0], *whole(np.array([first, estimate]), analysis.out.shape))
    return judged("simulated", len(pairs), entries, ensemble.edges), picture.titled(ensemble.rows.names[0])
