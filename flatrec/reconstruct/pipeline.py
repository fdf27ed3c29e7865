"""Several quadratic estimators on one footprint, sharing their filters and transforms."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.biases.contraction import Sampled
from flatrec.biases.gaussian import GaussianBiases, combined
from flatrec.biases.on_grid import GridDomain
from flatrec.errors import InputError, unknown
from flatrec.estimators.estimator import Estimator
from flatrec.estimators.evaluation import Evaluator
from flatrec.filtering.fourier import Fields, Filter, FourierFilter
from flatrec.filtering.model import Filtering, InverseCovariance
from flatrec.filtering.two_maps import SECOND, TwoMaps
from flatrec.instrument.footprint import Footprint
from flatrec.sky.grid import Band, Grid
from flatrec.sky.matrix import Matrix
from flatrec.sky.memory import require_memory

FILTERS = ("auto", "cutsky", "taper")
PRECISIONS = {"double": np.float64, "single": np.float32}

Filtered = dict[Filtering, Fields]
"""One set of maps, after each of a pipeline's filters."""


@dataclass(frozen=True, kw_only=True)
class Method:
    """How a pipeline computes; see `Reconstructor` for each setting."""

    lmax_phi: int | None = None
    filter: str = "auto"
    taper_arcmin: float | None = None
    max_steps: int = 1000
    precision: str = "double"
    threads: int = 1

    def __post_init__(self) -> None:
        if self.filter not in FILTERS:
            raise unknown("filter", str(self.filter), FILTERS)
        if self.precision not in PRECISIONS:
            raise unknown("precision", str(self.precision), PRECISIONS)
        for name, least in ("lmax_phi", 2), ("max_steps", 1), ("threads", 1):
            value = getattr(self, name)
            if value is not None and (not isinstance(value, Integral) or value < least):
                raise InputError(f"{name} must be a whole number, {least} or more, not {value!r}.")
        if self.taper_arcmin is not None and not (isinstance(self.taper_arcmin, Real) and self.taper_arcmin > 0):
            raise InputError(f"The taper's width must be above 0 arcmin, not {self.taper_arcmin!r}.")

    def solves(self, footprint: Footprint) -> bool:
        """Whether this footprint gets the cut-sky filter."""
        if self.filter == "auto":
            return not footprint.even
        return self.filter == "cutsky" and not footprint.whole

    def window(self, footprint: Footprint) -> Array:
        """Roughly the share of the full response that each pixel of the padded grid has."""
        taper = None if self.solves(footprint) else footprint.taper(self.taper_arcmin)
        return footprint.padded.seen.astype(float) if taper is None else taper**2


def pipeline_bytes(grid: Grid, estimators: Sequence[Estimator], *, solves: bool = False) -> float:
    """Roughly the peak memory of a pipeline in double precision, with one set of maps in and out."""
    modes = grid.area * (max(estimator.lmax for estimator in estimators) / np.pi) ** 2
    legs = len({leg for estimator in estimators for part in estimator.parts for term in part.terms for leg in term[:2]})
    parts = sum(len(estimator.parts) * (len(estimator.parts) + 6) for estimator in estimators)
    filters = len({estimator.filter for estimator in estimators})
    pixels = grid.shape[0] * grid.shape[1]
    return modes * (150 * filters + 55 * legs + 20 * parts) + pixels * (32 + 1600 * filters * solves)


