"""Maps, masks and weights: from files and arrays to the canonical orientation, and back to FITS."""

import io
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
from astropy.io import fits

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.celestial import system_of
from flatrec.io.fits.frames import Frame, read_frame
from flatrec.io.fits.images import Image, array_images, open_images, with_mmax
from flatrec.io.fits.stamps import stamp, unit_text
from flatrec.io.fits.stokes import require_polarization, stokes_images
from flatrec.io.fits.units import per_square_microkelvin, temperature_power
from flatrec.io.geometry import Geometry
from flatrec.io.labels import is_depth
from flatrec.io.projection import Projection
from flatrec.io.store.output import write_atomically
from flatrec.io.text import PathLike
from flatrec.maps.canonical import Maps, is_weighted, microkelvin_in, missing_weights, require_microkelvin
from flatrec.maps.cutouts import Cutout, Pixel, Region, cut_like, locate, sphere_patch
from flatrec.maps.depth import depth_images, in_map_unit, mask_images, read_matrix, weight_plane, weighted_scale
from flatrec.maps.resampling import area_ratio, scalar_signal, with_system
from flatrec.maps.sphere import Sphere
from flatrec.maps.sphere_maps import single_image, sphere_contents
from flatrec.maps.weights import Weights

MapSource = PathLike | Sequence[PathLike] | Array | Sequence[Array]
"""A file or several; or an array or its planes, which may be a pixell ndmap, a masked array or a Quantity."""


