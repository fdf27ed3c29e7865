"""The experiment and the spectra that a command's options describe."""

import os
import warnings

from flatrec.errors import FlatrecWarning, InputError
from flatrec.instrument.band_file import KEYS, BandKeys, band_preset, is_band_file
from flatrec.instrument.bands import BandModel, Bands, keys_of, stated_experiment
from flatrec.instrument.experiment import Experiment
from flatrec.options.analysis import Estimation
from flatrec.options.band_presets import BAND_PRESETS
from flatrec.options.bands import BandOptions, Combining
from flatrec.options.declare import Given, overridden
from flatrec.options.instrument import Model, is_experiment_file
from flatrec.options.kinds import NOISE
from flatrec.sky.curve import Curve
from flatrec.sky.spectra import Spectra


def spectra_of(given: Given) -> Spectra:
    source = Model.take(given).spectra
    if source is None or isinstance(source, Spectra):
        return source or Spectra.fiducial()
    return Spectra.read(str(source))


def band_keys_of(given: Given) -> BandKeys | None:
    """Those of the `experiment`, with the other options on top; None if it has no bands."""
    source = Model.take(given).experiment
    if isinstance(source, Bands):
        keys = keys_of(source)
    elif band_preset(source) is not None:
        keys = BandKeys.preset(str(source))
    elif is_band_file(source):
        keys = BandKeys.read(str(source))
    else:
        for name in given.keys() & Combining.declared().keys():
            raise InputError(
                f"{name} is for an experiment with bands. Give a band file, or one of {', '.join(BAND_PRESETS)}."
            )
        return None
    # In these commands, splits says how the maps are used, and names no files.
    names = given.keys() & KEYS.keys() - BandOptions.declared().keys()
    return keys.changed({name: given[name] for name in names if given[name] is not None})


def as_one_map(given: Given, default: str) -> Given:
    """For a forecast: the same options, with those of any bands replaced by the description of their combined map.

    default: the estimator where none is named.
    """
    if (keys := band_keys_of(given)) is None:
        return given
    require_own_second_map(given)
    model, used = BandModel(keys), {*Experiment.declared(), *Combining.declared(), "harden"}
    names = model.with_cleaned_leg(Estimation.take(given).names(default))
    described = {name: value for name, value in given.items() if name not in used}
    described |= {"experiment": model.forecast.experiment, "estimator": ",".join(map(str, names))}
    described |= {name: keys.common[name] for name in ("mask", "ivar", "region", "pixel") if name in keys.common}
    if described.get("ivar") is not None:
        described["relative_ivar"] = True
    return described | model.stated.cleaned_options()


def require_own_second_map(given: Given) -> None:
    for name in given.keys() & {"cleaned", "cleaned_noise", "cleaned_cross", "shared_noise"}:
        if given[name] is not None:
            raise InputError(f"With bands, they make the cleaned map too. Give cleaned_deproject in place of {name}.")


def experiment_of(given: Given, default: str | None = None) -> Experiment:
    """`default` is the preset to use where neither an experiment nor any noise is given."""
    if (keys := band_keys_of(given)) is not None:
        return BandModel(keys).stated.experiment
    declared, source = Experiment.declared(), Model.take(given).experiment
    changes = {name: given[name] for name in declared if name in given}
    noises = [name for name in declared if declared[name].kind is NOISE]
    if source is None and (changes.keys() & {*noises, "measure_noise"} or given.get("noise_split")):
        return stated_experiment(given)
    if (source := source or default) is None:
        raise InputError(
            "No experiment was given. Use --experiment (planck, so, cmbs4 or a TOML file), or --noise-t and --beam. "
            "If the map has weights or ivar, those set the depth, and any --noise-t will do."
        )
    if isinstance(source, Experiment):
        return Experiment(**overridden(source.settings, changes, declared)) if changes else source
    if isinstance(source, os.PathLike) or is_experiment_file(str(source)):
        return Experiment.read(str(source), **changes)
    experiment = Experiment.preset(str(source), **changes)
    has_curve = any(isinstance(experiment.value(name), Curve) for name in noises)
    if has_curve and "beam" not in changes and not experiment.noise_deconvolved:
        message = (
            f"The noise curve is taken as that of a map with the {experiment.beam:g}′ beam of {source} in it. "
            "If the beam is already divided out of it, give --noise-deconvolved; if out of the maps too, --beam 0."
        )
        warnings.warn(message, FlatrecWarning, 2)
    return experiment
