"""flatrec likelihood."""

from pathlib import Path

import click

from flatrec.cli.console import print_table, warned
from flatrec.cli.flags import Call
from flatrec.cosmology.build import likelihood_of
from flatrec.cosmology.result import reserve
from flatrec.io.options import paths_among


def run(call: Call) -> None:
    output = reserve(call.out or Path("out/likelihood"), call.overwrite, paths_among(call.given, call.declared))
    result = likelihood_of(call.arguments[0] if call.arguments else None, call.given)
    names = dict.fromkeys(name.split("/")[0] for name in result.publish(output, notes=warned))
    click.echo("\n".join(result.about.notes))
    print_table(result.tables()[0])
    click.echo(f"{result.about.lead}\nWrote {', '.join(names)} in {output.folder}")
