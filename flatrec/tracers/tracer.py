"""A tracer's map, ready for cross-spectra and for delensing."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.maps.resampling import Band


@dataclass(frozen=True, eq=False)
class Tracer:
    """Canonical maps (ny, nx). `values` are 0 where the `mask` is, and have a mean of 0 under it.

    mask: a weight from 0 to 1; for counts, their completeness.
    band: the multipoles and the pixel window of a map that was resampled from the sphere.
    mean_count: that of a pixel, if the map held counts and is now their overdensity.
    notes: sentences on what was assumed in reading it from the `files`, which include that of its mask.
    mean_mask: the mask's mean over the survey's pixels with data, if these maps are only a part of those.
    """

    name: str
    values: Array
    mask: Array
    band: Band | None = None
    mean_count: float | None = None
    notes: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()
    mean_mask: float | None = None

    def without_maps(self) -> Self:
        """What it is, for when its maps have been cut into tiles."""
        return replace(self, values=np.zeros((0, 0)), mask=np.zeros((0, 0)))

    @property
    def band_limit(self) -> float:
        """The last multipole that it holds faithfully; infinite for a map that came on the CMB's own pixels."""
        return np.inf if self.band is None else self.band.faithful

    def pixel_window(self, size: int) -> Array:
        """What resampling left of each of the sky's multipoles L = 0, 1, …, size − 1."""
        window = np.ones(size)
        if self.band is not None:
            window[self.band.limit + 1 :] = 0
            if self.band.nside is not None:
                window[: self.band.limit + 1] = self.band.pixel_window[:size]
        return window

    @property
    def delensing_weight(self) -> Array:
        """The root of the mask, with a mean square of 1 over all the survey's data.

        Under this weight, the shot noise of a survey with that completeness is even, and is that of its mean density.
        """
        if not self.mask.any():
            return self.mask
        mean = self.mask[self.mask > 0].mean() if self.mean_mask is None else self.mean_mask
        return np.sqrt(self.mask / mean)

    def for_delensing(self) -> Array:
        """The values under that weight, and NaN where there are no data."""
        return np.where(self.mask > 0, self.delensing_weight * self.values, np.nan)
