"""Tracers for HEALPix data: each is cleaned on its own pixels, and then put on the tiles."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from flatrec.arrays import Array
from flatrec.domain.sphere import SpherePixels
from flatrec.domain.tiled import TiledDomain
from flatrec.errors import InputError
from flatrec.instrument.coverage import files_in, listed
from flatrec.maps.depth import mask_images
from flatrec.maps.resampling import column_of, pixels_of, with_system
from flatrec.maps.sphere import is_sphere
from flatrec.maps.sphere_maps import single_image
from flatrec.observation.dataset import CutTracer
from flatrec.options.kinds import Images
from flatrec.tracers.cleaning import no_signal
from flatrec.tracers.reading import LEAST_OVERLAP, with_masks
from flatrec.tracers.sphere import healpix_mask_on, open_sphere
from flatrec.tracers.tracer import Tracer


def tracers_on_tiles(domain: TiledDomain, images: Sequence[Images], masks: Sequence[Images]) -> tuple[CutTracer, ...]:
    return tuple(_on_tiles(domain, name, image, mask) for name, image, mask in with_masks(images, masks))


def _on_tiles(domain: TiledDomain, name: str, source: Images, mask_source: Images | None) -> CutTracer:
    assert isinstance(domain.pixels, SpherePixels)
    system = domain.pixels.place.pixels.system
    for each in (*listed(source), *listed(mask_source)):
        if not is_sphere(each):
            raise InputError(f"{name} or its mask is a flat image, and the CMB covers the sphere. Cut a --region.")
    image = with_system(single_image(listed(source)[0]), system)
    planes = [with_system(plane, system) for each in listed(mask_source) for plane in mask_images(each)]
    own_mask = None
    if planes and column_of(image).nside is not None:
        own_mask = healpix_mask_on(pixels_of(column_of(image)), planes)
    pixel = domain.tiles[0].pixel_arcmin
    signal, mean_count, notes = open_sphere(name, image, own_mask, (pixel, pixel))

    weights: Sequence[Array | float] = [1.0] * len(domain)
    if planes:
        whole = healpix_mask_on(domain.pixels.own_rings(), planes)
        weights = domain.cut_weight(whole / whole.max())
    values, tile_masks = [], []
    for tile, weight in zip(domain.tiles, weights, strict=True):
        on_tile = signal.on(tile.geometry)[0]
        tile_masks.append((weight * np.isfinite(on_tile)).astype("f"))
        values.append(np.where(tile_masks[-1] > 0, on_tile, 0).astype("f"))
    overlaps = ((mask > 0) * (each.mask > 0) for mask, each in zip(tile_masks, domain.surveyed.coverages, strict=True))
    if domain.mean(overlaps) < LEAST_OVERLAP * domain.observed_share:
        raise no_signal(name)
    files = tuple(Path(path) for path in (*files_in(source), *files_in(mask_source)))
    nothing = np.zeros((0, 0))
    return CutTracer(Tracer(name, nothing, nothing, signal.band, mean_count, notes, files), values, tile_masks)