class Pipeline:
    """Maps on the footprint's grid in; modes of each estimate out, on the band `out` of the padded grid."""

    def __init__(self, footprint: Footprint, estimators: Sequence[Estimator], method: Method):
        self.footprint, self.estimators, self.method = footprint, tuple(estimators), method
        lmax = max(estimator.lmax for estimator in estimators)
        lmax_phi = lmax if method.lmax_phi is None else method.lmax_phi
        footprint.grid.require(max(lmax, lmax_phi))
        self._solves = method.solves(footprint)
        require_memory(pipeline_bytes(footprint.grid, estimators, solves=self._solves), "This reconstruction")
        self.grid = footprint.padded.grid
        self.band, self.out = Band(self.grid, lmax), Band(self.grid, lmax_phi)
        self._dtype = PRECISIONS[method.precision]
        self._taper = None if self._solves else footprint.taper(method.taper_arcmin)
        self._n0: dict[Estimator, Array] = {}
        self._coefficients: dict[Estimator, Array] = {}
        self._evaluators = self._normalised(self.estimators)
        self._filters: dict[InverseCovariance, Filter] = {}

    def with_estimators(self, estimators: Sequence[Estimator]) -> "Pipeline":
        """A pipeline for other estimators on the same filters, which it shares with this one."""
        other = copy(self)
        other.estimators, other._evaluators = tuple(estimators), self._normalised(estimators)
        return other

    def __call__(self, maps: Array, cleaned: Array | None = None) -> list[Array]:
        return self.quadratic(self.filter(maps, cleaned))

    def filter(self, maps: Array, cleaned: Array | None = None) -> Filtered:
        """`cleaned` is the second temperature map, for estimators that have one."""
        versions = [self.footprint.pad(maps)]
        if any(isinstance(filtering, TwoMaps) for filtering in self._evaluators):
            if cleaned is None or cleaned.shape != maps.shape[-2:]:
                raise InputError("An estimator with a cleaned leg needs that temperature map, on the same pixels.")
            versions.append(np.concatenate([self.footprint.pad(cleaned)[None], versions[0][1:]]))
        modes: dict[int, list[Array]] = {}
        done: dict[InverseCovariance, Fields] = {}
        filtered: Filtered = {}
        for filtering in self._evaluators:
            filtered[filtering] = {}
            for version, model in enumerate(_models(filtering)):
                if model not in done:
                    done[model] = self._apply(self.filter_for(model), versions[version], modes, version)
                filtered[filtering] |= {i + version * SECOND: field for i, field in done[model].items()}
        return filtered

    def quadratic(self, filtered: Filtered) -> list[Array]:
        """The modes of each estimator's φ̂."""
        estimates: dict[Estimator, Array] = {}
        for filtering, (estimators, evaluator) in self._evaluators.items():
            estimates.update(zip(estimators, evaluator(filtered[filtering]), strict=True))
        return [estimates[estimator] for estimator in self.estimators]

    def bilinear(self, first: Filtered, second: Filtered, squares: Sequence[Sequence[Array]]) -> list[Array]:
        """Each estimator with a different map in each leg, symmetrised, given `quadratic` of each map."""
        total = {key: {i: field + second[key][i] for i, field in fields.items()} for key, fields in first.items()}
        return [(both - a - b) / 2 for both, a, b in zip(self.quadratic(total), *squares, strict=True)]

    def n0(self, estimator: Estimator) -> Array:
        """N0 for each mode of `out`, were the whole grid observed; infinite where there is no estimate."""
        if estimator not in self._n0:
            self._n0[estimator] = np.where(self.out.inside, self._biases().n0(estimator), np.inf)
        return self._n0[estimator]

    def realised_n0(self, power: dict[Filtering, Matrix]) -> list[Array]:
        """Each estimator's N0 for filtered fields with this power in each mode."""
        biases = self._biases()
        sampled = {filtering: Sampled(matrix, biases.domain.points) for filtering, matrix in power.items()}
        return [
            combined(self._coefficients[estimator], biases.part_covariance(estimator, sampled[estimator.filter]))
            for estimator in self.estimators
        ]

    def _biases(self) -> GaussianBiases:
        # Made afresh, since on a large grid what it remembers is larger than the pipeline itself.
        return GaussianBiases(GridDomain(self.band, self.out, threads=self.method.threads))

    def _normalised(self, estimators: Sequence[Estimator]) -> dict[Filtering, tuple[list[Estimator], Evaluator]]:
        groups: dict[Filtering, list[tuple[Estimator, Array]]] = {}
        biases = self._biases()
        for estimator in estimators:
            self._coefficients[estimator] = coefficients = biases.coefficients(estimator) * self.out.inside
            if not coefficients.any():
                raise InputError(
                    f"{estimator.name} has no pair of modes on this patch, whose modes are "
                    f"{max(self.grid.fundamental):.0f} apart in l. Use a larger patch or a wider range of l."
                )
            if len(estimator.parts) > 1:
                self._n0[estimator] = np.where(self.out.inside, biases.n0(estimator), np.inf)
            groups.setdefault(estimator.filter, []).append((estimator, coefficients))
        del biases
        options: dict[str, Any] = {"dtype": self._dtype, "threads": self.method.threads}
        return {
            filtering: ([estimator for estimator, _ in group], Evaluator(self.band, self.out, group, **options))
            for filtering, group in groups.items()
        }

    def filter_for(self, model: InverseCovariance) -> Filter:
        """Made at first use: a cut-sky filter's set-up is long, and bad input should not wait for it."""
        if model not in self._filters:
            options: dict[str, Any] = {"dtype": self._dtype, "threads": self.method.threads}
            if self._solves:
                from flatrec.filtering.cutsky import CutSkyFilter

                padded = self.footprint.padded
                options |= {"mask": padded.mask, "ivar": padded.ivar, "max_steps": self.method.max_steps}
                self._filters[model] = CutSkyFilter(self.grid, model, **options)
            else:
                self._filters[model] = FourierFilter(self.grid, model, taper=self._taper, **options)
        return self._filters[model]

    @staticmethod
    def _apply(filter: Filter, maps: Array, modes: dict[int, list[Array]], version: int) -> Fields:
        if not isinstance(filter, FourierFilter):
            return filter(maps)
        if version not in modes:
            modes[version] = filter.modes(maps)
        return filter.filter_modes(modes[version])


def _models(filtering: Filtering) -> tuple[InverseCovariance, ...]:
    if isinstance(filtering, TwoMaps):
        return filtering.first, filtering.second
    assert isinstance(filtering, InverseCovariance)
    return (filtering,)
