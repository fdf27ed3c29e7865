"""The fewest faults of single bands that account for the bands' relative gains, beams, efficiencies and angles."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from flatrec.arrays import Array
from flatrec.diagnostics.relative import RelativeFit, Term, pattern

FALSE_ALARMS = 0.002  # the chance that correct bands show any fault, however small
_RIVAL = 6.0  # in χ². The true fault is then left off the list less than once in 100.


class Fault(NamedTuple):
    """A `term` with its `value` and `error`, where all but the faults that were chosen are as stated."""

    term: Term
    value: float
    error: float


class Explanation(NamedTuple):
    """A `fault`, and any `rivals` that fit nearly as well in its place, from the best down."""

    fault: Fault
    rivals: tuple[Fault, ...]


def explanations(fit: RelativeFit) -> list[Explanation]:
    """Faults are added, dropped and exchanged for as long as that lowers χ² plus a price for each."""
    bands = sorted({fit.base, *(term.band for term in fit.terms)})
    candidates = [Term(kind, band) for kind in dict.fromkeys(term.kind for term in fit.terms) for band in bands]
    price = chdtri(1, FALSE_ALARMS / len(candidates))
    solve = _LeastSquares(fit)

    def cost(terms: tuple[Term, ...]) -> float:
        return solve(terms)[0] + price * len(terms)

    chosen: tuple[Term, ...] = ()
    while cost(best := min(_neighbours(chosen, candidates), key=cost)) < cost(chosen):
        chosen = best
    chi2, faults = solve(chosen)
    found = []
    for place, fault in enumerate(faults):
        others = [solve(_exchanged(chosen, place, term)) for term in candidates if term not in chosen]
        others.sort(key=lambda other: other[0])
        found.append(Explanation(fault, tuple(each[place] for worse, each in others if worse < chi2 + _RIVAL)))
    return found


def _neighbours(chosen: tuple[Term, ...], candidates: list[Term]) -> Iterator[tuple[Term, ...]]:
    free = [term for term in candidates if term not in chosen]
    yield from ((*chosen, term) for term in free)
    for place in range(len(chosen)):
        yield chosen[:place] + chosen[place + 1 :]
        yield from (_exchanged(chosen, place, term) for term in free)


def _exchanged(chosen: tuple[Term, ...], place: int, term: Term) -> tuple[Term, ...]:
    return (*chosen[:place], term, *chosen[place + 1 :])


class _LeastSquares:
    def __init__(self, fit: RelativeFit):
        self._fit = fit
        self._whitening = np.linalg.inv(np.linalg.cholesky(fit.covariance))
        self._data = self._whitening @ fit.values

    def __call__(self, terms: tuple[Term, ...]) -> tuple[float, list[Fault]]:
        """χ² with these faults alone, and their sizes."""
        patterns = self._patterns(terms)
        if terms and np.linalg.matrix_rank(patterns) < len(terms):
            return np.inf, []  # what all bands share cannot be seen
        design = self._whitening @ patterns
        covariance = np.linalg.inv(design.T @ design)
        values = covariance @ design.T @ self._data
        faults = [Fault(*each) for each in zip(terms, values, np.sqrt(np.diag(covariance)), strict=True)]
        return float(np.sum((self._data - design @ values) ** 2)), faults

    def _patterns(self, terms: tuple[Term, ...]) -> Array:
        columns = [pattern(self._fit.terms, term, self._fit.base) for term in terms]
        return np.reshape(columns, (len(terms), len(self._fit.terms))).T
