"""The combined map of several bands, as a result."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.combining.report import residual_section, weights_section, weights_summary
from flatrec.estimators.catalogue import EstimatorOptions
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.experiment_files import experiment_files, table_file, table_names
from flatrec.instrument.plane import Plane
from flatrec.io.store.output import read_ecsv, write_ecsv
from flatrec.io.store.records import Record
from flatrec.maps.place import Place, SpherePlace, read_written
from flatrec.report.page import About, Section, Table
from flatrec.report.picture import Picture
from flatrec.report.result import Drawn, Files, Result
from flatrec.sky.curve import Curve

EXPERIMENT = "experiment.toml"
OF_CLEANED = ("cleaned_noise", "cleaned_cross")
_TABLES = (
    *("noise_t", "noise_e", "noise_b", "foreground_t", "foreground_p", "foreground_b"),
    *("beam", "beam_p", "transfer", "transfer_p"),
)
_MOST_SPLITS = 64  # whose files an overwrite clears: far more than any survey has
_SPLITS = [f"{stem}_{number}.fits" for stem in ("split", "cleaned") for number in range(1, _MOST_SPLITS + 1)]
_CONTENTS = {
    "map": ("combined CMB map, with its beam and noise", "uK"),
    "cleaned": ("second temperature map, with the same beam", "uK"),
    "mask": ("mask", ""),
    "ivar": ("inverse variance", "uK^-2"),
    "ivar_p": ("inverse variance of Q and of U", "uK^-2"),
}


@dataclass(frozen=True, eq=False)
class CombinedMap(Result):
    """One map made of several bands, with all that describes it. Each map is like the bands' own.

    experiment: its beam, and the noise and foregrounds that are left in it.
    options: the `EstimatorOptions` that describe any `cleaned` map.
    weights: the columns of weights.ecsv.
    """

    MARK = "weights.ecsv"
    FILES = ("map.fits", "mask.fits", EXPERIMENT, MARK)
    OPTIONAL = ("ivar.fits", "ivar_p.fits", "cleaned.fits", *_SPLITS, *table_names(*_TABLES, *OF_CLEANED))

    experiment: Experiment = field(repr=False)
    options: EstimatorOptions = field(repr=False)
    weights: Mapping[str, Array] = field(repr=False)
    about: About = field(repr=False)
    _maps: Mapping[str, Array] = field(repr=False)
    _place: Place | SpherePlace = field(repr=False)
    _picture: Picture = field(repr=False)

    @property
    def maps(self) -> Array:
        """T, (Q, U) or (T, Q, U) in µK."""
        return self._place.as_given(self._maps["map"])

    @property
    def mask(self) -> Array:
        """1 where every band has data."""
        return self._place.as_given(self._maps["mask"])

    @property
    def ivar(self) -> tuple[Array, ...]:
        """The inverse variance of its white noise in µK⁻², for T and for P; none if the bands have none."""
        return tuple(self._place.as_given(self._maps[name]) for name in ("ivar", "ivar_p") if name in self._maps)

    @property
    def cleaned(self) -> Array | None:
        """The second temperature map, of `cleaned_deproject`."""
        return self._place.as_given(self._maps["cleaned"]) if "cleaned" in self._maps else None

    @property
    def splits(self) -> tuple[Array, ...]:
        """The bands' splits, combined with the same weights, if they were asked for."""
        return self._numbered("split")

    @property
    def cleaned_splits(self) -> tuple[Array, ...]:
        return self._numbered("cleaned")

    def files(self) -> Files:
        files: Files = {f"{name}.fits": partial(self._write_map, name) for name in self._maps}
        files |= experiment_files(self.experiment, EXPERIMENT)
        for name in OF_CLEANED:
            if isinstance(table := self.options.value(name), Curve | Plane):
                files |= table_file(name, table, "N_l")
        files[self.MARK] = partial(write_ecsv, columns=self.weights, meta={"settings": self.about.settings})
        return files

    def tables(self) -> list[Table]:
        return [weights_summary(self.weights)]

    def drawn(self) -> list[Record | None]:
        return [self._picture]

    def sections(self) -> Iterator[Section]:
        yield Section(
            "maps", "Maps", "Grey pixels have no data in one band or more.", self._picture.drawing("µK", share=False)
        )
        yield weights_section(self.weights)
        yield residual_section(self.weights)

    @classmethod
    def load(cls, folder: Path, drawn: Drawn) -> Self:
        optional = [f"{name}.fits" for name in ("ivar", "ivar_p", "cleaned")]
        for stem in "split", "cleaned":
            optional += takewhile(
                lambda name: (folder / name).exists(), (f"{stem}_{number}.fits" for number in count(1))
            )
        written, place, settings = read_written(folder, ["map.fits", "mask.fits"], optional)
        maps = {name.removesuffix(".fits"): np.squeeze(values) for name, values in written.items()}
        tables = {name: folder / file for name in OF_CLEANED for file in table_names(name) if (folder / file).exists()}
        drawn = drawn.of_run(settings)
        first = maps["map"][0] if maps["map"].ndim > maps["mask"].ndim else maps["map"]
        return cls(
            Experiment.read(folder / EXPERIMENT),
            EstimatorOptions.take(tables),
            read_ecsv(folder / cls.MARK)[0],
            drawn.about(About(f"Combination of {settings['maps']}", settings=settings)),
            maps,
            place,
            drawn.record(Picture) or Picture.of_written({"combined": first}, place),
        )

    def _numbered(self, stem: str) -> tuple[Array, ...]:
        names = takewhile(self._maps.__contains__, (f"{stem}_{number}" for number in count(1)))
        return tuple(self._place.as_given(self._maps[name]) for name in names)

    def _write_map(self, name: str, path: Path) -> None:
        content, unit = _CONTENTS.get(name) or _CONTENTS["map" if name.startswith("split") else "cleaned"]
        self._place.write(path, self._maps[name], content, unit, self.about.settings)
