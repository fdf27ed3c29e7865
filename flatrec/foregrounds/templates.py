"""The shapes of foreground spectra in D_l = l(l+1) C_l / 2π, from tables."""

import os
from dataclasses import dataclass, field
from functools import cache
from importlib import resources

import numpy as np

from flatrec.arrays import Array
from flatrec.curves.reading import read_curve
from flatrec.errors import InputError
from flatrec.sky.curve import Curve, fingerprint

PIVOT_L = 3000
"""Where the amplitudes of extragalactic foregrounds are quoted."""

# Those of ACT DR6's likelihood: Battaglia's tSZ and kSZ, Choi's clustered CIB and Addison's tSZ × CIB.
_FGSPECTRA_FILES = {
    "tsz": "cl_tsz_150_bat.dat",
    "ksz": "cl_ksz_bat.dat",
    "cib": "cl_cib_Choi2020.dat",
    "tsz_cib": "cl_sz_x_cib.dat",
}
_WHITE_SLOPE = 2.0  # of D_l, where C_l is constant
_TAIL_START = 0.9  # The slope is taken over a table's last tenth, so that one row's rounding does not set it.
# From l = 1000 to the pivot, the tSZ's D_l roughly doubles, and so its C_l falls about fivefold.
_CHECK_L, _MOST_FALL = 1000, 2.0


@dataclass(frozen=True)
class Template:
    """A positive D_l that is 1 at the pivot. Two with the same values are equal.

    Below its table it is white noise. Above, it keeps its last slope, though C_l never rises.
    """

    curve: Curve = field(compare=False)
    fingerprint: str

    @classmethod
    def tabulated(cls, l: Array, d_l: Array) -> "Template":
        curve = Curve.sampled(l, d_l)
        table = curve.table / curve.table[PIVOT_L]
        return cls(Curve(table, curve.lmin), fingerprint(table))

    def __call__(self, l: Array) -> Array:
        first, last = self.curve.lmin, self.curve.lmax
        tail = int(_TAIL_START * last)
        slope = np.log(self.curve.table[last] / self.curve.table[tail]) / np.log(last / tail)
        below = np.minimum(l / first, 1) ** _WHITE_SLOPE
        above = np.maximum(l / last, 1) ** min(slope, _WHITE_SLOPE)
        return self.curve(l) * below * above

    def __repr__(self) -> str:
        return f"template {self.fingerprint}"


@cache
def standard_template(name: str) -> Template:
    """The shape of "tsz", "ksz", "cib" or "tsz_cib", from the installed fgspectra."""
    with (resources.files("fgspectra") / "data" / _FGSPECTRA_FILES[name]).open() as file:
        l, d_l = np.loadtxt(file, unpack=True)
    return Template.tabulated(l, d_l)


def user_template(name: str, value: object) -> Template:
    """The parameter `name`, from a file or a pair (l, D_l) on any scale."""
    if isinstance(value, Template):
        return value
    l, d_l = read_curve(value) if isinstance(value, str | os.PathLike) else _pair(name, value)
    # Tables often begin with zeros for the monopole and dipole.
    l, d_l = l[l >= 2], d_l[l >= 2]
    if l.size < 2 or l[0] > _CHECK_L or l[-1] < PIVOT_L:
        raise InputError(f"{name} must cover l = {_CHECK_L} to {PIVOT_L} at least. Extend the table.")
    if (d_l <= 0).any():
        raise InputError(f"{name} is not positive at l = {l[d_l <= 0][0]:g}. Mend or remove that row.")
    template = Template.tabulated(l, d_l)
    if (fall := template.curve.table[_CHECK_L]) > _MOST_FALL:
        raise InputError(
            f"{name} falls {fall:.1f}-fold from l = {_CHECK_L} to {PIVOT_L}, so it looks like C_l. "
            "Give D_l = l(l+1) C_l / 2π."
        )
    return template


def _pair(name: str, value: object) -> tuple[Array, Array]:
    form = f"{name} must be a file of l and D_l, or a pair (l, D_l) of finite numbers with l rising."
    try:
        pair = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(form) from None
    if pair.ndim != 2 or len(pair) != 2 or not np.isfinite(pair).all() or (np.diff(pair[0]) <= 0).any():
        raise InputError(form)
    return pair[0], pair[1]
