"""What all the plots have in common. matplotlib is slow to import, so that waits for the first figure."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

from flatrec.arrays import Array
from flatrec.options.names import field_of
from flatrec.version import __version__

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000", "#8c564b", "#7f7f7f", "#6a3d9a")
"""Told apart by colour-blind readers too, as far as the seventh."""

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


def sky_maps(images: Mapping[str, Array], pixel_arcmin: Sequence[float], unit: str, *, share: bool = True) -> Figure:
    """Maps as on the sky, north up and east to the left; NaN is grey. With `share` they have one colour scale."""
    import matplotlib

    (ny, nx), (dy, dx) = next(iter(images.values())).shape, pixel_arcmin
    width = 10 / max(len(images), 1.7)
    figure = new_figure(width * len(images) + 1, np.clip(0.92 * width * ny * dy / (nx * dx), 1.5, 7) + 0.7)
    axes = figure.subplots(1, len(images), squeeze=False, sharey=True)[0]
    colours = matplotlib.colormaps["RdBu_r"].with_extremes(bad="0.45")
    limits = [3 * np.nanstd(image) or 1 for image in images.values()]
    step = 1 + max(ny, nx) // 1500
    for ax, (title, image), limit in zip(axes, images.items(), limits, strict=True):
        scale = limits[0] if share else limit
        extent = (nx * dx / 120, -nx * dx / 120, -ny * dy / 120, ny * dy / 120)
        shown = ax.imshow(image[::step, ::step], cmap=colours, vmin=-scale, vmax=scale, origin="lower", extent=extent)
        ax.set_xlabel("east [deg]")
        ax.set_title(title)
        if not share or ax is axes[-1]:
            figure.colorbar(shown, cax=ax.inset_axes((1.02, 0, 0.035, 1)), label=unit)
    axes[0].set_ylabel("north [deg]")
    return figure
