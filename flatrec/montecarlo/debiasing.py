"""From the pairs' results to debiased bandpowers:

    bandpower = (C[φ̂ − mean field 1, φ̂ − mean field 2] − RDN0 − N1) / normalisation.

The two mean fields come from independent halves of the simulations, so their noise adds no bias.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.montecarlo import statistics
from flatrec.montecarlo.pairs import MAP_SIZED, PairJob, whole
from flatrec.montecarlo.picture import picture
from flatrec.montecarlo.power import BinnedPower
from flatrec.montecarlo.runner import Resources, run
from flatrec.montecarlo.statistics import Measured, ratio
from flatrec.montecarlo.store import Result, Store

Means = dict[str, Array]
"""Results averaged over the pairs, each (..., estimator, bin)."""

_GAIN_SPREAD = 0.1  # by about this much a footprint makes the gain differ from bin to bin


class Debiasing:
    """Runs a job's tasks, and holds what they measure. Arrays are (estimator, bin), in C^κκ."""

    def __init__(self, job: PairJob, store: Store, resources: Resources):
        campaign = job.campaign
        self.campaign, self._store = campaign, store
        self.names = [estimator.name for estimator in campaign.analysis.estimators(curl=campaign.curl)]
        self._tasks = [f"pair-{index:06}" for index in range(campaign.sims // 2)]
        run(job, ["theory-0", *["data-0"] * (job.data is not None), *self._tasks], store, resources)
        self.theory = store["theory-0"]
        self._power = BinnedPower(campaign.analysis.out, campaign.edges, self.theory["n0_modes"])
        self._samples = store.stacked(self._tasks, without=MAP_SIZED)
        halves = self._tasks[::2], self._tasks[1::2]
        self._sums = [sum(store[task]["mean_field"].astype(complex) for task in half) for half in halves]
        self._counts = [len(half) for half in halves]
        self._mean_fields = [total / count for total, count in zip(self._sums, self._counts, strict=True)]
        # A curl has no signal to calibrate on, so it takes the normalisation of its twin.
        self._twins = [self.names.index(name.removesuffix("_curl")) for name in self.names]
        self._calibrator = next((name for name in ("signal", "cross") if name in self._samples), None)
        if self._calibrator is not None:
            self._gain_variance = self.measure(self._measured_gain).error ** 2
        if self._calibrator == "cross":
            self._check_kappas()

    def measure(self, function: Callable[[Means], Array], **more: Array) -> Measured:
        """A function of the means over the pairs, with its Monte-Carlo error; `more` adds samples by pair."""
        samples = self._samples | more
        return statistics.jackknife(lambda *means: function(dict(zip(samples, means, strict=True))), *samples.values())

    def normalisation(self, means: Means) -> Array:
        """What multiplies the sky's power in the estimate's."""
        gain = np.ones(means["n0"].shape) if self._calibrator is None else self._gain(means)
        if self._calibrator == "cross":
            # The squared response has the right shape in L, but is low by the response's variance over the
            # patch. One factor, fitted to the power of the user's simulations, makes up for that.
            gain, theory = gain**2, self.theory
            expected = gain * (means["truth"] + 2 * theory["mean_square_window"] * theory["analytic_n1"])
            weights = ratio(theory["count"] * theory["signal"], (theory["signal"] + theory["analytic_n0"]) ** 2)
            gain *= ratio(*(np.sum(weights * power, axis=-1, keepdims=True) for power in (means["excess"], expected)))
        return self.theory["mean_square_window"] * gain[..., self._twins, :]

    def _measured_gain(self, means: Means) -> Array:
        return ratio(means[str(self._calibrator)], means["truth"])

    def _overall_gain(self, means: Means) -> Array:
        weights = ratio(np.ones(()), self._gain_variance)
        return ratio(np.sum(weights * self._measured_gain(means), axis=-1), weights.sum(axis=-1))[..., None]

    def _gain(self, means: Means) -> Array:
        """Where N0 swamps the signal a bin's own gain is mostly noise, so there it gives way to that of all bins."""
        trust = _GAIN_SPREAD**2 / (_GAIN_SPREAD**2 + self._gain_variance) * (self.theory["count"] > 0)
        return trust * self._measured_gain(means) + (1 - trust) * (self.theory["count"] > 0) * self._overall_gain(means)

    def _check_kappas(self) -> None:
        """A fitted factor would hide a user's κ maps being in another unit, or those of other skies."""
        theory, response = self.theory, self.measure(self._overall_gain)
        expected = 2 * theory["mean_square_window"] * theory["signal"][0]
        power = np.median(ratio(self._samples["truth"][:, 0].mean(axis=0), expected)[expected > 0])
        wrong = statistics.pull(response, 1.0, statistics.SCALE_ALLOWANCE)[0, 0] > statistics.SIGMAS
        if wrong or not 0.5 < power < 2:
            raise InputError(
                f"The κ maps have {power:.2g} times the fiducial power, and the estimates' response to them is "
                f"{response.value[0, 0]:.2g}; both should be near 1. Give κ = L²φ/2, in the order of the simulations."
            )

    def n1(self, means: Means) -> Array:
        """The bias that is first order in C^φφ, normalised. A curl's has the lensing that a mask leaks into it."""
        theory, normalisation = self.theory, self.normalisation(means)
        curl = np.array([[name.endswith("_curl")] for name in self.names])
        if "n1" not in means:
            return np.where(curl, ratio(means["excess"] / 2, normalisation), theory["analytic_n1"])
        leak = ratio(means["signal"], means["truth"]) * theory["mean_square_window"] * theory["signal"][self._twins]
        return ratio(means["n1"] + curl * leak, normalisation)

    def debiased(self, raw: Array, means: Means) -> Array:
        return ratio(raw - means["rdn0"], self.normalisation(means)) - self.n1(means)

    def amplitude_weights(self) -> Array:
        """w such that A = 1 + Σ w (bandpower − signal), where A scales C^φφ and with it N1."""
        template = self.theory["signal"][self._twins] + self.measure(self.n1).value[self._twins]
        weights = ratio(template * self.theory["count"], (self.theory["signal"] + self.theory["analytic_n0"]) ** 2)
        return ratio(weights, np.sum(weights * template, axis=-1, keepdims=True))

    def raw_power(self, result: Result) -> Array:
        """The power of a data set's estimate, less the mean field."""
        return self._power(*(result["data_modes"] - field for field in self._mean_fields)) + result["data_offset"]

    def without_mean_field(self, result: Result) -> Array:
        """A data set's estimates as modes (estimator, band)."""
        return whole(result["data_modes"] - sum(self._sums) / len(self._tasks), self.campaign.analysis.out.shape)

    def scatter(self) -> Array:
        """The covariance (estimator, bin, bin) of one sky's debiased bandpowers, from the simulated skies."""
        raw = []
        for row, task in enumerate(self._tasks):
            result, fields = self._store[task], list(self._mean_fields)
            own = row % 2
            fields[own] = (self._sums[own] - result["mean_field"]) / (self._counts[own] - 1)
            raw += [
                self._power(*(m - field for field in fields)) + o
                for m, o in zip(result["modes"], result["offset"], strict=True)
            ]
        diagonal = self._samples["diagonal_n0"].reshape(np.shape(raw))
        n0 = diagonal * ratio(self._samples["n0"].mean(axis=0), diagonal.mean(axis=0))
        values = ratio(np.array(raw) - n0, self.measure(self.normalisation).value)
        values -= values.mean(axis=0)
        return np.einsum("nea,neb->eab", values, values) / (len(values) - 1)

    def held_out(self) -> tuple[dict[str, Any], Result]:
        """The summary's measurements from the skies that stood in for data, and the picture of the first."""
        rows = []
        for task in self._tasks:
            result = self._store[task]
            truth = self._power.each(result["data_truth"])
            estimate = result["data_modes"] - sum(self._mean_fields) / 2
            rows.append((self.raw_power(result), self._power(estimate, truth), self._power(truth)))
        more = dict(zip(("raw", "data_cross", "data_truth"), np.swapaxes(rows, 0, 1), strict=True))
        scale, signal, weights = self.campaign.data_lensing, self.theory["signal"], self.amplitude_weights()

        def normalised(name: str) -> Array:
            return self.measure(lambda m: ratio(m[name], self.normalisation(m)), **more).value

        def response(m: Means) -> Array:
            return ratio(ratio(m["data_cross"], m["data_truth"]), ratio(m["cross"], m["truth"]))

        def amplitude(m: Means) -> Array:
            return 1 + np.sum(weights * (self.debiased(m["raw"], m) - signal), axis=-1)

        columns = {
            "L": self.theory["L"],
            "modes": self.theory["count"],
            "auto": normalised("raw"),
            "auto_error": self.measure(lambda m: self.debiased(m["raw"], m) - (scale - 1) * self.n1(m), **more).error,
            "signal": scale * signal,
            "n0": normalised("rdn0"),
            "n0_of_simulations": normalised("n0"),
            "n1": scale * self.measure(self.n1).value,
        }
        lensing = self.measure(response, **more).named("response") | self.measure(amplitude, **more).named("amplitude")
        lensing |= self.measure(lambda m: ratio(m["cross"], m["truth"])).named("map_response")
        entries: dict[str, dict[str, Any]] = {}
        for index, name in enumerate(self.names):
            entry = {key: values[index] for key, values in columns.items()}
            if name.endswith("_curl"):
                entries[name.removesuffix("_curl")]["curl"] = entry
            else:
                entries[name] = entry | {key: values[index] for key, values in lensing.items()}
        first, analysis = self._store[self._tasks[0]], self.campaign.analysis
        phi, estimate = whole(first["data_phi"], analysis.out.shape), self.without_mean_field(first)[0]
        summary = {"method": "simulated", "samples": len(self._tasks), "estimators": entries}
        return summary, picture(analysis, self.theory["n0_modes"][0], phi, estimate)


def null_probability(values: Array, variances: Array, samples: int) -> float:
    """The chance of a larger χ² than these nearly independent values have, with variances from `samples`."""
    pulls = (values / np.sqrt(np.where(variances > 0, variances, 1)))[variances > 0]
    # Each pull follows Student's distribution; take the Gaussian deviate that is as rare.
    chi2 = np.sum(special.ndtri(special.stdtr(samples - 1, -abs(pulls))) ** 2)
    return float(special.chdtrc(pulls.size, chi2))
