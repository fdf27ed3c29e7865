"""Bandpowers of a wide map: the bench that `debiasing/` measures with, for skies that lenspyx lenses.

Estimates are the alm of κ and of the field rotation, joined from all the tiles.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import ducc0
import numpy as np

from flatrec.alm import power_of, truncated
from flatrec.arrays import Array
from flatrec.campaigns.statistics import ratio
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.power import Estimates
from flatrec.debiasing.records import Expected
from flatrec.debiasing.splits import Dataset
from flatrec.quadratic.filters import window
from flatrec.quadratic.pipeline import Filtered, Pipeline, pipeline_bytes
from flatrec.simulation.curved import CurvedSky, noise_alm, noise_power
from flatrec.simulation.gaussian import Stream, generator
from flatrec.sky.fields import B, E, T
from flatrec.sky.memory import available_bytes
from flatrec.tiling import join
from flatrec.tiling.results import curves_of
from flatrec.tiling.tiled import Tiled

_ACCURACY = 1e-4  # of the lensing
_KEPT = 0.2  # of the memory, for tiles that are kept set up


class CurvedPower:
    """C^κκ by (estimator, bin), with each L weighted by its 2L + 1 modes."""

    def __init__(self, edges: Array, lmax: int, rows: int):
        L = np.arange(lmax + 1)
        members = (edges[:-1, None] <= L) & (np.append(edges[1:-1], edges[-1] + 0.5)[:, None] > L) & (L > 1)
        self.modes, self.shape = members @ (2 * L + 1), (rows, len(members))
        self.weights = ratio(members * (2 * L + 1), self.modes[:, None])

    def __call__(self, first: Estimates, second: Estimates | None = None) -> Array:
        pairs = zip(first, first if second is None else second, strict=True)
        return np.array([self.weights @ power_of(a, b) for a, b in pairs])

    def each(self, modes: Array) -> list[Array]:
        return [modes] * self.shape[0]


class TiledPipeline:
    """What `Dataset` needs of a pipeline. A set of maps is a list, with one for each tile."""

    def __init__(self, tiled: Tiled, *, curl: bool):
        self.tiled, self._curl, self._room = tiled, curl, _KEPT * available_bytes()
        self._kept: dict[int, Pipeline] = {}

    def __getitem__(self, number: int) -> Pipeline:
        if (pipeline := self._kept.get(number)) is None:
            pipeline = self.tiled.tile(number)[1].pipeline(curl=self._curl)
            if (size := pipeline_bytes(pipeline.footprint, pipeline.estimators, pipeline.method)) < self._room:
                self._kept[number], self._room = pipeline, self._room - size
        return pipeline

    def filter(self, maps: Sequence[Array]) -> list[list[dict]]:
        """By tile and filter; a tile that is set up again has filters that are equal, but not the same."""
        return [list(self[number].filter(each).values()) for number, each in enumerate(maps)]

    def quadratic(self, filtered: Sequence[Sequence[dict]]) -> list[Array]:
        flows, rotations, model = [], [], self.tiled.model
        for number, (tile, fields) in enumerate(zip(self.tiled.tiles, filtered, strict=True)):
            pipeline = self[number]
            own: Filtered = {pipeline.estimators[0].filter: fields[0]}
            out, crop, products = pipeline.out, pipeline.footprint.crop, pipeline.products(own)
            phi, *curl = pipeline.combine(products)
            flows.append((tile, join.flow(out, pipeline.footprint, phi, pipeline.completion(products[0]))))
            rotations += [(tile, crop(out.synthesise(out.l.astype("f") ** 2 / 2 * modes))[None]) for modes in curl]
        lmax, threads = model.lmax_phi, model.method.threads
        return [
            join.kappa_of(lambda: flows, lmax, threads),
            *(join.joined(rotations, 0, lmax, threads) if rotations else ()),
        ]

    def bilinear(self, first: Any, second: Any, squares: Sequence[Sequence[Array]]) -> list[Array]:
        total = [[{i: a[0][i] + b[0][i] for i in a[0]}] for a, b in zip(first, second, strict=True)]
        return [(both - a - b) / 2 for both, a, b in zip(self.quadratic(total), *squares, strict=True)]


class TiledDataset(Dataset):
    def diagonal_n0(self) -> Array:
        """No such stand-in is known on the sphere, so the covariance keeps the scatter of N0."""
        return np.ones(self.offset.shape)


class Sky(NamedTuple):
    """The CMB and noise of one index, behind the lens of another."""

    bench: "TiledBench"
    seed: int
    cmb: int
    lens: int

    def behind(self, lens: int) -> "Sky":
        return self._replace(lens=lens)

    def truth(self, name: str) -> Array:
        """κ on the pixels of all the tiles, one after another."""
        return self.bench.on_tiles(self.curved.kappa[None], 0)[0]

    @property
    def curved(self) -> CurvedSky:
        model = self.bench.tiled.model
        more: dict = {"accuracy": _ACCURACY, "threads": model.method.threads, "lens_index": self.lens}
        more["latitudes"] = self.bench.latitudes
        return CurvedSky(model.spectra, model.covariance.experiment, seed=self.seed, index=self.cmb, **more)


@dataclass(frozen=True)
class TiledEnsemble(Ensemble):
    """Its analysis is the `model` of `tiled`."""

    tiled: Tiled | None = None

    def power(self, expected: Expected) -> CurvedPower:
        return CurvedPower(self.edges, self.analysis.lmax_phi, len(self.rows.names))


class TiledBench:
    def __init__(self, ensemble: TiledEnsemble):
        assert ensemble.tiled is not None
        self.ensemble, self.tiled = ensemble, ensemble.tiled
        self.pipeline = TiledPipeline(self.tiled, curl=ensemble.trial.curl)
        self.power = CurvedPower(ensemble.edges, ensemble.analysis.lmax_phi, len(ensemble.rows.names))
        self._noises: dict[tuple[int, int], list[Array]] = {}

    def simulator(self, seed: int, index: int) -> Sky:
        self._noises.clear()
        return Sky(self, seed, index, index)

    def dataset(self, splits: Sequence[Sequence[Array]] | None = None) -> Dataset:
        """By default, of the data."""
        maps = splits[0] if splits else [self.tiled.tile(number)[0].maps for number in range(len(self.tiled.tiles))]
        return TiledDataset(self.pipeline, self.power, [self.pipeline.filter(maps)])

    def observed(self, sky: Sky) -> Dataset:
        if (key := (sky.seed, sky.cmb)) not in self._noises:
            self._noises[key] = self._noise(generator(*key, Stream.NOISE), int(self.tiled.limit))
        signal = self._stokes(truncated(sky.curved.teb, int(self.tiled.limit)))
        return self.dataset([[a + b for a, b in zip(signal, self._noises[key], strict=True)]])

    def windowed(self, kappa: Array) -> list[Array]:
        maps = [
            (tile, (own * image)[None])
            for tile, own, image in zip(self.tiled.tiles, self._windows, self._split(kappa), strict=True)
        ]
        return self.power.each(join.joined(maps, 0, self.ensemble.analysis.lmax_phi)[0])

    def known(self, lenses: Sequence[Array]) -> list[Array]:
        return [modes * (row == 0) for row, modes in enumerate(lenses)]

    def stored(self, modes: Array) -> Array:
        return modes.astype(np.complex64)

    def expected(self, *, analytic_n1: bool) -> Expected:
        """A window is the mask's coupling of each L' into the bin, from the product of their correlation functions."""
        analysis, tiles, weights = self.ensemble.analysis, self.tiled.tiles, self.power.weights
        size, lmax = min(analysis.spectra.phi.lmax, 2 * analysis.lmax_phi), analysis.lmax_phi
        mask = join.joined([(tile, own[None]) for tile, own in zip(tiles, self._windows, strict=True)], 0, lmax)[0]
        cosines, steps = _gauss_legendre(size + 1)
        legendre, L = np.polynomial.legendre.legvander(cosines, size), np.arange(size + 1)
        correlation = legendre[:, : lmax + 1] @ ((2 * L[: lmax + 1] + 1) * power_of(mask, mask))
        rows = ((weights @ legendre[:, : lmax + 1].T) * steps * correlation) @ legendre * (2 * L + 1)
        windows, curves, curl = (
            ratio(rows, rows.sum(axis=1, keepdims=True)),
            curves_of(self.tiled),
            self.ensemble.rows.curl,
        )
        n0 = np.array([np.pad(each * curves.L**4.0 / 4, (2, 0)) for each in curves.n0.values()])[: len(curl)]
        area = sum(
            np.sum(tile.weight(tile.directions()) * own**2) for tile, own in zip(tiles, self._windows, strict=True)
        )
        every = np.ones((len(curl), 1))
        return Expected(
            L=every * (weights @ L[: lmax + 1]),
            count=every * self.power.modes,
            windows=every[..., None] * np.pad(windows, ((0, 0), (0, analysis.spectra.phi.lmax - size))),
            signal=~curl[:, None] * (windows @ (L**4.0 / 4 * analysis.spectra.phi(L))),
            analytic_n0=np.nan_to_num(n0, posinf=0) @ weights.T,
            mean_square_window=np.array(area * analysis.coverage.grid.pixel_area / (4 * np.pi)),
            n0_modes=n0,
        )

    def on_tiles(self, alm: Array, spin: int) -> Array:
        return join.at(alm, spin, self._directions, self.ensemble.analysis.method.threads)

    def _stokes(self, teb: Array) -> list[Array]:
        fields = self.ensemble.analysis.covariance.fields
        maps = [self.on_tiles(teb[:1], 0)[0]] if T in fields else []
        if E in fields:
            q, u = self.on_tiles(teb[1:], 2)
            maps += [(turned := (q + 1j * u) * self._turns).real, turned.imag]
        return self._split(np.array(maps))

    def _noise(self, rng: np.random.Generator, lmax: int) -> list[Array]:
        """One field for all the tiles, so that they agree where they overlap. Part of it follows each one's depth."""
        experiment, fields = self.ensemble.analysis.covariance.experiment, self.ensemble.analysis.covariance.fields
        total, uneven = noise_power(experiment, fields, lmax), self.tiled.mean_ivar is not None
        floor = np.array([[experiment.white_noise(i) if i in fields else 0] for i in (T, E, B)])
        local = total if experiment.noise_follows_ivar or not uneven else np.minimum(floor, total)

        def drawn(power: Array) -> list[Array]:
            return self._stokes(noise_alm(power, rng))

        noise = [
            maps * self.pipeline[number].footprint.relative_rms(fields) for number, maps in enumerate(drawn(local))
        ]
        return [a + b for a, b in zip(noise, drawn(total - local), strict=True)] if (total > local).any() else noise

    def _split(self, values: Array) -> list[Array]:
        shapes = [tile.geometry.shape for tile in self.tiled.tiles]
        parts = np.split(values, np.cumsum(np.prod(shapes, axis=1))[:-1], axis=-1)
        return [part.reshape(*part.shape[:-1], *shape) for part, shape in zip(parts, shapes, strict=True)]

    @cached_property
    def latitudes(self) -> tuple[float, float]:
        """Between which there are data."""
        directions, spacing = self.tiled.source.samples()
        south, north = np.arcsin([directions[2].min(), directions[2].max()])
        return south - np.radians(spacing), north + np.radians(spacing)

    @cached_property
    def _directions(self) -> Array:
        return np.concatenate([tile.directions().reshape(3, -1) for tile in self.tiled.tiles], axis=1)

    @cached_property
    def _turns(self) -> Array:
        """From Q + iU along north to that along each tile's axes."""
        turns = [tile.plane.turn(tile.directions()).ravel() for tile in self.tiled.tiles]
        return np.concatenate(turns, dtype=np.complex64).conj() ** 2

    @cached_property
    def _windows(self) -> list[Array]:
        pipelines = (self.pipeline[number] for number in range(len(self.tiled.tiles)))
        return [each.footprint.crop(window(each.method, each.footprint)).astype("f") for each in pipelines]


def _gauss_legendre(count: int) -> tuple[Array, Array]:
    return np.cos(ducc0.misc.GL_thetas(count)), ducc0.misc.GL_weights(count, 1)
