"""A diagnosis in figures, and its numbers as rows of text. A figure is None if there is nothing to show."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from astropy.coordinates import Angle, SkyCoord
from scipy.ndimage import gaussian_filter

from flatrec.arrays import Array
from flatrec.diagnostics.result import Binned, Cloud, Diagnosis, Fit, Source
from flatrec.io.catalogues.catalogue import Catalogue, catalogue_pixels
from flatrec.report.picture import Picture, thinning
from flatrec.report.plots import colour, panels, points

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIT_COLUMNS = ("Quantity", "Stated", "Fitted", "Pull")
SOURCE_COLUMNS = ("Row", "Column", "RA [deg]", "Dec [deg]", "Peak [µK]", "Significance", "Flux at 150 GHz [Jy]")
CLOUD_COLUMNS = ("Row", "Column", "RA [deg]", "Dec [deg]", "Radius [arcmin]", "Field", "Excess", "Significance")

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


def map_figure(diagnosis: Diagnosis, picture: Picture) -> "Figure":
    """The map and its small scales, with the sources and the holes that hide the clouds."""
    title, image = str(picture.titles[0]), picture.images[0]
    image = image - np.nanmedian(image)
    both = replace(
        picture,
        titles=np.array([f"{title}, less its median", "its small scales"]),
        images=np.array([image, _high_pass(image)]),
    )
    figure = both.drawing("µK", share=False)
    sources = _on_picture(diagnosis.sources, diagnosis, picture, np.zeros(1))[..., 0]
    rims = _on_picture(diagnosis.clouds, diagnosis, picture, np.exp(1j * np.linspace(0, 2 * np.pi, 49)))
    # A rim that crosses the picture's seam is broken there.
    rims[:, abs(np.diff(rims[1], append=np.nan)) > image.shape[1] / 2] = np.nan
    rims = np.pad(rims, ((0, 0), (0, 0), (0, 1)), constant_values=np.nan).reshape(2, -1)
    sizes = [40 * np.log(source.significance / 3) + 30 for source in diagnosis.sources]
    for ax in figure.axes[:2]:
        ax.set_autoscale_on(False)
        if diagnosis.sources:
            ax.scatter(sources[1], sources[0], sizes, marker="s", fc="none", ec="black", label="source")
        if diagnosis.clouds:
            ax.plot(rims[1], rims[0], color=colour(2), lw=1.8, label="cloud")
    if diagnosis.sources or diagnosis.clouds:
        figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def _high_pass(image: Array) -> Array:
    """Less its mean over a few of the picture's pixels, where there are data."""
    seen = np.isfinite(image)
    total, weight = (gaussian_filter(each, 3.0) for each in (np.where(seen, image, 0), seen.astype(float)))
    return image - total / np.maximum(weight, 1e-6)


def _on_picture(spots: Sequence[Source | Cloud], diagnosis: Diagnosis, picture: Picture, offsets: Array) -> Array:
    """The rows and columns (2, spots, offsets) at complex `offsets` from each spot, in units of its radius."""
    arcmin = np.outer([spot.radius for spot in spots], offsets)
    geometry = picture.geometry()
    if geometry is None or not spots or any(spot.ra is None for spot in spots):
        centres = np.reshape([(spot.row, spot.column) for spot in spots], (-1, 2)).T / thinning(diagnosis.shape)
        return centres[..., None] + np.array([arcmin.imag, arcmin.real]) / picture.pixel[:, None, None]
    # The rows and columns of a wide map's spots are those of their tiles.
    centre = SkyCoord([[spot.ra] for spot in spots], [[spot.dec] for spot in spots], unit="deg")
    moved = centre.directional_offset_by(Angle(np.angle(arcmin), "rad"), Angle(abs(arcmin), "arcmin")).ravel()
    return np.reshape(catalogue_pixels(Catalogue(moved.ra.deg, moved.dec.deg), geometry), (2, *arcmin.shape))


def fit_rows(fits: Mapping[str, Fit]) -> list[tuple[str, ...]]:
    """The fits, under the headings FIT_COLUMNS."""
    rows: list[tuple[str, ...]] = []
    for name, (value, error, stated) in ((name, (f.value, f.error, f.stated)) for name, f in fits.items()):
        rows.append((_LABELS[name], f"{stated:.4g}", with_error(value, error), f"{(value - stated) / error:+.1f}"))
    return rows


def with_error(value: float, error: float) -> str:
    """To two figures of the error."""
    digits = int(np.clip(1 - np.floor(np.log10(error)), 0, 12))
    return f"{value:.{digits}f} ± {error:.{digits}f}"


def source_rows(diagnosis: Diagnosis) -> list[tuple[str, ...]]:
    """The sources, under the headings SOURCE_COLUMNS."""
    return [
        (
            *_position(source),
            f"{source.peak:.4g}",
            f"{source.significance:.1f}",
            f"{source.flux:.3g}",
        )
        for source in diagnosis.sources
    ]


def cloud_rows(diagnosis: Diagnosis) -> list[tuple[str, ...]]:
    """The clouds, under the headings CLOUD_COLUMNS."""
    return [
        (*_position(cloud), f"{cloud.radius:.0f}", cloud.field, f"{cloud.excess:.3g}", f"{cloud.significance:.1f}")
        for cloud in diagnosis.clouds
    ]


def _position(spot: Source | Cloud) -> tuple[str, ...]:
    angles = ("" if angle is None else f"{angle:.3f}" for angle in (spot.ra, spot.dec))
    return f"{spot.row:.1f}", f"{spot.column:.1f}", *angles
