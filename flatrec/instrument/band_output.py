"""An experiment with bands written out: the keys of its band file, and beside it the tables that they name."""

from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from typing import Any

import numpy as np

from flatrec.foregrounds.bandpass import Bandpass
from flatrec.foregrounds.model import Foregrounds
from flatrec.foregrounds.templates import Template
from flatrec.instrument.bands import BandModel
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.experiment_files import Writers, key_files, table_file, toml_text
from flatrec.io.store.output import write_atomically, write_ecsv
from flatrec.options.bands import Combining

# A band file has these at its top alone.
_SHARED = ("pixel_window", "noise_follows_ivar")


def common_keys(model: BandModel) -> dict[str, Any]:
    """Those that hold for all bands and are not at their defaults, but for the foregrounds."""
    chosen = Combining.declared("combine", "deproject", "cleaned_deproject", "measure_weights")
    keys = {name: model.options.value(name) for name in chosen if model.options.value(name) != chosen[name].default}
    return keys | {name: True for name in _SHARED if model.experiments[0].value(name)}


def own_keys(model: BandModel, number: int) -> dict[str, Any]:
    """Those of one band that are not at their defaults, with any tables as objects."""
    declared, (array, correlation) = Experiment.declared(), model.atmospheres[number]
    keys: dict[str, Any] = {"frequency": model.sky.bandpasses[number]}
    for name, value in model.experiments[number].settings.items():
        if name not in _SHARED and not name.startswith("foreground") and value != declared[name].default:
            keys[name] = value
    if correlation:
        keys["atmosphere_correlation"] = correlation
    if array:
        keys["array"] = array
    return keys


def band_files(model: BandModel, maps: Mapping[str, Mapping[str, object]], name: str) -> Writers:
    """By its name, what writes each file. `maps` has, for each band, the keys that name the files of its maps."""
    parameters, files = _foreground_keys(model.sky.foregrounds)
    tables = {"foregrounds": parameters} if parameters else {}
    for number, band in enumerate(model.sky.names):
        own = own_keys(model, number)
        frequency, bandpass_file = _frequency(own.pop("frequency"), band)
        keys, curves = key_files(own, f"{band}_")
        files |= bandpass_file | curves
        tables[f'band."{band}"' if set(band) & set(".+") else f"band.{band}"] = {
            "frequency": frequency,
            **keys,
            **maps[band],
        }
    return {name: partial(write_atomically, content=toml_text(common_keys(model), tables)), **files}


def _frequency(bandpass: Bandpass, band: str) -> tuple[float | str, Writers]:
    if bandpass.ghz.size == 1:
        return float(bandpass.ghz[0]), {}
    name = f"{band}_bandpass.ecsv"
    columns = {"frequency": np.array(bandpass.ghz), "transmission": np.array(bandpass.transmission)}
    return name, {name: partial(write_ecsv, columns=columns, meta={})}


def _foreground_keys(foregrounds: Foregrounds) -> tuple[dict[str, object], Writers]:
    """The parameters that are not at their defaults, and the table of any template among them."""
    keys, files = dict[str, object](), Writers()
    for parameter in fields(foregrounds):
        value = getattr(foregrounds, parameter.name)
        if isinstance(value, Template):
            written = table_file(parameter.name, value.curve, "D_l")
            (keys[parameter.name],) = written
            files |= written
        elif value != parameter.default:
            keys[parameter.name] = value
    return keys, files
