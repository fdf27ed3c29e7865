"""What a fault does to the GMV estimate over 80 ≤ L < 1000, by a coarse sum over pairs of modes.

With the coupling f, the filter F = Bᵀ C⁻¹ and the weights W = F₁ᵀ f F₂, maps whose sky is M B X and whose
covariance is C′ give

    response ∝ Σ tr(Wᵀ M₁ B₁ f B₂ M₂ᵀ),    noise ∝ Σ tr(Wᵀ C′₁ W C′₂).
"""

from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.diagnostics.model import mode_model
from flatrec.filtering.model import Covariance
from flatrec.sky.fields import B, E, T
from flatrec.sky.matrix import Matrix

_L, _WIDTHS = np.array([160.0, 380.0, 750.0]), np.array([160.0, 280.0, 480.0])
_PAIRS = 1200


class Effect(NamedTuple):
    """The factors on the response and on the noise power of the estimate."""

    response: float = 1.0
    noise: float = 1.0


class Sensitivity:
    """Arrays here are (2, L, pairs, ...): the two legs, then three multipoles L, then a spiral of modes."""

    def __init__(self, covariance: Covariance):
        lmax, fields, turn = covariance.lmax, covariance.fields, np.arange(_PAIRS) + 0.5
        L = _L * min(1, lmax / 1000)
        radius = lmax * turn / _PAIRS
        self._measure = radius * lmax / (2 * np.pi * _PAIRS)
        # Irrational steps spread the directions of l and of L evenly and independently.
        first = radius * np.exp(2j * np.pi * turn * (np.sqrt(5) - 1) / 2)
        total = L[:, None] * np.exp(2j * np.pi * turn * np.sqrt(2))
        legs = np.array(np.broadcast_arrays(first, total - first))
        self.lx, self.ly = lx, ly = legs.real, legs.imag
        model, shape = mode_model(covariance, lx, ly), legs.shape
        self._sky = _dense(model.sky, shape)
        self._noise = _dense({(i, i): model.noise[i] for i in fields}, shape)
        self._beam = beam = _dense({(i, i): model.transfer[i] for i in fields}, shape)
        used = _dense({(i, i): covariance.experiment.used(i, lx, ly) for i in fields}, shape)
        inverse = used @ np.linalg.inv(used @ (self._sky + self._noise) @ used + (np.eye(3) - used)) @ used
        cmb = _dense(covariance.cmb(abs(legs)), shape) * (total.conj() * legs).real[..., None, None]
        angle = 2 * (np.angle(legs[1]) - np.angle(legs[0]))
        rotation = _dense({(T, T): np.ones(1), (E, E): np.cos(angle), (B, B): np.cos(angle)}, angle.shape)
        rotation[..., B, E], rotation[..., E, B] = np.sin(angle), -np.sin(angle)
        self._coupling = beam[0] @ (cmb[0] @ rotation + rotation @ cmb[1]) @ beam[1]
        self._weights = inverse[0] @ self._coupling @ inverse[1]
        self._field = fields[0]
        self._norm = np.maximum(self._sum(self._coupling), 1e-300)
        modes = _WIDTHS * L**5 * (self._norm > 1e-300)
        self._signal, self._n0 = modes * covariance.spectra.phi(L), modes / self._norm

    def _sum(self, matrices: Array) -> Array:
        return (self._weights * matrices).sum(axis=(-1, -2)) @ self._measure

    def of(self, mixing: Array | None = None, noise: Array | float = 1.0) -> Effect:
        """For M (..., 3, 3) and factors (..., 3) on the noise power, at the modes `lx` and `ly`."""
        mixing = np.broadcast_to(np.eye(3) if mixing is None else mixing, self._sky.shape)
        turned = mixing.swapaxes(-1, -2)
        total = mixing @ self._sky @ turned + self._noise * np.asarray(noise)[..., None]
        response = self._sum(mixing[0] @ self._coupling @ turned[1])
        power = self._sum(total[0] @ self._weights @ total[1])
        return Effect(_mean(response / self._norm, self._signal), _mean(power / self._norm, self._n0))

    def of_sources(self, fluxes: Array, area: float) -> Effect:
        """For points of these fluxes in µK·sr on an area in steradians: their trispectrum over N0."""
        shape = np.zeros((*self.lx.shape, 3))
        angle = 2 * np.arctan2(self.ly, self.lx)
        shape[..., T], shape[..., E], shape[..., B] = self._field == T, np.cos(angle), -np.sin(angle)
        shape[..., E:] *= self._field != T
        shape = np.einsum("...ii,...i->...i", self._beam, shape)
        bias = self._sum(shape[0][..., :, None] * shape[1][..., None, :])
        return Effect(1.0, _mean(1 + np.sum(fluxes**4) / area * bias**2 / (2 * self._norm), self._n0))


def _mean(values: Array, weights: Array) -> float:
    return float(np.average(values, weights=weights)) if weights.any() else 1.0


def _dense(matrix: Matrix, shape: tuple[int, ...]) -> Array:
    result = np.zeros((*shape, 3, 3))
    for (i, j), values in matrix.items():
        result[..., i, j] = result[..., j, i] = values
    return result
