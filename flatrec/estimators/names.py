"""The names of the estimators. Nothing heavy is imported here, so that the command's help can list them."""

from collections.abc import Iterable
from typing import NamedTuple

from flatrec.errors import InputError, unknown

PAIRS = ("tt", "te", "ee", "tb", "eb")
PAPER = ("gmv", "ho02", "oh03", "sqe", "tt", "te", "te-ho02", "ee", "tb", "eb")
HALVES = ("gmv-even", "gmv-odd", "ho02-even", "ho02-odd")
SQUEEZED = ("shear", "magnification", "hybrid", "hybrid-global")
QUADRATIC = PAPER + HALVES + SQUEEZED
HARDENINGS = ("source", "profile", "mask")
CLEANED = "cleaned"


class Name(NamedTuple):
    """An estimator's name, such as gmv+source, taken apart."""

    base: str
    harden: tuple[str, ...] = ()
    cleaned: bool = False

    @property
    def joint(self) -> bool:
        """Whether its filter keeps C^TE."""
        return self.base.startswith("gmv")

    def __str__(self) -> str:
        return "+".join([self.base, *self.harden, *[CLEANED] * self.cleaned])


def split_list(names: str | Iterable[str], separator: str = ",") -> list[str]:
    """Lower-case words, each once, from a comma list or a sequence of them."""
    texts = [names] if isinstance(names, str) else names
    if not isinstance(texts, Iterable) or not all(isinstance(text, str) for text in texts):
        raise InputError(f"Expected a name or a list of names, not {names!r}.")
    words = (word.strip().lower() for text in texts for word in text.split(separator))
    return list(dict.fromkeys(word for word in words if word))


def is_map(name: str, harden: str | Iterable[str] = ()) -> bool:
    """Whether this is the iterative estimator, which is not described by couplings."""
    if not isinstance(name, str) or "," in name:
        raise InputError(f"Give one estimator here, not {name!r}.")
    base, *options = split_list(name, "+") or [""]
    if base == "map" and (options or split_list(harden)):
        raise InputError("The estimator map cannot be hardened or cleaned. Use a quadratic estimator for that.")
    return base == "map"


def parse(name: str, harden: str | Iterable[str] = ()) -> Name:
    """Check a name, and add the hardenings in `harden` to those that it has."""
    base, *options = split_list(name, "+") or [""]
    if base == "map":
        raise InputError("The iterative estimator, map, has no analytic noise here. Use it in reconstruct or delens.")
    if base not in QUADRATIC:
        raise unknown("estimator", base, (*QUADRATIC, "map"))
    options += split_list(harden)
    for option in options:
        if option not in (*HARDENINGS, CLEANED):
            raise unknown("hardening", option, HARDENINGS)
    return Name(base, tuple(kind for kind in HARDENINGS if kind in options), CLEANED in options)
