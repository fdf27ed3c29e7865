"""The options of an experiment that has several frequency bands."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from flatrec.errors import InputError, unknown
from flatrec.options import kinds
from flatrec.options.declare import Options, option
from flatrec.options.kinds import FLAG, Images, Kind, Tabulated

DEPROJECTABLE = ("tsz", "cib", "radio", "dust")


def name_list(name: str, value: object) -> tuple[str, ...]:
    """From a list, or from text with commas."""
    items = [value] if isinstance(value, str) else value
    if not isinstance(items, Iterable) or not all(isinstance(item, str) for item in items):
        raise InputError(f"{name} is a list of names, with commas between them; not {value!r}.")
    names = (part.strip() for item in items for part in item.split(","))
    return tuple(dict.fromkeys(filter(None, names)))


def _components(name: str, value: object) -> tuple[str, ...]:
    """In a fixed order. "none" stands for the empty list."""
    names = {each.lower() for each in name_list(name, value)} - {"none"}
    for each in names - set(DEPROJECTABLE):
        raise unknown(f"component in {name}", each, DEPROJECTABLE)
    return tuple(each for each in DEPROJECTABLE if each in names)


_COMPONENTS = Kind("LIST", _components)
_COMPONENTS_OR_OFF = Kind("LIST", lambda name, value: None if value == "off" else _components(name, value))


@dataclass(frozen=True, eq=False, kw_only=True)
class Combining(Options):
    """How the bands become one map."""

    combine: str = option(
        "ilc",
        kinds.choice("ilc", "coadd"),
        "Weight the bands for the least noise and foregrounds, or for the least noise.",
        stored="always",
    )
    deproject: Sequence[str] = option(
        (), _COMPONENTS, f"Null any of these in the temperature map: {', '.join(DEPROJECTABLE)}."
    )
    cleaned_deproject: Sequence[str] | None = option(
        None, _COMPONENTS_OR_OFF, "Make the second map of +cleaned from the same bands, with these nulled; or off."
    )
    measure_weights: bool = option(False, FLAG, "Take the ILC's covariance from the maps, not from the model.")
    foregrounds: str | Mapping[str, object] | None = option(
        None,
        Kind("NAME", is_path=lambda text: text.lower().endswith(".toml")),
        "The foreground model: act-dr6, none, or a TOML file of parameters. [default: act-dr6]",
        stored="never",
    )
    bands: Sequence[str] | None = option(
        None, Kind("LIST", name_list), "Use only these bands. [default: all]", stored="never"
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class BandOptions(Options):
    """What a band has beside the options of an experiment and of its maps."""

    frequency: float | Tabulated | None = option(None, kinds.files("GHZ"), "In GHz, or a file of GHz and transmission.")
    array: str = option("", kinds.text("NAME"), "The bands of one array see one atmosphere.")
    atmosphere_correlation: float = option(
        0.0,
        kinds.number("X", lambda share: 0 <= share <= 1, "from 0 to 1"),
        "That of its noise above the white level with the same in the other bands of its array.",
    )
    map: Images | None = option(None, kinds.files(repeated=True), "Its T, Q and U, in one file or in one for each.")
    splits: Sequence[Images] = option((), kinds.files(repeated=True), "Equally deep maps whose mean that is.")
