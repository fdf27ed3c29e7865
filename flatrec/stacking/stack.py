"""The convergence around the objects of a catalogue."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from flatrec.arrays import Array
from flatrec.biases.result import NoiseCurves
from flatrec.campaigns.runner import Progress, Resources
from flatrec.errors import FlatrecWarning, InputError
from flatrec.instrument.coverage import files_in
from flatrec.instrument.experiment import Experiment
from flatrec.io.catalogue import Catalogue, in_frame, read_catalogue
from flatrec.io.celestial import unit_vectors
from flatrec.io.options import read_options
from flatrec.io.records import Record
from flatrec.io.tables import read_template
from flatrec.options.analysis import Estimation
from flatrec.options.commands import STACK
from flatrec.options.declare import Given, Settings, as_settings
from flatrec.options.kinds import FilePath, Images, Positions, Value
from flatrec.options.names import CLEANED, Name
from flatrec.options.stacking import Halo, Stacking
from flatrec.reconstruct.analysis import Analysis
from flatrec.reconstruct.checks import diagnosis_of, opened
from flatrec.reconstruct.observation import Observation
from flatrec.reconstruct.plausibility import warn_of
from flatrec.reconstruct.solvers import solver_type
from flatrec.report.page import About
from flatrec.simulation.halos import halo_notes, redshifts_of
from flatrec.sky.curve import fingerprint
from flatrec.sky.nfw import nfw_transform
from flatrec.sky.spectra import Spectra
from flatrec.stacking.combine import combined
from flatrec.stacking.kernels import LOWEST, Kernels
from flatrec.stacking.patch import Measured, Stacker
from flatrec.stacking.result import Stack
from flatrec.tiling.results import about_of, curves_of
from flatrec.tiling.survey import Survey
from flatrec.tiling.tasks import TileCampaign, TileWorker, diagnosed
from flatrec.tiling.tiled import Tiled, needs_tiles


def stack(
    maps: Images,
    catalogue: Positions,
    spectra: Spectra,
    experiment: Experiment,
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
        A bare array with its `pixel` is taken to be centred on RA = Dec = 0, as `simulate` has it.
    catalogue: a file, or a mapping of columns: ra and dec in degrees, and any redshift and weight.
        `catalogue_columns`, such as {"redshift": "Z_LAMBDA"}, names the ones to take.
    options: the others of `flatrec stack`, such as `lmax_gradient`, `mass`, `template`, `mask` and `ivar`.
    """
    given = read_options(None, STACK, options | {"estimator": estimator})
    given |= {"catalogue": catalogue, "spectra": spectra, "experiment": experiment}
    plan = StackPlan.of(given)
    if needs_tiles(maps, given) and not plan.name.cleaned:
        return plan.on_survey(
            Survey.of(maps, given, Resources(workers, executor, progress)), folder, overwrite=overwrite
        )
    observation, analysis = opened(given, plan.name, [maps], given.get("cleaned"))
    warn_of(diagnosis_of(observation, analysis).findings, refuse=True)
    return plan.on_patch(observation, analysis, progress)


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
        name = replace(chosen, harden=[*_listed(chosen.harden), *[CLEANED] * (given.get("cleaned") is not None)]).name()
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

    def on_patch(self, observation: Observation, analysis: Analysis, progress: Progress | None = None) -> Stack:
        # A taper would lower the response of the objects within a degree of the edges.
        analysis = replace(analysis, method=replace(analysis.method, filter="cutsky"))
        stacker = self._stacker(solver_type(self.name).curves(analysis))
        measured = stacker(observation, analysis, np.arange(len(self.catalogue)), progress=progress)
        self._warn_of_depth(uneven=analysis.coverage.uneven)
        notes = (observation.describe(), *observation.notes, *analysis.notes)
        if not observation.place.geometry.placed:
            notes = (*notes, "The map has no WCS, so it is taken to be centred on RA = Dec = 0.")
        settings = observation.settings | analysis.settings
        return self._result(
            stacker, [measured], About(f"Stack on {observation.name}", "", settings, notes, observation.inputs)
        )

    def on_survey(self, survey: Survey, folder: FilePath | None, *, overwrite: bool) -> Stack:
        tiled = survey.tiled
        stacker, directions = (
            self._stacker(curves_of(tiled)),
            unit_vectors(*in_frame(self.catalogue, tiled.source.frame)),
        )
        best, owner = np.zeros(len(self.catalogue)), np.full(len(self.catalogue), -1)
        for number, tile in enumerate(tiled.tiles):
            near = np.flatnonzero(tile.plane.centre @ directions > 0.7)
            weight = tile.weight(directions[:, near]) * tile.covers(directions[:, near])
            better = weight > best[near]
            best[near[better]], owner[near[better]] = weight[better], number
        campaign = TileCampaign(tiled, StackWorker.stack, partial(StackWorker, stacker, owner), self._settings)
        self._warn_of_depth(uneven=tiled.mean_ivar is not None)
        parts = survey.records(campaign, Measured, folder, overwrite=overwrite)
        return self._result(stacker, parts, about_of(tiled, "Stack", "", tiled.settings))

    def _warn_of_depth(self, *, uneven: bool) -> None:
        if uneven and self.name.iterative:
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


class StackWorker(TileWorker):
    """`owner` is the number of each object's tile."""

    def __init__(self, stacker: Stacker, owner: Array, tiled: Tiled):
        super().__init__(tiled)
        self._stacker, self._owner = stacker, owner

    def stack(self, number: int) -> list[Record]:
        (observation, analysis), tile = self._tiled.tile(number), self._tiled.tiles[number]
        rows, own = np.flatnonzero(self._owner == number), tile.weight(tile.directions()) >= 0.4
        return [diagnosed(observation, analysis), self._stacker(observation, analysis, rows, own, number)]


def _listed(names: Any) -> list[str]:
    return [names] if isinstance(names, str) else list(names)
