"""Which columns of a catalogue hold the positions, the redshift, the weight and the radius."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flatrec.errors import FlatrecWarning, InputError
from flatrec.io.catalogues.table import CatalogueTable, TableColumn
from flatrec.io.sky_frames import GALACTIC, ICRS, frame_name

Named = Mapping[str, str]
"""The columns that the user named, by their roles."""

BRACKETS = r"\[([^\]]*)\]|\(([^)]*)\)"
OPTION = "--catalogue-columns"

# These patterns are for names as `bare` gives them. Of several for one role, the earlier wins.
_EQUINOX = r"(?:[jb]?(?:19|20)\d\d0?|icrs)?"
_SUFFIX = rf"{_EQUINOX}(?:deg|degrees?|rad|radians?|hours?|hms|dms)?{_EQUINOX}"
_RA = (rf"(?:ra|rightascension){_SUFFIX}", rf"alpha{_EQUINOX}")
_DEC = (rf"(?:dec?|decl|declination){_SUFFIX}", rf"delta{_EQUINOX}")
_RA_IN_DEGREES = rf"(?:ra|rightascension){_EQUINOX}d{_EQUINOX}"
_DEC_IN_DEGREES = rf"(?:dec?|decl|declination){_EQUINOX}d{_EQUINOX}"
_SPECTROSCOPIC = r"zspec|zsp|specz"
_PHOTOMETRIC = r"zphot|photoz|zph|zphoto|photz"
_USUAL = {
    "radius": (r"(?:mask)?radius(?:arcmin|arcsec|deg)?|r(?:arcmin|arcsec|deg)",),
    "redshift": (
        r"redshift",
        r"zlambda",  # redMaPPer's result; a Z beside it is the guess that it began with
        r"z",
        r"zbest|bestz|zcl|zcluster|zredmagic",
        _SPECTROSCOPIC,
        _PHOTOMETRIC,
    ),
    "weight": (r"weights?",),
}
_REDSHIFT_UCD = "src.redshift"


@dataclass(frozen=True)
class PositionColumns:
    """Each angle is one column; or its hours or degrees, its minutes and any seconds, as CDS splits them.

    sign: the column that holds the sign of a latitude that is split.
    """

    lon: Sequence[TableColumn]
    lat: Sequence[TableColumn]
    frame: str
    sign: TableColumn | None = None


def bare(name: str) -> str:
    """In lower case, without punctuation or anything in brackets."""
    return re.sub(r"[\W_]", "", re.sub(BRACKETS, "", name).lower())


def names_positions(names: Sequence[str], named: Named) -> bool:
    """Whether a line of a text file, cut into these cells, is a header."""
    wanted = {bare(name) for role, name in named.items() if role in ("ra", "dec", "glon", "glat")}
    wanted = {name for name in wanted if not name.isdigit()}
    if wanted and wanted <= {bare(name) for name in names}:
        return True
    return _usual_positions([TableColumn(name, np.zeros(0)) for name in names]) is not None


def has_positions(table: CatalogueTable, named: Named) -> bool:
    names = [column.name for column in table.columns]
    return names_positions(names, named) or _usual_positions(table.columns) is not None


def position_columns(table: CatalogueTable, named: Named) -> PositionColumns:
    if "glon" in named:
        return PositionColumns([_named(table, named["glon"])], [_named(table, named["glat"])], GALACTIC)
    if "ra" in named:
        ra = _named(table, named["ra"])
        return PositionColumns([ra], [_named(table, named["dec"])], _frame(ra))
    found = _usual_positions(table.columns)
    if found is None:
        raise InputError(
            f"{table.source} has no columns of RA and Dec, only {_listed(table)}. "
            f"Say which they are, as in {OPTION} ra=NAME,dec=NAME."
        )
    return found


def optional_columns(table: CatalogueTable, role: str, named: Named) -> list[TableColumn]:
    """Those for the radius, the redshift or the weight. A second one fills the gaps of the first."""
    if role in named:
        return [] if named[role].lower() == "none" else [_named(table, named[role])]
    if role == "redshift":
        return _redshift_columns(table.columns)
    found = _matching(table.columns, *_USUAL[role])[:1]
    if role == "weight" and not found:
        return _weight_named_w(table)
    return found


def _named(table: CatalogueTable, name: str) -> TableColumn:
    """By its name or its number from 1. A unit may follow in square brackets, in place of the file's."""
    with_unit = re.fullmatch(r"(.+?)\s*\[([^\]]*)\]", name)
    if with_unit and all(column.name != name for column in table.columns):
        return replace(_named(table, with_unit[1]), unit=with_unit[2])
    for spelling in str, str.lower, bare:
        found = [column for column in table.columns if spelling(column.name) == spelling(name)]
        if len(found) > 1:
            raise InputError(f"{table.source} has {len(found)} columns like {name!r}. Choose one by its number.")
        if found:
            return found[0]
    if name.isdecimal() and 1 <= int(name) <= len(table.columns):
        return table.columns[int(name) - 1]
    raise InputError(f"{table.source} has no column {name!r}, only {_listed(table)}. Mend {OPTION}.")


def _listed(table: CatalogueTable, most: int = 40) -> str:
    names = ", ".join(column.name for column in table.columns[:most])
    return names if len(table.columns) <= most else f"{names}, …"


