"""The experiment and the spectra that a command's options describe."""

import os
import warnings

from flatrec.errors import FlatrecWarning, InputError
from flatrec.instrument.experiment import Experiment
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


def experiment_of(given: Given, default: str | None = None) -> Experiment:
    """`default` is the preset to use where neither an experiment nor any noise is given."""
    declared, source = Experiment.declared(), Model.take(given).experiment
    changes = {name: given[name] for name in declared if name in given}
    noises = [name for name in declared if declared[name].kind is NOISE]
    if given.get("noise_split") and source is None and not changes.keys() & set(noises):
        changes["measure_noise"] = True
    if source is None and changes.keys() & {*noises, "measure_noise"}:
        return Experiment(**changes)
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
    if "beam" not in changes and any(isinstance(experiment.value(name), Curve) for name in noises):
        message = (
            f"The noise curve is taken as that of a map with the {experiment.beam:g}′ beam of {source} in it. "
            "If the beam is already divided out of it, give --beam 0."
        )
        warnings.warn(message, FlatrecWarning, 2)
    return experiment
