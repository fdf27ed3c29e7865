"""The lensed sky that a patch's maps hold, and the way back from modes to such maps."""

import numpy as np

from flatrec.arrays import Array
from flatrec.delensing.template import unlens
from flatrec.filtering.fourier import Fields
from flatrec.filtering.model import InverseCovariance
from flatrec.quadratic.filters import Filters
from flatrec.sky.fields import B, E, T
from flatrec.sky.grid import Band, to_qu
from flatrec.sky.matrix import multiply


class WienerFilter:
    """One exact filter, with all the B modes, serves φ, the template's E and the residual."""

    def __init__(self, filters: Filters, model: InverseCovariance):
        self.footprint, self.model, self._filters = filters.footprint, model, filters
        self.band = Band(self.footprint.padded.grid, model.assumed.lmax)

    def filter(self, maps: Array) -> Fields:
        """X̄."""
        return self._filters[self.model](self.footprint.pad(maps))

    def sky(self, filtered: Fields) -> Fields:
        """The Wiener-filtered lensed T, E and B."""
        column = multiply(self.model.wiener(self.band.l), {(i, 0): field for i, field in filtered.items()})
        return {i: field for (i, _), field in column.items()}

    def observed_b(self, band: Band, b: Array) -> Array:
        """The Q and U maps of B modes, with the beam in them."""
        return self._observed(band, np.array(to_qu(np.zeros(()), b, band.phase(2))))

    def scalar_b(self, band: Band, b: Array) -> Array:
        """The map of B modes themselves, with the beam in them."""
        return self.footprint.crop(band.synthesise(b * self.model.assumed.window(B, band.lx, band.ly)))

    def unlensing(self, filtered: Fields, out: Band, phi: Array) -> Array:
        """What inverse remapping of the Wiener-filtered sky adds to each of the observed Stokes maps."""
        sky, band = self.sky(filtered), self.band
        stokes = np.array([*([sky[T]] if T in sky else []), *to_qu(sky[E], sky[B], band.phase(2))])
        return self._observed(band, (unlens(band, stokes, out, phi) - stokes) * band.inside)

    def _observed(self, band: Band, modes: Array) -> Array:
        windows = [self.model.assumed.window(field, band.lx, band.ly) for field in (T, E, B)[-len(modes) :]]
        return self.footprint.crop(band.synthesise(modes * windows))
