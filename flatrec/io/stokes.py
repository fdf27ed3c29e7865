"""Which of the images in some files are T, Q and U."""

import re
from pathlib import Path

from flatrec.errors import InputError
from flatrec.io.images import Image

_COMPANIONS = r"IVAR|VAR|COV|WEIGHT|WHT|HITS|MASK|ERR|SIGMA"
_SETS = (["T"], ["Q", "U"], ["T", "Q", "U"])


def stokes_images(images: list[Image]) -> tuple[list[Image], list[str]]:
    """T, or Q and U, or all three, by their labels or else by their order; and notes on what was assumed."""
    sources = ", ".join(dict.fromkeys(image.source for image in images))
    kept = [image for image in images if not re.search(_COMPANIONS, image.label) or len(images) == 1]
    labels = [_stokes(image.label) for image in kept]
    if len(kept) > 1 and len({image.source for image in kept}) == len(kept):
        # A shell lists map_Q, map_T, map_U in that order.
        named = [label or _stokes_of_file(image.source) for label, image in zip(labels, kept, strict=True)]
        labels = named if all(named) and len(set(named)) == len(named) else labels
    if {"E", "B"} & set(labels):
        raise InputError(f"{sources} holds E or B maps. Give Q and U.")
    if sorted(filter(None, labels)) in (["Q", "T", "U"], ["Q", "T", "U", "V"]):
        kept, labels = [kept[labels.index(name)] for name in "TQU"], list("TQU")
    notes = [f"Only {len(kept)} of the {len(images)} images in {sources} are used."] if len(kept) < len(images) else []
    if not 1 <= len(kept) <= 3:
        raise InputError(f"There are {len(kept)} maps in {sources}. Give T, or Q and U, or T, Q and U.")
    expected = _SETS[len(kept) - 1]
    spare = [name for name in expected if name not in labels]
    names = [label or spare.pop(0) for label in labels]
    if sorted(names) != sorted(expected):
        found = ", ".join(label or "unnamed" for label in labels)
        raise InputError(f"The maps in {sources} are {found}. Give T, or Q and U, or T, Q and U.")
    if len(kept) == 2 and not any(labels):
        notes.append("The two maps are taken as Q and U.")
    if len(kept) == 1 and not labels[0] and _stokes_of_file(kept[0].source) in ("Q", "U"):
        notes.append(f"{sources} is a single map, so it is taken as T, whatever its name.")
    return [kept[names.index(name)] for name in expected], notes


def temperature_first(images: list[Image]) -> list[Image]:
    """Weights in the order T, P or T, Q, U if each is labelled so, and otherwise as they come."""
    names = [re.sub(_COMPANIONS, "", image.label).strip("_- ") for image in images]
    names = ["P" if name in ("P", "POL") else _stokes(name) for name in names]
    if sorted(names) not in (["P", "T"], ["Q", "T", "U"]):
        return images
    return [images[names.index(name)] for name in "TPQU" if name in names]


def _stokes(label: str) -> str:
    name = re.sub(r"STOKES|POLARI[SZ]ATION|MAP|[\W_]", "", label)
    if name in ("T", "I", "TEMP", "TEMPERATURE", "INTENSITY"):
        return "T"
    return name if name in ("Q", "U", "V", "E", "B") else ""


def _stokes_of_file(source: str) -> str:
    letters = set(re.findall(r"(?<![A-Z0-9])[TIQU](?![A-Z0-9])", Path(source).name.upper()))
    return _stokes(letters.pop()) if len(letters) == 1 else ""
