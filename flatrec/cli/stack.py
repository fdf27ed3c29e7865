"""flatrec stack."""

from concurrent.futures import Executor
from pathlib import Path

import click

from flatrec.cli.console import progress_bar
from flatrec.cli.flags import Call
from flatrec.cli.ranks import ranks
from flatrec.cli.steps import finish, observe, reserve
from flatrec.cli.wide import is_wide, on_survey
from flatrec.options.declare import Need
from flatrec.report.page import REPORT
from flatrec.stacking.result import Stack
from flatrec.stacking.stack import StackPlan
from flatrec.tiling.tiled import needs_tiles


def run(call: Call) -> None:
    with ranks(call, campaign=needs_tiles(call.arguments, call.given)) as role:
        if role.leads:
            _stack(call, role.executor)


def _stack(call: Call, executor: Executor | None) -> None:
    folder, plan = call.out or Path("out/stack"), StackPlan.of(call.given)
    output, met = reserve(call, folder, [*Stack.FILES, REPORT]), [Need.HALOS] * (plan.template is None)
    click.echo("\n".join(plan.notes))
    if is_wide(call, folder):
        tiles = folder / "tiles"
        result = on_survey(call, executor, lambda survey: plan.on_survey(survey, tiles, overwrite=call.overwrite), *met)
    else:
        observation, analysis = observe(call, plan.name, [call.arguments], call.given.get("cleaned"))
        call.report_idle(analysis.meets, met)
        with progress_bar("Iterating") as progress:
            result = plan.on_patch(observation, analysis, progress)
    finish(result, output)
