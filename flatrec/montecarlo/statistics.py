"""Means over simulations, their errors, and the test that gives the verdict."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from flatrec.arrays import Array

SIGMAS = 3.5
ALLOWANCE = 0.005
"""Of the expected value, for the terms of higher order in C^φφ that N0 + N1 leaves out."""
SCALE_ALLOWANCE = 0.35
"""For the response of a map with edges, holes or uneven depth: enough to tell a wrong sign, or a factor of 2."""


class Measured(NamedTuple):
    """A value, and the standard error of the mean."""

    value: Array
    error: Array

    def named(self, name: str) -> dict[str, Array]:
        return {name: self.value, f"{name}_error": self.error}


def ratio(top: Array, bottom: Array) -> Array:
    """0 where the bottom is 0, as in an empty bin."""
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.zeros(top.shape), where=bottom != 0)


def jackknife(function: Callable[..., Array], *samples: Array) -> Measured:
    """A function of the means of samples (n, ...), which must also work with a leading axis on each."""
    n = len(samples[0])
    without = function(*((sample.sum(axis=0) - sample) / (n - 1) for sample in samples))
    return Measured(function(*(sample.mean(axis=0) for sample in samples)), np.sqrt(n - 1) * without.std(axis=0))


def mean(samples: Array) -> Measured:
    return Measured(samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples)))


def threshold(samples: int) -> float:
    """The multiple of an error estimated from this many samples that is as rare as SIGMAS is for a Gaussian."""
    return float(-special.stdtrit(samples - 1, special.ndtr(-SIGMAS)))


def pull(measured: Measured, expected: Array | float, allowance: Array | float) -> Array:
    """By how many errors the value lies outside expected ± allowance."""
    excess = np.maximum(abs(measured.value - expected) - allowance, 0)
    return np.where((measured.error == 0) & (excess > 0), np.inf, ratio(excess, measured.error))
