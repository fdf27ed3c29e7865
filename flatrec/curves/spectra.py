"""Theory spectra in the layouts of CAMB, CLASS and Planck, to and from raw C_l."""

import io
import os
import re
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline

from flatrec.arrays import Array
from flatrec.curves.reading import read_table
from flatrec.errors import FlatrecWarning, InputError
from flatrec.io.store.output import write_atomically
from flatrec.io.tables.columns import Table
from flatrec.io.tables.scaling import check_lensing_level, cmb_scale, d_over_c, is_ours, looks_lensed, phi_scale
from flatrec.io.tables.selection import sorted_rows
from flatrec.io.text import PathLike
from flatrec.limits import MOST_MULTIPOLE
from flatrec.version import FORMAT_VERSION, __version__

_PAIRS = ("tt", "ee", "bb", "te")
_ALIASES = {"et": "te", "tgradt": "tt", "egrade": "ee", "bgradb": "bb", "tgrade": "te", "φφ": "phiphi"}
_ALIASES |= dict.fromkeys(("kappa", "kappakappa", "κκ", "κ"), "kk")
_POTENTIALS = ("pp", "phiphi", "dd", "kk")

# The ends of the names of the unlensed, lensed, gradient and total files that belong together. CAMB puts
# tensors into the first and the last of its first family, and into no other.
_FAMILIES = (
    ("lenspotentialCls.dat", "lensedCls.dat", "gradlensedCls.dat", "lensedtotCls.dat"),
    ("scalCls.dat", "lensedCls.dat", "gradlensedCls.dat"),
    ("cl.dat", "cl_lensed.dat", "gradlensedCls.dat"),
)
# Older releases of CAMB wrote no header. Only there does the file's name stand in for one.
_HEADERLESS = {
    "lenspotentialcls.dat": "l tt ee bb te pp tp ep",
    "lensedcls.dat": "l tt ee bb te",
    "lensedtotcls.dat": "l tt ee bb te",
    "scalcls.dat": "l tt ee te pp tp",
}


@dataclass(frozen=True, eq=False)
class SpectraTables:
    """Raw C_l at every l from 0, zero below 2: (4, n) arrays of TT, EE, BB, TE in µK², and C_L^φφ (n,)."""

    unlensed: Array
    lensed: Array | None
    gradient: Array | None
    phi: Array


def read_spectra(prefix: PathLike) -> SpectraTables:
    """The files that share a prefix, which may also be given as the path of any one of them."""
    unlensed_path, lensed_path, gradient_path, total_path = spectra_files(prefix)
    unlensed, phi = _read(unlensed_path, "unlensed")
    lensed, lensed_phi = _matching(unlensed, [lensed_path, total_path], "lensed")
    gradient = _matching(unlensed, [gradient_path], "gradient")[0]
    phi = lensed_phi if phi is None else phi
    if phi is None:
        raise InputError(
            f"{unlensed_path} has no column for the lensing potential (PP, phiphi, dd or kk). Compute the "
            "spectra again with lensing on, for instance with `flatrec spectra`."
        )
    return SpectraTables(unlensed=unlensed, lensed=lensed, gradient=gradient, phi=phi)


def write_spectra(prefix: PathLike, tables: SpectraTables, *, comment: str = "") -> None:
    """CAMB's files: D_l in µK² from l = 2, with PP = [L(L+1)]² C_L / 2π beside the unlensed spectra."""
    for ending, cmb in zip(_FAMILIES[0][:3], (tables.unlensed, tables.lensed, tables.gradient), strict=True):
        if cmb is None:
            continue
        spectra = [*cmb, tables.phi] if ending == _FAMILIES[0][0] else list(cmb)
        l = np.arange(max(map(len, spectra)))
        columns = np.array([np.pad(each, (0, l.size - len(each))) for each in spectra]) * d_over_c(l)
        columns[4:] *= l * (l + 1)
        header = [
            f"flatrec_version = {__version__}, format_version = {FORMAT_VERSION}",
            *comment.splitlines(),
            "D_l = l(l+1) C_l / 2pi in muK^2; PP is [L(L+1)]^2 C_L / 2pi; zeros pad a shorter column",
            "   L" + "".join(f"{name.upper():>17}" for name in (*_PAIRS, "pp")[: len(spectra)]),
        ]
        text = io.StringIO()
        rows = np.column_stack([l, *columns])[2:]
        np.savetxt(text, rows, fmt=["%6d"] + ["%16.9e"] * len(spectra), header="\n".join(header))
        write_atomically(f"{os.fspath(prefix).removesuffix('_')}_{ending}", text.getvalue())


