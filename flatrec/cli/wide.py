"""The commands on a map that is too wide for one flat patch."""

from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from pathlib import Path

import click

from flatrec.campaigns.runner import Resources
from flatrec.campaigns.store import begun_with
from flatrec.cli.console import progress_bar
from flatrec.cli.flags import Call
from flatrec.errors import InputError
from flatrec.instrument.choice import experiment_of
from flatrec.io.sphere import is_sphere
from flatrec.options.declare import Need
from flatrec.options.simulations import Machine
from flatrec.report.result import Result
from flatrec.tiling.survey import Survey, can_simulate
from flatrec.tiling.tiled import needs_tiles

_FLAT_ONLY = (
    "noise_split",
    "cleaned",
    "splits",
    "sim_maps",
    "sim_kappas",
    "tracer",
    "tracer_mask",
    "tracer_spectra",
    "remap",
)


def is_wide(call: Call, folder: Path, flat_only: Iterable[str] = ()) -> bool:
    """An image stays flat, with a warning that says what that costs, for what tiles cannot do."""
    if not needs_tiles(call.arguments, call.given):
        return False
    obstacles = [f"--{name.replace('_', '-')}" for name in (*_FLAT_ONLY, *flat_only) if call.given.get(name)]
    begun_in_tiles = "tile" in (begun_with(folder / "sims") or {})
    if is_sphere(call.arguments[0]) or "tile" in call.given or begun_in_tiles:
        if obstacles:
            raise InputError(f"{obstacles[0]} is for one flat patch. Cut one with --region, or leave it out.")
        return True
    if "sims" in call.given:
        begun = begun_with(folder / "sims")
        return not obstacles and can_simulate(experiment_of(call.given)) and (begun is None or "tile" in begun)
    return not obstacles


def on_survey(call: Call, executor: Executor | None, work: Callable[[Survey], Result], *met: Need) -> Result:
    with progress_bar("Simulating" if "sims" in call.given else "Tiles") as progress:
        survey = Survey.of(call.arguments, call.given, Resources(Machine.take(call.given).workers, executor, progress))
        tiled = survey.tiled
        click.echo("\n".join([tiled.describe(), *tiled.notes, tiled.model.covariance.describe()]))
        facts = {
            Need.IVAR: tiled.mean_ivar is not None,
            Need.LOCAL: executor is None,
            Need.SOLVE: True,
            Need.TASKS: True,
        }
        call.report_idle(tiled.model.meets, met, (need for need, holds in facts.items() if holds))
        return work(survey)
