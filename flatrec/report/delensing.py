"""The reports of delensing: of one map, and of a campaign."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.delensing.delenser import Delensing, Residual
from flatrec.report.page import Section, Table
from flatrec.report.plots import colour, label, panels, points, sky_maps
from flatrec.sky.fields import B


def residual_table(residual: Residual) -> Table:
    rows = [
        [
            f"{l:.0f}",
            *(
                ["empty", "", ""]
                if empty
                else [f"{1e6 * before:.3f}", f"{1e6 * after:.3f} ± {1e6 * error:.3f}", f"{1e6 * forecast:.3f}"]
            ),
        ]
        for l, before, after, error, _, forecast, empty in zip(*residual, strict=True)
    ]
    return Table(["l", "10⁶ (BB − noise) before [µK²]", "after", "forecast"], rows)


def map_sections(result: Delensing) -> Iterator[Section]:
    engine, residual = result._engine, result.residual
    target, footprint = engine.target, engine.footprint
    observed = target.take(engine.wiener(result._modes.filtered)[B]) * target.inside
    maps = footprint.crop(target.synthesise(np.stack([observed, result._modes.template])))
    images = dict(zip(("observed B, Wiener-filtered", "template"), np.where(footprint.seen, maps, np.nan), strict=True))
    text = f"B modes up to l = {target.lmax:g}. Grey pixels have no data."
    yield Section("maps", "Maps", text, sky_maps(images, footprint.grid.pixel_arcmin, "µK"))

    figure, (ax,) = panels([""], "$l$", r"$10^6\,C_l^{BB}$ [µK²]")
    l, before, after, error, lensing, forecast, _ = (values[~residual.empty] for values in residual)
    for index, (name, measured, theory) in enumerate([("before", before, lensing), ("after", after, forecast)]):
        ax.plot(l, 1e6 * theory, color=colour(index))
        ax.plot(l, 1e6 * measured, "o", color=colour(index), label=name)
    points(ax, l, 1e6 * after, 1e6 * error, 1)
    ax.axhline(0, color="0.3", lw=0.8)
    figure.legend(loc="outside right center", frameon=False)
    text = (
        "This map's BB less the model's noise (points), beside the lensing BB and the forecast residual (lines). "
        "Errors are drawn only after delensing; those before are larger. On a cut sky the points are a little low, "
        "as the filter drops the modes that could be E."
    )
    yield Section("residual", "Residual spectrum", text, figure, residual_table(residual))


def campaign_table(summary: Mapping[str, Any]) -> Table:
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
    return Table(["Estimator", "Check", "Measured", "Expected", "Verdict"], rows)


def campaign_sections(summary: Mapping[str, Any], picture: Mapping[str, Array]) -> Iterator[Section]:
    entries = summary["estimators"]
    yield Section("checks", "Checks", f"From {summary['samples']} skies.", table=campaign_table(summary))
    first = label(next(iter(entries)))
    images = dict(zip(("lensing B", f"{first} template", "what is left"), picture["maps"], strict=True))
    yield Section("maps", "Maps", "One of the skies.", sky_maps(images, picture["pixel"].tolist(), "µK"))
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
    table = Table(["Estimator", f"Residual over {first}'s, on the same skies"], rows) if rows else None
    yield Section("residual", "Residual B", "Measured (points) and forecast (lines).", figure, table)
