"""Options that are given again for a run that holds its own model. They change nothing, so they must agree with it."""

import math
import warnings
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning, InputError
from flatrec.instrument.choice import experiment_of, spectra_of
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.forms import load
from flatrec.instrument.noise import floor_of, scaled
from flatrec.instrument.plane import Noise2D, Plane
from flatrec.io.healpix import pixel_window
from flatrec.options.analysis import Estimation, Robustness
from flatrec.options.declare import Given, Options, Settings
from flatrec.options.instrument import ExperimentOptions
from flatrec.options.maps import Corrections
from flatrec.reconstruct.model import RunModel
from flatrec.sky.curve import Curve
from flatrec.sky.spectra import Spectra

NOISES = ("noise_t", "noise_p", "noise_e", "noise_b")
NOISE_SHAPE = (*NOISES, "knee_t", "knee_p", "slope_t", "slope_p", "noise_deconvolved")

_SAME = 1e-6  # well above the rounding of a change of units, and well below anything that a likelihood feels
_SAME_WINDOW = 1e-3  # a pixel window is recognised by an Nside that is itself estimated
_FINEST_NSIDE = 2**16  # beyond any map of the CMB
_REMEDY = "Leave it out: a run holds its own model."


def require_agreement(model: RunModel, settings: Settings, given: Given) -> None:
    """Refuse, by its name, an option that is not as the run had it."""
    _check_estimator(model, given)
    if "spectra" in given:
        _check_spectra(model.spectra, spectra_of(given))
    for name, offer in loaded(Robustness, given).items():
        if not _same(own := model.options.value(name), offer):
            raise InputError(f"{_difference(name, own, offer)} {_REMEDY}")

    offered = offered_experiment(settings, given)
    offered.pop("measure_noise", None)
    differing = [name for name in offered if not _agrees(model, settings, name, offered[name])]
    if "noise splits" in str(settings["footprint"]) and isinstance(_noises(model, "noise_t", "noise_p")[0], Noise2D):
        # Runs with no stored model need a rough description of such noise, so scripts give one.
        if idle := [name for name in differing if name in NOISE_SHAPE]:
            message = f"The run holds the noise that it measured from splits, and uses that. Leave out {idle[0]}."
            warnings.warn(message, FlatrecWarning, 2)
        differing = [name for name in differing if name not in NOISE_SHAPE]
    for name in differing:
        own, offer = _as_stated(model, name), offered[name]
        if name in NOISES:
            own, offer = (_uncorrected(settings, name, noise) for noise in (own, offer))
        if name in given or (_is_table(own) and _is_table(offer)):
            raise InputError(f"{_difference(name, own, offer)} {_REMEDY}")
        # The run may have had this same experiment, and an option that overrode it.
        message = f"The run had {_named(name, own)}, and that holds here, in place of the experiment's {_shown(offer)}."
        warnings.warn(message, FlatrecWarning, 2)


def offered_experiment(settings: Settings, given: Given) -> dict[str, Any]:
    """The experiment's options that are typed, or that a preset or a file sets, with their tables read.

    The noise is that of the maps once their gain is corrected, as a run stores it.
    """
    declared = Experiment.declared()
    stated = {name: given[name] for name in declared if name in given}
    if "experiment" in given:
        whole = experiment_of(given).settings
        stated = {name: value for name, value in whole.items() if name in given or value != declared[name].default}
    offered = loaded(ExperimentOptions, stated)
    for name in offered.keys() & NOISES:
        if (gain := _gain(settings, name)) != 1:
            offered[name] = scaled(offered[name], gain**-2)
    return offered


def loaded(group: type[Options], given: Given) -> dict[str, Any]:
    """The given options of a group, checked, and with their tables read."""
    options = group.take(given)
    load(options)
    return {name: options.value(name) for name in group.declared() if name in given}


def _check_estimator(model: RunModel, given: Given) -> None:
    chosen, own = Estimation.take(given), model.estimator
    # A part of the name is enough, since the rest may have come from --harden or --cleaned.
    for offer in chosen.names(own.base):
        if offer.base != own.base or not set(offer.harden) <= set(own.harden) or offer.cleaned > own.cleaned:
            raise InputError(f"The run's estimator is {own}, not {offer}. Leave out estimator and harden.")
    for name, value in ("weights", model.weights), ("fields", model.stokes):
        if name in given and chosen.value(name) != value:
            raise InputError(f"{_difference(name, value, chosen.value(name))} {_REMEDY}")


def _check_spectra(own: Spectra, offer: Spectra) -> None:
    curves = {"φφ": (own.phi, offer.phi)}
    for kind in "lensed", "unlensed", "gradient":
        for pair in "tt", "ee", "bb", "te":
            curves[f"{kind} {pair.upper()}"] = getattr(getattr(own, kind), pair), getattr(getattr(offer, kind), pair)
    for name, (ours, theirs) in curves.items():
        if not _same(ours, theirs):
            raise InputError(
                f"These spectra are not the run's: the {name} {_where(ours, theirs)}. Leave out spectra: a run holds "
                "its own. To try another cosmology, call the likelihood with it."
            )


def _agrees(model: RunModel, settings: Settings, name: str, offer: Any) -> bool:
    if name in NOISES:
        return all(_noise_agrees(model, settings, name, own, offer) for own in _noises(model, name))
    own = _as_stated(model, name)
    if _same(own, offer):
        return True
    # For a HEALPix map, the pixels' window has become a factor in both transfer functions.
    if not (isinstance(model.experiment.transfer, Curve) and isinstance(model.experiment.transfer_p, Curve)):
        return False
    if name == "pixel_window":
        return bool(offer)
    return name.startswith("transfer") and isinstance(offer, Curve) and _differs_by_a_pixel_window(own, offer)


