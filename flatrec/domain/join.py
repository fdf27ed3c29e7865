"""Joining the tiles' estimates on the sphere.

A tile's κ is not local: it feels the tile's own edges everywhere, and lacks the multipoles below the tile's. But the
vector field that a quadratic estimator takes the divergence of is local. So that is what the tiles give, as the
`flow` (∂x + i ∂y)(κ + iω) / (1 + L² / 400²), and its divergence is taken on the sphere.

No flat map of a sphere is free of shear, which grows as θ² from a tile's centre and is taken for lensing: it adds αθ to
the flow, pointing outward. α depends on the estimator. Neighbours see the same sky where they overlap, but point in
opposite directions, so their difference there gives α, and the term is taken out.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache, partial

import ducc0
import numpy as np

from flatrec.alm import lmax_of, multipoles
from flatrec.arrays import Array
from flatrec.domain.layout import Tile, angles
from flatrec.instrument.footprint import Footprint
from flatrec.sky.fields import E, T
from flatrec.sky.grid import ARCMIN, Band

_SOFT = 400.0  # the multipole above which the flow falls, lest the noise of small scales swamp the rest
_ACCURACY = 1e-5
_LEAST_OVERLAP = 1e-3  # steradians; with much less, α is too noisy to use
_BATCH = 2 * 10**7  # points for one transform

Piece = tuple[Tile, Array]
"""A tile, with real components (n, ny, nx) along its axes."""


def flow(out: Band, footprint: Footprint, phi: Array, completion: Array | None = None) -> Array:
    """Its two components and the mask, from the modes of an estimate and of the curl with the same normalisation."""
    soft = 1j * out.l**2 / 2 / (1 + (out.l / _SOFT) ** 2)
    curl = 0 if completion is None else completion
    modes = [soft * (out.lx * phi - out.ly * curl), soft * (out.ly * phi + out.lx * curl)]
    return np.concatenate(
        [footprint.crop(out.synthesise(np.array(modes, np.complex64))), footprint.seen[None]], dtype="f"
    )


def kappa_of(flows: Callable[[], Iterable[Piece]], lmax: int, threads: int = 1) -> Array:
    """The alm of κ. The tiles are gone through twice."""
    across, unit = np.sum([_outflows(*piece) for piece in flows()], axis=0)
    alpha = across * unit / (unit**2 + _LEAST_OVERLAP**2)
    level = ((tile, values[:2] - alpha * _outward(tile, values[2])) for tile, values in flows())
    square = multipoles(lmax) * (multipoles(lmax) + 1.0)
    factor = np.divide(1 + square / _SOFT**2, np.sqrt(square), out=np.zeros(square.shape), where=square > 2)
    return joined(level, 1, lmax, threads)[0] * factor.astype("f")


def joined(pieces: Iterable[Piece], spin: int, lmax: int, threads: int = 1) -> Array:
    """The alm (1, …) of a scalar, or (2, …) of the gradient and the curl of a vector, or of E and B."""
    total = np.zeros((1 + bool(spin), multipoles(lmax).size), np.complex64)
    for places, values in _batches(pieces, spin):
        total += ducc0.sht.adjoint_synthesis_general(
            map=values, spin=spin, lmax=lmax, loc=places, epsilon=_ACCURACY, nthreads=threads
        )
    return total


def _outward(tile: Tile, seen: Array) -> Array:
    return np.array([seen * position.astype("f") for position in tile.positions()])


def _outflows(tile: Tile, values: Array) -> list[float]:
    """Through the tile's borders: the flow's, and that of α = 1. What neighbours agree on cancels between them."""
    (x, y), weight = tile.positions(), _points(tile)[1]
    slope = np.gradient(weight, y[:, 0], x[0])[::-1]
    return [-float(np.sum(slope * each, dtype=float)) for each in (values[:2], _outward(tile, values[2]))]


def _batches(pieces: Iterable[Piece], spin: int) -> Iterator[tuple[Array, Array]]:
    places, values = [], []
    for tile, components in pieces:
        place, weight, turn = _points(tile)
        field = components[:, weight > 0] * weight[weight > 0]
        if spin:
            # From the tile's axes to east and north; and then to the transforms', which are south and east.
            both = (field[0] + 1j * field[1]) * turn**spin * (1j if spin == 1 else 1)
            field = np.array([both.real, both.imag])
        places.append(place)
        values.append(field.astype("f"))
        if sum(map(len, places)) > _BATCH:
            yield np.concatenate(places), np.concatenate(values, axis=1)
            places, values = [], []
    if places:
        yield np.concatenate(places), np.concatenate(values, axis=1)


@lru_cache(maxsize=16)
def _points(tile: Tile) -> tuple[Array, Array, Array]:
    directions = tile.directions()
    weight = (tile.weight(directions) * (tile.pixel_arcmin * ARCMIN) ** 2).astype("f")
    lon, lat = angles(directions := directions[:, weight > 0])
    return np.column_stack([np.pi / 2 - lat, lon]), weight, tile.plane.turn(directions).astype(np.complex64)


def at(alm: Array, spin: int, directions: Array, threads: int = 1) -> Array:
    """The field of these alm (1 or 2, …) in directions (3, ...), along south and east if it has a spin."""
    lon, lat = angles(directions.reshape(3, -1))
    values = ducc0.sht.synthesis_general(
        alm=np.asarray(alm, np.complex64),
        spin=spin,
        lmax=lmax_of(alm),
        loc=np.column_stack([np.pi / 2 - lat, lon]),
        epsilon=_ACCURACY,
        nthreads=threads,
    )
    return values.reshape(-1, *directions.shape[1:])


def stokes_at(teb: Array, fields: Sequence[int], values_of: Callable[[Array, int], Array], turns: Array) -> Array:
    """The Stokes maps of these fields of a sky, at the points where `values_of`(alm, spin) gives a field.

    Q + iU along north is multiplied by the `turns`.
    """
    maps = [values_of(teb[:E], 0)[0]] if T in fields else []
    if E in fields:
        q, u = values_of(teb[E:], 2)
        turned = (q + 1j * u) * turns
        maps += [turned.real, turned.imag]
    return np.array(maps)


def joined_stokes(pieces: Sequence[Piece], lmax: int, threads: int = 1) -> Array:
    """T, E and B of the tiles' Stokes maps; 0 for those that they lack."""
    teb, count = np.zeros((3, multipoles(lmax).size), np.complex64), len(pieces[0][1])
    if count != 2:
        teb[:E] = joined(((tile, maps[:1]) for tile, maps in pieces), 0, lmax, threads)
    if count > 1:
        teb[E:] = joined(((tile, maps[-2:]) for tile, maps in pieces), 2, lmax, threads)
    return teb


