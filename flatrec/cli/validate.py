"""flatrec validate."""

from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path

import click

from flatrec.campaigns.runner import Resources
from flatrec.campaigns.shelf import MANIFEST
from flatrec.campaigns.store import open_campaign
from flatrec.cli.console import print_table, progress_bar, warned
from flatrec.cli.flags import Call
from flatrec.cli.ranks import ranks
from flatrec.cli.steps import reserve
from flatrec.options.commands import VALIDATE
from flatrec.options.declare import Need, report_idle
from flatrec.options.simulations import Machine
from flatrec.report.page import REPORT
from flatrec.validation.campaign import Campaign
from flatrec.validation.result import Validation
from flatrec.validation.validate import campaign_name, run_validation


def run(call: Call) -> int:
    with ranks(call) as role:
        return _validate(call, role.executor) if role.leads else 0


def _validate(call: Call, executor: Executor | None) -> int:
    path, workers = next(iter(call.arguments), None), Machine.take(call.given).workers
    name = campaign_name(path, call.given.get("experiment"))
    folder = call.out or Path("out") / name
    campaign = Campaign.read(path, {key: value for key, value in call.given.items() if key in VALIDATE}, folder)
    report_idle(call.given.keys() - VALIDATE.keys(), call.declared, [Need.SIMS, *[Need.LOCAL] * (executor is None)])
    click.echo("\n".join(campaign.ensemble.domain.notes))
    # A campaign's own summary and report are renewed with it; its settings are checked by the store.
    output = reserve(
        replace(call, overwrite=call.overwrite or (folder / MANIFEST).exists()), folder, [Validation.MARK, REPORT]
    )
    with open_campaign(folder, campaign, overwrite=call.overwrite) as (resumed, store):
        with progress_bar("Tasks") as progress:
            validation = run_validation(resumed, store, Resources(workers, executor, progress), name)
        validation.publish(output, notes=warned)
    for table in validation.tables():
        print_table(table)
    click.echo(f"Test: {validation.about.lead}")
    click.secho("PASSED" if validation.passed else "FAILED", fg="green" if validation.passed else "red", bold=True)
    click.echo(f"Report: {folder / REPORT}")
    return 0 if validation.passed else 1
