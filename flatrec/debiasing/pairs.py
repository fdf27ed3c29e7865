"""The tasks of a debiasing campaign."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.debiasing.bench import Bench
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.records import DataEstimate, Disconnected, Probes
from flatrec.debiasing.skies import Pair, Skies
from flatrec.debiasing.splits import Dataset
from flatrec.io.records import Record


class PairWorker:
    """`data` is (splits, stokes, ny, nx). A validation has none, and a `bench` of tiles has its own."""

    def __init__(self, ensemble: Ensemble, skies: Skies, data: Array | None, bench: Callable[[Any], Any] | None = None):
        self.bench: Bench = (bench or skies.bench)(ensemble)
        self._skies, self._maps = skies, data

    def expected(self, _: int) -> list[Record]:
        return [self.bench.expected(analytic_n1=self._skies.calibration.ANALYTIC_N1)]

    def data(self, _: int) -> list[Record]:
        return [DataEstimate(self.bench.stored(self._data.estimate), self._data.offset)]

    def pair(self, number: int) -> list[Record]:
        return self.debias(self._data, self._skies.pair(self.bench, number))

    @cached_property
    def _data(self) -> Dataset:
        return self.bench.dataset(self._maps)

    def debias(self, data: Dataset, pair: Pair) -> list[Record]:
        (first, second), stored = pair.probes, self.bench.stored
        # The true φ has a mean of zero, so taking it out of the mean field removes only scatter.
        probes = Probes(
            mean_field=stored((first.estimate + second.estimate - self.bench.known(pair.lenses)) / 2),
            modes=np.array([stored(probe.estimate) for probe in pair.probes]),
            offset=np.array([probe.offset for probe in pair.probes]),
        )
        diagonal = np.array([probe.diagonal_n0() for probe in pair.probes])
        return [Disconnected(pair.n0, data.realised_n0(pair.skies, pair.n0), diagonal), probes, pair.measured]
