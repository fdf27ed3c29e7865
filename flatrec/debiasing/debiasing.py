"""From the pairs' records to debiased bandpowers:

    bandpower = (C[φ̂ − mean field 1, φ̂ − mean field 2] − RDN0 − N1) / normalisation.

The two mean fields come from independent halves of the simulations, so their noise adds no bias.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.statistics import Measured, jackknife, ratio
from flatrec.campaigns.store import Store, Task, tasks
from flatrec.debiasing.calibration import Calibration
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.pairs import PairWorker
from flatrec.debiasing.power import BinnedPower, amplitude_weights
from flatrec.debiasing.records import DataEstimate, Expected
from flatrec.debiasing.simulated_spectra import SimulatedSpectra
from flatrec.io.store.records import Record

(THEORY,) = tasks("theory", PairWorker.expected, 1)


class Debiasing(SimulatedSpectra):
    """What the finished `pairs` and THEORY in a store measure. Arrays are (estimator, bin), in C^κκ.

    The errors are from the scatter of `spread`: the same pairs, or any `stand_ins` for them.
    """

    def __init__(
        self,
        ensemble: Ensemble,
        calibration: type[Calibration],
        store: Store,
        pairs: Sequence[Task],
        stand_ins: Sequence[Task] = (),
    ):
        self.expected, self._of_lensing = store.read(THEORY, Expected), ensemble.analysis.measured == "kappa"
        super().__init__(store, pairs, BinnedPower(ensemble.domain.modes, ensemble.edges, self.expected.n0_modes))
        # Their mean field is as noisy as the data's, so that its noise is in their scatter.
        self.spread = SimulatedSpectra(store, stand_ins, self.power, len(pairs)) if stand_ins else self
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
        return data.data_modes - self.mean_field

    @cached_property
    def boost(self) -> Array:
        """The raw power of the estimates, over that of `spread`."""
        if self.spread is self:
            return np.ones(self.normalisation.shape)
        total = self.disconnected.n0.mean(axis=0) + self.normalisation * (self.expected.signal + self.n1)
        return ratio(total, self.spread.raw.mean(axis=0))

    @cached_property
    def samples(self) -> Array:
        """Simulated bandpowers (sky, estimator, bin), debiased as the data's are, less their mean."""
        return ratio(self.spread.deviations * self.boost, self.normalisation)

    def scatter(self) -> Array:
        """Their covariance (estimator, bin, bin)."""
        return np.einsum("nea,neb->eab", self.samples, self.samples) / (len(self.samples) - 1)
