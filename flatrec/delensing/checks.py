"""The checks of delensing on one tile: the tracers against their table, and the residual against the forecast."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import reduce
from operator import add

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.statistics import ratio
from flatrec.campaigns.store import Store, Task
from flatrec.delensing.engine import Engine
from flatrec.delensing.plan import Plan
from flatrec.delensing.residual_check import EDGE_SHORTFALL, FORECAST_ACCURACY, residual_problem
from flatrec.delensing.spectra import BSpectra, TileSpectra
from flatrec.delensing.table_check import table_problems
from flatrec.delensing.table_sums import TableMeter, TracerSums
from flatrec.errors import FlatrecError, FlatrecWarning
from flatrec.tracers.tracer import Tracer

_TAPER_ARCMIN = 20.0  # This keeps out most of κ̂'s mean field, and loses little sky around holes.
_SAME_MASK = 0.01  # of the area, whose residual then differs by about 1 % of the lensing BB at most
_SAME_UNIT = 0.25  # in the logarithm of a ratio of powers


class PatchMeter:
    """A `TableMeter` for an engine with tracers.

    weights: the tracers' `delensing_weight` (tracer, ny, nx); None if those are all 1.
    share: (ny, nx), the part of the patch to count, if others overlap it.
    """

    def __init__(self, engine: Engine, weights: Array | None, share: Array | None = None):
        table = engine.plan.tracers
        assert table is not None
        self._local = local = engine.local
        self._footprint = footprint = engine.wiener.footprint
        if weights is None:
            weights = np.ones((len(table), *footprint.grid.shape))
        window = footprint.taper(_TAPER_ARCMIN)
        if window is None:
            window = np.ones(footprint.grid.shape)
        if share is not None:
            window = window * footprint.pad(share)
        with np.errstate(divide="ignore"):
            n0 = 1 / np.tensordot(local.levels.areas, local.response**2 / local.n0, 1)
        self._meter = TableMeter(table, engine.plan.analysis.spectra, engine.out, n0, window, footprint.pad(weights))

    def __call__(self, images: Sequence[Array] | Array, estimate: Array) -> TracerSums:
        """From the maps that the engine took, and the `estimate` among the modes that it gave."""
        known = np.where(np.isfinite(images), images, 0)
        phi = self._local.blend(estimate * ratio(np.ones(()), self._local.response))
        return self._meter(self._footprint.pad(known), phi)

    def are_in_counts(self, tracers: Sequence[Tracer]) -> list[bool]:
        """Whether each one's table is of its counts, and not of their overdensity."""
        sums = self([tracer.for_delensing() for tracer in tracers], np.zeros(self._local.out.shape, complex))
        ratios = np.diag(ratio(sums.power, sums.power_expected)[..., 0])
        return [_is_in_counts(*each) for each in zip(tracers, ratios, strict=True)]


def weights_of(tracers: Sequence[Tracer]) -> Array | None:
    """As `PatchMeter` and a campaign take them."""
    weights = np.array([tracer.delensing_weight for tracer in tracers])
    return None if (weights == 1).all() else weights


def check_same_masks(tracers: Sequence[Tracer], simulated: Sequence[Tracer]) -> None:
    """It warns if the simulations were made for tracers with other masks, at an earlier call."""
    for tracer, first in zip(tracers, simulated, strict=True):
        if np.mean(abs(tracer.delensing_weight - first.delensing_weight)) > _SAME_MASK:
            message = (
                f"{tracer.name} has another mask than at the first call, for which the simulations were made. That "
                "biases the spectra and r. Make a new Delenser for this mask."
            )
            warnings.warn(message, FlatrecWarning, 3)


def stored_sums(store: Store, simulations: Sequence[Task]) -> TracerSums | None:
    """The total over those simulations that have them. Ones that an earlier release made have none."""
    found = []
    for task in simulations:
        with suppress(FlatrecError):
            found.append(store.read(task, TracerSums))
    return reduce(add, found) if found else None


def _is_in_counts(tracer: Tracer, power_ratio: float) -> bool:
    """`power_ratio` is that of the overdensity to the table's."""
    if tracer.mean_count is None or power_ratio <= 0:
        return False
    as_overdensity = abs(np.log(power_ratio))
    as_counts = abs(np.log(power_ratio * tracer.mean_count**2))
    return bool(as_counts <= _SAME_UNIT and as_overdensity >= 2 * _SAME_UNIT)


def check_residual(plan: Plan, spectra: BSpectra, forecast: TileSpectra, without_tracers: float) -> None:
    """It warns. `forecast` has the analytic errors, and a tracer lacks that share of the observed area."""
    if forecast.total_after is None:
        return
    least = -FORECAST_ACCURACY
    most = FORECAST_ACCURACY
    if spectra.simulated is None:
        # The forecast knows of no edges or holes, in the CMB or in the tracers; nor of the internal bias.
        if not plan.analysis.footprint.whole:
            most += EDGE_SHORTFALL
        most += without_tracers
        if not plan.template.exclude_b:
            least = -1
    if problem := residual_problem(spectra, forecast.covariance_after, forecast.total_after, least, min(most, 1)):
        warnings.warn(problem, FlatrecWarning, 3)


def check_table(tracers: Sequence[Tracer], sums: TracerSums, simulated: TracerSums | None) -> None:
    """It warns."""
    for problem in table_problems([tracer.name for tracer in tracers], sums, simulated):
        warnings.warn(problem, FlatrecWarning, 3)
