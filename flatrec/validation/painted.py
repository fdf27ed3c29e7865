"""The bias from painted foregrounds, which each band observes and which are then combined as the data are.

Noise and Gaussian foregrounds are left out of the data here. They add nothing to the mean of any term of the bias, but
much to its scatter.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from flatrec.arrays import Array
from flatrec.debiasing.power import BinnedPower
from flatrec.domain.band_simulations import BandSimulations
from flatrec.quadratic.pipeline import Filtered, Pipeline
from flatrec.simulation.gaussian import Stream
from flatrec.simulation.given import GivenSky, twin
from flatrec.simulation.painting import Painter
from flatrec.simulation.simulator import Realisation
from flatrec.validation.contamination import SourceBiases, source_biases


@dataclass(frozen=True, eq=False)
class PaintedSky:
    """The modes of `phi`, of the `lensed` CMB, and by band of the `painted` foregrounds and their `gaussian` twin."""

    phi: Array
    lensed: Array
    painted: Array
    gaussian: Array

    @classmethod
    def of(cls, sky: Realisation, painter: Painter, lenses: GivenSky, index: int) -> Self:
        """The CMB of this `sky`, behind the lens of this `index`."""
        sky, components = painter(sky.lensed_by(lenses.lens(sky, index)))
        painted = painter.in_bands(components)
        # All bands get the same phases, so the twin has every cross-spectrum between them too.
        gaussian = twin(painted, sky.simulator.skies.band, sky.generator(Stream.GAUSSIAN_SOURCES))
        return cls(sky.phi, sky.lensed, painted, gaussian.astype(painted.dtype))

    def biases(self, simulations: BandSimulations, pipeline: Pipeline, power: BinnedPower) -> SourceBiases:
        """Any cleaned map keeps what its own weights leave of the foregrounds."""

        def filtered(by_band: Sequence[Array] | Array) -> Filtered:
            maps = [telescope.observe(modes) for telescope, modes in zip(simulations.telescopes, by_band, strict=True)]
            return pipeline.filter(*simulations.combined(maps).on_tile(0))

        data = filtered([self.lensed] * len(self.painted))
        foregrounds = filtered(self.painted), filtered(self.gaussian)
        return source_biases(pipeline, power, data, foregrounds, pipeline.out.take(self.phi))[1]
