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
        self._weights = [
            [(channel, weight.astype(precision)) for channel, weight in points.leg(leg).items()] for leg in self._legs
        ]
        self._modes = np.empty(band.shape, precision)

    def __call__(self, fields: Fields) -> list[list[Array]]:
        products = self._multiplier([partial(self._leg, weights, fields) for weights in self._weights], self._sums)
        return [[products[place] for place in places] for places in self._places]

    def _leg(self, weights: list[tuple[int, Array]], fields: Fields) -> Array:
        return fft.weighted_sum([(weight, fields[channel]) for channel, weight in weights], self._modes)

    def _product(self, term: Term) -> fft.Product:
        factors, scale = [], term.scale
        for leg in term.a, term.b:
            if leg not in self._legs and leg.conjugate() in self._legs:
                factors.append(fft.Factor(self._legs[leg.conjugate()], conjugate=True))
                scale *= (-1) ** leg.spin
            else:
                factors.append(fft.Factor(self._legs.setdefault(leg, len(self._legs))))
        return fft.Product(factors[0], factors[1], scale)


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
