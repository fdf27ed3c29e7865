"""flatrec combine."""

from pathlib import Path

import click

from flatrec.cli.flags import Call
from flatrec.cli.steps import finish, reserve
from flatrec.combining.combine import combined_map, open_bands_to_combine
from flatrec.combining.result import CombinedMap
from flatrec.options.declare import Need
from flatrec.report.page import REPORT


def run(call: Call) -> None:
    output = reserve(call, call.out or Path("out/combined"), [*CombinedMap.FILES, REPORT], CombinedMap.OPTIONAL)
    dataset = open_bands_to_combine(call.arguments[0], call.given)
    call.report_idle(dataset.domain.meets, [Need.NOISE_SPLITS])
    result = combined_map(dataset)
    click.echo("\n".join(result.about.notes))
    finish(result, output)
