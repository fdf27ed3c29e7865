"""The unit of a column of power, from its name or from the text above the table."""

import re

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.fits.units import T_CMB
from flatrec.io.tables.columns import Table

_ARCMIN = np.pi / 10800
# A µ that was lost to a code page shows as some other sign, and must not leave plain K behind.
_PREFIXES = {"micro|mu|u|[^\\x00-\\x7f]|\\?": 1.0, "milli|m": 1e3, "nano|n": 1e-3, "": 1e6}
_KELVIN = r"(?i:(?<![a-z])((?:micro|mu|u|milli|m|nano|n|[^\x00-\x7f]|\?)[ _-]?)?)K(?i:elvin)?(?i:_?cmb)?"
_SQUARED = r"[\])]?(?:\^|\*\*)?2(?!\d)"


def in_square_microkelvin(table: Table, index: int, values: Array) -> tuple[Array, str | None]:
    """A column's `values` in µK² (times sr), and the unit that the table states for them, if any."""
    stated = table.unit(index)
    if re.search("jy|(?<![a-z])rj", stated):
        raise InputError(f"{table.source} is in {stated}, which is not CMB temperature. Convert it to µK².")
    if re.fullmatch(r"dimensionless|\(?[dδ]t/t\)?(\^?2)?", stated):
        return values * T_CMB**2, stated
    own = _plain(stated or (table.names[index] if table.names else "")).replace("k", "K")
    if depth := re.search(rf"{_KELVIN}({_SQUARED})?[ .*·_-]*(?:arcmin|amin|')({_SQUARED})?", own):
        scale = _microkelvin(depth[1]) * _ARCMIN
        return (values if depth[2] or depth[3] else values * abs(values)) * scale**2, stated or depth[0]
    for text in own, _plain(table.preamble):
        units = {_microkelvin(match[1]): match[0] for match in re.finditer(_KELVIN + _SQUARED, text)}
        if len(units) > 1 and 1.0 not in units:
            raise InputError(
                f"The header of {table.source} names both {' and '.join(units.values())}. Put the unit after "
                "the column's name, as in N_l[mK^2]."
            )
        if units:
            scale = 1.0 if 1.0 in units else next(iter(units))
            return values * scale**2, units[scale]
    return values, None


def _plain(text: str) -> str:
    """Without LaTeX's markup."""
    return re.sub(r"\\(mathrm|rm|text|,)\s*|[${}\\]", "", text)


def _microkelvin(prefix: str | None) -> float:
    name = (prefix or "").rstrip(" _-").lower()
    return next((size for spellings, size in _PREFIXES.items() if re.fullmatch(spellings, name)), 1.0)
