"""Validation on whole, periodic skies, against the analytic N0 and N1."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.estimators.names import parse
from flatrec.montecarlo import statistics
from flatrec.montecarlo.campaign import Campaign
from flatrec.montecarlo.contamination import add_amplitude_biases, gaussianised, source_biases
from flatrec.montecarlo.picture import picture
from flatrec.montecarlo.power import BinnedPower, binned_n1
from flatrec.montecarlo.runner import Resources, run
from flatrec.montecarlo.statistics import jackknife, ratio
from flatrec.montecarlo.store import Result, Store
from flatrec.reconstruct.pipeline import Filtered
from flatrec.simulation.simulator import Realisation
from flatrec.sky.binning import Bins
from flatrec.sky.grid import to_eb

_CMB = {"tt": (0, 0), "ee": (1, 1), "bb": (2, 2), "te": (0, 1)}
_FIRST_CMB_BIN = 150


@dataclass(frozen=True)
class WholeSkyJob:
    campaign: Campaign

    def prepare(self) -> Callable[[str], Result]:
        return _Worker(self.campaign).do


class _Worker:
    def __init__(self, campaign: Campaign):
        self.campaign, self.spectra = campaign, campaign.analysis.spectra
        self.pipeline = pipeline = campaign.analysis.pipeline(curl=campaign.curl)
        self.simulator = campaign.simulator()
        self.power = BinnedPower.of(pipeline, campaign.edges)

    def do(self, task: str) -> Result:
        kind, _, number = task.partition("-")
        return {"theory": self._theory, "sky": self._sky, "picture": self._picture}[kind](int(number))

    def _theory(self, index: int) -> Result:
        estimator, bins = self.pipeline.estimators[index], self.power.bins[index]
        spectra = {
            "signal": self.spectra.phi.cut(bins.l) * (not estimator.target.curl),
            "n0": bins.select(self.pipeline.n0(estimator)),
        }
        binned = {name: bins.mean(values * bins.to_kappa) for name, values in spectra.items()}
        return binned | {
            "n1": binned_n1(self.pipeline, estimator, self.spectra.phi, bins),
            "L": bins.centres,
            "modes": bins.modes,
        }

    def _sky(self, index: int) -> Result:
        sky = self.simulator(self.campaign.seed, index)
        phi = self.pipeline.out.take(sky.phi)
        result = {"cmb": self._cmb_power(sky)}
        if self.campaign.sources is None:
            estimates = self.pipeline.quadratic(self._filtered(sky, sky.observed))
        else:
            maps = sky.observed.copy()
            maps[0] -= sky.sources
            foregrounds = sky.sources, gaussianised(sky)
            estimates, biases = source_biases(self.pipeline, self.power, self._filtered(sky, maps), foregrounds, phi)
            result |= biases
        power, truth = self.power, self.power.each(phi)
        return result | {"auto": power(estimates), "cross": power(estimates, truth), "truth": power(truth)}

    def _picture(self, index: int) -> Result:
        sky = self.simulator(self.campaign.seed, index)
        estimate = self.pipeline.quadratic(self._filtered(sky, sky.observed))[0]
        return picture(self.campaign.analysis, self.pipeline.n0(self.pipeline.estimators[0]), sky.phi, estimate)

    def _filtered(self, sky: Realisation, maps: Array) -> Filtered:
        analysis = self.campaign.analysis
        if any(parse(name).cleaned for name in analysis.names):
            return self.pipeline.filter(
                maps, sky.cleaned(analysis.experiment, analysis.experiment.cleaned(analysis.options.cleaned_noise))
            )
        return self.pipeline.filter(maps)

    @cached_property
    def _cmb_weights(self) -> tuple[Bins, Array, list[Array]]:
        """Inverse-variance weights that make each binned spectrum 1 if it is the theory's."""
        band = self.pipeline.band
        bins = Bins(band, np.linspace(min(_FIRST_CMB_BIN, band.lmax / 2), band.lmax, 9))
        theory = {name: getattr(self.spectra.lensed, name)(bins.l) for name in _CMB}
        weights = []
        for name, values in theory.items():
            weight = ratio(values, theory[name[0] * 2] * theory[name[1] * 2])
            weights.append(ratio(weight, bins.mean(weight * values)[bins.index]))
        return bins, band.phase(2), weights

    def _cmb_power(self, sky: Realisation) -> Array:
        bins, phase, weights = self._cmb_weights
        t, q, u = bins.band.take(sky.lensed)
        teb = t, *to_eb(q, u, phase)
        powers = [bins.power(teb[i], teb[j], w) for (i, j), w in zip(_CMB.values(), weights, strict=True)]
        return np.array([bins.centres, *powers])


def measure_whole_sky(campaign: Campaign, store: Store, resources: Resources) -> tuple[dict[str, Any], Result]:
    """The summary's measurements, and the picture of one sky."""
    names = [estimator.name for estimator in campaign.analysis.estimators(curl=campaign.curl)]
    theories = [f"theory-{index}" for index in range(len(names))]
    skies = [f"sky-{index:06}" for index in range(campaign.sims)]
    run(WholeSkyJob(campaign), [*theories, "picture-0", *skies], store, resources)
    samples = store.stacked(skies)

    entries: dict[str, dict[str, Any]] = {}
    for index, name in enumerate(names):
        auto, cross, truth = (samples[key][:, index] for key in ("auto", "cross", "truth"))
        entry = store[theories[index]] | statistics.mean(auto).named("auto")
        if name.endswith("_curl"):
            entries[name.removesuffix("_curl")]["curl"] = entry
            continue
        entries[name] = entry | jackknife(ratio, cross, truth).named("response")
    if campaign.sources is not None:
        add_amplitude_biases(entries, samples)

    # On the same skies, the ratio of two estimators' noise is far better known than either noise.
    reference = "sqe" if "sqe" in entries else names[0]
    noise = dict(zip(names, (samples["auto"] - 2 * samples["cross"] + samples["truth"]).swapaxes(0, 1), strict=True))
    theory = {name: entry["n0"] + entry["n1"] for name, entry in entries.items()}
    ratios = {
        f"{name}/{reference}": {"L": entries[name]["L"], "theory": ratio(theory[name], theory[reference])}
        | jackknife(ratio, noise[name], noise[reference]).named("ratio")
        for name in entries
        if name != reference
    }
    cmb: dict[str, Array] = {"l": samples["cmb"][0, 0]}
    for row, name in enumerate(_CMB, start=1):
        cmb |= statistics.mean(samples["cmb"][:, row]).named(name)
    summary = {"method": "analytic", "samples": campaign.sims, "estimators": entries}
    return summary | {"noise_ratios": ratios, "lensed_over_theory": cmb}, store["picture-0"]
