"""Spectra of an estimate in which no split's noise meets itself (Madhavacheril et al., arXiv:2011.02475).

With φ_ij the estimate from splits i ≠ j, the mean of C[φ_ij, φ_kl] over four distinct splits is

    (C[Σ_{i≠j} φ_ij] − 4 Σ_i C[Σ_j φ_ij] + 4 Σ_{i<j} C[φ_ij]) / (m (m − 1) (m − 2) (m − 3)),

which takes m² estimates rather than m⁴ spectra. One map, m = 1, gives the plain spectra.
"""

from collections.abc import Callable, Sequence
from itertools import combinations, combinations_with_replacement
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.debiasing.power import BinnedPower
from flatrec.estimators.coupling import is_b
from flatrec.filtering.model import Filtering
from flatrec.quadratic.pipeline import Filtered, Pipeline
from flatrec.sky.matrix import Matrix


class Dataset:
    """The filtered maps of one sky, as one map or as several splits.

    `estimate` is (estimator, band), and adding `offset` to its power gives the cross-only spectrum.
    """

    def __init__(self, pipeline: Any, power: Any, splits: Sequence[Any]):
        self._pipeline: Pipeline = pipeline
        self._power: BinnedPower = power
        self.filtered: Sequence[Filtered] = splits
        self.squares = [pipeline.quadratic(filtered) for filtered in self.filtered]
        m = len(self.filtered)
        total = np.zeros(power.shape)
        if m == 1:
            self.estimate, self.offset = np.array(self.squares[0]), total
            return
        rows = np.zeros((m, *np.shape(self.squares[0])), complex)
        for i, j in combinations(range(m), 2):
            pair = self._bilinear(i, self, j)
            rows[[i, j]] += pair
            total += 4 * power(pair)
        self.estimate = rows.sum(axis=0) / (m * (m - 1))
        total += power(rows.sum(axis=0)) - 4 * sum(power(row) for row in rows)
        self.offset = total / (m * (m - 1) * (m - 2) * (m - 3)) - power(self.estimate)

    def mixed(self, other: "Dataset") -> Array:
        """q(this, other), for two single maps."""
        return self._bilinear(0, other, 0)

    def mixed_power(self, other: "Dataset") -> Array:
        """C[q(this, other)], for another sky that is a single map."""
        estimates = [self._bilinear(i, other, 0) for i in range(len(self.filtered))]
        return _distinct_mean(self._power, estimates, estimates)

    def realised_n0(self, skies: Sequence["Dataset"], n0: Array) -> Array:
        """RDN0 = 2 C[q(data, a)] + 2 C[q(data, b)] − N0, from two skies and their own N0."""
        return 2 * sum(self.mixed_power(sky) for sky in skies) - n0

    def diagonal_n0(self) -> Array:
        """N0 from this sky's own power in each mode: a cheap stand-in for the realisation-dependent one."""
        area = self._pipeline.grid.area
        matrices: dict[Filtering, Matrix] = {}
        for key, fields in self.filtered[0].items():
            modes = {i: [filtered[key][i] for filtered in self.filtered] for i in fields}
            matrices[key] = {}
            for i, j in combinations_with_replacement(fields, 2):
                if is_b(i) == is_b(j):
                    power = area * _distinct_mean(lambda a, b: a.real * b.real + a.imag * b.imag, modes[i], modes[j])
                    matrices[key][i, j] = matrices[key][j, i] = power
        return self._power.mean(self._pipeline.normalisation.realised_n0(self._pipeline.estimators, matrices))

    def _bilinear(self, i: int, other: "Dataset", j: int) -> Array:
        squares = self.squares[i], other.squares[j]
        return np.array(self._pipeline.bilinear(self.filtered[i], other.filtered[j], squares))


def _distinct_mean(form: Callable[[Array, Array], Array], first: list[Array], second: list[Array]) -> Array:
    """The mean of a bilinear form over pairs of different splits, or its value if there is only one."""
    if (m := len(first)) == 1:
        return form(first[0], second[0])
    return (form(np.sum(first, axis=0), np.sum(second, axis=0)) - sum(map(form, first, second))) / (m * (m - 1))
