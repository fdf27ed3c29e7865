"""From the images of weights, variances or an rms to a matrix in µK⁻²: which entry each is, and in what unit."""

import math
import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.fits.frames import Frame, read_frame
from flatrec.io.fits.images import Image, images_of
from flatrec.io.fits.stokes import best_weights, temperature_first
from flatrec.io.fits.units import is_native, stated_unit, temperature_power
from flatrec.io.geometry import Geometry
from flatrec.io.labels import Measure, entry, file_label, is_companion, is_coverage, is_entry, measure
from flatrec.io.text import PathLike
from flatrec.maps.cutouts import cut_like
from flatrec.maps.resampling import area_ratio, averaged, with_system
from flatrec.maps.weights import Matrix

_POWERS: dict[Measure, int] = {"inverse variance": -2, "variance": 2, "rms": 1}
_NATIVE = 1e3  # µK in the unit that spt3g_software keeps its weights in, whatever that of its maps
# The sets of entries that make sense. Images with no label fill the first set that fits, in its order.
_SETS = ("TT", "PP", "TT PP", "QQ UU", "TT QQ UU", "QQ QU UU", "TT QQ QU UU", "TT TQ TU QQ QU UU")
_FORMS = "one map; T and P; T, Q and U; QQ, QU and UU or all six by name; or a matrix (2, 2, ny, nx) or (3, 3, ny, nx)"


class NoWeightError(InputError):
    """A mask or a weight that is zero all over a patch."""


def mask_images(source: PathLike | Array, name: str = "the array") -> list[Image]:
    """The planes of a mask or an ivar. Of a HEALPix table with masks among its columns, just those."""
    images = images_of(source, name)
    # Planck's TMASKINP and PMASKINP mark what was inpainted, in maps that are not read.
    masks = [image for image in images if image.sphere and "MASK" in image.label and not image.label.endswith("INP")]
    # A galaxy survey lists its depth or its highest redshift beside the share of each pixel that it covers.
    masks = [image for image in images if image.sphere and is_coverage(image.label)] or masks
    images = temperature_first(masks or images)
    if len(images) > 3:
        name, labels = images[0].source, ", ".join(image.label for image in images)
        remedy = (
            f"Choose one of {labels}, as {name}:COLUMN" if images[0].sphere else "Give one, or T and P, or T, Q and U"
        )
        raise InputError(f"{name} holds {len(images)} images. {remedy}.")
    return images


def weight_plane(image: Image, like: Geometry) -> Array:
    """A mask or a weight (ny, nx) on the pixels of `like`, in the file's unit; NaN is 0."""
    return _positive(averaged(image, like) if image.sphere else cut_like(image, like).read(image), image.source)


def depth_images(sources: Sequence[PathLike | Array] | PathLike | Array, like: Geometry | None) -> list[Image]:
    """The images of some files or arrays, without any maps and masks that lie beside weights.

    `like` may be None for HEALPix maps.
    """
    each = [sources] if isinstance(sources, str | os.PathLike | np.ndarray) else list(sources)
    if not each:
        raise InputError(f"No weights are given. Give {_FORMS}.")
    found = []
    for source in each:
        images = images_of(source)
        weights = best_weights(images)
        others = [image for image in images if image not in weights and not is_companion(image.label)]
        if weights and others and _are_maps(others, like):
            # Weights take their unit and their frame from the maps, unless they state their own.
            cards = {
                key: value for key, value in others[-1].header.items() if key in ("FLATPOL", "POLCCONV", "POLCONV")
            }
            cards |= {"MAPUNIT": stated_unit(others[0].header)}
            found += [replace(image, header=cards | dict(image.header)) for image in weights]
        else:
            found += [image for image in images if not weights or image in weights or image in others]
    return found


def in_map_unit(images: list[Image], scale: float | None) -> list[Image]:
    """Weights that `depth_images` found beside maps, when the maps' unit is `scale` µK whatever their header says."""
    return [
        replace(image, header={**image.header, "MAPSCALE": scale}) if scale and "MAPUNIT" in image.header else image
        for image in images
    ]


def weighted_scale(scale: float, weights: list[Image]) -> float:
    """The µK⁻¹ in one unit of a WEIGHTED map, whose unit is `scale` µK once it is divided by its stored `weights`."""
    return scale / _NATIVE**2 if is_native(weights[0].header) else 1 / scale


