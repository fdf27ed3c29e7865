"""A simulated sky in several bands, as a result."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any, Self

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.instrument.band_file import BandKeys
from flatrec.instrument.band_output import band_files, common_keys, own_keys
from flatrec.instrument.bands import BandModel, Bands
from flatrec.lazy import Lazy
from flatrec.maps.place import Place, read_written
from flatrec.report.page import About, Section
from flatrec.report.picture import Picture, shown_geometry
from flatrec.report.result import Drawn, Files
from flatrec.simulation.result import CONTENTS, OBSERVED, Simulation

_IVARS = ("ivar", "ivar_p")


@dataclass(frozen=True, eq=False, kw_only=True)
class BandSimulation(Simulation):
    """`observed`, `mask`, `ivar` and each split have the bands along their first axis.

    No map of it is combined, since that is a choice of the analysis: `flatrec.combine` makes one of its `bands`.
    """

    MARK = "bands.toml"
    FILES = (MARK, "phi.fits", "kappa.fits")
    OPTIONAL = (Simulation.MARK,)

    _model: BandModel = field(repr=False)
    _of_bands: Mapping[str, Mapping[str, Array]] = field(repr=False)
    """For each band, its splits, mask and ivar, by the stems of their files."""

    @property
    def bands(self) -> Bands:
        """The experiment with these maps, which `Survey`, `check` and `combine` take as it is."""
        model, tables = self._model, {}
        for number, (band, own) in enumerate(self._of_bands.items()):
            maps = _keys({"observed": self.observed[number], **own})
            if "ivar" in maps:
                maps["ivar"] = np.array(maps["ivar"])
            tables[band] = own_keys(model, number) | maps
        common = common_keys(model)
        common["foregrounds"] = model.sky.foregrounds
        if isinstance(self._place, Place):
            common |= {"pixel": self._place.pixel_arcmin, "periodic": self._place.periodic}
        return Bands(tables, **common)

    @property
    def mask(self) -> Array | None:
        """1 where each band has data; None if all have it everywhere."""
        if not any("mask" in own for own in self._of_bands.values()):
            return None
        return np.array([own.get("mask", np.ones(self.observed.shape[2:])) for own in self._of_bands.values()])

    @property
    def ivar(self) -> Array | None:
        """The inverse variance of each band's T, if they have one."""
        planes = [own["ivar"] for own in self._of_bands.values() if "ivar" in own]
        return np.array(planes) if planes else None

    def splits(self, count: int) -> Array:
        """The `count` maps like `observed` that it was simulated with, and whose mean that is."""
        by_band = [_keys(own).get("splits", []) for own in self._of_bands.values()]
        if len(by_band[0]) != count:
            raise InputError(f"This simulation has {len(by_band[0])} splits. Simulate it with splits={count}.")
        return np.swapaxes(by_band, 0, 1)

    def files(self) -> Files:
        files: Files = {}
        named = {}
        for (band, own), observed in zip(self._of_bands.items(), self.observed, strict=True):
            maps = {"observed": observed, **own}
            files |= {_file(stem, band): partial(self._write_band, stem, image) for stem, image in maps.items()}
            named[band] = _keys({stem: _file(stem, band) for stem in maps})
        files |= band_files(self._model, named, self.MARK)
        return files | {f"{name}.fits": partial(self._write_map, name, image) for name, image in self._maps.items()}

    def sections(self) -> Iterator[Section]:
        stokes = "Q" if self.observed.shape[1] == 2 else "T"
        images = {f"{band} {stokes} [µK]": maps[0] for band, maps in zip(self._of_bands, self.observed, strict=True)}
        shown = {title: self._place.shown(image) for title, image in (images | {"true κ": self.kappa}).items()}
        first, pixel = next(iter(shown.values()))
        images = {title: image for title, (image, _) in shown.items()}
        picture = Picture.showing(images, first != 0, pixel, shown_geometry(self._place))
        yield Section("maps", "Maps", "Grey pixels have no data in the first band.", picture.drawing("", share=False))

    @classmethod
    def load(cls, folder: Path, drawn: Drawn) -> Self:
        model = BandModel(BandKeys.read(folder / cls.MARK))
        names = model.sky.names
        numbers = takewhile(lambda number: (folder / _file(f"split_{number}", names[0])).exists(), count(1))
        stems = [*(f"split_{number}" for number in numbers), "mask", *_IVARS]
        observed = [_file("observed", band) for band in names]
        optional = [*(f"{name}.fits" for name in CONTENTS), *(_file(stem, band) for band in names for stem in stems)]
        written, place, settings = read_written(folder, [*observed, *cls.FILES[1:]], optional)
        truth = {name: Lazy.of(written[f"{name}.fits"]) for name in CONTENTS if f"{name}.fits" in written}
        of_bands = {
            band: {stem: written[_file(stem, band)] for stem in stems if _file(stem, band) in written} for band in names
        }
        about = drawn.of_run(settings).about(About("Simulation", settings=settings))
        maps = np.array([written[name] for name in observed])
        return cls(maps, truth, None, place, about, _model=model, _of_bands=of_bands)

    def _write_band(self, stem: str, image: Array, path: Path) -> None:
        self._place.write(path, image, *CONTENTS.get(stem.removesuffix("_p"), OBSERVED), self.about.settings)


def _file(stem: str, band: str) -> str:
    return f"{stem}_{band}.fits"


def _keys(maps: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a band, from its maps or their files by stem."""
    keys = {key: maps[stem] for key, stem in (("map", "observed"), ("mask", "mask")) if stem in maps}
    if splits := [value for stem, value in maps.items() if stem.startswith("split")]:
        keys["splits"] = splits
    if ivar := [maps[stem] for stem in _IVARS if stem in maps]:
        keys["ivar"] = ivar
    return keys
