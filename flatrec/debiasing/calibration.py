"""Ways to find a spectrum's normalisation and N1, by what is known of the simulations.

Each takes its own record, averaged over the pairs, so that it can be jackknifed. Arrays are (..., estimator, bin).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Generic, TypeVar

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.statistics import SIGMAS, jackknife, pull, ratio
from flatrec.debiasing.ensemble import Rows
from flatrec.debiasing.power import amplitude_weights
from flatrec.debiasing.records import Expected
from flatrec.errors import InputError
from flatrec.io.store.records import Record

R = TypeVar("R", bound=Record)

SCALE_ALLOWANCE = 0.35
"""For the response of a map with edges, holes or uneven depth: enough to tell a wrong sign, or a factor of 2."""
_GAIN_ALLOWANCE = 1 - (1 - SCALE_ALLOWANCE) ** 2  # the same for the squared response
_GAIN_SPREAD = 0.1  # by about this much a footprint makes the gain differ from bin to bin


class Calibration(ABC, Generic[R]):
    RECORD: ClassVar[type[Record]]
    ANALYTIC_N1: ClassVar[bool] = True

    def __init__(self, expected: Expected, rows: Rows, samples: R, mean_field: Array):
        """`mean_field` is that field's power."""
        self.expected, self.rows, self.samples = expected, rows, samples

    def normalisation(self, means: R) -> Array:
        """What multiplies the sky's power in the estimate's. A curl has no signal, so it takes its twin's."""
        return self.expected.mean_square_window * self.gain(means)[..., self.rows.twin, :]

    @abstractmethod
    def gain(self, means: R) -> Array:
        """The normalisation, over that of the observed area alone."""

    @abstractmethod
    def n1(self, means: R) -> Array:
        """The bias that is first order in C^φφ, normalised. A curl's has the lensing that a mask leaks into it."""


class Pooled(Generic[R]):
    """A measured gain. Where N0 swamps the signal a bin's own is mostly noise, and gives way to that of all bins."""

    def __init__(self, measure: Callable[[R], Array], samples: R, count: Array):
        self._measure, self._filled = measure, count > 0
        self._variance = jackknife(measure, samples).error ** 2

    def overall(self, means: R) -> Array:
        weights = ratio(np.ones(()), self._variance)
        return ratio(np.sum(weights * self._measure(means), axis=-1), weights.sum(axis=-1))[..., None]

    def __call__(self, means: R) -> Array:
        trust = _GAIN_SPREAD**2 / (_GAIN_SPREAD**2 + self._variance)
        return self._filled * (trust * self._measure(means) + (1 - trust) * self.overall(means))


@dataclass(frozen=True)
class Exchanged(Record):
    """From skies that swap their φ: see `internal_pairs.py`. `cross` is the estimate's spectrum with the `truth`.

    A pair that does not swap them has zeros, and a `share` of 0. That is absent if all pairs do.
    """

    n1: Array
    signal: Array
    cross: Array
    truth: Array
    share: Array | None = None


class ByExchange(Calibration[Exchanged]):
    """flatrec's own simulations: two estimates of one φ, from different CMB skies, give the normalisation."""

    RECORD, ANALYTIC_N1 = Exchanged, False

    def __init__(self, expected: Expected, rows: Rows, samples: Exchanged, mean_field: Array):
        super().__init__(expected, rows, samples, mean_field)
        self._gain = Pooled(lambda means: ratio(means.signal, means.truth), samples, expected.count)

    def gain(self, means: Exchanged) -> Array:
        return self._gain(means)

    def n1(self, means: Exchanged) -> Array:
        expected = self.expected
        leak = ratio(means.signal, means.truth) * expected.mean_square_window * expected.signal[self.rows.twin]
        n1 = means.n1 if means.share is None else ratio(means.n1, means.share)
        return ratio(n1 + self.rows.curl[:, None] * leak, self.normalisation(means))


@dataclass(frozen=True)
class SharedLens(Record):
    """From two skies with one φ: see `internal_pairs.py`. The `signal` has the mean field's power in it."""

    signal: Array
    cross: Array
    truth: Array


class BySharedLens(Calibration[SharedLens]):
    """For the MAP estimate, whose analytic N1 is the share of the measured noise that scales with C^φφ."""

    RECORD = SharedLens

    def __init__(self, expected: Expected, rows: Rows, samples: SharedLens, mean_field: Array):
        super().__init__(expected, rows, samples, mean_field)
        self._gain = Pooled(lambda means: ratio(means.signal - mean_field, means.truth), samples, expected.count)

    def gain(self, means: SharedLens) -> Array:
        return self._gain(means)

    def n1(self, means: SharedLens) -> Array:
        assert self.expected.analytic_n1 is not None
        return ratio(self.expected.analytic_n1, self.gain(means))


