"""A simulated sky as a result."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.place import Place, read_written
from flatrec.lazy import Lazy
from flatrec.report.page import About, Section
from flatrec.report.picture import Picture
from flatrec.report.result import Drawn, Files, Result

_OBSERVED = "simulated CMB with beam and noise", "uK"
_CONTENTS = {
    "phi": ("true lensing potential", ""),
    "kappa": ("true convergence", ""),
    "unlensed": ("CMB before lensing, with no beam or noise", "uK"),
    "lensed": ("lensed CMB, with no beam or noise", "uK"),
    "mask": ("mask", ""),
    "ivar": ("inverse variance", "uK^-2"),
}


@dataclass(frozen=True, eq=False)
class Simulation(Result):
    """One sky. `observed` is (T, Q, U) by (ny, nx) in µK, with beam and noise, and 0 under the mask.

    The truth is made when it is asked for, and holds the modes that the map's pixels can. Whatever the patch's
    projection, these arrays are laid out as bare arrays are, and Q and U refer to their axes.
    """

    MARK = "observed.fits"
    FILES = (MARK, "phi.fits", "kappa.fits")

    observed: Array = field(repr=False)
    _maps: Mapping[str, Lazy[Array]] = field(repr=False)
    _splitter: Callable[[int], Array] | None = field(repr=False)
    _place: Place = field(repr=False)
    about: About = field(repr=False)

    @property
    def phi(self) -> Array:
        """The lensing potential (ny, nx)."""
        return self._map("phi")

    @property
    def kappa(self) -> Array:
        """The convergence L²φ/2 (ny, nx)."""
        return self._map("kappa")

    @property
    def unlensed(self) -> Array:
        """T, Q and U (3, ny, nx) before lensing, with no beam and no noise."""
        return self._map("unlensed")

    @property
    def lensed(self) -> Array:
        """T, Q and U (3, ny, nx) after lensing, with no beam and no noise."""
        return self._map("lensed")

    @property
    def mask(self) -> Array | None:
        """The mask that `border` or `holes` made up."""
        return self._maps["mask"]() if "mask" in self._maps else None

    @property
    def ivar(self) -> Array | None:
        """The inverse variance of T that `depth_variation` made up."""
        return self._maps["ivar"]() if "ivar" in self._maps else None

    def splits(self, count: int) -> Array:
        """`count` maps like `observed`, whose mean it is, with independent noise of `count` times the power."""
        if self._splitter is not None:
            return self._splitter(count)
        kept = [image() for name, image in self._maps.items() if name.startswith("split")]
        if len(kept) != count:
            raise InputError(f"This simulation has {len(kept)} splits. Simulate a flat sky with splits={count}.")
        return np.array(kept)

    def files(self) -> Files:
        maps = {"observed": Lazy.of(self.observed), **self._maps}
        return {f"{name}.fits": partial(self._write_map, name, image) for name, image in maps.items()}

    def sections(self) -> Iterator[Section]:
        images = {f"observed {'Q' if len(self.observed) == 2 else 'T'} [µK]": self.observed[0], "true κ": self.kappa}
        picture = Picture.showing(images, self.observed[0] != 0, self._place.pixel_arcmin)
        yield Section("maps", "Maps", "Grey pixels have no data.", picture.figure("", share=False))

    @classmethod
    def load(cls, folder: Path, drawn: Drawn) -> Self:
        splits = takewhile(lambda name: (folder / name).exists(), (f"split_{number}.fits" for number in count(1)))
        phi, kappa, *others = (f"{name}.fits" for name in _CONTENTS)
        written, place, settings = read_written(folder, [cls.MARK, phi, kappa], [*others, *splits])
        if not isinstance(place, Place):
            raise InputError(f"{folder} holds a whole sphere. Read its HEALPix files, or give them to a command.")
        observed = written.pop(cls.MARK)
        maps = {name.removesuffix(".fits"): Lazy.of(image) for name, image in written.items()}
        return cls(observed, maps, None, place, drawn.of_run(settings).about(About("Simulation", settings=settings)))

    def _map(self, name: str) -> Array:
        if name not in self._maps:
            raise InputError(f"This simulation lacks the {name} CMB: it is curved, or was written without --cmb.")
        return self._maps[name]()

    def _write_map(self, name: str, image: Lazy[Array], path: Path) -> None:
        self._place.write(path, image(), *_CONTENTS.get(name, _OBSERVED), self.about.settings)
