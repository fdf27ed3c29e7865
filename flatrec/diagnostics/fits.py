"""The likelihood's parameters in the units of the options that state them."""

import numpy as np

from flatrec.diagnostics.likelihood import Solution, squared_width
from flatrec.diagnostics.model import beam_width, noise_level
from flatrec.diagnostics.result import Fit
from flatrec.filtering.model import Covariance
from flatrec.sky.fields import E, T

NOISES = {"noise_t": T, "noise_p": E}
_LARGEST_ERROR = {"gain": 0.5, "efficiency": 0.5, "angle": 0.5, "beam": 5.0, "noise_t": 2.0, "noise_p": 2.0}


def fits_of(solution: Solution, covariance: Covariance) -> dict[str, Fit]:
    """The fitted parameters in the units of their options, but for those that the maps hardly constrain."""
    fits = {}
    for name, value in solution.values.items():
        if (error := solution.errors[name]) < _LARGEST_ERROR.get(name, 0):
            fits[name] = in_units(name, value, error, covariance)
    return fits


def in_units(name: str, value: float, error: float, covariance: Covariance) -> Fit:
    """One parameter and its error, as in `Diagnosis.fits`."""
    if name == "angle":
        period = 180 if T in covariance.fields else 90
        return Fit(float(period / 2 - (period / 2 - np.degrees(value)) % period), float(np.degrees(error)), 0.0)
    if name == "beam":
        stated, step = beam_width(covariance), -squared_width(error, covariance.lmax)
        square = max(stated**2 + squared_width(value, covariance.lmax), 0)
        return Fit(float(np.sqrt(square)), float(step / np.sqrt(4 * square + step)), stated)
    stated, power = (noise_level(covariance, NOISES[name]), 0.5) if name in NOISES else (1.0, 1.0)
    fitted = stated * float(np.exp(power * value))
    return Fit(fitted, fitted * power * error, stated)
