"""A few maps, thinned to the size at which a report shows them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
from astropy.io import fits

from flatrec.arrays import Array
from flatrec.io.celestial import ECLIPTIC, EQUATORIAL, GALACTIC
from flatrec.io.geometry import Geometry
from flatrec.io.projection import Projection
from flatrec.io.sky_frames import frame_cards
from flatrec.io.store.records import Record
from flatrec.maps.place import Place, SpherePlace
from flatrec.report.plots import sky_maps

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PIXELS = 800


def thinning(shape: Sequence[int]) -> int:
    """How many of a map's pixels, each way, one of its picture's stands for."""
    return -(-max(shape) // _MOST_PIXELS)


def thinned(image: Array) -> Array:
    """A copy with no more pixels than a figure has."""
    step = thinning(image.shape)
    return np.array(image[::step, ::step], np.float32)


@dataclass(frozen=True)
class Picture(Record):
    """`images` (titles, ny, nx) are NaN where there are no data, and `pixel` is (dy, dx) in arcmin.

    wcs: the FITS header that puts the images' own pixels on the sky, if they have a place there.
    """

    titles: Array
    images: Array
    pixel: Array
    wcs: Array | None = None

    @classmethod
    def showing(
        cls, images: Mapping[str, Array], seen: Array, pixel_arcmin: Sequence[float], geometry: Geometry | None = None
    ) -> Self:
        """The `images` may have been thinned already. The `geometry` is that of `seen`."""
        small = np.where(thinned(seen) > 0, [thinned(image) for image in images.values()], np.nan)
        step = thinning(seen.shape)
        return cls(np.array(list(images)), small, np.multiply(pixel_arcmin, step), wcs_of(geometry, step))

    @classmethod
    def of_written(cls, images: Mapping[str, Array], place: Place | SpherePlace) -> Self:
        """For a folder whose own picture is missing."""
        shown = {title: place.shown(image) for title, image in images.items()}
        first, pixel = next(iter(shown.values()))
        images = {title: image for title, (image, _) in shown.items()}
        return cls.showing(images, np.isfinite(first), pixel, shown_geometry(place))

    def drawing(self, unit: str, *, share: bool = True) -> "Figure":
        """Its axes' data coordinates are the images' columns and rows."""
        images = dict(zip(self.titles.tolist(), self.images, strict=True))
        geometry = self.geometry()
        wcs = None if geometry is None else geometry.projection.wcs
        return sky_maps(images, self.pixel.tolist(), unit, share=share, wcs=wcs)

    def geometry(self) -> Geometry | None:
        """That of the images' own pixels."""
        if self.wcs is None:
            return None
        projection = Projection.from_header(dict(fits.Header.fromstring(str(self.wcs))), "report.npz")
        return None if projection is None else Geometry(projection, self.images.shape[1:])


def wcs_of(geometry: Geometry | None, step: int = 1) -> Array | None:
    """A Picture's, for every `step`-th canonical pixel. A periodic patch is exactly flat, and so is not on the sky."""
    if geometry is None or geometry.periodic or not geometry.placed:
        return None
    wcs = geometry.projection.within_turn(geometry.file_shape).wcs
    # In FITS's order, which is column and then row: the first pixel, and one step along each of the picture's axes.
    rows, columns = geometry.layout.file_pixel(np.array([0, 0, step]), np.array([0, step, 0]), geometry.shape)
    origin = np.array([columns[0], rows[0]])
    steps = np.array([columns[1:], rows[1:]]) - origin[:, None]
    header = wcs.to_header()
    matrix = wcs.pixel_scale_matrix @ steps
    reference = np.linalg.solve(steps, wcs.wcs.crpix - 1 - origin) + 1
    for i in range(2):
        header[f"CRPIX{i + 1}"], header[f"CDELT{i + 1}"] = reference[i], 1.0
        header.update({f"PC{i + 1}_{j + 1}": matrix[i, j] for j in range(2)})
    return np.array(header.tostring())


def plate_carree(lon: Array, lat: Array, frame: str) -> Geometry:
    """For columns and rows at evenly spaced, falling longitudes and rising latitudes, in degrees.

    frame: the name of the longitude, as a Projection gives it.
    """
    name = frame.split()[0]
    lon_type, lat_type = ("RA--", "DEC-") if name == "RA" else (name, name[:-2] + "AT")
    lon_step, lat_step = float(lon[1] - lon[0]), float(lat[1] - lat[0])
    cards: dict[str, str | float] = {
        "CTYPE1": f"{lon_type}-CAR",
        "CRVAL1": float(lon.mean() % 360),
        "CRPIX1": (len(lon) + 1) / 2,
        "CDELT1": lon_step,
        "CTYPE2": f"{lat_type}-CAR",
        "CRVAL2": 0.0,
        "CRPIX2": float(1 - lat[0] / lat_step),
        "CDELT2": lat_step,
    }
    cards |= {key: value for key, value in frame_cards(frame).items() if key in ("RADESYS", "EQUINOX")}
    return Geometry(Projection(tuple(sorted(cards.items()))), (len(lat), len(lon)))


def shown_geometry(place: Place | SpherePlace) -> Geometry | None:
    """That of the images that the place's `shown` gives."""
    if isinstance(place, Place):
        return place.header
    frame = {EQUATORIAL: "RA", GALACTIC: "GLON", ECLIPTIC: "ELON"}[place.pixels.system]
    return plate_carree(np.arange(179.75, -180, -0.5), np.arange(-89.75, 90, 0.5), frame)
