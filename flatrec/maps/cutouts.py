"""Which pixels of a file to read: those of a region of the sky, or those that match another map."""

import math
from dataclasses import dataclass, replace

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.fits.images import Image
from flatrec.io.geometry import LAYOUTS, Geometry, Layout, pixel_sides
from flatrec.io.projection import Projection
from flatrec.maps.resampling import column_of, default_pixel

Region = tuple[float, float, float, float]
"""(ra_min, ra_max, dec_min, dec_max) in degrees."""

Pixel = float | tuple[float, float] | None
"""A size in arcmin, or (dy, dx); None leaves it to the header."""

# In pixels. Headers rounded to single precision agree to this, and half a pixel is far beyond it.
_LATTICE_TOLERANCE = 0.02


@dataclass(frozen=True)
class Cutout:
    """A rectangle of a file's pixels, which may run over the seam of a map that circles the sky."""

    start: tuple[int, int]
    size: tuple[int, int]
    layout: Layout
    turn: tuple[int, int] = (0, 0)

    def read(self, image: Image) -> Array:
        """In canonical orientation."""
        rows, columns = map(_ranges, self.start, self.size, self.turn)
        return self.layout.to_canonical(np.block([[image.read(y, x) for x in columns] for y in rows]))


def locate(
    image: Image, pixel_arcmin: Pixel, periodic: bool, region: Region | None, notes: list[str] | None = None
) -> tuple[Geometry, Cutout]:
    """The patch that is asked of an image, and its pixels there. What was assumed is added to `notes`."""
    notes, header, source = [] if notes is None else notes, image.header, image.source
    periodic = periodic or ("FLATREC" in header and header.get("PERIODIC") is True)
    projection = Projection.from_header(header, source)
    if region is not None and (periodic or projection is None):
        why = "is taken as periodic, and a part of it would not be" if periodic else "has no WCS to find it by"
        raise InputError(f"A region cannot be cut from {source}, which {why}. Leave out --region.")
    if projection is None:
        geometry = _unplaced(image, pixel_arcmin, periodic, notes)
    else:
        geometry = Geometry(projection, image.shape, periodic)
    if region is None:
        cutout = Cutout((0, 0), image.shape, geometry.layout)
    else:
        geometry, cutout, clipped = cut_region(geometry, region, source)
        if clipped:
            notes.append(f"The region reaches beyond {source}, and is cut at the map's edge.")
    if pixel_arcmin is not None and not any(
        np.allclose(pixel_sides(pixel_arcmin), sides, rtol=0.01)
        for sides in (geometry.pixel_arcmin, geometry.projection.nominal_arcmin)
    ):
        dy, dx = geometry.pixel_arcmin
        raise InputError(
            f"The header of {source} gives pixels of {dy:.4g} × {dx:.4g} arcmin, not {pixel_arcmin}. "
            "Leave out --pixel, or mend the header."
        )
    return geometry, cutout


def _unplaced(image: Image, pixel_arcmin: Pixel, periodic: bool, notes: list[str]) -> Geometry:
    """A patch on the equator for a map with no sky coordinates, or with pixell's plain ones."""
    steps = [image.header.get(f"CDELT{axis}", 1) for axis in (2, 1)]
    in_degrees = str(image.header.get("CUNIT1", "")).lower() in ("", "deg", "degree", "degrees")
    if in_degrees and all(isinstance(step, float) and 0 < abs(step) < 1 for step in steps):
        notes.append(f"{image.source} names no projection: CDELT is taken as degrees of RA and Dec on the equator.")
        geometry = Geometry.patch(image.shape, (60 * abs(steps[0]), 60 * abs(steps[1])), periodic=periodic)
        cards = dict(geometry.projection.cards) | {"CDELT2": steps[0], "CDELT1": steps[1]}
        return replace(geometry, projection=Projection(tuple(cards.items())), placed=False)
    side = image.header.get("ANGLE")
    if pixel_arcmin is None and isinstance(side, float) and 0 < side < 90 and image.shape[0] == image.shape[1]:
        notes.append(f"The card ANGLE of {image.source} is taken as its side in degrees, as LensTools writes it.")
        pixel_arcmin = 60 * side / image.shape[0]
    if pixel_arcmin is None:
        raise InputError(f"There is no WCS in {image.source}. Give its pixel size in arcmin: --pixel, or pixel_arcmin.")
    notes.append(f"With no WCS in {image.source}, RA is taken to fall with the column and Dec to rise with the row.")
    return replace(Geometry.patch(image.shape, pixel_arcmin, periodic=periodic), placed=False)


