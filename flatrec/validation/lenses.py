"""The bias from lenses that are not Gaussian.

N^(3/2) comes from the bispectrum, so it is the part of a spectrum that changes its sign with κ. It is measured for
each lens and for its Gaussian twin, whose modes have the same sizes and random phases, and where it must vanish.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.statistics import mean, ratio
from flatrec.debiasing.power import BinnedPower, amplitude_weights
from flatrec.io.store.records import Record
from flatrec.simulation.gaussian import Stream
from flatrec.simulation.given import twin
from flatrec.simulation.simulator import Realisation
from flatrec.sky.binning import Bins
from flatrec.validation.verdict import Summary

TERMS = ("n32", "n32_twin", "n32_cross", "n32_cross_twin", "even_bias")


@dataclass(frozen=True)
class LensSpectra(Record):
    """C^κκ by (lens and twin, estimator, bin): the parts of the auto-spectrum that are `odd` and `even` in κ.

    odd_cross: that of the cross-spectrum with κ. control: κ times the estimate from the unlensed sky, of zero mean.
    """

    odd: Array
    even: Array
    odd_cross: Array
    control: Array
    lens_power: Array


def lens_spectra_of(sky: Realisation, estimate: Callable[[Realisation], Array], power: BinnedPower) -> LensSpectra:
    bins = power.bins[0]
    assert isinstance(bins, Bins)
    lens, out, rows = sky.lens, bins.band, []
    nothing = estimate(sky.lensed_by(lens.scaled(0)))
    for each in lens, replace(lens, phi=twin(lens.phi, lens.skies.band, sky.generator(Stream.TWINS))):
        up, down = estimate(sky.lensed_by(each)), estimate(sky.lensed_by(each.scaled(-1)))
        truth, first, second = power.each(out.take(each.phi)), power(up), power(down)
        crosses = power(up + down, truth) / 2, power(nothing, truth), power(truth)
        rows.append([(first - second) / 2, (first + second) / 2, *crosses])
    return LensSpectra(*np.swapaxes(rows, 0, 1))


def add_lens_biases(entries: dict[str, Summary], samples: LensSpectra) -> None:
    """Give each estimator's summary the biases as shares of the lenses' own power: by bin, and of the amplitude."""
    control = samples.control - samples.control.mean(axis=0)

    def steadied(values: Array) -> Array:
        # The noise that the control predicts is taken out. Each kind of lens takes the slope from the other.
        slope = ratio(np.sum(values * control, axis=0), np.sum(control**2, axis=0))[::-1]
        return np.swapaxes(values - slope * samples.control, 0, 1)

    terms = *steadied(samples.odd), *steadied(samples.odd_cross), samples.even[:, 0] - samples.even[:, 1]
    for row, entry in enumerate(entries.values()):
        signal = samples.lens_power[:, 0, row].mean(axis=0)
        weights = amplitude_weights(signal, signal + entry["n0"] + entry["n1"], entry["modes"])
        for name, values in zip(TERMS, terms, strict=True):
            entry |= mean(ratio(values[:, row], signal)).named(name)
            entry |= mean(values[:, row] @ weights / (weights @ signal)).named(f"amplitude_{name}")
