"""The tasks of a debiasing campaign. For each pair of skies a and b, with q the symmetrised estimator,

RDN0 = 2 C[q(data, a)] + 2 C[q(data, b)] − N0.
"""

from functools import cached_property

import numpy as np

from flatrec.arrays import Array
from flatrec.debiasing.bench import Bench
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.power import binned_n1
from flatrec.debiasing.records import DataEstimate, Disconnected, Expected, Probes, half
from flatrec.debiasing.skies import Pair, Skies
from flatrec.debiasing.splits import Dataset
from flatrec.debiasing.windows import bandpower_windows
from flatrec.io.records import Record


class PairWorker:
    """`data` is (splits, stokes, ny, nx). A validation has none."""

    def __init__(self, ensemble: Ensemble, skies: Skies, data: Array | None):
        self.bench, self._skies, self._maps = Bench(ensemble), skies, data

    def expected(self, _: int) -> list[Record]:
        bench = self.bench
        pipeline, power, phi = bench.pipeline, bench.power, bench.ensemble.analysis.spectra.phi
        windows, signal = zip(*(bandpower_windows(bins, bench.window, phi) for bins in power.bins), strict=True)
        n0, n1 = [pipeline.n0(estimator) for estimator in pipeline.estimators], None
        if self._skies.calibration.ANALYTIC_N1:
            pairs = zip(pipeline.estimators, power.bins, strict=True)
            n1 = np.array([binned_n1(pipeline, estimator, phi, bins) for estimator, bins in pairs])
        record = Expected(
            L=np.array([bins.centres for bins in power.bins]),
            count=np.array([bins.modes for bins in power.bins]),
            windows=np.array(windows),
            signal=np.array(signal) * [[not estimator.target.curl] for estimator in pipeline.estimators],
            analytic_n0=power.mean(n0),
            mean_square_window=np.mean(bench.window**2),
            n0_modes=np.array(n0),
            analytic_n1=n1,
        )
        return [record]

    def data(self, _: int) -> list[Record]:
        return [DataEstimate(half(self._data.estimate), self._data.offset)]

    def pair(self, number: int) -> list[Record]:
        return self.debias(self._data, self._skies.pair(self.bench, number))

    @cached_property
    def _data(self) -> Dataset:
        assert self._maps is not None
        return self.bench.dataset(self._maps)

    def debias(self, data: Dataset, pair: Pair) -> list[Record]:
        pipeline = self.bench.pipeline
        first, second = pair.probes
        # The true φ has a mean of zero, so taking it out of the mean field removes only scatter.
        known = [
            phi * (np.isfinite(pipeline.n0(estimator)) & (not estimator.target.curl))
            for estimator, phi in zip(pipeline.estimators, pair.lenses, strict=True)
        ]
        probes = Probes(
            mean_field=half((first.estimate + second.estimate - known) / 2),
            modes=np.array([half(probe.estimate) for probe in pair.probes]),
            offset=np.array([probe.offset for probe in pair.probes]),
        )
        rdn0 = 2 * sum(data.mixed_power(sky) for sky in pair.skies) - pair.n0
        diagonal = np.array([probe.diagonal_n0() for probe in pair.probes])
        return [Disconnected(pair.n0, rdn0, diagonal), probes, pair.measured]
