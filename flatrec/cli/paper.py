"""flatrec paper."""

from pathlib import Path

import click

from flatrec.cli import options
from flatrec.cli.console import print_table, progress_bar


@click.command("paper")
@options.with_options(options.output("out/paper"), [options.EXPERIMENT[-1]])
def command(out: Path | None, overwrite: bool | None, spectra: str | None) -> None:
    """Redraw the figures of arXiv:2101.12193, and check its claims; about a minute."""
    from flatrec.io.output import Output
    from flatrec.paper.claims import claims
    from flatrec.paper.curves import paper_curves
    from flatrec.report.page import REPORT
    from flatrec.report.paper import FILES, claims_table, write_paper
    from flatrec.settings import Settings

    folder = out or Path("out/paper")
    output = Output(folder, FILES, overwrite=bool(overwrite))
    theory = Settings({"spectra": spectra}).spectra()
    with progress_bar("Noise curves") as progress:
        curves = paper_curves(theory, progress)
    checked = claims(curves)
    with output as staging:
        write_paper(staging, curves, checked, {"spectra": repr(theory)})
    print_table(claims_table(checked))
    click.echo(f"Report: {folder / REPORT}")
