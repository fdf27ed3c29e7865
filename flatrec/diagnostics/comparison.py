"""The comparison of bands with each other, in the user's units and in words."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.diagnostics.band_faults import Explanation, Fault, explanations
from flatrec.diagnostics.differences import BandSpectra
from flatrec.diagnostics.effects import Effect, Sensitivity
from flatrec.diagnostics.model import BEAM_EXPONENT, beam_width
from flatrec.diagnostics.plots import with_error
from flatrec.diagnostics.relative import Ratios, RelativeFit, relative_fit
from flatrec.diagnostics.result import Binned, Comparison, Finding, Fit
from flatrec.errors import FlatrecWarning
from flatrec.filtering.model import Covariance
from flatrec.instrument.combined import Combined
from flatrec.options.maps import Corrections
from flatrec.sky.fields import B, E, T

# The least change of a band's sky that is worth a warning: the 0.3 % to which surveys calibrate their bands against
# each other. An error of beam counts at half of lmax, and one of angle by the share of E that it turns into B.
_MATTERS = 0.003
_MISFIT_SIGMA, _MISFIT = 5.0, 0.1  # the rms residual of the whitened spectra that is significant, and that matters
_UNMEASURED = 0.5  # an error of this much on the logarithm of a band's sky says nothing
_KINDS = {"gain": "gain", "beam": "beam", "efficiency": "polarization efficiency", "angle": "angle"}


class StatedBand(NamedTuple):
    """A band's model, and what its maps have been `corrected` for."""

    name: str
    covariance: Covariance
    corrected: Corrections


def compare(
    spectra: BandSpectra, bands: Sequence[StatedBand], combined: Combined, covariance: Covariance
) -> Comparison | None:
    """`covariance` is that of the `combined` map. None if the bands have too few modes in common."""
    fit = relative_fit(spectra, list(combined.products), combined.ilc.base)
    if fit is None:
        return None
    if not (np.diag(fit.covariance) > 0).all():
        message = "The bands cannot be compared: their differences hold next to no noise. Are two of them the same map?"
        warnings.warn(message, FlatrecWarning, 2)
        return None
    fits: dict[str, dict[str, Fit]] = {}
    for fault in map(Fault, fit.terms, fit.values, np.sqrt(np.diag(fit.covariance))):
        band = bands[fault.term.band]
        if _size(fault.term.kind, fault.error, band) < _UNMEASURED:
            fits.setdefault(band.name, {})[fault.term.kind] = _in_units(fault, band)
    if _is_misfit(fit):
        findings = [_unexplained(fit)]
    else:
        found = [each for each in explanations(fit) if _matters(each.fault, bands)]
        findings = [_finding(each, bands, _effect(each.fault, combined, covariance)) for each in found]
    return Comparison(bands[fit.base].name, fits, _ratios(fit, bands), tuple(findings))


def _size(kind: str, value: float, band: StatedBand) -> float:
    """The change in the logarithm of the band's sky."""
    return abs(_log_factor(kind, value, np.array(band.covariance.lmax / 2)).item())


def _log_factor(kind: str, value: float, l: Array) -> Array:
    factors = {"beam": -BEAM_EXPONENT * l**2, "angle": 2j}
    return value * factors.get(kind, 1) * np.ones(l.shape)


def _matters(fault: Fault, bands: Sequence[StatedBand]) -> bool:
    return _size(fault.term.kind, fault.value, bands[fault.term.band]) > _MATTERS


def _is_misfit(fit: RelativeFit) -> bool:
    excess = fit.chi2 - fit.freedom
    return excess > _MISFIT_SIGMA * np.sqrt(2 * fit.freedom) and 2 * excess / fit.modes > _MISFIT**2


def _unexplained(fit: RelativeFit) -> Finding:
    message = (
        "The differences between the bands do not match the model, and no gain, beam or angle explains them: "
        f"χ² is {fit.chi2:.0f} for {fit.freedom} degrees of freedom. Check each band's frequency, pointing, transfer "
        "function and noise, and then atmosphere_correlation and the foregrounds."
    )
    return Finding("spectra", message)


def _in_units(fault: Fault, band: StatedBand) -> Fit:
    """As the band's key would have it, and so with any correction that is made already."""
    kind, value, error = fault.term.kind, float(fault.value), float(fault.error)
    if kind == "beam":
        stated = beam_width(band.covariance)
        width = float(np.sqrt(max(stated**2 + value, 0)))
        return Fit(width, error / max(width + stated, error**0.5), stated)  # which keeps the pull that of FWHM²
    stated = getattr(band.corrected, kind)
    if kind == "angle":
        return Fit(stated + float(np.degrees(value) + 90) % 180 - 90, float(np.degrees(error)), stated)
    total = stated * float(np.exp(value))
    return Fit(total, total * error, stated)


