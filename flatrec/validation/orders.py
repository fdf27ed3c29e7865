"""The terms of second order in C^φφ, measured apart from the lower ones.

One CMB and noise are lensed by ±φ, by ±φ/2 and not at all, so C^φφ has the factors ε = 1, ¼ and 0. At each, theory
gives ε R² C + N0 + ε N1 for that sky's own spectra, with nothing fitted. What the measurement has beyond it is
c0 + c1 ε + N2 ε², and the test is that c0 + c1 = 0. The mean over the two signs also cancels the product of signal
and noise, and φ's own power is known, so its scatter is taken out too.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from flatrec.arrays import Array
from flatrec.biases.gaussian import GaussianBiases
from flatrec.biases.on_grid import GridDomain
from flatrec.campaigns.statistics import jackknife, mean, ratio
from flatrec.debiasing.power import BinnedPower, binned_n1
from flatrec.domain.modes import ModeBins
from flatrec.estimators import effects
from flatrec.io.store.records import Record
from flatrec.quadratic.pipeline import Pipeline
from flatrec.simulation.simulator import Realisation
from flatrec.sky.lensed import lens_spectra
from flatrec.sky.spectra import CMBSpectra, Spectra

WEAK = 0.25


@dataclass(frozen=True)
class WeakerTheory(Record):
    """One estimator's theory by bin: N0 with no lensing; and N0, N1 and the response where C^φφ is `WEAK`."""

    n0_unlensed: Array
    n0_weak: Array
    n1_weak: Array
    response_weak: Array


@dataclass(frozen=True)
class Paired(Record):
    """C^κκ by (estimator, bin), as means over the two signs. The cross-spectra are per unit of φ."""

    auto_unlensed: Array
    auto_weak: Array
    auto_full: Array
    cross_weak: Array
    cross_full: Array


def weaker_theory(pipeline: Pipeline, bins: ModeBins, spectra: Spectra, row: int) -> WeakerTheory:
    estimator, weak = pipeline.estimators[row], _weakened(spectra)
    biases, fields = GaussianBiases(GridDomain(pipeline.band, pipeline.out)), estimator.filter.fields
    n0 = [
        bins.mean(bins.select(biases.n0(estimator, data=estimator.filter.on_data(spectra=each))) * bins.to_kappa)
        for each in (replace(spectra, lensed=spectra.unlensed), weak)
    ]
    couplings = [effects.lensing(each.gradient).between(fields, fields) for each in (weak, spectra)]
    signal = spectra.phi.cut(bins.l) * bins.to_kappa
    # Over that at ε = 1, where the claim that is tested is a response of 1.
    response = ratio(*(bins.mean(bins.select(each) * signal) for each in biases.response(estimator, couplings)))
    n1 = binned_n1(pipeline, estimator, spectra.phi, bins, couplings[0])
    return WeakerTheory(n0[0], n0[1], n1, response * (not estimator.is_curl))


def paired(
    sky: Realisation, full: Array, estimate: Callable[[Realisation], Array], power: BinnedPower, phi: Array
) -> Paired:
    """`full` is the estimate from the sky as it is, and `phi` its truth."""
    s, truth = np.sqrt(WEAK), power.each(phi)
    nothing, up, down, opposite = (estimate(sky.lensed_by(sky.lens.scaled(factor))) for factor in (0, s, -s, -1))
    return Paired(
        auto_unlensed=power(nothing),
        auto_weak=(power(up) + power(down)) / 2,
        auto_full=(power(full) + power(opposite)) / 2,
        cross_weak=power(up - down, truth) / (2 * s),
        cross_full=power(full - opposite, truth) / 2,
    )


def closed(
    samples: Paired, single: Array, truth: Array, theory: WeakerTheory, signal: Array, noise: Array
) -> tuple[dict[str, Array], dict[str, Array]]:
    """The columns of all the rows, and those of lensing alone. `noise` is N0 + N1, and `single` has no pairing.

    `auto_error` is that of auto − N2, which is what the verdict compares.
    """
    own = truth * (signal > 0)
    beyond_unlensed = samples.auto_unlensed - theory.n0_unlensed
    beyond_weak = samples.auto_weak - theory.n0_weak - WEAK * (theory.response_weak**2 * own + theory.n1_weak)
    beyond_full = samples.auto_full - own - noise
    n2 = (beyond_full - beyond_unlensed - (beyond_weak - beyond_unlensed) / WEAK) / (1 - WEAK)
    columns = {"auto": beyond_full.mean(axis=0) + signal + noise, "auto_error": mean(beyond_full - n2).error}
    columns |= mean(n2).named("n2") | {"variance_gain": ratio(single.var(axis=0), beyond_full.var(axis=0))}

    def second_order(weak: Array, full: Array, truth: Array) -> Array:
        return (ratio(full - weak, truth) - 1 + theory.response_weak) / (1 - WEAK)

    crosses = samples.cross_weak, samples.cross_full, truth
    lensing = jackknife(lambda *means: ratio(*means[1:]) - second_order(*means), *crosses).named("response")
    return columns, lensing | jackknife(second_order, *crosses).named("response_second_order")


@lru_cache(maxsize=1)
def _weakened(spectra: Spectra) -> Spectra:
    """Whatever the given spectra have beyond flatrec's own lensing of them counts as of first order, and is tested."""
    size = spectra.lmax + 1
    weak, full = (np.array(lens_spectra(spectra.unlensed.table, x * spectra.phi.table))[..., :size] for x in (WEAK, 1))
    lensed, gradient = weak + WEAK * (
        np.array([spectra.lensed.table[:, :size], spectra.gradient.table[:, :size]]) - full
    )
    lensed[:3] = lensed[:3].clip(0)
    return replace(spectra, lensed=CMBSpectra.from_table(lensed), gradient=CMBSpectra.from_table(gradient))
