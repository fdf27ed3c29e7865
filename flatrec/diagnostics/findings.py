"""Faults in words: each with its size, its effect on lensing, and the option that mends it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from flatrec.arrays import Array
from flatrec.diagnostics.causes import separated
from flatrec.diagnostics.clouds import FALSE_ALARMS, wavelength
from flatrec.diagnostics.effects import Effect, Sensitivity
from flatrec.diagnostics.fits import NOISES, in_units
from flatrec.diagnostics.likelihood import KNEE_PIVOT, Solution, mixing_matrix
from flatrec.diagnostics.masking import JANSKY, MASK
from flatrec.diagnostics.pixels import unevenness
from flatrec.diagnostics.result import Binned, Cloud, Finding, Fit, Source, Tiles
from flatrec.diagnostics.stripes import Stripe
from flatrec.filtering.model import Covariance
from flatrec.instrument.footprint import Footprint
from flatrec.options.maps import Corrections
from flatrec.sky.fields import B, E, T
from flatrec.sky.grid import ARCMIN

# The least changes of the response, and of the estimate's noise power, that are worth a warning.
_RESPONSE, _NOISE = 0.03, 0.1
_SOURCE_BIAS = 0.01  # of N0: smaller, since no realisation-dependent N0 takes it out
_SURE = 7.0  # lensing alone gives deep maps a peak of 6σ now and then
_GLARE = 100.0  # a source's factor on the noise power
_FAR_OFF = 2.0  # the same, of any other fault
_UNEVEN, _UNEVEN_SIGMA = 0.2, 5.0


def _is_uneven(tiles: Tiles) -> bool:
    scatter, significance = unevenness(tiles)
    return scatter > _UNEVEN and significance > _UNEVEN_SIGMA


def _times(factor: float) -> str:
    return f"{factor:.2f}" if abs(factor) < 10 else f"{factor:.3g}"


def _place(spot: Source | Cloud) -> str:
    pixel = f"row {spot.row:.0f}, column {spot.column:.0f}"
    return pixel if spot.ra is None else f"RA {spot.ra:.3f}°, Dec {spot.dec:.3f}° ({pixel})"


class Findings:
    """Collects in `found` the faults that matter to lensing."""

    def __init__(self, footprint: Footprint, covariance: Covariance, corrected: Corrections):
        self.footprint, self.covariance, self._corrected = footprint, covariance, corrected
        self.found: list[Finding] = []
        self._dazzled = False  # whether a source's stripes spoil the spectra, so that they can show nothing else

    @cached_property
    def _sensitivity(self) -> Sensitivity:
        return Sensitivity(self.covariance)

    def _add(
        self, kind: str, fault: str, effect: Effect, advice: str, *, always: bool = False, **remedy: float
    ) -> None:
        response, noise = abs(effect.response - 1), abs(effect.noise - 1)
        if kind == "noise" and any(finding.kind == kind for finding in self.found):
            return  # what is left of the noise that was named already
        if self._dazzled or (kind == "noise" and self._glare and noise < 1):
            return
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
        count = "an unmasked source" if len(sources) == 1 else f"{len(sources)} unmasked sources, the brightest"
        fault = (
            f"The map has {count} at {_place(first)}: {first.peak:.4g} µK at its peak, {first.significance:.0f}σ, "
            f"or {first.flux:.2g} Jy at 150 GHz."
        )
        if effect.noise > 1 + _SOURCE_BIAS and (first.significance > _SURE or len(sources) > 3):
            advice = "Give --mask-sources to mask what was found, or --source-catalogue FILE."
            self._add("source", fault, effect, advice, always=True)

    def clouds(self, clouds: Sequence[Cloud]) -> None:
        if not any(cloud.chance < FALSE_ALARMS for cloud in clouds):
            return
        noise = 1.0
        for cloud in clouds:
            field, factors = "TEB".index(cloud.field), np.ones(3)
            factors[field] = cloud.excess
            disc = np.pi * ((cloud.radius - wavelength(self.covariance, field)) * ARCMIN) ** 2
            local = self._sensitivity.of(np.diag(np.sqrt(factors)), factors).noise
            noise += (local - 1) * disc / self.footprint.observed_area
        if noise > 1 + _SOURCE_BIAS:
            first = clouds[0]
            count = "one place" if len(clouds) == 1 else f"{len(clouds)} places, most clearly"
            fault = (
                f"The map has far too much small-scale power in {count} at {_place(first)}: {first.field} has "
                f"{first.excess:.3g} times its share there, at {first.significance:.0f}σ. "
                "Galactic dust looks like that, and so do extended sources, and noise that --ivar lacks."
            )
            advice = f"Add --mask {MASK}, which `flatrec check` writes."
            self._add("cloud", fault, Effect(1.0, float(noise)), advice, always=True)

    @property
    def model_is_far_off(self) -> bool:
        """Whether the maps' spectra are far from those that were stated."""
        others = [finding for finding in self.found if finding.kind != "source"]
        return any(finding.kind == "convention" or finding.noise > _FAR_OFF for finding in others)

    @property
    def _glare(self) -> bool:
        """Whether a source is so bright that the stripes which a filter draws from it could pass for noise."""
        return any(finding.kind == "source" and finding.noise > _GLARE for finding in self.found)

    def spill(self, share: float) -> None:
        self._dazzled |= self._glare
        fault = (
            "The map has far more noise than the model in the modes that are left out, and edges and holes "
            f"spread it over {share:.0%} of those that are used."
        )
        advice = (
            "Filter those modes out of the whole map, or describe them by --knee-t, --knee-p or a 2-D noise spectrum."
        )
        self._add("noise", fault, Effect(), advice, always=True)

    def stripe(self, stripe: Stripe) -> None:
        sensitivity, name = self._sensitivity, ("lx", "ly", "l")[stripe.axis]
        inside = abs((sensitivity.lx, sensitivity.ly, sensitivity.lx + 1j * sensitivity.ly)[stripe.axis]) < stripe.cut
        sky, noise = (np.where(inside, factor, 1.0)[..., None] for factor in (stripe.sky, stripe.noise))
        effect, cut = sensitivity.of(np.sqrt(sky)[..., None] * np.eye(3), noise), float(10 * np.ceil(stripe.cut / 10))
        key = ("lx_min", "ly_min", "lmin")[stripe.axis]
        option, remedy = f"--{key.replace('_', '-')} {cut:.0f}", {key: cut}
        if stripe.sky < 1:
            fault = (
                f"The map has missing modes: {1 - stripe.sky:.0%} of the sky's power is gone at |{name}| < {cut:.0f}."
            )
            advice = f"Give the map-maker's filter as --transfer FILE, or leave them out with {option}."
            self._add("missing modes", fault, effect, advice, always=False, **remedy)
        else:
            self._dazzled |= self._glare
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
        uneven = next(((label, tiles) for label, tiles in reversed(depth.items()) if _is_uneven(tiles)), None)
        uneven = None if self._glare else uneven
        if uneven and (gain := separated(best.values).get("gain", 0)) < 0:
            # Sky and noise that fade together are one fault, not a gain and a wrong depth.
            self._faded(float(np.exp(gain)), uneven[1])
            return
        if best.flip:
            self._convention()
        for name, value in best.values.items():
            if not name.startswith(("noise", "knee")):
                known = "gain" if name == "scale" else name
                fit = in_units(known, value, best.errors[name], self.covariance)
                say = {"angle": self._angle, "beam": self._beam}.get(name)
                effect = self._effect({name: value})
                if say:
                    say(fit, effect)
                else:
                    self._calibration(known, fit, effect, with_noise=name == "scale")
        self._noise(best, uneven)

    def _faded(self, gain: float, tiles: Tiles) -> None:
        lowest = np.divide(tiles.measured, tiles.model).argmin()
        fault = (
            f"The map looks already multiplied by its mask, which was not given: it has {gain**2:.2g} times the "
            f"sky's power, and fades most near row {tiles.rows[lowest]:.0f}, column {tiles.columns[lowest]:.0f}."
        )
        advice = "Give --mask FILE and --apodized."
        self._add("already multiplied by its mask", fault, Effect(gain**2), advice, always=True)

    def _convention(self) -> None:
        angle = 4 * np.arctan2(self._sensitivity.ly, self._sensitivity.lx)
        mixing = np.zeros((*angle.shape, 3, 3))
        mixing[..., T, T], mixing[..., E, E], mixing[..., B, B] = 1, np.cos(angle), -np.cos(angle)
        mixing[..., E, B] = mixing[..., B, E] = -np.sin(angle)
        fault = "The polarization convention is wrong: the spectra fit with the other sign of U, and E leaks into B."
        advice = "Give the other convention: --convention iau, or cosmo if the map was read as IAU."
        self._add("convention", fault, self._sensitivity.of(mixing), advice, always=True)

    def _calibration(self, name: str, fit: Fit, effect: Effect, *, with_noise: bool) -> None:
        kind, what = ("gain", "sky") if name == "gain" else ("polarization efficiency", "polarized sky")
        fault = f"The map's {kind} is {fit.value:.3g} ± {fit.error:.2g}: its {what} is that many times the model's."
        if T not in self.covariance.fields:
            fault += " Without T, a gain would look the same."
        total = fit.value * getattr(self._corrected, name)
        advice = f"Give --{name} {total:.3g}" + (
            f", and a noise that is {fit.value:.3g} times the stated one, as the map's is." if with_noise else "."
        )
        self._add(kind, fault, effect, advice, always=False, **{name: total})

    def _angle(self, fit: Fit, effect: Effect) -> None:
        if 90 - abs(fit.value) < max(4 * fit.error, 0.2):
            fault = "The sign of TE is wrong: Q and U both have the wrong sign, or else T has."
            total = (90 + self._corrected.angle) % 180
            advice = f"Give --angle {total:g}: a turn by 90° negates Q and U."
            self._add("sign of TE", fault, effect, advice, always=True, angle=total)
        else:
            fault = f"The polarization angle is off by {fit.value:.2f}° ± {fit.error:.2f}°, which turns E into B."
            total = fit.value + self._corrected.angle
            self._add("angle", fault, effect, f"Give --angle {total:.2f}.", angle=total)

    def _beam(self, fit: Fit, effect: Effect) -> None:
        fault = f"The beam that fits has a FWHM of {fit.value:.2f}′ ± {fit.error:.2f}′, not {fit.stated:.3g}′."
        own = self.covariance.experiment.beam_p
        name = "beam" if own is None or T in self.covariance.fields else "beam_p"
        remedy = {name: fit.value}
        if isinstance(own, float):  # the fit widens both beams alike
            remedy["beam_p"] = float(np.sqrt(max(own**2 + fit.value**2 - fit.stated**2, 0)))
        options = " ".join(f"--{name.replace('_', '-')} {value:.2f}" for name, value in remedy.items())
        advice = f"Give {options}, or the measured B_l"
        # A pixel's window is nearly a Gaussian of variance side² / 12.
        pixel = np.sqrt(fit.stated**2 + 8 * np.log(2) / 12 * np.prod(self.footprint.grid.pixel_arcmin))
        if not self.covariance.experiment.pixel_window and abs(fit.value - pixel) < 2.5 * fit.error:
            advice += "; or --pixel-window, which would look the same"
        elif fit.value < fit.stated and T in self.covariance.fields:
            advice += "; or --foreground-t, if the map has foregrounds"
        self._add("beam", fault, effect, advice + ".", always=False, **remedy)

    def _noise(self, best: Solution, uneven: tuple[str, Tiles] | None) -> None:
        values = {name: value for name, value in best.values.items() if name.startswith(("noise", "knee"))}
        faults, remedy, experiment = [], {}, self.covariance.experiment
        for name, field in NOISES.items():
            label, key = "TP"[field], name if name in values else "noise"
            if key in values:
                fit = in_units(name, values[key], best.errors[key], self.covariance)
                # The user states the noise of the maps before they are corrected.
                factor = self._corrected.gain * self._corrected.efficiency ** (label == "P")
                fit = Fit(factor * fit.value, factor * fit.error, factor * fit.stated)
                faults.append(f"{fit.value:.3g} ± {fit.error:.2g} µK·arcmin in {label}, not {fit.stated:.3g}")
                remedy[name] = fit.value
            if (knee := f"knee_{label.lower()}") in values:
                slope, stated = getattr(experiment, f"slope_{label.lower()}"), getattr(experiment, knee)
                power = np.sinh(values[knee]) + (stated / KNEE_PIVOT) ** -slope
                remedy[knee] = float(KNEE_PIVOT * power ** (-1 / slope))
                faults.append(f"1/f noise in {label} with a knee at l = {remedy[knee]:.0f}")
        if "noise" in values:
            faults[-1] += " (by one factor for both)"
        options = " ".join(f"--{name.replace('_', '-')} {value:.4g}" for name, value in remedy.items())
        advice = f"Give {options}, or the measured N_l."
        if self.footprint.ivar is not None and remedy.keys() & NOISES.keys():
            factor = np.exp(-next(values[name] for name in ("noise", "noise_t", "noise_p") if name in values))
            advice = (
                f"--ivar must be in µK⁻², not a count of hits: multiply it by {factor:.3g}, "
                f"or give {options} without it."
            )
        if values.keys() <= {"noise_t", "knee_t"}:
            advice += " Foregrounds (--foreground-t) can look the same."
        fault = f"The noise that the map really has is {', and '.join(faults)}." if faults else ""
        effect = self._effect(values) if values else Effect()
        if uneven:
            fault = self._pattern(*uneven) + (f" On average it is {', and '.join(faults)}." if faults else "")
            advice = "Give the map's true inverse variance as --ivar, or mask the noisy parts."
            effect = Effect(1.0, effect.noise * (1 + unevenness(uneven[1])[0] ** 2))
        if fault:
            self._add("noise", fault, effect, advice, always=bool(uneven), **remedy)

    def _pattern(self, label: str, tiles: Tiles) -> str:
        ratio = np.divide(tiles.measured, tiles.model)
        top, claim = ratio.argmax(), "is not even" if self.footprint.ivar is None else "does not follow ivar"
        return (
            f"The map's noise {claim}: from place to place, the small-scale power of {label} is {ratio.min():.2g} "
            f"to {ratio.max():.2g} times its share, most near row {tiles.rows[top]:.0f}, "
            f"column {tiles.columns[top]:.0f}."
        )

    def unexplained(self, bands: dict[str, Binned]) -> None:
        """For spectra that no known fault accounts for."""
        # Stripes are judged against the model's shape, which is now in doubt.
        self.found = [finding for finding in self.found if finding.kind != "noise" or not finding.remedy]
        pulls = {name: np.subtract(each.measured, each.model) / each.error for name, each in bands.items()}
        name = max(pulls, key=lambda name: abs(pulls[name]).max())
        worst, band = abs(pulls[name]).argmax(), bands[name]
        fault = (
            f"The map's spectra do not match the model, and no known cause explains them: {name} at "
            f"l = {band.x[worst]:.0f} is {band.measured[worst]:.3g} µK², where the model has {band.model[worst]:.3g}."
        )
        advice = "Check the order of T, Q and U, the pixel size, the noise, the foregrounds and the spectra."
        self._add("spectra", fault, Effect(), advice, always=True)
