"""The convergence around the objects of a catalogue."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.biases.result import NoiseCurves
from flatrec.campaigns.runner import Progress, Resources, Runs
from flatrec.curves.reading import read_template
from flatrec.domain.base import Domain
from flatrec.errors import FlatrecWarning, InputError
from flatrec.instrument.bands import Bands
from flatrec.instrument.coverage import files_in, one_for_each
from flatrec.instrument.experiment import Experiment
from flatrec.io.catalogues.catalogue import Catalogue, read_catalogue
from flatrec.io.options import read_options
from flatrec.maps.place import Place
from flatrec.observation.checks import DatasetJob
from flatrec.observation.dataset import Dataset
from flatrec.observation.opening import open_dataset
from flatrec.options.analysis import Estimation
from flatrec.options.commands import STACK
from flatrec.options.declare import Given, Settings, as_settings
from flatrec.options.kinds import FilePath, Images, Positions, Value
from flatrec.options.names import Name
from flatrec.options.stacking import Halo, Stacking
from flatrec.report.page import About
from flatrec.simulation.halos import halo_notes, redshifts_of
from flatrec.sky.curve import fingerprint
from flatrec.sky.nfw import nfw_transform
from flatrec.sky.spectra import Spectra
from flatrec.stacking.combine import combined
from flatrec.stacking.kernels import LOWEST, Kernels
from flatrec.stacking.patch import Measured, Stacker
from flatrec.stacking.result import Stack

_OWN_SHARE = 0.4  # of a tile's weight in a pixel, for random positions there: a little under half, to leave no seam


def stack(
    maps: Images | Bands,
    catalogue: Positions,
    spectra: Spectra,
    experiment: Experiment | None = None,
    estimator: str = "gmv",
    *,
    folder: FilePath | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **options: Value,
) -> Stack:
    """The stacked κ of the objects, with the mass of their halos or the amplitude of a `template`.

    maps: files with a WCS, a pixell map, or HEALPix; a wide one is tiled, and its tiles run as `Survey`'s do.
        A bare array with its `pixel` is taken to be centred on RA = Dec = 0, as `simulate` has it. `Bands` need
        no `experiment`.
    catalogue: a file, or a mapping of columns: ra and dec in degrees, and any redshift and weight.
        `catalogue_columns`, such as {"redshift": "Z_LAMBDA"}, names the ones to take.
    options: the others of `flatrec stack`, such as `lmax_gradient`, `mass`, `template`, `mask` and `ivar`.
    """
    given = read_options(None, STACK, options | {"estimator": estimator})
    given |= {"catalogue": catalogue, "spectra": spectra, "experiment": experiment}
    plan = StackPlan.of(given)
    dataset = open_dataset([maps], given, plan.name, cleaned=one_for_each(given.get("cleaned"), 1))
    return plan.run(dataset, Runs(Resources(workers, executor, progress), folder, overwrite))


@dataclass(frozen=True, eq=False)
class StackPlan:
    """All that is known before the maps are read. `template` is the user's (L, transform), if there is one."""

    name: Name
    catalogue: Catalogue
    weights: Array
    redshifts: Array
    options: Stacking
    halo: Halo
    template: tuple[Array, Array] | None

    @classmethod
    def of(cls, given: Given) -> Self:
        chosen, options, halo = Estimation.take(given), Stacking.take(given), Halo.take(given)
        name = chosen.name(cleaned=given.get("cleaned") is not None)
        if name.field != "kappa":
            raise InputError(f"A stack is of the convergence, which {name} does not measure. Use gmv, tt or map.")
        if options.catalogue is None:
            raise InputError("A stack needs objects. Give a table of their RA and Dec as --catalogue.")
        wanted = ["redshift", "weight"] if options.template is None else ["weight"]
        catalogue = read_catalogue(options.catalogue, halo.catalogue_columns, wanted)
        weights = np.ones(len(catalogue)) if catalogue.weight is None else catalogue.weight
        if not (weights >= 0).all() or not weights.any():
            raise InputError(
                "The catalogue is empty, or a weight is missing or negative. Give each object one of 0 or more."
            )
        if options.template is not None:
            return cls(name, catalogue, weights, np.zeros(0), options, halo, read_template(options.template))
        return cls(name, catalogue, weights, redshifts_of(catalogue, halo), options, halo, None)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was taken from the catalogue."""
        return halo_notes(self.catalogue, self.halo) if self.template is None else (self.catalogue.note,)

    def run(self, dataset: Dataset, runs: Runs) -> Stack:
        # A taper would lower the response of the objects within a degree of the edges.
        domain = dataset.domain.with_exact_filter()
        dataset = replace(dataset, domain=domain)
        if isinstance(domain.place, Place) and not domain.place.geometry.placed:
            note = "The map has no WCS, so it is taken to be centred on RA = Dec = 0."
            dataset = replace(dataset, origin=dataset.origin.noting(note))
        self._warn_of_depth(domain)
        stacker = self._stacker(domain.curves())
        job = StackJob(dataset, stacker, domain.owners(self.catalogue), self._settings)
        with domain.each_tile(job, runs) as results:
            job.warn_of_faults(results)
            return self._result(stacker, results.each(Measured), dataset.about("Stack on"))

    def _warn_of_depth(self, domain: Domain) -> None:
        if domain.uneven and not domain.analysis.abilities.knows_local_response:
            message = (
                "The MAP's response is taken to be that of the mean depth, so objects in shallow areas come out light, "
                "and those in deep ones heavy. gmv follows the depth."
            )
            warnings.warn(message, FlatrecWarning, 3)

    @property
    def _settings(self) -> Settings:
        objects = fingerprint(self.catalogue.ra, self.catalogue.dec, self.weights, self.redshifts)
        model = self.halo.stored if self.template is None else {"template": fingerprint(*self.template)}
        return self.options.stored | model | as_settings({"catalogue": f"{len(self.catalogue)} objects {objects}"})

    def _stacker(self, curves: NoiseCurves) -> Stacker:
        L = np.arange(curves.L[-1] + 1)
        if L[-1] <= LOWEST[1]:
            raise InputError(f"A stack uses L above {LOWEST[1]}, and the estimate ends at {L[-1]}. Raise lmax_phi.")
        if self.template is None:
            template = self._halos(L, np.arange(len(self.weights)), self.weights)(self.halo.mass)
        else:
            template = np.interp(L, *self.template, right=0)
        kernels = Kernels.of(np.linspace(0, self.options.radius, self.options.rings + 1), template, curves)
        return Stacker(self.catalogue, self.weights, self.options, kernels, template)

    def _halos(self, L: Array, rows: Array, weights: Array) -> Callable[[float], Array]:
        """The mean transform of these objects, as a function of their mass."""
        redshifts, index = np.unique(self.redshifts[rows], return_inverse=True)
        shares, concentration = np.bincount(index, weights) / weights.sum(), self.halo.concentration
        return lambda mass: shares @ [nfw_transform(L, mass, z, concentration) for z in redshifts]

    def _result(self, stacker: Stacker, parts: Sequence[Measured], about: About) -> Stack:
        files = (Path(path) for each in (self.options.catalogue, self.options.template) for path in files_in(each))
        about = replace(about, settings=about.settings | self._settings, inputs=(*about.inputs, *files))
        about = replace(about, notes=(*self.notes, *about.notes))
        halos = None if self.template is not None else partial(self._halos, np.arange(stacker.template.size))
        return combined(stacker, parts, halos, self.halo.mass, about)


@dataclass(frozen=True)
class StackJob(DatasetJob):
    """`owners` has the number of each object's tile."""

    stacker: Stacker
    owners: Array
    own_settings: Settings
    name = "stack"

    @property
    def settings(self) -> Settings:
        return self.dataset.settings | self.own_settings

    def __call__(self, number: int, progress: Progress | None) -> Iterator[object]:
        domain = self.dataset.domain
        analysis, maps = domain.tile(number), self.dataset.coadd.on_tile(number)
        yield from self.checks(number, analysis, maps[0])
        rows, own = np.flatnonzero(self.owners == number), domain.share(number) >= _OWN_SHARE
        yield self.stacker(maps, domain.tile_place(number).geometry, analysis, rows, own, number, progress)
