"""What all the plots have in common. matplotlib is slow to import, so that waits for the first figure."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from flatrec.arrays import Array
from flatrec.options.names import field_of
from flatrec.version import __version__

if TYPE_CHECKING:
    from astropy.wcs import WCS
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c564b", "#7f7f7f", "#6a3d9a")
"""Told apart by colour-blind readers too, as far as the seventh."""

_COORDINATES = {
    "RA": "RA",
    "DEC": "Dec",
    "GLON": "Galactic longitude",
    "GLAT": "Galactic latitude",
    "ELON": "ecliptic longitude",
    "ELAT": "ecliptic latitude",
}

KAPPA_POWER = r"$C_L^{\kappa\kappa}$"


@cache
def _figure_type() -> type[Figure]:
    """A figure that a notebook shows whether or not pyplot is in use, and that opens no window."""
    from matplotlib.figure import Figure

    return type("Figure", (Figure,), {"_repr_png_": png})


def new_figure(width: float, height: float) -> Figure:
    return _figure_type()(figsize=(width, height), layout="constrained")


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110, metadata={"Software": f"flatrec {__version__}"})
    return buffer.getvalue()


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def label(name: str) -> str:
    """An estimator's name as the literature writes it."""
    words = name.replace("_", " ").split("+")
    base, dash, rest = words[0].partition("-")
    first, space, curl = base.partition(" ")
    words[0] = (first.upper() if len(first) <= 4 else first) + space + curl + dash + rest.replace("ho02", "HO02")
    return " + ".join(words)


def symbol(name: str) -> str:
    """Of the field that an estimator measures."""
    return {"kappa": "κ", "alpha": "α", "tau": "τ"}[field_of(name)]


def power_label(name: str) -> str:
    return KAPPA_POWER.replace("kappa", field_of(name))


def panels(titles: Sequence[str], xlabel: str, ylabel: str, *, share: bool = True) -> tuple[Figure, list[Axes]]:
    """One set of axes for each title, up to three in a row."""
    columns = 2 if len(titles) == 4 else min(len(titles), 3)
    rows = -(-len(titles) // columns)
    figure = new_figure({1: 6.5, 2: 10, 3: 11}[columns], 3.3 * rows + 0.4)
    grid = figure.subplots(rows, columns, sharey=share, squeeze=False)
    axes = list(grid.flat)
    for unused in axes[len(titles) :]:
        unused.remove()
    for ax, title in zip(axes, titles, strict=False):
        ax.set(title=title, xlabel=xlabel)
        ax.grid(alpha=0.25)
    for ax in grid[:, 0]:
        ax.set_ylabel(ylabel)
    return figure, axes[: len(titles)]


def log_multipoles(ax: Axes) -> None:
    """A logarithmic x axis whose labels are plain numbers that do not collide."""
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set_xscale("log")
    ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}", minor_formatter=NullFormatter())


def points(ax: Axes, x: Array, y: Array, error: Array, index: int = 0, *, open: bool = False, **style: object) -> None:
    face = "white" if open else colour(index)
    ax.errorbar(x, y, error, fmt="o", ms=4, lw=1.1, color=colour(index), mfc=face, **style)  # type: ignore[arg-type]


def sky_maps(
    images: Mapping[str, Array], pixel_arcmin: Sequence[float], unit: str, *, share: bool = True, wcs: WCS | None = None
) -> Figure:
    """Maps as on the sky, north up and east to the left; NaN is grey. With `share` they have one colour scale.

    The axes are labelled with the coordinates of the `wcs`, or else with degrees from the centre.
    """
    import matplotlib

    (ny, nx), (dy, dx) = next(iter(images.values())).shape, pixel_arcmin
    width = 10 / max(len(images), 1.7)
    figure = new_figure(width * len(images) + 1, np.clip(0.92 * width * ny * dy / (nx * dx), 1.5, 7) + 0.7)
    figure.set_layout_engine("constrained", w_pad=0.15)  # inches, or the last colour bar's labels may be cut off
    axes = figure.subplots(1, len(images), squeeze=False, subplot_kw={"projection": wcs})[0]
    colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad="0.45")
    limits = [3 * np.nanstd(image) or 1 for image in images.values()]
    for ax, (title, image), limit in zip(axes, images.items(), limits, strict=True):
        scale = limits[0] if share else limit
        shown = ax.imshow(image, cmap=colours, vmin=-scale, vmax=scale, origin="lower", aspect=dy / dx)
        ax.set_title(title)
        if wcs is None:
            _label_offsets(ax, (ny, nx), pixel_arcmin, leftmost=ax is axes[0])
        else:
            _label_coordinates(ax, wcs)
        if not share or ax is axes[-1]:
            figure.colorbar(shown, cax=ax.inset_axes((1.02, 0, 0.035, 1)), label=unit)
    return figure


def _label_offsets(ax: Axes, shape: tuple[int, int], pixel_arcmin: Sequence[float], *, leftmost: bool) -> None:
    from matplotlib.ticker import MaxNLocator

    degrees_per_pixel = pixel_arcmin[0] / 60, -pixel_arcmin[1] / 60
    for axis, n, step in zip((ax.yaxis, ax.xaxis), shape, degrees_per_pixel, strict=True):
        half = abs(n * step / 2)
        degrees = [x for x in MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(-half, half) if abs(x) <= half]
        axis.set_ticks([(n - 1) / 2 + x / step for x in degrees], [f"{x:g}".replace("-", "−") for x in degrees])
    ax.set(xlabel="east [deg]", ylabel="north [deg]" if leftmost else "")
    ax.tick_params(labelleft=leftmost)


def _label_coordinates(ax: Any, wcs: WCS) -> None:
    """On astropy's WCSAxes, which puts each coordinate on the sides that its lines cross."""
    for index, kind in (wcs.wcs.lng, wcs.wcs.lngtyp), (wcs.wcs.lat, wcs.wcs.lattyp):
        coordinate = ax.coords[index]
        coordinate.set_format_unit("deg", decimal=True)
        coordinate.set_ticklabel(exclude_overlapping=True)
        coordinate.set_axislabel(_COORDINATES.get(kind, kind))
    ax.coords.grid(color="0.2", alpha=0.3, linewidth=0.5)