def _remedy(fault: Fault, band: StatedBand) -> dict[str, float]:
    fit, kind = _in_units(fault, band), fault.term.kind
    own = band.covariance.experiment.beam_p
    if kind != "beam" or own is None:
        return {kind: fit.value}
    remedy = {"beam": fit.value} if T in band.covariance.fields else {}
    if isinstance(own, float):  # the fit widens both beams alike
        remedy["beam_p"] = float(np.sqrt(max(own**2 + fault.value, 0)))
    return remedy or {"beam_p": fit.value}


def _keys(fault: Fault, bands: Sequence[StatedBand]) -> str:
    """Its remedy as it is written in a band file."""
    band = bands[fault.term.band]
    digits = 2 if fault.term.kind in ("beam", "angle") else 3
    keys = " and ".join(f"`{key} = {value:.{digits}f}`" for key, value in _remedy(fault, band).items())
    return f"{keys} in [band.{band.name}]"


def _finding(found: Explanation, bands: Sequence[StatedBand], effect: Effect) -> Finding:
    fault, kind, band = found.fault, found.fault.term.kind, bands[found.fault.term.band]
    fit = _in_units(fault, band)
    what, unit = {"beam": ("beam has a FWHM of", "′"), "angle": ("polarization angle is", "°")}.get(
        kind, (f"{_KINDS[kind]} is", "")
    )
    others = "the other bands" if len(bands) > 2 else bands[1 - fault.term.band].name
    size = f"{with_error(fit.value, fit.error)}{unit}, not {fit.stated:.4g}{unit}"
    sentences = [f"Band {band.name}: Against {others}, its {what} {size}."]
    if abs(effect.response - 1) > 0.0005:  # what three decimals show
        sentences.append(f"This multiplies the lensing response by {effect.response:.3f}.")
    rivals = list(found.rivals)
    if len(bands) == 2:
        twin = Fault(fault.term._replace(band=1 - fault.term.band), -fault.value, fault.error)
        rivals = [rival for rival in rivals if rival.term != twin.term]
        known = "difference" if unit else "ratio"
        sentences.append(f"With two bands only their {known} is known: either may be the one that is off.")
        sentences.append(f"Give {_keys(fault, bands)}, or else {_keys(twin, bands)}.")
    else:
        sentences.append(f"Give {_keys(fault, bands)}.")
    if kind == "beam":
        sentences.append("A measured B_l is better than a FWHM.")
    if rivals:
        sentences.append(f"The maps fit nearly as well with {', or '.join(_keys(each, bands) for each in rivals)}.")
    return Finding(_KINDS[kind], " ".join(sentences), _remedy(fault, band), *effect, band=band.name)


def _effect(fault: Fault, combined: Combined, covariance: Covariance) -> Effect:
    """The combined map has each band's fault in proportion to that band's weight."""
    sensitivity, (kind, band) = Sensitivity(covariance), fault.term
    l = np.hypot(sensitivity.lx, sensitivity.ly)
    change = np.expm1(_log_factor(kind, fault.value, np.minimum(l, covariance.lmax)))
    mixing = np.tile(np.eye(3), (*l.shape, 1, 1))
    for field, product in combined.products.items():
        weights = combined.weights(product)[:, band]
        own = change * np.interp(l, np.arange(weights.size), weights)
        if field == E:
            mixing[..., E, E] = mixing[..., B, B] = 1 + own.real
            mixing[..., B, E], mixing[..., E, B] = own.imag, -own.imag
        elif kind in ("gain", "beam"):
            mixing[..., T, T] = 1 + own.real
    return sensitivity.of(mixing)


def _ratios(fit: RelativeFit, bands: Sequence[StatedBand]) -> dict[str, dict[str, Binned]]:
    ratios: dict[str, dict[str, Binned]] = {}
    for field, (l, *of_bands) in fit.ratios.items():
        for number, band in enumerate(bands):
            own = Ratios(l, *(values[:, number] for values in of_bands))
            if number != fit.base:
                for name, binned in _binned(own, field).items():
                    ratios.setdefault(name, {})[band.name] = binned
    return ratios


def _binned(ratios: Ratios, field: int) -> dict[str, Binned]:
    """One band's, in the rings that measure it."""
    held = ratios.error.real < _UNMEASURED
    l, fitted, measured, error = (values[held] for values in ratios)
    amplitude = np.exp(fitted.real)
    columns = {"TP"[field]: (amplitude * (1 + (measured - fitted).real), amplitude, amplitude * error.real)}
    if field == E:
        columns["angle"] = (np.degrees(measured.imag) / 2, np.degrees(fitted.imag) / 2, np.degrees(error.imag) / 2)
    return {name: Binned(*(tuple(map(float, values)) for values in (l, *each))) for name, each in columns.items()}
