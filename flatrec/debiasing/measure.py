"""Debiased bandpowers of the lensing spectrum, from a map."""

import warnings
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from itertools import takewhile
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.runner import Job, Progress, Resources, run
from flatrec.campaigns.statistics import null_probability
from flatrec.campaigns.store import Store, Task, open_campaign, tasks
from flatrec.debiasing.calibration import ByArea
from flatrec.debiasing.cross import cross_spectra
from flatrec.debiasing.debiasing import THEORY, Debiasing
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.iterated import own_skies
from flatrec.debiasing.own import SimulationFiles
from flatrec.debiasing.pairs import PairWorker
from flatrec.debiasing.records import DataEstimate, whole
from flatrec.debiasing.result import Bandpowers
from flatrec.debiasing.skies import Skies
from flatrec.debiasing.stand_ins import compare_scatter, stand_in
from flatrec.errors import FlatrecWarning, InputError
from flatrec.io.options import read_options
from flatrec.lazy import Lazy
from flatrec.options.declare import Need, Settings, report_idle
from flatrec.options.kinds import FilePath, Images, Value
from flatrec.options.maps import Reading
from flatrec.options.simulations import SIMS, MonteCarlo, Trial
from flatrec.reconstruct.analysis import Analysis
from flatrec.reconstruct.estimate import Estimate, Theory
from flatrec.reconstruct.observation import Observation
from flatrec.reconstruct.reconstructor import Reconstructor
from flatrec.reconstruct.result import Lensing
from flatrec.reconstruct.solvers import solver_type
from flatrec.sky.curve import fingerprint
from flatrec.tracers.reading import read_tracers
from flatrec.tracers.tracer import Tracer

_FAILED_NULL = 0.003


def bandpowers(
    reconstructor: Reconstructor,
    maps: Images | None = None,
    *,
    splits: Sequence[Images] | None = None,
    cleaned: Images | None = None,
    tracers: Sequence[Images] = (),
    tracer_masks: Sequence[Images] = (),
    sims: int = SIMS,
    seed: int = 0,
    bins: int | Sequence[float] | None = None,
    simulations: Sequence[FilePath] = (),
    kappas: Sequence[FilePath] = (),
    folder: FilePath | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **more: Value,
) -> Bandpowers:
    """The lensing spectrum of `maps`, with mean field, N0, N1 and normalisation from simulations.

    splits: in place of `maps`, four or more equally deep versions with independent noise, for the cross-only
        spectrum, which needs no model of the noise. The reconstructor describes their mean.
    cleaned: the second temperature map of a `+cleaned` estimator.
    tracers, tracer_masks: maps for the result's `cross`, which are NaN where they have no data; and one mask for
        them all, or one for each.
    sims: the number of simulations.
    bins: their number, or their edges in L.
    simulations, kappas: files of your own simulations to use instead, and of their true κ. With these N1 is
        analytic, and so is the normalisation if there is no κ.
    more: the other options of `flatrec reconstruct --sims`.
    The rest is as in `validate`.
    """
    if (maps is None) == (splits is None or len(splits) == 0):
        raise InputError("Give either the maps or their splits.")
    route = reconstructor.route
    observation = route.observe([maps] if maps is not None else list(splits if splits is not None else ()), cleaned)
    draw = MonteCarlo.take(
        read_options(None, MonteCarlo.declared(), {"sims": sims, "seed": seed, "bins": bins, **more})
    )
    if draw.descents:
        report_idle(["descents"], MonteCarlo.declared(), {Need.SIMS, Need.SPECTRUM, *route.analysis.meets})
    grid = observation.footprint.grid
    reading = route.reader.reading or Reading(pixel=grid.pixel_arcmin, periodic=observation.footprint.periodic)
    measurement = Measurement.of(observation, route.analysis_of(observation), draw, reading, simulations, kappas)
    measurement = measurement.with_tracers(tracers, tracer_masks)
    return measurement.run(Resources(workers, executor, progress), folder, overwrite=overwrite)


