"""The steps that the commands share: reserving the output, reading the maps, and writing the result."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

import click

from flatrec.cli.console import print_table, warned
from flatrec.cli.flags import Call
from flatrec.cli.renewal import has_campaign, require_same_run
from flatrec.io.options import paths_among
from flatrec.io.output import Output
from flatrec.options.kinds import FilePath, Images
from flatrec.options.names import Name
from flatrec.reconstruct.analysis import Analysis
from flatrec.reconstruct.checks import diagnosis_of, opened
from flatrec.reconstruct.observation import Observation
from flatrec.reconstruct.plausibility import warn_of
from flatrec.report.result import Result


def reserve(
    call: Call, folder: Path, names: Iterable[str], outdated: Iterable[str] = (), *, simulates: bool = False
) -> Output:
    """Learn before the work whether these files can be written. A run that `simulates` may renew its own."""
    inputs = [*call.arguments, *paths_among(call.given, call.declared)]
    renew = simulates and has_campaign(folder)
    return Output(folder, names, overwrite=call.overwrite, renew=renew, inputs=inputs, outdated=outdated)


def read(
    call: Call, name: Name, versions: Sequence[Images], cleaned: FilePath | None = None
) -> tuple[Observation, Analysis]:
    """Read the maps, and say what was assumed."""
    observation, analysis = opened(call.given, name, versions, cleaned)
    click.echo("\n".join([observation.describe(), *observation.notes, *analysis.notes]))
    return observation, analysis


def observe(
    call: Call, name: Name, versions: Sequence[Images], cleaned: FilePath | None = None
) -> tuple[Observation, Analysis]:
    """Also warn of maps that are not as the experiment describes them, and refuse those that cannot be."""
    observation, analysis = read(call, name, versions, cleaned)
    warn_of(diagnosis_of(observation, analysis).findings, refuse=True)
    return observation, analysis


def finish(result: Result, output: Output, without: Collection[str] = ()) -> None:
    if output.renews:
        require_same_run(output.folder, result.about.settings)
    names = result.publish(output, notes=warned, without=without)
    for table in result.tables():
        print_table(table)
    click.echo(f"{result.about.lead}\nWrote {', '.join(names)} in {output.folder}")
