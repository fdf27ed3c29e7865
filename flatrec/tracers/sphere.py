"""Tracers on the sphere. They are cleaned on their own pixels, since resampling hides fill values and counts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.fits.images import Image
from flatrec.io.geometry import Geometry
from flatrec.io.healpix import Healpix, chunks
from flatrec.maps.resampling import Band, Signal, band_limit, column_of, pixels_of, probes, scalar_signal
from flatrec.tracers.adjacency import healpix_adjacency
from flatrec.tracers.cleaning import clean


class SphereTracer(NamedTuple):
    """The `signal`, from which flat patches are cut. The rest is as in `Tracer`."""

    signal: Signal
    mean_count: float | None
    notes: tuple[str, ...]


def open_sphere(name: str, image: Image, mask: Array | None, pixel_arcmin: tuple[float, float]) -> SphereTracer:
    """From a HEALPix map or alm with a coordinate system. The `mask` is on that map's own pixels."""
    column = column_of(image)
    if column.nside is None:
        signal = scalar_signal(image, pixel_arcmin)
        return SphereTracer(signal, None, (f"{name} is resampled from its alm, up to L = {signal.band.limit}.",))
    pixels = pixels_of(column)
    if mask is None:
        mask = np.ones(pixels.size, np.float32)
    cleaned = clean(name, column.load(), mask, healpix_adjacency(pixels))
    rings = pixels.in_rings(cleaned.values.astype(np.float32))
    band = Band(band_limit(column, pixel_arcmin), column.nside)
    signal = Signal.of_maps(rings[None], 0.0, np.isnan(rings), band, pixels.system)
    note = f"{name} has Nside {column.nside}: it is used up to L = {band.faithful}, and has HEALPix's pixel window."
    return SphereTracer(signal, cleaned.mean_count, (*cleaned.notes, note))


def healpix_mask_on(pixels: Healpix, planes: Sequence[Image]) -> Array:
    """The least of HEALPix masks that have a system, on other pixels. A finer one is averaged, as a completeness is."""
    return np.min([_regraded(plane, pixels) for plane in planes], axis=0)


def flat_mask_on(pixels: Healpix, mask: Array, geometry: Geometry) -> Array:
    """The mean of a flat mask over each HEALPix pixel; 0 beyond the patch."""
    total = np.zeros(pixels.size, np.float32)
    samples = np.zeros(pixels.size, np.float32)
    for under in probes(pixels, geometry):
        np.add.at(total, under, mask.astype(np.float32))
        np.add.at(samples, under, np.float32(1))
    return total / np.maximum(samples, 1)


def _regraded(image: Image, pixels: Healpix) -> Array:
    own = pixels_of(column_of(image))
    values = column_of(image).load()
    if np.isinf(values).any() or not (values > 0).any() or np.nanmin(values) < -1e-6 * np.nanmax(values):
        raise InputError(f"{image.source} is no mask: it is negative or infinite in places, or nowhere positive.")
    values = np.where(values > 0, values, 0).astype(np.float32)
    if own == pixels:
        return values
    mask = np.zeros(pixels.size, np.float32)
    if own.nside <= pixels.nside:
        for part in chunks(pixels.size):
            mask[part] = values[own.containing(pixels.directions(np.arange(part.start, part.stop)))]
        return mask
    samples = np.zeros(pixels.size, np.float32)
    for part in chunks(own.size):
        parents = pixels.containing(own.directions(np.arange(part.start, part.stop)))
        np.add.at(mask, parents, values[part])
        np.add.at(samples, parents, np.float32(1))
    return mask / np.maximum(samples, 1)
