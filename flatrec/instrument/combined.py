"""The combined map of several bands, described as any one map is: by an `Experiment`."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.ilc import Ilc, Product
from flatrec.instrument.noise import Noise
from flatrec.instrument.plane import Noise2D, OnPlane, stretched_axis
from flatrec.sky.curve import Curve
from flatrec.sky.fields import B, E, T
from flatrec.sky.grid import around

_RINGS = 100  # over the range of l, on which the white floor is sought
_NODES = 300  # multipoles at which a mean over directions is taken
_OF_THE_BASE = ("beam", "beam_p", "pixel_window")


def foreground_settings(powers: dict[int, Array]) -> dict[str, Curve]:
    """Those of an experiment, from C_l by field. B has its own even if that is 0, lest it take E's."""
    kept = [field for field in powers if powers[field].any() or (field == B and powers[E].any())]
    return {f"foreground_{'tpb'[field]}": Curve(np.maximum(powers[field], 0)) for field in kept}


@dataclass(frozen=True, eq=False)
class Combined:
    """`products` are the maps that the `ilc` makes, by T and E; `second` is any second temperature map."""

    ilc: Ilc
    products: dict[int, Product]
    second: Product | None = None

    @property
    def fields(self) -> tuple[int, ...]:
        return tuple(field for product in self.products.values() for field in product.fields)

    @cached_property
    def experiment(self) -> Experiment:
        return self.experiment_with(self.floors)

    @cached_property
    def floors(self) -> dict[int, float]:
        """The white level of the noise power, by T and E: the lowest that is typical of any ring in use."""
        return {field: self._floor(product) for field, product in self.products.items()}

    def experiment_with(self, floors: dict[int, float]) -> Experiment:
        """Where the depth is such that the white noise has these powers."""
        ilc, settings = self.ilc, dict[str, Any]()
        for field in self.fields:
            product, letter = self.products[min(field, E)], "teb"[field]
            settings[f"noise_{letter}"] = self._noise(product, field, floors[product.field])
            settings[f"lmin_{letter}"], settings[f"lmax_{letter}"] = ilc.range(field)
        settings |= foreground_settings({field: self.foreground_power(field) for field in self.fields})
        settings |= {name: ilc.experiments[ilc.base].value(name) for name in _OF_THE_BASE}
        settings |= {name: ilc.experiments[ilc.filtered_as].value(name) for name in ("transfer", "transfer_p")}
        settings["lx_min"], settings["ly_min"] = ilc.cuts
        with warnings.catch_warnings(action="ignore", category=FlatrecWarning):  # each band has given its own
            return Experiment(**settings, noise_follows_ivar=ilc.follows_depth)

    def cleaned_options(self, floors: dict[int, float] | None = None) -> dict[str, Noise]:
        """Those of the estimators that describe the second map, where the first one has these `floors`."""
        if self.second is None:
            return {}
        first, second = self.products[T], self.second
        depth = (floors or self.floors)[T] / self.floors[T]

        def in_the_maps(one: Product, other: Product, lx: Array, ly: Array) -> Array:
            lx, ly = self.ilc.within_reach(lx, ly)
            covariance = depth * self.ilc.noise(T, lx, ly) + self.ilc.foregrounds(T, lx, ly)
            return self._between(one, covariance, other, lx, ly)

        lowest = np.median(in_the_maps(second, second, *self.ilc.rings(T, _RINGS)), axis=0).min()
        return {
            "cleaned_noise": self._table(lambda lx, ly: np.maximum(in_the_maps(second, second, lx, ly), lowest)),
            "cleaned_cross": Curve(self._by_multipole(lambda lx, ly: in_the_maps(first, second, lx, ly))),
        }

    def white_shares(self, product: Product) -> Array:
        """Each band's share of the white noise in that map, over the modes in use."""
        ilc, field = self.ilc, product.field
        lx, ly = ilc.rings(field, _RINGS)
        white = np.array([each.white_noise(field) for each in ilc.experiments]) * ilc.local_noise.get(field, 1.0)
        parts = ilc.gains(product, lx, ly) ** 2 * white
        shares = parts / parts.sum(axis=-1, keepdims=True)
        return np.average(shares.mean(axis=0), axis=0, weights=np.hypot(lx[0], ly[0]))

    def weights(self, product: Product) -> Array:
        """(l from 0, bands), for the bands' maps with their windows divided out. They add up to 1."""
        ilc = self.ilc
        return self._by_multipole(lambda lx, ly: ilc.gains(product, lx, ly) * ilc.responses(product.field, lx, ly))

    def response(self, product: Product, component: str) -> Array:
        """For l from 0: how much of a foreground that is 1 µK at 150 GHz the map keeps, before its beam."""
        return self.weights(product) @ self.ilc.sky.seds([component])[:, 1]

    def foreground_power(self, field: int) -> Array:
        """C_l from 0 of what the map of T, E or B keeps of the foregrounds, before its beam."""
        ilc, product = self.ilc, self.products[min(field, E)]
        power = ilc.sky.power(field, ilc.reach)

        def kept(lx: Array, ly: Array) -> Array:
            responses = ilc.responses(product.field, lx, ly)
            on_sky = power[np.rint(np.hypot(lx, ly)).astype(int)]
            return self._between(product, on_sky * responses[..., :, None] * responses[..., None, :], product, lx, ly)

        return self._by_multipole(kept)

    def residual(self, product: Product) -> Array:
        """Noise and foregrounds as C_l from 0, with the window divided out. For P it is E's."""
        ilc, field = self.ilc, product.field
        base, filtered = ilc.experiments[ilc.base], ilc.experiments[ilc.filtered_as]

        def inverse(lx: Array, ly: Array) -> Array:
            power = self._between(product, ilc.noise(field, lx, ly) + ilc.foregrounds(field, lx, ly), product, lx, ly)
            return (base.beam_at(field, np.hypot(lx, ly)) * filtered.kept(field, lx, ly)) ** 2 / power

        # Modes count by their inverse variance, so a stripe that is filtered out costs only its share of them.
        information = self._by_multipole(inverse)
        return np.divide(1, information, out=np.full(information.shape, np.inf), where=information > 0)

    def _floor(self, product: Product) -> float:
        lx, ly = self.ilc.rings(product.field, _RINGS)
        rings = [np.median(self._noise_power(product, field, lx, ly), axis=0) for field in product.fields]
        return float(np.min(rings))

    def _noise(self, product: Product, field: int, floor: float) -> Noise:
        """The cut-sky filter takes the lowest noise for white, so nothing may lie below the floor."""
        own = self.floors[product.field]

        def power(lx: Array, ly: Array) -> Array:
            above = np.maximum(self._noise_power(product, field, lx, ly) - own, 0)
            return floor + above * (floor / own if self.ilc.follows_depth else 1)

        return self._table(power)

    def _noise_power(self, product: Product, field: int, lx: Array, ly: Array) -> Array:
        lx, ly = self.ilc.within_reach(lx, ly)
        return self._between(product, self.ilc.noise(field, lx, ly), product, lx, ly)

    def _between(self, one: Product, covariance: Array, other: Product, lx: Array, ly: Array) -> Array:
        first = self.ilc.gains(one, lx, ly)
        second = first if other == one else self.ilc.gains(other, lx, ly)
        return np.einsum("...i,...ij,...j->...", first, covariance, second)

    def _table(self, power: OnPlane) -> Noise:
        if self.ilc.isotropic:
            return Curve(power(*self.ilc.along_a_ray()))
        axis = stretched_axis(self.ilc.reach)
        lx, ly = np.meshgrid(axis[axis >= 0], axis)
        return Noise2D(lx[0], axis, power(lx, ly))

    def _by_multipole(self, function: OnPlane) -> Array:
        """For l from 0 to the ILC's reach: the mean over directions."""
        ilc = self.ilc
        if ilc.isotropic:
            return function(*ilc.along_a_ray())
        nodes = np.unique(np.geomspace(1, ilc.reach, _NODES).round())
        values = function(*around(nodes)).mean(axis=0)
        l = np.arange(ilc.reach + 1.0)
        return np.apply_along_axis(lambda column: np.interp(l, nodes, column), 0, values)
