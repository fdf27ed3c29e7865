"""Faults in words: each with its size, its effect on lensing, and the option that mends it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from flatrec.arrays import Array
from flatrec.diagnostics.causes import separated
from flatrec.diagnostics.effects import Effect, Sensitivity
from flatrec.diagnostics.likelihood import KNEE_PIVOT, Solution, mixing_matrix, squared_width
from flatrec.diagnostics.model import beam_width, noise_level
from flatrec.diagnostics.pixels import unevenness
from flatrec.diagnostics.result import Binned, Finding, Fit, Source, Tiles
from flatrec.diagnostics.sources import JANSKY
from flatrec.diagnostics.stripes import Stripe
from flatrec.filtering.model import Covariance
from flatrec.instrument.footprint import Footprint
from flatrec.sky.fields import B, E, T

# The least changes of the response, and of the estimate's noise power, that are worth a warning.
_RESPONSE, _NOISE = 0.03, 0.1
_SOURCE_BIAS = 0.01  # of N0: smaller, since no realisation-dependent N0 takes it out
_UNEVEN, _UNEVEN_SIGMA = 0.15, 5.0
_NOISES = {"noise_t": T, "noise_p": E}
_FINEST = {"gain": 0.5, "efficiency": 0.5, "angle": 0.5, "beam": 5.0, "noise_t": 2.0, "noise_p": 2.0}


def fits_of(solution: Solution, covariance: Covariance) -> dict[str, Fit]:
    """The fitted parameters in the units of their options, but for those that the maps hardly constrain."""
    fits = {}
    for name, value in solution.values.items():
        if (error := solution.errors[name]) < _FINEST.get(name, 0):
            fits[name] = _in_units(name, value, error, covariance)
    return fits


def _in_units(name: str, value: float, error: float, covariance: Covariance) -> Fit:
    if name == "angle":
        period = 180 if T in covariance.fields else 90
        return Fit(float(period / 2 - (period / 2 - np.degrees(value)) % period), float(np.degrees(error)), 0.0)
    if name == "beam":
        stated, step = beam_width(covariance), -squared_width(error, covariance.lmax)
        square = max(stated**2 + squared_width(value, covariance.lmax), 0)
        return Fit(float(np.sqrt(square)), float(step / np.sqrt(4 * square + step)), stated)
    stated, power = (noise_level(covariance, _NOISES[name]), 0.5) if name in _NOISES else (1.0, 1.0)
    fitted = stated * float(np.exp(power * value))
    return Fit(fitted, fitted * power * error, stated)


def _times(factor: float) -> str:
    return f"{factor:.2f}" if abs(factor) < 10 else f"{factor:.3g}"


class Findings:
    """Collects in `found` the faults that matter to lensing."""

    def __init__(self, footprint: Footprint, covariance: Covariance):
        self.footprint, self.covariance = footprint, covariance
        self.found: list[Finding] = []

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return Sensitivity(self.covariance)

    def _add(
        self, kind: str, fault: str, effect: Effect, advice: str, *, always: bool = False, **remedy: float
    ) -> None:
        response, noise = abs(effect.response - 1), abs(effect.noise - 1)
        if always or response > _RESPONSE or noise > _NOISE:
            changes = [f"response by {_times(effect.response)}"] * (response > 0.005)
            changes += [f"noise power by {_times(effect.noise)}"] * (noise > 0.005)
            harm = f" This multiplies the lensing {' and its '.join(changes)}." if changes else ""
            self.found.append(Finding(kind, f"{fault}{harm} {advice}", remedy, *effect))

    def apodized(self, mask: Array) -> None:
        weights = mask[mask > 0]
        fault = (
            "The map is already multiplied by its mask: its noise falls with the mask, "
            f"which is below 0.9 on {np.mean(weights < 0.9):.0%} of the pixels that are used."
        )
        effect, advice = Effect(float(np.mean(weights**2))), "Give --apodized, which divides by the mask."
        self._add("already multiplied by its mask", fault, effect, advice, always=True)

    def sources(self, sources: Sequence[Source]) -> None:
        if not sources:
            return
        area = np.count_nonzero(self.footprint.seen) * self.footprint.grid.pixel_area
        effect = self._sensitivity.of_sources(np.array([source.flux for source in sources]) / JANSKY, area)
        first = sources[0]
        place = f"row {first.row:.0f}, column {first.column:.0f}"
        place = place if first.ra is None else f"RA {first.ra:.3f}°, Dec {first.dec:.3f}° ({place})"
        count = "an unmasked source" if len(sources) == 1 else f"{len(sources)} unmasked sources, the brightest"
        fault = (
            f"The map has {count} at {place}: {first.peak:.4g} µK at its peak, {first.significance:.0f}σ, "
            f"or {first.flux:.2g} Jy at 150 GHz."
        )
        if effect.noise > 1 + _SOURCE_BIAS:
            advice = "Give --mask-sources to mask what was found, or --source-catalogue FILE."
            self._add("source", fault, effect, advice, always=True)

    def stripe(self, stripe: Stripe) -> None:
        sensitivity, name = self._sensitivity, ("lx", "ly")[stripe.axis]
        inside = abs((sensitivity.lx, sensitivity.ly)[stripe.axis]) < stripe.cut
        sky, noise = (np.where(inside, factor, 1.0)[..., None] for factor in (stripe.sky, stripe.noise))
        effect, cut = sensitivity.of(np.sqrt(sky)[..., None] * np.eye(3), noise), float(10 * np.ceil(stripe.cut / 10))
        option, remedy = f"--{name}-min {cut:.0f}", {f"{name}_min": cut}
        if stripe.sky < 1:
            fault = (
                f"The map has missing modes: {1 - stripe.sky:.0%} of the sky's power is gone at |{name}| < {cut:.0f}."
            )
            advice = f"Give the map-maker's filter as --transfer FILE, or leave them out with {option}."
            self._add("missing modes", fault, effect, advice, always=False, **remedy)
        else:
            what, factor = ("noise", stripe.noise) if stripe.sky == 1 else ("power", stripe.sky)
            fault = f"The map's noise is striped: at |{name}| < {cut:.0f} its {what} is {factor:.2g} times the model's."
            advice = f"Give a 2-D noise spectrum as --noise-t and --noise-p, or leave those modes out with {option}."
            self._add("noise", fault, Effect(1.0, effect.noise), advice, always=False, **remedy)

    def _effect(self, values: dict[str, float]) -> Effect:
        sensitivity, experiment, values = self._sensitivity, self.covariance.experiment, separated(values)
        l, noise = np.maximum(np.hypot(sensitivity.lx, sensitivity.ly), 2), []
        for kind, slope in ("t", experiment.slope_t), ("p", experiment.slope_p), ("p", experiment.slope_p):
            knee = np.sinh(values.get(f"knee_{kind}", 0)) * (l / KNEE_PIVOT) ** slope
            noise.append(np.exp(values.get(f"noise_{kind}", 0)) * (1 + knee))
        return sensitivity.of(mixing_matrix(values, l, self.covariance.lmax), np.stack(noise, axis=-1))

    def instrument(self, best: Solution, depth: dict[str, Tiles]) -> None:
        """One finding for each cause in the fit, with all that concerns the noise as one."""
        if best.flip:
            self._convention()
        for name, value in best.values.items():
            if name == "lmin":
                self._high_pass(value)
            elif not name.startswith(("noise", "knee")):
                known = "gain" if name == "scale" else name
                fit = _in_units(known, value, best.errors[name], self.covariance)
                say = {"angle": self._angle, "beam": self._beam}.get(name)
                effect = self._effect({name: value})
                say(fit, effect) if say else self._calibration(known, fit, effect)
        self._noise(best, depth)

    def _convention(self) -> None:
        angle = 4 * np.arctan2(self._sensitivity.ly, self._sensitivity.lx)
        mixing = np.zeros((*angle.shape, 3, 3))
        mixing[..., T, T], mixing[..., E, E], mixing[..., B, B] = 1, np.cos(angle), -np.cos(angle)
        mixing[..., E, B] = mixing[..., B, E] = -np.sin(angle)
        fault = "The polarization convention is wrong: the spectra fit with the other sign of U, and E leaks into B."
        advice = "Give the other convention: --convention iau, or cosmo if the map was read as IAU."
        self._add("convention", fault, self._sensitivity.of(mixing), advice, always=True)

    def _calibration(self, name: str, fit: Fit, effect: Effect) -> None:
        kind, what = ("gain", "sky") if name == "gain" else ("polarization efficiency", "polarized sky")
        fault = f"The map's {kind} is {fit.value:.3g} ± {fit.error:.2g}: its {what} is that many times the model's."
        if T not in self.covariance.fields:
            fault += " Without T, a gain would look the same."
        advice = f"Give --{name} {fit.value:.3g}, or check the unit and the spectra."
        self._add(kind, fault, effect, advice, always=False, **{name: fit.value})

    def _angle(self, fit: Fit, effect: Effect) -> None:
        if 90 - abs(fit.value) < max(4 * fit.error, 0.2):
            fault = "The sign of TE is wrong: Q and U both have the wrong sign, or else T has."
            self._add("sign of TE", fault, effect, "Give --angle 90, which negates Q and U.", always=True, angle=90.0)
        else:
            fault = f"The polarization angle is off by {fit.value:.2f}° ± {fit.error:.2f}°, which turns E into B."
            self._add("angle", fault, effect, f"Give --angle {fit.value:.2f}.", angle=fit.value)

    def _beam(self, fit: Fit, effect: Effect) -> None:
        fault = f"The beam that fits has a FWHM of {fit.value:.2f}′ ± {fit.error:.2f}′, not {fit.stated:.3g}′."
        advice = f"Give --beam {fit.value:.2f}, or the measured B_l"
        # A pixel's window is nearly a Gaussian of variance side² / 12.
        pixel = np.sqrt(fit.stated**2 + 8 * np.log(2) / 12 * np.prod(self.footprint.grid.pixel_arcmin))
        if not self.covariance.experiment.pixel_window and abs(fit.value - pixel) < 2.5 * fit.error:
            advice += "; or --pixel-window, which would look the same"
        elif fit.value < fit.stated and T in self.covariance.fields:
            advice += "; or --foreground-t, if the map has foregrounds"
        self._add("beam", fault, effect, advice + ".", beam=fit.value)

    def _high_pass(self, value: float) -> None:
        half = value * KNEE_PIVOT
        cut = float(10 * np.ceil(0.12 * half))
        fault = f"The map has missing modes: half or more of the sky's power is gone below l = {half:.0f}."
        advice = f"Give the map-maker's filter as --transfer FILE, or leave them out with --lmin {cut:.0f}."
        self._add("missing modes", fault, self._effect({"lmin": value}), advice, lmin=cut)

    def _noise(self, best: Solution, depth: dict[str, Tiles]) -> None:
        values = {name: value for name, value in best.values.items() if name.startswith(("noise", "knee"))}
        faults, remedy, experiment = [], {}, self.covariance.experiment
        for name, field in _NOISES.items():
            label, key = "TP"[field], name if name in values else "noise"
            if key in values:
                fit = _in_units(name, values[key], best.errors[key], self.covariance)
                faults.append(f"{fit.value:.3g} ± {fit.error:.2g} µK·arcmin in {label}, not {fit.stated:.3g}")
                remedy[name] = fit.value
            if (knee := f"knee_{label.lower()}") in values:
                slope, stated = getattr(experiment, f"slope_{label.lower()}"), getattr(experiment, knee)
                power = np.sinh(values[knee]) + (stated / KNEE_PIVOT) ** -slope
                remedy[knee] = float(KNEE_PIVOT * power ** (-1 / slope))
                faults.append(f"1/f noise in {label} with a knee at l = {remedy[knee]:.0f}")
        options = " ".join(f"--{name.replace('_', '-')} {value:.4g}" for name, value in remedy.items())
        advice = f"Give {options}, or the measured N_l."
        if self.footprint.ivar is not None and remedy.keys() & _NOISES.keys():
            factor = np.exp(-next(values[name] for name in ("noise", "noise_t", "noise_p") if name in values))
            advice = f"--ivar must be in µK⁻², not a count of hits: multiply it by {factor:.3g}, or give {options} without it."
        if values.keys() <= {"noise_t", "knee_t"}:
            advice += " Foregrounds (--foreground-t) can look the same."
        fault = f"The noise that the map really has is {', and '.join(faults)}." if faults else ""
        effect = self._effect(values) if values else Effect()
        if uneven := self._uneven(depth):
            level = f" On average it is {', and '.join(faults)}." if faults else ""
            fault, advice = uneven + level, "Give the map's true inverse variance as --ivar, or mask the noisy parts."
            scatter = max(unevenness(tiles)[0] for tiles in depth.values())
            effect = Effect(1.0, effect.noise * (1 + scatter**2))
        if fault:
            self._add("noise", fault, effect, advice, always=bool(uneven), **remedy)

    def _uneven(self, depth: dict[str, Tiles]) -> str:
        for label, tiles in reversed(depth.items()):
            scatter, significance = unevenness(tiles)
            if scatter > _UNEVEN and significance > _UNEVEN_SIGMA:
                ratio = np.divide(tiles.measured, tiles.model)
                top, claim = ratio.argmax(), "is not even" if self.footprint.ivar is None else "does not follow ivar"
                return (
                    f"The map's noise {claim}: from place to place, the small-scale power of {label} is {ratio.min():.2g} "
                    f"to {ratio.max():.2g} times the expected share, most near row {tiles.rows[top]:.0f}, "
                    f"column {tiles.columns[top]:.0f}."
                )
        return ""

    def unexplained(self, bands: dict[str, Binned]) -> None:
        """For spectra that no known fault accounts for."""
        pulls = {name: np.subtract(each.measured, each.model) / each.error for name, each in bands.items()}
        name = max(pulls, key=lambda name: abs(pulls[name]).max())
        worst, band = abs(pulls[name]).argmax(), bands[name]
        fault = (
            f"The map's spectra do not match the model, and no known cause explains them: {name} at "
            f"l = {band.x[worst]:.0f} is {band.measured[worst]:.3g} µK², where the model has {band.model[worst]:.3g}."
        )
        advice = "Check the order of T, Q and U, the pixel size, the noise, the foregrounds and the spectra."
        self._add("spectra", fault, Effect(), advice, always=True)
