"""Bandpowers of the MAP estimate, which is not quadratic, so that no estimate can have a different sky in each leg.

The two skies of a pair, a and b, have one lens. With φ̂ the MAP estimate of each, divided by its Wiener filter,

    signal    C[φ̂_a, φ̂_b], to compare with the power of the lens
    N0 + N1   C[φ̂_a − φ̂_b] / 2

N1 is analytic, for the lensing that is left (Legrand and Carron, arXiv:2112.05764). N0 is then scaled to each
realisation, by the Gaussian noise that the power of its own delensed fields gives.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.statistics import ratio
from flatrec.debiasing.bench import Bench
from flatrec.debiasing.calibration import BySharedLens, SharedLens
from flatrec.debiasing.distortions import DistortedSkies
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.power import BinnedPower, binned_n1
from flatrec.debiasing.records import Expected
from flatrec.debiasing.skies import FIRST_INDEX, Pair, SimulatedSkies
from flatrec.debiasing.splits import Dataset
from flatrec.iterative.estimator import MapEstimate, MapEstimator, unfiltered
from flatrec.quadratic.filters import window
from flatrec.quadratic.pipeline import Pipeline
from flatrec.sky.curve import Curve


class MapDataset(Dataset):
    def __init__(self, pipeline: Pipeline, power: BinnedPower, maximum: MapEstimate):
        self._pipeline, self._power = pipeline, power
        self.filtered = [{pipeline.estimators[0].filter: maximum.delensed}]
        self.estimate, self.offset = maximum.normalised[None], np.zeros(power.shape)

    def realised_n0(self, skies: Sequence[Dataset], n0: Array) -> Array:
        return n0 * ratio(self.diagonal_n0(), np.mean([sky.diagonal_n0() for sky in skies], axis=0))


class MapBench(Bench):
    """Its `pipeline` is GMV for the delensed sky, which has the MAP's noise. Only stand-ins go through it."""

    def __init__(self, ensemble: Ensemble):
        self.ensemble, analysis = ensemble, ensemble.analysis
        method = analysis.method
        self._estimator = MapEstimator(analysis.footprint, analysis.covariance, method, weights=analysis.weights)
        exact = replace(method, filter="cutsky")  # the MAP never tapers
        self.pipeline = Pipeline(analysis.footprint, [self._estimator.equivalent], exact)
        self.power = BinnedPower.of(self.pipeline, ensemble.edges)
        self.window = window(exact, analysis.footprint)

    def dataset(self, splits: Sequence[Array] | Array | None) -> Dataset:
        assert splits is not None
        return MapDataset(self.pipeline, self.power, self._estimator(splits[0]))

    def expected(self, *, analytic_n1: bool) -> Expected:
        return replace(super().expected(analytic_n1=False), analytic_n1=self.n1)

    @cached_property
    def n1(self) -> Array:
        phi = self.ensemble.analysis.spectra.phi
        left = Curve(phi.table * (1 - self.share_found(np.arange(phi.lmax + 1))))
        return binned_n1(self.pipeline, self.pipeline.estimators[0], left, self.power.bins[0])[None]

    def share_found(self, L: Array) -> Array:
        """Of C^φφ, by the forecast."""
        noise = self._estimator.forecast[0]
        signal = self.ensemble.analysis.spectra.phi.cut(noise.L)
        return np.interp(L, noise.L, signal / (signal + noise.n0), right=0)

    def as_map_estimate(self, rest: Array, found: Array) -> Array:
        """From the pipeline's estimate of the `rest` of φ. The MAP is a Wiener filter that follows the depth."""
        signal = self.ensemble.analysis.spectra.phi.cut(self.pipeline.out.l)
        return unfiltered(self.local[0].wiener(rest, signal, -found) + found, self._estimator.gain)


class SharedLensSkies(SimulatedSkies):
    calibration = BySharedLens
    bench = MapBench

    def pair(self, bench: Any, number: int) -> Pair:
        first, second = (bench.simulator(bench.ensemble.draw.seed, FIRST_INDEX + 2 * number + i) for i in (0, 1))
        a, b, truth = (
            bench.observed(first),
            bench.observed(second.behind(first.lens)),
            bench.windowed(first.truth("kappa")),
        )
        n0 = bench.power(a.estimate - b.estimate) / 2 - np.mean(bench.window**2) * bench.n1
        cross = bench.power((a.estimate + b.estimate) / 2, truth)
        measured = SharedLens(bench.power(a.estimate, b.estimate), cross, bench.power(truth))
        return Pair((a, b), (a, b), n0, [2 * phi for phi in truth], measured)

    def kappas(self, ensemble: Ensemble) -> Iterator[Sequence[Array]]:
        return ((first, first) for first, _ in islice(super().kappas(ensemble), ensemble.pairs))


def own_skies(ensemble: Ensemble) -> SimulatedSkies:
    if ensemble.analysis.measured != "kappa":
        return DistortedSkies()
    return SharedLensSkies() if ensemble.iterates else SimulatedSkies()
