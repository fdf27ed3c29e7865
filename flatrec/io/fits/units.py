"""The spellings of temperature units and polarization conventions."""

import re
import unicodedata

from flatrec.errors import InputError, unknown
from flatrec.io.fits.hdus import Header

T_CMB = 2.7255e6
"""In µK."""

_MICROKELVIN = {"k": 1e6, "mk": 1e3, "uk": 1.0, "nk": 1e-3}
_RELATIVE = ("dt/t", "dt/t0", "dtt", "dtovert", "dimensionless", "relative", "1")


def stated_unit(header: Header) -> str:
    """BUNIT, or else UNITS; "" if there is none.

    spt3g_software names a quantity in either, which it stores in its own system of units. There temperature is in mK.
    """
    unit, other = (str(header.get(key, "")).strip() for key in ("BUNIT", "UNITS"))
    if is_native(header):
        return "mK"
    if unit or other.lower() == "none":
        return unit
    if other.lower() == "tcmb":
        return "mK"
    return other if "MAPTYPE" in header or temperature_power(other) else ""


def is_native(header: Header) -> bool:
    """Whether spt3g_software marks this one image or column as in its own units: mK for a map, mK⁻² for a weight."""
    return str(header.get("BUNIT", "")).strip().lower() == "tcmb"


def temperature_power(unit: str) -> tuple[float, int, bool] | None:
    """(s, n, per_arcmin) if the unit is (s µK)ⁿ, or (s µK·arcmin)ⁿ, for n = ±1 or ±2; otherwise None."""
    name = re.sub("[·.⋅]|(?<=arcmin)utes?", "", _spelling(unit))
    if not (match := re.fullmatch(r"(1?/)?(?:arcmin(?:-?2)?)?([mun]?k)(?:-?[12])?(?:arcmin(?:-?2)?)?", name)):
        return None
    powers = set(re.findall(r"(?<=[kn])-?[12]", name)) or {"1"}
    if len(powers) > 1:
        return None
    return _MICROKELVIN[match[2]], int(powers.pop()) * (-1 if match[1] else 1), "arcmin" in name


def microkelvin(unit: str, where: str) -> float:
    """How many µK there are in one `unit`, which was stated by `where`."""
    name = _spelling(unit)
    if name in _RELATIVE:
        return T_CMB
    if name in _MICROKELVIN:
        return _MICROKELVIN[name]
    if power := re.fullmatch(r"(?:1(?:\.0*)?e|10)-0*([369])k", name):
        return 10.0 ** (6 - int(power[1]))
    raise InputError(
        f"The unit {unit!r} ({where}) is not one of CMB temperature. Convert the map if need be, and give "
        "its unit with --unit: K, mK, uK or dT/T."
    )


def per_square_microkelvin(unit: str) -> float:
    """How many µK⁻² there are in one `unit`; 1 if that is not an inverse square temperature."""
    if re.fullmatch(r"[mun]?k2", _spelling(unit)):
        raise InputError(f"A mask or ivar map has the unit {unit}, like a variance. Give its inverse.")
    match = re.fullmatch(r"1?/([mun]?k)2|([mun]?k)-2", _spelling(unit))
    return _MICROKELVIN[match[1] or match[2]] ** -2 if match else 1.0


def convention_name(text: str, where: str) -> str:
    """ "COSMO" or "IAU"."""
    name = text.strip().lower()
    if name not in ("cosmo", "healpix", "iau"):
        raise InputError(f"{where}: {unknown('polarization convention', text, ('cosmo', 'iau'))}")
    return "IAU" if name == "iau" else "COSMO"


def _spelling(unit: str) -> str:
    name = unicodedata.normalize("NFKC", unit).lower().replace("\u2212", "-")
    name = re.sub(r"\\(mathrm|rm|text)|[\s_^*${}()\[\]\\,]|(?<=[a-z])-(?=[a-z])", "", name)
    for pattern, short in (
        ("cmb|thermodynamic|thermo", ""),
        ("kelvins?", "k"),
        ("micro|mu|μ", "u"),
        ("milli", "m"),
        ("nano", "n"),
        ("delta|δ", "d"),
    ):
        name = re.sub(pattern, short, name)
    return name
