"""How much foregrounds, such as unresolved sources, bias each estimator's spectrum.

The bias is what the foregrounds f add beyond a Gaussian field g of the same power. With q the symmetrised
estimator and d the rest of the data, it is the sum of three terms, measured apart since that is less noisy:

    primary      2 C[φ, q(f, f)]
    secondary    4 C[q(d, f)] − 4 C[q(d, g)]
    trispectrum  C[q(f, f)] − C[q(g, g)]
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.statistics import mean
from flatrec.debiasing.power import BinnedPower, amplitude_weights
from flatrec.io.store.records import Record
from flatrec.quadratic.pipeline import Filtered, Pipeline
from flatrec.simulation.gaussian import Stream
from flatrec.simulation.simulator import Realisation
from flatrec.sky.gaussian import white_modes
from flatrec.validation.verdict import Summary

TERMS = ("bias", "primary", "secondary", "trispectrum")
SURVEY_SQUARE_DEGREES = 10_000
"""The area for which the amplitude's noise is quoted, so that it does not depend on the simulated patch."""


@dataclass(frozen=True)
class SourceBiases(Record):
    """One sky's, as C^κκ by (estimator, bin): the whole, and its three terms."""

    source_bias: Array
    source_primary: Array
    source_secondary: Array
    source_trispectrum: Array


def gaussianised(sky: Realisation) -> Array:
    """A Gaussian map with the power that this sky's sources have, in rings of |l|."""
    band = sky.simulator.band
    power = abs(band.analyse(sky.sources)) ** 2 * band.grid.area
    ring = (band.l / max(band.grid.fundamental) / 2).astype(int)
    level = np.bincount(ring.ravel(), power.ravel()) / np.maximum(np.bincount(ring.ravel()), 1)
    return band.synthesise(np.sqrt(level[ring]) * white_modes(band, sky.generator(Stream.GAUSSIAN_SOURCES)))


def without_second_map(pipeline: Pipeline, *foregrounds: Array) -> list[Filtered]:
    """Foregrounds that any cleaned map is free of, filtered. Each is T, or all the Stokes maps."""
    stokes = len(pipeline.estimators[0].filter.fields)
    filtered = []
    for given in foregrounds:
        maps = given if given.ndim > 2 else np.concatenate([[given], np.zeros((stokes - 1, *given.shape))])
        filtered.append(pipeline.filter(maps, cleaned=np.zeros(maps.shape[1:])))
    return filtered


def source_biases(
    pipeline: Pipeline, power: BinnedPower, data: Filtered, foregrounds: Sequence[Filtered], phi: Array
) -> tuple[list[Array], SourceBiases]:
    """The estimates from d + g, which N0 + N1 should describe, and the bias that f has beyond g, in C^κκ.

    The `foregrounds` are f and g.
    """
    clean = pipeline.quadratic(data)
    alone, mixed = [], []
    for filtered in foregrounds:
        alone.append(pipeline.quadratic(filtered))
        mixed.append(pipeline.bilinear(data, filtered, (clean, alone[-1])))

    primary = 2 * power(alone[0], power.each(phi))
    secondary = 4 * (power(mixed[0]) - power(mixed[1]))
    trispectrum = power(alone[0]) - power(alone[1])
    estimates = [d + 2 * both + g for d, both, g in zip(clean, mixed[1], alone[1], strict=True)]
    return estimates, SourceBiases(primary + secondary + trispectrum, primary, secondary, trispectrum)


def add_amplitude_biases(entries: dict[str, Summary], samples: SourceBiases, area: float) -> None:
    """Give each estimator's summary the biases of its bins and amplitude, and the amplitude's noise.

    `samples` are (sky, estimator, bin), on a patch of this `area` in steradians.
    """
    best = None
    patches = SURVEY_SQUARE_DEGREES * np.radians(1) ** 2 / area
    for index, entry in enumerate(entries.values()):
        weights = amplitude_weights(entry["signal"], entry["signal"] + entry["n0"] + entry["n1"], entry["modes"])
        information = weights @ entry["signal"]
        best = best or information
        for term, biases in zip(TERMS, samples.arrays.values(), strict=True):
            bias = biases[:, index]
            entry |= mean(bias).named(f"source_{term}")
            entry |= mean(bias @ weights / information).named(f"amplitude_{term}")
        entry["noise_cost"] = np.sqrt(best / information)
        entry["amplitude_noise"] = np.sqrt(2 / (information * patches))
