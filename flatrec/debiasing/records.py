"""What the tasks of a debiasing campaign store. Spectra are C^κκ by (estimator, bin). Modes are a domain's own."""

from dataclasses import dataclass

from flatrec.arrays import Array
from flatrec.io.store.records import Record


@dataclass(frozen=True)
class Expected(Record):
    """The analytic side. `count` is each bin's number of modes, and `n0_modes` is N0 for each mode."""

    L: Array
    count: Array
    windows: Array
    signal: Array
    analytic_n0: Array
    mean_square_window: Array
    n0_modes: Array
    analytic_n1: Array | None = None


@dataclass(frozen=True)
class Disconnected(Record):
    """A pair's own N0, the realisation-dependent one, and for each sky the N0 that its own power gives."""

    n0: Array
    rdn0: Array
    diagonal_n0: Array


@dataclass(frozen=True)
class MeanField(Record):
    """The mean of a pair's estimates, less that of its true φ."""

    mean_field: Array


@dataclass(frozen=True)
class SkyEstimates(MeanField):
    """The estimates of a task's skies, seen as the data are; `offset` makes their power the cross-only one."""

    modes: Array
    offset: Array


@dataclass(frozen=True)
class DataEstimate(Record):
    """The same for the data, or for a sky that stands in for them."""

    data_modes: Array
    data_offset: Array


@dataclass(frozen=True)
class DataTruth(Record):
    """Such a sky's φ through the window."""

    data_truth: Array
