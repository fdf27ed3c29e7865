"""Unresolved sources in temperature: a Poisson process that may follow the lensing convergence."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.noise import as_profile
from flatrec.sky.curve import Curve
from flatrec.sky.fields import T
from flatrec.sky.grid import Band

_PIVOT = 3000
_SQUARE_DEGREE = np.radians(1) ** 2


@dataclass(frozen=True, kw_only=True)
class Sources:
    """Equal, unpolarized sources.

    power: their shot noise as l(l+1)C_l/2π at l = 3000, in µK², before the profile.
    density: their number per square degree. Fewer sources of the same power are less Gaussian.
    bias: their density varies as 1 + bias × κ, and is zero where that is negative.
    profile: their shape, as a file (harmonic or radial) or a pair (l, u); points by default.
    """

    power: float
    density: float = 20.0
    bias: float = 0.0
    profile: Any = None

    def __post_init__(self) -> None:
        for name in ("power", "density", "bias"):
            value = getattr(self, name)
            if not isinstance(value, Real) or not np.isfinite(float(value)) or (name != "bias" and value <= 0):
                raise InputError(
                    f"The sources' {name} must be a {'positive ' * (name != 'bias')}number, not {value!r}."
                )
        if self.profile is not None:
            object.__setattr__(self, "profile", as_profile(self.profile))

    def spectrum(self, l: Array) -> Array:
        """The shot noise C_l, in µK²."""
        shape = np.ones(np.shape(l)) if self.profile is None else self.profile.cut(l)
        return self._white * shape**2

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
        shape = 1 if self.profile is None else self.profile.cut(band.l)
        return modes * (np.sqrt(self._white) * shape * band.inside)

    @property
    def _white(self) -> float:
        return 2 * np.pi * self.power / (_PIVOT * (_PIVOT + 1))
