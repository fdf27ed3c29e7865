"""A coupling between pairs of CMB modes, as a short sum of separable terms.

A field u on the sky couples modes l1 + l2 = L as ⟨X(l1) Y(l2)⟩ = f_XY(l1, l2) u(L), with

    f_XY(l1, l2) = w_XY(l1, l2) + w_YX(l2, l1),
    w_XY(l1, l2) = Re[ o(L) Σ_terms scale · a_X(l1) · b_Y(l2) ].

Each leg, a or b, is a spin phase times a weight for each field, and o(L) is a power of L with the phase
that cancels the legs' spin. The same w, summed against filtered fields, is the estimator of u.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from types import EllipsisType
from typing import NamedTuple, Self

import numpy as np

from flatrec.arrays import Array, Radial
from flatrec.sky.fields import B
from flatrec.sky.grid import direction, modulus

Weight = tuple[Radial, ...]
"""A product of functions of |l|. The empty product is 1."""


def is_b(channel: int) -> bool:
    return channel % 3 == B


class Leg(NamedTuple):
    """exp(i spin ψ) × (w_T T + w_E E + i hand w_B B), with `weights` as pairs (channel, w)."""

    spin: int
    weights: tuple[tuple[int, Weight], ...]
    hand: int = 0

    def conjugate(self) -> "Leg":
        return Leg(-self.spin, self.weights, -self.hand)

    def only(self, channels: tuple[int, ...]) -> "Leg":
        weights = tuple(pair for pair in self.weights if pair[0] in channels)
        return Leg(self.spin, weights, self.hand if any(is_b(channel) for channel, _ in weights) else 0)

    def times(self, *factors: Radial) -> "Leg":
        return self._replace(weights=tuple((channel, weight + factors) for channel, weight in self.weights))

    def moved(self, channel: Callable[[int], int]) -> "Leg":
        """The same leg, reading other channels."""
        return self._replace(weights=tuple((channel(old), weight) for old, weight in self.weights))


class Term(NamedTuple):
    """scale · a(l1) · b(l2). In lensing, `a` is the gradient leg."""

    a: Leg
    b: Leg
    scale: float = 1.0


@dataclass(frozen=True)
class Coupling:
    """Terms of one total spin S, and o(L) = L^power exp(−iSψ_L), times −i for the `curl`-like twin."""

    terms: tuple[Term, ...]
    power: int
    curl: bool = False

    @property
    def spin(self) -> int:
        return self.terms[0].a.spin + self.terms[0].b.spin

    def amplitude(self, L: Array) -> Array:
        """o(L) without its spin phase."""
        return L**self.power * (-1j if self.curl else 1)

    def outer(self, points: "Points") -> Array:
        """o(L)."""
        return self.amplitude(points.l) * points.phase(-self.spin)

    def with_terms(self, change: Callable[[Term], Term]) -> Self:
        """With `change` made to each term, and those dropped that are left with an empty leg."""
        terms = (change(term) for term in self.terms)
        return replace(self, terms=tuple(term for term in terms if term.a.weights and term.b.weights))

    def between(self, first: tuple[int, ...], second: tuple[int, ...]) -> Self:
        """The part with a field of `first` in one leg and a field of `second` in the other."""
        forward = self.with_terms(lambda t: Term(t.a.only(first), t.b.only(second), t.scale))
        if first == second:
            return forward
        return forward + self.with_terms(lambda t: Term(t.a.only(second), t.b.only(first), t.scale))

    def __add__(self, other: Self) -> Self:
        assert (self.power, self.curl) == (other.power, other.curl)
        return replace(self, terms=self.terms + other.terms)


class Points:
    """A set of wavevectors, which remembers the functions that were evaluated on it."""

    def __init__(self, lx: Array, ly: Array):
        self.lx, self.ly, self.l = lx, ly, modulus(lx, ly)
        self._radials: dict[Radial, Array] = {}
        self._phases: dict[int, Array] = {}

    @cached_property
    def _direction(self) -> Array:
        return direction(self.lx, self.ly)

    def phase(self, spin: int) -> Array:
        """exp(i spin ψ)."""
        if spin < 0:
            return self.phase(-spin).conj()
        if spin not in self._phases:
            self._phases[spin] = self.phase(spin - 1) * self._direction if spin else np.ones(self.l.shape)
        return self._phases[spin]

    def weight(self, weight: Weight, rows: slice | EllipsisType = ...) -> Array:
        if not weight:
            return self.phase(0)[rows]
        if weight[-1] not in self._radials:
            self._radials[weight[-1]] = weight[-1](self.l)
        last = np.asarray(self._radials[weight[-1]])[rows]
        return self.weight(weight[:-1], rows) * last if len(weight) > 1 else last

    def leg(self, leg: Leg) -> dict[int, Array]:
        """The leg's value for each channel that it reads."""
        phase = self.phase(leg.spin)
        return {
            channel: self.weight(weight) * (1j * leg.hand * phase if is_b(channel) else phase)
            for channel, weight in leg.weights
        }
