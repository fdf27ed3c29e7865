"""An estimator's coefficients, response and N0."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np

from flatrec.arrays import Array
from flatrec.biases.contraction import Domain, Sampled, contract
from flatrec.estimators.coupling import Coupling
from flatrec.estimators.estimator import Estimator, coefficients
from flatrec.filtering.model import Filtering
from flatrec.sky.matrix import Matrix


def combined(c: Array, covariance: Array) -> Array:
    """cᵀ N c at each L."""
    return np.einsum("j...,jk...,k...->...", c, covariance, c)


def _pairs(estimator: Estimator) -> list[tuple[Coupling, Coupling]]:
    parts = estimator.parts
    return [(parts[min(j, k)], parts[max(j, k)]) for j, k in product(range(len(parts)), repeat=2)]


class GaussianBiases:
    """The analytic side of any estimators on one domain. What two of them share is computed once."""

    def __init__(self, domain: Domain):
        self.domain = domain
        self._sampled: dict[tuple[Filtering, bool], Sampled] = {}
        self._known: dict[tuple[Sampled, Coupling, Coupling], Array] = {}
        self._coefficients: dict[Estimator, Array] = {}

    def coefficients(self, estimator: Estimator) -> Array:
        """c_k(L), of shape (parts, L)."""
        if estimator not in self._coefficients:
            noise = self.part_covariance(estimator) if len(estimator.parts) > 1 else None
            response = self.part_response(estimator, estimator.constraints)
            self._coefficients[estimator] = coefficients(response, noise)
        return self._coefficients[estimator]

    def with_twin(self, estimator: Estimator) -> tuple[Array, Array]:
        """Its coefficients and its curl twin's, which have the same transforms."""
        both = estimator, estimator.curl()
        responses = [pair for each in both for pair in product(each.parts, each.constraints)]
        self._contract(responses, self._sample(estimator.filter, covariance=False))
        if len(estimator.parts) > 1:
            self._contract([*_pairs(both[0]), *_pairs(both[1])], self._sample(estimator.filter, covariance=True))
        return self.coefficients(both[0]), self.coefficients(both[1])

    def response(self, estimator: Estimator, couplings: Sequence[Coupling]) -> Array:
        """The mean estimate for a unit of each coupling's field, of shape (couplings, L)."""
        return np.einsum("k...,kc...->c...", self.coefficients(estimator), self.part_response(estimator, couplings))

    def n0(self, estimator: Estimator, *, data: Filtering | None = None) -> Array:
        """The power of the estimate on Gaussian data; infinite where there is no response.

        `data` is the estimator's filter on maps whose covariance is not the one that it assumes.
        """
        sampled = self._sample(data or estimator.filter, covariance=True)
        n0 = combined(self.coefficients(estimator), self.part_covariance(estimator, sampled))
        return np.where(n0 > 0, n0, np.inf)

    def part_response(self, estimator: Estimator, couplings: Sequence[Coupling]) -> Array:
        """The response of each part to each coupling before normalisation: (parts, couplings, L)."""
        sampled = self._sample(estimator.filter, covariance=False)
        values = self._contract(list(product(estimator.parts, couplings)), sampled)
        return np.reshape(values, (len(estimator.parts), len(couplings), *self.domain.L.shape))

    def part_covariance(self, estimator: Estimator, data: Sampled | None = None) -> Array:
        """The Gaussian covariance of the parts before normalisation: (parts, parts, L)."""
        parts, pairs = estimator.parts, _pairs(estimator)
        if data is None:
            data = self._sample(estimator.filter, covariance=True)
        values = self._contract(pairs, data)
        return np.reshape(values, (len(parts), len(parts), *self.domain.L.shape))

    def realised_n0(
        self, estimators: Sequence[Estimator], power: Mapping[Filtering, Matrix], c: Sequence[Array]
    ) -> list[Array]:
        """N0 with the coefficients `c`, for filtered fields that have this `power` in each mode."""
        sampled = {filtering: Sampled(matrix, self.domain.points) for filtering, matrix in power.items()}
        for filtering, data in sampled.items():
            self._contract([pair for each in estimators if each.filter == filtering for pair in _pairs(each)], data)
        return [
            combined(own, self.part_covariance(each, sampled[each.filter]))
            for each, own in zip(estimators, c, strict=True)
        ]

    def _sample(self, filtering: Filtering, *, covariance: bool) -> Sampled:
        if (filtering, covariance) not in self._sampled:
            points = self.domain.points
            matrix = (filtering.covariance if covariance else filtering.response)(points.lx, points.ly)
            self._sampled[filtering, covariance] = Sampled(matrix, points)
        return self._sampled[filtering, covariance]

    def _contract(self, pairs: list[tuple[Coupling, Coupling]], sampled: Sampled) -> list[Array]:
        new = [pair for pair in dict.fromkeys(pairs) if (sampled, *pair) not in self._known]
        if new:
            for pair, values in zip(new, contract(new, sampled, self.domain), strict=True):
                self._known[sampled, *pair] = values
        return [self._known[sampled, *pair] for pair in pairs]
