"""The inverse covariance of each pixel's noise in T, Q and U, and its algebra.

With W = [[w_TT, wᵀ], [w, W_P]], the covariance's (Q, U) block is the inverse of S = W_P − w wᵀ / w_TT, and its
TT entry is the inverse of w_TT det S / det W_P. W m = d is solved by eliminating T in the same way.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.fits.frames import Frame
from flatrec.io.geometry import Geometry

# Of det S over the squared mean of QQ and UU. Weights are often stored in single precision.
_SINGULAR, _INDEFINITE = 1e-6, -1e-3
# Filtering can take most of the noise out of a map, but not this much along with the sky.
_LEAST_VARIANCE = 0.03


@dataclass(frozen=True, eq=False)
class Weights:
    """Inverse variances (ny, nx) in µK⁻², 0 where there are no data: canonical, COSMO and on the grid's axes.

    t: the inverse of T's variance, whatever Q and U are.
    qq, uu, qu: the inverse of the covariance of (Q, U), whatever T is. If the source has no QU term, `qu` is None,
        and `qq` and `uu` are the file's own, not rotated: only their harmonic mean holds on any axes.
    unnamed: `t` is a single map with no label, which belongs to the first Stokes map of the data.
    relative: they imply far more noise than the maps that they came with hold, so they give only its pattern.
    """

    t: Array | None = None
    qq: Array | None = None
    uu: Array | None = None
    qu: Array | None = None
    unnamed: bool = False
    notes: tuple[str, ...] = ()
    relative: bool = False

    def checked_against(self, data: Array) -> Self:
        """The same, marked as `relative` if the first of the maps (n, ny, nx), in µK, shows them to be."""
        weight = self.qq if len(data) == 2 and not self.unnamed else self.t
        if weight is None or not (seen := (weight > 0) & np.isfinite(data[0])).any():
            return self
        with np.errstate(over="ignore"):
            if not 0 < np.mean(weight[seen] * data[0][seen] ** 2) < _LEAST_VARIANCE:
                return self
        note = (
            f"The weights imply a noise of {weight[seen].mean() ** -0.5:.3g} µK in a pixel, but the map's whole rms "
            f"is {data[0][seen].std():.3g} µK. They give the pattern of the depth, not its level."
        )
        return replace(self, relative=True, notes=(*self.notes, note))


@dataclass(frozen=True, eq=False)
class Matrix:
    """A symmetric matrix at each pixel. `entries` (ny, nx) are TT; or QQ and UU, with or without QU and TT; or all."""

    entries: Mapping[str, Array]
    unnamed: bool = False
    notes: tuple[str, ...] = ()

    def on_grid(self, frame: Frame, geometry: Geometry) -> Self:
        """R W Rᵀ, where R takes (Q, U) from `frame` to the grid's axes. It needs a QU entry."""
        entries = dict(self.entries)
        qq, qu, uu = (entries[name] for name in ("QQ", "QU", "UU"))
        # A multiple of the identity stays exactly that.
        if qu.any() or (qq != uu).any():
            once = frame.to_grid(np.array([[qq, qu], [qu, uu]]), geometry)
            (entries["QQ"], entries["QU"]), (_, entries["UU"]) = frame.to_grid(once.swapaxes(0, 1), geometry)
        if "TQ" in entries:
            entries["TQ"], entries["TU"] = frame.to_grid(np.array([entries["TQ"], entries["TU"]]), geometry)
        return replace(self, entries=entries)

    def require_definite(self, source: str) -> None:
        """A few pixels at an edge may be spoilt by lossy compression. They count as singular."""
        qq, _, uu, determinant = self._reduced()
        level = (self.entries["QQ"] + self.entries["UU"]) / 2
        wrong = (determinant < _INDEFINITE * level**2) | (qq + uu < _INDEFINITE * level)
        if (count := np.count_nonzero(wrong)) > 0.05 * np.count_nonzero(level):
            raise InputError(
                f"The matrix in {source} is not positive definite in {count} pixels, so it is no weight or "
                "covariance. Check the names and the order of its entries."
            )

    def weights(self) -> Weights:
        """T's and (Q, U)'s own, each marginalised over the other; 0 where the matrix is singular."""
        t, qq, qu, uu = map(self.entries.get, ("TT", "QQ", "QU", "UU"))
        if qq is None or qu is None or uu is None:
            return Weights(t, qq, uu, None, self.unnamed, self.notes)
        *block, determinant = self._reduced()
        regular, notes = self._regular(), self.notes
        if t is not None and "TQ" in self.entries:
            coupled = (self.entries["TQ"] != 0) | (self.entries["TU"] != 0)
            t = np.where(coupled, t * _ratio(determinant, qq * uu - qu**2, regular), t)
        if count := np.count_nonzero(~regular & (qq + uu > 0)):
            notes += (f"The weights cannot tell Q from U in {count} pixels, which are taken as unobserved.",)
        qq, qu, uu = (np.where(regular, each, 0.0) for each in block)
        return Weights(t, qq, uu, qu, False, notes)

    def inverse(self) -> Self:
        """0 where the matrix is singular. It needs a QU entry."""
        names = "TQU" if "TT" in self.entries else "QU"
        units = dict(zip(names, np.eye(len(names))[..., None, None], strict=True))
        columns = {name: np.nan_to_num(self.divide(unit)) for name, unit in units.items()}
        return replace(self, entries={name: columns[name[0]][names.index(name[1])] for name in self.entries})

    def solve(self, weighted: Array, source: str) -> Array:
        """The maps m (n, ny, nx) for which W m is `weighted`; NaN where W is singular."""
        names, entries = ("T", "QU", "TQU")[len(weighted) - 1], self.entries
        if self.unnamed and names == "QU":
            entries = {"QQ": entries["TT"], "UU": entries["TT"]}
        if missing := [name for name in names if name * 2 not in entries]:
            raise InputError(f"{source} is WEIGHTED, but there is no weight for {missing[0]}. Give those of each map.")
        if names != "TQU" and any(entries[name].any() for name in ("TQ", "TU") if name in entries):
            raise InputError(f"{source} is WEIGHTED by a matrix that mixes T, Q and U. Give all three maps.")
        own = {name: values for name, values in entries.items() if set(name) <= set(names)}
        maps = replace(self, entries=own).divide(weighted)
        if np.isnan(maps).any(axis=0).all():
            raise InputError(f"The weights of {source} are singular all over the patch. Check that they are its own.")
        return maps

    def divide(self, data: Array) -> Array:
        """W⁻¹ data, for data with as many components as the matrix; NaN where W is singular."""
        tt = self.entries.get("TT")
        if tt is not None and "QQ" not in self.entries:
            return _ratio(data, tt, tt > 0, np.nan)
        (qq, qu, uu, determinant), (gq, gu), regular = self._reduced(), self._leakage(), self._regular()
        q, u = (data[-2], data[-1]) if "TQ" not in self.entries else (data[1] - gq * data[0], data[2] - gu * data[0])
        q, u = (_ratio(each, determinant, regular, np.nan) for each in (uu * q - qu * u, qq * u - qu * q))
        if tt is None:
            return np.array([q, u])
        leaked = sum(np.where(g != 0, g * p, 0) for g, p in ((gq, q), (gu, u)))
        return np.array([_ratio(data[0], tt, tt > 0, np.nan) - leaked, q, u])

    def _leakage(self) -> tuple[Array, Array]:
        """w / w_TT."""
        if "TQ" not in self.entries:
            return np.zeros(()), np.zeros(())
        tt = self.entries["TT"]
        return _ratio(self.entries["TQ"], tt, tt > 0), _ratio(self.entries["TU"], tt, tt > 0)

    def _reduced(self) -> tuple[Array, Array, Array, Array]:
        """The QQ, QU and UU of S, and its determinant."""
        tq, tu, qq, qu, uu = (self.entries.get(name, np.zeros(())) for name in ("TQ", "TU", "QQ", "QU", "UU"))
        gq, gu = self._leakage()
        qq, qu, uu = qq - gq * tq, qu - gq * tu, uu - gu * tu
        return qq, qu, uu, qq * uu - qu**2

    def _regular(self) -> Array:
        qq, _, _, determinant = self._reduced()
        return (qq > 0) & (determinant > _SINGULAR * ((self.entries["QQ"] + self.entries["UU"]) / 2) ** 2)


def _ratio(top: Array, bottom: Array, where: Array, otherwise: float = 0.0) -> Array:
    return np.divide(top, bottom, out=np.full(np.broadcast_shapes(top.shape, bottom.shape), otherwise), where=where)
