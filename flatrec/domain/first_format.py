"""How release 0.2 simulated a tiled survey, so that the campaigns which it began go on as they were begun.

It evaluated signal and noise straight on the tiles' pixels, and so had no splits, measured noise or 2-D tables.
"""

import numpy as np

from flatrec.alm import lmax_of, multipoles, truncated
from flatrec.arrays import Array
from flatrec.domain.join import TilePoints
from flatrec.domain.pixels import Instrument
from flatrec.simulation.curved import noise_alm, noise_power
from flatrec.sky.fields import B, E, T


class TileTelescope:
    """As a `Telescope`, whose pixels are those of all the tiles, one after another."""

    def __init__(self, points: TilePoints, instrument: Instrument, lmax: int):
        self.experiment, self._fields = instrument.experiment, instrument.fields
        self._points, self._lmax, self._uneven = points, lmax, instrument.mean_ivar is not None
        rms = [
            coverage.footprint(instrument.mean_ivar).relative_rms(self._fields) * np.ones(coverage.mask.shape)
            for coverage in instrument.coverages
        ]
        self._rms = np.concatenate([each.reshape(len(self._fields), -1) for each in rms], axis=1)

    def observe(self, teb: Array) -> Array:
        teb = truncated(teb, self._lmax)
        lmax = lmax_of(teb)
        for field in self._fields:
            teb[field] *= self.experiment.isotropic_window(field, np.arange(lmax + 1.0))[multipoles(lmax)]
        return self._points.stokes(teb, self._fields)

    def noise(self, rng: np.random.Generator) -> Array:
        """One field for all the tiles, so that they agree where they overlap. Part of it follows each one's depth."""
        experiment = self.experiment
        total = noise_power(experiment, self._fields, self._lmax)
        following = total
        if self._uneven and not experiment.noise_follows_ivar:
            floor = np.array([[experiment.white_noise(i) if i in self._fields else 0] for i in (T, E, B)])
            following = np.minimum(floor, total)
        noise = self._rms * self._points.stokes(noise_alm(following, rng), self._fields)
        if (total > following).any():
            noise += self._points.stokes(noise_alm(total - following, rng), self._fields)
        return noise
