"""An estimator as data, and the one rule that gives its coefficients."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.estimators.coupling import Coupling
from flatrec.filtering.model import Filtering


@dataclass(frozen=True)
class Estimator:
    """φ̂(L) = Σ_k c_k(L) Σ_{l1+l2=L} w_k(l1, l2) X̄(l1) X̄(l2), over the `parts` w_k.

    The coefficients c_k give the least N0 that has unit response to `target` and none to the `nuisances`.
    That one rule normalises GMV, combines the pairs of OH03 and HO02, and hardens against foregrounds.
    `jumps` are the multipoles, besides the filter's edges, at which a weight is not continuous.
    `lensing` is the coupling of φ, if the target is another field.
    """

    name: str
    parts: tuple[Coupling, ...]
    filter: Filtering
    target: Coupling
    nuisances: tuple[Coupling, ...] = ()
    jumps: tuple[int, ...] = ()
    lensing: Coupling | None = None

    @property
    def constraints(self) -> tuple[Coupling, ...]:
        return self.target, *self.nuisances

    @property
    def edges(self) -> tuple[int, ...]:
        return tuple(sorted({*self.filter.edges, *self.jumps}))

    @property
    def lmax(self) -> int:
        return self.filter.edges[-1]

    def curl(self) -> Self:
        """The twin that estimates the curl potential Ω. By parity, the nuisances cannot reach it."""
        parts = tuple(replace(part, curl=True) for part in self.parts if part.spin)
        target = replace(self.target, curl=True)
        return replace(self, name=f"{self.name}_curl", parts=parts, target=target, nuisances=())

    @property
    def sky(self) -> Coupling:
        """The coupling of φ. The sky has no curl, whatever is estimated."""
        return self.lensing or replace(self.target, curl=False)

    @property
    def is_curl(self) -> bool:
        return self.target.curl and self.lensing is None

    @property
    def has_curl(self) -> bool:
        return self.lensing is None and any(part.spin for part in self.parts)


def coefficients(response: Array, noise: Array | None) -> Array:
    """c (parts, ...) that minimises cᵀ N c subject to Rᵀ c = (1, 0, …); zero where there is no response.

    `response` R is (parts, constraints, ...) and `noise` N is (parts, parts, ...). A single part needs no N.
    """
    if len(response) == 1:
        return np.divide(1, response[0], out=np.zeros_like(response[0]), where=response[0] != 0)
    assert noise is not None
    r, n = (np.moveaxis(matrix, (0, 1), (-2, -1)) for matrix in (response, noise))
    weighted = _solve(n, r)
    first = np.zeros((*r.shape[:-2], r.shape[-1], 1))
    first[..., 0, 0] = 1
    multipliers = _solve(r.swapaxes(-1, -2) @ weighted, first)
    return np.moveaxis((weighted @ multipliers)[..., 0], -1, 0)


def _solve(matrix: Array, right: Array) -> Array:
    """Solve positive semi-definite systems, leaving out the unknowns whose diagonal is zero."""
    diagonal = np.diagonal(matrix, axis1=-2, axis2=-1)
    scale = np.divide(1, np.sqrt(abs(diagonal)), out=np.zeros(diagonal.shape), where=diagonal > 0)[..., None]
    correlation = scale * matrix * scale.swapaxes(-1, -2)
    # A hair above 1, for an L with so few pairs of modes that two parts are the same estimator.
    correlation[..., *np.diag_indices(matrix.shape[-1])] = 1 + 1e-13
    return scale * np.linalg.solve(correlation, scale * right)
