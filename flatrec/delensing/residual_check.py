"""Whether the BB that delensing leaves is what the forecast, or the simulations, say.

Tensors add to the residual and are no fault. So there are two tests, and neither assumes that r is 0: the residual
must fit for some r, and the BB must fall by as much as is expected, which does not depend on r.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from flatrec.arrays import Array
from flatrec.delensing.spectra import BSpectra

EDGE_SHORTFALL = 0.35
"""Of the BB that a forecast removes, the share that edges and holes may keep: twice what they do on 73 deg²."""
FORECAST_ACCURACY = 0.05
"""In the same terms: a forecast is of first order, and simulations have the CMB's spectra only so well."""

_FALSE_ALARMS = 1e-3
_LEAST_CHANCE = 1e-99  # which keeps its logarithm finite
_TENSORS = np.append(0, np.geomspace(1e-4, 1, 400))  # values of r, 2 % apart
_STEPS = 41  # over the range of the shortfall


class _Bins(NamedTuple):
    """Those that hold modes. `relative` is the covariance of a power, noise included, over its square."""

    before: Array
    after: Array
    lensing: Array
    expected: Array
    tensors: Array
    noise: Array
    relative: Array

    @property
    def modes(self) -> Array:
        return 2 / np.diag(self.relative)

    def share(self, bb: Array) -> float:
        """Of the lensing BB."""
        return float(self.modes @ bb / (self.modes @ self.lensing))


def residual_problem(spectra: BSpectra, covariance: Array, total: Array, least: float, most: float) -> str | None:
    """A message, if the two tests together fail.

    covariance, total: of the residual's bins if they follow the forecast; and their power, with the noise.
    least, most: the range of the shortfall, which is the share that may stay of the BB that should be removed.
    """
    kept = ~spectra.empty & (total > 0)
    if not kept.any():
        return None
    expected = spectra.forecast if spectra.simulated is None else spectra.simulated
    bins = _Bins(
        before=spectra.before[kept],
        after=spectra.after[kept],
        lensing=spectra.lensing[kept],
        expected=expected[kept],
        tensors=spectra.tensors_after[kept],
        noise=(total - spectra.forecast)[kept],
        relative=covariance[np.ix_(kept, kept)] / np.outer(total[kept], total[kept]),
    )
    # What a template removes is uncorrelated with what it leaves, so the two tests combine by Fisher's method.
    both = max(_chance_of_residual(bins, least, most) * _chance_of_fall(bins, most), _LEAST_CHANCE)
    chance = both * (1 - np.log(both))
    if chance > _FALSE_ALARMS:
        return None
    source = "the forecast" if spectra.simulated is None else "the simulations"
    return (
        f"The residual BB contradicts {source}, whatever r is (PTE {chance:.0e}). Delensing takes BB from "
        f"{bins.share(bins.before):.0%} to {bins.share(bins.after):.0%} of the lensing BB, where "
        f"{bins.share(bins.expected):.0%} should be left. Do not trust an r from it. Check any tracer against "
        "--tracer-spectra, and run `flatrec check` for noise or foregrounds that the model lacks."
    )


def _chance_of_residual(bins: _Bins, least: float, most: float) -> float:
    """The PTE of the best fit, over r ≥ 0 and the shortfall."""
    shortfalls = np.linspace(least, most, _STEPS)[:, None, None]
    models = bins.expected + shortfalls * (bins.lensing - bins.expected) + _TENSORS[:, None] * bins.tensors
    models = models.reshape(-1, len(bins.after)) + bins.noise
    models = models[(models > 0).all(axis=1)]
    # A bin has few modes. The cube root of its power is nearly Gaussian all the same (Wilson and Hilferty).
    deviations = 3 * (np.cbrt((bins.after + bins.noise) / models) - 1) + 2 / (3 * bins.modes)
    chi2 = np.sum(deviations * np.linalg.solve(bins.relative, deviations.T).T, axis=1)
    return float(special.chdtrc(len(bins.after), chi2.min(initial=np.inf)))


def _chance_of_fall(bins: _Bins, most: float) -> float:
    """The chance that BB falls by as little as it does, even with the largest shortfall."""
    fall = (1 - most) * np.maximum(bins.lensing - bins.expected, 0)
    if not fall.all():
        return 1.0
    # A template of power T that leaves a power A takes out T ± √((2 T² + 4 T A) / modes). Where it falls short,
    # its own power need not, so its chance agreement with A stays that of the whole.
    left = np.maximum(np.minimum(bins.before, bins.after), bins.lensing - fall) + bins.noise
    whole = bins.lensing - bins.expected
    variance = (2 * fall**2 + 4 * whole * left) / bins.modes
    weights = fall / variance
    pull = weights @ (bins.before - bins.after - fall) / np.sqrt(weights**2 @ variance)
    return float(special.ndtr(pull))
