"""A diagnosis in figures, and its numbers as rows of text. A figure is None if there is nothing to show."""

from typing import TYPE_CHECKING

import numpy as np

from flatrec.diagnostics.result import Binned, Diagnosis
from flatrec.report.plots import colour, panels, points

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIT_COLUMNS = ("Quantity", "Stated", "Fitted", "Pull")
SOURCE_COLUMNS = ("Row", "Column", "RA [deg]", "Dec [deg]", "Peak [µK]", "Significance", "Flux at 150 GHz [Jy]")

_LABELS = {
    "gain": "gain",
    "efficiency": "polarization efficiency",
    "angle": "polarization angle [deg]",
    "beam": "beam FWHM [arcmin]",
    "noise_t": "noise in T [µK·arcmin]",
    "noise_p": "noise in Q and U [µK·arcmin]",
}


def spectra_figure(diagnosis: Diagnosis) -> "Figure | None":
    """Each spectrum as D_l, with its model."""
    if not diagnosis.bands:
        return None
    figure, axes = panels(list(diagnosis.bands), "$l$", r"$l^2 C_l / 2\pi$ [µK²]", share=False)
    for ax, (name, band) in zip(axes, diagnosis.bands.items(), strict=True):
        l = np.array(band.x)
        measured, model, error = np.array([band.measured, band.model, band.error]) * l**2 / (2 * np.pi)
        ax.plot(l, model, color="0.45", label="model")
        points(ax, l, measured, error, label="map")
        if name[0] == name[1]:
            ax.set_yscale("log")
    axes[0].legend(frameon=False)
    return figure


def bands_figure(diagnosis: Diagnosis) -> "Figure | None":
    """The residuals against l, in units of the model's √(C^XX C^YY)."""
    bands, residuals = diagnosis.bands, {}
    for name, band in bands.items():
        first, second = (np.interp(band.x, bands[2 * field].x, bands[2 * field].model) for field in name)
        scaled = np.array([band.measured, band.model, band.error]) / np.sqrt(first * second)
        residuals[name] = Binned(band.x, *map(tuple, scaled))
    return _residuals(residuals, "$l$")


def directions_figure(diagnosis: Diagnosis) -> "Figure | None":
    """The residuals against the direction of l, in the same units."""
    return _residuals(diagnosis.directions, "direction of $l$ [deg]")


def _residuals(spectra: dict[str, Binned], xlabel: str) -> "Figure | None":
    if not spectra:
        return None
    figure, axes = panels(list(spectra), xlabel, r"(map − model) / $\sqrt{C^{XX} C^{YY}}$", share=False)
    for ax, each in zip(axes, spectra.values(), strict=True):
        ax.axhline(0, color="0.45")
        points(ax, np.array(each.x), np.subtract(each.measured, each.model), np.array(each.error))
    return figure


def depth_figure(diagnosis: Diagnosis) -> "Figure | None":
    """For T and P: the tiles' power against the prediction, and their ratio over the map."""
    if not diagnosis.depth:
        return None
    titles = [title for label in diagnosis.depth for title in (label, f"{label}: measured / predicted")]
    figure, axes = panels(titles, "predicted, relative to the stated mean depth", "measured", share=False)
    for left, right, tiles in zip(axes[::2], axes[1::2], diagnosis.depth.values(), strict=True):
        points(left, np.array(tiles.model), np.array(tiles.measured), np.array(tiles.error), alpha=0.5)
        ends = 0.9 * min(tiles.model), 1.1 * max(tiles.model)
        left.plot(ends, ends, color="0.45")
        ratio = np.divide(tiles.measured, tiles.model)
        shown = right.scatter(tiles.columns, tiles.rows, 90, ratio, marker="s", cmap="RdBu_r", vmin=0, vmax=2, ec="0.7")
        right.set(xlabel="column", ylabel="row", aspect="equal")
        figure.colorbar(shown, ax=right, extend="max")
    return figure


def sources_figure(diagnosis: Diagnosis) -> "Figure | None":
    """Where the sources are on the map, with the flux of the brightest."""
    if not diagnosis.sources:
        return None
    figure, (ax,) = panels([""], "column", "row")
    figure.set_size_inches(6.5, 5)
    figure.set_layout_engine("compressed")
    for index, (sign, label) in enumerate(((-1, "negative"), (1, "positive"))):
        if alike := [(each.column, each.row, each.significance) for each in diagnosis.sources if sign * each.peak > 0]:
            columns, rows, significance = np.transpose(alike)
            ax.scatter(columns, rows, 20 * np.log(significance / 3) ** 1.5, fc="none", ec=colour(index), label=label)
    for source in diagnosis.sources[:5]:
        ax.annotate(f"{source.flux:.2g} Jy", (source.column, source.row), (8, 6), textcoords="offset points")
    ax.set(xlim=(-0.5, diagnosis.shape[1] - 0.5), ylim=(-0.5, diagnosis.shape[0] - 0.5), aspect="equal")
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def fit_rows(diagnosis: Diagnosis) -> list[tuple[str, ...]]:
    """The fits, under the headings FIT_COLUMNS."""
    rows: list[tuple[str, ...]] = []
    for name, (value, error, stated) in ((name, (f.value, f.error, f.stated)) for name, f in diagnosis.fits.items()):
        digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 12))
        fitted = f"{value:.{digits}f} ± {error:.{digits}f}"
        rows.append((_LABELS[name], f"{stated:.3g}", fitted, f"{(value - stated) / error:+.1f}"))
    return rows


def source_rows(diagnosis: Diagnosis) -> list[tuple[str, ...]]:
    """The sources, under the headings SOURCE_COLUMNS."""
    return [
        (
            *(f"{pixel:.1f}" for pixel in (source.row, source.column)),
            *("" if angle is None else f"{angle:.3f}" for angle in (source.ra, source.dec)),
            f"{source.peak:.4g}",
            f"{source.significance:.1f}",
            f"{source.flux:.3g}",
        )
        for source in diagnosis.sources
    ]
