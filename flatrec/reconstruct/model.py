"""The model of a run: all that its normalisation and N1 depend on, kept with its result as model.npz."""

import io
import json
import warnings
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning, InputError
from flatrec.estimators.catalogue import Catalogue, EstimatorOptions
from flatrec.filtering.model import Covariance
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.plane import Noise2D, Plane, Transfer2D
from flatrec.io.store.output import plain, write_atomically
from flatrec.io.store.records import DAMAGED, read_arrays
from flatrec.io.tables.columns import require_known_format
from flatrec.options.declare import Options, Settings
from flatrec.options.names import Name, parse
from flatrec.sky.curve import Curve
from flatrec.sky.fields import E, T
from flatrec.sky.grid import Grid
from flatrec.sky.spectra import CMBSpectra, Spectra
from flatrec.solvers.analysis import Analysis
from flatrec.version import FORMAT_VERSION, __version__

MODEL = "model.npz"

_CMB_KINDS = ("unlensed", "lensed", "gradient")
_PLANES: dict[str, type[Plane]] = {"noise": Noise2D, "transfer": Transfer2D}


@dataclass(frozen=True, eq=False)
class RunModel:
    """An analysis without its footprint, and so with nothing as large as a map.

    experiment: at the mean depth, with any measured noise, and for maps whose gain has been corrected.
    ivar_scale: the factors (T, P) by which an ivar map took the noise power from the stated one to that depth.
    stokes: the maps that were used: "t", "qu" or "tqu".
    pixels: those whose window the maps have, if the experiment says that they have one.
    """

    spectra: Spectra
    experiment: Experiment
    ivar_scale: tuple[float, float]
    stokes: str
    pixels: Grid
    estimator: Name
    weights: str
    options: EstimatorOptions

    @classmethod
    def of(cls, analysis: Analysis) -> Self:
        covariance = analysis.covariance

        def scale(field: int) -> float:
            if analysis.coverage.ivar is None or field not in covariance.fields:
                return 1.0
            return covariance.experiment.white_noise(field) / analysis.experiment.white_noise(field)

        return cls(
            spectra=analysis.spectra,
            experiment=covariance.experiment,
            ivar_scale=(scale(T), scale(E)),
            stokes=covariance.stokes,
            pixels=analysis.pixels or analysis.coverage.grid,
            estimator=analysis.names[0],
            weights=analysis.weights,
            options=analysis.options,
        )

    @property
    def catalogue(self) -> Catalogue:
        """The estimators for these data, as the run had them."""
        covariance = Covariance.of(self.spectra, self.experiment, self.stokes, self.pixels)
        return Catalogue(covariance, self.weights, self.options)

    def write(self, path: Path, settings: Settings) -> None:
        """`settings` are those of the run, by which `read` knows that the file is still that run's."""
        arrays = {kind: getattr(self.spectra, kind).table for kind in _CMB_KINDS}
        arrays["phi"] = self.spectra.phi.table
        description = {
            "experiment": _described(self.experiment, arrays),
            "options": _described(self.options, arrays),
            "ivar_scale": self.ivar_scale,
            "stokes": self.stokes,
            "shape": self.pixels.shape,
            "pixel_arcmin": self.pixels.pixel_arcmin,
            "estimator": str(self.estimator),
            "weights": self.weights,
        }
        labels = {
            "model": json.dumps(plain(description)),
            "settings": json.dumps(plain(settings)),
            "flatrec_version": __version__,
            "format_version": str(FORMAT_VERSION),
        }
        arrays |= {name: np.array(text) for name, text in labels.items()}
        buffer = io.BytesIO()
        np.savez_compressed(buffer, allow_pickle=False, **arrays)
        write_atomically(path, buffer.getvalue())

    @classmethod
    def read(cls, path: Path, settings: Settings) -> Self | None:
        """None if the run with these settings stored no model: the file is missing, damaged, or another run's."""
        if not path.is_file():
            return None
        try:
            arrays = read_arrays(path)
            version = int(arrays["format_version"])
        except (*DAMAGED, KeyError, TypeError, zlib.error):
            _warn_of_damage(path)
            return None
        require_known_format(str(path), version)
        try:
            if json.loads(str(arrays["settings"])) != plain(settings):
                return None
            return cls._from_arrays(arrays)
        except (ValueError, KeyError, TypeError, InputError):
            _warn_of_damage(path)
            return None

    @classmethod
    def _from_arrays(cls, arrays: dict[str, Array]) -> Self:
        description = json.loads(str(arrays["model"]))
        cmb = {kind: CMBSpectra.from_table(arrays[kind]) for kind in _CMB_KINDS}
        # The run has given the experiment's warnings already.
        with warnings.catch_warnings(action="ignore", category=FlatrecWarning):
            experiment = Experiment(**_restored(description["experiment"], arrays))
        return cls(
            spectra=Spectra(**cmb, phi=Curve(arrays["phi"])),
            experiment=experiment,
            ivar_scale=tuple(description["ivar_scale"]),
            stokes=description["stokes"],
            pixels=Grid(description["shape"], description["pixel_arcmin"]),
            estimator=parse(description["estimator"]),
            weights=description["weights"],
            options=EstimatorOptions(**_restored(description["options"], arrays)),
        )


def _described(group: Options, arrays: dict[str, Array]) -> dict[str, object]:
    """The options that are set, in JSON's types. A table goes into `arrays`, and is named by its keys there."""

    def key_of(values: Array, key: str) -> str:
        """Equal tables, such as the noise of E and of B, are stored once."""
        for known, stored in arrays.items():
            if np.array_equal(stored, values):
                return known
        arrays[key] = values
        return key

    described: dict[str, object] = {}
    for name in group.declared():
        value = group.value(name)
        if isinstance(value, Curve):
            described[name] = {"form": "curve", "values": key_of(value.table, name), "lmin": value.lmin}
        elif isinstance(value, Plane):
            described[name] = {
                "form": "noise" if isinstance(value, Noise2D) else "transfer",
                "lx": key_of(value.lx, f"{name}_lx"),
                "ly": key_of(value.ly, f"{name}_ly"),
                "values": key_of(value.values, name),
            }
        elif value is not None:
            described[name] = value
    return described


def _restored(described: dict[str, Any], arrays: dict[str, Array]) -> dict[str, Any]:
    """The reverse of `_described`."""
    values: dict[str, Any] = {}
    for name, entry in described.items():
        if not isinstance(entry, dict):
            values[name] = entry
        elif entry["form"] == "curve":
            values[name] = Curve(arrays[entry["values"]], entry["lmin"])
        else:
            values[name] = _PLANES[entry["form"]](arrays[entry["lx"]], arrays[entry["ly"]], arrays[entry["values"]])
    return values


def _warn_of_damage(path: Path) -> None:
    message = f"{path} is damaged, or is not flatrec's, and is passed over. Run reconstruct again to write it."
    warnings.warn(message, FlatrecWarning, 3)
