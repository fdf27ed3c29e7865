"""The estimates of one sky, and their spectra in which no split's noise meets itself.

With φ_ij the estimate from splits i ≠ j, the mean of C[φ_ij, φ_kl] over four distinct splits is

    (C[Σ_{i≠j} φ_ij] − 4 Σ_i C[Σ_j φ_ij] + 4 Σ_{i<j} C[φ_ij]) / (m (m − 1) (m − 2) (m − 3)),

which takes m² estimates rather than m⁴ spectra (Madhavacheril et al., arXiv:2011.02475). One map, m = 1, gives the
plain spectra.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Protocol

import numpy as np

from flatrec.arrays import Array
from flatrec.debiasing.power import BinnedPower, distinct_mean
from flatrec.debiasing.tile_estimators import TileFields

SkyFields = Sequence[TileFields]
"""One map of a sky, filtered on each tile."""


class Reconstruction(ABC):
    """`estimate` is (estimator, modes), and adding `offset` to its power gives the cross-only spectrum."""

    estimate: Array
    offset: Array

    @abstractmethod
    def own_n0(self) -> Array:
        """N0 from this sky's own power in each mode, up to a factor that all skies share."""

    @abstractmethod
    def realised_n0(self, skies: Sequence["Reconstruction"], n0: Array) -> Array:
        """This sky's N0, from simulated `skies` and their own `n0`."""

    @abstractmethod
    def mixed_power(self, other: "Reconstruction") -> Array:
        """C[q(this, other)], where q has one sky in each leg."""


class Estimators(Protocol):
    power: BinnedPower

    def quadratic(self, fields: SkyFields) -> Array: ...

    def own_n0(self, splits: Sequence[SkyFields]) -> Array: ...


class QuadraticReconstruction(Reconstruction):
    """`fields` has those of each split."""

    def __init__(self, estimators: Estimators, fields: Sequence[SkyFields]):
        self._estimators, self.fields = estimators, fields
        self.squares = [estimators.quadratic(split) for split in fields]
        if len(fields) == 1:
            self.estimate, self.offset = self.squares[0], np.zeros(estimators.power.shape)
        else:
            self.estimate, self.offset = self._cross_only()

    def own_n0(self) -> Array:
        return self._estimators.own_n0(self.fields)

    def realised_n0(self, skies: Sequence[Reconstruction], n0: Array) -> Array:
        """RDN0 = 4 C[q(data, simulation)] − N0."""
        return 4 * np.mean([self.mixed_power(sky) for sky in skies], axis=0) - n0

    def mixed_power(self, other: Reconstruction) -> Array:
        """The two skies' noise is independent, so it is enough that no split of either meets itself."""
        assert isinstance(other, QuadraticReconstruction)
        table = [
            np.array([self._bilinear(i, other, j) for j in range(len(other.fields))]) for i in range(len(self.fields))
        ]
        return distinct_mean(partial(distinct_mean, self._estimators.power), table, table)

    def _cross_only(self) -> tuple[Array, Array]:
        power, m = self._estimators.power, len(self.fields)
        rows = np.zeros((m, *self.squares[0].shape), complex)
        total = np.zeros(power.shape)
        for i, j in combinations(range(m), 2):
            pair = self._bilinear(i, self, j)
            rows[[i, j]] += pair
            total += 4 * power(pair)
        total += power(rows.sum(axis=0)) - 4 * sum(power(row) for row in rows)
        estimate = rows.sum(axis=0) / (m * (m - 1))
        return estimate, total / (m * (m - 1) * (m - 2) * (m - 3)) - power(estimate)

    def _bilinear(self, i: int, other: "QuadraticReconstruction", j: int) -> Array:
        """With this sky's split i in one leg and the other's split j in the other, symmetrised."""
        both = self._estimators.quadratic([added(*tile) for tile in zip(self.fields[i], other.fields[j], strict=True)])
        return (both - self.squares[i] - other.squares[j]) / 2


@dataclass
class MapReconstruction(Reconstruction):
    """`delensed_n0` is the Gaussian noise that the power of its delensed fields gives."""

    estimate: Array
    delensed_n0: Array

    def __post_init__(self) -> None:
        self.offset = np.zeros(self.delensed_n0.shape)

    def own_n0(self) -> Array:
        return self.delensed_n0

    def realised_n0(self, skies: Sequence[Reconstruction], n0: Array) -> Array:
        simulated = np.mean([sky.own_n0() for sky in skies], axis=0)
        # A bin below the lowest mode of any tile has no such N0 to scale by.
        return n0 * np.divide(self.delensed_n0, simulated, out=np.ones(n0.shape), where=simulated != 0)

    def mixed_power(self, other: Reconstruction) -> Array:
        raise TypeError("The MAP estimate has no legs.")


def added(first: TileFields, second: TileFields) -> TileFields:
    return [{i: a[i] + b[i] for i in a} for a, b in zip(first, second, strict=True)]
