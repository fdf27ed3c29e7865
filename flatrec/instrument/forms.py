"""From an option's value, such as a file's name, to the curve or spectrum that it stands for."""

from collections.abc import Callable
from functools import partial
from typing import Literal

from flatrec.curves.reading import read_beam, read_foreground
from flatrec.errors import InputError
from flatrec.instrument.noise import Noise, as_cross, as_noise, as_profile, as_transfer, number_or_curve
from flatrec.options import kinds
from flatrec.options.declare import Options
from flatrec.sky.curve import Curve
from flatrec.sky.grid import ARCMIN

_LOUDEST = (300 * ARCMIN) ** 2  # µK²: noise or foregrounds that never fall below this are D_l


def load(options: Options) -> None:
    """Put its content in the place of each option that is a table, while the group is being made.

    A power spectrum that is a `Curve` already was checked when it was read, or else flatrec has worked it out.
    """
    for name, declared in options.declared().items():
        value = options.value(name)
        is_loaded = isinstance(value, Curve) and declared.kind in (kinds.NOISE, kinds.CROSS, kinds.SPECTRUM)
        if declared.kind in _READERS and value is not None and not is_loaded:
            options.assign(name, _READERS[declared.kind](name, value))


def _field(name: str) -> Literal["t", "p"]:
    """It picks a table's column."""
    return "p" if name.endswith("_p") else "t"


def _spectrum(name: str, value: object) -> Noise:
    curve = number_or_curve(name, value, partial(read_foreground, field=_field(name)))
    if not isinstance(curve, Curve) or (curve.table < 0).any():
        raise InputError(f"{name} must be a spectrum C_l ≥ 0 in µK², as a file or a pair (l, C_l).")
    return _raw(name, curve, 1000)


def _raw(name: str, power: Noise, first: int) -> Noise:
    if isinstance(power, Curve) and power.lmax > 1000 and (least := power.table[first:3001].min()) > _LOUDEST:
        raise InputError(
            f"{name} stays above {least:.2g} µK² from l = {first} on, so it looks like D_l. Give C_l = 2π D_l / l(l+1)."
        )
    return power


_READERS: dict[kinds.Kind, Callable[[str, object], object]] = {
    kinds.NOISE: lambda name, value: _raw(name, as_noise(name, value), 30),
    kinds.CROSS: lambda name, value: _raw(name, as_cross(name, value), 30),
    kinds.BEAM: lambda name, value: number_or_curve(name, value, partial(read_beam, field=_field(name))),
    kinds.TRANSFER: as_transfer,
    kinds.SPECTRUM: _spectrum,
    kinds.PROFILE: lambda _, value: as_profile(value),
}
