"""The Survey: a map too wide for one flat patch, or a whole sphere."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.runner import Job, Progress, Resources
from flatrec.campaigns.store import R, Store, Task, open_campaign
from flatrec.debiasing.measure import debiased, summarise
from flatrec.debiasing.pairs import PairWorker
from flatrec.debiasing.result import Bandpowers
from flatrec.debiasing.skies import SimulatedSkies
from flatrec.delensing.plan import Plan
from flatrec.delensing.result import Delensing
from flatrec.delensing.spectra import BSpectra
from flatrec.diagnostics.report import Check
from flatrec.diagnostics.result import Diagnosis
from flatrec.errors import InputError
from flatrec.instrument.experiment import Experiment
from flatrec.io.options import read_options
from flatrec.options.analysis import LMAX_TEMPLATE, Estimation, Template
from flatrec.options.commands import SURVEY
from flatrec.options.declare import Given, Need, Settings, report_idle
from flatrec.options.kinds import FilePath, Images, Value
from flatrec.options.simulations import EXCHANGE_EVERY, SIMS, MonteCarlo
from flatrec.reconstruct.checks import diagnosis_of
from flatrec.reconstruct.estimate import mean_field_note
from flatrec.reconstruct.plausibility import gross_faults, warn_of
from flatrec.reconstruct.result import TITLES, Lensing
from flatrec.reconstruct.solvers import solver_type
from flatrec.sky.spectra import Spectra
from flatrec.tiling import join, results
from flatrec.tiling.bench import TiledBench, TiledEnsemble
from flatrec.tiling.tasks import TileCampaign, TileDiagnosis, TileEstimate, TileTemplate, TileWorker, shared
from flatrec.tiling.tiled import Tiled


class Survey:
    """Maps of any size, which are analysed in flat tiles that are joined on the sphere.

    maps: FITS images with a WCS, a pixell map, HEALPix maps or alm files. Results are on the same pixels.
    tile: the side of a tile in degrees.
    options: the others of `flatrec reconstruct`, such as `mask`, `ivar` and `lmax_phi`.
    Each method's tiles or simulations run as those of `validate` do, and resume from their `folder`.
    """

    def __init__(
        self,
        maps: Images,
        spectra: Spectra,
        experiment: Experiment,
        estimator: str = "gmv",
        *,
        tile: float | None = None,
        workers: int | None = None,
        executor: Executor | None = None,
        progress: Progress | None = None,
        **options: Value,
    ):
        given = read_options(None, SURVEY, options | {"estimator": estimator, "tile": tile})
        self._open(maps, given | {"spectra": spectra, "experiment": experiment}, Resources(workers, executor, progress))

    @classmethod
    def of(cls, maps: Images, given: Given, resources: Resources) -> Self:
        """From a command's options."""
        self = cls.__new__(cls)
        self._open(maps, given, resources)
        return self

    def _open(self, maps: Images, given: Given, resources: Resources) -> None:
        if (name := Estimation.take(given).name()).cleaned:
            raise InputError("A cleaned leg is for one flat patch. Cut one with --region.")
        self.tiled, self.resources = Tiled.read(maps, given, name), resources
        if not name.iterative:
            self.tiled.model.estimators()  # a mistake should surface here, and not in every worker

    def check(self, *, folder: FilePath | None = None, overwrite: bool = False) -> Check:
        tiled, campaign = self.tiled, TileCampaign(self.tiled, TileWorker.check)
        with campaign.finished(self.resources, folder, overwrite=overwrite) as finished:
            return results.check_of(tiled, self._diagnosis(*finished))

    def reconstruct(self, *, folder: FilePath | None = None, overwrite: bool = False) -> Lensing:
        tiled, model = self.tiled, self.tiled.model
        self._require_plausible()
        with TileCampaign(tiled, TileWorker.reconstruct).finished(self.resources, folder, overwrite=overwrite) as (
            store,
            tasks,
        ):
            warn_of(self._diagnosis(store, tasks).findings, refuse=False)
            kappa, rotation = self._kappa(store, tasks), None
            if store.read(tasks[0], TileEstimate).rotation is not None:
                pieces = (
                    (tile, store.read(task, TileEstimate).arrays["rotation"])
                    for tile, task in zip(tiled.tiles, tasks, strict=True)
                )
                (rotation,) = join.joined(pieces, 0, model.lmax_phi, model.method.threads)
        centred = solver_type(model.names[0]).CENTRED
        lead = mean_field_note(centred=centred, iterated=centred)
        about = results.about_of(
            tiled, TITLES[model.measured], lead, tiled.settings | {"mean_field_subtracted": centred}
        )
        return results.lensing_of(tiled, kappa, rotation, about, raw=not centred)

    def delens(
        self,
        *,
        lmax_template: int = LMAX_TEMPLATE,
        exclude_b: bool = True,
        folder: FilePath | None = None,
        overwrite: bool = False,
    ) -> Delensing:
        tiled, template = self.tiled, Template(lmax_template=lmax_template, exclude_b=exclude_b)
        plan, campaign = (
            Plan(tiled.model, template),
            TileCampaign(tiled, TileWorker.delens, partial(TileWorker, template=template), template.stored),
        )
        self._require_plausible()
        with campaign.finished(self.resources, folder, overwrite=overwrite) as (store, tasks):
            warn_of(self._diagnosis(store, tasks).findings, refuse=False)
            pieces = (
                (tile, store.read(task, TileTemplate).template_b) for tile, task in zip(tiled.tiles, tasks, strict=True)
            )
            (b,), kappa = join.joined(pieces, 0, lmax_template), self._kappa(store, tasks)
            spectra = [store.read(task, BSpectra) for task in tasks if store.holds(task, BSpectra)]
        return results.delensing_of(
            tiled, plan, kappa, b, spectra, results.about_of(tiled, "Delensing", "", campaign.settings)
        )

    def bandpowers(
        self,
        *,
        sims: int = SIMS,
        seed: int = 0,
        bins: int | Sequence[float] | None = None,
        folder: FilePath | None = None,
        overwrite: bool = False,
        **more: Value,
    ) -> Bandpowers:
        """As `flatrec.bandpowers`, on the sphere. Each simulation is a whole sky that lenspyx lenses."""
        tiled, model = self.tiled, self.tiled.model
        if model.names[0].iterative or model.measured != "kappa":
            raise InputError(f"The spectrum of {model.names[0]} is for one flat patch. Cut one with --region.")
        if not can_simulate(model.experiment):
            raise InputError(
                "Whole skies are simulated with isotropic noise, beams and filters. Cut a patch with --region."
            )
        draw = MonteCarlo.take(
            read_options(None, MonteCarlo.declared(), {"sims": sims, "seed": seed, "bins": bins, **more})
        )
        report_idle(["descents"] * bool(draw.descents), MonteCarlo.declared(), {Need.SIMS, Need.SPECTRUM})
        campaign = _Simulations(TiledEnsemble(model, model.experiment, draw, tiled=tiled))
        warn_of(diagnosis_of(*tiled.tile(len(tiled.tiles) // 2)).findings, refuse=True)
        with open_campaign(folder, campaign, overwrite=overwrite) as (_, store), shared(tiled, store) as saved:
            ensemble = replace(campaign.ensemble, tiled=saved)
            pixels = sum(np.prod(tile.geometry.shape) for tile in tiled.tiles)
            needed = 330 * (model.covariance.lmax + 1000) ** 2 + 250 * pixels + 1e9
            job = Job(partial(PairWorker, ensemble, SimulatedSkies(), None, TiledBench), model.method.threads, needed)
            debiasing, estimate = debiased(ensemble, SimulatedSkies(), job, store, self.resources)
            kappa, *rotation = debiasing.without_mean_field(estimate)
            about = results.about_of(tiled, "Lensing", "", tiled.settings | {"mean_field_subtracted": True})
            lensing = results.lensing_of(tiled, kappa, next(iter(rotation), None), about, raw=False)
            return summarise(ensemble, debiasing, debiasing.raw_power(estimate), lensing)

    def records(self, campaign: TileCampaign, kind: type[R], folder: FilePath | None, *, overwrite: bool) -> list[R]:
        """Each tile's, for flatrec's own campaigns."""
        self._require_plausible()
        with campaign.finished(self.resources, folder, overwrite=overwrite) as (store, tasks):
            warn_of(self._diagnosis(store, tasks).findings, refuse=False)
            return [store.read(task, kind) for task in tasks]

    def _require_plausible(self) -> None:
        observation, analysis = self.tiled.tile(len(self.tiled.tiles) // 2)
        warn_of(
            (
                each
                for each in gross_faults(observation.maps, analysis.footprint, analysis.covariance)
                if each.kind == "unit"
            ),
            refuse=True,
        )

    def _diagnosis(self, store: Store, tasks: Sequence[Task]) -> Diagnosis:
        return results.merged(self.tiled, [store.read(task, TileDiagnosis).parsed() for task in tasks])

    def _kappa(self, store: Store, tasks: Sequence[Task]) -> Array:
        def flows() -> Iterator[join.Piece]:
            for tile, task in zip(self.tiled.tiles, tasks, strict=True):
                yield tile, store.read(task, TileEstimate).flow

        return join.kappa_of(flows, self.tiled.model.lmax_phi, self.tiled.model.method.threads)


def can_simulate(experiment: Experiment) -> bool:
    """Cuts in lx and ly are the estimator's alone, so they are no obstacle."""
    return replace(experiment, lx_min=0, ly_min=0).isotropic


@dataclass(frozen=True)
class _Simulations:
    ensemble: TiledEnsemble

    @property
    def settings(self) -> Settings:
        ensemble = self.ensemble
        assert ensemble.tiled is not None
        own = {"seed": ensemble.draw.seed, "exchange_every": ensemble.draw.exchange_every or EXCHANGE_EVERY}
        return ensemble.tiled.settings | own | {"bins": ",".join(f"{edge:g}" for edge in ensemble.edges)}

    def resumed(self, begun: Settings) -> Self:
        return self
