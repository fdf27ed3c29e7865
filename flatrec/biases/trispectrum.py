"""N1 at one L, as an exact sum over a lattice of modes:

    N1(L) = 2 ∫∫ Ξ_ij(l1, l2) Ξ_pq(l1', l2') C^φφ(K) f_ip(l1, −l1') f_jq(l2, −l2'),

with l1 + l2 = l1' + l2' = L and K = l1 − l1'. The lensing coupling f is a sum of products of legs, so the
sum over l1 at each K is a correlation between arrays G_mn = leg_m(l1) · Ξ · leg_n(l2), which FFTs give.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations_with_replacement, product
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import DTypeLike

from flatrec.arrays import Array
from flatrec.biases.mirrored import correlations
from flatrec.estimators.coupling import Coupling, Leg, Points, is_b
from flatrec.estimators.estimator import Estimator, coefficients
from flatrec.sky import fft
from flatrec.sky.matrix import Matrix, add_to, multiply, transpose

_DIRECTIONS = 6  # of L over half a turn, which averages out every angular harmonic of N1 below the twelfth


class Lattice(NamedTuple):
    """The pairs l1, l2 = L/2 ± k, for k on a lattice of `shape` and `step` (y, x) that is centred on 0.

    Where it stands for the continuous plane, `edges` are the multipoles at which the weights jump.
    A `halved` one has L along x and an isotropic filter, and keeps only the rows above that mirror.
    """

    L: tuple[float, float]
    shape: tuple[int, int]
    step: tuple[float, float]
    edges: tuple[int, ...] = ()
    halved: bool = False

    @classmethod
    def covering(cls, estimator: Estimator, L: float, step: float) -> list[Self]:
        """Those whose mean stands for the plane: one for each direction of L, where they differ. L and −L are alike."""
        lattices = []
        directions = np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
        for angle in [0.0] if estimator.filter.isotropic else directions:
            vector = L * np.sin(angle), L * np.cos(angle)
            ny, nx = (2 * max(1, int(np.ceil((estimator.lmax - abs(c) / 2) / step))) for c in vector)
            lattices.append(cls(vector, (ny, nx), (step, step), estimator.edges[1:]))
        return lattices

    @property
    def cell(self) -> float:
        return self.step[0] * self.step[1] / (2 * np.pi) ** 2

    def first_leg(self) -> Points:
        ly, lx = (
            middle / 2 + step * (np.arange(n) - (n - 1) / 2)
            for middle, n, step in zip(self.L, self.shape, self.step, strict=True)
        )
        return Points(lx[None, :], ly[self.halved * len(ly) // 2 :, None])

    def at_second(self, matrix: Matrix, *, curl: bool = False) -> Matrix:
        """From values at l1 to values at l2, which is l1 mirrored in both axes. The mirror in y turns B and a curl."""
        if not self.halved:
            return {entry: values[::-1, ::-1] for entry, values in matrix.items()}
        return {(i, j): (-1) ** (is_b(i) + is_b(j) + curl) * values[:, ::-1] for (i, j), values in matrix.items()}

    def leg_at_second(self, leg: dict[int, Array]) -> dict[int, Array]:
        if not self.halved:
            return {i: values[::-1, ::-1] for i, values in leg.items()}
        return {i: (-1) ** is_b(i) * values[:, ::-1].conj() for i, values in leg.items()}

    def overhang(self, points: Points) -> Array:
        """For the last point of a row before l1 crosses an edge: how far past its own cell that lies, in steps."""
        overhang = np.zeros(points.l.shape)
        for edge in self.edges:
            distance = (np.sqrt(np.maximum(edge**2 - points.ly**2, 0)) - points.lx) / self.step[1]
            overhang += np.where((distance >= 0) & (distance < 1) & (points.lx > 0), distance - 0.5, 0)
        return overhang * (abs(points.ly) < max(self.edges, default=0))


def n1_kernel(
    estimator: Estimator, lattice: Lattice, dtype: DTypeLike = np.float64, sky: Coupling | None = None
) -> tuple[Array, Array]:
    """|K| and the kernel whose sum with C^φφ(K) is N1. The estimator is normalised on the same lattice.

    `sky` is the coupling of φ, if that is not the estimator's target.
    """
    points = lattice.first_leg()
    cell = lattice.cell
    weights = sky_weights(estimator, lattice, points, cell)
    lensing = sky or estimator.sky
    legs, products = leg_products(lensing)
    shape = (fft.fast_size(2 * lattice.shape[0] - 1), fft.fast_size(2 * lattice.shape[1] - 1))
    transforms, unit = array_transforms(weights, legs, points, shape, dtype)

    ky, kx = (step * np.fft.fftfreq(n, 1 / n).round() for n, step in zip(shape, lattice.step, strict=True))
    K = Points(kx[None, :], ky[:, None])
    outer = lensing.outer(K)
    outers, kernel = (outer.real, outer.imag), np.zeros(shape)
    for (alpha, beta), scales in products.items():
        kernel += outers[alpha] * outers[beta] * fft.irfft2(_real_sum(transforms, scales), shape)
    return K.l, 2 * (cell * unit) ** 2 * kernel.size * kernel


def mirrored_n1_kernel(
    estimator: Estimator, lattice: Lattice, dtype: DTypeLike = np.float64, sky: Coupling | None = None
) -> tuple[Array, Array]:
    """The same for an isotropic filter, L along x and even sides; folded onto Kx, Ky ≥ 0."""
    lattice = lattice._replace(halved=True)
    points = lattice.first_leg()
    weights, lensing = (
        sky_weights(estimator, lattice, points, lattice.cell),
        sky or estimator.sky,
    )
    (legs, products), unit = leg_products(lensing), max(abs(weight).max() for weight in weights.values()) or 1.0
    values = _real_legs(legs, points, dtype)
    weighted = multiply(values, {entry: (weight / unit).astype(dtype) for entry, weight in weights.items()})
    second = {(m, j): (-1) ** (legs[m][1] + is_b(j)) * value[:, ::-1] for (m, j), value in values.items()}
    terms = [(m, n, j) for (m, j), (n, k) in product(weighted, second) if m <= n and j == k]
    needed = _paired({(m, n) for m, n, _ in terms}, products)
    arrays: Matrix = {}
    for m, n, j in terms:
        if (m, n) in needed:
            add_to(arrays, (m, n), weighted[m, j] * second[n, j])
    odd = np.array([(legs[m][1] + legs[n][1] + estimator.target.curl) % 2 for m, n in arrays], bool)
    found = correlations(np.array(list(arrays.values())), list(arrays), odd, products)
    ky, kx = (step * np.arange(n) for n, step in zip(lattice.shape, lattice.step, strict=True))
    K = Points(kx[None, :], ky[:, None])
    outer, copies = lensing.outer(K), np.outer(1 + (ky > 0), 1 + (kx > 0))
    outers = outer.real, outer.imag
    kernel = sum(outers[alpha] * outers[beta] * values for (alpha, beta), values in found.items())
    return K.l, 2 * (lattice.cell * unit) ** 2 * copies * kernel


def _paired(entries: set[tuple[int, int]], products: "dict[tuple[int, int], Products]") -> set[tuple[int, int]]:
    """The arrays G_mn that meet another of them in a product. Those of one pair of fields leave many out."""
    pairs = (pair for scales in products.values() for pair, scale in scales.items() if scale)
    upright = ({(min(entry), max(entry)) for entry in pair} for pair in pairs)
    return set().union(*(pair for pair in upright if pair <= entries)) or entries


def _real_legs(legs: Sequence["RealLeg"], points: Points, dtype: DTypeLike) -> Matrix:
    whole = {leg: points.leg(leg) for leg in dict.fromkeys(leg for leg, _ in legs)}
    return {
        (m, field): (value.imag if part else value.real).astype(dtype)
        for m, (leg, part) in enumerate(legs)
        for field, value in whole[leg].items()
    }


def _inner(first: Matrix, second: Matrix) -> float:
    return sum(float(np.vdot(values, second[entry])) for entry, values in first.items() if entry in second)


def _pair_matrix(coupling: Coupling, lattice: Lattice, points: Points, L: Points) -> Matrix:
    """f_XY(l1, l2)."""
    half: Matrix = {}
    outer = coupling.outer(L)
    for a, b, scale in coupling.terms:
        seconds = lattice.leg_at_second(points.leg(b))
        for i, first in points.leg(a).items():
            first = scale * outer * first
            for j, second in seconds.items():
                add_to(half, (i, j), (first * second).real)
    return _plus({}, half, transpose(lattice.at_second(half, curl=coupling.curl)))


def _plus(matrix: Matrix, *others: Matrix) -> Matrix:
    total = dict(matrix)
    for other in others:
        for entry, values in other.items():
            add_to(total, entry, values)
    return total


def _up_to_edges(weights: Matrix, overhang: Array, lattice: Lattice, curl: bool) -> Matrix:
    """Weights whose sum ends on each edge, not at the nearest cell: that jitter is most of a lattice's error."""
    jumps = {entry: -overhang * np.diff(values, axis=1, append=0) for entry, values in weights.items()}
    return _plus(weights, jumps, transpose(lattice.at_second(jumps, curl=curl)))


