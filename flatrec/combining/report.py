"""The plots and the table of a combination, from the columns of its weights.ecsv."""

from collections.abc import Mapping

import numpy as np

from flatrec.arrays import Array
from flatrec.report.page import Section, Table
from flatrec.report.plots import colour, panels
from flatrec.sky.grid import ARCMIN

_TITLES = {"t": "Temperature", "p": "Polarization", "cleaned": "Cleaned temperature"}
_SHOWN = (300, 1000, 2000, 3000, 4000, 5000)  # the multipoles of the table


def weights_summary(columns: Mapping[str, Array]) -> Table:
    l, rows = columns["l"], []
    shown = [*(each for each in _SHOWN if each < l[-1]), l[-1]]
    for label in _labels(columns):
        for row in np.searchsorted(l, shown):
            depth = np.sqrt(columns[f"residual_{label}"][row]) / ARCMIN
            weights = [f"{values[row]:+.3f}" for values in _weights(columns, label).values()]
            rows.append([_TITLES[label], str(l[row]), *weights, f"{depth:.3g}"])
    return Table(["Map", "l", *_weights(columns, _labels(columns)[0]), "Residual [µK·arcmin]"], rows)


def weights_section(columns: Mapping[str, Array]) -> Section:
    labels = _labels(columns)
    figure, axes = panels([_TITLES[label] for label in labels], r"$\ell$", "weight", share=False)
    for ax, label in zip(axes, labels, strict=True):
        for index, (band, values) in enumerate(_weights(columns, label).items()):
            ax.plot(columns["l"], values, color=colour(index), label=band)
    axes[0].legend(axes[0].lines, list(_weights(columns, labels[0])))
    text = (
        "Of each band with its beam and transfer function divided out, at the survey's mean depth. They add up to 1. "
        "Where they depend on the direction, this is their mean."
    )
    return Section("weights", "Weights", text, figure)


def residual_section(columns: Mapping[str, Array]) -> Section:
    figure, (ax,) = panels([""], r"$\ell$", r"$\sqrt{C_\ell}$ [µK·arcmin]")
    for index, label in enumerate(_labels(columns)):
        depth = np.sqrt(columns[f"residual_{label}"]) / ARCMIN
        ax.semilogy(
            columns["l"], np.where(np.isfinite(depth), depth, np.nan), color=colour(index), label=_TITLES[label]
        )
    ax.legend()
    return Section(
        "residuals", "Noise and foregrounds that are left", "By the model, with the beam divided out.", figure
    )


def _labels(columns: Mapping[str, Array]) -> list[str]:
    return [label for label in _TITLES if f"residual_{label}" in columns]


def _weights(columns: Mapping[str, Array], label: str) -> dict[str, Array]:
    prefix = f"weight_{label}_"
    return {name.removeprefix(prefix): values for name, values in columns.items() if name.startswith(prefix)}
