"""Two versions of the temperature map, filtered side by side, for a different map in each leg."""

from dataclasses import dataclass

import numpy as np

from flatrec.arrays import Array
from flatrec.filtering.model import InverseCovariance
from flatrec.sky.fields import T
from flatrec.sky.grid import modulus
from flatrec.sky.matrix import Matrix, multiply, transpose

SECOND = 3
"""The first channel of the second map."""


@dataclass(frozen=True)
class TwoMaps:
    """Channels 0 to 2 filter the `first` map; 3 to 5 the `second`, which differs only in its temperature.

    With `shared_noise`, the noisier temperature is the other plus something independent, as a constrained
    ILC is to the plain one. Otherwise the two have only the CMB in common.
    """

    first: InverseCovariance
    second: InverseCovariance
    shared_noise: bool = True

    @property
    def fields(self) -> tuple[int, ...]:
        return self.first.fields

    @property
    def models(self) -> tuple[InverseCovariance, ...]:
        return self.first, self.second

    @property
    def edges(self) -> tuple[int, ...]:
        return tuple(sorted({*self.first.edges, *self.second.edges}))

    @property
    def isotropic(self) -> bool:
        return self.first.isotropic and self.second.isotropic

    def response(self, lx: Array, ly: Array) -> Matrix:
        return self.first.response(lx, ly) | _shifted(self.second.response(lx, ly), SECOND, 0)

    def covariance(self, lx: Array, ly: Array) -> Matrix:
        common = self.first.assumed(lx, ly)
        if self.shared_noise:
            common[T, T] = np.minimum(common[T, T], self.second.assumed(lx, ly)[T, T])
        else:
            common[T, T] = self.first.assumed.spectra.lensed.tt.cut(modulus(lx, ly))
        cross = multiply(self.first.response(lx, ly), common, transpose(self.second.response(lx, ly)))
        return (
            self.first.covariance(lx, ly)
            | _shifted(cross, 0, SECOND)
            | _shifted(transpose(cross), SECOND, 0)
            | _shifted(self.second.covariance(lx, ly), SECOND, SECOND)
        )


def _shifted(matrix: Matrix, rows: int, columns: int) -> Matrix:
    return {(i + rows, j + columns): values for (i, j), values in matrix.items()}
