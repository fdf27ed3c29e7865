"""The options that describe the experiment and the sky's spectra."""

from dataclasses import dataclass

from flatrec.options import kinds
from flatrec.options.band_presets import BAND_PRESETS
from flatrec.options.declare import Need, Options, option
from flatrec.options.kinds import BEAM, FLAG, MULTIPOLE, NOISE, SPECTRUM, TRANSFER, Kind, Tabulated

PRESETS: dict[str, dict[str, float]] = {
    "planck": {"noise_t": 35.0, "noise_p": 60.0, "beam": 5.0},
    "so": {"noise_t": 8.0, "noise_p": 8.0 * 2**0.5, "beam": 1.4},
    "cmbs4": {"noise_t": 1.0, "noise_p": 2**0.5, "beam": 1.0},
}
"""Table II of the paper."""

_T, _P = Need.TEMPERATURE, Need.POLARIZATION
_REACH = kinds.not_negative("L")
_SLOPE = kinds.number("X", lambda slope: slope < 0, "negative, as in 1 + (l / knee)^slope")


def is_experiment_file(text: str) -> bool:
    return text.lower().replace("-", "") not in PRESETS and any(mark in text for mark in "./\\")


@dataclass(frozen=True, eq=False, kw_only=True)
class Model(Options):
    """In Python these also take the objects themselves."""

    experiment: object = option(
        None,
        Kind("NAME", is_path=is_experiment_file),
        f"{', '.join(PRESETS)}; with bands, {', '.join(BAND_PRESETS)}; or a TOML file. "
        "The experiment's other options override it.",
    )
    spectra: object = option(None, kinds.files("PREFIX"), "CAMB's or CLASS's files. [default: Planck 2018]")


@dataclass(frozen=True, eq=False, kw_only=True)
class ExperimentOptions(Options):
    noise_t: float | Tabulated | None = option(
        None, NOISE, "Temperature noise: µK·arcmin, or a file of l and N_l (FILE:COLUMN picks a column)."
    )
    noise_p: float | Tabulated | None = option(
        None, NOISE, "Polarization noise. [default: √2 times a white --noise-t]", _P
    )
    noise_e: float | Tabulated | None = option(None, NOISE, "Noise of E alone.", _P, within="noise_p")
    noise_b: float | Tabulated | None = option(None, NOISE, "Noise of B alone.", _P, within="noise_p")
    beam: float | Tabulated | None = option(
        None, BEAM, "FWHM in arcmin, or a file of l and B_l; 0 if it is divided out of the noise curves and any maps."
    )
    beam_p: float | Tabulated | None = option(
        None, BEAM, "The beam of Q and U. [default: that of T]", _P, within="beam"
    )
    transfer: Tabulated | None = option(
        None,
        TRANSFER,
        "The map-maker's filter on the signal: a file of l and its factor, or an .npz file of lx, ly and transfer.",
    )
    transfer_p: Tabulated | None = option(None, TRANSFER, "That of Q and U. [default: T's]", _P, within="transfer")
    noise_deconvolved: bool = option(
        False, FLAG, "The noise curves have the beam divided out, though the maps still have it.", Need.NOISE_CURVE
    )
    noise_follows_ivar: bool = option(
        False, FLAG, "Noise at all scales follows ivar, and not only its white floor.", Need.IVAR, Need.COLOURED
    )
    measure_noise: bool = option(
        False, FLAG, "Take the filter's noise spectra from --noise-split. [default: if no noise is given]"
    )
    lmin: int = option(30, MULTIPOLE, "First CMB multipole used.", Need.LOW_CUT, stored="always")
    lmax: int = option(3000, MULTIPOLE, "Last CMB multipole used.", stored="always")
    lmin_t: int | None = option(None, MULTIPOLE, "--lmin for T alone.", _T, Need.LOW_CUT, within="lmin")
    lmin_p: int | None = option(None, MULTIPOLE, "--lmin for E and B.", _P, Need.LOW_CUT, within="lmin")
    lmin_e: int | None = option(None, MULTIPOLE, "--lmin for E alone.", _P, Need.LOW_CUT, within="lmin_p")
    lmin_b: int | None = option(None, MULTIPOLE, "--lmin for B alone.", _P, Need.LOW_CUT, within="lmin_p")
    lmax_t: int | None = option(None, MULTIPOLE, "--lmax for T alone.", _T, within="lmax")
    lmax_p: int | None = option(None, MULTIPOLE, "--lmax for E and B.", _P, within="lmax")
    lmax_e: int | None = option(None, MULTIPOLE, "--lmax for E alone.", _P, within="lmax_p")
    lmax_b: int | None = option(None, MULTIPOLE, "--lmax for B alone.", _P, within="lmax_p")
    lx_min: float = option(0.0, _REACH, "Leave out modes with a smaller |lx|.", Need.FILTER, stored="always")
    ly_min: float = option(0.0, _REACH, "Leave out modes with a smaller |ly|.", Need.FILTER, stored="always")
    knee_t: float = option(0.0, _REACH, "1/f noise in T: a factor 1 + (l/knee)^slope.", _T, stored="always")
    knee_p: float = option(0.0, _REACH, "The same in P.", _P, stored="always")
    slope_t: float = option(-3.5, _SLOPE, "Its slope in T.", Need.KNEE_T, stored="always")
    slope_p: float = option(-1.4, _SLOPE, "Its slope in P.", Need.KNEE_P, stored="always")
    foreground_t: Tabulated | None = option(None, SPECTRUM, "Foreground power in T: l and C_l.", _T)
    foreground_p: Tabulated | None = option(None, SPECTRUM, "Foreground power in P: l and C_l.", _P)
    foreground_b: Tabulated | None = option(None, SPECTRUM, "That of B, if it is not E's.", _P, within="foreground_p")
    pixel_window: bool = option(False, FLAG, "The maps are averages over their pixels.", stored="always")
