"""The forms in which a noise level, a beam, a foreground or a profile can be given."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, Self
from zipfile import BadZipFile

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.binary_tables import is_npz_table
from flatrec.io.selection import Field
from flatrec.io.tables import read_noise, read_profile
from flatrec.sky.curve import Curve, fingerprint
from flatrec.sky.grid import ARCMIN, modulus


@dataclass(frozen=True, eq=False)
class Noise2D:
    """Noise power in µK² on a lattice: `power[i, j]` is at (lx[j], ly[i]), with lx toward +RA.

    It is interpolated linearly, held constant beyond the lattice, and averaged between l and −l.
    """

    lx: Array
    ly: Array
    power: Array

    def __post_init__(self) -> None:
        lx, ly, power = (np.array(values, dtype=float) for values in (self.lx, self.ly, self.power))
        if lx.ndim != 1 or ly.ndim != 1 or power.shape != (ly.size, lx.size) or min(power.shape) < 2:
            raise InputError("A 2-D noise spectrum needs axes lx and ly, and power of shape (ly, lx).")
        if not ((power > 0) & np.isfinite(power)).all():
            raise InputError("A 2-D noise spectrum must be positive and finite. Use lx_min to drop modes.")
        x, y = np.argsort(lx), np.argsort(ly)
        if not (np.diff(lx[x]) > 0).all() or not (np.diff(ly[y]) > 0).all():
            raise InputError("The axes of a 2-D noise spectrum repeat a value or hold NaN. List each once.")
        if max(lx.min(), ly.min()) >= 0 or min(lx.max(), ly.max()) <= 0:
            raise InputError("A 2-D noise spectrum must cover both signs of lx and of ly.")
        for name, values in ("lx", lx[x]), ("ly", ly[y]), ("power", power[np.ix_(y, x)]):
            object.__setattr__(self, name, values)

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """From an .npz file with the arrays lx, ly and power."""
        try:
            with np.load(path) as arrays:
                lx, ly, power = arrays["lx"], arrays["ly"], arrays["power"]
        except (OSError, KeyError, ValueError, EOFError, BadZipFile) as error:
            raise InputError(
                f"Cannot read a 2-D noise spectrum from {path} ({error}). Save the arrays lx, ly and power."
            ) from error
        return cls(lx, ly, power)

    def __call__(self, lx: Array, ly: Array) -> Array:
        from scipy.ndimage import map_coordinates

        def at(x: Array, y: Array) -> Array:
            rows, columns = (np.interp(v, axis, np.arange(axis.size)) for v, axis in ((y, self.ly), (x, self.lx)))
            return map_coordinates(self.power, np.broadcast_arrays(rows, columns), order=1, mode="nearest")

        return (at(lx, ly) + at(-lx, -ly)) / 2

    def __repr__(self) -> str:
        return f"2-D spectrum {fingerprint(self.lx, self.ly, self.power)}"


Noise = float | Curve | Noise2D

_FIELDS: dict[str, Field] = {"noise_p": "p", "noise_e": "e", "noise_b": "b"}


def as_noise(name: str, value: Any) -> Noise:
    """A white level in µK·arcmin, a curve of N_l, or a 2-D spectrum. The option's `name` picks a table's column."""
    if isinstance(value, str | os.PathLike) and str(value).lower().endswith(".npz") and not is_npz_table(value):
        return Noise2D.read(value)
    if isinstance(value, tuple | list) and len(value) == 3:
        return Noise2D(*value)
    read = partial(read_noise, field=_FIELDS.get(name, "t"))
    noise = value if isinstance(value, Noise2D) else number_or_curve(name, value, read)
    if isinstance(noise, Curve) and (noise.table < 0).any():
        raise InputError(f"{name} is negative at l = {(noise.table < 0).argmax()}. Give a power, N_l in µK².")
    return noise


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


def scaled(noise: Noise, factor: float) -> Noise:
    """The noise with `factor` times the power."""
    if isinstance(noise, Noise2D):
        return Noise2D(noise.lx, noise.ly, factor * noise.power)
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
