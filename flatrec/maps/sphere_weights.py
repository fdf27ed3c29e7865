"""The weights that come with HEALPix maps: those that a file declares, and those that its maps are multiplied by."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.fits.images import Image
from flatrec.maps.canonical import missing_weights
from flatrec.maps.depth import weight_scales, weighted_scale
from flatrec.maps.resampling import column_of, pixels_of
from flatrec.maps.weights import Matrix, Weights

_CHUNK = 2**20  # pixels that are solved at a time
_SAMPLE = 10**6  # pixels that are enough to compare a map's variance with its weights


def unweighted(images: list[Image], scales: list[float], weights: list[Image], iau: bool) -> list[Image]:
    """WEIGHTED maps, divided by their weights pixel by pixel: in µK, and otherwise as they were stored.

    scales: the µK in one unit of each map.
    iau: whether U has the IAU's sign, which weights share unless they state their own.
    """
    source, pixels = images[0].source, pixels_of(column_of(images[0]))
    if not weights:
        raise missing_weights(source)
    if any(column_of(each).nside is None or pixels_of(column_of(each)) != pixels for each in weights):
        raise InputError(
            f"{source} is WEIGHTED, and {weights[0].source} differs from it in NSIDE, ORDERING or COORDSYS. "
            "Give the weights that it was multiplied by."
        )
    named, unnamed = weight_scales(weights, scales[0])
    seen = np.zeros(pixels.size, bool)
    for name, (image, _) in named.items():
        if name[0] == name[1]:
            seen |= column_of(image).values > 0
    seen_pixels = np.flatnonzero(seen)
    stored = [column_of(image).load()[seen_pixels] for image in images]
    maps = np.full((len(images), pixels.size), np.nan, np.float32)
    count = math.ceil(len(seen_pixels) / _CHUNK)
    # Each chunk is spread over the whole survey, so that none is all edge, where the weights are singular.
    for first in range(count):
        chunk = slice(first, None, count)
        entries = _entries(named, seen_pixels[chunk], iau)
        matrix = Matrix(entries, unnamed)
        data = [values[chunk] * weighted_scale(scale, weights) for values, scale in zip(stored, scales, strict=True)]
        maps[:, seen_pixels[chunk]] = matrix.solve(np.array(data, float), source)
    return [
        replace(image, sphere=replace(column_of(image), load=partial(np.array, values)))
        for image, values in zip(images, maps, strict=True)
    ]


def _entries(named: dict[str, tuple[Image, float]], pixels: Array, iau: bool) -> dict[str, Array]:
    entries = {}
    for name, (image, scale) in named.items():
        stated = str(image.header.get("POLCCONV", "")).strip().upper()
        flipped = name in ("TU", "QU") and stated in ("IAU", "COSMO") and (stated == "IAU") != iau
        values = np.nan_to_num(column_of(image).values[pixels].astype(float)) * scale
        entries[name] = -values if flipped else values
    if "PP" in entries:
        entries["QQ"] = entries["UU"] = entries.pop("PP")
    if "QQ" in entries:
        entries.setdefault("QU", np.zeros(len(pixels)))
    return entries


def checked_level(first: Image, scale: float, weights: list[Image]) -> Weights:
    """A sample of the weights of the `first` map, marked as relative if they imply far more noise than it holds."""
    named, _ = weight_scales(weights, None)
    image, factor = next(iter(named.values()))
    seen = np.flatnonzero(column_of(image).values > 0)
    sample = seen[:: len(seen) // _SAMPLE + 1]
    values = column_of(first).load()[sample].astype(float) * scale
    return Weights(column_of(image).values[sample] * factor).checked_against(values[None])
