"""Finding the values that stand for "no data" in a tracer: 0, −1, −999 and their like.

The hard case is a map of galaxies, whose empty pixels are 0 as counts and −1 as an overdensity. Those are data. So a
value is a fill value only where it cannot be chance.
"""

import math
from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.tracers.adjacency import Adjacency, eroded, grown

_MOST_FILL_VALUES = 4  # in one map
_GAP = 5.0  # A value this many times as far out as all the others is no tail of theirs.
_FEWEST_REPEATS = 8  # In single precision, a value repeats a few times by chance.
_SPIKE = 10.0  # Neighbouring whole counts, or rounded values, differ in frequency by less than this factor.
_CERTAINTY = 100.0  # All pixels of the lowest value are dropped only if at most one in this many can be a true one.
_FALSE_AREAS = 1e-3  # the chance in a map of an area of one value, if its pixels were independent
_CLUSTERING = 2.5  # Galaxies cluster, so a void can hold this many times the pixels that independence allows.
_RARE = 0.1  # Pixels this rare do not join up by chance, so an area takes in all that touch it.
_SAMPLE = 200_000  # pixels, which give a share to 0.2 %


class Fill(NamedTuple):
    """The `value`, and the pixels `where` it stands for no data, in the shape of the map."""

    value: float
    where: Array


def find_fill(values: Array, weights: Array, adjacent: Adjacency) -> list[Fill]:
    """The fill values among the pixels of positive weight, which must be finite. The maps have any one shape."""
    shape = values.shape
    values = values.ravel()
    weights = weights.ravel()
    observed = weights > 0
    # Where a survey is very incomplete, empty pixels are no evidence.
    complete = weights >= np.median(weights[observed]) / 2
    found: list[Fill] = []
    while len(found) < _MOST_FILL_VALUES and (fill := _next_fill(values, observed, complete, adjacent)):
        observed = observed & ~fill.where
        found.append(Fill(fill.value, fill.where.reshape(shape)))
    return found


def _next_fill(values: Array, observed: Array, complete: Array, adjacent: Adjacency) -> Fill | None:
    distinct, repeats = np.unique(values[observed], return_counts=True)
    if distinct.size < 2:
        return None
    for rule in _far_value, _negative_count, _spike:
        if (value := rule(distinct, repeats)) is not None:
            return Fill(float(value), observed & (values == value))

    commonest = np.argsort(repeats)[::-1][:_MOST_FILL_VALUES]
    for index in dict.fromkeys([0, *commonest]):
        if repeats[index] < _FEWEST_REPEATS:
            continue
        equal = observed & (values == distinct[index])
        evidence = equal & complete
        sample = _sample(values, observed & ~equal, observed, distinct[index], adjacent)
        if index == 0:
            expected = _odds_of_empty_pixels(sample) * np.count_nonzero(observed & ~equal)
            if np.count_nonzero(evidence) >= max(_CERTAINTY * expected, _FEWEST_REPEATS * sample.cell):
                return Fill(float(distinct[index]), equal)
        areas = _areas(equal, evidence, sample, int(observed.sum()), adjacent)
        if areas.any():
            return Fill(float(distinct[index]), areas)
    return None


def _far_value(distinct: Array, repeats: Array) -> float | None:
    """One that lies far beyond the rest, as −999 does."""
    distance = abs(distinct.astype(float) - np.median(distinct))
    # The three nearest values set the scale, even in a map of sparse counts.
    outermost = np.sort(distance)[2:][-_MOST_FILL_VALUES - 1 :]
    if (outermost[1:] > _GAP * outermost[:-1]).any():
        return distinct[distance.argmax()]
    return None


def _negative_count(distinct: Array, repeats: Array) -> float | None:
    """The one negative value among counts. The overdensity of one galaxy a pixel looks alike, but its mean is 0."""
    if distinct.size < 3 or distinct[1] < 0 or distinct[0] >= 0 or (distinct[1:] % 1).any():
        return None
    is_overdensity = distinct[0] == -1 and abs(np.average(distinct, weights=repeats)) < 0.2
    return None if is_overdensity else distinct[0]


def _spike(distinct: Array, repeats: Array) -> float | None:
    """One, above the lowest, that repeats far more often than any other does."""
    mostly_empty = repeats[0] > repeats[1:].sum()
    if distinct.size < 3 or mostly_empty:
        return None
    second, first = 1 + np.argsort(repeats[1:])[-2:]
    if repeats[first] >= max(_FEWEST_REPEATS, _SPIKE * repeats[second]) and repeats[first] > repeats[0] / _SPIKE:
        return distinct[first]
    return None


class _Sample(NamedTuple):
    """What the other pixels say of one value.

    excess: their values, less that one.
    chance: the share of their neighbours that have it. An area adds only its rim, so this is its natural share.
    cell: how many pixels repeat each independent one; above 1 if the map was copied from coarser pixels.
    """

    excess: Array
    chance: float
    cell: float


def _sample(values: Array, others: Array, observed: Array, value: float, adjacent: Adjacency) -> _Sample:
    pixels = np.flatnonzero(others)
    pixels = pixels[:: pixels.size // _SAMPLE | 1]
    around = adjacent(pixels)
    counted = observed[around] & (around != pixels[:, None])
    pairs = np.count_nonzero(counted) + 1
    own = values[pixels]
    chance = (np.count_nonzero(counted & (values[around] == value)) + 0.5) / pairs

    alike = np.count_nonzero(counted & (values[around] == own[:, None])) / pairs
    shares = np.unique(own, return_counts=True)[1] / own.size
    alike_by_chance = np.count_nonzero(others) / np.count_nonzero(observed) * np.sum(shares**2)
    # In a square cell of n pixels a side, about 1.5 / n of the neighbours are in other cells.
    in_other_cells = (1 - alike) / (1 - alike_by_chance)
    side = max(1.0, 1.5 / in_other_cells - 0.5)
    return _Sample(own.astype(float) - value, min(chance / min(in_other_cells, 1), 1 - 0.5 / pairs), side**2)


def _odds_of_empty_pixels(sample: _Sample) -> float:
    """Empty pixels for each of the others, if these are galaxies. Their mean count is mean² / variance, in any unit."""
    mean = (1 - sample.chance) * np.mean(sample.excess)
    variance = (1 - sample.chance) * np.mean(sample.excess**2) - mean**2
    empty = math.exp(-(mean**2) / variance)
    return empty / (1 - empty)


def _areas(equal: Array, evidence: Array, sample: _Sample, size: int, adjacent: Adjacency) -> Array:
    """The parts of `equal` that hold a square too large for chance, in a map of `size` pixels."""
    pixels = _CLUSTERING * sample.cell * math.log(_FALSE_AREAS / size) / math.log(sample.chance)
    if pixels > np.count_nonzero(evidence):
        return np.zeros(equal.size, bool)
    steps = max(1, math.ceil((math.sqrt(pixels) - 1) / 2))
    centres = eroded(evidence, steps, adjacent)
    return grown(centres, equal, equal.size if sample.chance < _RARE else steps, adjacent)