def sky_weights(estimator: Estimator, lattice: Lattice, points: Points, cell: float) -> Matrix:
    """Ξ_XY(l1, l2): the normalised estimator's weight on the fields before the filter."""
    L = Points(np.array(lattice.L[1]), np.array(lattice.L[0]))
    matrices = {c: _pair_matrix(c, lattice, points, L) for c in dict.fromkeys(estimator.parts + estimator.constraints)}
    parts = [matrices[part] for part in estimator.parts]
    filter_matrix = estimator.filter.response(points.lx, points.ly)
    on_sky = [multiply(transpose(filter_matrix), part, lattice.at_second(filter_matrix)) for part in parts]
    overhang, curl = lattice.overhang(points), estimator.target.curl
    on_sky = [_up_to_edges(part, overhang, lattice, curl) for part in on_sky]
    response = np.array([[_inner(part, matrices[c]) for c in estimator.constraints] for part in on_sky])
    noise = None
    if len(parts) > 1:
        covariance = estimator.filter.covariance(points.lx, points.ly)
        spread = [multiply(covariance, part, transpose(lattice.at_second(covariance))) for part in parts]
        spread = [_up_to_edges(part, overhang, lattice, curl) for part in spread]
        noise = np.array([[_inner(first, second) for second in spread] for first in parts])
        noise = (noise + noise.T) / 2
    weights: Matrix = {}
    for c, part in zip(coefficients((1 + lattice.halved) * cell * response / 2, noise), on_sky, strict=True):
        for entry, values in part.items():
            add_to(weights, entry, c / 2 * values)
    return weights


