"""The paper's figures, redrawn, and the table of its claims."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from flatrec.arrays import Array
from flatrec.instrument.experiment import PRESETS
from flatrec.io.output import write_ecsv
from flatrec.paper.claims import TITLES, Claim
from flatrec.paper.curves import PaperCurves
from flatrec.report.page import REPORT, Section, Table, write_report
from flatrec.report.plots import KAPPA_POWER, colour, panels

FILES = (REPORT, "claims.ecsv", "curves.ecsv")


def claims_table(claims: Sequence[Claim]) -> Table:
    rows = [
        [
            c.text,
            c.paper,
            f"{c.ours:.4g} {c.unit}" if c.ours > 999 else f"{c.ours:.3g} {c.unit}",
            "agrees" if c.agrees else "DISAGREES",
        ]
        for c in claims
    ]
    return Table(["Claim", "Paper", "flatrec", ""], rows)


def write_paper(folder: Path, curves: PaperCurves, claims: Sequence[Claim], settings: Mapping[str, Any]) -> None:
    columns = {name: np.array([getattr(claim, name) for claim in claims]) for name in (*Claim._fields, "agrees")}
    write_ecsv(folder / "claims.ecsv", columns, meta={"settings": settings})
    named = {
        f"{kind}_{estimator}_{experiment}": values
        for kind, group in (("N0", curves.n0), ("N1", curves.n1))
        for (experiment, estimator), values in group.items()
    }
    write_ecsv(folder / "curves.ecsv", {"L": curves.L} | named, meta={"unit": "raw C_L^phiphi", "settings": settings})
    text = (
        "A figure given as “about x %” agrees if ours is within one percentage point; claims.ecsv has the range "
        "taken for each claim in words. The paper states neither its lmin nor its cosmology: here lmin is 30."
    )
    sections = [Section("claims", "The claims", text, table=claims_table(claims)), *_figures(curves)]
    lead = f"{sum(claim.agrees for claim in claims)} of the paper's {len(claims)} numerical claims agree with flatrec."
    title = "Quadratic estimators for CMB weak lensing (arXiv:2101.12193), redrawn"
    write_report(folder, title, sections, lead=lead, settings=settings)


def _figures(c: PaperCurves) -> Iterator[Section]:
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
    ax: Axes = drawn.axes[0]
    ax.loglog(c.L, weight * c.signal, color="0.55", lw=3, zorder=0, label="signal")
    yield section("n0_and_n1", "N0 and N1 of GMV", "As spectra of κ.", drawn)
    drawn = figure("N1 of SQE / N1 of GMV", {"": lambda e: c.n1[e, "sqe"] / c.n1[e, "gmv"]})
    yield section("n1_ratio", "N1 of SQE against GMV", "Each N1 is converged to 1 %.", drawn)

    def change(estimator: str) -> Callable[[str], Array]:
        return lambda e: 100 * (c.refined[e, estimator] / c.n0[e, estimator] - 1)

    drawn = figure("change of N0 [%]", {"OH03": change("oh03"), "HO02": change("ho02")})
    yield section("convergence", "Convergence", "flatrec's Hankel transforms at twice their resolution.", drawn)
    halves = {
        "TT, TE, EE": lambda e: c.ratio(e, "gmv-even", "ho02-even"),
        "TB, EB": lambda e: c.ratio(e, "gmv-odd", "ho02-odd"),
    }
    drawn = figure("GMV / HO02", halves, TITLES)
    yield section("halves", "The two halves", "GMV gains over HO02 in the pairs without B.", drawn)
