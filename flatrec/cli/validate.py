"""flatrec validate."""

from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import click

from flatrec.cli import options
from flatrec.cli.console import print_table, progress_bar
from flatrec.cli.options import option, switch
from flatrec.cli.ranks import on_ranks

_OWN: options.Group = [
    option("sims", int, "N", "Number of skies, 8 or more. [default: 100]"),
    switch("curl", "Whether to run the curl null test. [default: yes]"),
    option("splits", int, "N", "Use the cross-only spectrum of this many noise splits."),
    option("data-lensing", float, "X", "Factor on C^φφ of the skies that stand in for data."),
    option("data-noise", float, "X", "Factor on their noise power."),
    option("delens", bool, None, "Validate delensing in place of the spectrum; the estimator may be map."),
    option("r", float, "R", "With --delens, check that tensors of this r pass through."),
    *options.DELENSING,
]


@click.command("validate")
@click.argument("campaign", required=False, type=click.Path(path_type=Path))
@options.with_options(
    options.output("out/CAMPAIGN"),
    _OWN,
    options.MONTE_CARLO,
    options.estimator("A comma list. [default: gmv,oh03,sqe]"),
    options.EXPERIMENT,
    options.FIELDS,
    options.PATCH,
    options.SOURCES,
    options.METHOD,
)
@on_ranks
def command(
    campaign: Path | None,
    out: Path | None,
    overwrite: bool | None,
    workers: int | None,
    executor: Executor | None,
    **values: Any,
) -> int:
    """Check reconstructions of simulated skies against theory.

    CAMPAIGN is a TOML file whose keys are these options, which override it. With no experiment, SO is used.
    Results are saved as they arrive: the same command resumes, and a larger --sims extends.
    """
    from flatrec.io.output import Output, write_json
    from flatrec.montecarlo.campaign import Campaign
    from flatrec.montecarlo.runner import Resources
    from flatrec.montecarlo.store import MANIFEST, open_store
    from flatrec.montecarlo.validation import run_validation
    from flatrec.report.page import REPORT, noise_sentence
    from flatrec.report.validation import extra_table, verdict_table, write_validation

    described = Campaign.read(campaign, options.given(values))
    click.echo(noise_sentence(described.analysis.covariance))
    name = campaign.stem if campaign else Path(values["experiment"] or "validation").stem
    folder = out or Path("out") / name
    # A campaign's own summary and report are renewed with it; its settings are checked by the store.
    renew = bool(overwrite) or (folder / MANIFEST).exists()
    inputs = options.files_among([campaign, *values.values()])
    output = Output(folder, ["summary.json", REPORT], overwrite=renew, inputs=inputs)
    with open_store(folder, described.settings, overwrite=bool(overwrite)) as store:
        with progress_bar("Simulating") as progress:
            validation = run_validation(described, store, Resources(workers, executor, progress))
        with output as staging:
            write_json(staging / "summary.json", validation.summary)
            write_validation(staging, validation, f"Validation: {name}")
    print_table(verdict_table(validation.summary))
    if extra := extra_table(validation.summary):
        print_table(extra)
    click.echo(f"Test: {validation.summary['test']}")
    click.secho("PASSED" if validation.passed else "FAILED", fg="green" if validation.passed else "red", bold=True)
    click.echo(f"Report: {folder / REPORT}")
    return 0 if validation.passed else 1