class ByUsersPairs(ByExchange):
    """The user's simulations, in pairs that share φ."""

    def __init__(self, expected: Expected, rows: Rows, samples: Exchanged, mean_field: Array):
        super().__init__(expected, rows, samples, mean_field)
        _require_shared_phi(self._gain, samples, expected, potentials=2)


class ByUsersSharedLens(BySharedLens):
    """The same, for the MAP estimate."""

    def __init__(self, expected: Expected, rows: Rows, samples: SharedLens, mean_field: Array):
        super().__init__(expected, rows, samples, mean_field)
        _require_shared_phi(self._gain, samples, expected, potentials=1)


def _require_shared_phi(gain: Pooled, samples: Exchanged | SharedLens, expected: Expected, potentials: int) -> None:
    """The `truth` is the power of the difference of two `potentials`, or of one."""
    _require_true_kappa(Pooled(_response, samples, expected.count), samples, expected, potentials)
    shared = jackknife(gain.overall, samples)
    if pull(shared, 1.0, _GAIN_ALLOWANCE)[0, 0] > SIGMAS:
        raise InputError(
            f"The two estimates of a pair have {shared.value[0, 0]:.2g} times the power of their φ in common, which "
            "should be near 1. Give simulations whose first two share their φ, and the next two, and so on."
        )


def _response(means: "Exchanged | SharedLens | Matched") -> Array:
    return ratio(means.cross, means.truth)


def _require_true_kappa(
    response: Pooled, samples: "Exchanged | SharedLens | Matched", expected: Expected, potentials: int
) -> None:
    """A fitted normalisation would hide the κ maps being in another unit, or those of other skies."""
    overall = jackknife(response.overall, samples)
    fiducial = potentials * expected.mean_square_window * expected.signal[0]
    power = np.median(ratio(samples.truth[:, 0].mean(axis=0), fiducial)[fiducial > 0])
    given = overall.error[0, 0] > 0  # with no κ maps, the fiducial power stands for them
    if (given and pull(overall, 1.0, SCALE_ALLOWANCE)[0, 0] > SIGMAS) or not 0.5 < power < 2:
        raise InputError(
            f"The κ maps have {power:.2g} times the fiducial power, and the estimates' response to them is "
            f"{overall.value[0, 0]:.2g}; both should be near 1. Give κ = L²φ/2, in the order of the simulations."
        )


@dataclass(frozen=True)
class Excess(Record):
    """The power of the difference of two independent skies' estimates, beyond its N0."""

    excess: Array


X = TypeVar("X", bound=Excess)


class ByArea(Calibration[X]):
    """The user's simulations alone: the normalisation is the observed area's, and N1 is analytic."""

    RECORD: ClassVar[type[Record]] = Excess

    def gain(self, means: X) -> Array:
        return np.ones(means.excess.shape)

    def n1(self, means: X) -> Array:
        assert self.expected.analytic_n1 is not None
        leak = ratio(means.excess / 2, self.normalisation(means))
        return np.where(self.rows.curl[:, None], leak, self.expected.analytic_n1)


@dataclass(frozen=True)
class Matched(Excess):
    """With that difference's spectrum with the true one, and the latter's own."""

    cross: Array
    truth: Array


class ByKappa(ByArea[Matched]):
    """The user's simulations with their true κ: the normalisation is the squared response to that."""

    RECORD = Matched

    def __init__(self, expected: Expected, rows: Rows, samples: Matched, mean_field: Array):
        super().__init__(expected, rows, samples, mean_field)
        self._response = Pooled(_response, samples, expected.count)
        _require_true_kappa(self._response, samples, expected, potentials=2)

    def gain(self, means: Matched) -> Array:
        # The squared response has the right shape in L, but is low by the response's variance over the patch.
        # One factor, fitted to the power of the simulations, makes up for that.
        gain, expected = self._response(means) ** 2, self.expected
        assert expected.analytic_n1 is not None
        predicted = gain * (means.truth + 2 * expected.mean_square_window * expected.analytic_n1)
        weights = amplitude_weights(expected.signal, expected.signal + expected.analytic_n0, expected.count)
        return gain * ratio(*(np.sum(weights * power, axis=-1, keepdims=True) for power in (means.excess, predicted)))
