"""The steps that the commands share: reserving the output, reading the maps, and writing the result."""

from collections.abc import Collection, Iterable, Sequence
from pathlib import Path

import click

from flatrec.cli.console import print_table, warned
from flatrec.cli.flags import Call
from flatrec.instrument.choice import experiment_of
from flatrec.io.options import paths_among
from flatrec.io.output import Output
from flatrec.options.analysis import Estimation
from flatrec.options.kinds import FilePath, Images
from flatrec.options.maps import Reading
from flatrec.options.names import Name
from flatrec.reconstruct.analysis import Analysis
from flatrec.reconstruct.observation import Observation, Reader
from flatrec.reconstruct.plausibility import check_maps
from flatrec.report.result import Result


def reserve(call: Call, folder: Path, names: Iterable[str], outdated: Iterable[str] = ()) -> Output:
    """Learn before the work whether these files can be written."""
    inputs = [*call.arguments, *paths_among(call.given, call.declared)]
    return Output(folder, names, overwrite=call.overwrite, inputs=inputs, outdated=outdated)


def observe(
    call: Call, name: Name, versions: Sequence[Images], cleaned: FilePath | None = None
) -> tuple[Observation, Analysis]:
    """Read the maps, say what was assumed, and refuse those that cannot be what the experiment describes."""
    experiment, reader = (
        experiment_of(call.given),
        Reader(Reading.take(call.given), None, Estimation.take(call.given).fields),
    )
    observation = reader(versions, cleaned)
    click.echo("\n".join([observation.describe(), *observation.notes]))
    analysis = Analysis.of({**call.given, "fields": observation.stokes}, observation.footprint, experiment, (name,))
    analysis.footprint.grid.require(analysis.covariance.lmax)
    click.echo(analysis.covariance.describe())
    check_maps(observation.maps, analysis.footprint, analysis.covariance, refuse=True)
    return observation, analysis


def finish(result: Result, output: Output, without: Collection[str] = ()) -> None:
    names = result.publish(output, notes=warned, without=without)
    for table in result.tables():
        print_table(table)
    click.echo(f"{result.about.lead}\nWrote {', '.join(names)} in {output.folder}")
