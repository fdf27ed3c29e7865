"""Foreground bias against noise at SO's baseline depth: python benchmarks/foregrounds.py [SIMULATIONS]

Every way to combine the bands sees the same painted skies. It prints a table, and draws
docs/figures/bias_against_noise.png. Each point is what `flatrec validate --paint tsz,dusty,radio` gives with the
options below; here the skies are lensed and painted only once for all of them.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from flatrec.options.painting import Painting
from flatrec.simulation.populations import MULTIPOLES, tsz_halos
from flatrec.validation.campaign import Campaign
from flatrec.validation.contamination import SURVEY_SQUARE_DEGREES, TERMS, SourceBiases, add_amplitude_biases
from flatrec.validation.painted import PaintedSky
from flatrec.validation.whole_sky import SkyWorker

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "bias_against_noise.png"

# Sources are masked above 5 mJy, which SO can detect. With dN/dS ∝ S⁻², that leaves a third of ACT's radio power.
FLUX_CUT, RADIO_POWER = 5.0, 2.887 / 3
SETTINGS = {
    "experiment": "so-baseline",
    "foregrounds": {"radio": RADIO_POWER},
    "paint": "tsz,dusty,radio",
    "flux_cut": FLUX_CUT,
    "lmax": 3000,
    "lmax_phi": 1500,
    "size": 192,
    "pixel": 3.2,
    "bins": [40, 100, 200, 300, 450, 600, 800, 1000, 1250, 1500],
    "curl": False,
    "n2": "allowed",
    "precision": "single",
}
# For each way to combine the bands: its options, and the name of each estimator's ending.
METHODS = [
    ({"combine": "coadd"}, {"": "coadd"}),
    ({}, {"": "ILC", "+source": "ILC, source-hardened", "+profile": "ILC, profile-hardened"}),
    ({"deproject": "tsz"}, {"": "tSZ-free"}),
    ({"deproject": "cib"}, {"": "CIB-free"}),
    ({"deproject": "tsz,cib"}, {"": "tSZ- and CIB-free"}),
    (
        {"cleaned_deproject": "tsz"},
        {"+cleaned": "gradient cleaning", "+profile+cleaned": "gradient cleaning, profile-hardened"},
    ),
    ({"deproject": "tsz", "cleaned_deproject": "cib"}, {"+cleaned": "cross-ILC"}),
]
ESTIMATORS = {"tt": "Temperature alone", "gmv": "GMV"}
OFF_SCALE = 3  # times the least noise: a point beyond that is named, and not drawn


def tsz_profile():
    """The root of the halos' shot noise, so that sources of this one profile have their spectrum."""
    l = np.arange(6001.0)
    halos = tsz_halos(Painting().mass_cut)
    return l, np.sqrt(np.interp(l, MULTIPOLES, halos.shot_noise(halos.temperature)))


def campaign_of(options, endings):
    names = [base + ending for base in ESTIMATORS for ending in endings]
    profile = {"profile": tsz_profile()} if any("profile" in name for name in names) else {}
    return Campaign.read(None, SETTINGS | options | profile | {"estimator": names})


def measure(sims):
    """By estimator and method, its entry as in summary.json."""
    campaigns = [campaign_of(*method) for method in METHODS]
    workers, samples = [SkyWorker(campaign) for campaign in campaigns], [[] for _ in campaigns]
    first = campaigns[0]
    for index in range(sims):
        sky = PaintedSky.of(workers[0].simulator(0, index), first.painter, first.painted_lenses, index)
        for worker, own in zip(workers, samples, strict=True):
            own.append(sky.biases(worker.simulations, worker.pipeline, worker.power))

    results = {}
    for worker, own, (_, endings) in zip(workers, samples, METHODS, strict=True):
        keys = [(base, method) for base in ESTIMATORS for method in endings.values()]
        entries = {key: worker.predicted(row)[0].arrays for row, key in enumerate(keys)}
        stacked = SourceBiases(*np.swapaxes([list(each.arrays.values()) for each in own], 0, 1))
        add_amplitude_biases(entries, stacked, worker.pipeline.grid.area)
        results |= entries
    return results


def print_table(results):
    print(f"| Estimator | Method | Noise on {SURVEY_SQUARE_DEGREES:,} deg² | {' | '.join(TERMS)} |")
    for (base, method), entry in results.items():
        terms = (f"{100 * entry[f'amplitude_{t}']:+.2f} ± {100 * entry[f'amplitude_{t}_error']:.2f}" for t in TERMS)
        print(f"| {base} | {method} | {100 * entry['amplitude_noise']:.2f} | {' | '.join(terms)} |")


def draw(results):
    figure, axes = plt.subplots(1, len(ESTIMATORS), figsize=(10.5, 4.2), layout="constrained")
    for ax, (base, title) in zip(axes, ESTIMATORS.items(), strict=True):
        entries = {method: entry for (own, method), entry in results.items() if own == base}
        least = min(100 * entry["amplitude_noise"] for entry in entries.values())
        for index, (method, entry) in enumerate(entries.items()):
            noise, bias, error = (100 * entry[f"amplitude_{name}"] for name in ("noise", "bias", "bias_error"))
            if noise > OFF_SCALE * least:
                text = f"{method}: noise {noise:.0f} %, bias {bias:+.1f} % →"
                ax.text(0.98, 0.97, text, ha="right", va="top", fontsize="small", transform=ax.transAxes)
            else:
                ax.errorbar(noise, bias, error, fmt="osDv^<>PX*"[index], ms=7, color=f"C{index}", label=method)
        noises = np.array(ax.get_xlim())
        ax.fill_between(noises, -noises, noises, color="0.92", lw=0, zorder=0, label="bias below the noise")
        ax.axhline(0, color="0.3", lw=0.8)
        ax.set(title=title, xlim=noises, xlabel=f"noise of the amplitude on {SURVEY_SQUARE_DEGREES:,} deg² [%]")
    axes[0].set_ylabel("bias of the amplitude [%]")
    figure.legend(*axes[-1].get_legend_handles_labels(), loc="outside right center", frameon=False)
    figure.savefig(FIGURE, dpi=100)


if __name__ == "__main__":
    measured = measure(int(sys.argv[1]) if sys.argv[1:] else 400)
    print_table(measured)
    draw(measured)
