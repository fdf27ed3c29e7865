"""Maps, masks and weights: from files and arrays to the canonical orientation, and back to FITS."""

import io
import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.cutouts import Cutout, Region, cut_like, cut_region
from flatrec.io.geometry import Geometry, pixel_sides
from flatrec.io.images import Image, array_images, open_images
from flatrec.io.output import plain, write_atomically
from flatrec.io.projection import Projection
from flatrec.io.stokes import stokes_images, temperature_first
from flatrec.io.text import PathLike
from flatrec.io.units import T_CMB, convention_name, microkelvin, per_square_microkelvin
from flatrec.version import FORMAT_VERSION, __version__

Pixel = float | tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class Maps:
    """`data` (1, 2 or 3, ny, nx) is T, or Q and U, or T, Q and U: canonical, in µK, NaN where unobserved.

    `notes` are sentences on what was assumed in reading them.
    """

    data: Array
    geometry: Geometry
    notes: tuple[str, ...]


def read_maps(
    paths: Sequence[PathLike] | PathLike,
    *,
    unit: str | None = None,
    convention: str | None = None,
    pixel_arcmin: Pixel = None,
    periodic: bool = False,
    region: Region | None = None,
) -> Maps:
    """CMB maps from one file or several. `unit` and `convention` take the place of what the headers say.

    `region` is (ra_min, ra_max, dec_min, dec_max) in degrees; only its pixels are loaded.
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    if not paths or len({os.path.realpath(path) for path in paths}) < len(paths):
        raise InputError("Give each map once: T, or Q and U, or T, Q and U.")
    images = [image for path in paths for image in open_images(path)]
    return _maps(images, unit, convention, pixel_arcmin, periodic, region)


def as_maps(
    array: Any,
    *,
    unit: str | None = None,
    convention: str | None = None,
    pixel_arcmin: Pixel = None,
    periodic: bool = False,
    region: Region | None = None,
) -> Maps:
    """`read_maps` for a pixell ndmap, a masked array or a bare array, which is left unchanged."""
    return _maps(array_images(array, "the array"), unit, convention, pixel_arcmin, periodic, region)


def read_geometry(
    path: PathLike, *, region: Region | None = None, periodic: bool = False, pixel_arcmin: Pixel = None
) -> Geometry:
    """The geometry that `read_maps` would give, without loading the pixels."""
    return _locate(open_images(path)[0], pixel_arcmin, periodic, region)[0]


def read_weights(path: PathLike | Array, like: Geometry) -> Array:
    """Masks or inverse variances (n, ny, nx) on the pixels of `like`, from a file or an array; NaN is 0.

    An inverse variance whose BUNIT is K⁻² or mK⁻² is converted to µK⁻².
    """
    images = temperature_first(_images(path))
    source = images[0].source
    if len(images) > 3:
        raise InputError(f"{source} holds {len(images)} images. Give one, or T and P, or T, Q and U.")
    weights = np.stack([cut_like(image, like).read(image) for image in images])
    weights[np.isnan(weights)] = 0
    if np.isinf(weights).any():
        raise InputError(f"{source} holds infinite weights. Set unobserved pixels to 0.")
    for plane, image in zip(weights, images, strict=True):
        # Smoothing a mask by FFT leaves rounding errors of either sign.
        if plane.min() < -1e-6 * plane.max():
            raise InputError(f"{source} has negative values, down to {plane.min():.3g}, so it is no mask or weight.")
        if not plane.any():
            raise InputError(f"{source} is empty: it is zero all over the map. Pixels to keep must be positive.")
        plane *= per_square_microkelvin(str(image.header.get("BUNIT", "")))
    return np.maximum(weights, 0, out=weights)


def read_scalar(path: PathLike | Array, like: Geometry, *, missing: float = 0.0) -> Array:
    """A signed, dimensionless map (ny, nx), such as κ, on the pixels of `like`; NaN and UNSEEN become `missing`."""
    image, *others = _images(path)
    if others:
        raise InputError(f"{image.source} holds {1 + len(others)} images, where a single map is needed.")
    values = cut_like(image, like).read(image)
    observed = np.isfinite(values)
    if not observed.any():
        raise InputError(f"{image.source} is empty: it is NaN or UNSEEN all over the map.")
    return np.where(observed, values, missing)


def write_map(
    path: PathLike, data: Array, geometry: Geometry, *, content: str, unit: str, settings: Mapping[str, Any]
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
    header["PERIODIC"] = bool(geometry.periodic), "exactly flat, with opposite edges joined"
    header["FLATREC"] = __version__, "the release that wrote this file"
    header["FRFORMAT"] = FORMAT_VERSION, "flatrec's format version"
    header["LONGSTRN"] = "OGIP 1.0", "SETTINGS is JSON, over CONTINUE cards"
    header["CONTENT"] = _card_text(content)[1:-1]
    header["SETTINGS"] = _card_text(plain(settings))
    buffer = io.BytesIO()
    hdu.writeto(buffer)
    write_atomically(path, buffer.getvalue())


def _card_text(value: Any) -> str:
    """JSON in printable ASCII, without the two characters that mean something in a long FITS string."""
    return json.dumps(value).replace("'", "\\u0027").replace("&", "\\u0026")


def _images(source: PathLike | Array) -> list[Image]:
    return open_images(source) if isinstance(source, str | os.PathLike) else array_images(source, "the array")


def _maps(
    images: list[Image],
    unit: str | None,
    convention: str | None,
    pixel_arcmin: Pixel,
    periodic: bool,
    region: Region | None,
) -> Maps:
    images, notes = stokes_images(images)
    geometry, first = _locate(images[0], pixel_arcmin, periodic, region, notes)
    scales = [_scale(image, unit, notes) for image in images]
    if _is_iau(images, convention, notes):
        scales[-1] *= -1
    data = np.empty((len(images), *geometry.shape))
    projection = Projection.from_header(images[0].header, images[0].source)
    for plane, image, scale in zip(data, images, scales, strict=True):
        alike = image.shape == images[0].shape and Projection.from_header(image.header, image.source) in (
            None,
            projection,
        )
        plane[...] = (first if alike else cut_like(image, geometry)).read(image)
        plane *= scale
        plane[np.isinf(plane)] = np.nan
        if np.isnan(plane).all():
            raise InputError(f"A map in {image.source} is NaN or UNSEEN all over the patch.")
    _require_microkelvin(images, data, unit)
    return Maps(geometry.to_grid(data), geometry, tuple(dict.fromkeys(notes)))


def _locate(
    image: Image, pixel_arcmin: Pixel, periodic: bool, region: Region | None, notes: list[str] | None = None
) -> tuple[Geometry, Cutout]:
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
        return replace(geometry, projection=Projection(tuple(cards.items())))
    if pixel_arcmin is None:
        raise InputError(f"There is no WCS in {image.source}. Give its pixel size in arcmin: --pixel, or pixel_arcmin.")
    notes.append(f"With no WCS in {image.source}, RA is taken to fall with the column and Dec to rise with the row.")
    return Geometry.patch(image.shape, pixel_arcmin, periodic=periodic)


def _scale(image: Image, unit: str | None, notes: list[str]) -> float:
    """µK in one unit of the image."""
    stated = str(image.header.get("BUNIT", "")).strip()
    if unit is not None:
        if stated and stated.lower() != unit.lower():
            notes.append(f"The unit is taken as {unit}, as asked; {image.source} says {stated}.")
        return microkelvin(unit, "--unit")
    scale = microkelvin(stated, f"BUNIT of {image.source}") if stated else 1.0
    if "FLATREC" in image.header and (not stated or scale == T_CMB):
        raise InputError(f"{image.source} is flatrec's map of {image.header.get('CONTENT')}, not one of the CMB.")
    if not stated:
        notes.append(f"No unit is stated in {image.source}: µK is assumed (see --unit).")
    return scale


def _require_microkelvin(images: list[Image], data: Array, unit: str | None) -> None:
    """Refuse to assume µK where that is absurd: the CMB's polarization alone is several µK."""
    if unit is None and not any(str(image.header.get("BUNIT", "")).strip() for image in images):
        rms = np.nanstd(data[0])
        if 0 < rms < 1e-3:
            raise InputError(
                f"There is no unit in {images[0].source}, and an rms of {rms:.1e} is far too small for µK. "
                "Say which it is with --unit: K or dT/T."
            )


def _is_iau(images: list[Image], convention: str | None, notes: list[str]) -> bool:
    """Whether the last image is U with the sign of the IAU."""
    chosen = None if convention is None else convention_name(convention, "--convention")
    if len(images) == 1:
        return False
    stated = {
        str(image.header[key]).strip(): f"{key} of {image.source}"
        for image in images[-2:]
        for key in ("POLCCONV", "POLCONV")
        if str(image.header.get(key, "")).strip()
    }
    if chosen is not None:
        notes += [
            f"The convention is taken as {chosen}, as asked; {where} says {name}."
            for name, where in stated.items()
            if name.upper() != chosen
        ]
        return chosen == "IAU"
    names = {convention_name(name, where) for name, where in stated.items()}
    if len(names) > 1:
        raise InputError(f"{' and '.join(stated.values())} disagree. Say which holds with --convention.")
    if not names:
        notes.append("No polarization convention is stated: COSMO (HEALPix) is assumed, not IAU (see --convention).")
    return names == {"IAU"}
