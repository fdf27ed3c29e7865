"""The names of the estimators. Text is parsed here, where it comes in; the rest of flatrec takes a `Name`."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from flatrec.errors import InputError, unknown
from flatrec.options.declare import Need

PAIRS = ("tt", "te", "ee", "tb", "eb")
PAPER = ("gmv", "ho02", "oh03", "sqe", "tt", "te", "te-ho02", "ee", "tb", "eb")
HALVES = ("gmv-even", "gmv-odd", "ho02-even", "ho02-odd")
SQUEEZED = ("shear", "magnification", "hybrid", "hybrid-global")
DISTORTIONS = {"rotation": "alpha", "tau": "tau"}
"""The estimators that are not of lensing, and the names of their fields."""
QUADRATIC = PAPER + HALVES + SQUEEZED + tuple(DISTORTIONS)
MAP = "map"
HARDENINGS = ("source", "profile", "mask", *DISTORTIONS, "lensing")
CLEANED = "cleaned"


class Name(NamedTuple):
    """An estimator's name, such as gmv+source, taken apart."""

    base: str
    harden: tuple[str, ...] = ()
    cleaned: bool = False

    @property
    def joint(self) -> bool:
        """Whether its filter keeps C^TE."""
        return self.base == MAP or self.base.startswith("gmv") or self.base in DISTORTIONS

    @property
    def field(self) -> str:
        """What it measures: "kappa", "alpha" or "tau"."""
        return DISTORTIONS.get(self.base, "kappa")

    @property
    def meets(self) -> Iterator[Need]:
        facts = {
            Need.PROFILE: "profile" in self.harden,
            Need.CLEANED: self.cleaned,
            Need.HYBRID: self.base.startswith("hybrid"),
            Need.MAP: self.base == MAP,
            Need.SOLVE: self.base == MAP,
            Need.GRADIENT: self.base not in (MAP, *SQUEEZED, *DISTORTIONS),
        }
        return (need for need, holds in facts.items() if holds)

    def __str__(self) -> str:
        return "+".join([self.base, *self.harden, *[CLEANED] * self.cleaned])


GMV = Name("gmv")


def parse(name: object, harden: str | Iterable[str] = ()) -> Name:
    """Check one name, and add the hardenings in `harden` to those that it has."""
    if not isinstance(name, str) or "," in name:
        raise InputError(f"Give one estimator here, not {name!r}.")
    base, *options = _words(name, "+") or [""]
    if base not in (*QUADRATIC, MAP):
        raise unknown("estimator", base, (*QUADRATIC, MAP))
    options += _words(harden)
    for option in options:
        if option not in (*HARDENINGS, CLEANED):
            raise unknown("hardening", option, HARDENINGS)
    own = {"tau": ("tau", "mask"), "rotation": ("rotation",)}.get(base, ("lensing",))
    if same := next((option for option in options if option in own), None):
        raise InputError(f"{base} measures what the hardening {same} would take out. Leave out that hardening.")
    if "mask" in options and "tau" in options:
        raise InputError("A mask and screening modulate the sky alike. Harden against one of them.")
    return Name(base, tuple(kind for kind in HARDENINGS if kind in options), CLEANED in options)


def parse_list(names: str | Iterable[str], harden: str | Iterable[str] = ()) -> tuple[Name, ...]:
    """The same for a comma list or a sequence, with each estimator once."""
    if not (parsed := tuple(dict.fromkeys(parse(name, harden) for name in _words(names)))):
        raise InputError("No estimator was named. Give at least one, such as gmv.")
    return parsed


def field_of(label: str) -> str:
    """For the text of a `Name`, as results keep it."""
    return DISTORTIONS.get(label.partition("+")[0], "kappa")


def _words(names: str | Iterable[str], separator: str = ",") -> list[str]:
    texts = [names] if isinstance(names, str) else names
    if not isinstance(texts, Iterable) or not all(isinstance(text, str) for text in texts):
        raise InputError(f"Expected a name or a list of names, not {names!r}.")
    words = (word.strip().lower() for text in texts for word in text.split(separator))
    return list(dict.fromkeys(word for word in words if word))
