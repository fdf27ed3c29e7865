"""N1 on the infinite plane: the lattice and the sampling in L are refined until neither matters."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from flatrec.arrays import Array, Radial
from flatrec.biases.trispectrum import Lattice, mirrored_n1_kernel, n1_kernel
from flatrec.errors import FlatrecWarning, InputError
from flatrec.estimators.coupling import Coupling
from flatrec.estimators.estimator import Estimator
from flatrec.sky.curve import Curve

DEFAULT_TOLERANCE = 0.01

_FIRST_STEP = 70.0  # about a quarter of the spacing of the acoustic peaks
_REFINEMENT = 1.3
_SINGLE = 5e-3  # the tolerance from which single precision, good to 2e-4 at worst, will do
_FEWEST_POINTS = 40
_MOST_POINTS = 900
_WIDEST_NODES = 210  # with their midpoints, three to each of N1's acoustic wiggles
_CLOSEST_NODES = 12


class Converged(NamedTuple):
    """N1 = Σ kernel · C^φφ(K). Errors are taken relative to `scale`."""

    value: float
    scale: float
    K: Array
    kernel: Array
    step: float


@dataclass(frozen=True)
class N1:
    """The N1 bias of an estimator, on a sky whose lensing potential has the spectrum `phi`.

    `tolerance` is relative to N1, or to `floor`(L) where N1 is below that, as it is where it crosses zero.
    `sky` is the coupling of φ, if that is not the estimator's target.
    """

    estimator: Estimator
    phi: Curve
    tolerance: float = DEFAULT_TOLERANCE
    floor: Radial = np.zeros_like
    sky: Coupling | None = None

    def __post_init__(self) -> None:
        if not 1e-4 <= self.tolerance <= 0.1:
            raise InputError(f"The tolerance of N1 must be from 1e-4 to 0.1, not {self.tolerance}.")

    def __call__(self, L: Array) -> Array:
        """N1 at rising multipoles L: computed at each if they are few, and otherwise interpolated."""
        L = np.asarray(L, dtype=float)
        even = np.linspace(L[0], L[-1], 2 + int((L[-1] - L[0]) / _WIDEST_NODES))
        nodes = np.unique(np.concatenate([np.geomspace(L[0], L[-1], 4)[:2], even]))
        if L.size <= 2 * nodes.size:
            return np.array([self.at(one).value for one in L])
        known = {node: self.at(node).value * node**4 for node in nodes}
        doubtful = list(pairwise(nodes))
        while doubtful:
            spline, intervals, doubtful = _spline(known), doubtful, []
            for low, high in intervals:
                middle = (low + high) / 2
                result = self.at(middle)
                known[middle] = result.value * middle**4
                # Halving the interval cuts the spline's error several times over.
                miss = abs(spline(middle) - known[middle]) / middle**4
                if miss > 1.5 * self.tolerance * result.scale and high - low > 2 * _CLOSEST_NODES:
                    doubtful += [(low, middle), (middle, high)]
        return _spline(known)(L) / L**4

    def at(self, L: float) -> Converged:
        """N1 at one L, on the first lattice that agrees with the one before it."""
        previous = None
        for step in self._steps(L):
            result = self._on_lattice(L, step)
            if previous is not None and abs(result.value - previous.value) <= self.tolerance / 2 * result.scale:
                return result
            previous = result
        message = (
            f"N1 of {self.estimator.name} at L = {L:.0f} did not settle to {self.tolerance:g} on the finest "
            "lattice. Look for sharp features in the noise or the spectra."
        )
        warnings.warn(message, FlatrecWarning, 2)
        return result

    def _steps(self, L: float) -> Iterator[float]:
        lmax = self.estimator.lmax
        narrowest = 2 * lmax - L
        step = max(min(_FIRST_STEP, narrowest / _FEWEST_POINTS), 2 * lmax / _MOST_POINTS * _REFINEMENT)
        while 2 * lmax / step <= _MOST_POINTS * 1.001:
            yield step
            step /= _REFINEMENT

    def _on_lattice(self, L: float, step: float) -> Converged:
        lattices, dtype = Lattice.covering(self.estimator, L, step), np.float32 if self.tolerance >= _SINGLE else float
        multipoles, kernels, weights = [], [], near_origin(self.phi, step)
        for lattice in lattices:
            if self.estimator.filter.isotropic:
                K, kernel = mirrored_n1_kernel(self.estimator, lattice, dtype, self.sky)
                kernel[:2, :2] *= weights[1:, 1:]
            else:
                K, kernel = n1_kernel(self.estimator, lattice, dtype, self.sky)
                kernel[np.ix_(*[(-1, 0, 1)] * 2)] *= weights
            multipoles.append(K.ravel())
            kernels.append(kernel.ravel() / len(lattices))
        K, kernel = np.concatenate(multipoles), np.concatenate(kernels)
        shares = kernel * self.phi.cut(K)
        scale = max(abs(shares.sum()), 0.05 * abs(shares).sum(), float(self.floor(np.array(L))))
        return Converged(shares.sum(), scale, K, kernel, step)


def share_of(share: float, L: Array, n0: Array) -> Radial:
    """A floor for `N1`: this share of an N0 that is given at rising multipoles."""
    return lambda at: share * np.interp(at, L, n0 * np.asarray(L, float) ** 4) / at**4


@lru_cache(maxsize=32)
def near_origin(phi: Curve, step: float) -> Array:
    """Weights (3, 3) for the lattice points around K = 0, which remove the sum's error of order step².

    There the summand is K⁴ C^φφ(K) (a + b cos 4θ + …). A square lattice neither resolves the first factor
    nor averages the cosine to zero, so the eight nearest points are weighted to make both integrals exact.
    """

    def shape(K: Array) -> Array:
        return K**4 * phi.cut(K) * np.exp(-((K / (2.5 * step)) ** 4))

    x = np.arange(-6, 7)
    points, radii = step * (x + 1j * x[:, None]), np.linspace(0, 6 * step, 600)
    values = shape(abs(points))
    missing = np.trapezoid(2 * np.pi * radii * shape(radii), radii) / step**2 - values.sum()
    skew = np.sum(values * np.cos(4 * np.angle(points)))
    if not values[6, 7] * values[7, 7] > 0:
        return np.ones((3, 3))
    side, corner = 1 + (missing - skew) / (8 * values[6, 7]), 1 + (missing + skew) / (8 * values[7, 7])
    return np.array([[corner, side, corner], [side, 1, side], [corner, side, corner]])


def _spline(values: dict[float, float]) -> Radial:
    nodes = sorted(values)
    return CubicSpline(nodes, [values[node] for node in nodes])