def cut_region(whole: Geometry, region: Region, source: str) -> tuple[Geometry, Cutout, bool]:
    """The smallest rectangle with every pixel of the region, and whether the map's edge cut it short."""
    ra, dec = _outline(region)
    shape, turn = np.array(whole.file_shape), _turn(whole.projection, whole.file_shape)
    outline = whole.projection.pixel(np.radians(ra), np.radians(dec), near=shape / 2)
    # A centre on the boundary counts as inside, whatever the rounding.
    wanted = np.array([np.ceil(outline.min(axis=1) - 1e-6), np.floor(outline.max(axis=1) + 1e-6) + 1])
    held = np.where(turn, wanted, np.clip(wanted, 0, shape))
    # TAN and SIN also put the far side of the sky on the plane.
    returned = whole.projection.sky(*outline)[1]
    if not ((held[1] - held[0] >= 4).all() and np.allclose(returned, np.radians(dec), atol=1e-6)):
        lon, lat = np.degrees(whole.projection.sky(*((shape - 1) / 2)))
        raise InputError(
            f"The region {region} holds too little of {source}, centred on ({lon:.2f}°, {lat:.2f}°). "
            "Give ra_min, ra_max, dec_min, dec_max in degrees."
        )
    start, size = _pair(held[0]), _pair(held[1] - held[0])
    geometry = Geometry(whole.projection.shifted(*start).within_turn(size), size)
    return geometry, Cutout(start, size, geometry.layout, turn), bool((abs(held - wanted) > 1).any())


def sphere_patch(image: Image, pixel_arcmin: Pixel, periodic: bool, region: Region | None) -> Geometry:
    """The smallest ZEA patch in RA and Dec that holds a region of a HEALPix map or of alm, with north up."""
    if periodic or region is None:
        remedy = "Leave out --periodic" if periodic else "Choose a patch of it with --region"
        raise InputError(f"{image.source} is a HEALPix map or an alm file, and covers the sphere. {remedy}.")
    ra, dec = _outline(region, caps=True)
    sides = pixel_sides(default_pixel(column_of(image)) if pixel_arcmin is None else pixel_arcmin)
    lon, lat = (ra.min() + ra.max()) / 2, (dec.min() + dec.max()) / 2

    def reach(lat: float) -> Array:
        plane = Geometry.patch((1, 1), sides, centre=(lon, lat), projection="ZEA").projection
        return plane.pixel(np.radians(ra), np.radians(dec), near=(0, 0))

    if np.ptp(ra) == 360:
        lat = math.copysign(90, lat)
    else:
        # Parallels curve, so the middle of the rows is poleward of the middle Dec.
        for _ in range(4):
            rows = reach(lat)[0]
            lat = float(np.clip(lat + (rows.min() + rows.max()) / 2 * sides[0] / 60, -90, 90))
    shape = np.ceil(2 * abs(reach(lat)).max(axis=1) - 1e-6)
    if not (shape.min() >= 4 and np.hypot(*(shape * sides)) / 2 < 60 * 100):
        raise InputError(
            f"The region {region} is under 4 pixels of {max(sides):.4g} arcmin across, or far too wide for one "
            "flat patch. Give ra_min, ra_max, dec_min, dec_max in degrees."
        )
    return Geometry.patch(_pair(shape), sides, centre=(round(lon, 9), round(lat, 9)), projection="ZEA")


