"""From a dataset to its lensing maps."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.runner import Progress, Runs
from flatrec.domain.base import Domain
from flatrec.lazy import Lazy
from flatrec.observation.checks import DatasetJob
from flatrec.observation.dataset import Dataset
from flatrec.options.declare import Settings
from flatrec.reconstruct.model import RunModel
from flatrec.reconstruct.report import RawSpectra
from flatrec.reconstruct.result import TITLES, Lensing
from flatrec.report.picture import Picture
from flatrec.report.plots import symbol
from flatrec.solvers.estimate import Estimate
from flatrec.solvers.solver import solver_for

_NO_MEAN_FIELD = "The map is periodic and of even depth, so it has no mean field."
_MEAN_FIELD = "The mean field of the edges, mask and depth is still in the maps; --sims N subtracts it."
_MOST_PROBABLE = "phi_wiener.fits is the most probable φ, mean field allowed for; phi.fits is that over C / (C + N0)."


@dataclass(frozen=True)
class ReconstructJob(DatasetJob):
    name = "reconstruct"

    def __call__(self, number: int, progress: Progress | None) -> Iterator[object]:
        analysis = self.dataset.domain.tile(number)
        maps, cleaned = self.dataset.coadd.on_tile(number)
        yield from self.checks(number, analysis, maps)
        yield solver_for(analysis)(maps, cleaned, progress=progress)


def reconstruct(dataset: Dataset, runs: Runs) -> Lensing:
    job = ReconstructJob(dataset)
    with dataset.domain.each_tile(job, runs) as results:
        job.warn_of_faults(results)
        assert isinstance(results.job, ReconstructJob)
        return lensing_of(results.job.dataset, results.estimate())


def lensing_of(dataset: Dataset, estimate: Estimate, more: Settings | None = None) -> Lensing:
    """From an estimate in the domain's own modes. Each part is made when it is asked for, and holds no solver."""
    domain, analysis = dataset.domain, dataset.domain.analysis
    modes, curl = domain.modes, estimate.curl
    maps = {
        "phi": Lazy(lambda: domain.image(modes.to_phi(estimate.phi))),
        "kappa": Lazy(lambda: domain.image(modes.to_kappa(estimate.phi))),
        "wiener": Lazy(lambda: domain.image(modes.to_phi(estimate.wiener()))),
    }
    if curl is not None:
        maps["curl"] = Lazy(lambda: domain.image(modes.to_phi(curl())))
    if analysis.measured != "kappa":
        maps = {analysis.measured: maps["kappa"]}
    settings = {"mean_field_subtracted": estimate.centred, **(more or {})}
    about = dataset.about(f"{TITLES[analysis.measured]} of", _mean_field_note(domain, estimate), settings)
    picture = Lazy(partial(_picture, domain, estimate, domain.thumbnail(dataset.coadd.maps)))
    spectra = None if estimate.centred else Lazy(partial(_raw_spectra, domain, estimate))
    curves, model = estimate.theory.curves, RunModel.of(analysis)
    return Lensing(maps, domain.place, about, curves, picture, spectra, estimate.convergence, model)


def _mean_field_note(domain: Domain, estimate: Estimate) -> str:
    if estimate.centred:
        return _MOST_PROBABLE
    return _NO_MEAN_FIELD if domain.analysis.coverage.whole else _MEAN_FIELD


def _picture(domain: Domain, estimate: Estimate, observed: Array) -> Picture:
    stokes, field = domain.analysis.covariance.stokes[0].upper(), symbol(str(domain.analysis.names[0]))
    kappa = domain.modes.to_kappa(estimate.wiener())
    return domain.picture({f"observed {stokes} [µK]": observed}, {f"Wiener-filtered {field}": kappa})


def _raw_spectra(domain: Domain, estimate: Estimate) -> RawSpectra:
    analysis, curves = domain.analysis, estimate.theory.curves()
    bins, share = domain.modes.raw_bins(), domain.observed_share
    filled = bins.modes > 0

    def binned(spectrum: Array) -> Array:
        as_kappa = curves.shown(str(analysis.names[0]), spectrum)
        return bins.mean(bins.at_modes(curves.L, as_kappa))[filled]

    estimates = [estimate.phi] if estimate.curl is None else [estimate.phi, estimate.curl()]
    power = np.array([bins.power(modes, modes, bins.to_kappa)[filled] / share for modes in estimates])
    error = power * np.sqrt(2 / (share * bins.modes[filled]))
    n0 = np.array([binned(spectrum) for spectrum in curves.n0.values()])
    signal = binned(curves.signal) if analysis.measured == "kappa" else np.zeros(filled.sum())
    return RawSpectra(np.array(list(curves.n0)), bins.centres[filled], signal, n0, power, error)
