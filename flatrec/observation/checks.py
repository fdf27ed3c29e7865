"""A dataset against its model: each tile's diagnosis, and the warnings that follow."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from flatrec.arrays import Array
from flatrec.campaigns.runner import Progress, Resources, Runs
from flatrec.campaigns.scratch import scratch_in
from flatrec.campaigns.store import Store
from flatrec.diagnostics.diagnose import diagnose
from flatrec.diagnostics.result import Diagnosis
from flatrec.domain.base import TileResults
from flatrec.errors import InputError
from flatrec.io.catalogues.catalogue import pixel_positions
from flatrec.observation.dataset import Dataset
from flatrec.observation.plausibility import gross_faults, warn_of, wrong_unit
from flatrec.options.declare import Settings
from flatrec.solvers.analysis import Analysis


def diagnosis_of(
    dataset: Dataset, number: int, analysis: Analysis, maps: Array, *, thorough: bool = False
) -> Diagnosis:
    """Of the tile with this number, analysis and maps."""
    footprint, covariance = analysis.footprint, analysis.covariance
    if faults := gross_faults(maps, footprint, covariance):
        return Diagnosis(footprint.grid.shape, 0.0, {}, {}, {}, {}, (), tuple(faults))
    header = dataset.domain.tile_place(number).header
    locate = partial(pixel_positions, header) if header is not None and header.placed else None
    corrections = dataset.origin.corrections
    return diagnose(maps, footprint, covariance, thorough=thorough, locate=locate, corrected=corrections)


def require_right_unit(dataset: Dataset) -> None:
    number = dataset.domain.best_tile
    analysis = dataset.domain.tile(number)
    if message := wrong_unit(dataset.coadd.maps[number], analysis.footprint, analysis.covariance):
        raise InputError(message)


@dataclass(frozen=True)
class DatasetJob:
    """The base of the jobs on each tile of a dataset. Each begins with the tile's diagnosis, unless that is known."""

    dataset: Dataset

    @property
    def settings(self) -> Settings:
        return self.dataset.settings

    def resumed(self, begun: Settings) -> Self:
        return replace(self, dataset=self.dataset.resumed(begun))

    def checks(self, number: int, analysis: Analysis, maps: Array) -> Iterator[Diagnosis]:
        if not self.dataset.checked:
            yield diagnosis_of(self.dataset, number, analysis, maps)

    def warn_of_faults(self, results: TileResults) -> None:
        if not self.dataset.checked:
            warn_of(results.diagnosis().findings, refuse=False)


@dataclass(frozen=True)
class CheckJob(DatasetJob):
    thorough: bool = False
    name = "check"

    def __call__(self, number: int, progress: Progress | None) -> Iterator[Diagnosis]:
        analysis, maps = self.dataset.domain.tile(number), self.dataset.coadd.maps[number]
        yield diagnosis_of(self.dataset, number, analysis, maps, thorough=self.thorough)


def checked(dataset: Dataset, resources: Resources, store: Store) -> Dataset:
    """Warn of its faults before the campaign in this store spends its time."""
    if dataset.checked:
        return dataset
    job = CheckJob(dataset)
    with (
        scratch_in(store.folder) as scratch,
        dataset.domain.each_tile(job, Runs(replace(resources, progress=None), scratch)) as results,
    ):
        job.warn_of_faults(results)
    return replace(dataset, checked=True)
