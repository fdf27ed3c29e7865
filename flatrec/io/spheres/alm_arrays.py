"""Alm in a bare array, whose length does not fix its lmax and mmax."""

import warnings
from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning, InputError

MOST_LMAX = 30_000
# An imaginary part below this share of the real one is rounding, even in single precision.
_ROUNDING = 1e-5
# So many alm in a row are not real by chance.
_RUN = 3


class Shape(NamedTuple):
    lmax: int
    mmax: int

    def __str__(self) -> str:
        return f"lmax {self.lmax} with mmax {self.mmax}"


def shapes_of(count: int) -> list[Shape]:
    """All that have this many alm, by falling mmax. They number (mmax + 1)(2 lmax + 2 − mmax) / 2."""
    shapes = []
    for mmax in range(int((2 * count) ** 0.5), -1, -1):
        lmax, left = divmod(count + mmax * (mmax + 1) // 2, mmax + 1)
        if not left and mmax <= lmax - 1 <= MOST_LMAX:
            shapes.append(Shape(lmax - 1, mmax))
    return shapes


def whole_alm(alm: Array, source: str, mmax: int | None) -> Array:
    """A copy with every m. With no `mmax` it must have them already, and its values must not say otherwise."""
    shape = _unstated_shape(alm, source) if mmax is None else stated_shape(len(alm), source, mmax)
    # In healpy's order the higher m come last.
    whole = np.zeros((shape.lmax + 1) * (shape.lmax + 2) // 2, complex)
    whole[: len(alm)] = alm
    return whole


def stated_shape(count: int, source: str, mmax: int) -> Shape:
    shapes = shapes_of(count)
    for shape in shapes:
        if shape.mmax == mmax:
            return shape
    raise InputError(f"The {count} alm of {source} cannot have mmax {mmax}. They fit {_listed(shapes)}.")


def _unstated_shape(alm: Array, source: str) -> Shape:
    shapes = shapes_of(len(alm))
    first = shapes[0]
    fitting = [shape for shape in shapes if _is_real_at_m0_only(alm, shape)]
    if len(fitting) > 1:
        fitting = [shape for shape in fitting if _has_zeros_by_l(alm, shape)] or fitting
    remedy = "Say which with --mmax, or as FILE:mmax=N; or save them with healpy's write_alm."
    if first.mmax == first.lmax:
        if first in fitting:
            return first
        if not fitting:
            message = (
                f"The alm of {source} are taken as {first}, though those of m = 0 are not the real ones. "
                f"Their number also fits {_listed(shapes[1:])}. {remedy}"
            )
            warnings.warn(message, FlatrecWarning, 2)
            return first
    shown = f" Their values suggest {_listed(fitting)}." if fitting else ""
    raise InputError(f"The {len(alm)} alm of {source} fit {_listed(shapes)}.{shown} {remedy}")


def _is_real_at_m0_only(alm: Array, shape: Shape) -> bool:
    """The alm of a real field are real at m = 0, which comes first, and complex after that."""
    m0, m1 = alm[: shape.lmax + 1], alm[shape.lmax + 1 : 2 * shape.lmax + 1]
    m1 = m1[m1 != 0][:_RUN]
    if (abs(m0.imag) > _ROUNDING * abs(m0.real).max()).any():
        return False
    return not m1.size or bool((abs(m1.imag) > _ROUNDING * abs(m1.real)).any())


def _has_zeros_by_l(alm: Array, shape: Shape) -> bool:
    """Whether m = 0 and m = 1 are zero at the same multipoles, as they are when a range of l has been cut."""
    m0, m1 = alm[1 : shape.lmax + 1], alm[shape.lmax + 1 : 2 * shape.lmax + 1]
    return shape.mmax > 0 and bool(((m0 == 0) == (m1 == 0)).all())


def _listed(shapes: list[Shape], most: int = 3) -> str:
    text = ", or ".join(map(str, shapes[:most])) or "no other shape"
    return text if len(shapes) <= most else f"{text}, among others"