def _noise_agrees(model: RunModel, settings: Settings, name: str, own: Any, offer: Any) -> bool:
    """`own` is at the mean depth. The offer may be that, or the noise that was stated before ivar set its level."""
    if own is None or _same(own, offer):
        return own is not None
    if floor_of(offer) == 0:
        return False
    if "tile" in settings and "ivar" in str(settings["footprint"]):
        # Tiles keep only the shape of the stated noise.
        return _same(own, scaled(offer, floor_of(own) / floor_of(offer)))
    return _same(own, scaled(offer, _ivar_scale(model, name)))


def _noises(model: RunModel, *names: str) -> list[Any]:
    """The run's noise at the mean depth, for each field that these options describe; [None] if it had none."""
    by_field = model.experiment.with_noise_scaled(1, 1)
    options = [part for name in names for part in (("noise_e", "noise_b") if name == "noise_p" else (name,))]
    return [by_field.value(name) for name in options if by_field.value(name) is not None] or [None]


def _ivar_scale(model: RunModel, name: str) -> float:
    """One ivar map scales the noise of T and P alike, though only one of them be in use."""
    of_t, of_p = model.ivar_scale
    return of_t if model.stokes == "t" or (name == "noise_t" and model.stokes == "tqu") else of_p


def _as_stated(model: RunModel, name: str) -> Any:
    """The value that an option had in the run, which may be that of a wider one, as lmax is for lmax_t."""
    if name in NOISES:
        noise = _noises(model, name)[0]
        return None if noise is None else scaled(noise, 1 / _ivar_scale(model, name))
    value, wider = model.experiment.value(name), Experiment.declared()[name].within
    return _as_stated(model, wider) if value is None and wider is not None else value


def _gain(settings: Settings, name: str) -> float:
    corrections = Corrections.take(settings)
    return corrections.gain if name == "noise_t" else corrections.gain * corrections.efficiency


def _uncorrected(settings: Settings, name: str, noise: Any) -> Any:
    return None if noise is None else scaled(noise, _gain(settings, name) ** 2)


def _differs_by_a_pixel_window(own: Curve, offer: Curve) -> bool:
    l = np.flatnonzero(offer.table[: own.lmax + 1] > 0)
    ratio = own.table[l] / offer.table[l]
    middle = l.size // 2
    if not l.size or not 0 < ratio[middle] < 1:
        return False
    # ln W_l goes as 1 / Nside², so any one window gives the Nside of another.
    trial = 2 ** int(np.log2(own.lmax))
    nside = round(trial * np.sqrt(np.log(pixel_window(trial, own.lmax)[l[middle]]) / np.log(ratio[middle])))
    if not 1 <= nside <= _FINEST_NSIDE:
        return False
    # A second step takes out the next order in l / Nside.
    nside = round(nside * np.sqrt(np.log(pixel_window(nside, own.lmax)[l[middle]]) / np.log(ratio[middle])))
    return bool(np.allclose(ratio, pixel_window(nside, own.lmax)[l], rtol=0, atol=_SAME_WINDOW))


def _same(own: object, offer: object) -> bool:
    if isinstance(own, Curve) and isinstance(offer, Curve):
        return own.lmin == offer.lmin and _close(own.table, offer.table)
    if isinstance(own, Plane) and isinstance(offer, Plane):
        return _close(own.lx, offer.lx) and _close(own.ly, offer.ly) and _close(own.values, offer.values)
    if isinstance(own, float) and isinstance(offer, float):
        return math.isclose(own, offer, rel_tol=_SAME)
    return own == offer


def _close(own: Array, offer: Array) -> bool:
    return own.shape == offer.shape and np.allclose(offer, own, rtol=_SAME, atol=0)


def _is_table(value: object) -> bool:
    return isinstance(value, Curve | Plane)


def _difference(name: str, own: object, offer: object) -> str:
    if isinstance(own, Curve) and isinstance(offer, Curve):
        return f"This table of {name} is not the run's: it {_where(own, offer)}."
    if _is_table(own) and _is_table(offer):
        return f"This table of {name} is not the run's."
    article = "a " if _is_table(offer) else ""
    return f"The run had {_named(name, own)}, not {article}{_shown(offer)}."


def _where(own: Curve, offer: Curve) -> str:
    """How two unequal curves differ, as the end of a sentence."""
    if (own.lmin, own.lmax) != (offer.lmin, offer.lmax):
        return f"runs from l = {offer.lmin} to {offer.lmax}, and the run's from {own.lmin} to {own.lmax}"
    size = abs(own.table) + abs(offer.table)
    l = int(np.argmax(abs(offer.table - own.table) / np.where(size > 0, size, 1)))
    return f"is {offer.table[l]:.7g} at l = {l}, where the run's is {own.table[l]:.7g}"


def _named(name: str, value: object) -> str:
    if value is None or value is False:
        return f"no {name}"
    return f"a {_shown(value)} for {name}" if _is_table(value) else f"{name} = {_shown(value)}"


def _shown(value: object) -> str:
    if _is_table(value):
        return "2-D table" if isinstance(value, Plane) else "table"
    return f"{value:.7g}" if isinstance(value, float) else str(value)