RealLeg = tuple[Leg, int]
"""The real (0) or imaginary (1) part of a leg."""


def _real_form(coupling: Coupling) -> tuple[list[RealLeg], list[dict[tuple[int, int], float]]]:
    """Real legs u, and T such that f = Σ (Re o · T[0]_mp + Im o · T[1]_mp) u_m(l1) u_p(l2)."""
    legs: dict[RealLeg, int] = {}

    def components(leg: Leg) -> list[tuple[int, complex]]:
        upright = max(leg, leg.conjugate(), key=lambda candidate: (candidate.spin, candidate.hand))
        factors = [1] if leg == leg.conjugate() else [1, 1j if leg == upright else -1j]
        return [(legs.setdefault((upright, part), len(legs)), factor) for part, factor in enumerate(factors)]

    tensors: list[dict[tuple[int, int], float]] = [defaultdict(float), defaultdict(float)]
    for a, b, scale in coupling.terms:
        for (m, first), (p, second) in product(components(a), components(b)):
            value = scale * first * second
            for entry in (m, p), (p, m):
                tensors[value.imag != 0][entry] += value.real - value.imag
    return list(legs), tensors


Products = dict[tuple[tuple[int, int], ...], float]
"""The scale of Re Ĝ_mn Ĝ_pq*, by ((m, n), (p, q))."""


@lru_cache(maxsize=4)
def leg_products(lensing: Coupling) -> tuple[list[RealLeg], dict[tuple[int, int], Products]]:
    """The real legs, and the products that go with each pair from (Re o, Im o)."""
    legs, tensors = _real_form(lensing)
    products: dict[tuple[int, int], Products] = {}
    for alpha, beta in combinations_with_replacement(range(2), 2):
        scales = products.setdefault((alpha, beta), defaultdict(float))
        for ((m, p), first), ((n, q), second) in product(tensors[alpha].items(), tensors[beta].items()):
            parity = (-1) ** (legs[p][0].spin + legs[q][0].spin + lensing.spin)
            # Ĝ_nm is the conjugate of Ĝ_mn, so four products have the same real part.
            key = min(tuple(sorted([(m, n), (p, q)])), tuple(sorted([(n, m), (q, p)])))
            scales[key] += first * second * parity * (1 if alpha == beta else 2)
    return legs, products


def array_transforms(
    weights: Matrix, legs: Sequence[RealLeg], points: Points, shape: fft.Shape, dtype: DTypeLike
) -> tuple[Matrix, float]:
    """Ĝ_mn for m ≤ n, with the lattice's centre at the origin; in a unit that keeps their products in range."""
    ny, nx = points.l.shape
    values = _real_legs(legs, points, dtype)
    unit = max(abs(weight).max() for weight in weights.values()) or 1.0
    weighted = multiply(values, {entry: (weight / unit).astype(dtype) for entry, weight in weights.items()})
    second = {entry: np.ascontiguousarray(value[::-1, ::-1]) for entry, value in values.items()}
    centring = np.outer(
        np.exp(1j * np.pi * (ny - 1) * np.arange(shape[0]) / shape[0]),
        np.exp(1j * np.pi * (nx - 1) * np.arange(shape[1] // 2 + 1) / shape[1]),
    ).astype(fft.complex_type(dtype))
    transforms: Matrix = {}
    rows = np.zeros((ny, shape[1]), dtype)
    for m, n in combinations_with_replacement(range(len(legs)), 2):
        rows[:, :nx] = sum(weighted[m, j] * second[n, j] for j in range(3) if (m, j) in weighted and (n, j) in second)
        transforms[m, n] = fft.rfft2_padded(rows, shape[0])
        transforms[m, n] *= centring
    return transforms, unit


def _real_sum(transforms: Matrix, scales: Products) -> Array:
    """Σ scale · Re Ĝ_first Ĝ_second*. Real and imaginary parts are multiplied side by side, and joined last."""
    parts = {entry: modes.view(modes.real.dtype) for entry, modes in transforms.items()}
    sums = {sign: np.zeros_like(parts[0, 0]) for sign in (1, -1)}
    work = np.empty_like(parts[0, 0])
    for (first, second), scale in scales.items():
        if scale:
            np.multiply(parts[min(first), max(first)], parts[min(second), max(second)], out=work)
            work *= scale
            sums[1 if (first[0] > first[1]) == (second[0] > second[1]) else -1] += work
    return (sums[1] + sums[-1])[:, ::2] + (sums[1] - sums[-1])[:, 1::2] + 0j
