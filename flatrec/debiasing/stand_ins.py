"""Stand-ins for the MAP estimates of simulations, which give its covariance at the cost of a quadratic estimator.

The MAP estimate is a Wiener filter of φ plus the noise of GMV on a sky that keeps only the lensing that it has not
found. So a simulation's φ is split at random into a part that is found, with the power W C^φφ, and the rest. The rest
lenses the CMB and is estimated, and the first part is added back.
"""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from flatrec.campaigns.statistics import ratio
from flatrec.debiasing.bench import Bench
from flatrec.debiasing.debiasing import Debiasing
from flatrec.debiasing.iterated import MapBench
from flatrec.debiasing.pairs import probed
from flatrec.debiasing.skies import FIRST_INDEX
from flatrec.errors import FlatrecWarning
from flatrec.io.records import Record
from flatrec.simulation.gaussian import Stream
from flatrec.sky.gaussian import white_modes

_TOO_NARROW = 3.0  # σ


def stand_in(worker: Any, number: int) -> list[Record]:
    """The task for a pair of independent skies."""
    bench: MapBench = worker.bench
    band, signal = bench.simulator.skies.band, bench.ensemble.analysis.spectra.phi
    share = bench.share_found(band.l)
    unsure = np.sqrt(share * (1 - share) * signal.cut(band.l)) * band.inside
    skies, known = [], []
    for index in FIRST_INDEX + 2 * number, FIRST_INDEX + 2 * number + 1:
        sky = bench.simulator(bench.ensemble.draw.seed, index)
        found = share * sky.phi + unsure * white_modes(band, sky.generator(Stream.FOUND))
        skies.append(Bench.dataset(bench, [sky.behind(replace(sky.lens, phi=sky.phi - found)).observed]))
        known.append(bench.windowed(bench.simulator.maps(found * band.l**2 / 2))[0])
    n0 = 2 * skies[0].mixed_power(skies[1])
    for each, guess in zip(skies, known, strict=True):
        each.estimate = bench.as_map_estimate(each.estimate[0], guess)[None]
    return probed(bench, skies, known=[known[0] + known[1]], n0=n0, rdn0=n0)


def compare_scatter(debiasing: Debiasing) -> None:
    """Warn if the simulations that got a full descent scatter by more than the stand-ins do."""
    own, quoted = ratio(debiasing.deviations, debiasing.normalisation)[:, 0], debiasing.samples[:, 0]
    filled = quoted.any(axis=0)
    variances = own.var(axis=0, ddof=1)[filled] / quoted.var(axis=0, ddof=1)[filled]
    # The two of a pair have one lens, so only the pairs are sure to be independent.
    pulls = special.ndtri(special.fdtr(len(debiasing.pairs) - 1, len(quoted) - 1, variances))
    if pulls.sum() > _TOO_NARROW * np.sqrt(pulls.size):
        message = (
            f"The MAP estimates of the simulations scatter {np.sqrt(variances.mean()):.2f} times as much as the errors "
            "say, which come from quadratic stand-ins. Make --descents as large as --sims, to do without those."
        )
        warnings.warn(message, FlatrecWarning, 4)
