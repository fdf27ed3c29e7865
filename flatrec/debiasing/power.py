"""The binned spectra of a pipeline's estimates."""

from collections.abc import Callable, Sequence

import numpy as np

from flatrec.arrays import Array
from flatrec.biases.n1 import N1, share_of
from flatrec.campaigns.statistics import ratio
from flatrec.domain.modes import ModeBins, Modes
from flatrec.estimators.coupling import Coupling
from flatrec.estimators.estimator import Estimator
from flatrec.quadratic.pipeline import Pipeline
from flatrec.sky.curve import Curve

Estimates = Sequence[Array] | Array
"""A set of modes for each estimator."""


class BinnedPower:
    """C^κκ by (estimator, bin), over the modes for which each estimator has an estimate."""

    def __init__(self, modes: Modes, edges: Array, n0: Estimates):
        self.bins = [modes.bins(edges, noise) for noise in n0]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.bins), len(self.bins[0])

    def __call__(self, first: Estimates, second: Estimates | None = None) -> Array:
        pairs = zip(self.bins, first, first if second is None else second, strict=True)
        return np.array([bins.power(a, b, bins.to_kappa) for bins, a, b in pairs])

    def each(self, modes: Array) -> list[Array]:
        """The same modes for every estimator, such as those of the true φ."""
        return [modes] * len(self.bins)

    def mean(self, spectra: Estimates) -> Array:
        """The same average of a C^φφ that is given for each mode."""
        return np.array([b.mean(b.select(c) * b.to_kappa) for b, c in zip(self.bins, spectra, strict=True)])


def distinct_mean(form: Callable[[Array, Array], Array], first: Estimates, second: Estimates) -> Array:
    """The mean of a bilinear form over pairs of different splits, or its value if there is only one."""
    m = len(first)
    if m == 1:
        return form(first[0], second[0])
    return (form(np.sum(first, axis=0), np.sum(second, axis=0)) - sum(map(form, first, second))) / (m * (m - 1))


def amplitude_weights(template: Array, total: Array, modes: Array) -> Array:
    """The least-variance weights on bins for the amplitude of a `template`, in a map whose power is `total`."""
    return ratio(modes * template, total**2)


def binned_n1(
    pipeline: Pipeline, estimator: Estimator, phi: Curve, bins: ModeBins, sky: Coupling | None = None
) -> Array:
    """The analytic N1, as C^κκ, to 1 % of itself or to 0.1 % of N0. For another field, with the leak of φ."""
    L, first, at = np.unique(bins.l, return_index=True, return_inverse=True)
    if not L.size:
        return np.zeros(len(bins))
    floor = share_of(0.1, L, bins.select(pipeline.n0(estimator))[first])
    n1 = N1(estimator, phi, floor=floor, sky=sky)(L)[at]
    if estimator.lensing is not None:
        n1 = n1 + bins.select(pipeline.normalisation.leak(estimator)) ** 2 * phi.cut(bins.l)
    return bins.mean(n1 * bins.to_kappa)
