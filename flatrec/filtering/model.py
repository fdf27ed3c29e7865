"""The covariance of the data for each mode, and the filter that is its inverse."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError, unknown
from flatrec.instrument.experiment import Experiment, needs_of
from flatrec.options.declare import Need
from flatrec.sky.fields import B, E, T
from flatrec.sky.grid import ARCMIN, Grid, around, modulus
from flatrec.sky.matrix import Matrix, multiply, transpose
from flatrec.sky.spectra import Spectra

FIELDS = {"t": (T,), "qu": (E, B), "tqu": (T, E, B)}
"""The Stokes maps that data can hold, and the fields that they give."""

STOKES = {len(name): name for name in FIELDS}
"""Which maps an array holds, by their number."""


def select_stokes(maps: Array, wanted: str, what: str = "The map") -> Array:
    """From maps (n, ny, nx), those of `wanted` = "t", "qu" or "tqu"."""
    have, wanted = STOKES[len(maps)], wanted.lower()
    if wanted not in FIELDS:
        raise unknown("fields", wanted, FIELDS)
    if wanted not in have:
        raise InputError(
            f"{what} has only {have.upper()}, but {wanted.upper()} is to be used. Add the rest, or set fields."
        )
    return maps[have.index(wanted) :][: len(wanted)]


@dataclass(frozen=True)
class Covariance:
    """The power of the lensed sky, foregrounds and noise, with the beam divided out.

    `grid` is needed only for the pixel window. `floor` and `scale` are factors (T, P) on the white floor of the
    noise and on all of it, for a place that is not of the mean depth.
    """

    spectra: Spectra
    experiment: Experiment
    fields: tuple[int, ...]
    grid: Grid | None = None
    floor: tuple[float, float] = (1, 1)
    scale: tuple[float, float] = (1, 1)

    def __post_init__(self) -> None:
        missing = [name for field, name in enumerate("TEB") if field in set(self.fields) - {*self.experiment.fields}]
        if missing:
            option = "noise_t" if missing[0] == "T" else "noise_p"
            raise InputError(f"The experiment has no noise for {missing[0]}. Give {option}.")
        if self.experiment.measure_noise:
            raise InputError("The noise is to be measured, but there are no splits. Give --noise-split, or the noise.")
        self.spectra.require(self.lmax)

    @classmethod
    def of(cls, spectra: Spectra, experiment: Experiment, stokes: str | None = None, grid: Grid | None = None) -> Self:
        """For data of `stokes` = "t", "qu" or "tqu"; by default, all that the experiment has."""
        if not (isinstance(spectra, Spectra) and isinstance(experiment, Experiment)):
            raise InputError(
                f"Expected a Spectra and then an Experiment, such as Experiment.preset('so'), "
                f"not {type(spectra).__name__} and {type(experiment).__name__}."
            )
        if stokes is not None and stokes.lower() not in FIELDS:
            raise unknown("fields", stokes, FIELDS)
        return cls(spectra, experiment, experiment.fields if stokes is None else FIELDS[stokes.lower()], grid)

    @property
    def lmax(self) -> int:
        return max(self.experiment.range(field)[1] for field in self.fields)

    @property
    def stokes(self) -> str:
        return STOKES[len(self.fields)]

    @property
    def meets(self) -> Iterator[Need]:
        yield from (Need.FILTER, Need.LOW_CUT, *self.experiment.meets, *needs_of(self.fields))

    def describe(self) -> str:
        """The experiment as it is used, after presets, options and any ivar map."""
        experiment, parts = self.experiment, []
        for field in self.fields:
            first, last = experiment.range(field)
            l = np.arange(first, last + 1.0)
            depth = np.sqrt(np.median(experiment.noise(field, *around(l)), axis=0).min()) / ARCMIN
            parts.append(f"{'TEB'[field]} {depth:.3g} (l = {first} to {last})")
        beams = [beam for beam in (experiment.beam, experiment.beam_p) if beam is not None]
        beam = ", and in P ".join(f"{each:g}′" if isinstance(each, float) else "from a table" for each in beams)
        beam += ", with a transfer function" * (experiment.transfer is not None or experiment.transfer_p is not None)
        return f"Noise in µK·arcmin{'' if experiment.white else ', at its lowest'}: {', '.join(parts)}. Beam {beam}."

    def cmb(self, l: Array) -> Matrix:
        """The lensed spectra; zero beyond their end."""
        cmb = self.spectra.lensed
        curves = {T: cmb.tt, E: cmb.ee, B: cmb.bb}
        power = {(i, i): curves[i].cut(l) for i in self.fields}
        if T in self.fields and E in self.fields:
            power[T, E] = power[E, T] = cmb.te.cut(l)
        return power

    def sky(self, l: Array) -> Matrix:
        """The lensed CMB and the foregrounds, before the beam."""
        power = self.cmb(l)
        return power | {(i, i): power[i, i] + self.experiment.foreground(i, l) for i in self.fields}

    def window(self, field: int, lx: Array, ly: Array) -> Array:
        return self.experiment.window(field, lx, ly, self.grid)

    def deconvolution(self, field: int, lx: Array, ly: Array) -> Array:
        """1 / window; and 0 where that vanishes, or beyond the field's lmax, where it need not be finite."""
        window, last = self.window(field, lx, ly), self.experiment.range(field)[1]
        return np.divide(1, window, out=np.zeros_like(window), where=(modulus(lx, ly) <= last) & (window > 0))

    def __call__(self, lx: Array, ly: Array) -> Matrix:
        total = self.sky(modulus(lx, ly))
        for i in self.fields:
            total[i, i] = total[i, i] + self.deconvolution(i, lx, ly) ** 2 * self._noise(i, lx, ly)
        return total

    def _noise(self, field: int, lx: Array, ly: Array) -> Array:
        floor, scale = (factors[field != T] for factors in (self.floor, self.scale))
        return scale * self.experiment.noise(field, lx, ly) + (floor - 1) * self.experiment.white_noise(field)


