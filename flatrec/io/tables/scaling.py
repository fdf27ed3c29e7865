"""The factors that each code folds into its spectra: read from the header, and checked against the values."""

import re
import warnings

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning, InputError
from flatrec.io.fits.units import T_CMB
from flatrec.io.tables.columns import Table

# The checks tell apart forms that differ a thousandfold, so any cosmology near ours passes them.
_TT_AT_200 = 5500.0
_PP_AT_100 = 1e-7
_LEEWAY = 30.0
_TT_LEEWAY = 5.0
# Planck 2018's [L(L+1)]² C_L / 2π at L = 100 over its D_l^TT at l = 200, which a change of A_s leaves alone.
_PP_OVER_TT = 1.81e-11
_SLIPS = {
    np.pi / 2: "C^κκ = [L(L+1)]² C_L / 4 is. If it is that, name the column kk",
    2 / np.pi: "[L(L+1)]² C_L / 2π is when read as C^κκ. If it is that, name the column PP",
    2 * np.pi: "it would be with a factor of 2π left out. If so, divide by 2π",
}

_D_L = r"(?<![a-z])d_?\{?\\?(l|ell)s?(?![a-z])|\(\s*(l|ell)\s*\+\s*1\s*\)"
_C_L = r"(?<![a-z])c_?\{?\\?(l|ell)s?(?![a-z])"


def d_over_c(l: Array) -> Array:
    """D_l / C_l = l(l+1) / 2π."""
    return l * (l + 1.0) / (2 * np.pi)


def is_ours(table: Table, l: Array, tt: Array) -> bool:
    """Whether flatrec wrote this, for however odd a cosmology, and nobody has rescaled it since."""
    return "flatrec_version" in table.preamble and 1e-2 < float(np.interp(200, l, tt)) / _TT_AT_200 < 1e2


def require_raw(kind: str, cmb: Array) -> None:
    """Refuse rows TT, EE, BB, TE that are not this `kind` of spectra, as raw C_l in µK² from l = 0."""
    l = np.arange(cmb.shape[1], dtype=float)
    peak = np.interp(200, l, cmb[0] * d_over_c(l))
    if l.size > 200 and not 1 / _TT_LEEWAY < peak / _TT_AT_200 < _TT_LEEWAY:
        raise InputError(
            f"The {kind} spectra have their first peak at D_l = {peak:.3g} µK², not near {_TT_AT_200:g}. "
            "Give raw C_l = 2π D_l / l(l+1), in µK², in the order TT, EE, BB, TE."
        )
    _require_from_zero(f"The {kind} TT", cmb[0])
    if kind == "unlensed" and looks_lensed(l, cmb[2] * d_over_c(l)):
        raise InputError(
            "The unlensed spectra are lensed ones, to judge by their BB. Give the unlensed spectra, and these "
            "as `lensed`."
        )


def require_raw_phi(phi: Array, tt: Array) -> None:
    """Refuse an array that is not the raw C_L of φ from L = 0. `tt` is raw too."""
    if len(phi) <= 100 or not phi.any():
        return
    pp = phi[100] * 100 * 101 * d_over_c(np.array(100.0))
    if not 1 / _LEEWAY < pp / _PP_AT_100 < _LEEWAY:
        raise InputError(f"This lensing power is {pp / _PP_AT_100:.1e} times the usual. Give the raw C_L of φ.")
    _require_from_zero("The lensing spectrum", phi)
    if len(tt) > 200:
        check_lensing_level("The lensing power", pp, tt[200] * d_over_c(np.array(200.0)), slips=False)


def looks_lensed(l: Array, bb: Array) -> bool:
    """Lensing gives D_l^BB ≈ 0.1 µK² at l = 1000, where tensors with r = 1 give under 0.002."""
    return bool(l[-1] >= 1000 and np.interp(1000, l, bb) > 0.02)


def check_lensing_level(what: str, pp: float, tt: float, *, slips: bool = True) -> None:
    """Warn of a PP at L = 100 that no likely cosmology has beside this D_l^TT at l = 200, in µK²."""
    ratio = pp / tt / _PP_OVER_TT
    if pp == 0 or 0.72 < ratio < 1.35:
        return
    causes = [f", as {cause}" for factor, cause in _SLIPS.items() if slips and 0.8 < ratio / factor < 1.25]
    warnings.warn(
        f"{what} is {ratio:.3g} times ΛCDM's for this TT{causes[0] if causes else '. Check its normalization'}. "
        "It is used as it stands.",
        FlatrecWarning,
        stacklevel=4,
    )


def _require_from_zero(what: str, spectrum: Array) -> None:
    if len(spectrum) > 2 and spectrum[0] > spectrum[1] > spectrum[2] > 0:
        raise InputError(
            f"{what} falls from its very first entry, as it does from l = 2. Arrays start at l = 0: put two "
            "zeros in front, or if it does start at l = 0, set its first two entries to zero."
        )


