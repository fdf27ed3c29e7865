"""An estimator where the depth is uneven, and the filters of φ that follow from it.

An estimate at one point depends on the data within a degree or two. So at each level of depth it has the response
ρ and the noise N0 of an even sky that deep, with the normalisation of the mean depth; and the Wiener filter of φ is
C ρ / (ρ² C + N0) there. This is the κ filter of Mirmelstein, Carron and Lewis (arXiv:1909.02653), in the approximation
that the depth changes slowly.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.estimators.estimator import Estimator
from flatrec.filtering.model import Filtering
from flatrec.instrument.levels import Levels
from flatrec.quadratic.normalisation import Normalisation
from flatrec.sky.grid import Band


@dataclass(frozen=True, eq=False)
class LocalNoise:
    """The `response` and the `n0` of one estimator, each (levels, modes of `out`)."""

    out: Band
    levels: Levels
    response: Array
    n0: Array

    @classmethod
    def even(cls, out: Band, n0: Array) -> Self:
        return cls(out, Levels.single(), np.ones((1, 1, 1)), n0[None])

    @classmethod
    def of(
        cls, estimator: Estimator, normalisation: Normalisation, levels: Levels, filters: Iterable[Filtering]
    ) -> Self:
        """`filters` are what the estimator's own amounts to at each level."""
        response, n0 = zip(
            *(normalisation.elsewhere(estimator, replace(estimator, filter=each)) for each in filters), strict=True
        )
        return cls(normalisation.out, levels, np.array(response), np.array(n0))

    def weights(self, signal: Array) -> Array:
        """ρ / (ρ² C + N0) at each level, for C^φφ = `signal`; 0 where there is no estimate."""
        return self.response / (self.response**2 * signal + self.n0)

    def blend(self, modes: Sequence[Array] | Array) -> Array:
        """The φ that is each level's own where the patch has that level. It is κ that is local, so that is blended."""
        if len(modes) == 1:
            return modes[0]
        return self.blend_kappa(self.out.l**2 * modes).astype(modes[0].dtype)

    def blend_kappa(self, modes: Iterable[Array]) -> Array:
        """The same for the modes of L²φ. A weighting needs only single precision."""
        out, kappa = self.out, np.zeros(self.out.grid.shape, "f")
        for share, each in zip(self.levels.shares, modes, strict=True):
            kappa += share * out.synthesise(each.astype(np.complex64, copy=False))
        return out.analyse(kappa, np.float32) * self._to_potential

    @cached_property
    def _to_potential(self) -> Array:
        return (self.out.inside / np.maximum(self.out.l**2, 1)).astype("f")

    def wiener(self, estimate: Array, signal: Array, guess: Array | float = 0.0) -> Array:
        """The most probable φ, if that is `guess` before the estimate is known, with an error of power `signal`."""
        return guess + self.blend(signal * self.weights(signal) * (estimate - self.response * guess))
