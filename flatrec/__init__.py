"""Map-level, flat-sky CMB lensing reconstruction.

The names in `__all__` are the public interface, and keep working in every later release. The modules behind
them are not. Each is imported when first used, so that the command starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from flatrec.errors import ConvergenceError, FlatrecError, FlatrecWarning, InputError
from flatrec.version import __version__

if TYPE_CHECKING:
    from flatrec.biases.curves import NoiseCurves, noise_curves, pair_covariance
    from flatrec.biases.derivatives import noise_derivatives
    from flatrec.delensing.delenser import Delenser, Delensing
    from flatrec.delensing.forecast import DelensingForecast, delensing_forecast
    from flatrec.delensing.tracers import Tracers
    from flatrec.estimators.catalogue import EstimatorOptions
    from flatrec.instrument.experiment import Experiment
    from flatrec.iterative.forecast import iterated_n0
    from flatrec.montecarlo.bandpowers import Bandpowers, bandpowers
    from flatrec.montecarlo.validation import Validation, validate
    from flatrec.reconstruct.reconstructor import Reconstructor
    from flatrec.reconstruct.result import Lensing
    from flatrec.simulation.simulator import Simulation, simulate
    from flatrec.simulation.sources import Sources
    from flatrec.sky.grid import Grid
    from flatrec.sky.spectra import Spectra

_HOMES = {
    "Bandpowers": "montecarlo.bandpowers",
    "Delenser": "delensing.delenser",
    "Delensing": "delensing.delenser",
    "DelensingForecast": "delensing.forecast",
    "EstimatorOptions": "estimators.catalogue",
    "Experiment": "instrument.experiment",
    "Grid": "sky.grid",
    "Lensing": "reconstruct.result",
    "NoiseCurves": "biases.curves",
    "Reconstructor": "reconstruct.reconstructor",
    "Simulation": "simulation.simulator",
    "Sources": "simulation.sources",
    "Spectra": "sky.spectra",
    "Tracers": "delensing.tracers",
    "Validation": "montecarlo.validation",
    "bandpowers": "montecarlo.bandpowers",
    "delensing_forecast": "delensing.forecast",
    "iterated_n0": "iterative.forecast",
    "noise_curves": "biases.curves",
    "noise_derivatives": "biases.derivatives",
    "pair_covariance": "biases.curves",
    "simulate": "simulation.simulator",
    "validate": "montecarlo.validation",
}

__all__ = [
    "Bandpowers",
    "ConvergenceError",
    "Delenser",
    "Delensing",
    "DelensingForecast",
    "EstimatorOptions",
    "Experiment",
    "FlatrecError",
    "FlatrecWarning",
    "Grid",
    "InputError",
    "Lensing",
    "NoiseCurves",
    "Reconstructor",
    "Simulation",
    "Sources",
    "Spectra",
    "Tracers",
    "Validation",
    "__version__",
    "bandpowers",
    "delensing_forecast",
    "iterated_n0",
    "noise_curves",
    "noise_derivatives",
    "pair_covariance",
    "simulate",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'flatrec' has no attribute {name!r}")
    return getattr(import_module(f"flatrec.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
