"""External tracers of the lensing convergence, such as galaxies or the CIB."""

import os
import re
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from flatrec.arrays import Array
from flatrec.curves.reading import read_table
from flatrec.errors import InputError
from flatrec.io.tables.columns import bare_name
from flatrec.io.tables.selection import sorted_rows
from flatrec.sky.curve import Curve, fingerprint
from flatrec.sky.spectra import Spectra


class Tracers:
    """The spectra of n tracer maps, as raw C_L at rising multipoles `L`. Outside those they are not used.

    auto: (L,) for one tracer, or (n, n, L) between all of them; shot noise included.
    cross: (L,) or (n, L), with κ.
    """

    def __init__(self, L: ArrayLike, auto: ArrayLike, cross: ArrayLike):
        L, cross = np.asarray(L, float), np.atleast_2d(np.asarray(cross, float))
        n, auto = len(cross), np.asarray(auto, float)
        if cross.shape != (n, L.size) or auto.shape not in [(n, n, L.size), *[L.shape] * (n == 1)]:
            raise InputError("For n tracers, cross is (n, L) and auto is (n, n, L); for one, both may be (L,).")
        auto = auto.reshape(n, n, -1)
        self._first = Curve.sampled(L, cross[0]).lmin
        self._cross = np.array([Curve.sampled(L, row).table for row in cross]).T
        self._auto = np.array([[Curve.sampled(L, row).table for row in rows] for rows in auto]).T
        if (
            not np.allclose(auto, auto.swapaxes(0, 1), atol=0)
            or (np.linalg.eigvalsh(self._auto)[max(2, self._first) :] <= 0).any()
        ):
            raise InputError("The tracers' spectra are not symmetric and positive definite. Include their shot noise.")

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Self:
        """From a table with the columns L, auto, cross; or L, auto_1, cross_1, auto_2, cross_2, between_1_2, …"""
        table = read_table(path)
        names = [re.sub(r"^(auto|cross|between)[ -]?(?=\d)", r"\1_", bare_name(name)) for name in table.names]
        count = sum(bool(re.fullmatch(r"cross_\d+", name)) for name in names)
        ends = [""] if "cross" in names else [f"_{i + 1}" for i in range(count)]
        between = {(i, j): f"between_{i + 1}_{j + 1}" for i, j in combinations(range(len(ends)), 2)}
        needed = [f"{kind}{end}" for end in ends or [""] for kind in ("auto", "cross")] + list(between.values())
        if missing := [name for name in needed if name not in names]:
            raise InputError(f"{path} has no column named {missing[0]}. Give it the header: L {' '.join(needed)}")
        if twice := [name for name in needed if names.count(name) > 1]:
            raise InputError(f"{path} has several columns named {twice[0]}. Number the tracers: auto_1, cross_1, …")
        axis, rows = sorted_rows(table)
        columns = dict(zip(names, rows.T, strict=True))
        if (bad := ~np.isfinite([columns[name] for name in needed]).all(axis=0)).any():
            raise InputError(f"{path} holds NaN or infinity at L = {rows[bad, axis][0]:g}. Mend or remove that row.")
        auto = np.empty((len(ends), len(ends), len(rows)))
        for i, end in enumerate(ends):
            auto[i, i] = columns[f"auto{end}"]
        for (i, j), name in between.items():
            auto[i, j] = auto[j, i] = columns[name]
        return cls(rows[:, axis], auto, [columns[f"cross{end}"] for end in ends])

    def __len__(self) -> int:
        return self._cross.shape[1]

    def __repr__(self) -> str:
        return f"{len(self)} tracer(s) {fingerprint(self._auto, self._cross)}"

    @property
    def multipoles(self) -> tuple[int, int]:
        """The first and the last of the table."""
        return max(2, self._first), len(self._cross) - 1

    def spectra_at(self, L: Array) -> tuple[Array, Array]:
        """auto (n, n, ...) and cross (n, ...). Beyond the table they keep the values at its ends."""
        first, last = self.multipoles
        L = np.clip(L, first, last)
        auto = [[Curve(row)(L) for row in rows] for rows in self._auto.T]
        return np.array(auto), np.array([Curve(row)(L) for row in self._cross.T])

    def within(self, limits: Sequence[float]) -> Self:
        """With each tracer unrelated to κ and to the others above its band limit, so that it has no weight there."""
        first, last = self.multipoles
        if min(limits) >= last:
            return self
        L = np.arange(first, last + 1)
        auto, cross = self.spectra_at(L)
        held = np.array([limit >= L for limit in limits])
        related = (held[:, None] & held) | np.eye(len(self), dtype=bool)[..., None]
        return type(self)(L, auto * related, cross * held)

    def regression(self, spectra: Spectra, L: Array) -> tuple[Array, Array]:
        """a (n, ...) such that Σ a g is the tracers' best guess of κ, and the share ρ² of C^κκ that it has."""
        every = np.arange(max(2, self._first), min(len(self._cross) - 1, spectra.phi.lmax) + 1)
        weights = np.linalg.solve(self._auto[every], self._cross[every, :, None])[..., 0]
        share = np.sum(weights * self._cross[every], axis=1) / (every**4.0 / 4 * spectra.phi.table[every])
        if share.max() >= 1:
            raise InputError(
                f"The tracers' correlation with κ is {np.sqrt(share.max()):.3g} at L = {every[share.argmax()]}, which "
                "cannot be 1 or more. Give raw C_L, with the shot noise in auto and with cross taken against κ."
            )
        return np.array([np.interp(L, every, row, left=0, right=0) for row in weights.T]), np.interp(
            L, every, share, left=0, right=0
        )

    def drawn(self, spectra: Spectra, L: Array, kappa: Array, white: Callable[[], Array]) -> Array:
        """The modes of Gaussian tracers with these spectra, from those of a fiducial κ and of fields with C_L = 1."""
        self.regression(spectra, np.ones(1))  # refuses spectra that no maps can have
        every = np.arange(max(2, self._first), min(len(self._cross) - 1, spectra.phi.lmax) + 1)
        bias = self._cross[every] / (every**4.0 / 4 * spectra.phi.table[every])[:, None]
        root = np.linalg.cholesky(self._auto[every] - bias[:, :, None] * self._cross[every, None, :])
        sources = [kappa, *(white() for _ in range(len(self)))]
        rows = np.concatenate([bias[:, :, None], root], axis=2).transpose(1, 2, 0)
        weights = ((np.interp(L, every, column, left=0, right=0) for column in row) for row in rows)
        return np.array([sum(w * modes for w, modes in zip(row, sources, strict=True)) for row in weights])


def combination(spectra: Spectra, L: Array, n0: Array, tracers: Tracers | None) -> tuple[Array, Sequence[Array], Array]:
    """The Wiener filter's weights on the internal φ̂ and on each tracer map, and its mean response to φ."""
    signal = spectra.phi.cut(L)
    weights, share = ((), np.zeros(L.shape)) if tracers is None else tracers.regression(spectra, L)
    # The tracers leave this much of φ unknown, and the internal estimate is weighed against that.
    unknown = signal * (1 - share)
    internal = unknown / (unknown + n0)
    to_phi = 2 / np.maximum(L, 1) ** 2
    return (internal, [(1 - internal) * to_phi * weight for weight in weights], internal + (1 - internal) * share)
