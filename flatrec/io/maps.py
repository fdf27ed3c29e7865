"""Maps, masks and weights: from files and arrays to the canonical orientation, and back to FITS."""

import io
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.cutouts import Cutout, Pixel, Region, cut_like, locate
from flatrec.io.depth import depth_images, read_matrix, weight_plane
from flatrec.io.frames import Frame, read_frame
from flatrec.io.geometry import Geometry
from flatrec.io.hdus import flag
from flatrec.io.images import Image, array_images, images_of, open_images
from flatrec.io.output import plain, write_atomically
from flatrec.io.projection import Projection
from flatrec.io.stokes import require_polarization, stokes_images, temperature_first
from flatrec.io.text import PathLike
from flatrec.io.units import T_CMB, microkelvin, per_square_microkelvin, stated_unit, temperature_power
from flatrec.io.weights import Weights
from flatrec.version import FORMAT_VERSION, __version__

MapSource = PathLike | Sequence[PathLike] | Array | Sequence[Array]
"""A file or several; or an array or its planes, which may be a pixell ndmap, a masked array or a Quantity."""


@dataclass(frozen=True, eq=False)
class Maps:
    """`data` (1, 2 or 3, ny, nx) is T, or Q and U, or T, Q and U: canonical, in µK, NaN where unobserved.

    `notes` are sentences on what was assumed in reading them. `weights` are those that came in the same files, or
    that the maps were divided by. `frame` is what Q and U referred to before they were read; None for T alone.
    """

    data: Array
    geometry: Geometry
    notes: tuple[str, ...]
    weights: Weights | None = None
    frame: Frame | None = None
    declared: bool = False
    """Whether the headers say that the `weights` are the maps' own; otherwise only their names suggest it."""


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
) -> Maps:
    """CMB maps from one file or several. `unit`, `convention` and `flat_pol` take the place of what the headers say.

    `region` is (ra_min, ra_max, dec_min, dec_max) in degrees; only its pixels are loaded. `flat_pol` is whether
    Q and U refer to the file's pixel axes and not to local north. `weights` are read only to divide WEIGHTED maps
    that have none in their own files.
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not paths or len({os.path.realpath(path) for path in paths}) < len(paths):
        raise InputError("Give each map once: T, or Q and U, or T, Q and U.")
    images = [image for path in paths for image in open_images(path)]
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
) -> Maps:
    """`read_maps` for a pixell ndmap, a masked array or a bare array, which is left unchanged."""
    return _maps(array_images(array, "the array"), unit, convention, flat_pol, (pixel_arcmin, periodic, region))


def read_geometry(
    path: PathLike, *, region: Region | None = None, periodic: bool = False, pixel_arcmin: Pixel = None
) -> Geometry:
    """The geometry that `read_maps` would give, without loading the pixels."""
    return locate(open_images(path)[0], pixel_arcmin, periodic, region)[0]


def read_weights(path: PathLike | Array, like: Geometry) -> Array:
    """Masks or inverse variances (n, ny, nx) on the pixels of `like`, from a file or an array; NaN is 0.

    An inverse variance whose BUNIT is K⁻² or mK⁻² is converted to µK⁻².
    """
    images = temperature_first(images_of(path))
    source = images[0].source
    if len(images) > 3:
        raise InputError(f"{source} holds {len(images)} images. Give one, or T and P, or T, Q and U.")
    weights = np.stack([weight_plane(image, like) for image in images])
    for plane, image in zip(weights, images, strict=True):
        plane *= per_square_microkelvin(str(image.header.get("BUNIT", "")))
    return weights


def read_depth(
    sources: Sequence[PathLike | Array] | PathLike | Array,
    like: Geometry,
    *,
    convention: str | None = None,
    flat_pol: bool | None = None,
    default: Frame | None = None,
) -> Weights:
    """The noise's inverse variance on the pixels of `like`, from weights in any form, a variance or an rms.

    `convention` and `flat_pol` take the place of what the headers say of a QU term. Where neither says,
    `default` holds: pass the `frame` of the maps that the weights belong to.
    """
    return read_matrix(depth_images(sources, like), like, convention, flat_pol, default).weights()


def read_scalar(path: PathLike | Array, like: Geometry, *, missing: float = 0.0) -> Array:
    """A signed, dimensionless map (ny, nx), such as κ, on the pixels of `like`; NaN and UNSEEN become `missing`."""
    image, *others = images_of(path)
    if others:
        raise InputError(f"{image.source} holds {1 + len(others)} images, where a single map is needed.")
    values = cut_like(image, like).read(image)
    observed = np.isfinite(values)
    if not observed.any():
        raise InputError(f"{image.source} is empty: it is NaN or UNSEEN all over the map.")
    return np.where(observed, values, missing)


def write_map(
    path: PathLike, data: Array, geometry: Geometry, *, content: str, unit: str, settings: Mapping[str, object]
) -> None:
    """Canonical (ny, nx), Q and U, or T, Q and U, as FITS in the orientation and WCS of the input."""
    from astropy.io import fits

    if data.ndim not in (2, 3) or data.shape[:-2] > (3,):
        raise InputError(f"A map to write is (ny, nx), (2, ny, nx) or (3, ny, nx), not {data.shape}.")
    hdu = fits.PrimaryHDU(np.ascontiguousarray(geometry.layout.to_file(geometry.to_north(data))))
    header = hdu.header
    # The WCS goes first: pixell reads the geometry from the first block alone.
    header.extend(geometry.projection.cards)
    if data.ndim == 3 and len(data) > 1:
        header.update(CTYPE3="STOKES", CRPIX3=1.0, CRVAL3=4.0 - len(data), CDELT3=1.0)
    header["BUNIT"] = _card_text(unit.replace("µ", "u").replace("μ", "u"))[1:-1]
    header["POLCCONV"] = "COSMO", f"Q and U refer to {'the grid' if geometry.periodic else 'local north'}"
    if not geometry.periodic:
        header["FLATPOL"] = False, "Q and U are not turned to the grid's axes"
    header["PERIODIC"] = bool(geometry.periodic), "exactly flat, with opposite edges joined"
    header["FLATREC"] = __version__, "the release that wrote this file"
    header["FRFORMAT"] = FORMAT_VERSION, "flatrec's format version"
    header["LONGSTRN"] = "OGIP 1.0", "SETTINGS is JSON, over CONTINUE cards"
    header["CONTENT"] = _card_text(content)[1:-1]
    header["SETTINGS"] = _card_text(plain(settings))
    buffer = io.BytesIO()
    hdu.writeto(buffer)
    write_atomically(path, buffer.getvalue())


def _card_text(value: object) -> str:
    """JSON in printable ASCII, without the two characters that mean something in a long FITS string."""
    return json.dumps(value).replace("'", "\\u0027").replace("&", "\\u0026")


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
    weighted = _is_weighted(images)
    scales = [_scale(image, unit, weighted, notes) for image in images]
    frame = read_frame(images[-2:] if len(images) > 1 else [], convention, flat_pol, None, notes)
    # A weighted map is in the inverse of the map's unit.
    data = _values(images, geometry, cutout, [1 / scale for scale in scales] if weighted else scales)
    if not (named or weighted):
        require_polarization(data, geometry.pixel_arcmin, images)
    data = data if frame is None else frame.to_grid(data, geometry)
    weights = None
    if weighted:
        if not beside and (divisors is None or (isinstance(divisors, Sequence) and not divisors)):
            raise InputError(
                f"{images[0].source} is multiplied by its weights (WEIGHTED = T), which it does not hold. "
                "Give them with --ivar, or save the map with its weights removed."
            )
        found = depth_images(divisors, geometry) if divisors is not None and not beside else beside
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
    _require_microkelvin(images, data, unit)
    if count := np.count_nonzero(np.isnan(data).any(axis=0)):
        notes.append(f"{count} of the {data[0].size} pixels are NaN, UNSEEN or masked, and are taken as unobserved.")
    weights = None if weights is None else weights.checked_against(data)
    declared = weighted or any("ISWEIGHT" in image.header for image in beside)
    notes += weights.notes if weights else ()
    return Maps(data, geometry, tuple(dict.fromkeys(notes)), weights, frame, declared)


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


def _is_weighted(images: list[Image]) -> bool:
    flags = {bool(flag(image.header, "WEIGHTED", image.source)) for image in images}
    if len(flags) > 1:
        raise InputError(f"Only some of the maps read with {images[0].source} are WEIGHTED. Save them all alike.")
    return flags.pop()


def _scale(image: Image, unit: str | None, weighted: bool, notes: list[str]) -> float:
    """µK in one unit of the map, once any weights are removed."""
    stated = stated_unit(image.header)
    if unit is not None:
        if stated and stated.lower() != unit.lower():
            notes.append(f"The unit is taken as {unit}, as asked; {image.source} says {stated}.")
        return microkelvin(unit, "--unit")
    if weighted and (power := temperature_power(stated)) and power[1:] == (-1, False):
        return power[0]
    key = "BUNIT" if str(image.header.get("BUNIT", "")).strip() else "UNITS"
    scale = microkelvin(stated, f"{key} of {image.source}") if stated else 1.0
    if "FLATREC" in image.header and (not stated or scale == T_CMB):
        raise InputError(f"{image.source} is flatrec's map of {image.header.get('CONTENT')}, not one of the CMB.")
    if not stated:
        notes.append(f"No unit is stated in {image.source}: µK is assumed (see --unit).")
    return scale


def _require_microkelvin(images: list[Image], data: Array, unit: str | None) -> None:
    """Refuse to assume µK where that is absurd: the CMB's polarization alone is several µK."""
    if unit is None and not any(stated_unit(image.header) for image in images):
        with np.errstate(over="ignore", invalid="ignore"):
            rms = np.nanstd(data[0])
        if 0 < rms < 1e-3:
            raise InputError(
                f"There is no unit in {images[0].source}, and an rms of {rms:.1e} is far too small for µK. "
                "Say which it is with --unit: K or dT/T."
            )
