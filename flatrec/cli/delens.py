"""flatrec delens."""

from concurrent.futures import Executor
from pathlib import Path

from flatrec.campaigns.runner import Resources
from flatrec.cli.console import progress_bar
from flatrec.cli.flags import Call
from flatrec.cli.ranks import ranks
from flatrec.cli.steps import finish, observe, reserve
from flatrec.cli.wide import is_wide, on_survey
from flatrec.delensing.delenser import Runs, Setup
from flatrec.delensing.plan import Plan
from flatrec.delensing.result import Delensing
from flatrec.delensing.tracers import Tracers
from flatrec.options.analysis import DelensOptions, Estimation, Template
from flatrec.options.declare import Need
from flatrec.options.simulations import Machine, MonteCarlo
from flatrec.report.page import REPORT
from flatrec.tiling.tiled import needs_tiles


def run(call: Call) -> None:
    with ranks(call, campaign="sims" in call.given or needs_tiles(call.arguments, call.given)) as role:
        if role.leads:
            _delens(call, role.executor)


def _delens(call: Call, executor: Executor | None) -> None:
    own, name, folder = (
        DelensOptions.take(call.given),
        Estimation.take(call.given).name(),
        call.out or Path("out/delensing"),
    )
    output = reserve(call, folder, [*Delensing.FILES, REPORT], Delensing.OPTIONAL, simulates="sims" in call.given)
    if is_wide(call, folder, ["sims"]):
        more: dict = vars(Template.take(call.given)) | {"folder": folder / "tiles", "overwrite": call.overwrite}
        finish(on_survey(call, executor, lambda survey: survey.delens(**more), Need.DELENS, Need.PHI_FILTER), output)
        return
    observation, analysis = observe(call, name, [call.arguments])
    plan = Plan(analysis, Template.take(call.given), Tracers.read(own.tracer_spectra) if own.tracer_spectra else None)
    runs, met = None, [Need.DELENS, Need.PHI_FILTER, Need.OWN_SIMS, *[Need.LOCAL] * (executor is None)]
    if "sims" in call.given:
        resources, met = Resources(Machine.take(call.given).workers, executor), [*met, Need.SIMS, Need.NOISE_SPLITS]
        runs = Runs(MonteCarlo.take(call.given), resources, folder / "sims", call.overwrite)
    call.report_idle(plan.for_phi.meets, met)
    with progress_bar("Simulating" if runs else "Iterating") as progress:
        result = Setup(plan, runs)(observation, own.tracer, own.tracer_mask, progress)
    finish(result, output, without=[] if own.remap else ["remapped.fits"])
