"""Pairs of flatrec's own simulations.

For a quadratic estimator of lensing, two CMB skies, a and b, are each lensed by both of their potentials. With q the
symmetrised estimator, and xy for CMB x lensed by potential y, one pair measures

    N0      C[q(aa, bb)] + C[q(ab, ba)]
    N1      C[q(aa, ba)] + C[q(ab, bb)] − N0
    signal  C[q(aa) − q(ab), q(ba) − q(bb)], to compare with the power of φ_a − φ_b; for a curl, the leak

The mean field and most of the Gaussian noise cancel sky by sky in N1 and in the signal, so few pairs need to swap their
potentials. The rest give N0 from aa and bb alone.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from flatrec.arrays import Array
from flatrec.debiasing.calibration import ByExchange, BySharedLens, Calibration, Exchanged, SharedLens
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.pair_schemes import Pair, PairScheme
from flatrec.debiasing.power import BinnedPower
from flatrec.debiasing.reconstruction import Reconstruction
from flatrec.debiasing.reconstructor import SimulationReconstructor
from flatrec.domain.simulated import InternalSimulations, SimulatedSky, TileMaps

# Far from the indices that users give to `simulate`: data that were one of their own simulations would be badly biased.
FIRST_INDEX = 2**30


def skies_of_pair(simulations: InternalSimulations, seed: int, number: int) -> tuple[SimulatedSky, SimulatedSky]:
    first = FIRST_INDEX + 2 * number
    return simulations(seed, first), simulations(seed, first + 1)


def exchanged(
    power: BinnedPower,
    aa: Reconstruction,
    ab: Reconstruction,
    ba: Reconstruction,
    bb: Reconstruction,
    truth: Sequence[Array],
) -> tuple[Array, Exchanged]:
    """N0, and the rest of the table above. `truth` is φ_a − φ_b."""
    n0 = aa.mixed_power(bb) + ab.mixed_power(ba)
    first, second = aa.estimate - ab.estimate, ba.estimate - bb.estimate
    return n0, Exchanged(
        n1=aa.mixed_power(ba) + ab.mixed_power(bb) - n0,
        signal=power(first, second),
        cross=power((first + second) / 2, truth),
        truth=power(truth),
    )


def shared_lens(
    reconstructor: SimulationReconstructor, a: Reconstruction, b: Reconstruction, truth: Sequence[Array]
) -> Pair:
    """For the MAP estimates of two skies with one φ, each over its Wiener filter:

        signal    C[φ̂_a, φ̂_b], to compare with the power of φ
        N0 + N1   C[φ̂_a − φ̂_b] / 2

    N1 is analytic, for the lensing that is left (Legrand and Carron, arXiv:2112.05764).
    """
    power = reconstructor.power
    n0 = power(a.estimate - b.estimate) / 2 - reconstructor.mean_square_window * reconstructor.best.analytic_n1
    measured = SharedLens(power(a.estimate, b.estimate), power((a.estimate + b.estimate) / 2, truth), power(truth))
    return Pair((a, b), (a, b), n0, [2 * modes for modes in truth], measured)


class SwappedPairs(PairScheme):
    @property
    def calibration(self) -> type[Calibration]:
        return ByExchange

    def pair(self, reconstructor: SimulationReconstructor, number: int) -> Pair:
        draw = reconstructor.ensemble.draw
        a, b = skies_of_pair(reconstructor.simulations, draw.seed, number)
        kappa_a, kappa_b = a.truth("kappa"), b.truth("kappa")
        aa, aa_as_data = self._both_ways(reconstructor, a)
        bb, bb_as_data = self._both_ways(reconstructor, b)
        if draw.exchanges(number):
            ab = reconstructor.for_biases(a.lensed_by(b))
            ba = reconstructor.for_biases(b.lensed_by(a))
            difference = reconstructor.true_modes((1, kappa_a), (-1, kappa_b))
            n0, measured = exchanged(reconstructor.power, aa, ab, ba, bb, difference)
        else:
            n0, nothing = 2 * aa.mixed_power(bb), np.zeros(reconstructor.power.shape)
            measured = Exchanged(nothing, nothing, nothing, nothing)
        if draw.exchange_every != 1:
            measured = replace(measured, share=np.full(n0.shape, float(draw.exchanges(number))))
        truths = reconstructor.true_modes((1, kappa_a), (1, kappa_b))
        return Pair((aa, bb), (aa_as_data, bb_as_data), n0, truths, measured, (kappa_a, kappa_b))

    def kappas(self, ensemble: Ensemble) -> Iterator[Sequence[TileMaps]]:
        simulations = ensemble.simulations()
        for number in range(ensemble.draw.sims // 2):
            yield [sky.truth("kappa") for sky in skies_of_pair(simulations, ensemble.draw.seed, number)]

    @staticmethod
    def _both_ways(reconstructor: SimulationReconstructor, sky: SimulatedSky) -> tuple[Reconstruction, Reconstruction]:
        """For the biases, and as the data are. They differ only where those are in splits."""
        sky = sky.lensed_by(sky)  # a copy, whose maps go once they are filtered
        for_biases = reconstructor.for_biases(sky)
        return for_biases, for_biases if reconstructor.ensemble.trial.splits == 1 else reconstructor.observed(sky)


class InjectedPairs(SwappedPairs):
    """For a rotation or a screening. The skies have neither, so all that lensing adds is a bias: its N1, and its leak.

    The normalisation is the response to a weak field that is put on both skies of a pair.
    """

    def pair(self, reconstructor: SimulationReconstructor, number: int) -> Pair:
        pair, ensemble, power = super().pair(reconstructor, number), reconstructor.ensemble, reconstructor.power
        measured = pair.measured
        assert isinstance(measured, Exchanged)
        if ensemble.draw.exchanges(number):
            field = ensemble.analysis.measured
            a, b = skies_of_pair(reconstructor.simulations, ensemble.draw.seed, number)
            a = a.with_field(field)
            b = b.with_fields_of(a)
            truth = reconstructor.true_modes((1, a.truth(field)))
            first = reconstructor.for_biases(a).estimate - pair.skies[0].estimate
            second = reconstructor.for_biases(b).estimate - pair.skies[1].estimate
            measured = replace(
                measured,
                n1=measured.n1 + measured.signal / 2,  # that signal is of the difference of two potentials
                signal=power(first, second),
                cross=power((first + second) / 2, truth),
                truth=power(truth),
            )
        return pair._replace(truths=power.each(np.zeros(())), measured=measured, kappas=None)


class SharedLensPairs(SwappedPairs):
    """For the MAP estimate, in which no leg can take another sky. The two skies of a pair have one φ."""

    @property
    def calibration(self) -> type[Calibration]:
        return BySharedLens

    def pair(self, reconstructor: SimulationReconstructor, number: int) -> Pair:
        a, b = skies_of_pair(reconstructor.simulations, reconstructor.ensemble.draw.seed, number)
        first, second = reconstructor.observed(a), reconstructor.observed(b.lensed_by(a))
        return shared_lens(reconstructor, first, second, reconstructor.true_modes((1, a.truth("kappa"))))

    def kappas(self, ensemble: Ensemble) -> Iterator[Sequence[TileMaps]]:
        simulations = ensemble.simulations()
        for number in range(self.count(ensemble)):
            kappa = skies_of_pair(simulations, ensemble.draw.seed, number)[0].truth("kappa")
            yield kappa, kappa


def internal_pairs(ensemble: Ensemble) -> PairScheme:
    if ensemble.analysis.measured != "kappa":
        return InjectedPairs()
    return SwappedPairs() if ensemble.analysis.abilities.bilinear else SharedLensPairs()
