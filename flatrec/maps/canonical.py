"""CMB maps as the rest of flatrec gets them, and the unit that they are converted from."""

from dataclasses import dataclass

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.fits.frames import Frame
from flatrec.io.fits.hdus import flag
from flatrec.io.fits.images import Image
from flatrec.io.fits.units import T_CMB, microkelvin, stated_unit, temperature_power
from flatrec.io.geometry import Geometry
from flatrec.maps.resampling import Band
from flatrec.maps.weights import Weights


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
    band: Band | None = None
    """The multipoles and the pixel window of maps that were resampled from the sphere; None for an image."""
    unit: float | None = None
    """The µK in their unit, if it was given in place of the header's or they are `divided`."""
    divided: bool = False
    """Whether they were WEIGHTED, and were divided by weights from other files. Those share their unit."""


def is_weighted(images: list[Image]) -> bool:
    flags = {bool(flag(image.header, "WEIGHTED", image.source)) for image in images}
    if len(flags) > 1:
        raise InputError(f"Only some of the maps read with {images[0].source} are WEIGHTED. Save them all alike.")
    return flags.pop()


def missing_weights(source: str) -> InputError:
    return InputError(
        f"{source} is multiplied by its weights (WEIGHTED = T), which it does not hold. "
        "Give them with --ivar, or save the map with its weights removed."
    )


def microkelvin_in(image: Image, unit: str | None, weighted: bool, notes: list[str]) -> float:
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


def require_microkelvin(images: list[Image], data: Array, unit: str | None) -> None:
    """Refuse to assume µK where that is absurd: the CMB's polarization alone is several µK."""
    if unit is None and not any(stated_unit(image.header) for image in images):
        with np.errstate(over="ignore", invalid="ignore"):
            rms = np.nanstd(data[0])
        if 0 < rms < 1e-3:
            raise InputError(
                f"There is no unit in {images[0].source}, and an rms of {rms:.1e} is far too small for µK. "
                "Say which it is with --unit: K or dT/T."
            )
