"""Telling counts of galaxies from other tracers, and making them an overdensity. Maps have any one shape."""

import numpy as np

from flatrec.arrays import Array

_LEAST_VARIATION = 0.15  # rms of a completeness over its mean. Less could be mimicked by large-scale structure.
_LARGEST_SLOPE_ERROR = 0.1  # This tells a slope of 0 from one of 1, each at 5σ from halfway.
_FEWEST_EMPTY = 8  # pixels. A map that was shifted to start at 0 has one.


def are_whole_counts(values: Array) -> bool:
    """Whole numbers from 0 up, which scatter at least about as Poisson's do."""
    return bool(values.min() >= 0 and not (values % 1).any() and values.var() > values.mean() / 2)


def are_weighted_counts(values: Array, weights: Array) -> bool:
    """Sums of galaxies' weights, or a density: never negative, and either empty in places or following the mask."""
    if values.min() < 0:
        return False
    return bool(np.count_nonzero(values == 0) >= _FEWEST_EMPTY or follows(values, weights))


def follows(counts: Array, weights: Array) -> bool | None:
    """Whether counts are in proportion to the weights, as to a completeness; None if the maps cannot tell."""
    variation = weights / weights.mean() - 1
    contrast = counts / counts.mean() - 1
    spread = variation.std()
    if spread < _LEAST_VARIATION or contrast.std() > _LARGEST_SLOPE_ERROR * spread * np.sqrt(counts.size):
        return None
    slope = np.mean(contrast * variation) / spread**2
    return bool(slope > 0.5)


def overdensity(counts: Array, completeness: Array) -> Array:
    """δ = n / (n̄ c) − 1, where n̄ makes the mean of δ zero under the weights c, which must be positive.

    The shot noise of δ goes as 1 / c, so c is also its inverse-variance weight, and c δ is bounded however small c is.
    """
    expected = completeness * (counts.sum() / completeness.sum())
    return counts / expected - 1
