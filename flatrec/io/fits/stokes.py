"""Which of the images in some files are T, Q and U, and which are their weights."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.fits.hdus import flag
from flatrec.io.fits.images import Image
from flatrec.io.labels import entry, is_companion, is_depth, is_entry, measure, stokes, stokes_of_file

_SETS = (["T"], ["Q", "U"], ["T", "Q", "U"])
_BLOCK_ARCMIN = 10
# The median step between such blocks is about 35 µK in the CMB's temperature, and 3 µK in its Q and U.
_TEMPERATURE_STEP = 10.0


class Contents(NamedTuple):
    """`maps` are T, or Q and U, or all three. `named` is False if any was identified only by its place."""

    maps: list[Image]
    weights: list[Image]
    named: bool
    notes: list[str]


def stokes_images(images: list[Image]) -> Contents:
    """The maps by their labels or else by their order, the weights beside them, and notes on what was assumed."""
    sources = _sources(images)
    kept, weights = _maps_and_weights(images)
    for image in kept:
        if image.across:
            raise _several(sources, f"an axis of its cube is {image.across}")
        if len(image.cube) > 3:
            raise InputError(f"{image.source} has shape {image.cube}. Give (ny, nx) or (components, ny, nx).")
    labels = [stokes(image.label) for image in kept]
    if len(kept) > 1 and len({image.source for image in kept}) == len(kept):
        # A shell lists map_Q, map_T, map_U in that order.
        named = [label or stokes_of_file(image.source) for label, image in zip(labels, kept, strict=True)]
        labels = named if all(named) and len(set(named)) == len(named) else labels
    if {"E", "B"} & set(labels):
        raise InputError(f"{sources} holds E or B maps. Give Q and U.")
    if labels.count("T") > 1:
        raise _several(sources, f"{labels.count('T')} are labelled so")
    if sorted(filter(None, labels)) in (["Q", "T", "U"], ["Q", "T", "U", "V"]):
        kept, labels = [kept[labels.index(name)] for name in "TQU"], list("TQU")
    used = len(kept) + len(weights)
    notes = [f"Only {used} of the {len(images)} images in {sources} are used."] if used < len(images) else []
    if len(kept) > 3:
        raise InputError(f"There are {len(kept)} maps in {sources}. Give T, or Q and U, or T, Q and U.")
    bands = sorted({str(image.header["FREQ"]).strip() for image in kept if "FREQ" in image.header})
    if len(bands) == len(kept) > 1 and not all(labels):
        raise _several(sources, f"FREQ is {', '.join(bands)}")
    expected = _SETS[len(kept) - 1]
    spare = [name for name in expected if name not in labels]
    names = [label or spare.pop(0) for label in labels]
    if sorted(names) != sorted(expected):
        found = ", ".join(label or "unnamed" for label in labels)
        raise InputError(f"The maps in {sources} are {found}. Give T, or Q and U, or T, Q and U.")
    if len(kept) == 2 and not any(labels):
        notes.append("The two maps are taken as Q and U.")
    if len(kept) == 1 and not labels[0] and stokes_of_file(kept[0].source) in ("Q", "U"):
        notes.append(f"{sources} is a single map, so it is taken as T, whatever its name.")
    return Contents([kept[names.index(name)] for name in expected], weights, all(labels), notes)


def require_polarization(data: Array, pixel_arcmin: tuple[float, float], sources: str) -> None:
    """Refuse maps (n, ny, nx) in µK of which two show one temperature sky, as frequencies or splits do.

    Blocks average the noise down, and steps between them remove the largest scales, which are too few to compare.
    Only the steps' signs are counted, so a bright polarized source has no say.
    """
    by, bx = (max(1, round(_BLOCK_ARCMIN / side)) for side in pixel_arcmin)
    ny, nx = data.shape[1] // by, data.shape[2] // bx
    if len(data) == 1 or ny * nx < 32:
        return
    with np.errstate(over="ignore", invalid="ignore"):
        blocks = data[:, : ny * by, : nx * bx].reshape(-1, ny, by, nx * bx).mean(axis=2)
        blocks = blocks.reshape(-1, ny, nx, bx).mean(axis=3)
        steps = np.concatenate([np.diff(blocks, axis=axis).reshape(len(data), -1) for axis in (1, 2)], axis=1)
    steps = steps[:, (np.isfinite(steps) & (steps != 0)).all(axis=0)]
    if (count := steps.shape[1]) == 0:
        return
    for first, second in combinations(steps[np.median(abs(steps), axis=1) > _TEMPERATURE_STEP], 2):
        if np.mean(np.sign(first) * np.sign(second)) > max(0.4, 8 / count**0.5):
            raise _several(sources, "two of them show the same sky, far brighter than its polarization")


def temperature_first(images: list[Image]) -> list[Image]:
    """Weights in the order T, P or T, Q, U if each is labelled so, and otherwise as they come."""
    names = [entry(image.label) for image in images]
    if sorted(names) not in (["PP", "TT"], ["QQ", "TT", "UU"]):
        return images
    return [images[names.index(name)] for name in ("TT", "PP", "QQ", "UU") if name in names]


def best_weights(images: list[Image]) -> list[Image]:
    """Those that are named as a measure of the noise; and if some are inverse variances, only those."""
    found = [image for image in images if is_depth(image.label) or is_entry(image.label) or _marked(image)]
    return [image for image in found if measure(image.label) in (None, "inverse variance")] or found


def _maps_and_weights(images: list[Image]) -> tuple[list[Image], list[Image]]:
    kept = [image for image in images if not is_companion(image.label)]
    kept = [image for image in kept if not is_entry(image.label)] or kept
    if not kept:
        # A name may hold such a word by chance.
        kept = [
            image
            for image in images
            if not (_marked(image) or (len(images) > 1 and (is_depth(image.label) or image.label in ("MASK", "HITS"))))
        ]
    if not kept:
        raise InputError(f"{_sources(images)} holds weights or masks, and no map. Give it to --ivar or --mask.")
    return kept, best_weights([image for image in images if image not in kept])


def _marked(image: Image) -> bool:
    return bool(flag(image.header, "ISWEIGHT", image.source))


def _sources(images: list[Image]) -> str:
    return ", ".join(dict.fromkeys(image.source for image in images))


def _several(sources: str, evidence: str) -> InputError:
    return InputError(
        f"There are several temperature maps in {sources}, not T, Q and U: {evidence}. "
        "Give one of them, or combine them into one."
    )