def spectra_files(prefix: PathLike) -> tuple[Path, Path | None, Path | None, Path | None]:
    """The unlensed, lensed, gradient and lensed total files that `read_spectra` reads."""
    given = Path(prefix)
    if given.suffix.lower() == ".ini":
        raise InputError(f"{given} holds parameters, not spectra. Make them with `flatrec spectra {given}`.")
    try:
        files = {path.name: path for path in given.parent.iterdir() if path.is_file()}
    except (OSError, ValueError):
        files = {}
    files = {name.lower(): path for name, path in files.items()} | files
    stem, families = given.name, list(_FAMILIES)
    if given.name in files:
        endings = [end for family in _FAMILIES for end in family if stem.lower().endswith(end.lower())]
        if not endings:
            return given, None, None, None
        ending = max(endings, key=len)
        stem, families = stem[: -len(ending)], [each for each in _FAMILIES if ending in each]
    for start in (f"{stem}_", stem):
        for family in families:
            found = [files.get(start + end) or files.get((start + end).lower()) for end in family]
            unlensed, lensed, gradient, total = [*found, None][:4]
            if unlensed:
                return unlensed, lensed, gradient, total
    expected = " or ".join(f"{stem.removesuffix('_')}_{family[0]}" for family in families)
    raise InputError(
        f"There are no unlensed spectra for {prefix}: {given.parent} holds no {expected}. Check the "
        "prefix, or make the files with `flatrec spectra`."
    )


def _matching(unlensed: Array, paths: list[Path | None], kind: str) -> tuple[Array | None, Array | None]:
    """The spectra of the first file that has whatever tensors the unlensed ones have, and any C^φφ beside them."""
    found, phi = [path for path in paths if path], None
    for path in found:
        spectra, own_phi = _read(path, kind)
        phi = own_phi if phi is None else phi
        # At these multipoles lensing only adds to BB.
        low = slice(2, min(100, spectra.shape[1], unlensed.shape[1]))
        if not ((unlensed[2, low] > 1e-9) & (spectra[2, low] < 0.9 * unlensed[2, low])).any():
            return spectra, phi
    if found:
        remedy = " Put CAMB's PREFIX_lensedtotCls.dat beside it to use that." if kind == "lensed" else ""
        message = f"{found[0]} lacks the tensors that the unlensed spectra have, so the {kind} ones are computed."
        warnings.warn(message + remedy, FlatrecWarning, stacklevel=4)
    return None, phi


def _read(path: Path, kind: str) -> tuple[Array, Array | None]:
    table = read_table(path)
    axis, rows = sorted_rows(table)
    rows = rows[rows[:, axis] >= 2]
    l, places = rows[:, axis], _places(table)
    if l.size and l[-1] > MOST_MULTIPOLE:
        raise InputError(f"{path} reaches l = {l[-1]:.9g}, and the limit is {MOST_MULTIPOLE:,}. Cut it short.")
    for name, place in places.items():
        if (bad := ~np.isfinite(rows[:, place])).any():
            raise InputError(f"{name.upper()} in {path} is NaN or infinite at l = {l[bad][0]:g}. Mend that row.")
    # CAMB's scalar file has no BB, which is zero until the sky is lensed.
    if missing := [name for name in _PAIRS if name not in places and (name, kind) != ("bb", "unlensed")]:
        raise InputError(f"The header of {path} names no column {missing[0].upper()}. It needs TT, EE, BB, TE.")
    l_cmb, cmb = _unpadded(l, np.array([rows[:, places[n]] if n in places else 0 * l for n in _PAIRS]))
    if l_cmb.size < 2:
        raise InputError(f"{path} holds no spectra from l = 2 up.")
    ours = is_ours(table, l_cmb, cmb[0])
    label = table.names[places["tt"]] if table.names else ""
    scale, raw = (1.0, False) if ours else cmb_scale(table, label, l_cmb, cmb[0])
    cmb = cmb * scale
    if kind == "unlensed":
        cmb[1] = _mended_tail(l_cmb, cmb)
    _require_positive(path, kind, l_cmb, cmb)
    if not ours:
        _require_kind(path, kind, l_cmb, cmb[2])
    spectra = _at_every_l(path, l_cmb, cmb)
    if kind != "gradient":
        # Rounding and interpolation may overstep the bound a little.
        bound = np.sqrt(spectra[0] * spectra[1])
        spectra[3] = np.clip(spectra[3], -bound, bound)
    potential = next((name for name in _POTENTIALS if name in places), None)
    if potential is None:
        return spectra, None
    l, phi = _unpadded(l, rows[None, :, places[potential]])
    if (phi < 0).any():
        raise InputError(f"The lensing spectrum in {path} is negative at l = {l[phi[0] < 0][0]:g}. Mend it.")
    if not ours:
        phi = phi * phi_scale(table, potential, l, phi[0], raw=raw)
        level, peak = float(np.interp(100, l, phi[0])), float(np.interp(200, l_cmb, cmb[0]))
        check_lensing_level(f"{potential.upper()} in {path}", level, peak)
    phi = _at_every_l(path, l, phi)[0]
    every = np.arange(phi.size)
    return spectra, phi / np.maximum(every * (every + 1), 1)


