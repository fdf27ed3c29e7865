"""flatrec check."""

from pathlib import Path

from flatrec.cli.flags import Call
from flatrec.cli.ranks import ranks
from flatrec.cli.steps import finish, read, reserve
from flatrec.diagnostics.report import Check
from flatrec.options.names import GMV
from flatrec.reconstruct.checks import checked
from flatrec.report.page import REPORT


def run(call: Call) -> int:
    with ranks(call, campaign=False) as role:
        return _check(call) if role.leads else 0


def _check(call: Call) -> int:
    output = reserve(call, call.out or Path("out/check"), [Check.MARK, REPORT], Check.OPTIONAL)
    observation, analysis = read(call, GMV, [call.arguments])
    call.report_idle(analysis.meets)
    result = checked(observation, analysis)
    finish(result, output)
    return 0 if result.passed else 1
