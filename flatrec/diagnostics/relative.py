"""Each band's gain, beam, polarization efficiency and angle, relative to one band's, from their `BandSpectra`.

Band i holds γ_i times the sky that is stated: γ = exp(gain − beam × l² BEAM_EXPONENT) in T, and that times
exp(efficiency + 2i angle) in Q + iU. Each ring has a Wishart likelihood. The CMB's power in it is fitted too, so
neither cosmic variance nor the theory enters; and so is each error that the model of noise and foregrounds may have.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.diagnostics.differences import BandSpectra
from flatrec.diagnostics.model import BEAM_EXPONENT
from flatrec.sky.fields import E, T

# 1σ of the logarithm of the CMB's power. In one ring it counts only where noise hides the CMB. In all at once it is
# wide enough for any gain of the base band.
_CMB_IN_A_RING, _CMB_IN_ALL = 0.5, 3.0
_FLAT = 1e-6  # the inverse variance of a prior that only keeps finite what the maps do not measure
_FEWEST_MODES = 20  # in a ring, for its spectra to be about Gaussian
_FEWEST_RINGS = 5  # to tell a gain from a beam, and both from the model's errors
_RESPONDS = 1e-4  # between the response of a whitened difference to the model's errors, and that of one left out
_MOST_STEPS, _HALVINGS = 60, 20
_CONVERGED = 1e-3  # in χ²
_TURNS = np.radians([0, 45, 90, 135])  # the fit starts from the best of these, since it cannot cross 45° by itself


class Term(NamedTuple):
    """The `kind` is "gain" or "efficiency" (as logarithms), "beam" (FWHM² in arcmin²) or "angle" (radians)."""

    kind: str
    band: int


class Ratios(NamedTuple):
    """In the rings of one field: ln γ (rings, bands), as `fitted` and as `measured` in each alone, with its `error`.

    The real and the imaginary part of the error are those of ln γ's.
    """

    l: Array
    fitted: Array
    measured: Array
    error: Array


@dataclass(frozen=True, eq=False)
class RelativeFit:
    """The `values` of the `terms`, which are those of every band but the `base`, and their `covariance`.

    Where `chi2` is above the `freedom`, the covariance is raised by their ratio. `modes` counts the independent ones.
    """

    base: int
    terms: tuple[Term, ...]
    values: Array
    covariance: Array
    chi2: float
    freedom: int
    modes: float
    ratios: dict[int, Ratios]


def relative_fit(spectra: BandSpectra, fields: Sequence[int], base: int) -> RelativeFit | None:
    """`fields` are those of T and E that the spectra have. None if they hold too few modes."""
    rings = {field: _Rings(spectra, index, field) for index, field in enumerate(fields)}
    rings = {field: each for field, each in rings.items() if each.l.size >= _FEWEST_RINGS}
    if not rings:
        return None
    likelihood = _Likelihood(rings, base)
    point = likelihood.start()
    cost = likelihood.cost(point)
    for _ in range(_MOST_STEPS):
        design, residual = likelihood.linearised(point)
        fisher = design @ design.T + np.diag(likelihood.prior)
        score = design @ residual - likelihood.prior * point
        step = np.linalg.solve(fisher, score)
        if score @ step < _CONVERGED:
            break
        for _ in range(_HALVINGS):
            if (lower := likelihood.cost(point + step)) < cost:
                point, cost = point + step, lower
                break
            step /= 2
    return likelihood.result(point)


class _Rings:
    """One field's means over each ring. Its own parameters are the CMB's power, and then the model's errors."""

    def __init__(self, spectra: BandSpectra, index: int, field: int):
        members = _merging(spectra.mode_weight[index], spectra.mode_variance[index])
        weight, variance = members @ spectra.mode_weight[index], members @ spectra.mode_variance[index]

        def mean(sums: Array) -> Array:
            return np.tensordot(members / weight[:, None], sums[index], 1)

        self.field, self.modes, self.l = field, weight**2 / variance, mean(spectra.multipole)
        self._cmb, self._foregrounds = mean(spectra.cmb_response), mean(spectra.foreground_response)
        errors = np.moveaxis(mean(spectra.model_errors), 1, 0)
        self._errors = errors[errors.any(axis=(1, 2, 3))]
        self.bands = errors.shape[-1]
        self._measured = np.eye(self.bands) + mean(spectra.excess_power)
        self._not_sky = np.eye(self.bands) - (self._cmb + self._foregrounds).sum(axis=(2, 4))
        self._powers = np.vstack([_CMB_IN_A_RING * np.eye(self.l.size), np.full(self.l.size, _CMB_IN_ALL)])
        self.size = len(self._powers) + len(self._errors)

    def slopes(self, terms: Sequence[Term]) -> Array:
        """(terms, rings, bands): the derivatives of ln γ."""
        polarized = self.field == E
        kinds = {"gain": 1, "beam": -BEAM_EXPONENT * self.l**2, "efficiency": polarized, "angle": 2j * polarized}
        slopes = np.zeros((len(terms), self.l.size, self.bands), complex)
        for row, term in zip(slopes, terms, strict=True):
            row[:, term.band] = kinds[term.kind]
        return slopes

    def cost(self, log_gamma: Array, own: Array) -> float:
        """−2 ln L, but for a constant."""
        model = self._model(*self._sky(log_gamma, own), own)
        if not np.isfinite(model).all() or (eigenvalues := np.linalg.eigvalsh(model)).min() <= 0:
            return np.inf
        trace = np.einsum("raa->r", np.linalg.solve(model, self._measured)).real
        return float(self.modes @ (trace + np.log(eigenvalues).sum(axis=1)))

    def linearised(self, log_gamma: Array, own: Array, slopes: Array) -> tuple[Array, Array]:
        """The derivatives (slopes and own parameters, rings, data), and the residuals: both in units of the errors."""
        cmb, foregrounds = self._sky(log_gamma, own)
        model = self._model(cmb, foregrounds, own)
        one_side = np.einsum("kri,raib->krab", slopes, (cmb + foregrounds).sum(axis=4))
        by_power = np.einsum("kr,rab->krab", self._powers, cmb.sum(axis=(2, 4)))
        changes = np.concatenate([one_side + _adjoint(one_side), by_power, self._errors, [self._measured - model]])
        whitening = np.linalg.inv(np.linalg.cholesky(model))
        both_sides = np.einsum("r,rai,rbj->rijab", np.sqrt(self.modes / 2), whitening, whitening.conj())
        size = self.bands**2
        whitened = np.swapaxes(changes.reshape(len(changes), -1, size), 0, 1) @ both_sides.reshape(-1, size, size)
        # The real part of a Hermitian matrix is symmetric and its imaginary part is not, so their sum loses nothing.
        data = np.swapaxes(whitened.real + whitened.imag, 0, 1)
        return data[:-1], data[-1]

    def ratios(self, log_gamma: Array, own: Array, base: int) -> Ratios:
        others = [band for band in range(self.bands) if band != base]
        kinds = ("gain", "angle") if self.field == E else ("gain",)
        slopes = self.slopes([Term(kind, band) for kind in kinds for band in others])
        design, residual = self.linearised(log_gamma, own, slopes)
        count = len(slopes)
        by_power = design[count : count + self.l.size].sum(axis=0, keepdims=True)
        design = np.concatenate([design[:count], by_power])
        # A unit prior on all keeps this finite in rings that a band is not used for.
        covariance = np.linalg.inv(np.einsum("krd,lrd->rkl", design, design) + np.eye(count + 1))
        steps = np.einsum("rkl,lrd,rd->rk", covariance, design, residual)[:, :count]
        errors = np.sqrt(np.einsum("rkk->rk", covariance))[:, :count]
        measured = log_gamma + np.einsum("rk,kri->ri", steps, slopes)
        return Ratios(self.l, log_gamma, measured, np.einsum("rk,kri->ri", errors, slopes))

    @property
    def data_count(self) -> int:
        """Rings in which a band is not used have fewer: a difference that is left out responds to nothing."""
        responds = np.einsum("kraa->ra", abs(self._errors)) > _RESPONDS
        rows = responds[:, :-1].sum(axis=1) + 1
        return int(np.sum(rows**2 if self.field == E else rows * (rows + 1) // 2))

    def _sky(self, log_gamma: Array, own: Array) -> tuple[Array, Array]:
        with np.errstate(over="ignore", invalid="ignore"):  # a step that is far too long has an infinite cost
            gamma = np.exp(log_gamma)
            factors = gamma[:, None, :, None, None] * gamma.conj()[:, None, None, None, :]
            power = np.exp(own[: len(self._powers)] @ self._powers)[:, None, None, None, None]
            return factors * power * self._cmb, factors * self._foregrounds

    def _model(self, cmb: Array, foregrounds: Array, own: Array) -> Array:
        with np.errstate(invalid="ignore"):
            sky = (cmb + foregrounds).sum(axis=(2, 4))
        return self._not_sky + sky + np.tensordot(own[len(self._powers) :], self._errors, 1)


class _Likelihood:
    """A point has the terms' values, and then each field's own parameters in units of their priors."""

    def __init__(self, rings: dict[int, _Rings], base: int):
        self._rings, self._base = rings, base
        kinds = ["gain", "beam"]
        if E in rings:
            kinds += ["efficiency", "angle"] if T in rings else ["angle"]
        self._bands = next(iter(rings.values())).bands
        self.terms = tuple(Term(kind, band) for kind in kinds for band in range(self._bands) if band != base)
        self._slopes = {field: each.slopes(self.terms) for field, each in rings.items()}
        self._own, size = {}, len(self.terms)
        for field, each in rings.items():
            self._own[field] = slice(size, size + each.size)
            size += each.size
        self.prior = np.where(np.arange(size) < len(self.terms), _FLAT, 1.0)

    def start(self) -> Array:
        point = np.zeros(self.prior.size)
        for band in range(self._bands) if E in self._rings else ():
            turn = np.zeros(point.size)
            turn[: len(self.terms)] = pattern(self.terms, Term("angle", band), self._base)
            point = min((point + angle * turn for angle in _TURNS), key=self.cost)
        return point

    def cost(self, point: Array) -> float:
        costs = [each.cost(*self._of(field, point)) for field, each in self._rings.items()]
        return sum(costs) + float(self.prior @ point**2)

    def linearised(self, point: Array) -> tuple[Array, Array]:
        designs, residuals, count = [], [], len(self.terms)
        for field, each in self._rings.items():
            own, residual = each.linearised(*self._of(field, point), self._slopes[field])
            design = np.zeros((point.size, *residual.shape))
            design[:count], design[self._own[field]] = own[:count], own[count:]
            designs.append(design.reshape(point.size, -1))
            residuals.append(residual.ravel())
        return np.hstack(designs), np.concatenate(residuals)

    def result(self, point: Array) -> RelativeFit:
        design, residual = self.linearised(point)
        count = len(self.terms)
        chi2 = float(residual @ residual + self.prior @ point**2)
        freedom = max(sum(each.data_count for each in self._rings.values()) - count, 1)
        covariance = np.linalg.inv(design @ design.T + np.diag(self.prior))[:count, :count] * max(1, chi2 / freedom)
        modes = float(sum(each.modes.sum() for each in self._rings.values()))
        ratios = {field: each.ratios(*self._of(field, point), self._base) for field, each in self._rings.items()}
        return RelativeFit(self._base, self.terms, point[:count], covariance, chi2, freedom, modes, ratios)

    def _of(self, field: int, point: Array) -> tuple[Array, Array]:
        return np.tensordot(point[: len(self.terms)], self._slopes[field], 1), point[self._own[field]]


def pattern(terms: Sequence[Term], fault: Term, base: int) -> Array:
    """What a unit of one band's fault does to the terms. That of the base band shows in all the others."""
    if fault.band == base:
        return -np.array([term.kind == fault.kind for term in terms], float)
    return np.array([term == fault for term in terms], float)


def _merging(weight: Array, variance: Array) -> Array:
    """(wider rings, rings): which neighbours are taken as one, so that each has enough modes."""
    rows, first = [], 0
    for last in range(1, weight.size + 1):
        if weight[first:last].sum() ** 2 > _FEWEST_MODES * variance[first:last].sum():
            rows.append(np.isin(np.arange(weight.size), np.arange(first, last)))
            first = last
    return np.reshape(rows, (-1, weight.size)).astype(float)


def _adjoint(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2).conj()
