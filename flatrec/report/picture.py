"""A few maps, thinned to the size at which a report shows them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np

from flatrec.arrays import Array
from flatrec.io.place import Place, SpherePlace
from flatrec.io.records import Record
from flatrec.report.plots import sky_maps

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PIXELS = 800


def thinned(image: Array) -> Array:
    """A copy with no more pixels than a figure has."""
    step = -(-max(image.shape) // _MOST_PIXELS)
    return np.array(image[::step, ::step], np.float32)


@dataclass(frozen=True)
class Picture(Record):
    """`images` (titles, ny, nx) are NaN where there are no data, and `pixel` is (dy, dx) in arcmin."""

    titles: Array
    images: Array
    pixel: Array

    @classmethod
    def showing(cls, images: Mapping[str, Array], seen: Array, pixel_arcmin: Sequence[float]) -> Self:
        """The `images` may have been thinned already."""
        small = np.where(thinned(seen) > 0, [thinned(image) for image in images.values()], np.nan)
        return cls(np.array(list(images)), small, np.multiply(pixel_arcmin, seen.shape) / small.shape[1:])

    @classmethod
    def of_written(cls, images: Mapping[str, Array], place: Place | SpherePlace) -> Self:
        """For a folder whose own picture is missing."""
        shown = {title: place.shown(image) for title, image in images.items()}
        first, pixel = next(iter(shown.values()))
        return cls.showing({title: image for title, (image, _) in shown.items()}, np.isfinite(first), pixel)

    def drawing(self, unit: str, *, share: bool = True) -> "Figure":
        images = dict(zip(self.titles.tolist(), self.images, strict=True))
        return sky_maps(images, self.pixel.tolist(), unit, share=share)
