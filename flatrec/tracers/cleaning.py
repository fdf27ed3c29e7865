"""From a tracer's pixels as they are stored to a field with no fill values, on any pixelisation."""

import warnings
from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning, InputError
from flatrec.tracers.adjacency import Adjacency
from flatrec.tracers.counts import are_weighted_counts, are_whole_counts, follows, overdensity
from flatrec.tracers.fill import find_fill


class Cleaned(NamedTuple):
    """`values` are NaN where there are no data, and have a weighted mean of 0.

    mean_count: that of a pixel, if the map held counts and is now their overdensity.
    notes: sentences on what was done.
    """

    values: Array
    mean_count: float | None
    notes: tuple[str, ...]


def clean(name: str, values: Array, mask: Array, adjacent: Adjacency) -> Cleaned:
    """`values` and their `mask` have any one shape. The mask is a weight, and for counts their completeness."""
    observed = np.isfinite(values) & (mask > 0)
    _require_signal(name, values[observed])
    size = np.count_nonzero(observed)
    for fill in find_fill(values, np.where(observed, mask, 0), adjacent):
        count = np.count_nonzero(fill.where)
        message = (
            f"{count} pixels of {name} ({100 * count / size:.3g} %) hold the fill value {fill.value:g}, so they are "
            "taken as unobserved. Give the tracer's mask with --tracer-mask, or set those pixels to NaN."
        )
        warnings.warn(message, FlatrecWarning, 2)
        observed &= ~fill.where

    kept = values[observed].astype(float)
    weights = mask[observed].astype(float)
    _require_signal(name, kept)
    mean_count = None
    if _are_counts(name, kept, weights):
        mean_count = float(kept.mean())
        note = f"{name} holds counts, {mean_count:.4g} a pixel on average, and is made an overdensity."
        completeness = _completeness(name, kept, weights)
        if np.ptp(completeness) > 0:
            note += " Its mask is taken as its completeness."
        kept = overdensity(kept, completeness)
    else:
        note = f"{name} is used in its own unit, less its mean of {np.average(kept, weights=weights):.3g}."
    field = np.full(values.shape, np.nan)
    field[observed] = kept - np.average(kept, weights=weights)
    return Cleaned(field, mean_count, (note,))


def no_signal(name: str) -> InputError:
    return InputError(f"{name} is masked or constant where the CMB is observed. Check it and its mask.")


def _require_signal(name: str, values: Array) -> None:
    if not values.size or values.min() == values.max():
        raise no_signal(name)


def _are_counts(name: str, values: Array, weights: Array) -> bool:
    if are_whole_counts(values):
        return True
    if not are_weighted_counts(values, weights):
        return False
    # A map of 1 + δ has its unit already, but one that follows its mask must still be divided by that.
    if abs(values.mean() - 1) < 0.01 and not follows(values, weights):
        return False
    message = (
        f"{name} looks like weighted counts or a density, with a mean of {values.mean():.4g}, so it is made an "
        "overdensity. To keep its unit, subtract its mean first."
    )
    warnings.warn(message, FlatrecWarning, 3)
    return True


def _completeness(name: str, counts: Array, weights: Array) -> Array:
    if follows(counts, weights) is not False:
        return weights
    message = (
        f"The counts in {name} do not fall where its mask does, so the mask is taken as a weight and not as their "
        "completeness. Check that it is this tracer's."
    )
    warnings.warn(message, FlatrecWarning, 3)
    return np.ones(weights.shape)
