"""flatrec check."""

from concurrent.futures import Executor
from pathlib import Path

from flatrec.cli.flags import Call
from flatrec.cli.ranks import ranks
from flatrec.cli.steps import finish, read, reserve
from flatrec.cli.wide import is_wide, on_survey
from flatrec.diagnostics.report import Check
from flatrec.options.names import GMV
from flatrec.reconstruct.checks import checked
from flatrec.report.page import REPORT
from flatrec.tiling.tiled import needs_tiles


def run(call: Call) -> int:
    with ranks(call, campaign=needs_tiles(call.arguments, call.given)) as role:
        return _check(call, role.executor) if role.leads else 0


def _check(call: Call, executor: Executor | None) -> int:
    folder = call.out or Path("out/check")
    output = reserve(call, folder, [Check.MARK, REPORT], Check.OPTIONAL)
    if is_wide(call, folder):
        result = on_survey(
            call, executor, lambda survey: survey.check(folder=folder / "tiles", overwrite=call.overwrite)
        )
    else:
        observation, analysis = read(call, GMV, [call.arguments])
        call.report_idle(analysis.meets)
        result = checked(observation, analysis)
    finish(result, output)
    return 0 if result.about.passed else 1
