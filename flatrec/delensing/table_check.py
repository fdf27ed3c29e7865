"""Whether tracers are as their table says, from the sums of `table_sums.py` over one patch or many."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.statistics import ratio
from flatrec.delensing.table_sums import RANGES, TracerSums

_SIGMAS = 4.0  # A tracer has eight tests, so a correct one fails any about once in 2,000 times.
_POWER_ALLOWANCE = 0.02  # Modes larger than the patch change a clustered tracer's power by about this much.
_RESPONSE_ALLOWANCE = 0.02  # The response of κ̂ follows the CMB's spectra, which the simulations have this well.
_UNCALIBRATED_ALLOWANCE = 0.2  # With no simulations: edges and holes lower that response, and the MAP's is approximate.

_CONSEQUENCE = "The template is weighted by that table, and the forecast and any r rest on it."


@dataclass(frozen=True)
class _Comparison:
    """One spectrum in each of the `RANGES`: what is `measured` and `expected`, and the `pulls` beyond the allowance."""

    measured: Array
    expected: Array
    pulls: Array

    @property
    def fails(self) -> bool:
        return bool(self.pulls.max() > _SIGMAS)

    @property
    def ratios(self) -> Array:
        return ratio(self.measured, self.expected)

    def __str__(self) -> str:
        if not self.expected[0]:
            return "not 0, as the table has it" if self.fails else "not measured"
        text = f"{self.ratios[0]:.3g} times the table's"
        if self.fails:
            parts = [f"{self.ratios[k]:.3g} {_range(k)}" for k in range(1, len(RANGES)) if self.expected[k]]
            text += f" ({', '.join(parts)})"
        return text


def table_problems(names: Sequence[str], sums: TracerSums, simulated: TracerSums | None = None) -> list[str]:
    """A message for each tracer, and each pair, that contradicts the table.

    `simulated` are the total sums of any simulations that follow the table. They calibrate the response of κ̂.
    """
    problems = []
    contradicts = []
    for i, name in enumerate(names):
        power = _power(sums, i, i)
        cross = _with_kappa(sums, simulated, i)
        contradicts.append(power.fails)
        if power.fails or cross.fails:
            sigmas = max(power.pulls.max(), cross.pulls.max())
            problems.append(
                f"{name} contradicts its table, by {sigmas:.0f}σ: its power is {power}, and its cross-spectrum with "
                f"the reconstructed κ is {cross}. {_CONSEQUENCE} {_remedy(power, cross, sums.white[i, 0], len(names))}"
            )
    for i, j in combinations(range(len(names)), 2):
        between = _power(sums, i, j)
        if between.fails and not (contradicts[i] or contradicts[j]):
            problems.append(
                f"The cross-spectrum of {names[i]} and {names[j]} contradicts their table, by "
                f"{between.pulls.max():.0f}σ: it is {between}. {_CONSEQUENCE} Correct between_{i + 1}_{j + 1} in "
                "--tracer-spectra; it must include the shot noise of any sources that the two share."
            )
    return problems


def _pulls(excess: Array, allowance: Array, variance: Array) -> Array:
    return ratio(np.maximum(abs(excess) - allowance, 0), np.sqrt(variance))


def _power(sums: TracerSums, i: int, j: int) -> _Comparison:
    measured = sums.power[i, j]
    expected = sums.power_expected[i, j]
    pulls = _pulls(measured - expected, _POWER_ALLOWANCE * abs(expected), sums.power_variance[i, j])
    return _Comparison(measured, expected, pulls)


def _excess_with_kappa(sums: TracerSums) -> Array:
    """What κ̂ has in common with each tracer, beyond what the table predicts from these very maps."""
    return (sums.with_kappa - sums.with_guess) - (sums.with_kappa_expected - sums.with_guess_expected)


def _with_kappa(sums: TracerSums, simulated: TracerSums | None, i: int) -> _Comparison:
    expected = sums.with_kappa_expected[i]
    variance = sums.difference_variance[i]
    bias = np.zeros(expected.shape)
    allowance = _UNCALIBRATED_ALLOWANCE
    if simulated is not None:
        per_sky = ratio(sums.power_expected[i, i], simulated.power_expected[i, i])
        bias = per_sky * _excess_with_kappa(simulated)[i]
        variance = variance + per_sky**2 * simulated.difference_variance[i]
        allowance = _RESPONSE_ALLOWANCE
    pulls = _pulls(_excess_with_kappa(sums)[i] - bias, allowance * abs(expected), variance)
    return _Comparison(sums.with_kappa[i] - bias, expected, pulls)


def _remedy(power: _Comparison, cross: _Comparison, white: float, tracers: int) -> str:
    """By the likeliest cause. A wrong unit scales the cross-spectrum by the root of the power's factor."""
    amplitude = np.sqrt(power.ratios[0])
    factor = cross.ratios[0]
    order = " Give the maps in the order of the table's columns." if tracers > 1 else ""
    if not power.fails:
        return (
            "Correct cross in --tracer-spectra: it is the raw C_L with κ, sign included. Check also that the map lies "
            f"on the CMB's sky, the same way up.{order}"
        )
    if abs(factor - 1) > abs(abs(factor) - amplitude):
        return (
            f"The map looks like {np.copysign(amplitude, factor):.3g} times the tracer of --tracer-spectra. Give both "
            f"in one unit, with the map's bias, beam and pixel window in the table.{order}"
        )
    level = (power.measured[0] - power.expected[0]) / white
    return (
        f"A white noise of {level:+.2g} in auto would make up the difference. Correct auto in --tracer-spectra: it is "
        f"the raw C_L of the map as it is, with its shot noise, beam and pixel window.{order}"
    )


def _range(number: int) -> str:
    low, high = RANGES[number]
    if low == 0:
        return f"below L = {high}"
    return f"above {low}" if high == np.inf else f"from {low} to {high}"
