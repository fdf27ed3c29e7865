"""flatrec delens."""

from pathlib import Path

from flatrec.cli.console import progress_bar
from flatrec.cli.flags import Call
from flatrec.cli.steps import finish, observe, reserve
from flatrec.delensing.delenser import delens
from flatrec.delensing.engine import Engine
from flatrec.delensing.plan import Plan
from flatrec.delensing.result import Delensing
from flatrec.delensing.tracers import Tracers
from flatrec.options.analysis import DelensOptions, Estimation, Template
from flatrec.options.declare import Need
from flatrec.report.page import REPORT


def run(call: Call) -> None:
    own, name = DelensOptions.take(call.given), Estimation.take(call.given).name()
    output = reserve(call, call.out or Path("out/delensing"), [*Delensing.FILES, REPORT], Delensing.OPTIONAL)
    observation, analysis = observe(call, name, [call.arguments])
    plan = Plan(analysis, Template.take(call.given), Tracers.read(own.tracer_spectra) if own.tracer_spectra else None)
    call.report_idle(plan.for_phi.meets, [Need.DELENS])
    with progress_bar("Iterating") as progress:
        result = delens(Engine(plan), observation, own.tracer, progress)
    finish(result, output, without=[] if own.remap else ["remapped.fits"])
