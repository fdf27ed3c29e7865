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
from flatrec.diagnostics.differences import BandSpectra
from flatrec.diagnostics.masking import outside
from flatrec.diagnostics.result import Diagnosis
from flatrec.domain.base import TileResults
from flatrec.domain.simulated import TileMaps
from flatrec.errors import InputError
from flatrec.io.catalogues.catalogue import pixel_positions
from flatrec.observation.band_checks import band_spectra, comparison_of, has_several_bands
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


def _tile_checks(
    dataset: Dataset,
    number: int,
    analysis: Analysis,
    maps: Array,
    *,
    thorough: bool = False,
    clear: Array | bool = True,
) -> Iterator[Diagnosis | BandSpectra]:
    """Its diagnosis; and the spectra between any bands, where they are `clear` and that finds no source or cloud."""
    diagnosis = diagnosis_of(dataset, number, analysis, maps, thorough=thorough)
    yield diagnosis
    if has_several_bands(dataset):
        coverage = analysis.coverage
        yield band_spectra(dataset, number, clear & outside(diagnosis.spots, coverage.grid, periodic=coverage.periodic))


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

    def checks(self, number: int, analysis: Analysis, maps: Array) -> Iterator[Diagnosis | BandSpectra]:
        if not self.dataset.checked:
            yield from _tile_checks(self.dataset, number, analysis, maps)

    def warn_of_faults(self, results: TileResults) -> None:
        if self.dataset.checked:
            return
        warn_of(results.diagnosis().findings, refuse=False)
        if has_several_bands(self.dataset) and (comparison := comparison_of(self.dataset, results.each(BandSpectra))):
            warn_of(comparison.findings, refuse=False)


@dataclass(frozen=True)
class CheckJob(DatasetJob):
    """`clear` is 0 in the pixels of each tile that the bands are not to be compared in."""

    thorough: bool = False
    clear: TileMaps | None = None
    name = "check"

    def __call__(self, number: int, progress: Progress | None) -> Iterator[Diagnosis | BandSpectra]:
        analysis, maps = self.dataset.domain.tile(number), self.dataset.coadd.maps[number]
        clear = True if self.clear is None else self.clear[number] > 0
        yield from _tile_checks(self.dataset, number, analysis, maps, thorough=self.thorough, clear=clear)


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
