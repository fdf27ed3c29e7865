"""The report of a reconstruction."""

from collections.abc import Iterator, Mapping

import numpy as np
from matplotlib.figure import Figure

from flatrec.arrays import Array
from flatrec.biases.curves import NoiseCurves
from flatrec.instrument.footprint import Footprint
from flatrec.montecarlo.bandpowers import Bandpowers
from flatrec.reconstruct.analysis import Analysis
from flatrec.report.page import Section, Table
from flatrec.report.plots import KAPPA_POWER, colour, label, panels, points, sky_maps
from flatrec.sky.binning import Bins, default_edges


def map_section(footprint: Footprint, first_map: Array, name: str, kappa: Array) -> Section:
    images = {f"observed {name} [µK]": first_map, "Wiener-filtered κ": kappa}
    shown = {title: np.where(footprint.seen, image, np.nan) for title, image in images.items()}
    text = "Grey pixels have no data. The response falls toward edges and holes."
    return Section("maps", "Maps", text, sky_maps(shown, footprint.grid.pixel_arcmin, "", share=False))


def raw_section(analysis: Analysis, maps: Mapping[str, Array], curves: NoiseCurves) -> Section:
    """`maps` are the modes of φ and perhaps of Ω, by their names in `curves`."""
    out, footprint = analysis.out, analysis.footprint
    bins = Bins(out, default_edges(max(out.grid.fundamental) / 2, out.lmax, 20), out.inside)
    share, kept = np.mean(analysis.method.window(footprint) ** 2), bins.modes > 0
    L = bins.centres[kept]
    figure, axes = panels([label(name) for name in maps], "$L$", KAPPA_POWER)
    for ax, (name, modes) in zip(axes, maps.items(), strict=True):
        signal, n0 = (
            bins.mean(np.interp(bins.l, curves.L, values * curves.L**4.0 / 4))[kept]
            for values in (curves.signal, curves.n0[name])
        )
        if not name.endswith("_curl"):
            ax.plot(L, signal, "--", color=colour(1), label="C")
            ax.plot(L, signal + n0, color="k", lw=1, label="C + N0")
        ax.plot(L, n0, "--", color=colour(2), label="N0")
        power = bins.power(modes, modes, bins.to_kappa)[kept] / share
        points(ax, L, power, power * np.sqrt(2 / (share * bins.modes[kept])), label="this map")
        ax.set_yscale("log")
    axes[0].legend(frameon=False)
    text = (
        "The estimate's power, divided by the share of the area that is observed, against the analytic N0. "
        "N1 and the mean field are not drawn, so expect some excess: this is a sanity check, not a measurement."
    )
    return Section("spectra", "Raw spectra", text, figure)


def convergence_sections(record: Mapping[str, Array] | None) -> Iterator[Section]:
    """The MAP estimate's record, if there is one."""
    if record is None:
        return
    figure, (fall, left) = panels(
        ["−2 ln posterior, less the first", "Distance to the maximum [σ]"], "iteration", "", share=False
    )
    fall.plot(
        record["iteration"], record["minus_2_ln_posterior"] - record["minus_2_ln_posterior"][0], "o-", color=colour(0)
    )
    left.semilogy(record["iteration"], record["gradient"], "o-", color=colour(0))
    yield Section(
        "convergence", "Convergence", "The distance is an rms over modes, in posterior standard deviations.", figure
    )


def bandpower_table(result: Bandpowers) -> Table:
    rows = []
    for i, (low, high) in enumerate(zip(result.edges, result.edges[1:], strict=False)):
        values = [f"{1e7 * result.power[i]:.3f} ± {1e7 * result.error[i]:.3f}", f"{1e7 * result.signal[i]:.3f}"]
        has_curl = result.curl is not None and result.curl_error is not None
        values.append(f"{1e7 * result.curl[i]:+.3f} ± {1e7 * result.curl_error[i]:.3f}" if has_curl else "")  # type: ignore[index]
        rows.append([f"{low:g} to {high:g}", *(["empty", "", ""] if result.empty[i] else values)])
    return Table(["L", "10⁷ C^κκ", "Fiducial", "10⁷ curl"], rows)


def amplitude_sentence(result: Bandpowers) -> str:
    sentence = f"The lensing amplitude is {result.amplitude:.3f} ± {result.amplitude_error:.3f} of the fiducial one."
    if result.curl_probability is None:
        return sentence
    return f"{sentence} A curl this far from zero has a chance of {result.curl_probability:.2g}."


def bandpower_section(result: Bandpowers) -> Section:
    text = "The mean field, the realisation-dependent N0 and N1 are subtracted. The errors come from the simulations."
    return Section("bandpowers", "Bandpowers", text, _bandpowers(result), bandpower_table(result))


def _bandpowers(result: Bandpowers) -> Figure:
    figure, axes = panels(
        ["Lensing", "Curl"][: 1 + (result.curl is not None)], "$L$", f"$10^7$ {KAPPA_POWER}", share=False
    )
    kept = ~result.empty
    L = result.L[kept]
    axes[0].plot(L, 1e7 * result.signal[kept], color="k", lw=1, label="fiducial")
    points(axes[0], L, 1e7 * result.power[kept], 1e7 * result.error[kept], label="measured")
    axes[0].legend(frameon=False)
    if result.curl is not None and result.curl_error is not None:
        points(axes[1], L, 1e7 * result.curl[kept], 1e7 * result.curl_error[kept], 1)
    for ax in axes:
        ax.axhline(0, color="0.3", lw=0.8)
        ax.set_xscale("log")
    return figure
