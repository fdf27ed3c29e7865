"""What a solver gives: φ as modes, with what theory says of its noise."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from flatrec.arrays import Array
from flatrec.biases.result import NoiseCurves
from flatrec.iterative.estimator import Unlensed
from flatrec.lazy import Lazy
from flatrec.quadratic.normalisation import wiener_gain
from flatrec.solvers.analysis import Analysis


@dataclass(frozen=True)
class Theory:
    """Shared by a solver's estimates: `n0` for each mode of `analysis.out`, and as `curves` at each integer L."""

    analysis: Analysis
    n0: Lazy[Array]
    curves: Lazy[NoiseCurves]

    @cached_property
    def gain(self) -> Array:
        """The Wiener filter, for each mode."""
        return wiener_gain(self.analysis.signal, self.analysis.out, self.n0())


@dataclass(frozen=True, eq=False)
class Estimate:
    """`phi` has unit response, and `curl` is None if the estimator has no such twin.

    They are modes on `analysis.out` as a solver gives them, and a domain's own modes once its tiles are joined.

    centred: whether the mean field is out of them.
    unlensed, convergence: from a solver that iterates, the E that it has found, and its record.
    completion: the curl with the normalisation of `phi`, which tiles need; see `Completion`.
    """

    theory: Theory
    phi: Array
    curl: Lazy[Array] | None = None
    centred: bool = False
    unlensed: Unlensed | None = None
    convergence: Mapping[str, Array] | None = None
    completion: Lazy[Array | None] | None = None

    def wiener(self) -> Array:
        return (self.phi * self.theory.gain).astype(self.phi.dtype)
