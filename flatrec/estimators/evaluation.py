"""Estimators on maps: each leg is one inverse FFT, and each part one forward FFT of their products."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from flatrec.arrays import Array
from flatrec.estimators.coupling import Leg, Points, Term
from flatrec.estimators.estimator import Estimator
from flatrec.filtering.fourier import Fields
from flatrec.sky import fft
from flatrec.sky.grid import Band


class Evaluator:
    """Filtered fields on `band` in; for each estimator, the product of legs in each of its parts out, on `out`.

    A leg or a product that two have in common, as an estimator and its curl twin have all of theirs, is
    computed once.
    """

    def __init__(
        self, band: Band, out: Band, estimators: Sequence[Estimator], *, dtype: DTypeLike = np.float64, threads: int = 1
    ):
        self._multiplier = fft.Multiplier(band.shape, out.shape, dtype, threads=threads)
        precision = self._multiplier.dtype
        self._legs: dict[Leg, int] = {}
        sums = list(dict.fromkeys(part.terms for estimator in estimators for part in estimator.parts))
        self._sums = [[self._product(term) for term in terms] for terms in sums]
        self._places = [[sums.index(part.terms) for part in estimator.parts] for estimator in estimators]
        points = Points(band.lx, band.ly)
        self._fields: list[fft.Multiple | list[tuple[int, Array]]] = []
        first: dict[Leg, tuple[int, int]] = {}
        for index, leg in enumerate(self._legs):
            # Legs that differ only in their spin differ by a phase.
            of, spin = first.setdefault(leg._replace(spin=0), (index, leg.spin))
            if of != index:
                self._fields.append(fft.Multiple(of, points.phase(leg.spin - spin).astype(precision)))
            else:
                self._fields.append([(channel, w.astype(precision)) for channel, w in points.leg(leg).items()])

    def __call__(self, fields: Fields) -> list[list[Array]]:
        legs = [each if isinstance(each, fft.Multiple) else partial(_leg, each, fields) for each in self._fields]
        products = self._multiplier(legs, self._sums)
        return [[products[place] for place in places] for places in self._places]

    def _product(self, term: Term) -> fft.Product:
        factors, scale = [], term.scale
        for leg in term.a, term.b:
            twin = leg.conjugate()
            if leg not in self._legs and any(twin[1:] == known[1:] != leg[1:] or twin == known for known in self._legs):
                factors.append(fft.Factor(self._legs.setdefault(twin, len(self._legs)), conjugate=True))
                scale *= (-1) ** leg.spin
            else:
                factors.append(fft.Factor(self._legs.setdefault(leg, len(self._legs))))
        return fft.Product(factors[0], factors[1], scale)


def _leg(weights: list[tuple[int, Array]], fields: Fields, rows: slice, out: Array) -> None:
    fft.weighted_sum([(weight[rows], fields[channel][rows]) for channel, weight in weights], out)


class Combination:
    """An estimator's φ̂ from the products of its parts, given its coefficients (parts, out)."""

    def __init__(self, estimator: Estimator, coefficients: Array, out: Band, dtype: DTypeLike = np.float64):
        points, pairs = Points(out.lx, out.ly), zip(estimator.parts, coefficients, strict=True)
        self._factors = [(c * part.outer(points) / 2).astype(fft.complex_type(dtype)) for part, c in pairs]

    def __call__(self, products: Sequence[Array]) -> Array:
        total = self._factors[0] * products[0]
        for factor, product in zip(self._factors[1:], products[1:], strict=True):
            total += factor * product
        # The real part of the weight is the Hermitian part of the sum.
        total += fft.mirror(total)
        return total
