"""Hu and Okamoto's exact TE weight, as a short series of separable terms.

In terms of the diagonally filtered T̄(l1) Ē(l2), the weight of the paper's F_TE is

    [f_TE(l1, l2) − (C^TE / C^EE)(l1) (C^TE / C^TT)(l2) f_TE(l2, l1)] / (1 − r²(l1) r²(l2)),

with total spectra and r² = (C^TE)² / (C^TT C^EE). A polynomial in r²(l1) r²(l2) replaces the division.
"""

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from flatrec.arrays import Array, Radial
from flatrec.estimators.coupling import Coupling, Leg, Term
from flatrec.filtering.model import Covariance
from flatrec.sky.fields import E, T

MAP_TOLERANCE = 2e-5
CURVE_TOLERANCE = 1e-2
"""N0 is stationary at the exact weight, so this leaves it an error below 1e-4."""


def exact_te(coupling: Coupling, covariance: Covariance, tolerance: float) -> Coupling:
    """The TE part of HO02 from the TE block of a coupling, with a relative error below `tolerance`."""
    over_tt, over_ee = _regression(covariance, T), _regression(covariance, E)

    def exchanged(leg: Leg) -> Leg:
        ((field, _),) = leg.weights
        return leg.moved(lambda channel: T + E - channel).times(over_tt if field == T else over_ee)

    numerator = coupling + coupling.with_terms(lambda t: Term(exchanged(t.a), exchanged(t.b), -t.scale))
    l = np.arange(covariance.lmax + 1.0)
    series = _reciprocal(float((over_tt(l) * over_ee(l)).max()) ** 2, tolerance)
    terms = tuple(
        Term(a.times(*(over_tt, over_ee) * power), b.times(*(over_tt, over_ee) * power), scale * factor)
        for power, factor in enumerate(series)
        for a, b, scale in numerator.terms
    )
    return Coupling(terms, coupling.power, coupling.curl)


def _regression(covariance: Covariance, field: int) -> Radial:
    """C^TE / C^XX where both T and E are used, and 0 elsewhere, where the pair has no mirror image."""
    ranges = [covariance.experiment.range(other) for other in (T, E)]
    first, last = max(low for low, _ in ranges), min(high for _, high in ranges)

    def ratio(l: Array) -> Array:
        # Noise that is not isotropic is taken on the diagonal: that costs optimality alone.
        total = covariance(l / np.sqrt(2), l / np.sqrt(2))
        both = (l >= first) & (l <= last) & (total[field, field] > 0)
        return np.divide(total[T, E], total[field, field], out=np.zeros(l.shape), where=both)

    return ratio


def _reciprocal(largest: float, tolerance: float) -> Array:
    """The coefficients of the shortest Chebyshev interpolant of 1 / (1 − x) on 0 ≤ x ≤ `largest`."""
    x = np.linspace(0, max(largest, tolerance), 101)
    for degree in range(30):
        fit = Chebyshev.interpolate(lambda value: 1 / (1 - value), degree, domain=x[[0, -1]])
        if abs(fit(x) * (1 - x) - 1).max() < tolerance:
            break
    return fit.convert(kind=Polynomial).coef
