"""What is done with each tile, as the tasks of a campaign."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.runner import Job, Resources, run
from flatrec.campaigns.scratch import scratch_in
from flatrec.campaigns.store import Store, Task, open_campaign, tasks
from flatrec.delensing.engine import Engine
from flatrec.delensing.plan import Plan
from flatrec.delensing.spectra import Meters
from flatrec.diagnostics.result import Diagnosis
from flatrec.io.records import Record
from flatrec.options.analysis import Template
from flatrec.options.declare import Settings
from flatrec.options.kinds import FilePath
from flatrec.reconstruct.analysis import Analysis
from flatrec.reconstruct.checks import diagnosis_of
from flatrec.reconstruct.observation import Observation
from flatrec.reconstruct.solvers import solver_for
from flatrec.sky.fields import B
from flatrec.tiling.join import flow
from flatrec.tiling.tiled import Tiled

_BYTES_PER_PIXEL = 3000


@dataclass(frozen=True)
class TileEstimate(Record):
    """On the tile's pixels: the `flow` of `join.py`, and the field rotation L²Ω/2 of any curl twin."""

    flow: Array
    rotation: Array | None = None


@dataclass(frozen=True)
class TileTemplate(Record):
    """The scalar map of the template's B, with the beam in it."""

    template_b: Array


@dataclass(frozen=True)
class TileDiagnosis(Record):
    """As JSON."""

    diagnosis: Array

    def parsed(self) -> Diagnosis:
        return Diagnosis.from_json(json.loads(str(self.diagnosis)))


class TileWorker:
    def __init__(self, tiled: Tiled, template: Template | None = None):
        self._tiled, self._template = tiled, template

    def check(self, number: int) -> list[Record]:
        return [diagnosed(*self._tiled.tile(number), thorough=True)]

    def reconstruct(self, number: int) -> list[Record]:
        observation, analysis = self._tiled.tile(number)
        diagnosis, estimate, out = diagnosed(observation, analysis), solver_for(analysis)(observation), analysis.out
        completion = estimate.completion() if estimate.completion else None
        rotation = estimate.image(out.l**2 / 2 * estimate.curl())[None].astype("f") if estimate.curl else None
        return [diagnosis, TileEstimate(flow(out, analysis.footprint, estimate.phi, completion), rotation)]

    def delens(self, number: int) -> list[Record]:
        assert self._template is not None
        (observation, analysis), tile = self._tiled.tile(number), self._tiled.tiles[number]
        engine = Engine(plan := Plan(analysis, self._template))
        modes, target, crop = engine(observation), engine.target, engine.wiener.footprint.crop
        b = target.synthesise(modes.template * analysis.covariance.window(B, target.lx, target.ly))
        records = [
            diagnosed(observation, analysis),
            TileEstimate(flow(engine.out, engine.wiener.footprint, modes.phi)),
        ]
        records.append(TileTemplate(crop(b)[None].astype("f")))
        # Spectra are measured on the tile's own cell, so that those of different tiles are independent.
        cell = analysis.coverage.seen & (tile.weight(tile.directions()) >= 0.5)
        if plan.measures_b and cell.mean() > 0.02:
            own = replace(
                analysis,
                coverage=replace(analysis.coverage, mask=cell),
                method=replace(analysis.method, gap_arcmin=None),
            )
            meters = Meters(Plan(own, self._template))
            records.append(
                meters.spectra(
                    meters.measure(
                        np.where(cell, observation.maps, 0), engine.wiener.observed_b(target, modes.template)
                    )
                )
            )
        return records


def diagnosed(observation: Observation, analysis: Analysis, *, thorough: bool = False) -> Record:
    return TileDiagnosis(np.array(json.dumps(diagnosis_of(observation, analysis, thorough=thorough).to_json())))


@dataclass(frozen=True)
class TileCampaign:
    """Each tile gets the method `do` of the `worker`, whose own settings are `more`."""

    tiled: Tiled
    do: Callable[[Any, int], Sequence[Record]]
    worker: Callable[[Tiled], TileWorker] = TileWorker
    more: Settings = field(default_factory=dict)

    @property
    def settings(self) -> Settings:
        return self.tiled.settings | self.more

    def resumed(self, begun: Settings) -> Self:
        return self

    @contextmanager
    def finished(
        self, resources: Resources, folder: FilePath | None, *, overwrite: bool
    ) -> Iterator[tuple[Store, list[Task]]]:
        tiled, each = self.tiled, tasks(self.do.__name__, self.do, len(self.tiled.tiles), digits=4)
        with open_campaign(folder, self, overwrite=overwrite) as (_, store), shared(tiled, store) as saved:
            pixels = max(np.prod(tile.geometry.shape) for tile in tiled.tiles)
            job = Job(partial(self.worker, saved), tiled.model.method.threads, 2e8 + _BYTES_PER_PIXEL * pixels)
            run(job, each, store, resources)
            yield store, each


@contextmanager
def shared(tiled: Tiled, store: Store) -> Iterator[Tiled]:
    """With its maps in a file for as long as workers need them."""
    with scratch_in(store.folder) as scratch:
        yield tiled.saved(scratch)
