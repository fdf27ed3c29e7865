"""What one worker of a debiasing campaign measures skies with."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from flatrec.arrays import Array
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.power import BinnedPower, binned_n1
from flatrec.debiasing.records import Expected, half
from flatrec.debiasing.splits import Dataset
from flatrec.debiasing.windows import bandpower_windows
from flatrec.quadratic.filters import window
from flatrec.quadratic.local import LocalNoise
from flatrec.simulation.simulator import Realisation, Simulator
from flatrec.sky.distortions import UNIT_POWER
from flatrec.sky.grid import potential_of


class Bench:
    def __init__(self, ensemble: Ensemble):
        self.ensemble, analysis = ensemble, ensemble.analysis
        self.pipeline = analysis.pipeline(curl=ensemble.trial.curl)
        self.power = BinnedPower.of(self.pipeline, ensemble.edges)
        self.window = window(analysis.method, analysis.footprint)
        if analysis.follows_depth:
            self.pipeline.weighting = self._by_depth

    @cached_property
    def local(self) -> list[LocalNoise]:
        """For each estimator but the curl twins."""
        analysis, pipeline = self.ensemble.analysis, self.pipeline
        return [
            analysis.local(estimator, pipeline.normalisation)
            for estimator in pipeline.estimators[: len(analysis.names)]
        ]

    @cached_property
    def weights(self) -> list[Array]:
        """By estimator and level of depth, the local Wiener filter over the uniform one. A curl has its twin's."""
        signal, weights = self.ensemble.analysis.spectra.phi.cut(self.pipeline.out.l), {}
        for row in dict.fromkeys(self.ensemble.rows.twin):
            n0 = self.pipeline.n0(self.pipeline.estimators[row])
            weights[row] = self.local[row].weights(signal) * np.where(np.isfinite(n0), signal + n0, 0)
        return [weights[row] for row in self.ensemble.rows.twin]

    def _by_depth(self, estimates: list[Array]) -> list[Array]:
        pairs = zip(self._kappa_weights, estimates, strict=True)
        return [self.local[0].blend_kappa(each * modes for each in weights) for weights, modes in pairs]

    @cached_property
    def _kappa_weights(self) -> list[Array]:
        return [(weights * self.pipeline.out.l**2).astype("f") for weights in self.weights]

    @cached_property
    def simulator(self) -> Simulator:
        return self.ensemble.simulator()

    def dataset(self, splits: Sequence[Array] | Array | None) -> Dataset:
        """Each split holds the Stokes maps, and then any cleaned temperature."""
        assert splits is not None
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

    def with_subject(self, sky: Realisation) -> Realisation:
        """With the field that is measured, at its fiducial power. Every sky has its κ."""
        field = self.ensemble.analysis.measured
        return sky if field == "kappa" else sky.distorted(field, UNIT_POWER)

    def subject(self, sky: Realisation) -> Array:
        """That field's true map."""
        return sky.truth(self.ensemble.analysis.measured)

    def expected(self, *, analytic_n1: bool) -> Expected:
        pipeline, power, analysis = self.pipeline, self.power, self.ensemble.analysis
        windows, signal = zip(
            *(bandpower_windows(bins, self.window, analysis.signal) for bins in power.bins), strict=True
        )
        n0, n1 = [pipeline.n0(estimator) for estimator in pipeline.estimators], None
        if analytic_n1:
            pairs = zip(pipeline.estimators, power.bins, strict=True)
            n1 = np.array([binned_n1(pipeline, estimator, analysis.spectra.phi, bins) for estimator, bins in pairs])
        return Expected(
            L=np.array([bins.centres for bins in power.bins]),
            count=np.array([bins.modes for bins in power.bins]),
            windows=np.array(windows),
            signal=np.array(signal) * [[not estimator.is_curl] for estimator in pipeline.estimators],
            analytic_n0=power.mean(n0),
            mean_square_window=np.mean(self.window**2),
            n0_modes=np.array(n0),
            analytic_n1=n1,
        )

    def known(self, lenses: Sequence[Array]) -> list[Array]:
        """The share of a true φ that is in each estimate."""
        pairs = zip(self.pipeline.estimators, lenses, strict=True)
        return [phi * (np.isfinite(self.pipeline.n0(each)) & (not each.is_curl)) for each, phi in pairs]

    def stored(self, modes: Array) -> Array:
        return half(modes)

    def windowed(self, kappa: Array) -> list[Array]:
        """For each estimator, the modes of φ whose κ is this map's, seen through the window."""
        return self.power.each(potential_of(self.pipeline.out, self.window * self.pipeline.footprint.pad(kappa)))
