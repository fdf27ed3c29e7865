"""Validation of debiased bandpowers, on skies that stand in for data."""

from functools import partial
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.runner import Resources, run
from flatrec.campaigns.statistics import ratio
from flatrec.campaigns.store import Store, tasks
from flatrec.debiasing.calibration import Exchanged
from flatrec.debiasing.debiasing import THEORY, Debiasing
from flatrec.debiasing.pairs import PairWorker
from flatrec.debiasing.records import DataEstimate, DataTruth, whole
from flatrec.debiasing.skies import SimulatedSkies
from flatrec.report.picture import Picture
from flatrec.validation.campaign import Campaign
from flatrec.validation.picture import compared
from flatrec.validation.verdict import Summary, by_estimator, judged


def validate_held_out(campaign: Campaign, store: Store, resources: Resources) -> tuple[Summary, Picture]:
    ensemble, skies = campaign.ensemble, SimulatedSkies()
    pairs = tasks("pair", PairWorker.held_out_pair, ensemble.draw.sims // 2, digits=6)
    run(ensemble.job(partial(PairWorker, ensemble, skies, None)), [THEORY, *pairs], store, resources)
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

    analysis, first = ensemble.analysis, store.read(pairs[0], DataTruth).data_truth
    estimate = debiasing.without_mean_field(store.read(pairs[0], DataEstimate))[0]
    picture = compared(analysis, expected.n0_modes[0], whole(first, analysis.out.shape), estimate)
    return judged("simulated", len(pairs), entries, ensemble.edges), picture.titled(ensemble.rows.names[0])
