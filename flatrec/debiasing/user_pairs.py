"""Pairs of the user's simulations: independent ones, or ones that share φ two by two."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flatrec.arrays import Array
from flatrec.debiasing.calibration import (
    ByArea,
    ByKappa,
    ByUsersPairs,
    ByUsersSharedLens,
    Calibration,
    Excess,
    Matched,
    SharedLens,
)
from flatrec.debiasing.ensemble import FEWEST_SIMS, Ensemble
from flatrec.debiasing.internal_pairs import exchanged, shared_lens
from flatrec.debiasing.pair_schemes import Pair, PairScheme
from flatrec.debiasing.reconstruction import Reconstruction
from flatrec.debiasing.reconstructor import SimulationReconstructor
from flatrec.debiasing.user_simulations import UserSimulations
from flatrec.domain.simulated import TileMaps
from flatrec.errors import InputError
from flatrec.options.declare import Settings
from flatrec.solvers.abilities import Abilities


@dataclass(frozen=True)
class UserPairs(PairScheme):
    simulations: UserSimulations

    @property
    def settings(self) -> Settings:
        return self.simulations.settings

    def count(self, ensemble: Ensemble) -> int:
        """None of them has a stand-in, for which flatrec would have to lens it."""
        return len(self.simulations) // self.SIMULATIONS

    def kappas(self, ensemble: Ensemble) -> Iterator[Sequence[TileMaps]]:
        for number in range(self.count(ensemble)):
            yield [self.simulations.kappa(ensemble.domain, index) for index in self._indices(number)]

    def _indices(self, number: int) -> range:
        return range(self.SIMULATIONS * number, self.SIMULATIONS * (number + 1))

    def _reconstructions(self, reconstructor: SimulationReconstructor, number: int) -> list[Reconstruction]:
        skies = self.simulations.observed(reconstructor.domain, self._indices(number))
        return [reconstructor.reconstruct(splits) for splits in skies]

    def _shared_kappa(self, reconstructor: SimulationReconstructor, index: int) -> TileMaps:
        """Of this simulation and the next."""
        domain, paths = reconstructor.domain, self.simulations.kappas[index : index + 2]
        kappa = self.simulations.kappa(domain, index)
        if paths[0] != paths[1]:
            other = self.simulations.kappa(domain, index + 1)
            if not np.array_equal(kappa[domain.best_tile], other[domain.best_tile]):
                raise InputError(
                    f"{paths[0]} and {paths[1]} differ, so their simulations are no pair. Check their order."
                )
        return kappa


class IndependentPairs(UserPairs):
    """The difference of two skies' estimates has no mean field, and its power beyond N0 is signal and N1."""

    @property
    def calibration(self) -> type[Calibration]:
        return ByKappa if self.simulations.kappas else ByArea

    def pair(self, reconstructor: SimulationReconstructor, number: int) -> Pair:
        power = reconstructor.power
        a, b = self._reconstructions(reconstructor, number)
        difference = a.estimate - b.estimate
        n0 = 2 * a.mixed_power(b)
        excess = power(difference) + a.offset + b.offset - 2 * n0
        if not self.simulations.kappas:
            return Pair((a, b), (a, b), n0, power.each(np.zeros(())), Excess(excess))
        first, second = (self.simulations.kappa(reconstructor.domain, index) for index in self._indices(number))
        truth = reconstructor.true_modes((1, first), (-1, second))
        measured = Matched(excess, power(difference, truth), power(truth))
        return Pair((a, b), (a, b), n0, reconstructor.true_modes((1, first), (1, second)), measured)


class PairsThatSharePhi(UserPairs):
    """Two such pairs are the four skies of `internal_pairs.py`, but that each has a CMB of its own."""

    SIMULATIONS = 4

    @property
    def calibration(self) -> type[Calibration]:
        return ByUsersPairs

    def pair(self, reconstructor: SimulationReconstructor, number: int) -> Pair:
        skies = aa, ba, bb, ab = self._reconstructions(reconstructor, number)
        if not self.simulations.kappas:
            nothing = reconstructor.power.each(np.zeros(aa.estimate[0].shape, complex))
            n0, measured = exchanged(reconstructor.power, aa, ab, ba, bb, nothing)
            truth = 2 * _fiducial_power(reconstructor)
            return Pair(skies, skies, n0, nothing, replace(measured, cross=truth, truth=truth))
        first, _, third, _ = self._indices(number)
        kappa_a, kappa_b = self._shared_kappa(reconstructor, first), self._shared_kappa(reconstructor, third)
        difference = reconstructor.true_modes((1, kappa_a), (-1, kappa_b))
        n0, measured = exchanged(reconstructor.power, aa, ab, ba, bb, difference)
        return Pair(skies, skies, n0, reconstructor.true_modes((2, kappa_a), (2, kappa_b)), measured)


class MapPairsThatSharePhi(UserPairs):
    @property
    def calibration(self) -> type[Calibration]:
        return ByUsersSharedLens

    def pair(self, reconstructor: SimulationReconstructor, number: int) -> Pair:
        a, b = self._reconstructions(reconstructor, number)
        if self.simulations.kappas:
            kappa = self._shared_kappa(reconstructor, self._indices(number)[0])
            return shared_lens(reconstructor, a, b, reconstructor.true_modes((1, kappa)))
        pair = shared_lens(reconstructor, a, b, reconstructor.power.each(np.zeros(a.estimate[0].shape, complex)))
        assert isinstance(pair.measured, SharedLens)
        truth = _fiducial_power(reconstructor)
        return pair._replace(measured=replace(pair.measured, cross=truth, truth=truth))


def user_pairs(simulations: UserSimulations, abilities: Abilities) -> PairScheme:
    if not simulations.paired:
        return IndependentPairs(simulations)
    if not abilities.bilinear:
        return MapPairsThatSharePhi(simulations)
    if len(simulations) < (fewest := 2 * FEWEST_SIMS):
        raise InputError(f"Errors need at least {fewest} simulations that share φ in pairs, not {len(simulations)}.")
    return PairsThatSharePhi(simulations)


def _fiducial_power(reconstructor: SimulationReconstructor) -> Array:
    """Of a true κ through the window, where the maps of that are not given."""
    return reconstructor.mean_square_window * reconstructor.bandpower_windows[1][reconstructor.rows.twin]
