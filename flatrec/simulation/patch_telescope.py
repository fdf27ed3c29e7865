"""How one band observes the flat skies that a simulator has lensed for several."""

import numpy as np

from flatrec.arrays import Array, Normals
from flatrec.instrument.draws import noise_draws
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.footprint import Footprint
from flatrec.simulation.simulator import Simulator


class PatchTelescope:
    """Its maps have the simulator's fields and pixels, and the band's own `footprint` and `experiment`."""

    def __init__(self, footprint: Footprint, experiment: Experiment, simulator: Simulator):
        self._footprint, self._band, self._threads = footprint, simulator.band, simulator.threads
        fields, band = simulator.fields, simulator.band
        experiment = footprint.calibrated(experiment, fields)
        self._stokes = slice(fields[0], fields[-1] + 1)
        self._windows = np.array([experiment.window(field, band.lx, band.ly, band.grid) for field in fields], "f")
        self._noise = noise_draws(footprint.embedded(band.grid), experiment, fields)

    def observe(self, modes: Array) -> Array:
        """From the modes of a sky's T, Q and U, with no noise."""
        beamed = self._band.take(modes[self._stokes]) * self._windows
        return self._footprint.masked(self._band.synthesise(beamed, threads=self._threads))

    def noise(self, rng: np.random.Generator, atmosphere: Normals | None = None) -> Array:
        return self._footprint.masked(self._noise(rng, atmosphere))
