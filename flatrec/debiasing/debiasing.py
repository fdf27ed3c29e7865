"""From the pairs' records to debiased bandpowers:

    bandpower = (C[φ̂ − mean field 1, φ̂ − mean field 2] − RDN0 − N1) / normalisation.

The two mean fields come from independent halves of the simulations, so their noise adds no bias.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.statistics import Measured, jackknife, ratio
from flatrec.campaigns.store import Store, Task, tasks
from flatrec.debiasing.calibration import Calibration
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.pairs import PairWorker
from flatrec.debiasing.power import amplitude_weights
from flatrec.debiasing.records import DataEstimate, Disconnected, Expected, MeanField, Probes
from flatrec.io.records import Record

(THEORY,) = tasks("theory", PairWorker.expected, 1)


def mean_field_sum(store: Store, finished: Sequence[Task]) -> Array:
    """Read one task at a time, since each is as large as a map."""
    return np.asarray(sum(store.read(task, MeanField).mean_field.astype(complex) for task in finished))


class Debiasing:
    """What the finished `pairs` and THEORY in a store measure. Arrays are (estimator, bin), in C^κκ."""

    def __init__(self, ensemble: Ensemble, calibration: type[Calibration], store: Store, pairs: Sequence[Task]):
        self._store, self._pairs, self._of_lensing = store, pairs, ensemble.analysis.measured == "kappa"
        self.expected = store.read(THEORY, Expected)
        self.power = ensemble.power(self.expected)
        self.disconnected = store.stacked(pairs, Disconnected)
        halves = pairs[::2], pairs[1::2]
        self._sums = [mean_field_sum(store, half) for half in halves]
        self._counts = [len(half) for half in halves]
        self.mean_fields = [total / count for total, count in zip(self._sums, self._counts, strict=True)]
        samples = store.stacked(pairs, calibration.RECORD)
        self.calibration = calibration(self.expected, ensemble.rows, samples, self.power(*self.mean_fields))
        self.normalisation = self.measure(self.calibration.normalisation).value
        self.n1 = self.measure(self.calibration.n1).value

    def measure(self, function: Callable[..., Array], *more: Array | Record) -> Measured:
        """A function of the means of the calibration's record and of `more` samples by pair, with its error."""
        return jackknife(function, self.calibration.samples, *more)

    def debiased(self, means: Record, excess: Array) -> Array:
        """`excess` is the raw power less RDN0."""
        return ratio(excess, self.calibration.normalisation(means)) - self.calibration.n1(means)

    def amplitude_weights(self) -> Array:
        """w such that A = 1 + Σ w (bandpower − signal), where A scales C^φφ and with it N1."""
        expected, twin = self.expected, self.calibration.rows.twin
        template = (expected.signal + self.n1 * self._of_lensing)[twin]
        weights = amplitude_weights(template, expected.signal + expected.analytic_n0, expected.count)
        return ratio(weights, np.sum(weights * template, axis=-1, keepdims=True))

    def raw_power(self, data: DataEstimate) -> Array:
        """The power of a data set's estimate, less the mean field."""
        return self.power(*(data.data_modes - field for field in self.mean_fields)) + data.data_offset

    def without_mean_field(self, data: DataEstimate) -> Array:
        """A data set's estimates as they are stored."""
        return data.data_modes - sum(self._sums) / len(self._pairs)

    def probes(self) -> Iterator[Probes]:
        return (self._store.read(task, Probes) for task in self._pairs)

    @cached_property
    def samples(self) -> Array:
        """Each simulated sky's bandpowers (sky, estimator, bin), debiased as the data's are, less their mean."""
        raw = []
        for row, probes in enumerate(self.probes()):
            fields, own = list(self.mean_fields), row % 2
            fields[own] = (self._sums[own] - probes.mean_field) / (self._counts[own] - 1)
            raw += [
                self.power(*(modes - field for field in fields)) + offset
                for modes, offset in zip(probes.modes, probes.offset, strict=True)
            ]
        diagonal = self.disconnected.diagonal_n0.reshape(np.shape(raw))
        n0 = diagonal * ratio(self.disconnected.n0.mean(axis=0), diagonal.mean(axis=0))
        values = ratio(np.array(raw) - n0, self.normalisation)
        return values - values.mean(axis=0)

    def scatter(self) -> Array:
        """Their covariance (estimator, bin, bin)."""
        return np.einsum("nea,neb->eab", self.samples, self.samples) / (len(self.samples) - 1)
