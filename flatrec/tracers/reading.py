"""Tracers and their masks, from files or arrays to the pixels of a flat patch."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import cast

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.instrument.coverage import files_in
from flatrec.io.celestial import system_of
from flatrec.io.geometry import Geometry
from flatrec.io.spheres.files import unseen
from flatrec.maps.depth import mask_images
from flatrec.maps.place import Place
from flatrec.maps.reading import read_scalar, read_weights
from flatrec.maps.resampling import column_of, pixels_of, with_system
from flatrec.maps.sphere import is_sphere
from flatrec.maps.sphere_maps import single_image
from flatrec.options.kinds import Images
from flatrec.tracers.adjacency import image_adjacency
from flatrec.tracers.cleaning import clean, no_signal
from flatrec.tracers.sphere import SphereTracer, flat_mask_on, healpix_mask_on, open_sphere
from flatrec.tracers.tracer import Tracer

LEAST_OVERLAP = 0.01  # of the CMB's area


def read_tracers(images: Sequence[Images], masks: Sequence[Images], place: Place, seen: Array) -> tuple[Tracer, ...]:
    """With no mask, one for all, or one for each. The CMB's maps lie at this `place`, and have data where `seen`."""
    return tuple(_read(name, image, mask, place, seen) for name, image, mask in with_masks(images, masks))


def with_masks(images: Sequence[Images], masks: Sequence[Images]) -> Iterator[tuple[str, Images, Images | None]]:
    """Each tracer's name, map and mask."""
    if len(masks) not in (0, 1, len(images)) or (len(masks) and not len(images)):
        raise InputError(f"There are {len(masks)} tracer masks for {len(images)} tracers. Give one, or one for each.")
    for number, image in enumerate(images):
        name = str(next(iter(files_in(image)), f"tracer {number + 1}"))
        yield name, image, masks[number % len(masks)] if len(masks) else None


def _read(name: str, image: Images, mask_source: Images | None, place: Place, seen: Array) -> Tracer:
    mask = np.ones(place.shape)
    if mask_source is not None:
        mask = read_weights(cast(Array, mask_source), place.geometry).min(axis=0)

    band = None
    if place.header is not None and is_sphere(cast(Array, image)):
        signal, mean_count, notes = _on_sphere(name, image, mask_source, mask, place.header)
        values = signal.on(place.header)[0]
        band = signal.band
    else:
        values, mean_count, notes = clean(name, _flat_values(image, place), mask, image_adjacency(place.shape))

    mask = np.where(np.isfinite(values), mask, 0)
    observed = mask > 0
    if np.mean(observed[seen]) < LEAST_OVERLAP or np.ptp(values[observed & seen]) == 0:
        raise no_signal(name)
    mean = np.average(values[observed], weights=mask[observed])
    files = tuple(Path(path) for path in (*files_in(image), *files_in(mask_source)))
    return Tracer(name, np.where(observed, values - mean, 0), mask / mask.max(), band, mean_count, notes, files)


def _flat_values(image: Images, place: Place) -> Array:
    """With NaN where there are no data."""
    if place.header is not None:
        return read_scalar(cast(Array, image), place.header, missing=np.nan)
    if files_in(image):
        raise InputError(
            "A tracer file needs the CMB's place on the sky. Give the CMB as a file too, or both as arrays."
        )
    values: Array = np.ma.filled(np.ma.asarray(image, float), np.nan)
    if values.shape != place.shape:
        raise InputError(f"A tracer has the shape {values.shape}, and not the CMB's {place.shape}. Cut it to that.")
    return np.where(unseen(values), np.nan, values)


def _on_sphere(
    name: str, source: Images, mask_source: Images | None, flat_mask: Array, geometry: Geometry
) -> SphereTracer:
    system_of(geometry)  # refuses a map with no place on the sphere, before the transform
    image = with_system(single_image(cast(Array, source)), geometry.cut_from)
    mask = None
    if mask_source is not None and column_of(image).nside is not None:
        pixels = pixels_of(column_of(image))
        planes = mask_images(cast(Array, mask_source))
        if all(plane.sphere is not None and plane.sphere.nside for plane in planes):
            # The same default as in `read_weights`, so that both readings put the mask in one place.
            mask = healpix_mask_on(pixels, [with_system(plane, geometry.cut_from) for plane in planes])
        else:
            mask = flat_mask_on(pixels, flat_mask, geometry)
    return open_sphere(name, image, mask, geometry.pixel_arcmin)