def _places(table: Table) -> dict[str, int]:
    """The column of each spectrum, by names such as TT, Dl_TT, C_l^{TT} or ClTT [muK^2]."""
    names, width = table.names, table.values.shape[1]
    if not re.search(r"(?i)(?<![a-z])([cd]_?(l|ell)?)?(tt|tgradt)(?![a-z])", table.preamble):
        layouts = (text.split() for end, text in _HEADERLESS.items() if table.source.lower().endswith(end))
        names = tuple(next((layout for layout in layouts if len(layout) == width), ()))
    places: dict[str, int] = {}
    for place, name in enumerate(names):
        name = re.sub(r"[\W_]", "", re.sub(r"(?<=.)(\[.*\]|\((?![a-z]{2}\)).*\))$", "", name))
        match = re.fullmatch(rf"(?:[cd](?:l|ell)?)??({'|'.join([*_PAIRS, *_POTENTIALS, *_ALIASES])})(?:[cd]l)?", name)
        if match:
            name = _ALIASES.get(match[1], match[1])
            if name in places:
                raise InputError(f"The header of {table.source} names {name.upper()} twice. Keep one column.")
            places[name] = place
    if not places:
        raise InputError(
            f"{table.source} has no header that names its {width} columns, and their order differs from "
            "code to code. Add a first line such as `# L TT EE BB TE PP`."
        )
    return places


def _unpadded(l: Array, columns: Array) -> tuple[Array, Array]:
    """Without the rows of zeros that fill a table beyond the last multipole computed."""
    (held,) = np.nonzero(columns.any(axis=0))
    end = held[-1] + 1 if held.size > 1 else l.size
    return l[:end], columns[:, :end]


def _mended_tail(l: Array, cmb: Array) -> Array:
    """EE, raised to TE²/TT where it is lost in CAMB's numerical noise, far down the damping tail."""
    tt, ee, _, te = cmb
    least = np.divide(te**2, tt, out=np.zeros_like(tt), where=tt > 1e-20)
    return np.where((l > 4000) & (ee < least) & (least - ee < 1e-5 * ee.max()), least, ee)


def _require_positive(path: Path, kind: str, l: Array, cmb: Array) -> None:
    tt, ee, bb, te = cmb
    # The margin is for tables rounded to four digits.
    bad = (tt < 0) | (ee < 0) | (abs(te) > 1.001 * np.sqrt(abs(tt)) * np.sqrt(abs(ee)))
    # Gradient spectra are cross-spectra, and may change sign in the damping tail.
    bad = bad & (l <= 2000) if kind == "gradient" else bad | (bb < 0)
    if bad.any():
        raise InputError(
            f"The spectra in {path} are not positive definite at l = {l[bad][0]:g}: TT, EE and BB must not "
            "be negative, nor TE² above TT·EE. Check that the header names the columns in their order."
        )


def _require_kind(path: Path, kind: str, l: Array, bb: Array) -> None:
    if kind == "unlensed" and looks_lensed(l, bb):
        raise InputError(
            f"{path} holds lensed spectra, to judge by its BB, and the unlensed ones are needed too. Name it "
            "PREFIX_lensedCls.dat, beside a PREFIX_lenspotentialCls.dat, or run `flatrec spectra`."
        )
    if kind == "lensed" and not bb.any():
        raise InputError(f"{path} has no BB power, so its spectra are not lensed. Replace or remove it.")


def _at_every_l(path: Path, l: Array, columns: Array) -> Array:
    """C_l from l = 0, given rows of D_l. Splines fill the gaps, and D_l is flat below the first sample."""
    every = np.arange(2, int(l[-1]) + 1)
    if not np.array_equal(l, every):
        gap = max(l[0], np.diff(l)[l[:-1] < 2000].max(initial=0))
        if gap > 100:
            raise InputError(
                f"{path} has a gap of {gap:g} in l, too wide to follow the acoustic peaks. Give the spectra "
                "from l = 2, in steps of 20 or less."
            )
        if gap > 25 and len(columns) > 1:
            message = f"{path} has gaps of up to {gap:g} in l; filling them costs a per cent or more in EE."
            warnings.warn(message, FlatrecWarning, stacklevel=4)
        at, filled = np.maximum(every, l[0]), []
        for row in columns:
            values = CubicSpline(l, row)(at)
            if (row > 0).all():
                # A spline in the logarithms follows slopes better, and a plain one the acoustic troughs.
                acoustic = (at >= 100) & (at < 3000) & (values > 0) & (len(columns) > 1)
                values = np.where(acoustic, values, np.exp(CubicSpline(np.log(l), np.log(row))(np.log(at))))
            filled.append(np.maximum(values, 0) if row.min() >= 0 else values)
        columns = np.array(filled)
    return np.pad(columns / d_over_c(every), ((0, 0), (2, 0)))
