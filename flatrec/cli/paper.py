"""flatrec paper."""

from pathlib import Path

from flatrec.cli.console import progress_bar
from flatrec.cli.flags import Call
from flatrec.cli.steps import finish, reserve
from flatrec.instrument.choice import spectra_of
from flatrec.paper.result import Paper, redraw_paper
from flatrec.report.page import REPORT


def run(call: Call) -> None:
    output = reserve(call, call.out or Path("out/paper"), [*Paper.FILES, REPORT])
    with progress_bar("Noise curves") as progress:
        paper = redraw_paper(spectra_of(call.given), progress=progress)
    finish(paper, output)
