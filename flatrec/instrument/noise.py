"""The forms in which a noise level, a beam, a foreground or a profile can be given."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.curves.reading import read_foreground, read_noise, read_profile, read_transfer
from flatrec.errors import InputError
from flatrec.instrument.plane import Noise2D, Transfer2D
from flatrec.io.tables.binary import is_npz_table
from flatrec.io.tables.selection import Field
from flatrec.sky.curve import Curve
from flatrec.sky.grid import ARCMIN, modulus

Noise = float | Curve | Noise2D

_FIELDS: dict[str, Field] = {"noise_p": "p", "noise_e": "e", "noise_b": "b"}


def as_noise(name: str, value: Any) -> Noise:
    """A white level in µK·arcmin, a curve of N_l, or a 2-D spectrum. The option's `name` picks a table's column."""
    if _is_plane_file(value):
        return Noise2D.read(value)
    if isinstance(value, tuple | list) and len(value) == 3:
        return Noise2D(*value)
    read = partial(read_noise, field=_FIELDS.get(name, "t"))
    noise = value if isinstance(value, Noise2D) else number_or_curve(name, value, read)
    if isinstance(noise, Curve) and (noise.table < 0).any():
        raise InputError(f"{name} is negative at l = {(noise.table < 0).argmax()}. Give a power, N_l in µK².")
    return noise


def as_cross(name: str, value: Any) -> Noise:
    """The same for the cross-spectrum of two maps' noise and foregrounds, which as a curve may be negative."""
    is_plane = (
        _is_plane_file(value) or isinstance(value, Noise2D) or (isinstance(value, tuple | list) and len(value) == 3)
    )
    if not is_plane:
        with suppress(InputError):  # what is wrong is said below
            signed = number_or_curve(name, value, read_foreground)
            if isinstance(signed, Curve) and (signed.table < 0).any():
                return signed
    return as_noise(name, value)


def as_transfer(name: str, value: Any) -> Curve | Transfer2D:
    """The map-maker's factor on each mode: a curve, or a function on the plane."""
    if _is_plane_file(value):
        return Transfer2D.read(value)
    if isinstance(value, tuple | list) and len(value) == 3:
        return Transfer2D(*value)
    if isinstance(value, Transfer2D):
        return value
    curve = number_or_curve(name, value, partial(read_transfer, field="p" if name.endswith("_p") else "t"))
    if not isinstance(curve, Curve) or not (curve.table.min() > -0.2 and 0.1 < curve.table.max() < 2):
        raise InputError(f"{name} must be a table that runs from 0 to about 1: a file, (l, T_l) or (lx, ly, transfer).")
    # Nothing is known of the modes below the table's first.
    return Curve(np.maximum(curve.table, 0) * (np.arange(curve.table.size) >= curve.lmin), curve.lmin)


def _is_plane_file(value: object) -> bool:
    return isinstance(value, str | os.PathLike) and str(value).lower().endswith(".npz") and not is_npz_table(value)


def as_profile(value: Any) -> Curve:
    """The harmonic profile u(l) of a source."""
    profile = number_or_curve("profile", value, read_profile)
    if not isinstance(profile, Curve):
        raise InputError("profile must be a table, harmonic or radial, not a single number.")
    return profile


def noise_power(noise: Noise, lx: Array, ly: Array) -> Array:
    """N(l) in µK², whichever form it was given in."""
    if isinstance(noise, Noise2D):
        return noise(lx, ly)
    if isinstance(noise, Curve):
        return noise(modulus(lx, ly))
    return np.full(np.broadcast_shapes(np.shape(lx), np.shape(ly)), (noise * ARCMIN) ** 2)


def floor_of(noise: Noise) -> float:
    """The lowest power, in µK²."""
    if isinstance(noise, Noise2D):
        return float(noise.values.min())
    if isinstance(noise, Curve):
        # Tables often hold zeros for l = 0 and 1.
        return float(noise.table[min(2, noise.lmax) :].min())
    return (noise * ARCMIN) ** 2


def scaled(noise: Noise, factor: float) -> Noise:
    """The noise with `factor` times the power."""
    if isinstance(noise, Noise2D):
        return Noise2D(noise.lx, noise.ly, factor * noise.values)
    if isinstance(noise, Curve):
        return Curve(factor * noise.table, noise.lmin)
    return float(noise * np.sqrt(factor))


def number_or_curve(name: str, value: Any, read: Callable[[Any], tuple[Array, Array]]) -> float | Curve:
    """A number (perhaps as text), a file for `read`, a pair (l, values), or an array from l = 0."""
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            return Curve.sampled(*read(value))
    if isinstance(value, Real) and not isinstance(value, bool):
        if not 0 <= float(value) < np.inf:
            raise InputError(f"{name} must be a finite number, 0 or more, not {value}.")
        return float(value)
    if isinstance(value, os.PathLike):
        return Curve.sampled(*read(value))
    if isinstance(value, Curve):
        return value
    try:
        table = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        table = np.empty(())
    if table.ndim == 1 and table.size > 2:
        return Curve(table)
    if table.ndim == 2 and len(table) == 2:
        return Curve.sampled(*table)
    raise InputError(f"{name} must be a number, a file, a pair (l, values) or an array from l = 0.")