class Filtering(Protocol):
    """What the analytic response and noise need to know of a filter.

    The filtered fields are numbered as channels: T, E, B of the first map, then of a second if there is one.
    """

    @property
    def fields(self) -> tuple[int, ...]:
        """Those of T, E and B that the data have."""

    @property
    def models(self) -> "tuple[InverseCovariance, ...]":
        """The filter of each map."""

    @property
    def edges(self) -> tuple[int, ...]:
        """The multipoles at which the filter jumps, in rising order; the last is lmax."""

    @property
    def isotropic(self) -> bool: ...

    def response(self, lx: Array, ly: Array) -> Matrix:
        """F, which takes the sky's T, E, B to the channels."""

    def covariance(self, lx: Array, ly: Array) -> Matrix:
        """The power of the channels, F C Fᵀ."""

    def at_depth(self, t: float, p: float, *, follows: bool) -> "Filtering":
        """What the cut-sky filter is where the white noise of T and of P is this many times the mean depth's.

        With `follows`, the rest of the data's noise is too, though the filter does not know it.
        """

    def on_data(self, **changes: Any) -> "Filtering":
        """The same filter, on maps whose `Covariance` has these changes."""


@dataclass(frozen=True)
class InverseCovariance:
    """X̄ = C⁻¹ X for each mode: `joint` in T and E as in GMV, or with C^TE left out as in SQE.

    `data` is the covariance that the maps really have, where that is not the one `assumed`.
    """

    assumed: Covariance
    joint: bool
    data: Covariance | None = None

    @property
    def fields(self) -> tuple[int, ...]:
        return self.assumed.fields

    @property
    def models(self) -> "tuple[InverseCovariance, ...]":
        return (self,)

    @property
    def edges(self) -> tuple[int, ...]:
        return tuple(sorted({l for field in self.fields for l in self.assumed.experiment.range(field)}))

    @property
    def isotropic(self) -> bool:
        return all(c.experiment.isotropic for c in (self.assumed, self.data or self.assumed))

    def response(self, lx: Array, ly: Array) -> Matrix:
        return self._inverse(self.assumed(lx, ly), lx, ly)

    def covariance(self, lx: Array, ly: Array) -> Matrix:
        total = self.assumed(lx, ly)
        inverse = self._inverse(total, lx, ly)
        return multiply(inverse, total if self.data is None else self.data(lx, ly), transpose(inverse))

    def at_depth(self, t: float, p: float, *, follows: bool) -> Self:
        data = replace(self.assumed, scale=(t, p)) if follows and not self.assumed.experiment.white else None
        return replace(self, assumed=replace(self.assumed, floor=(t, p)), data=data)

    def on_data(self, **changes: Any) -> Self:
        return replace(self, data=replace(self.data or self.assumed, **changes))

    def wiener(self, l: Array) -> Matrix:
        """The matrix that takes X̄ to the Wiener-filtered lensed CMB."""
        cmb = self.assumed.cmb(l)
        return {(i, j): values for (i, j), values in cmb.items() if self.joint or i == j}

    def _inverse(self, total: Matrix, lx: Array, ly: Array) -> Matrix:
        inverse: Matrix = {}
        for i in self.fields:
            used = self.assumed.experiment.used(i, lx, ly) & (total[i, i] > 0)
            inverse[i, i] = np.divide(1, total[i, i], out=np.zeros(used.shape), where=used)
        if self.joint and (T, E) in total:
            # Where only one of T and E is used, the correlation is zero here and the other is filtered alone.
            cross = total[T, E] * inverse[T, T] * inverse[E, E]
            gain = 1 / (1 - cross * total[T, E])
            inverse[T, T], inverse[E, E] = gain * inverse[T, T], gain * inverse[E, E]
            inverse[T, E] = inverse[E, T] = -gain * cross
        return inverse
