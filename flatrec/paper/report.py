"""The paper's figures, redrawn."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING

from flatrec.arrays import Array
from flatrec.options.instrument import PRESETS
from flatrec.paper.claims import TITLES
from flatrec.paper.curves import PaperCurves
from flatrec.report.page import Section
from flatrec.report.plots import KAPPA_POWER, colour, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def figures(c: PaperCurves) -> Iterator[Section]:
    def figure(ylabel: str, curves: Mapping[str, Callable[[str], Array]], names: Iterable[str] = PRESETS) -> Figure:
        """A colour for each experiment; the first kind of curve is solid, and the second dashed."""
        result, (ax,) = panels([""], "$L$", ylabel)
        result.set_size_inches(8.5, 4)
        for index, name in enumerate(names):
            for style, (kind, curve) in zip(("-", "--"), curves.items(), strict=False):
                ax.semilogx(c.L, curve(name), style, color=colour(index), label=f"{TITLES[name]} {kind}")
        ax.set_xlim(c.L[0], c.L[-1])
        return result

    def section(name: str, title: str, text: str, drawn: Figure) -> Section:
        drawn.legend(loc="outside right center", frameon=False, fontsize=9)
        return Section(name, title, text, drawn)

    drawn = figure("OH03 / HO02 − 1 [%]", {"": lambda e: 100 * (c.ratio(e, "oh03", "ho02") - 1)})
    yield section("oh03_over_ho02", "OH03 against HO02", "The price of OH03's separable TE weight.", drawn)
    drawn = figure(
        "N0 over SQE's", {"GMV": lambda e: c.ratio(e, "gmv", "sqe"), "HO02": lambda e: c.ratio(e, "ho02", "sqe")}
    )
    yield section("over_sqe", "GMV and HO02 against SQE", "The gain from keeping C^TE in the filter.", drawn)
    weight = c.L**4.0 / 4
    drawn = figure(KAPPA_POWER, {"N0": lambda e: weight * c.n0[e, "gmv"], "N1": lambda e: weight * c.n1[e, "gmv"]})
    drawn.axes[0].loglog(c.L, weight * c.signal, color="0.55", lw=3, zorder=0, label="signal")
    yield section("n0_and_n1", "N0 and N1 of GMV", "As spectra of κ.", drawn)
    drawn = figure("N1 of SQE / N1 of GMV", {"": lambda e: c.n1[e, "sqe"] / c.n1[e, "gmv"]})
    yield section("n1_ratio", "N1 of SQE against GMV", "Each N1 is converged to 1 %.", drawn)

    def change(estimator: str) -> Callable[[str], Array]:
        return lambda e: 100 * (c.refined[e, estimator] / c.n0[e, estimator] - 1)

    if c.refined:
        drawn = figure("change of N0 [%]", {"OH03": change("oh03"), "HO02": change("ho02")})
        yield section("convergence", "Convergence", "flatrec's Hankel transforms at twice their resolution.", drawn)
    halves = {
        "TT, TE, EE": lambda e: c.ratio(e, "gmv-even", "ho02-even"),
        "TB, EB": lambda e: c.ratio(e, "gmv-odd", "ho02-odd"),
    }
    drawn = figure("GMV / HO02", halves, TITLES)
    yield section("halves", "The two halves", "GMV gains over HO02 in the pairs without B.", drawn)
