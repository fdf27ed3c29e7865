"""A model of the noise that was measured from splits of the data."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flatrec.arrays import Array
from flatrec.instrument.modulation import Modulation
from flatrec.instrument.plane import Noise2D, stretched_axis
from flatrec.sky.curve import Curve
from flatrec.sky.grid import around, modulus


@dataclass(frozen=True, eq=False)
class MeasuredNoise:
    """By field, its spectrum at the mean depth in µK²: `radial`, times a `shape` in the plane.

    modulations: how that changes over the patch beyond what ivar says, for T and for E, which stands for Q and U.
    name: a fingerprint of the splits.
    """

    radial: Mapping[int, Curve]
    shape: Mapping[int, Noise2D]
    modulations: Mapping[int, Modulation]
    name: str

    def power(self, field: int, lx: Array, ly: Array) -> Array:
        return self.radial[field](modulus(lx, ly)) * self.shape[field](lx, ly)

    def floor(self, field: int, first: int, last: int) -> float:
        """The lowest typical level of any ring. Below it are scatter, and modes that the map-maker removed."""
        return np.median(self.power(field, *around(np.linspace(first, last, 100))), axis=0).min()

    def for_filter(self, field: int, first: int, last: int) -> Noise2D:
        """The spectrum for a filter that uses these multipoles. It needs a white floor, so it is raised to one."""
        floor = self.floor(field, first, last)
        axis = stretched_axis(self.radial[field].lmax)
        return Noise2D(axis, axis, np.maximum(self.power(field, axis[None, :], axis[:, None]), floor))
