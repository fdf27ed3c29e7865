"""The check of several bands in figures, and as rows of text."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from flatrec.diagnostics.plots import fit_rows
from flatrec.diagnostics.result import Binned, Diagnosis, Fit
from flatrec.report.plots import colour, panels, points

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COMBINED = "combined"

_RATIOS = {"T": "T", "P": "Q and U", "angle": "polarization angle [deg]"}
_MERGED = 4  # rings in each point
_STAGGER = 0.008  # of the range of l, between the points of one band and of the next


def rows_by_band(fits: Mapping[str, Mapping[str, Fit]]) -> list[tuple[str, ...]]:
    return [(name, *row) for name, own in fits.items() for row in fit_rows(own)]


def comparison_figure(diagnosis: Diagnosis) -> "Figure | None":
    """Each band's sky over that of the reference, against l."""
    if (comparison := diagnosis.comparison) is None:
        return None
    titles = [_RATIOS[name] for name in comparison.ratios]
    figure, axes = panels(titles, "$l$", f"relative to {comparison.reference}", share=False)
    for ax, (name, bands) in zip(axes, comparison.ratios.items(), strict=True):
        ax.axhline(0 if name == "angle" else 1, color="0.45")
        for index, band in enumerate(diagnosis.of_bands or ()):
            if band in bands and bands[band].x:
                ax.plot(bands[band].x, bands[band].model, color=colour(index), lw=1, ls="--")
                _draw(ax, _merged(bands[band]), index, band)
    _legend(figure)
    return figure


def each_band_figure(diagnosis: Diagnosis) -> "Figure | None":
    """Each band's auto-spectra over its model's."""
    bands = diagnosis.of_bands or {}
    pairs = [pair for pair in ("TT", "EE", "BB") if any(pair in each.bands for each in bands.values())]
    if not pairs:
        return None
    figure, axes = panels(pairs, "$l$", "map / model", share=False)
    for ax, pair in zip(axes, pairs, strict=True):
        ax.axhline(1, color="0.45")
        for index, (name, each) in enumerate(bands.items()):
            if (own := each.bands.get(pair)) is not None:
                ratios = np.array([own.measured, own.model, own.error]) / own.model
                _draw(ax, Binned(own.x, *map(tuple, ratios)), index, name)
    _legend(figure)
    return figure


def _legend(figure: "Figure") -> None:
    handles, labels = figure.axes[0].get_legend_handles_labels()
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)


def _draw(ax: "Axes", binned: Binned, index: int, name: str) -> None:
    x = np.array(binned.x) + index * _STAGGER * max(binned.x)
    points(ax, x, np.array(binned.measured), np.array(binned.error), index, label=name)


def _merged(binned: Binned) -> Binned:
    weights, starts = np.power(binned.error, -2), np.arange(0, len(binned.x), _MERGED)
    total = np.add.reduceat(weights, starts)
    means = (np.add.reduceat(weights * each, starts) / total for each in (binned.x, binned.measured, binned.model))
    return Binned(*map(tuple, (*means, total**-0.5)))
