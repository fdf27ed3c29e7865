"""From named settings, as the command line and TOML files give them, to flatrec's own values."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

import numpy as np

from flatrec.arrays import Array
from flatrec.delensing.tracers import Tracers
from flatrec.errors import FlatrecWarning, InputError, unknown
from flatrec.estimators.catalogue import EstimatorOptions
from flatrec.estimators.names import is_map, parse, split_list
from flatrec.instrument import experiment as experiments
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.footprint import Footprint
from flatrec.io.geometry import Geometry
from flatrec.io.maps import read_geometry
from flatrec.io.toml import read_toml
from flatrec.reconstruct.analysis import Analysis
from flatrec.reconstruct.data import Reader, footprint_of, is_files
from flatrec.reconstruct.pipeline import Method
from flatrec.simulation.sources import Sources
from flatrec.simulation.survey import mock_depth, mock_mask
from flatrec.sky.binning import checked_edges, default_edges
from flatrec.sky.curve import Curve
from flatrec.sky.grid import Grid
from flatrec.sky.memory import require_memory
from flatrec.sky.spectra import Spectra

OPTIONS = tuple(field.name for field in fields(EstimatorOptions))
METHOD = tuple(field.name for field in fields(Method))
PATCH = ("size", "pixel", "mask", "ivar", "region", "periodic", "border", "holes", "hole_radius", "depth_variation")
SOURCES = tuple(f"source_{field.name}" for field in fields(Sources))
ANALYSIS = ("experiment", *experiments.SETTINGS, "spectra", "weights", "estimator", "harden", *OPTIONS, *METHOD)

_FILES = (*experiments.FILES, "spectra", "mask", "ivar", "profile", "cleaned_noise", "source_profile")
_KINDS = {
    int: (Integral, "a whole number"),
    float: (Real, "a number"),
    bool: (bool, "true or false"),
    str: (str, "text"),
}


class Settings:
    """Values by name. One that is None counts as not given."""

    def __init__(self, values: Mapping[str, Any]):
        self._values = {name: value for name, value in values.items() if value is not None}

    @classmethod
    def read(cls, path: str | os.PathLike[str] | None, known: Iterable[str], changes: Mapping[str, Any]) -> Self:
        """From a TOML file, if there is one, with `changes` on top. Its paths are relative to itself."""
        known = list(known)
        for name in changes.keys() - known:
            raise unknown("setting", name, known)
        values = {} if path is None else experiments.beside(path, read_toml(path, known), _FILES)
        if path is not None and _is_file(values.get("experiment")):
            values["experiment"] = Path(path).parent / values["experiment"]
        return cls(
            experiments.overridden(values, {name: value for name, value in changes.items() if value is not None})
        )

    def __contains__(self, name: str) -> bool:
        return name in self._values

    def get(self, name: str, default: Any = None, kind: type | None = None) -> Any:
        """A value, checked to be of `kind`, or else of the default's."""
        value, kind = self._values.get(name, default), kind or type(default)
        if name in self._values and kind in _KINDS:
            accepted, description = _KINDS[kind]
            if not isinstance(value, accepted) or (isinstance(value, bool) and kind is not bool):
                raise InputError(f"{name} must be {description}, not {value!r}.")
            return str(value).lower() if kind is str else kind(value)
        return value

    def given(self, names: Iterable[str]) -> dict[str, Any]:
        return {name: self._values[name] for name in names if name in self._values}

    def spectra(self) -> Spectra:
        source = self.get("spectra")
        if source is None or isinstance(source, Spectra):
            return source or Spectra.fiducial()
        return Spectra.read(str(source))

    def experiment(self, default: str | None = None) -> Experiment:
        """`default` is the preset to use where neither an experiment nor any noise is given."""
        changes = self.given(experiments.SETTINGS)
        source = self.get("experiment")
        if source is None and not changes.keys() & set(experiments.NOISES):
            if default is None:
                raise InputError(
                    "No experiment was given. Use --experiment (planck, so, cmbs4 or a TOML file), "
                    "or --noise-t and --beam."
                )
            source = default
        if source is None:
            return Experiment(**changes)
        if isinstance(source, Experiment):
            return Experiment(**experiments.overridden(source.settings, changes)) if changes else source
        if _is_file(source):
            return Experiment.read(source, **changes)
        experiment = Experiment.preset(str(source), **changes)
        if "beam" not in changes and any(isinstance(getattr(experiment, name), Curve) for name in experiments.NOISES):
            message = (
                f"The noise curve is taken as that of a map with the {experiment.beam:g}′ beam of {source} in it. "
                "If the beam is already divided out of it, give --beam 0."
            )
            warnings.warn(message, FlatrecWarning, 2)
        return experiment

    def warn_of_unused(self, names: Iterable[str], experiment: Experiment, footprint: Footprint | None = None) -> None:
        """Of each setting that has no effect with these estimators, so that nobody relies on it."""
        words = {word for name in names for word in name.replace("-", "+").split("+")}
        tapered = footprint is not None and not (self.method().solves(footprint) or footprint.whole)
        needs = {
            "profile": ("profile" in words, "--harden profile"),
            "cleaned_noise": ("cleaned" in words, "a +cleaned estimator"),
            "shared_noise": ("cleaned" in words, "a +cleaned estimator"),
            "lmax_magnification": ("hybrid" in words, "a hybrid estimator"),
            "slope_t": (experiment.knee_t, "knee_t"),
            "slope_p": (experiment.knee_p, "knee_p"),
            "hole_radius": ("holes" in self, "holes"),
            "taper_arcmin": (tapered, "edges or holes, and the filter taper"),
        }
        for name, (used, need) in needs.items():
            if name in self and not used:
                warnings.warn(f"{name} has no effect without {need}.", FlatrecWarning, 2)

    def options(self) -> EstimatorOptions:
        return EstimatorOptions(**self.given(OPTIONS))

    def names(self, default: str) -> tuple[str, ...]:
        """The estimators, each with the hardenings that were asked for."""
        names = split_list(self._values.get("estimator", default))
        harden = self.get("harden", ())
        return tuple(dict.fromkeys("map" if is_map(name, harden) else str(parse(name, harden)) for name in names))

    def pair(self, name: str, kind: type, separator: str = "x") -> Any:
        """(y, x) from a number, a list or text such as 256x512; None if it is not given."""
        value = self.get(name)
        if value is None:
            return None
        parts = value.lower().replace("×", "x").split(separator) if isinstance(value, str) else np.ravel(value).tolist()
        try:
            (y, x) = [kind(str(part)) for part in parts] * (2 if len(parts) == 1 else 1)
        except ValueError:
            example = {"size": "512 or 256x512", "pixel": "1.5 or 1.5x2", "centre": "30,-40"}[name]
            raise InputError(f"{name} must be one number or two, as in {example}; not {value!r}.") from None
        return y, x

    def patch(self, experiment: Experiment, *, periodic: bool = True) -> tuple[Geometry, Footprint]:
        """Where skies are simulated. A mask or ivar file sets that, and is a cut-out unless it says otherwise."""
        given = self.given(("mask", "ivar"))
        files = [
            value if isinstance(value, str | os.PathLike) else value[0] for value in given.values() if is_files(value)
        ]
        if files:
            place = {"region": self.get("region"), "pixel_arcmin": self.pair("pixel", float)}
            geometry = read_geometry(files[0], periodic=self.get("periodic", False), **place)
            if self.pair("size", int) not in (None, geometry.shape):
                raise InputError(f"{files[0]} has {geometry.shape} pixels, which sets the size. Leave out size.")
        elif "region" in self:
            raise InputError("region cuts a patch from a mask or ivar file. Give one, or use size and pixel.")
        else:
            shapes = [np.shape(value)[-2:] for value in given.values()]
            grid = Grid(self.pair("size", int) or (shapes[0] if shapes else 512), self.pair("pixel", float) or 1.5)
            centre, projection = self.pair("centre", float, ",") or (0, 0), self.get("projection", "car")
            periodic = self.get("periodic", periodic)
            geometry = Geometry.patch(
                grid.shape, grid.pixel_arcmin, centre=centre, projection=projection, periodic=periodic
            )
        require_memory(32 * geometry.shape[0] * geometry.shape[1], "A map of this size")
        return geometry, self._with_made_up(footprint_of(geometry, [], **given), experiment)

    def makes_up(self, name: str) -> bool:
        """Whether the settings describe a "mask", or an "ivar" map, that is in no file."""
        return bool(self.given(("border", "holes") if name == "mask" else ("depth_variation",)))

    def _with_made_up(self, footprint: Footprint, experiment: Experiment) -> Footprint:
        grid = footprint.grid
        if self.makes_up("mask"):
            radius = self.get("hole_radius", 6.0)
            mask = mock_mask(
                grid, border_arcmin=self.get("border", 0.0), holes=self.get("holes", 0), hole_arcmin=radius
            )
            footprint = replace(footprint, mask=mask * footprint.seen)
        if self.makes_up("ivar"):
            white = np.array([experiment.white_noise(field) for field in experiment.fields if field != experiments.B])
            if footprint.ivar is not None or not white.all():
                raise InputError("depth_variation makes an ivar map from the noise level: give that, and no ivar.")
            depth = mock_depth(grid, self.get("depth_variation", 0.0))
            footprint = replace(footprint, ivar=depth * grid.pixel_area / white[:, None, None])
        return footprint

    def method(self) -> Method:
        return Method(**self.given(METHOD))

    def reader(self) -> Reader:
        place = self.given(("unit", "convention", "periodic", "region"))
        return Reader(pixel_arcmin=self.pair("pixel", float), **place)

    def sources(self) -> Sources | None:
        values = {name.removeprefix("source_"): value for name, value in self.given(SOURCES).items()}
        if values and "power" not in values:
            raise InputError("Sources need source_power: their l(l+1)C_l/2π at l = 3000, in µK².")
        return Sources(**values) if values else None

    def analysis(
        self, footprint: Footprint, experiment: Experiment, names: tuple[str, ...], stokes: str | None = None
    ) -> Analysis:
        weights, method = self.get("weights", "gradient"), self.method()
        return Analysis(footprint, self.spectra(), experiment, names, stokes, weights, self.options(), method)

    def tracers(self) -> Tracers | None:
        return Tracers.read(self.get("tracer_spectra")) if "tracer_spectra" in self else None

    def edges(self, analysis: Analysis) -> Array:
        return bin_edges(self.get("bins"), analysis)


def bin_edges(bins: Any, analysis: Analysis) -> Array:
    """From a list of edges, a comma list, or a number of bins (10 by default) from L = 40 to the last."""
    if isinstance(bins, str):
        bins = int(bins) if bins.strip().isdigit() else bins.split(",")
    if bins is None or isinstance(bins, Integral):
        lowest = max(40, np.ceil(max(analysis.footprint.grid.fundamental)))
        return default_edges(lowest, analysis.lmax_phi, 10 if bins is None else int(bins))
    edges = checked_edges(bins)
    if edges[-1] > analysis.lmax_phi:
        raise InputError(
            f"The bins end at L = {edges[-1]:g}, beyond {analysis.lmax_phi}. Raise lmax_phi, or end them there."
        )
    return edges


def _is_file(experiment: Any) -> bool:
    if isinstance(experiment, str):
        return experiment.lower().replace("-", "") not in experiments.PRESETS and any(c in experiment for c in "./\\")
    return isinstance(experiment, os.PathLike)
