"""What Q and U refer to in a file: the sign of U, and local north or the pixels' axes."""

from typing import NamedTuple

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.celestial import converted, system_of
from flatrec.io.fits.hdus import flag
from flatrec.io.fits.images import Image
from flatrec.io.fits.units import convention_name
from flatrec.io.geometry import Geometry


class Frame(NamedTuple):
    """`iau`: U has the IAU's sign. `flat`: the file's latitude axis stands for north at every pixel.

    The sign of U is that seen on the sky, so it does not depend on the directions in which a file stores its axes.
    `system` is that of a sphere whose north they refer to, which need not be the patch's.
    """

    iau: bool = False
    flat: bool = False
    system: str | None = None

    def to_grid(self, planes: Array, geometry: Geometry) -> Array:
        """Canonical (..., n, ny, nx) that end in Q and U, in COSMO and on the grid's axes. It may reuse `planes`."""
        if self.iau:
            planes[..., -1, :, :] *= -1
        if self.system is not None and self.system != system_of(geometry):
            turn = converted(*geometry.sky_positions(), system_of(geometry), self.system)[2]
            turned = (planes[..., -2, :, :] + 1j * planes[..., -1, :, :]) * turn
            planes[..., -2, :, :], planes[..., -1, :, :] = turned.real, turned.imag
        if not self.flat:
            return geometry.to_grid(planes)
        if geometry.quarter_turned:
            planes[..., -2:, :, :] *= -1
        return planes


def read_frame(
    images: list[Image], convention: str | None, flat_pol: bool | None, default: Frame | None, notes: list[str]
) -> Frame | None:
    """By the options, or else the headers of these polarized images, or else `default`. None if there are none."""
    chosen = None if convention is None else convention_name(convention, "--convention")
    if not images:
        return None
    if sphere := images[0].sphere:
        return Frame(_is_iau(images, chosen, default, notes), False, sphere.system)
    return Frame(_is_iau(images, chosen, default, notes), _is_flat(images, flat_pol, default, notes))


def _is_iau(images: list[Image], chosen: str | None, default: Frame | None, notes: list[str]) -> bool:
    stated = {
        str(image.header[key]).strip(): f"{key} of {image.source}"
        for image in images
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
    if not names and default is not None:
        return default.iau
    if not names:
        notes.append("No polarization convention is stated: COSMO (HEALPix) is assumed, not IAU (see --convention).")
    return names == {"IAU"}


def _is_flat(images: list[Image], chosen: bool | None, default: Frame | None, notes: list[str]) -> bool:
    stated = {flag(image.header, "FLATPOL", image.source): image.source for image in images}
    stated.pop(None, None)
    if chosen is not None:
        if source := stated.get(not chosen):
            axes = "the grid's axes" if chosen else "local north"
            notes.append(f"Q and U are taken to refer to {axes}, as asked; FLATPOL of {source} says otherwise.")
        return bool(chosen)
    if len(stated) > 1:
        raise InputError(
            f"FLATPOL is true in {stated[True]} and false in {stated[False]}. Say which holds with --flat-pol."
        )
    return True in stated if stated else default is not None and default.flat
