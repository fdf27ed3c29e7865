"""The tasks of a debiasing campaign."""

from collections.abc import Callable, Sequence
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
        known, rdn0 = self.bench.known(pair.lenses), data.realised_n0(pair.skies, pair.n0)
        return [*probed(self.bench, pair.probes, known=known, n0=pair.n0, rdn0=rdn0), pair.measured]


def probed(bench: Bench, pair: Sequence[Dataset], *, known: Sequence[Array], n0: Array, rdn0: Array) -> list[Record]:
    """The sum of the true φ is `known`. Its mean is zero, so taking it out of the mean field removes only scatter."""
    probes = Probes(
        mean_field=bench.stored((pair[0].estimate + pair[1].estimate - known) / 2),
        modes=np.array([bench.stored(sky.estimate) for sky in pair]),
        offset=np.array([sky.offset for sky in pair]),
    )
    return [Disconnected(n0, rdn0, np.array([sky.diagonal_n0() for sky in pair])), probes]
