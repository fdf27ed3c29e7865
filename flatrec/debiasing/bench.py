"""What one worker of a debiasing campaign measures skies with."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from flatrec.arrays import Array
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.power import BinnedPower
from flatrec.debiasing.splits import Dataset
from flatrec.quadratic.filters import window
from flatrec.simulation.simulator import Realisation, Simulator


class Bench:
    def __init__(self, ensemble: Ensemble):
        self.ensemble, analysis = ensemble, ensemble.analysis
        self.pipeline = analysis.pipeline(curl=ensemble.trial.curl)
        self.power = BinnedPower.of(self.pipeline, ensemble.edges)
        self.window = window(analysis.method, analysis.footprint)

    @cached_property
    def simulator(self) -> Simulator:
        return self.ensemble.simulator()

    def dataset(self, splits: Sequence[Array] | Array) -> Dataset:
        """Each split holds the Stokes maps, and then any cleaned temperature."""
        count = len(self.ensemble.analysis.covariance.fields)
        return Dataset(
            self.pipeline, self.power, [self.pipeline.filter(maps[:count], *maps[count:]) for maps in splits]
        )

    def observed(self, sky: Realisation) -> Dataset:
        """As the data are: whole, with any cleaned map; or in splits."""
        if (splits := self.ensemble.trial.splits) > 1:
            return self.dataset(sky.splitter(splits))
        second = self.ensemble.second_map
        return self.dataset([sky.observed if second is None else np.concatenate([sky.observed, [sky.cleaned(second)]])])

    def windowed(self, kappa: Array) -> list[Array]:
        """For each estimator, the modes of φ whose κ is this map's, seen through the window."""
        out, seen = self.pipeline.out, self.window * self.pipeline.footprint.pad(kappa)
        return self.power.each(out.analyse(seen) * 2 * out.inside / np.maximum(out.l, 1) ** 2)
