"""The pixels of a picture of a whole survey, in the plate carrée."""

from typing import NamedTuple, Self

import numpy as np

from flatrec.arrays import Array
from flatrec.domain.layout import angles
from flatrec.domain.pixels import Pixels
from flatrec.io.celestial import unit_vectors
from flatrec.io.geometry import Geometry
from flatrec.report.picture import plate_carree

_ACROSS = 600  # pixels
_LEAST_EXTENT = 0.02  # radians
_FINEST = 2  # of its pixels to one of a tile: more would show nothing new


class Overview(NamedTuple):
    """`step` is the pixels' size in radians."""

    directions: Array
    geometry: Geometry
    step: float

    @classmethod
    def of(cls, pixels: Pixels) -> Self:
        lon, lat = angles(pixels.samples()[0])
        ordered = np.unique(lon.round(2))
        gaps = np.diff(ordered, append=ordered[0] + 2 * np.pi)
        before_gap = int(gaps.argmax())
        width = 2 * np.pi - gaps[before_gap]
        squeeze = np.cos(np.clip(0, lat.min(), lat.max()))
        step = max(width * squeeze, np.ptp(lat), _LEAST_EXTENT) / _ACROSS
        step = max(step, np.pi / pixels.limit / _FINEST)
        columns = ordered[before_gap] - np.arange(0, width + step, step / squeeze)
        columns = columns[: int(2 * np.pi * squeeze / step)]  # no more than one turn
        rows = np.arange(lat.min(), lat.max() + step, step)
        rows = rows[rows <= np.pi / 2]
        geometry = plate_carree(np.degrees(columns), np.degrees(rows), pixels.frame)
        return cls(unit_vectors(columns[None, :], rows[:, None]), geometry, step)