@dataclass(frozen=True)
class Measurement:
    """The campaign that debiases an observation. `data` is (splits, maps, ny, nx), and 0 under the mask."""

    observation: Observation
    data: Array
    ensemble: Ensemble
    skies: Skies
    tracers: tuple[Tracer, ...] = ()

    @classmethod
    def of(
        cls,
        observation: Observation,
        analysis: Analysis,
        draw: MonteCarlo,
        reading: Reading,
        maps: Sequence[FilePath] = (),
        kappas: Sequence[FilePath] = (),
    ) -> Self:
        """With flatrec's own simulations, unless there are files of the user's: `maps` and their `kappas`."""
        variance = analysis.footprint.variance(analysis.covariance.experiment, analysis.covariance.fields)
        data = np.where(np.isfinite(variance), observation.splits or [observation.maps], 0.0)
        if analysis.names[0].cleaned:
            if observation.cleaned is None or len(data) > 1 or len(maps):
                raise InputError("A cleaned leg needs that temperature map, with no splits or simulations of yours.")
            data = np.concatenate([data[0], [np.where(np.isfinite(variance[0]), observation.cleaned, 0.0)]])[None]
        if len({fingerprint(split) for split in data}) < len(data):
            raise InputError("Two of the splits are the same map. Each must have noise of its own.")
        skies: Skies | None = None
        if len(maps) or len(kappas):
            if analysis.names[0].iterative or analysis.measured != "kappa":
                raise InputError(f"{analysis.names[0]} needs simulations in special pairs. Leave out your own.")
            skies, draw = (
                SimulationFiles(observation, reading, tuple(maps), tuple(kappas)),
                replace(draw, sims=len(maps)),
            )
        ensemble = Ensemble(analysis, analysis.experiment, draw, Trial(splits=len(data)))
        return cls(observation, data, ensemble, skies or own_skies(ensemble))

    def with_tracers(self, images: Sequence[Images], masks: Sequence[Images]) -> Self:
        """They are no part of the campaign, so they can be added to a finished one."""
        if len(images) and self.skies.calibration is ByArea:
            raise InputError("Cross-spectra are normalised by the simulations' true κ. Give those maps too.")
        if len(images) and self.ensemble.analysis.measured != "kappa":
            raise InputError("Cross-spectra are those of lensing. Leave out the tracers, or use gmv.")
        tracers = read_tracers(images, masks, self.observation.place, self.observation.footprint.seen)
        return replace(self, tracers=tracers, observation=self.observation.with_tracers(tracers))

    @property
    def settings(self) -> Settings:
        return self.ensemble.settings | {"data": fingerprint(self.data)} | self.skies.settings

    def resumed(self, begun: Settings) -> Self:
        return replace(self, ensemble=self.ensemble.resumed(begun))

    def run(self, resources: Resources, folder: FilePath | None, *, overwrite: bool) -> Bandpowers:
        with open_campaign(folder, self, overwrite=overwrite) as (measurement, store):
            ensemble = _with_finished_descents(measurement.ensemble, store)
            job = ensemble.job(partial(PairWorker, ensemble, self.skies, self.data))
            debiasing, estimate = debiased(ensemble, self.skies, job, store, resources)
            phi, *curl = whole(debiasing.without_mean_field(estimate), ensemble.analysis.out.shape)
            curves = Lazy(partial(solver_type(ensemble.analysis.names[0]).curves, ensemble.analysis))
            theory = Theory(ensemble.analysis, Lazy.of(debiasing.expected.n0_modes[0]), curves)
            lensing = Estimate(theory, phi, Lazy.of(curl[0]) if curl else None, centred=True).lensing(self.observation)
            result = summarise(ensemble, debiasing, debiasing.raw_power(estimate), lensing)
            if not self.tracers:
                return result
            kappas = self.skies.kappas(ensemble)
            cross = cross_spectra(ensemble, debiasing, estimate, self.tracers, kappas, result.covariance)
            return replace(result, cross=cross)


def _with_finished_descents(ensemble: Ensemble, store: Store) -> Ensemble:
    """Unless their number is given, a MAP campaign uses all that it has, if that is more than the default."""
    if not ensemble.iterates or ensemble.draw.descents:
        return ensemble
    finished = len(list(takewhile(store.has, _pairs(ensemble.draw.sims // 2))))
    return replace(ensemble, draw=replace(ensemble.draw, descents=2 * max(finished, ensemble.pairs)))


def _pairs(count: int) -> list[Task]:
    return tasks("pair", PairWorker.pair, count, digits=6)


def debiased(
    ensemble: Ensemble, skies: Skies, job: Job, store: Store, resources: Resources
) -> tuple[Debiasing, DataEstimate]:
    """Run the campaign of a `PairWorker`."""
    (data,), pairs = tasks("data", PairWorker.data, 1), _pairs(ensemble.pairs)
    every = ensemble.draw.sims // 2
    stand_ins = tasks("stand-in", stand_in, every, digits=6) if len(pairs) < every else []
    run(job, [THEORY, data, *pairs, *stand_ins], store, resources)
    debiasing = Debiasing(ensemble, skies.calibration, store, pairs, stand_ins)
    if stand_ins:
        compare_scatter(debiasing)
    return debiasing, store.read(data, DataEstimate)


def summarise(ensemble: Ensemble, debiasing: Debiasing, raw: Array, lensing: Lensing) -> Bandpowers:
    expected, excess, scatter = debiasing.expected, raw - debiasing.disconnected.rdn0, debiasing.scatter()
    power, simulation_error = debiasing.measure(debiasing.debiased, excess)
    covariance = scatter + simulation_error[..., None] ** 2 * np.eye(power.shape[1])
    weights, normalisation = debiasing.amplitude_weights()[0], debiasing.normalisation[0]
    # The bins can share their Monte-Carlo error, so the amplitude's is measured as a whole.
    shared_error = debiasing.measure(lambda *means: debiasing.debiased(*means)[..., 0, :] @ weights, excess).error
    empty, variance, has_curl = (expected.count[0] == 0) | (normalisation == 0), np.diag(covariance[-1]), len(power) > 1
    result = Bandpowers(
        L=expected.L[0],
        edges=ensemble.edges,
        empty=empty,
        power=power[0],
        covariance=covariance[0],
        windows=expected.windows[0],
        signal=expected.signal[0],
        n0=debiasing.disconnected.rdn0[:, 0].mean(axis=0) / np.where(empty, np.inf, normalisation),
        n1=debiasing.n1[0],
        normalisation=normalisation,
        amplitude=float(1 + weights @ (power[0] - expected.signal[0])),
        amplitude_error=float(np.sqrt(weights @ scatter[0] @ weights + shared_error**2)),
        curl=power[1] if has_curl else None,
        curl_error=np.sqrt(variance) if has_curl else None,
        curl_probability=null_probability(power[1], variance, ensemble.draw.sims) if has_curl else None,
        lensing=lensing,
        sims=ensemble.draw.sims // 2 * 2,
        descents=2 * ensemble.pairs if ensemble.iterates else None,
    )
    if result.curl_probability is not None and result.curl_probability < _FAILED_NULL:
        message = (
            f"The curl null test fails, with a PTE of {result.curl_probability:.1g}: the maps have something that "
            "the simulations lack, which can bias the bandpowers too. Run `flatrec check`; look for unmasked "
            "sources, and for noise that is not as described (--noise-split draws it from the data)."
        )
        warnings.warn(message, FlatrecWarning, 3)
    return result
