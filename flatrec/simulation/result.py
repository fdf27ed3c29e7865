"""A simulated sky as a result."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import Any, Self

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.instrument.bands import Bands
from flatrec.lazy import Lazy
from flatrec.maps.place import Place, SpherePlace, read_written
from flatrec.report.page import About, Section
from flatrec.report.picture import Picture, shown_geometry
from flatrec.report.result import Drawn, Files, Result

OBSERVED = "simulated CMB with beam and noise", "uK"
CONTENTS = {
    "phi": ("true lensing potential", ""),
    "kappa": ("true convergence", ""),
    "unlensed": ("CMB before lensing, with no beam or noise", "uK"),
    "lensed": ("lensed CMB, with no beam or noise", "uK"),
    "alpha": ("true rotation angle in radians", ""),
    "tau": ("true optical depth", ""),
    "mask": ("mask", ""),
    "ivar": ("inverse variance", "uK^-2"),
}


@dataclass(frozen=True, eq=False)
class Simulation(Result):
    """One sky. `observed` is (T, Q, U) by (ny, nx) in µK, with beam and noise, and 0 under the mask.

    The truth is made when it is asked for, and holds the modes that the map's pixels can. Whatever the patch's
    projection, these arrays are laid out as bare arrays are, and Q and U refer to their axes. A whole sky has
    HEALPix's RING pixels in place of (ny, nx).
    """

    MARK = "observed.fits"
    FILES = (MARK, "phi.fits", "kappa.fits")

    observed: Array = field(repr=False)
    _maps: Mapping[str, Lazy[Array]] = field(repr=False)
    _splitter: Callable[[int], Array] | None = field(repr=False)
    _place: Place | SpherePlace = field(repr=False)
    about: About = field(repr=False)
    _others: tuple[Self, ...] = field(default=(), repr=False)

    @property
    def patches(self) -> tuple[Self, ...]:
        """This patch, and any others of the same curved sky."""
        return (self, *self._others)

    @property
    def bands(self) -> Bands:
        """If the experiment has bands: those, with their maps. `observed` then has them along its first axis."""
        raise InputError("This simulation has no bands. Simulate an experiment that has them, such as so-baseline.")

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
    def alpha(self) -> Array | None:
        """The rotation angle that `alpha_power` gave, in radians."""
        return self._maps["alpha"]() if "alpha" in self._maps else None

    @property
    def tau(self) -> Array | None:
        """The optical depth that `tau_power` gave."""
        return self._maps["tau"]() if "tau" in self._maps else None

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
        files: Files = {f"{name}.fits": partial(self._write_map, name, image) for name, image in maps.items()}
        for number, other in enumerate(self._others, 2):
            files |= {_numbered(name, number): write for name, write in other.files().items()}
        return files

    def sections(self) -> Iterator[Section]:
        images = {f"observed {'Q' if len(self.observed) == 2 else 'T'} [µK]": self.observed[0], "true κ": self.kappa}
        shown = {title: self._place.shown(image) for title, image in images.items()}
        first, pixel = next(iter(shown.values()))
        images = {title: image for title, (image, _) in shown.items()}
        picture = Picture.showing(images, first != 0, pixel, shown_geometry(self._place))
        yield Section("maps", "Maps", "Grey pixels have no data.", picture.drawing("", share=False))

    @classmethod
    def load(cls, folder: Path, drawn: Drawn) -> Self:
        splits = takewhile(lambda name: (folder / name).exists(), (f"split_{number}.fits" for number in count(1)))
        phi, kappa, *others = (f"{name}.fits" for name in CONTENTS)
        written, place, settings = read_written(folder, [cls.MARK, phi, kappa], [*others, *splits])
        about = drawn.of_run(settings).about(About("Simulation", settings=settings))

        def patch(names: Sequence[str], arrays: Sequence[Array], place: Place | SpherePlace) -> Any:
            maps = {name.removesuffix(".fits"): Lazy.of(image) for name, image in zip(names, arrays, strict=True)}
            return cls(maps.pop("observed")(), maps, None, place, about)

        numbers = takewhile(lambda number: (folder / _numbered(cls.MARK, number)).exists(), count(2))
        more = (read_written(folder, [_numbered(name, number) for name in cls.FILES], []) for number in numbers)
        patches = [patch(cls.FILES, list(each.maps.values()), each.place) for each in more if each.settings == settings]
        return replace(patch(list(written), list(written.values()), place), _others=tuple(patches))

    def _map(self, name: str) -> Array:
        if name not in self._maps:
            raise InputError(f"This simulation lacks the {name} CMB: it is curved, or was written without --cmb.")
        return self._maps[name]()

    def _write_map(self, name: str, image: Lazy[Array], path: Path) -> None:
        self._place.write(path, image(), *CONTENTS.get(name, OBSERVED), self.about.settings)


def _numbered(name: str, number: int) -> str:
    return name.replace(".fits", f"_{number}.fits")
