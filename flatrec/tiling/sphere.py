"""HEALPix maps or alm, as the source of tiles."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import ducc0
import numpy as np

from flatrec.alm import lmax_of
from flatrec.arrays import Array
from flatrec.instrument.coverage import footprint_of
from flatrec.instrument.footprint import Footprint
from flatrec.io.healpix import Healpix
from flatrec.io.place import Place, SpherePlace
from flatrec.io.sphere import Sphere
from flatrec.options.maps import Coverage
from flatrec.reconstruct.observation import Observation
from flatrec.sky.grid import Grid
from flatrec.tiling.layout import Tile, angles

_SAMPLED = 128  # the Nside at which tiles are laid out


@dataclass(frozen=True, eq=False)
class WholeSphere:
    """`planes` are those of its Stokes maps that are in use, and results go on the pixels of `place`."""

    sphere: Sphere
    planes: slice
    place: SpherePlace

    def saved(self, folder: Path) -> Self:
        """The same, such that workers share one copy of it."""
        return replace(self, sphere=self.sphere.save(folder / "sphere"))

    @property
    def frame(self) -> str:
        return {"equatorial": "RA", "galactic": "GLON", "ecliptic": "ELON"}[self.sphere.signal.system]

    def samples(self) -> tuple[Array, float]:
        """Directions with data, and their spacing in degrees."""
        nside = self.sphere.band.nside or _SAMPLED
        coarse = Healpix(min(_SAMPLED, nside))
        chosen = np.arange(coarse.size)
        if (missing := self.sphere.signal.missing) is not None:
            held = np.zeros(coarse.size, bool)
            for first in range(0, missing.size, 2**21):
                pixels = first + np.flatnonzero(~missing[first : first + 2**21])
                held[coarse.base.vec2pix(Healpix(nside).base.pix2vec(pixels))] = True
            chosen = chosen[held]
        return coarse.directions(chosen), float(np.degrees(coarse.area**0.5))

    def sample(self) -> Array:
        """Enough of the data to tell them from others."""
        return self.sphere.signal.rings[:, ::97, ::97].round(1)

    def holds(self, directions: Array) -> Array:
        """Whether there are data in each."""
        if (missing := self.sphere.signal.missing) is None:
            return np.ones(directions.shape[1:], bool)
        return ~missing[Healpix(self.place.pixels.nside).containing(directions)]

    def first_map(self, directions: Array) -> Array:
        """T, or else Q, at the nearest samples; NaN where there are no data."""
        rings = self.sphere.signal.rings[self.planes][0]
        turn, (lon, lat) = rings.shape[1], angles(directions)
        rows, columns = np.round(np.array([np.pi / 2 - lat, lon]) * turn / (2 * np.pi)).astype(int)
        return np.where(self.holds(directions), rings[np.minimum(rows, len(rings) - 1), columns % turn], np.nan)

    def seen(self) -> Array:
        """Which of the place's pixels have data."""
        if (missing := self.sphere.signal.missing) is None:
            return np.ones(self.place.pixels.size, bool)
        return ~missing[self._order] if self.place.pixels.nested else ~missing

    def footprint(self, tile: Tile) -> Footprint | None:
        """None if the tile has no data."""
        geometry, sphere = tile.geometry, self.sphere
        mask, weights = sphere.mask(geometry) * ~sphere.signal.unseen(geometry), sphere.depth(geometry)
        depths = [] if weights is None else [each > 0 for each in (weights.t, weights.qq) if each is not None]
        if not np.all([mask > 0, *depths], axis=0).any():
            return None
        like = np.ones((len(sphere.signal.rings[self.planes]), *geometry.shape))
        footprint = footprint_of(geometry, Coverage(mask=mask), weights, [like], sphere.frame)
        if len(like) == 2 < len(sphere.signal.rings):
            footprint.require_ivar_of_p()
        return footprint

    def observed(self, tile: Tile, limit: float) -> Observation:
        """On the tile's pixels. The sphere was opened for this `limit`."""
        footprint = self.footprint(tile)
        assert footprint is not None
        return Observation(self.sphere.maps(tile.geometry).data[self.planes], footprint, Place.of(tile.geometry))

    def pixels_at(self, tile: Tile) -> Grid | None:
        return None

    def synthesised(self, alm: Array, spin: int = 0, threads: int = 1) -> Array:
        """Maps (n, size) on the place's pixels, with NaN where there were no data."""
        pixels = self.place.pixels
        rings = Healpix(pixels.nside).base.sht_info()
        maps = ducc0.sht.synthesis(
            alm=np.asarray(alm, np.complex64), spin=spin, lmax=lmax_of(alm), nthreads=threads, **rings
        )
        if (missing := self.sphere.signal.missing) is not None:
            maps[:, missing] = np.nan
        return maps[:, self._order] if pixels.nested else maps

    def polarization(self) -> Array:
        """The data's Q and U, as `synthesised` gives maps."""
        return self.sphere.polarization(self.place.pixels)

    def as_written(self, qu: Array) -> Array:
        return qu

    @cached_property
    def _order(self) -> Array:
        return self.place.pixels.base.nest2ring(np.arange(self.place.pixels.size))