def _matching(columns: Sequence[TableColumn], *patterns: str) -> list[TableColumn]:
    """Those with such names, in the order of the patterns. DE- is a sign, though its bare name is that of Dec."""
    names = {column: bare(column.name) for column in columns if not _is_sign(column)}
    return [column for pattern in patterns for column, name in names.items() if re.fullmatch(pattern, name)]


def _with_ucd(columns: Sequence[TableColumn], word: str) -> list[TableColumn]:
    """The main one comes first."""
    found = [column for column in columns if re.fullmatch(rf"{word}(\.phot)?(;meta\.main)?", column.ucd)]
    return sorted(found, key=lambda column: "meta.main" not in column.ucd)


def _usual_positions(columns: Sequence[TableColumn]) -> PositionColumns | None:
    """Equatorial ones of J2000 if there are any, and whole angles sooner than split ones."""
    found = _pairs(_matching(columns, *_RA), _matching(columns, *_DEC))
    found += _split_positions(columns)
    if not _matching(columns, "dec?m"):
        # Only beside DECd is "rad" an RA in degrees, and not a radius.
        found += _pairs(_matching(columns, _RA_IN_DEGREES), _matching(columns, _DEC_IN_DEGREES))
    found += _pairs(_with_ucd(columns, "pos.eq.ra"), _with_ucd(columns, "pos.eq.dec"))
    glon = _matching(columns, "glon(?:deg)?") + _with_ucd(columns, "pos.galactic.lon")
    glat = _matching(columns, "glat(?:deg)?") + _with_ucd(columns, "pos.galactic.lat")
    if glon and glat:
        found.append(PositionColumns(glon[:1], glat[:1], GALACTIC))
    return min(found, key=lambda each: each.frame != ICRS, default=None)


def _pairs(ras: Sequence[TableColumn], decs: Sequence[TableColumn]) -> list[PositionColumns]:
    """Each RA with the first Dec that is of its equinox, or that states none."""
    pairs = []
    for ra in ras:
        alike = [dec for dec in decs if _frame(dec) == _frame(ra)]
        alike += [dec for dec in decs if _stated_frame(dec) is None]
        if alike:
            pairs.append(PositionColumns([ra], alike[:1], _frame(ra)))
    return pairs


def _split_positions(columns: Sequence[TableColumn]) -> list[PositionColumns]:
    """RAh, RAm, RAs, DE-, DEd, DEm and DEs. One of the two angles may be whole."""
    signs = [column for column in columns if _is_sign(column)]
    ra = _parts(columns, "ra[hd]", "ram", "ras")
    dec = _parts(columns, "dec?d", "dec?m", "dec?s")
    if not ra and not dec:
        return []
    sign = signs[0] if signs and dec else None
    ra = ra or _matching(columns, *_RA)[:1]
    dec = dec or _matching(columns, *_DEC)[:1]
    return [PositionColumns(ra, dec, _frame(ra[0]), sign)] if ra and dec else []


def _parts(columns: Sequence[TableColumn], whole: str, minutes: str, seconds: str) -> list[TableColumn]:
    first, second, third = (_matching(columns, pattern)[:1] for pattern in (whole, minutes, seconds))
    return first + second + third if first and second else []


def _is_sign(column: TableColumn) -> bool:
    return bool(re.fullmatch(r"dec?(?:-|_?sign|_?sgn)", column.name.lower()))


def _frame(column: TableColumn) -> str:
    return _stated_frame(column) or ICRS


def _stated_frame(column: TableColumn) -> str | None:
    """By the equatorial column's name, or else its description, or else the file's header."""
    for text in column.name, column.description:
        if re.search(r"(?i)icrs|(?<!\d)2000", text):
            return ICRS
        # A bare year of our time is that of the observations, as in Gaia's RA2016. It is not an equinox.
        if year := re.search(r"(?i)(?:b|equinox[ =]*)(19\d\d)|(?:j|equinox[ =]*)(20\d\d)|(?<!\d)(19[05]0)(?!\d)", text):
            return frame_name("RA", equinox=year[0])
    return column.frame


def _redshift_columns(columns: Sequence[TableColumn]) -> list[TableColumn]:
    found = _matching(columns, *_USUAL["redshift"]) + _with_ucd(columns, _REDSHIFT_UCD)
    names = {bare(column.name) for column in columns}
    if {"g", "r", "i"} <= names:
        # This z is a magnitude.
        found = [column for column in found if bare(column.name) != "z"]
    # A SPECZ that is true or false says only whether there is one.
    found = [column for column in found if column.values.dtype.kind != "b"]
    if _matching(found[:1], _SPECTROSCOPIC):
        return found[:1] + _matching(found, _PHOTOMETRIC)[:1]
    return found[:1]


def _weight_named_w(table: CatalogueTable) -> list[TableColumn]:
    """In a survey's catalogue W may be anything, such as redMaPPer's measure of the galaxies about a centre."""
    found = _matching(table.columns, "w")[:1]
    plain = _matching(table.columns, *_RA, *_DEC, "glon|glat|z|redshift|radius|w|name|id")
    if not found or len(plain) == len(table.columns):
        return found
    message = (
        f"The column {found[0].name} of {table.source} is not taken as a weight. "
        f"Give {OPTION} weight={found[0].name} if it is one, or else weight=none."
    )
    warnings.warn(message, FlatrecWarning, 2)
    return []
