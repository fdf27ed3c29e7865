"""The one integral behind the response and N0, reduced to convolutions:

    ⟨w, f⟩_M (L) = ∫ d²l1/(2π)² w_ij(l1, l2) M_ip(l1) M_jq(l2) f_pq(l1, l2),    l1 + l2 = L.

With M the filter it is the response of the part w to the coupling f; with M the covariance of the
filtered fields it is the Gaussian covariance of two parts.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol

from flatrec.arrays import Array
from flatrec.estimators.coupling import Coupling, Leg, Points, Weight, is_b
from flatrec.sky.matrix import Matrix


@dataclass(frozen=True, eq=False)
class Sampled:
    """A matrix M on a domain's points."""

    matrix: Matrix
    points: Points


class Profile(NamedTuple):
    """ρ(l) = Σ sign · weight(l) · M_entry(l): real, and even in l."""

    sampled: Sampled
    terms: tuple[tuple[int, Weight, tuple[int, int]], ...]

    def values(self, rows: slice = slice(None)) -> Array:
        matrix, points = self.sampled.matrix, self.sampled.points
        first, *others = (
            sign * points.weight(weight, rows) * matrix[entry][rows] for sign, weight, entry in self.terms
        )
        return sum(others, first)


class Kernel(NamedTuple):
    """ρ(l) exp(i spin ψ): two legs joined through M."""

    profile: Profile
    spin: int


class Convolutions(NamedTuple):
    """Σ scale · (first ⋆ second), for pairs of kernels whose spins add up to `spin`."""

    spin: int
    scales: dict[tuple[Kernel, Kernel], float]


class Domain(Protocol):
    """Where the integral is done: on a grid's own modes, or on the infinite plane."""

    points: Points
    L: Array

    def convolve(self, sums: Sequence[Convolutions]) -> list[Array]:
        """Each sum at `L`, times exp(−i spin ψ_L); exactly zero where no pair of modes adds up to L."""


def contract(pairs: Sequence[tuple[Coupling, Coupling]], sampled: Sampled, domain: Domain) -> list[Array]:
    """⟨w, f⟩_M at the domain's L, for each pair (w, f)."""

    @cache
    def join(a: Leg, c: Leg) -> tuple[Kernel, int] | None:
        terms = [
            # The order of factors is fixed so that equal kernels are recognised, and transformed once.
            (-a.hand * c.hand if is_b(i) else 1, tuple(sorted(first + second, key=id)), entry(i, j))
            for i, first in a.weights
            for j, second in c.weights
            if (i, j) in sampled.matrix
        ]
        if not terms:
            return None
        lead = terms[0][0]
        profile = Profile(sampled, tuple((sign * lead, weight, at) for sign, weight, at in terms))
        return Kernel(profile, a.spin + c.spin), lead

    @cache
    def entry(i: int, j: int) -> tuple[int, int]:
        mirrored = sampled.matrix.get((j, i))
        return (j, i) if j < i and mirrored is not None and (mirrored == sampled.matrix[i, j]).all() else (i, j)

    def expand(w: Coupling, f: Coupling, conjugate: bool) -> Convolutions:
        scales: dict[tuple[Kernel, Kernel], float] = defaultdict(float)
        for c, d, second_scale in f.terms:
            legs = (c.conjugate(), d.conjugate()) if conjugate else (c, d)
            for a, b, scale in w.terms:
                for left, right in legs, legs[::-1]:
                    if (one := join(a, left)) and (two := join(b, right)):
                        key = (two[0], one[0]) if (two[0], one[0]) in scales else (one[0], two[0])
                        scales[key] += scale * second_scale * one[1] * two[1]
        spin = w.spin - f.spin if conjugate else w.spin + f.spin
        return Convolutions(spin, {key: scale for key, scale in scales.items() if scale})

    # Re(x) Re(y) = Re(x y + x y*) / 2. A pair and its curl twin have the same sums.
    distinct = {(w.terms, f.terms): (w, f) for w, f in pairs}
    sums = domain.convolve([expand(w, f, conjugate) for w, f in distinct.values() for conjugate in (False, True)])
    found, results = dict(zip(distinct, zip(sums[::2], sums[1::2], strict=True), strict=True)), []
    for w, f in pairs:
        plain, conjugated = found[w.terms, f.terms]
        outer = f.amplitude(domain.L)
        results.append((w.amplitude(domain.L) * (outer * plain + outer.conj() * conjugated)).real / 2)
    return results