def read_maps(
    paths: Sequence[PathLike] | PathLike,
    *,
    unit: str | None = None,
    convention: str | None = None,
    pixel_arcmin: Pixel = None,
    periodic: bool = False,
    region: Region | None = None,
    flat_pol: bool | None = None,
    weights: Sequence[PathLike | Array] | PathLike | Array | None = None,
    masks: Sequence[PathLike | Array] = (),
    system: str | None = None,
    mmax: int | None = None,
) -> Maps:
    """CMB maps from one file or several. `unit`, `convention` and `flat_pol` take the place of what the headers say.

    `region` is (ra_min, ra_max, dec_min, dec_max) in degrees; only its pixels are loaded. `flat_pol` is whether
    Q and U refer to the file's pixel axes and not to local north. `weights` are read only to divide WEIGHTED maps
    that have none in their own files.

    HEALPix maps and alm are resampled onto a ZEA patch that holds the `region`. `system` takes the place of their
    COORDSYS. What lies under those `masks` and `weights` that are HEALPix maps is kept out of the resampling.
    `mmax` is that of alm in an array.
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not paths or len({os.path.realpath(path) for path in paths}) < len(paths):
        raise InputError("Give each map once: T, or Q and U, or T, Q and U.")
    images = with_mmax([image for path in paths for image in open_images(path)], mmax)
    if any(image.sphere for image in images):
        hidden = [image for source in masks for image in mask_images(source)]
        depth = (
            [] if weights is None or (isinstance(weights, Sequence) and not weights) else depth_images(weights, None)
        )
        place = pixel_arcmin, periodic, region
        return _sphere_maps(images, unit, convention, flat_pol, place, system, hidden, depth)
    return _maps(images, unit, convention, flat_pol, (pixel_arcmin, periodic, region), weights)


def as_maps(
    array: Array | Sequence[Array],
    *,
    unit: str | None = None,
    convention: str | None = None,
    pixel_arcmin: Pixel = None,
    periodic: bool = False,
    region: Region | None = None,
    flat_pol: bool | None = None,
    system: str | None = None,
    mmax: int | None = None,
) -> Maps:
    """`read_maps` for a pixell ndmap, a masked array or a bare array, which is left unchanged."""
    images = with_mmax(array_images(array, "the array"), mmax)
    place = pixel_arcmin, periodic, region
    if images[0].sphere:
        return _sphere_maps(images, unit, convention, flat_pol, place, system, [], [])
    return _maps(images, unit, convention, flat_pol, place)


def read_geometry(
    path: PathLike, *, region: Region | None = None, periodic: bool = False, pixel_arcmin: Pixel = None
) -> Geometry:
    """The geometry that `read_maps` would give, without loading the pixels."""
    image = open_images(path)[0]
    if image.sphere:
        return replace(sphere_patch(image, pixel_arcmin, periodic, region), cut_from=image.sphere.system)
    return locate(image, pixel_arcmin, periodic, region)[0]


def read_weights(path: PathLike | Array, like: Geometry) -> Array:
    """Masks or inverse variances (n, ny, nx) on the pixels of `like`, from a file or an array; NaN is 0.

    An inverse variance whose BUNIT is K⁻² or mK⁻² is converted to µK⁻². A HEALPix column that its unit or its name
    shows to be one is also rescaled to the area of the new pixels.
    """
    images = mask_images(path)
    weights = np.stack([weight_plane(image, like) for image in images])
    for plane, image in zip(weights, images, strict=True):
        plane *= per_square_microkelvin(unit := str(image.header.get("BUNIT", "")))
        if image.sphere and (is_depth(image.label) or (temperature_power(unit) or ())[1:] == (-2, False)):
            plane *= area_ratio(image, like)
    return weights


def read_depth(
    sources: Sequence[PathLike | Array] | PathLike | Array,
    like: Geometry,
    *,
    convention: str | None = None,
    flat_pol: bool | None = None,
    default: Frame | None = None,
    maps: Maps | None = None,
) -> Weights:
    """The noise's inverse variance on the pixels of `like`, from weights in any form, a variance or an rms.

    `convention` and `flat_pol` take the place of what the headers say of a QU term. Where neither says,
    `default` holds: pass the `frame` of the maps that the weights belong to. Weights that state no unit take
    that of the `maps` if they lie beside maps, or have divided them.
    """
    images = in_map_unit(depth_images(sources, like), maps.unit if maps else None)
    map_unit = maps.unit if maps and maps.divided else None
    return read_matrix(images, like, convention, flat_pol, default, map_unit).weights()


def read_scalar(path: PathLike | Array, like: Geometry, *, missing: float = 0.0) -> Array:
    """A signed, dimensionless map (ny, nx), such as κ, on the pixels of `like`; NaN and UNSEEN become `missing`."""
    image = single_image(path)
    if image.sphere:
        system_of(like)  # refuses a map with no place on the sphere, before the transform
        values = scalar_signal(with_system(image, like.cut_from), like.pixel_arcmin).on(like)[0]
    else:
        values = cut_like(image, like).read(image)
    observed = np.isfinite(values)
    if not observed.any():
        raise InputError(f"{image.source} is empty: it is NaN or UNSEEN all over the map.")
    return np.where(observed, values, missing)


def write_map(
    path: PathLike, data: Array, geometry: Geometry, *, content: str, unit: str, settings: Mapping[str, object]
) -> None:
    """Canonical (ny, nx), Q and U, or T, Q and U, as FITS in the orientation and WCS of the input."""
    if data.ndim not in (2, 3) or data.shape[:-2] > (3,):
        raise InputError(f"A map to write is (ny, nx), (2, ny, nx) or (3, ny, nx), not {data.shape}.")
    hdu = fits.PrimaryHDU(np.ascontiguousarray(geometry.layout.to_file(geometry.to_north(data))))
    header = hdu.header
    # The WCS goes first: pixell reads the geometry from the first block alone.
    header.extend(geometry.projection.cards)
    if data.ndim == 3 and len(data) > 1:
        header.update(CTYPE3="STOKES", CRPIX3=1.0, CRVAL3=4.0 - len(data), CDELT3=1.0)
    header["BUNIT"] = unit_text(unit)
    header["POLCCONV"] = "COSMO", f"Q and U refer to {'the grid' if geometry.periodic else 'local north'}"
    if not geometry.periodic:
        header["FLATPOL"] = False, "Q and U are not turned to the grid's axes"
    header["PERIODIC"] = bool(geometry.periodic), "exactly flat, with opposite edges joined"
    stamp(header, content, settings)
    buffer = io.BytesIO()
    hdu.writeto(buffer)
    write_atomically(path, buffer.getvalue())


def _sphere_maps(
    images: list[Image],
    unit: str | None,
    convention: str | None,
    flat_pol: bool | None,
    place: tuple[Pixel, bool, Region | None],
    system: str | None,
    masks: list[Image],
    weights: list[Image],
) -> Maps:
    first = next(image for image in images if image.sphere)
    if flat_pol:
        raise InputError(
            f"{first.source} covers the sphere, so its Q and U refer to local north. Leave out --flat-pol."
        )
    geometry = sphere_patch(first, *place)
    masks, weights = ([image for image in some if image.sphere] for some in (masks, weights))
    sphere = Sphere.of(images, masks, weights, unit, convention, system, geometry.pixel_arcmin)
    maps = sphere.maps(geometry)
    contents = sphere_contents(images)
    divided = is_weighted(contents.maps) and not contents.weights
    if unit or divided:
        maps = replace(maps, unit=microkelvin_in(contents.maps[0], unit, divided, []), divided=divided)
    if np.isnan(maps.data).all():
        raise InputError(
            f"{first.source} has no data in the region {place[2]}. Give RA and Dec, whatever its COORDSYS."
        )
    # With no other weights, the sphere has those that the maps' own file declares.
    return maps if weights or not sphere.weights else replace(maps, weights=sphere.depth(geometry), declared=True)


def _maps(
    everything: list[Image],
    unit: str | None,
    convention: str | None,
    flat_pol: bool | None,
    place: tuple[Pixel, bool, Region | None],
    divisors: Sequence[PathLike | Array] | PathLike | Array | None = None,
) -> Maps:
    images, beside, named, notes = stokes_images(everything)
    geometry, cutout = locate(images[0], *place, notes)
    weighted = is_weighted(images)
    scales = [microkelvin_in(image, unit, weighted, notes) for image in images]
    frame = read_frame(images[-2:] if len(images) > 1 else [], convention, flat_pol, None, notes)
    found = _divisors(images[0].source, beside, divisors, geometry) if weighted else []
    data = _values(images, geometry, cutout, [weighted_scale(scale, found) for scale in scales] if weighted else scales)
    if not (named or weighted):
        require_polarization(data, geometry.pixel_arcmin, ", ".join(dict.fromkeys(each.source for each in images)))
    data = data if frame is None else frame.to_grid(data, geometry)
    weights = None
    if weighted:
        matrix = read_matrix(found, geometry, convention, flat_pol, frame, scales[0], turn=True)
        data, weights = matrix.solve(data, images[0].source), matrix.weights()
        notes.append(f"{images[0].source} is WEIGHTED, so it is divided by the weights in {found[0].source}.")
    elif beside:
        try:
            weights = read_matrix(beside, geometry, convention, flat_pol, frame, scales[0]).weights()
        except InputError as error:
            if "ISWEIGHT" in beside[0].header:
                raise
            # Only a name suggested that these are weights, and the maps are of use without them.
            notes.append(f"The weights beside the maps are not used. {error}")
    require_microkelvin(images, data, unit)
    if count := np.count_nonzero(np.isnan(data).any(axis=0)):
        notes.append(f"{count} of the {data[0].size} pixels are NaN, UNSEEN or masked, and are taken as unobserved.")
    weights = None if weights is None else weights.checked_against(data)
    declared = weighted or any("ISWEIGHT" in image.header for image in beside)
    notes += weights.notes if weights else ()
    divided = weighted and not beside
    scale = scales[0] if unit or divided else None
    return Maps(data, geometry, tuple(dict.fromkeys(notes)), weights, frame, declared, unit=scale, divided=divided)


def _divisors(
    source: str, beside: list[Image], given: Sequence[PathLike | Array] | PathLike | Array | None, geometry: Geometry
) -> list[Image]:
    """The weights of WEIGHTED maps."""
    if beside:
        return beside
    if given is None or (isinstance(given, Sequence) and not given):
        raise missing_weights(source)
    return depth_images(given, geometry)


def _values(images: list[Image], geometry: Geometry, first: Cutout, scales: list[float]) -> Array:
    data = np.empty((len(images), *geometry.shape))
    projection = Projection.from_header(images[0].header, images[0].source)
    for plane, image, scale in zip(data, images, scales, strict=True):
        own = Projection.from_header(image.header, image.source)
        alike = image.shape == images[0].shape and own in (None, projection)
        plane[...] = (first if alike else cut_like(image, geometry)).read(image)
        with np.errstate(over="ignore"):
            plane *= scale
        plane[np.isinf(plane)] = np.nan
        if np.isnan(plane).all():
            raise InputError(f"A map in {image.source} is NaN or UNSEEN all over the patch.")
    return data