def integral(tile: Tile, image: Array) -> float:
    """Of a map under the tile's weight, in steradians."""
    return float(np.sum(_points(tile)[1] * image, dtype=float))


class TilePoints:
    """The pixels of all the tiles, one after another, at which one transform gives a field."""

    def __init__(self, tiles: Sequence[Tile], threads: int):
        self._tiles, self._threads = tiles, threads
        self._directions = np.concatenate([tile.directions().reshape(3, -1) for tile in tiles], axis=1)

    def scalar(self, alm: Array) -> list[Array]:
        return self.by_tile(at(alm[None], 0, self._directions, self._threads)[0])

    def stokes(self, teb: Array, fields: Sequence[int]) -> Array:
        """(n, points), with Q and U along each tile's axes."""
        return stokes_at(teb, fields, partial(at, directions=self._directions, threads=self._threads), self._turns)

    def by_tile(self, values: Array) -> list[Array]:
        shapes = [tile.geometry.shape for tile in self._tiles]
        parts = np.split(values, np.cumsum(np.prod(shapes, axis=1))[:-1], axis=-1)
        return [part.reshape(*part.shape[:-1], *shape) for part, shape in zip(parts, shapes, strict=True)]

    @cached_property
    def _turns(self) -> Array:
        turns = [tile.plane.turn(tile.directions()).ravel() for tile in self._tiles]
        return np.concatenate(turns, dtype=np.complex64).conj() ** 2