def weight_scales(images: list[Image], map_unit: float | None) -> tuple[dict[str, tuple[Image, float]], bool]:
    """Each entry's image with the µK⁻² in its unit, and whether there is just one image, with no name."""
    names, unnamed = _names(images, images[0].source)
    named = {}
    for name, image in zip(names, images, strict=True):
        scale, power, per_arcmin = _unit(image, map_unit, [])
        if power != -2 or per_arcmin:
            raise InputError(f"{image.source} is not an inverse variance in a pixel. Give the maps' own weights.")
        named[name] = image, scale**power
    return named, unnamed


def read_matrix(
    images: list[Image],
    like: Geometry,
    convention: str | None,
    flat_pol: bool | None,
    default: Frame | None,
    map_unit: float | None = None,
    *,
    turn: bool = False,
) -> Matrix:
    """The weights in µK⁻², turned to the grid's axes if they have a QU term or `turn` asks for it.

    `map_unit` is the µK in one unit of the maps that they came with, which serves if they state none of their own.
    """
    source, notes = ", ".join(dict.fromkeys(image.source for image in images)), list[str]()
    images = [with_system(image, like.cut_from) for image in images]
    names, unnamed = _names(images, source)
    units = [_unit(image, map_unit, notes) for image in images]
    powers, full = {power for _, power, _ in units}, "QU" in names
    if full and powers not in ({-2}, {2}):
        raise InputError(f"The entries of the matrix in {source} must all be weights, or all covariances. Mend BUNIT.")
    entries: dict[str, Array] = {}
    for name, image, (scale, power, per_arcmin) in zip(names, images, units, strict=True):
        if per_arcmin:
            scale /= math.sqrt(math.prod(like.pixel_arcmin))
        values = _entry(image, like, name, power, full) * scale**power
        if power > 0 and not full:
            values = np.divide(1, values ** (2 // power), out=np.zeros_like(values), where=values > 1e-100)
        if name in entries and abs(values - entries[name]).max() > 1e-5 * entries.get(name[0] * 2, abs(values)).max():
            raise InputError(f"The matrix in {source} is not symmetric in {name}. Give {_FORMS}.")
        entries.setdefault(name, values)
    if full and images[0].sphere:
        # A pixel that touches a hole has lost its diagonal, and must lose the rest too.
        entries = {name: each * (entries[name[0] * 2] * entries[name[1] * 2] > 0) for name, each in entries.items()}
    if "PP" in entries:
        entries["QQ"] = entries["UU"] = entries.pop("PP")
    if turn and "QQ" in entries:
        entries.setdefault("QU", np.zeros(like.shape))
    frame = read_frame(images if "QU" in entries else [], convention, flat_pol, default, notes)
    matrix = Matrix(entries, unnamed)
    if frame is not None:
        matrix.require_definite(source)
        matrix = (matrix.inverse() if full and powers == {2} else matrix).on_grid(frame, like)
    elif "QQ" in entries and not 1 / 3 < entries["QQ"].sum() / entries["UU"].sum() < 3:
        notes.append(
            f"By {source}, Q and U differ over threefold in weight. If its planes are QQ, QU and UU, name them so."
        )
    return replace(matrix, notes=tuple(dict.fromkeys(notes)))


def _are_maps(images: list[Image], like: Geometry | None) -> bool:
    if any("ISWEIGHT" in image.header for image in images):
        return True
    if images[0].sphere:
        values = np.nan_to_num(images[0].sphere.load().real)
    elif like is None:
        return True
    else:
        values = np.nan_to_num(cut_like(images[0], like).read(images[0]))
    return bool(values.min() < -1e-6 * values.max())


def _names(images: list[Image], source: str) -> tuple[list[str], bool]:
    """Each image's entry in the upper triangle, and whether there is just one image, with no name."""
    if across := next((image.across for image in images if image.across), ""):
        raise InputError(f"{source} holds the weights of several maps: an axis is {across}. Give those of one.")
    labels = [entry(" ".join(image.label.split()[-1:]) if len(image.cube) > 3 else image.label) for image in images]
    if len(images) > 1 and len({image.source for image in images}) == len(images):
        named = [label or entry(file_label(image.source)) for label, image in zip(labels, images, strict=True)]
        labels = named if all(named) and len(set(named)) == len(named) else labels
    # A label that several planes share does not tell them apart.
    labels = [label if labels.count(label) == 1 else "" for label in labels]
    labels = ["".join(sorted(label, key="TPQU".index)) for label in labels]
    if sorted(labels) in (["QQ", "TT"], ["TT", "UU"]):
        # Beside T's alone, the weight of Q or of U stands for both.
        labels = [label if label == "TT" else "PP" for label in labels]
    given = set(filter(None, labels))
    for names in map(str.split, _SETS):
        spare = [name for name in names if name not in given]
        if given <= set(names) and len(spare) == labels.count("") and (len(names) <= 3 or len(spare) <= 1):
            return [label or spare.pop(0) for label in labels], labels == [""]
    found = ", ".join(label or "unnamed" for label in labels) if given else f"{len(labels)} unnamed images"
    raise InputError(f"The weights in {source} are {found}. Give {_FORMS}.")


def _unit(image: Image, map_unit: float | None, notes: list[str]) -> tuple[float, int, bool]:
    """(s, n, per_arcmin), where the image's unit is (s µK)ⁿ in a pixel, or else (s µK·arcmin)ⁿ."""
    if is_native(image.header):
        return _NATIVE, -2, False
    map_unit = map_unit or image.header.get("MAPSCALE")
    per_arcmin = False
    unit, source = stated_unit(image.header), image.source
    stated, named = temperature_power(unit), measure(image.label)
    if stated and stated[1] == -1:
        raise InputError(f"{source} has the unit {unit}, like the inverse of an rms. Give its square.")
    if named is None and (is_entry(image.label) or len(image.cube) > 3 or "HITS" in image.label):
        named = "inverse variance"
    in_name = measure(file_label(source))
    if stated and (stated[1:] != (1, False) or (named or in_name or "rms") == "rms"):
        scale, power, per_arcmin = stated
        why = f"its unit, {unit}"
    else:
        # Any unit of temperature here is the map's, which came along with the rest of its header.
        power, why = _POWERS[named or (in_name if stated else None) or "inverse variance"], "its name"
        if map_unit is None and ("ISWEIGHT" in image.header or "MAPUNIT" in image.header):
            map_unit = (temperature_power(image.header.get("MAPUNIT") or unit) or (1.0,))[0]
        scale = map_unit or (stated[0] if stated and power > 0 else 1.0)
        if power < 0 and map_unit is None and (unit or "HITS" in image.label or in_name in ("rms", "variance")):
            said = f"its unit is {unit}" if unit else "its name suggests otherwise"
            notes.append(f"{source} is taken as an inverse variance in µK⁻², though {said}.")
    if power > 0:
        what = "an rms" if power == 1 else "a variance"
        notes.append(f"{source} is taken as {what} by {why}, and is converted to an inverse variance.")
    return scale, power, per_arcmin


def _entry(image: Image, like: Geometry, name: str, power: int, full: bool) -> Array:
    if image.sphere:
        # Resampling weights all pixels alike, so it is their variances that are averaged. A matrix stays definite
        # only if all its entries are averaged in one way.
        values = averaged(image, like, power=1 if full else 2 / power, positive=name[0] == name[1])
        if not (temperature_power(stated_unit(image.header)) or (False,) * 3)[2]:
            values *= area_ratio(image, like) ** (-power / 2)
    else:
        values = cut_like(image, like).read(image)
    if power > 0:
        values[np.isinf(values)] = 0
    return _positive(values, image.source) if name[0] == name[1] else _finite(values, image.source)


def _finite(values: Array, source: str) -> Array:
    values[np.isnan(values)] = 0
    if np.isinf(values).any():
        raise InputError(f"{source} holds infinite weights. Set unobserved pixels to 0.")
    return values


def _positive(values: Array, source: str) -> Array:
    values = _finite(values, source)
    # Smoothing a mask by FFT leaves rounding errors of either sign.
    if values.min() < -1e-6 * values.max():
        raise InputError(f"{source} has negative values, down to {values.min():.3g}, so it is no mask or weight.")
    if not values.any():
        raise NoWeightError(f"{source} is empty: it is zero all over the map. Pixels to keep must be positive.")
    return np.maximum(values, 0, out=values)
