"""What the name of an image, or of its file, says that it holds."""

import re
from pathlib import Path
from typing import Literal

Measure = Literal["inverse variance", "variance", "rms"]

_MEASURES: dict[Measure, str] = {
    "inverse variance": r"I(?:NV(?:ERSE)?)?(?:VAR|COV)(?:I?A(?:RIA)?NCE)?|WEIGHTS?|WHT|WGT",
    "variance": r"VAR(?:IANCE)?|COV(?:ARIANCE)?",
    "rms": r"RMS|SIGMA|STD(?:DEV)?|ERR(?:OR)?S?",
}
_COMPANIONS = r"VAR|COV|WEIGHT|WHT|HITS|MASK|ERR|SIGMA"
# These say what was done to a map, not that it is a weight or a mask.
_PARTICIPLES = r"((IVAR|VARIANCE|HITS)[\W_]*|UN|DE)?WEIGHTED|(UN)?MASKED"
_FILLERS = ("MAP", "STOKES", "NOISE", "W")
_SYNONYMS = {"TEMP": "T", "TEMPERATURE": "T", "INTENSITY": "T", "POL": "P", "POLARIZATION": "P", "POLARISATION": "P"}
_COMPONENT = "|".join([*_SYNONYMS, "[TIQU]{1,2}", "PP?"])


def stokes(label: str) -> str:
    """T, Q, U, V, E or B; or "" if the label is none of them."""
    name = re.sub(rf"{_PARTICIPLES}|STOKES|POLARI[SZ]ATION|MAP|[\W_]", "", label.rpartition(":")[2])
    if name in ("T", "I", "TEMP", "TEMPERATURE", "INTENSITY"):
        return "T"
    return name if name in ("Q", "U", "V", "E", "B") else ""


def stokes_of_file(source: str) -> str:
    letters = set(re.findall(r"(?<![A-Z0-9])[TIQU](?![A-Z0-9])", Path(source).name.upper()))
    return stokes(letters.pop()) if len(letters) == 1 else ""


def is_companion(label: str) -> bool:
    """Whether the label suggests something that goes with a map: a weight, an error, a mask or a hit count."""
    # A STOKES axis outweighs a mere suggestion.
    if re.search(":[TQUV]$", label):
        return is_depth(label) or label[:-2] in ("MASK", "HITS")
    return bool(re.search(_COMPANIONS, re.sub(_PARTICIPLES, "", label)) or measure(label))


def is_depth(label: str) -> bool:
    """Whether the label names a measure of the noise, with at most its component, and nothing else."""
    measures, _, others = _words(label)
    return bool(measures) and not others


def is_coverage(label: str) -> bool:
    """Whether the label names the share of a pixel that a survey covers, as DES's FRACGOOD and FRACDET do."""
    return bool(re.fullmatch(r"FRAC_?(GOOD|DET|COV|AREA|TION)?|DET_?FRAC", label))


def is_entry(label: str) -> bool:
    """Whether the label is just an entry of a matrix, such as QU."""
    return bool(re.fullmatch(r"W?[\W_]?[TIQU]{2}", label))


def measure(label: str) -> Measure | None:
    """Which measure of the noise the label names; of several, the inverse variance."""
    return next((name for name in _MEASURES if name in _words(label)[0]), None)


def entry(label: str) -> str:
    """The entry of the matrix that a label names: TT, QU, UQ and so on; PP for both QQ and UU; or ""."""
    components = set(_words(label.rpartition(":")[2])[1])
    components = components - {"PP"} or components  # As in Q_POLARISATION.
    return components.pop() if len(components) == 1 else ""


def file_label(source: str) -> str:
    return Path(source).name.upper()


def _words(label: str) -> tuple[list[Measure], list[str], list[str]]:
    """The measures, the entries and the other words of a label."""
    measures, entries, others = [], [], []
    label = re.sub(r"(?<![A-Z])(INV|INVERSE)[\W_]+", "INV", re.sub(_PARTICIPLES, "", label))
    for word in re.findall(r"[A-Z0-9]+", label):
        word = word.removesuffix("MAP")
        for name, pattern in _MEASURES.items():
            if match := re.fullmatch(rf"({_COMPONENT})??(?:{pattern})({_COMPONENT})?", word):
                measures.append(name)
                word = match[1] or match[2] or ""
                break
        if match := re.fullmatch(rf"W?({_COMPONENT})", word):
            entries.append((_SYNONYMS.get(match[1], match[1]).replace("I", "T") * 2)[:2])
        elif word and word not in _FILLERS:
            others.append(word)
    return measures, entries, others
