"""The tables and plots of a delensing campaign."""

from collections.abc import Iterator

from flatrec.report.page import Section, Table
from flatrec.report.picture import Picture
from flatrec.report.plots import colour, label, panels, points
from flatrec.validation.verdict import Summary


def tables(summary: Summary) -> list[Table]:
    quantities = {"share": "share of lensing B left", "tensor": "response to tensors"}
    rows = [
        [
            label(check["estimator"]),
            quantities[check["quantity"]],
            f"{check['value']:.4f} ± {check['value_error']:.4f}",
            f"{check['expected']:.3f}",
            "pass" if check["passed"] else "FAIL",
        ]
        for check in summary["checks"]
    ]
    return [Table(["Estimator", "Check", "Measured", "Expected", "Verdict"], rows)]


def sections(summary: Summary, picture: Picture | None) -> Iterator[Section]:
    entries = summary["estimators"]
    yield Section("checks", "Checks", f"From {summary['samples']} simulations.", table=tables(summary)[0])
    first = label(next(iter(entries)))
    if picture is not None:
        yield Section("maps", "Maps", "One of the simulations.", picture.drawing("µK"))
    figure, (ax,) = panels([""], "$l$", "share of lensing BB left")
    for index, (name, e) in enumerate(entries.items()):
        kept = ~e["empty"]
        ax.plot(e["l"][kept], e["forecast"][kept], color=colour(index))
        points(ax, e["l"][kept] + index, e["left"][kept], e["left_error"][kept], index, label=label(name))
    ax.set_ylim(bottom=0)
    figure.legend(loc="outside right center", frameon=False)
    rows = [
        [label(name), f"{e['over_first']:.4f} ± {e['over_first_error']:.4f}"] for name, e in list(entries.items())[1:]
    ]
    table = Table(["Estimator", f"Residual over {first}'s, on the same simulations"], rows) if rows else None
    yield Section("residual", "Residual B", "Measured (points) and forecast (lines).", figure, table)
