"""A measured transfer function, from noisy rows to a value at every multipole."""

import warnings

import numpy as np
from scipy.interpolate import PchipInterpolator

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning, InputError

_USELESS_ERROR = 0.3
_SLIGHTLY_NEGATIVE = -0.1


def usable_transfer(source: str, l: Array, values: Array, errors: Array) -> tuple[Array, Array]:
    """(l, T_l ≥ 0) at every integer l that the rows span. `errors` are zero where the table has none."""
    usable = ~(errors > _USELESS_ERROR)
    # A map-maker passes the acoustic peaks nearly whole, where spectra and noise are nowhere near 1.
    level = np.median(np.interp(np.arange(300, 2001), l, values))
    if not 0.2 < level < 1.5 or values[usable].max(initial=0) > 2:
        raise InputError(
            f"{source} is not a transfer function, which stays between 0 and about 1: it is {level:.3g} around "
            f"l = 1000 and reaches {values.max():.3g}, like a spectrum or noise. Give the factor on the map's modes."
        )
    if usable.sum() < 2:
        raise InputError(f"The errors in {source} exceed {_USELESS_ERROR} at nearly every l. Check its columns.")
    if (negative := usable & (values < _SLIGHTLY_NEGATIVE - 3 * errors)).any():
        raise InputError(
            f"The transfer function in {source} is {values[negative][0]:.3g} at l = {l[negative][0]:g}. It "
            "cannot be negative: set that row to 0."
        )
    every = np.arange(np.ceil(l[0]), np.floor(l[-1]) + 1)
    if every.size < 2:
        raise InputError(f"{source} spans only l = {l[0]:g} to {l[-1]:g}. Extend it to the largest l in use.")
    # Unlike a spline, this cannot overshoot at the edge of a filter.
    filled = PchipInterpolator(l[usable], values[usable].clip(0))(every).clip(0)
    # Nothing is known between an unusable row and its neighbours, and 0 gives those modes no weight.
    unknown = np.interp(every, l, ~usable) > 0
    if not usable.all():
        first = np.argmin(usable)
        warnings.warn(
            f"{source} has {np.sum(~usable)} row(s) with errors too large to use, such as {values[first]:.3g} ± "
            f"{errors[first]:.3g} at l = {l[first]:g}. The transfer function is taken as 0 from there to the "
            "usable rows on either side, so those multipoles are left out.",
            FlatrecWarning,
            stacklevel=3,
        )
    return every, np.where(unknown, 0.0, filled)