def _outline(region: Region, *, caps: bool = False) -> tuple[Array, Array]:
    """RA and Dec in degrees around a region. With `caps`, it may be all that lies around one pole."""
    try:
        ra_min, ra_max, dec_min, dec_max = map(float, region)
    except (TypeError, ValueError):
        raise InputError(f"A region is ra_min, ra_max, dec_min, dec_max in degrees, not {region!r}.") from None
    width = (ra_max - ra_min) % 360
    if cap := caps and ra_max - ra_min == 360 and (dec_min == -90) != (dec_max == 90):
        ra_min, width = 0.0, 360.0
    if not ((cap or 0 < width <= 180) and -90 <= dec_min < dec_max <= 90):
        raise InputError(
            f"The region {region} is not ra_min, ra_max, dec_min, dec_max: RA must rise by at most 180° "
            "(350, 10 crosses zero), and Dec must rise."
        )
    corners = np.arange(5), np.linspace(0, 4, 1025)
    ra = ra_min + width * np.interp(corners[1], corners[0], [0, 1, 1, 0, 0])
    dec = np.interp(corners[1], corners[0], [dec_min, dec_min, dec_max, dec_max, dec_min])
    return ra, dec


def cut_like(image: Image, like: Geometry) -> Cutout:
    """The pixels of `image` that are those of `like`. With no WCS, it is laid out as the map's file."""
    projection = Projection.from_header(image.header, image.source)
    if image.shape == like.file_shape and projection in (None, like.projection):
        return Cutout((0, 0), image.shape, like.layout)
    problem = f"{image.source} is on another geometry than the map"
    remedy = "Put it on the map's pixels, for instance with pixell's enmap.project."
    if projection is None:
        raise InputError(f"{problem}: it has no WCS, and {image.shape} pixels for {like.file_shape}. {remedy}")
    # A mask that was made from a map's pixels has often lost the equinox on the way.
    lost_equinox = not projection.states_frame and like.projection.frame.startswith(f"{projection.frame} (FK5")
    if projection.frame != like.projection.frame and not lost_equinox:
        raise InputError(f"{problem}: its longitude is {projection.frame}, not {like.projection.frame}. {remedy}")
    row, column = (each.ravel() for each in np.meshgrid(*(np.linspace(0, n - 1, 5).round() for n in like.shape)))
    ours, middle = like.layout.file_pixel(row, column, like.shape), [row.size // 2]
    directions = like.projection.directions(*ours)
    lon, lat = like.projection.sky(*ours)
    anchor = projection.pixel(lon[middle], lat[middle], near=np.array(image.shape) / 2)
    tolerance = _LATTICE_TOLERANCE * np.radians(min(like.pixel_arcmin) / 60)
    for layout in LAYOUTS:
        theirs = np.array(layout.file_pixel(row, column, like.shape))
        start = np.round(anchor - theirs[:, middle])
        if np.linalg.norm(projection.directions(*(theirs + start)) - directions, axis=0).max() < tolerance:
            cutout = Cutout(_pair(start[:, 0]), layout.swap(*like.shape), layout, _turn(projection, image.shape))
            for first, size, turn, length in zip(cutout.start, cutout.size, cutout.turn, image.shape, strict=True):
                if not turn and not 0 <= first <= length - size:
                    raise InputError(f"{problem}: it covers only part of the map, or none. {remedy}")
            return cutout
    raise InputError(f"{problem}: its pixels differ in size, position or projection. {remedy}")


def _turn(projection: Projection, shape: tuple[int, int]) -> tuple[int, int]:
    """The pixels in a turn, along an axis that the map goes all the way round; otherwise 0."""
    period = projection.period
    return _pair(np.where((abs(period - period.round()) < 1e-3) & (period.round() <= shape), period.round(), 0))


def _ranges(start: int, size: int, turn: int) -> list[slice]:
    start = start % turn if turn else start
    if turn and start + size > turn:
        return [slice(start, turn), slice(0, start + size - turn)]
    return [slice(start, start + size)]


def _pair(values: Array) -> tuple[int, int]:
    return int(values[0]), int(values[1])
