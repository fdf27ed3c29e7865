"""What several bands add to one lensed CMB: one set of Gaussian foregrounds, and the noise of each."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Protocol

import numpy as np
from numpy.typing import DTypeLike

from flatrec.arrays import Array, Normals
from flatrec.errors import InputError
from flatrec.instrument.bands import BandModel
from flatrec.options.declare import Given
from flatrec.options.simulations import SourceOptions
from flatrec.simulation.gaussian import Stream, generator
from flatrec.simulation.simulator import split_offsets


def require_seds(given: Given) -> None:
    """Refuse the foregrounds that are described for one map."""
    for name in *SourceOptions.declared(), "foreground_map":
        if given.get(name) is not None:
            raise InputError(
                f"{name} describes a foreground with no SED, so it cannot be put into bands. Use --paint in its place."
            )


class BandTelescope(Protocol):
    """What observes in one band a sky that is simulated for several. Its maps are on the data's own pixels."""

    def observe(self, modes: Array, /) -> Array:
        """From a sky as its simulator holds a lensed one, with no noise."""

    def noise(self, rng: np.random.Generator, atmosphere: Normals | None = None) -> Array: ...


class SkyModes(Protocol):
    """How a simulator holds its skies: as Fourier modes, or as alm."""

    @property
    def multipoles(self) -> Array: ...

    def white_modes(self, rng: np.random.Generator, dtype: DTypeLike = complex) -> Array: ...

    def from_teb(self, teb: Array) -> Array: ...


@dataclass(frozen=True, eq=False)
class Observatory:
    """The set-up that all skies share: a telescope for each band of the `model`, whose maps have these `fields`."""

    model: BandModel
    fields: tuple[int, ...]
    simulator: SkyModes
    telescopes: Sequence[BandTelescope]

    @cached_property
    def rounded_multipoles(self) -> Array:
        return np.rint(self.simulator.multipoles).astype(np.intp)

    @cached_property
    def foreground_roots(self) -> dict[int, Array]:
        """By field, the symmetric root (bands, bands, l from 0) of the foregrounds' power, unless that is 0."""
        sky, lmax = self.model.sky, int(self.rounded_multipoles.max())
        roots = {}
        for field in self.fields:
            values, vectors = np.linalg.eigh(sky.power(field, lmax))
            if values.any():
                root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ np.swapaxes(vectors, 1, 2)
                roots[field] = np.ascontiguousarray(np.moveaxis(root, 0, -1), "f")
        return roots


class ArraysDraws:
    """Unit Gaussians that the bands of one array have in common. Each asks for them in the same order."""

    def __init__(self, rng: np.random.Generator):
        self._rng, self._drawn = rng, list[Array]()

    def __call__(self, number: int, size: int | tuple[int, ...]) -> Array:
        if number == len(self._drawn):
            self._drawn.append(self._rng.standard_normal(size, np.float32))
        return self._drawn[number].reshape(size)


class SharedAtmosphere:
    """One band's unit Gaussians, which have this `share` of their variance from those of its array."""

    def __init__(self, array: ArraysDraws, own: np.random.Generator, share: float):
        self._array, self._own, self._share, self._numbers = array, own, share, count()

    def standard_normal(self, size: int | tuple[int, ...]) -> Array:
        values = self._own.standard_normal(size, np.float32)
        if self._share:
            values *= (1 - self._share) ** 0.5
            values += self._share**0.5 * self._array(next(self._numbers), size)
        return values


@dataclass(frozen=True, eq=False)
class BandDraws:
    """The parts of one sky that no lens changes. A band's noise follows from its name, whichever others are used."""

    source: Observatory
    seed: int
    index: int

    @cached_property
    def noise(self) -> list[Array]:
        return self.drawn_noise(Stream.NOISE)

    def drawn_noise(self, stream: Stream, split: int = 0) -> list[Array]:
        model, noises = self.source.model, []
        arrays = {
            array: ArraysDraws(self._generator(stream, split, f"array {array}")) for array, _ in model.atmospheres
        }
        bands = zip(model.sky.names, model.atmospheres, self.source.telescopes, strict=True)
        for name, (array, share), telescope in bands:
            own = self._generator(stream, split, f"band {name}")
            noises.append(telescope.noise(own, SharedAtmosphere(arrays[array], own, share)))
        return noises

    @cached_property
    def foregrounds(self) -> list[Array] | None:
        """Gaussian ones in each band, as the simulator holds a lensed CMB; None if the model has none."""
        simulator, roots = self.source.simulator, self.source.foreground_roots
        if not roots:
            return None
        rng, bands = generator(self.seed, self.index, Stream.FOREGROUNDS), len(self.source.telescopes)
        l = self.source.rounded_multipoles
        teb = np.zeros((bands, 3, *l.shape), np.complex64)
        for field, root in roots.items():
            for column in range(bands):
                white = simulator.white_modes(rng, np.complex64)
                for band in range(bands):
                    teb[band, field] += root[band, column].take(l) * white
        return [simulator.from_teb(each) for each in teb]

    def signals(self, lensed: Array) -> list[Array]:
        """Each band's Stokes maps of this lensed CMB and of the foregrounds, with no noise."""
        foregrounds = self.foregrounds
        return [
            telescope.observe(lensed if foregrounds is None else lensed + foregrounds[number])
            for number, telescope in enumerate(self.source.telescopes)
        ]

    def with_noise(self, signals: Sequence[Array], splits: int = 1) -> list[list[Array]]:
        """For each split, each band's Stokes maps."""
        whole = [signal + noise for signal, noise in zip(signals, self.noise, strict=True)]
        if splits == 1:
            return [whole]
        noises = [self.drawn_noise(Stream.SPLITS, split) for split in range(splits)]
        by_band = [maps + split_offsets(own) for maps, own in zip(whole, zip(*noises, strict=True), strict=True)]
        return [list(bands) for bands in zip(*by_band, strict=True)]

    def _generator(self, stream: Stream, split: int, name: str) -> np.random.Generator:
        return generator(self.seed, self.index, stream, split, zlib.crc32(name.encode()))