def cmb_scale(table: Table, label: str, l: Array, tt: Array) -> tuple[Array, bool]:
    """What turns the CMB columns into D_l in µK², and whether they are raw C_l. `label` is TT's name."""
    if l[-1] < 300 or l[0] > 100:
        raise InputError(f"{table.source} covers only l = {l[0]:g} to {l[-1]:g}. Give l = 2 to beyond lmax.")
    text = table.preamble.lower()
    plateau, peak = np.interp([50, 200], l, tt)
    if min(plateau, peak) <= 0:
        raise InputError(f"TT in {table.source} is not positive definite. Check the order of its header.")
    # From l = 50 to the first peak D_l rises fourfold, and C_l falls fourfold.
    raw = bool(peak < plateau)
    stated = _stated_form(label, text)
    found = "C_l" if raw else "D_l"
    if stated not in (None, found):
        raise InputError(
            f"The header of {table.source} says {stated}, but TT {'falls' if raw else 'rises'} toward the "
            f"first peak as {found} does (D_l = l(l+1) C_l / 2π). Mend the header or the values."
        )
    if raw and stated is None:
        message = f"{table.source} does not say whether it holds D_l or C_l. By the shape of TT it is read as C_l."
        warnings.warn(message, FlatrecWarning, stacklevel=4)
    unit, name = _unit(text)
    scale = unit * (d_over_c(l) if raw else np.ones_like(l))
    peak = np.interp(200, l, tt * scale)
    if not 1 / _TT_LEEWAY < peak / _TT_AT_200 < _TT_LEEWAY:
        raise InputError(
            f"Read as {found} in {name}, {table.source} has its first peak at D_l = {peak:.3g} µK², not near "
            f"{_TT_AT_200:g}. State its unit in a header line: `# muK^2`, `# K^2` or `# dimensionless`."
        )
    return scale, raw


def phi_scale(table: Table, name: str, l: Array, values: Array, *, raw: bool) -> Array:
    """What turns the column called `name` into [L(L+1)]² C_L^φφ / 2π."""
    square = l * (l + 1.0)
    forms = {
        "[L(L+1)]² C_L / 2π": np.ones_like(l),
        "L(L+1) C_L / 2π": square,
        "L⁴ C_L T0²": square**2 / (2 * np.pi * l**4 * T_CMB**2),
        "raw C_L": square**2 / (2 * np.pi),
        "raw C_L of the deflection": square / (2 * np.pi),
        "raw C_L of κ": np.full_like(l, 2 / np.pi),
        "L(L+1) C_L / 2π of κ": 4 / square,
    }
    camb, class_, scalar, raw_phi, raw_deflection, raw_kappa, scaled_kappa = forms
    if name == "kk":
        allowed = [raw_kappa, scaled_kappa]
    elif name == "dd":
        allowed = [raw_deflection if raw else camb]
    elif raw:
        allowed = [raw_phi, camb]
    else:
        allowed = [class_, camb] if name == "phiphi" else [camb, scalar]
    if not values.any():
        return forms[camb]
    levels = {form: np.interp(100, l, values * factor) / _PP_AT_100 for form, factor in forms.items()}
    for form in allowed:
        if 1 / _LEEWAY < levels[form] < _LEEWAY:
            return forms[form]
    raise InputError(
        f"By its header, {name.upper()} in {table.source} is {allowed[0]}, but that makes the lensing power "
        f"{levels[allowed[0]]:.1e} times the usual. Give it as {allowed[0]}."
    )


def _stated_form(label: str, text: str) -> str | None:
    if prefix := re.match(r"([cd])[\W_]*(l|ell)?[\W_]*tt", label):
        return f"{prefix[1].upper()}_l"
    if re.search(rf"raw\s+{_C_L}", text):
        return "C_l"
    if re.search(_D_L, re.sub(rf"(not|no|without)\s+\S*({_D_L})", "", text)):
        return "D_l"
    # "Cls" is what everyone calls spectra of either kind, and so says nothing.
    return "C_l" if re.search(r"(?<![a-z])c_\{?\\?(l|ell)(?![a-z'])", text) else None


def _unit(text: str) -> tuple[float, str]:
    """µK² in the table's unit, and its name. The word "dimensionless" may describe φφ alone."""
    if re.search(r"(?<![a-z])(mu|micro|u|μ)[ _-]?k", text):
        return 1.0, "µK²"
    if match := re.search(r"(?<![a-z])(m?)k(_?cmb)?\]?(\^|\*\*)?2", text):
        return (1e6, "mK²") if match[1] else (1e12, "K²")
    return (T_CMB**2, "(ΔT/T)²") if "dimensionless" in text else (1.0, "µK²")
