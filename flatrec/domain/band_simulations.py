"""Simulations of several bands: one lensed CMB and one set of foregrounds, which each band observes in its own way."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from flatrec.arrays import Array
from flatrec.domain.combination import Combination
from flatrec.domain.simulated import BandTelescope, InternalSimulations, SimulatedSky, Split, TileMaps
from flatrec.instrument.second_map import SecondMap
from flatrec.simulation.gaussian import Stream, generator
from flatrec.simulation.simulator import split_offsets
from flatrec.sky.fields import B


@dataclass(frozen=True)
class BandSimulations(InternalSimulations):
    """The `simulator` lenses the sky, and the `telescopes` observe it. Their maps are combined as the data's are."""

    combination: Combination
    telescopes: Sequence[BandTelescope]

    def __call__(self, seed: int, index: int) -> "BandSky":
        return BandSky(self, self.simulator(seed, index), BandDraws(self, seed, index))

    def combined(self, bands: Sequence[Array]) -> Split:
        """From each band's maps on the data's own pixels."""
        domains = self.combination.domains
        return self.combination.maps([domain.cut(maps) for domain, maps in zip(domains, bands, strict=True)])

    @cached_property
    def rounded_multipoles(self) -> Array:
        return np.rint(self.simulator.multipoles).astype(np.intp)

    @cached_property
    def foreground_roots(self) -> dict[int, Array]:
        """By field, the symmetric root (bands, bands, l from 0) of the foregrounds' power, unless that is 0."""
        sky, lmax = self.combination.model.sky, int(self.rounded_multipoles.max())
        roots = {}
        for field in self.combination.survey.fields:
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

    source: BandSimulations
    seed: int
    index: int

    @cached_property
    def noise(self) -> list[Array]:
        return self.drawn_noise(Stream.NOISE)

    def drawn_noise(self, stream: Stream, split: int = 0) -> list[Array]:
        model, noises = self.source.combination.model, []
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

    def _generator(self, stream: Stream, split: int, name: str) -> np.random.Generator:
        return generator(self.seed, self.index, stream, split, zlib.crc32(name.encode()))


@dataclass(frozen=True)
class BandSky(SimulatedSky):
    """Any second temperature map is made of the bands, so it needs no description."""

    source: BandSimulations
    draws: BandDraws

    def band_maps(self, splits: int = 1) -> list[list[Array]]:
        """For each split, each band's Stokes maps on the data's own pixels."""
        whole = [signal + noise for signal, noise in zip(self._signals, self.draws.noise, strict=True)]
        if splits == 1:
            return [whole]
        noises = [self.draws.drawn_noise(Stream.SPLITS, split) for split in range(splits)]
        by_band = [maps + split_offsets(own) for maps, own in zip(whole, zip(*noises, strict=True), strict=True)]
        return [list(bands) for bands in zip(*by_band, strict=True)]

    def observed(self, splits: int = 1, second: SecondMap | None = None) -> list[Split]:
        return [self._combined(bands, second) for bands in self.band_maps(splits)]

    def noiseless(self, second: SecondMap | None = None) -> list[Split]:
        return [self._combined(self._signals, second)]

    def without_b(self) -> TileMaps:
        b = self.realisation.b_modes("lensed")
        teb = np.zeros((3, *b.shape), b.dtype)
        teb[B] = b
        modes, (whole,) = self.source.simulator.from_teb(teb), self.band_maps()
        telescopes = self.source.telescopes
        return self.source.combined(
            [maps - each.observe(modes) for maps, each in zip(whole, telescopes, strict=True)]
        ).maps

    @cached_property
    def _signals(self) -> list[Array]:
        lensed, foregrounds = self.realisation.lensed, self.draws.foregrounds
        return [
            telescope.observe(lensed if foregrounds is None else lensed + foregrounds[number])
            for number, telescope in enumerate(self.source.telescopes)
        ]

    def _combined(self, bands: Sequence[Array], second: SecondMap | None) -> Split:
        split = self.source.combined(bands)
        return split if second is not None else Split(split.maps)
