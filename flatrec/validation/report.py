"""The tables and plots of a campaign on the lensing spectrum."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.statistics import ratio
from flatrec.report.page import Section, Table
from flatrec.report.picture import Picture
from flatrec.report.plots import colour, label, panels, points, power_label
from flatrec.validation.contamination import SURVEY_SQUARE_DEGREES, TERMS
from flatrec.validation.lenses import TERMS as LENS_TERMS
from flatrec.validation.verdict import LOCAL_ALLOWANCE, Summary, allowance_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Entries = Mapping[str, Summary]

_QUANTITIES = {
    "response": "response = 1",
    "auto": "auto = C + N0 + N1",
    "curl": "curl = N0 + N1",
    "map_response": "uncalibrated response ≈ 1",
    "local_response": "response = analytic, at the local depth",
    "local_n0": "N0 = analytic, at the local depth",
    "n32_twin": "N^(3/2) = 0 for Gaussian twins",
    "n32_cross_twin": "the same in the cross-spectrum",
}


def tables(summary: Summary) -> list[Table]:
    return list(filter(None, [verdict_table(summary), extra_table(summary), lens_table(summary)]))


def verdict_table(summary: Summary) -> Table:
    has_n2 = summary["settings"].get("n2") == "measured"
    rows = [
        [
            label(check["estimator"]),
            _QUANTITIES[check["quantity"]] + " + N2" * (has_n2 and check["quantity"] in ("auto", "curl")),
            f"{check['largest_deviation']:.2%}",
            _pull(check["worst_pull"], check["worst_L"]),
            "pass" if check["passed"] else "FAIL",
        ]
        for check in summary["checks"]
    ]
    return Table(["Estimator", "Check", "Largest deviation", "Largest pull, beyond the tolerance", "Verdict"], rows)


def _pull(size: float, L: float | None) -> str:
    return "none" if not size else f"{size:.1f}σ" + ("" if L is None else f" at L = {L:.0f}")


def lens_table(summary: Summary) -> Table | None:
    rows = [
        [
            label(name),
            *(f"{100 * e[f'amplitude_{t}']:+.2f} ± {100 * e[f'amplitude_{t}_error']:.2f}" for t in LENS_TERMS),
        ]
        for name, e in summary["estimators"].items()
        if "n32" in e
    ]
    header = ["Estimator", "N^(3/2) of the amplitude [%]", "twins", "in the cross-spectrum", "twins", "even in κ"]
    return Table(header, rows) if rows else None


def extra_table(summary: Summary) -> Table | None:
    """The amplitudes of a campaign that is debiased by simulations, or the biases of one with sources."""
    entries = summary["estimators"]
    first = next(iter(entries.values()))
    if "amplitude" in first:
        # A campaign on tiles records it only if it is not 1.
        expected = f"{summary['settings'].get('data_lensing', 1):g}"
        rows = [[label(n), f"{e['amplitude']:.3f} ± {e['amplitude_error']:.3f}", expected] for n, e in entries.items()]
        return Table(["Estimator", "Amplitude", "Input"], rows)
    if "source_bias" in first:
        rows = [
            [
                label(name),
                *(f"{100 * e[f'amplitude_{term}']:+.3f} ± {100 * e[f'amplitude_{term}_error']:.3f}" for term in TERMS),
                f"{e['noise_cost']:.3f}",
                # Older releases did not record it.
                f"{100 * e['amplitude_noise']:.2f}" if "amplitude_noise" in e else "",
            ]
            for name, e in entries.items()
        ]
        noise = ["Error over the first's", f"Error on {SURVEY_SQUARE_DEGREES:,} deg² [%]"]
        return Table(["Estimator", "Bias of the amplitude [%]", *TERMS[1:], *noise], rows)
    return None


def sections(summary: Summary, picture: Picture | None) -> Iterator[Section]:
    entries = {name: _filled(entry) for name, entry in summary["estimators"].items()}
    first = next(iter(entries))
    biases = (
        "N0 is the analytic sum over this grid's own modes, and N1 is analytic too."
        if summary["method"] == "analytic"
        else "The mean field, the realisation-dependent N0, N1 and the normalisation come from other simulations."
    )
    empty = sum(int(np.sum(entry["modes"] == 0)) for entry in summary["estimators"].values())
    left_out = f" {empty} bins hold no mode, and are left out." if empty else ""
    yield Section(
        "checks", "Checks", f"From {summary['samples']} simulations. {biases}{left_out}", table=verdict_table(summary)
    )
    if picture is not None:
        text = "One of the simulations, with both maps through the estimator's Wiener filter."
        yield Section("maps", "Maps", text, picture.drawing("κ"))
    yield Section("spectra", "Spectra", "The mean auto-spectrum of the estimates, and its parts.", _spectra(entries))
    text = "The auto-spectrum over its prediction. The band is the allowance for higher-order terms."
    table = extra_table(summary) if "amplitude" in entries[first] else None
    yield Section("residuals", "Residuals, with and without N1", text, _residuals(entries), table)
    text = "The cross-spectrum with the input φ, over the input's own spectrum."
    if summary["method"] != "analytic":
        text += " It is divided by the same ratio in the other simulations, which the grey line shows."
    yield Section("response", "Response", text, _response(entries))
    if "n2" in entries[first]:
        gain = entries[first]["variance_gain"]
        text = (
            "The part of the spectrum that is quadratic in the lensing amplitude, from lensing by 0, ±φ/2 and ±φ. "
            f"The two signs and the known power of φ lower the variance of {label(first)}'s spectrum by "
            f"{gain.max():.1f} times at best, and {gain.min():.1f} at worst."
        )
        yield Section("n2", "Second order", text, _second_order(entries))
    if "local_response" in entries[first]:
        text = (
            "Away from the mask, over the analytic values at the local depth. The verdict is on the mean of the bins."
        )
        yield Section("local", "Against the local depth", text, _local(entries))
    if curls := {name: _filled(entry["curl"]) for name, entry in summary["estimators"].items() if "curl" in entry}:
        text = "These simulations have no curl, so the curl estimator's spectrum should be its own N0 + N1."
        yield Section("curl", "Curl null test", text, _residuals(curls))
    if summary.get("noise_ratios"):
        text = "The power of φ̂ − φ on the same simulations (points), against the ratio of N0 + N1 (lines)."
        yield Section("noise_ratios", "Noise ratios", text, _noise_ratios(summary["noise_ratios"]))
    if "source_bias" in entries[first]:
        text = (
            "What the foregrounds add to each spectrum beyond a Gaussian field of their power, which the checks above "
            "use in their place. The amplitude weights each bin by its signal-to-noise."
        )
        yield Section(
            "sources", "Bias from foregrounds, against noise cost", text, _sources(entries), extra_table(summary)
        )
    if "n32" in entries[first]:
        text = "The part of each spectrum that changes its sign with κ, as a share of the lenses' own power."
        yield Section("lenses", "Bias from non-Gaussian lenses", text, _lenses(entries), lens_table(summary))
    if "lensed_over_theory" in summary:
        text = "The spectra of the lensed CMB before beam and noise, over the theory's: not part of the verdict."
        yield Section("lensed", "The simulated CMB", text, _lensed(summary["lensed_over_theory"]))


def _filled(entry: Summary) -> Summary:
    """Without the empty bins."""
    return {key: value[entry["modes"] > 0] if np.ndim(value) == 1 else value for key, value in entry.items()}


def _by_estimator(entries: Entries, ylabel: str, *, share: bool = True) -> tuple[Figure, list[tuple[Axes, Summary]]]:
    figure, axes = panels([label(name) for name in entries], "$L$", ylabel, share=share)
    return figure, list(zip(axes, entries.values(), strict=True))


def _allowance(ax: Axes, allowance: float) -> None:
    ax.axhspan(-100 * allowance, 100 * allowance, color="0.88", lw=0)
    ax.axhline(0, color="0.3", lw=0.8)


def _spectra(entries: Entries) -> Figure:
    figure, pairs = _by_estimator(entries, power_label(next(iter(entries))))
    for ax, e in pairs:
        ax.semilogy(e["L"], e["signal"] + e["n0"] + e["n1"], color="k", lw=1, label="C + N0 + N1")
        for index, (key, name) in enumerate({"signal": "C", "n0": "N0", "n1": "|N1|"}.items(), start=1):
            ax.plot(e["L"], abs(e[key]), "--", color=colour(index), label=name)
        points(ax, e["L"], e["auto"], e["auto_error"], label="measured")
    return _with_legend(figure, pairs[0][0])


def _residuals(entries: Entries) -> Figure:
    figure, pairs = _by_estimator(entries, "measured / predicted − 1 [%]", share=len(entries) <= 3)
    for ax, e in pairs:
        _allowance(ax, allowance_of(e))
        for index, (name, n1) in enumerate({"with N1": e["n1"], "without N1": 0}.items()):
            expected = e["signal"] + e["n0"] + n1 + e.get("n2", 0)
            deviation, error = (100 * (ratio(e["auto"], expected) - 1), 100 * abs(ratio(e["auto_error"], expected)))
            points(ax, e["L"] + 20 * index, deviation, error, index, open=bool(index), label=name)
    return _with_legend(figure, pairs[0][0])


def _response(entries: Entries) -> Figure:
    figure, pairs = _by_estimator(entries, "response − 1 [%]", share=len(entries) <= 3)
    for ax, e in pairs:
        _allowance(ax, allowance_of(e))
        points(ax, e["L"], 100 * (e["response"] - 1), 100 * e["response_error"])
        if "map_response" in e:
            ax.plot(e["L"], 100 * (e["map_response"] - 1), color="0.5")
    return figure


def _with_legend(figure: Figure, ax: Axes) -> Figure:
    figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=5, frameon=False)
    return figure


def _second_order(entries: Entries) -> Figure:
    figure, pairs = _by_estimator(entries, "share of the spectrum [%]", share=len(entries) <= 3)
    for ax, e in pairs:
        ax.axhline(0, color="0.3", lw=0.8)
        spectra = {"N2": e} | ({"N2 of the curl": _filled(e["curl"])} if "curl" in e else {})
        for index, (name, own) in enumerate(spectra.items()):
            share, error = (100 * ratio(own[key], own["auto"]) for key in ("n2", "n2_error"))
            points(ax, own["L"] + 20 * index, share, error, index, label=name)
    return _with_legend(figure, pairs[0][0])


def _local(entries: Entries) -> Figure:
    figure, pairs = _by_estimator(entries, "measured / predicted − 1 [%]")
    for ax, e in pairs:
        _allowance(ax, LOCAL_ALLOWANCE)
        for index, (key, name) in enumerate({"local_response": "response", "local_n0": "N0"}.items()):
            if key in e:
                points(ax, e["L"] + 20 * index, 100 * (e[key] - 1), 100 * e[f"{key}_error"], index, label=name)
    return _with_legend(figure, pairs[0][0])


def _lenses(entries: Entries) -> Figure:
    figure, pairs = _by_estimator(entries, "bias / signal [%]", share=False)
    names = {"n32": "auto", "n32_twin": "auto, twins", "n32_cross": "cross", "n32_cross_twin": "cross, twins"}
    for ax, e in pairs:
        ax.axhline(0, color="0.3", lw=0.8)
        for index, (key, name) in enumerate(names.items()):
            points(
                ax,
                e["L"] + 15 * index,
                100 * e[key],
                100 * e[f"{key}_error"],
                index // 2,
                open=bool(index % 2),
                label=name,
            )
    return _with_legend(figure, pairs[0][0])


def _noise_ratios(ratios: Entries) -> Figure:
    figure, (ax,) = panels([""], "$L$", "ratio of noise power")
    for index, (name, e) in enumerate(ratios.items()):
        kept = e["theory"] > 0
        ax.plot(e["L"][kept], e["theory"][kept], color=colour(index))
        name = " / ".join(map(label, name.split("/")))
        points(ax, e["L"][kept], e["ratio"][kept], e["ratio_error"][kept], index, label=name)
    if max(e["theory"].max() for e in ratios.values()) > 3:
        ax.set_yscale("log")
    ax.axhline(1, color="0.3", lw=0.8)
    figure.set_size_inches(9, 4)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _sources(entries: Entries) -> Figure:
    figure, (by_bin, overall) = panels(["By bin", "Amplitude"], "$L$", "bias / signal [%]", share=False)
    for index, (name, e) in enumerate(entries.items()):
        bias, error = (100 * e[key] / e["signal"] for key in ("source_bias", "source_bias_error"))
        points(by_bin, e["L"] + 12 * index, bias, error, index, label=label(name))
        by_bin.plot(e["L"] + 12 * index, bias, color=colour(index), lw=0.7)
        points(overall, e["noise_cost"], 100 * e["amplitude_bias"], 100 * e["amplitude_bias_error"], index)
    by_bin.set_yscale("symlog", linthresh=1)
    limits = by_bin.get_ylim()
    by_bin.set(yticks=[0, *np.outer([-1, 1], [0.5, 1, 3, 10, 30, 100]).flat], ylim=limits)
    by_bin.yaxis.set_major_formatter("{x:g}")
    overall.set(xlabel=f"error of the amplitude, over {label(next(iter(entries)))}'s", ylabel="bias [%]")
    for ax in by_bin, overall:
        ax.axhline(0, color="0.3", lw=0.8)
    figure.set_size_inches(11.5, 4.2)
    figure.legend(loc="outside right center", frameon=False)
    return figure


def _lensed(cmb: Mapping[str, Array]) -> Figure:
    figure, (ax,) = panels([""], "$l$", "simulated / theory − 1 [%]")
    for index, name in enumerate(("tt", "ee", "bb", "te")):
        kept = cmb[name] != 0
        values, errors = 100 * (cmb[name][kept] - 1), 100 * cmb[f"{name}_error"][kept]
        points(ax, cmb["l"][kept] + 20 * index, values, errors, index, label=name.upper())
    ax.axhline(0, color="0.3", lw=0.8)
    figure.legend(loc="outside right center", frameon=False)
    return figure
