"""The simulations that debias a spectrum, a pair of skies at a time.

Two CMB skies, a and b, are each lensed by both of their potentials. With q the symmetrised estimator and
xy for CMB x lensed by potential y, one pair measures

    N0      C[q(aa, bb)] + C[q(ab, ba)]
    N1      C[q(aa, ba)] + C[q(ab, bb)] − N0
    signal  C[q(aa) − q(ab), q(ba) − q(bb)], to compare with the power of φ_a − φ_b; for a curl, the leak

The mean field and most of the Gaussian noise cancel sky by sky in N1 and in the signal, so few pairs need to
exchange their lenses. The rest give N0 from aa and bb alone.
With splits, these four skies have no noise, since none enters the cross-only spectrum.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from flatrec.arrays import Array
from flatrec.debiasing.bench import Bench
from flatrec.debiasing.calibration import ByExchange, Calibration, Exchanged
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.splits import Dataset
from flatrec.io.records import Record
from flatrec.options.declare import Settings

# Far from the indices that users give to `simulate`: data that were one of their own simulations would be badly biased.
FIRST_INDEX = 2**30


class Pair(NamedTuple):
    """Two independent `skies`, and as `probes` the same two as the data would see them.

    lenses: for each estimator, the sum of their true φ, as far as that is known.
    measured: the record for their calibration.
    difference: the map of the first one's true κ less the second's, if that is known.
    """

    skies: Sequence[Dataset]
    probes: Sequence[Dataset]
    n0: Array
    lenses: Sequence[Array]
    measured: Record
    difference: Array | None = None


class Skies(Protocol):
    """Where the pairs come from."""

    @property
    def calibration(self) -> type[Calibration]: ...

    @property
    def bench(self) -> type[Bench]: ...

    @property
    def settings(self) -> Settings: ...

    def pair(self, bench: Bench, number: int) -> Pair: ...

    def kappas(self, ensemble: Ensemble) -> Iterator[Sequence[Array]]:
        """The true κ of each pair's two skies."""


class SimulatedSkies:
    calibration: type[Calibration] = ByExchange
    bench = Bench

    @property
    def settings(self) -> Settings:
        return {}

    def pair(self, bench: Bench, number: int) -> Pair:
        a, b, whole = FIRST_INDEX + 2 * number, FIRST_INDEX + 2 * number + 1, bench.ensemble.trial.splits == 1
        simulator, draw = bench.simulator, bench.ensemble.draw
        skies = [simulator(draw.seed, a), simulator(draw.seed, b)]

        def seen(cmb: int, lens: int) -> Dataset:
            sky = skies[cmb].behind(skies[lens].lens)  # its maps go once they are filtered
            return bench.observed(sky) if whole else bench.dataset([sky.signal])

        aa, bb, (kappa_a, kappa_b) = seen(0, 0), seen(1, 1), (sky.truth("kappa") for sky in skies)
        n0, nothing = 2 * aa.mixed_power(bb), np.zeros(aa.offset.shape)
        share = None if draw.exchange_every == 1 else nothing + draw.exchanges(number)
        measured = Exchanged(nothing, nothing, nothing, nothing, share)
        if draw.exchanges(number):
            ab, ba = seen(0, 1), seen(1, 0)
            first, second = aa.estimate - ab.estimate, ba.estimate - bb.estimate
            truth, n0 = bench.windowed(kappa_a - kappa_b), n0 / 2 + ab.mixed_power(ba)
            measured = Exchanged(
                n1=aa.mixed_power(ba) + ab.mixed_power(bb) - n0,
                signal=bench.power(first, second),
                cross=bench.power((first + second) / 2, truth),
                truth=bench.power(truth),
                share=share,
            )
        probes = (aa, bb) if whole else [bench.observed(sky) for sky in skies]
        return Pair((aa, bb), probes, n0, bench.windowed(kappa_a + kappa_b), measured, kappa_a - kappa_b)

    def kappas(self, ensemble: Ensemble) -> Iterator[Sequence[Array]]:
        simulator, draw = ensemble.simulator(), ensemble.draw
        for number in range(draw.sims // 2):
            yield [simulator(draw.seed, FIRST_INDEX + 2 * number + i).truth("kappa") for i in (0, 1)]
