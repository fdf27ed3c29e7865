"""An experiment's 2-D tables, from the map's own frame to that of a tile.

The scan's direction turns across a tile, by 10° to each side at Dec −52°, and the size of a CAR pixel changes. So a
tile's filter is given the mean power over its area. Simulations are filtered in the map's own frame, and measure
whatever that leaves.
"""

import numpy as np

from flatrec.arrays import Array
from flatrec.domain.pixels import Pixels, TileCoverage
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.plane import Plane, Transfer2D, stretched_axis

_PLACES = 9  # along each side of a tile. Fewer would leave steps in the edge of a sharp cut.


def on_tile(experiment: Experiment, pixels: Pixels, coverage: TileCoverage) -> Experiment:
    if not experiment.planes:
        return experiment
    axis = stretched_axis(pixels.limit)
    lx, ly = np.meshgrid(axis[axis >= 0], axis)
    directions, weights = _places(coverage)
    tables = {id(table): table for table in experiment.planes.values()}
    totals = {key: np.zeros(lx.shape) for key in tables}
    for direction, weight in zip(directions.T, weights, strict=True):
        own = pixels.own_wavevectors(coverage.tile, direction, lx, ly)
        for key, table in tables.items():
            totals[key] += weight * table(*own) ** _exponent(table)
    means = {key: type(table)(lx[0], axis, totals[key] ** (1 / _exponent(table))) for key, table in tables.items()}
    return experiment.take(experiment.settings | {name: means[id(table)] for name, table in experiment.planes.items()})


def _exponent(table: Plane) -> int:
    """That makes its values a power."""
    return 2 if isinstance(table, Transfer2D) else 1


def _places(coverage: TileCoverage) -> tuple[Array, Array]:
    """The middles of the data in blocks of the tile, and each one's share of the data."""
    rows, columns = np.nonzero(coverage.mask)
    ny, nx = coverage.mask.shape
    block = rows * _PLACES // ny * _PLACES + columns * _PLACES // nx
    counts = np.bincount(block)
    sums = np.array([np.bincount(block, each[rows, columns]) for each in coverage.tile.directions()])[:, counts > 0]
    return sums / np.linalg.norm(sums, axis=0), counts[counts > 0] / counts.sum()
