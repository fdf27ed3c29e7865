"""Every curve in the paper's figures."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flatrec.arrays import Array
from flatrec.biases.curves import isotropic_biases
from flatrec.biases.n1 import N1
from flatrec.estimators.catalogue import Catalogue
from flatrec.filtering.model import Covariance
from flatrec.instrument.experiment import Experiment
from flatrec.options.instrument import PRESETS
from flatrec.options.names import HALVES, parse_list
from flatrec.sky.spectra import Spectra

NOISELESS = "noiseless"
_SERIES_TOLERANCE = 1e-3  # OH03 and HO02 differ by parts in 10⁴


@dataclass(frozen=True)
class PaperCurves:
    """Raw C^φφ at `L`, by (experiment, estimator). `refined` is N0 with twice the resolution."""

    L: Array
    signal: Array
    n0: dict[tuple[str, str], Array]
    n1: dict[tuple[str, str], Array]
    refined: dict[tuple[str, str], Array]

    def ratio(self, experiment: str, top: str, bottom: str) -> Array:
        return self.n0[experiment, top] / self.n0[experiment, bottom]


def paper_curves(spectra: Spectra, progress: Callable[[int, int], None], *, lmax: int = 3000) -> PaperCurves:
    L = np.arange(10, lmax + 1)
    experiments = {name: Experiment.preset(name, lmax=lmax) for name in PRESETS}
    experiments[NOISELESS] = Experiment(noise_t=0, beam=0, lmax=lmax)
    curves = PaperCurves(L, spectra.phi(L), {}, {}, {})
    for done, (name, experiment) in enumerate(experiments.items()):
        progress(done, len(experiments))
        catalogue = Catalogue(Covariance.of(spectra, experiment), tolerance=_SERIES_TOLERANCE)
        estimators = catalogue.each(parse_list(("gmv", "sqe", "oh03", "ho02", *HALVES)))
        biases = isotropic_biases(estimators, L)
        curves.n0.update({(name, estimator.name): biases.n0(estimator) for estimator in estimators})
        if name != NOISELESS:
            finer = isotropic_biases(estimators, L, resolution=2)
            curves.refined.update({(name, estimator.name): finer.n0(estimator) for estimator in estimators[2:4]})
            curves.n1.update({(name, e.name): N1(e, spectra.phi)(L) for e in estimators[:2]})
    progress(len(experiments), len(experiments))
    return curves
