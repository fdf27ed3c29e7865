"""How a pair of simulations measures the biases of a spectrum: the common form of all the schemes."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

from flatrec.arrays import Array
from flatrec.debiasing.calibration import Calibration
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.reconstruction import Reconstruction
from flatrec.debiasing.reconstructor import SimulationReconstructor
from flatrec.domain.simulated import TileMaps
from flatrec.io.store.records import Record
from flatrec.options.declare import Settings


class Pair(NamedTuple):
    """What one task's simulations give.

    skies: their reconstructions, for the data's N0.
    as_data: the same skies as the data would see them, for the mean field and the covariance.
    truths: for each estimator, the sum of their true modes, as far as that is known.
    measured: the record for their calibration.
    kappas: the true maps of the first two, if they are independent and known.
    """

    skies: Sequence[Reconstruction]
    as_data: Sequence[Reconstruction]
    n0: Array
    truths: Sequence[Array]
    measured: Record
    kappas: Sequence[TileMaps] | None = None


class PairScheme(ABC):
    SIMULATIONS: ClassVar[int] = 2
    """In each task."""

    @property
    @abstractmethod
    def calibration(self) -> type[Calibration]: ...

    @property
    def settings(self) -> Settings:
        return {}

    def count(self, ensemble: Ensemble) -> int:
        """The number of its tasks."""
        return ensemble.fully_solved // self.SIMULATIONS

    @abstractmethod
    def pair(self, reconstructor: SimulationReconstructor, number: int) -> Pair: ...

    @abstractmethod
    def kappas(self, ensemble: Ensemble) -> Iterator[Sequence[TileMaps]]:
        """For each task, the true κ of its skies."""
