"""Two versions of the temperature map, filtered side by side, for a different map in each leg."""

from dataclasses import dataclass
from typing import Any

from flatrec.arrays import Array
from flatrec.filtering.model import InverseCovariance
from flatrec.instrument.plane import Plane
from flatrec.instrument.second_map import SecondMap
from flatrec.sky.fields import T
from flatrec.sky.grid import modulus
from flatrec.sky.matrix import Matrix, multiply, transpose

SECOND = 3
"""The first channel of the second map."""


@dataclass(frozen=True)
class TwoMaps:
    """Channels 0 to 2 filter the `first` map; 3 to 5 the `second`, which differs only in its temperature.

    `maps` says what the two have in common beside the CMB.
    """

    first: InverseCovariance
    second: InverseCovariance
    maps: SecondMap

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
        return self.first.isotropic and self.second.isotropic and not isinstance(self.maps.cross, Plane)

    def at_depth(self, t: float, p: float, *, follows: bool) -> "TwoMaps":
        first, second = (model.at_depth(t, p, follows=follows) for model in self.models)
        return TwoMaps(first, second, self.maps)

    def on_data(self, **changes: Any) -> "TwoMaps":
        return TwoMaps(self.first.on_data(**changes), self.second.on_data(**changes), self.maps)

    def response(self, lx: Array, ly: Array) -> Matrix:
        return self.first.response(lx, ly) | _shifted(self.second.response(lx, ly), SECOND, 0)

    def covariance(self, lx: Array, ly: Array) -> Matrix:
        data = self.first.data or self.first.assumed
        common, shared = data(lx, ly), self.maps.common(lx, ly, data.grid)
        shared = shared * data.floor[0] * data.scale[0] * data.deconvolution(T, lx, ly) ** 2
        common[T, T] = data.spectra.lensed.tt.cut(modulus(lx, ly)) + shared
        cross = multiply(self.first.response(lx, ly), common, transpose(self.second.response(lx, ly)))
        return (
            self.first.covariance(lx, ly)
            | _shifted(cross, 0, SECOND)
            | _shifted(transpose(cross), SECOND, 0)
            | _shifted(self.second.covariance(lx, ly), SECOND, SECOND)
        )


def _shifted(matrix: Matrix, rows: int, columns: int) -> Matrix:
    return {(i + rows, j + columns): values for (i, j), values in matrix.items()}
