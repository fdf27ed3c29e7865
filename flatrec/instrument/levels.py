"""A footprint of uneven depth, as a blend of a few even ones."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import gaussian_filter

from flatrec.arrays import Array
from flatrec.instrument.footprint import Footprint
from flatrec.instrument.smoothing import filled

_SMOOTHING_ARCMIN = 6.0  # an estimator sees the mean depth over about this scale
_STEP = 2.2
_MOST_LEVELS = 6
_WIDEST = 1000.0


@dataclass(frozen=True, eq=False)
class Levels:
    """`shares` (levels, ny, nx) add up to 1 on the padded grid, and `areas` are their means where there are data.

    noise: (levels, 2), the noise power of T and of P at each level over that at the mean depth.
    """

    shares: Array
    areas: Array
    noise: Array

    @classmethod
    def single(cls) -> Self:
        return cls(np.ones((1, 1, 1)), np.ones(1), np.ones((1, 2)))

    @classmethod
    def of(cls, footprint: Footprint, finer: int = 1) -> Self:
        """With `finer` steps of depth for each of the usual ones."""
        padded = footprint.padded
        if padded.ivar is None or not footprint.uneven:
            return cls.single()
        seen, width = padded.seen, _SMOOTHING_ARCMIN / np.array(padded.grid.pixel_arcmin)
        weight = np.maximum(gaussian_filter(seen.astype(float), width, mode="wrap"), 1e-30)
        depths = np.array(
            [
                gaussian_filter(ivar * seen / mean, width, mode="wrap") / weight
                for ivar, mean in zip(padded.ivar, padded.depth, strict=True)
            ]
        )
        logs = np.log(np.maximum(depths[[0, -1]], 1e-30))
        place = filled(logs.mean(axis=0), seen.astype(float))
        low, high = np.quantile(place[seen], [0.005, 0.995])
        low = min(max(low, high - np.log(_WIDEST)), high - 1e-3)
        nodes = np.linspace(low, high, finer * min(int(np.ceil((high - low) / np.log(_STEP))), _MOST_LEVELS - 1) + 1)
        shares = np.array([np.interp(place, nodes, heights) for heights in np.eye(len(nodes))], "f")
        # Where T and P differ in their patterns, each level has their typical ratio.
        within = shares[:, seen]
        tilt = within @ (logs[0] - logs[1])[seen] / np.maximum(within.sum(axis=1), 1e-30) / 2
        return cls(shares, within.mean(axis=1, dtype=float), np.exp(-np.column_stack([nodes + tilt, nodes - tilt])))
