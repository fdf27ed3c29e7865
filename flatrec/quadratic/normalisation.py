"""The analytic side of estimators, for each mode of a patch."""

from collections.abc import Sequence
from functools import cache, cached_property

import numpy as np

from flatrec.arrays import Array
from flatrec.biases.gaussian import GaussianBiases, combined
from flatrec.biases.on_grid import GridDomain
from flatrec.errors import InputError
from flatrec.estimators.estimator import Estimator
from flatrec.filtering.model import Filtering
from flatrec.sky.curve import Curve
from flatrec.sky.grid import Band
from flatrec.sky.matrix import Matrix


def wiener_gain(phi: Curve, band: Band, n0: Array) -> Array:
    """C^φφ / (C^φφ + N0) for each mode."""
    signal = phi.cut(band.l)
    return signal / (signal + n0)


class Normalisation:
    """Coefficients and N0 on `out`, as sums over the modes of `band`, were the whole grid observed."""

    def __init__(self, band: Band, out: Band, threads: int = 1):
        self.band, self.out, self._threads = band, out, threads
        self._coefficients: dict[Estimator, Array] = {}
        self._n0: dict[Estimator, Array] = {}

    def coefficients(self, estimators: Sequence[Estimator]) -> list[Array]:
        """(parts, out) for each. A curl twin costs little if it is asked for too, and nothing if it has one part."""
        biases, results = cache(self._biases), []
        for estimator in estimators:
            if estimator not in self._coefficients:
                self._solve(estimator, estimators, biases())
            results.append(self._coefficients[estimator])
            if not results[-1].any():
                raise InputError(
                    f"{estimator.name} has no pair of modes on this patch, whose modes are "
                    f"{max(self.out.grid.fundamental):.0f} apart in l. Use a larger patch or a wider range of l."
                )
        return results

    def n0(self, estimator: Estimator, biases: GaussianBiases | None = None) -> Array:
        """Infinite where there is no estimate."""
        if estimator not in self._n0:
            self._n0[estimator] = np.where(self.out.inside, (biases or self._biases()).n0(estimator), np.inf)
        return self._n0[estimator]

    def elsewhere(self, estimator: Estimator, local: Estimator) -> tuple[Array, Array]:
        """The response and N0 of `estimator` at a place where its filter is that of `local`."""
        (coefficients,), biases = self.coefficients([estimator]), self._biases()
        response = np.sum(coefficients * biases.part_response(local, [local.target])[:, 0], axis=0)
        n0 = combined(coefficients, biases.part_covariance(local))
        return response, np.where(n0 > 0, n0, np.inf)

    def leak(self, estimator: Estimator) -> Array:
        """The response to φ of an estimator of another field."""
        return self._biases().response(estimator, [estimator.sky])[0]

    def realised_n0(self, estimators: Sequence[Estimator], power: dict[Filtering, Matrix]) -> list[Array]:
        """Each estimator's N0 for filtered fields with this power in each mode, in single precision."""
        return GaussianBiases(self._rough).realised_n0(estimators, power, self.coefficients(estimators))

    @cached_property
    def _rough(self) -> GridDomain:
        return GridDomain(self.band, self.out, dtype=np.float32, threads=self._threads)

    def _solve(self, estimator: Estimator, wanted: Sequence[Estimator], biases: GaussianBiases) -> None:
        twin = estimator.curl() if estimator.has_curl and not estimator.is_curl else None
        if twin and (len(estimator.parts) == 1 or twin in wanted):
            found = dict(zip((estimator, twin), biases.with_twin(estimator), strict=True))
        else:
            found = {estimator: biases.coefficients(estimator)}
        for each, coefficients in found.items():
            self._coefficients[each] = coefficients * self.out.inside
            if len(each.parts) > 1:  # the coefficients have already paid for it
                self.n0(each, biases)

    def _biases(self) -> GaussianBiases:
        # Made afresh, since on a large grid what it remembers is larger than the pipeline itself.
        return GaussianBiases(GridDomain(self.band, self.out, threads=self._threads))
