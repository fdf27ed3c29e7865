"""The kinds of value that an option takes: how each is shown in help, and how it is checked."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass
from numbers import Real
from typing import Protocol, cast

from flatrec.errors import InputError, unknown
from flatrec.limits import MOST_BINS, MOST_MULTIPOLE

FilePath = str | os.PathLike[str]


class ArrayLike(Protocol):
    """A numpy array or one of its kin, such as a pixell map."""

    def __array__(self) -> object: ...


class Table(Protocol):
    """A table that flatrec has read already, as an `Experiment` holds it."""

    @property
    def __call__(self) -> Callable[..., object]: ...


Tabulated = FilePath | ArrayLike | Table | Sequence[float] | Sequence[ArrayLike | Sequence[float]]
"""A function of l: a file, a pair (l, values), or an array from l = 0."""

Images = FilePath | ArrayLike | Sequence[FilePath] | Sequence[ArrayLike]
"""Maps: a file, several files, or an array."""

Positions = FilePath | Mapping[str, ArrayLike | Sequence[float]]
"""A catalogue: a file, or its columns by name."""

Value = bool | float | Tabulated | Images | Positions | Mapping[str, str] | None
"""Whatever some option takes."""


@dataclass(frozen=True, eq=False)
class Kind:
    """`check`(name, value) gives the value in its usual form, or raises InputError.

    text: what the command line's text is converted to; `bool` makes a flag.
    is_path: which texts name a file. Such a file is found from its TOML file's folder, and is never overwritten.
    """

    metavar: str
    check: Callable[[str, object], object] = lambda _, value: value
    text: type = str
    is_path: Callable[[str], bool] = lambda _: False
    repeated: bool = False
    negatable: bool = False


def whole(metavar: str = "N", *, least: int = 0, most: float = math.inf, noun: str = "a whole number") -> Kind:
    def check(name: str, value: object) -> int:
        if isinstance(value, bool) or not isinstance(value, Real) or value % 1 != 0:
            raise InputError(f"{name} must be {noun}, not {value!r}.")
        if (count := int(cast(float, value))) < least:
            raise InputError(f"{name} must be {noun}, {least} or more, not {value!r}.")
        if count > most:
            raise InputError(f"{name} = {count} is beyond flatrec's limit of {most}. Lower it.")
        return count

    return Kind(metavar, check, int)


def number(metavar: str, allowed: Callable[[float], bool] = lambda _: True, rule: str = "") -> Kind:
    """`rule` says in words what is `allowed`."""

    def check(name: str, value: object) -> float:
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise InputError(f"{name} must be a number, not {value!r}.")
        if not allowed(float(value)):
            raise InputError(f"{name} must be {rule}, not {value}.")
        return float(value)

    return Kind(metavar, check, float)


def positive(metavar: str = "X") -> Kind:
    return number(metavar, lambda value: value > 0, "above 0")


def not_negative(metavar: str = "X") -> Kind:
    return number(metavar, lambda value: value >= 0, "0 or more")


def choice(*names: str) -> Kind:
    def check(name: str, value: object) -> str:
        if str(value).lower() not in names:
            raise unknown(name, str(value), names)
        return str(value).lower()

    return Kind("|".join(names), check)


def pair(metavar: str, kind: type, example: str, separator: str = "x") -> Kind:
    """Two numbers, from one, from a list, or from text."""

    def check(name: str, value: object) -> tuple[float, float]:
        parts = value.lower().replace("×", "x").split(separator) if isinstance(value, str) else _listed(value)
        try:
            first, second = [kind(str(part)) for part in parts] * (2 if len(parts) == 1 else 1)
        except ValueError:
            raise InputError(f"{name} must be one number or two, as in {example}; not {value!r}.") from None
        return first, second

    return Kind(metavar, check)


def files(metavar: str = "FILE", *, repeated: bool = False) -> Kind:
    """A file, or in Python what it would hold. It is checked by whatever reads it."""
    return Kind(metavar, is_path=_not_a_number, repeated=repeated)


def _listed(value: object) -> list[object]:
    return list(value) if isinstance(value, Iterable) and getattr(value, "ndim", None) != 0 else [value]


def _not_a_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return True
    return False


def _truth(name: str, value: object) -> bool:
    if type(value).__name__ != "bool":  # numpy's has that name too
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return bool(value)


def _text(name: str, value: object) -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} must be text, not {value!r}.")
    return value


def _region(name: str, value: object) -> tuple[float, ...]:
    try:
        corners = tuple(
            float(str(part)) for part in (value.replace(",", " ").split() if isinstance(value, str) else _listed(value))
        )
    except ValueError:
        corners = ()
    if len(corners) != 4:
        raise InputError(f"{name} is four numbers in degrees, as in --region=350,10,-5,5; not {value!r}.")
    return corners


def _bins(name: str, value: object) -> object:
    """A number of bins or their edges, as it was given. Only their count is checked: the rest depends on lmax."""
    count = 0.0
    if isinstance(value, str):
        count = float(value) if value.strip().isdecimal() else value.count(",")
    elif isinstance(value, Real):
        count = cast(float, value)
    elif isinstance(value, Sized) and getattr(value, "ndim", None) != 0:
        count = len(value) - 1
    if count > MOST_BINS:
        raise InputError(
            f"{name} asks for more than flatrec's limit of {MOST_BINS} bins. Use fewer; 10 to 20 are usual."
        )
    return value


def text(metavar: str) -> Kind:
    return Kind(metavar, _text)


FLAG = Kind("", _truth, bool)
SWITCH = Kind("", _truth, bool, negatable=True)
MULTIPOLE = whole("L", least=2, most=MOST_MULTIPOLE, noun="a number: a whole multipole")
BINS = Kind("N|EDGES", _bins)
REGION = Kind("RA0,RA1,DEC0,DEC1", _region)

# Each of these has its reader in `instrument/forms.py`.
NOISE, CROSS, BEAM = files("NOISE"), files("NOISE"), files("BEAM")
TRANSFER, SPECTRUM, PROFILE = files(), files(), files()
