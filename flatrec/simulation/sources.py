"""Unresolved sources in temperature: a Poisson process that may follow the lensing convergence."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.forms import load
from flatrec.options.declare import Given
from flatrec.options.simulations import SourceOptions
from flatrec.sky.curve import Curve
from flatrec.sky.fields import T
from flatrec.sky.grid import Band

_PIVOT = 3000
_SQUARE_DEGREE = np.radians(1) ** 2


@dataclass(frozen=True, kw_only=True)
class Sources(SourceOptions):
    """Equal, unpolarized sources.

    power: their shot noise as l(l+1)C_l/2π at l = 3000, in µK², before the profile.
    density: their number per square degree. Fewer sources of the same power are less Gaussian.
    bias: their density varies as 1 + bias × κ, and is zero where that is negative.
    profile: their shape, as a file (harmonic or radial) or a pair (l, u); points by default.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        load(self)

    @classmethod
    def of(cls, given: Given) -> Self | None:
        """Those that a command's options describe, if any."""
        if not given.keys() & cls.declared().keys():
            return None
        if "source_power" not in given:
            raise InputError("Sources need source_power: their l(l+1)C_l/2π at l = 3000, in µK².")
        return cls.take(given)

    def spectrum(self, l: Array) -> Array:
        """The shot noise C_l, in µK²."""
        return self._white * self._shape(l) ** 2

    def added_to(self, experiment: Experiment) -> Experiment:
        """The experiment with this shot noise in its foreground power, as an analysis should assume."""
        l = np.arange(2.0 * experiment.range(T)[1] + 1)
        return replace(experiment, foreground_t=Curve(experiment.foreground(T, l) + self.spectrum(l)))

    def draw(self, band: Band, phi: Array, rng: np.random.Generator) -> Array:
        """The modes of the sources' temperature, given those of φ on the same band."""
        per_pixel = self.density / _SQUARE_DEGREE * band.grid.pixel_area
        contrast = self.bias * band.synthesise(band.l**2 / 2 * phi)
        counts = rng.poisson(per_pixel * np.maximum(1 + contrast, 0))
        modes = band.analyse(counts / np.sqrt(per_pixel * band.grid.pixel_area))
        return modes * (np.sqrt(self._white) * self._shape(band.l) * band.inside)

    def _shape(self, l: Array) -> Array:
        return self.profile.cut(l) if isinstance(self.profile, Curve) else np.ones(np.shape(l))

    @property
    def _white(self) -> float:
        return 2 * np.pi * self.power / (_PIVOT * (_PIVOT + 1))
