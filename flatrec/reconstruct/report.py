"""The plots of a reconstruction."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

from flatrec.arrays import Array
from flatrec.io.store.records import Record
from flatrec.report.page import Section
from flatrec.report.plots import colour, label, panels, points, power_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class RawSpectra(Record):
    """Binned C^κκ. `n0`, `power` and `error` have a row for each of `names`: the estimate, and any curl twin."""

    names: Array
    L: Array
    signal: Array
    n0: Array
    power: Array
    error: Array


def raw_section(raw: RawSpectra) -> Section:
    text = (
        "The estimate's power, divided by the share of the area that is observed, against the analytic N0. "
        "N1 and the mean field are not drawn, so expect some excess: this is a sanity check, not a measurement."
    )
    return Section("spectra", "Raw spectra", text, _raw_figure(raw))


def _raw_figure(raw: RawSpectra) -> "Figure":
    figure, axes = panels([label(name) for name in raw.names.tolist()], "$L$", power_label(raw.names[0]))
    if raw.signal.any():
        axes[0].plot(raw.L, raw.signal, "--", color=colour(1), label="C")
        axes[0].plot(raw.L, raw.signal + raw.n0[0], color="k", lw=1, label="C + N0")
    for ax, n0, power, error in zip(axes, raw.n0, raw.power, raw.error, strict=True):
        ax.plot(raw.L, n0, "--", color=colour(2), label="N0")
        points(ax, raw.L, power, error, label="this map")
        ax.set_yscale("log")
    axes[0].legend(frameon=False)
    return figure


def convergence_section(record: Mapping[str, Array]) -> Section:
    text = "The distance is an rms over modes, in posterior standard deviations."
    return Section("convergence", "Convergence", text, _convergence_figure(record))


def _convergence_figure(record: Mapping[str, Array]) -> "Figure":
    titles = ["−2 ln posterior, less the first", "Distance to the maximum [σ]"]
    figure, (fall, left) = panels(titles, "iteration", "", share=False)
    values = record["minus_2_ln_posterior"]
    fall.plot(record["iteration"], values - values[0], "o-", color=colour(0))
    left.semilogy(record["iteration"], record["gradient"], "o-", color=colour(0))
    return figure
