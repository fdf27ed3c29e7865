"""The checks of delensing on one patch: the tracers against their table, and the residual against the forecast."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.statistics import ratio
from flatrec.campaigns.store import Store, Task
from flatrec.delensing.engine import Engine
from flatrec.delensing.meter import BMeter
from flatrec.delensing.plan import Plan
from flatrec.delensing.residual_check import EDGE_SHORTFALL, FORECAST_ACCURACY, residual_problem
from flatrec.delensing.spectra import BSpectra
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

    def in_units_of_table(self, tracers: Sequence[Tracer]) -> tuple[Tracer, ...]:
        """Counts keep their own unit, if that is the one of their table."""
        if all(tracer.mean_count is None for tracer in tracers):
            return tuple(tracers)
        sums = self([tracer.for_delensing() for tracer in tracers], np.zeros(self._local.out.shape, complex))
        ratios = np.diag(ratio(sums.power, sums.power_expected)[..., 0])
        return tuple(_in_unit_of_table(*each) for each in zip(tracers, ratios, strict=True))


def weights_of(tracers: Sequence[Tracer]) -> Array | None:
    """As `PatchMeter` and a campaign take them."""
    weights = np.array([tracer.delensing_weight for tracer in tracers])
    return None if (weights == 1).all() else weights


def within_bands(plan: Plan, tracers: Sequence[Tracer]) -> Plan:
    """The plan that uses no tracer above its band limit; the same one if none has a limit that matters."""
    limits = [tracer.band_limit for tracer in tracers]
    if plan.tracers is None or len(limits) != len(plan.tracers) or min(limits) >= plan.analysis.lmax_phi:
        return plan
    return replace(plan, tracers=plan.tracers.within(limits))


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


def _in_unit_of_table(tracer: Tracer, power_ratio: float) -> Tracer:
    """`power_ratio` is that of the overdensity to the table's."""
    if tracer.mean_count is None or power_ratio <= 0:
        return tracer
    as_overdensity = abs(np.log(power_ratio))
    as_counts = abs(np.log(power_ratio * tracer.mean_count**2))
    if as_counts > _SAME_UNIT or as_overdensity < 2 * _SAME_UNIT:
        return tracer
    note = f"The table of {tracer.name} is in counts, so its overdensity is multiplied by the mean count."
    return replace(tracer, values=tracer.values * tracer.mean_count, notes=(*tracer.notes, note))


def check_residual(plan: Plan, spectra: BSpectra, meter: BMeter, tracers: Sequence[Tracer]) -> None:
    """It warns. `meter` is the one for the delensed maps."""
    least = -FORECAST_ACCURACY
    most = FORECAST_ACCURACY
    if spectra.simulated is None:
        # The forecast knows of no edges or holes, in the CMB or in the tracers; nor of the internal bias.
        footprint = plan.analysis.footprint
        if not footprint.whole:
            most += EDGE_SHORTFALL
        most += max((np.mean(tracer.mask[footprint.seen] == 0) for tracer in tracers), default=0)
        if not plan.template.exclude_b:
            least = -1
    if problem := residual_problem(spectra, meter.covariance, meter.total, least, min(most, 1)):
        warnings.warn(problem, FlatrecWarning, 3)


def check_table(tracers: Sequence[Tracer], sums: TracerSums, simulated: TracerSums | None) -> None:
    """It warns."""
    for problem in table_problems([tracer.name for tracer in tracers], sums, simulated):
        warnings.warn(problem, FlatrecWarning, 3)
