"""The option that names the columns of a catalogue."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from flatrec.errors import InputError, unknown
from flatrec.options.declare import Need, Options, option
from flatrec.options.kinds import Kind

POSITION_ROLES = ("ra", "dec", "glon", "glat")
SOURCE = "source_"
"""Before a position's role, this picks the source catalogue of a stack, which has two."""

_ROLES = (*POSITION_ROLES, "redshift", "weight", "radius", *(SOURCE + role for role in POSITION_ROLES))


def _roles(name: str, value: object) -> dict[str, str]:
    """From a mapping, from text such as "ra=X,dec=Y", or from several such texts."""
    if isinstance(value, Mapping):
        pairs = [(str(role), str(column)) for role, column in value.items()]
    else:
        texts = value if isinstance(value, list | tuple) else [value]
        # A comma that is followed by no role is part of a name.
        items = [item for text in texts for item in re.split(r",(?=\s*\w+\s*=)", str(text))]
        pairs = [item.partition("=")[::2] for item in items]
    named = {}
    for role, column in pairs:
        role = role.strip().lower()
        role = "redshift" if role == "z" else role
        if not column.strip():
            raise InputError(f"{name} gives each role a column, as in redshift=Z_LAMBDA,weight=none; not {value!r}.")
        if role not in _ROLES:
            raise unknown(f"role in {name}:", role, _ROLES)
        if role in named:
            raise InputError(f"{name} has {role} twice. Name one column for it.")
        named[role] = column.strip()
    for prefix in "", SOURCE:
        given = tuple(role for role in POSITION_ROLES if prefix + role in named)
        if given not in ((), ("ra", "dec"), ("glon", "glat")):
            raise InputError(f"In {name}, name both {prefix}ra and {prefix}dec, or both {prefix}glon and {prefix}glat.")
    return named


@dataclass(frozen=True, eq=False, kw_only=True)
class CatalogueColumns(Options):
    """A part of each group that reads a catalogue."""

    catalogue_columns: Mapping[str, str] | None = option(
        None,
        Kind("ROLE=NAME,...", _roles, repeated=True),
        "A catalogue's columns for ra, dec (or glon, glat), redshift, weight and radius, as in "
        "redshift=Z_LAMBDA,weight=none. [default: by their usual names]",
        Need.CATALOGUE,
        stored="never",
    )
