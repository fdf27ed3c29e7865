"""The theory spectra: raw C_l, in µK² for the CMB."""

import os
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from flatrec.arrays import Array
from flatrec.curves.reading import read_curve
from flatrec.curves.spectra import SpectraTables, read_spectra, write_spectra
from flatrec.errors import InputError, unknown
from flatrec.io.tables.scaling import require_raw, require_raw_phi
from flatrec.limits import MOST_MULTIPOLE
from flatrec.sky.boltzmann import Cosmology, run_camb
from flatrec.sky.curve import Curve, fingerprint
from flatrec.sky.lensed import lens_spectra
from flatrec.sky.memory import require_memory

WEIGHTS = ("gradient", "lensed", "unlensed")

_PACKAGED = Path(__file__).with_name("data") / "planck2018"
_LENSING_BYTES = 5  # measured, for each multipole squared
_LENSING_MARGIN = 500  # lensed spectra are too low this close to the end of the unlensed ones


@dataclass(frozen=True, eq=False)
class CMBSpectra:
    """TT, EE, BB and TE, each a function of l."""

    tt: Curve
    ee: Curve
    bb: Curve
    te: Curve

    @classmethod
    def from_table(cls, table: ArrayLike) -> Self:
        rows = _numbers(table)
        if rows.ndim != 2 or len(rows) != 4:
            raise InputError(f"CMB spectra are 4 rows (TT, EE, BB, TE) from l = 0, not shape {rows.shape}.")
        return cls(*(Curve(row) for row in rows))

    @property
    def table(self) -> Array:
        return np.array([self.tt.table, self.ee.table, self.bb.table, self.te.table])

    @property
    def lmax(self) -> int:
        return self.tt.lmax


@dataclass(frozen=True, eq=False)
class Spectra:
    """A cosmology's spectra: `unlensed`, `lensed` and `gradient` (each with tt, ee, bb, te), and `phi`.

    Each is called with multipoles, as in `spectra.lensed.tt(l)` or `spectra.phi(L)`. `phi` is the flat
    sky's: L⁴ times it is the full sky's [L(L+1)]² C_L, so that the two have the same convergence.
    """

    unlensed: CMBSpectra
    lensed: CMBSpectra
    gradient: CMBSpectra
    phi: Curve

    def __post_init__(self) -> None:
        for kind in ("unlensed", "lensed"):
            tt, ee, bb, te = getattr(self, kind).table
            bad = (tt < 0) | (ee < 0) | (bb < 0) | (te**2 > tt * ee * (1 + 1e-3))
            if bad.any():
                raise InputError(
                    f"The {kind} spectra are not positive definite at l = {bad.argmax()}. "
                    "Check that they are in the order TT, EE, BB, TE."
                )
        if (self.phi.table < 0).any():
            raise InputError("The lensing potential's spectrum is negative. Check that it is φφ.")

    @classmethod
    @cache
    def fiducial(cls) -> Self:
        """Planck 2018 ΛCDM to l = 8000, shipped with the package."""
        return cls.read(_PACKAGED)

    @classmethod
    def read(cls, prefix: str | os.PathLike[str]) -> Self:
        """From CAMB's or CLASS's files, such as PREFIX_lenspotentialCls.dat. Missing kinds are computed."""
        return cls._from_tables(read_spectra(prefix))

    @classmethod
    def from_camb(cls, params: Cosmology = None, *, lmax: int = 6000) -> Self:
        """Run CAMB on a `camb.CAMBparams`, an .ini file, or a mapping of changes to Planck 2018."""
        return cls._from_tables(run_camb(params, lmax))

    @classmethod
    def from_arrays(
        cls, unlensed: ArrayLike, phi: ArrayLike, *, lensed: ArrayLike | None = None, gradient: ArrayLike | None = None
    ) -> Self:
        """From raw full-sky C_l at l = 0, 1, 2, …: rows TT, EE, BB, TE in µK². Missing kinds are computed."""
        given = {"unlensed": unlensed, "lensed": lensed, "gradient": gradient}
        tables = {kind: CMBSpectra.from_table(table).table for kind, table in given.items() if table is not None}
        potential = Curve(_numbers(phi)).table
        for kind, table in tables.items():
            require_raw(kind, table)
        require_raw_phi(potential, tables["unlensed"][0])
        if "lensed" in tables and potential.any() and not tables["lensed"][2].any():
            raise InputError("The lensed spectra have no BB power, so they are not lensed. Leave them to be computed.")
        return cls._completed(unlensed, phi, lensed, gradient)

    @classmethod
    def _completed(
        cls, unlensed: ArrayLike, phi: ArrayLike, lensed: ArrayLike | None, gradient: ArrayLike | None
    ) -> Self:
        primary, potential = CMBSpectra.from_table(unlensed), Curve(np.asarray(phi))
        potential = Curve(potential.table * flat_over_full(potential.lmax))
        if lensed is None or gradient is None:
            needed = _LENSING_BYTES * (primary.lmax + 2000) ** 2
            require_memory(needed, f"Lensing spectra to l = {primary.lmax}", "Cut them short, or give all three kinds.")
            computed = np.array(lens_spectra(primary.table, potential.table))
            computed = computed[..., : max(primary.lmax - _LENSING_MARGIN, primary.lmax // 2) + 1]
            computed[0, :3] = computed[0, :3].clip(0)
            lensed = computed[0] if lensed is None else lensed
            gradient = computed[1] if gradient is None else gradient
        return cls(primary, CMBSpectra.from_table(lensed), CMBSpectra.from_table(gradient), potential)

    @classmethod
    def _from_tables(cls, tables: SpectraTables) -> Self:
        return cls._completed(tables.unlensed, tables.phi, tables.lensed, tables.gradient)

    def write(self, prefix: str | os.PathLike[str], *, comment: str = "") -> None:
        """As CAMB's three files, which `read` takes back."""
        tables = SpectraTables(
            unlensed=self.unlensed.table,
            lensed=self.lensed.table,
            gradient=self.gradient.table,
            phi=self.phi.table / flat_over_full(self.phi.lmax),
        )
        write_spectra(prefix, tables, comment=comment)

    @property
    def lmax(self) -> int:
        """The last multipole that every spectrum reaches."""
        return min(self.unlensed.lmax, self.lensed.lmax, self.gradient.lmax, self.phi.lmax)

    def require(self, lmax: int) -> None:
        """Refuse multipoles that these spectra do not reach."""
        if self.lmax < lmax:
            raise InputError(
                f"The spectra end at l = {self.lmax}, below lmax = {lmax}. "
                "Lower lmax, or make longer spectra with `flatrec spectra`."
            )

    def with_tensors(self, r: float) -> Self:
        """With the B modes of tensors added, from the Planck 2018 template scaled to this r."""
        if not 0 <= r < np.inf:
            raise InputError(f"The tensor-to-scalar ratio must be 0 or more, not {r}.")
        if r == 0:
            return self
        template = Curve.sampled(*read_curve(f"{_PACKAGED}_tensorBB.txt"))

        def add(cmb: CMBSpectra) -> CMBSpectra:
            return replace(cmb, bb=Curve(cmb.bb.table + r * template.cut(np.arange(cmb.lmax + 1))))

        return type(self)(add(self.unlensed), add(self.lensed), add(self.gradient), self.phi)

    def with_lensing_scaled(self, amplitude: float) -> Self:
        """With C^φφ times `amplitude`, and the lensed and gradient spectra that follow from it."""
        if not 0 <= amplitude < np.inf:
            raise InputError(f"The lensing amplitude must be 0 or more, not {amplitude}.")
        if amplitude == 1:
            return self
        phi = self.phi.table
        new, old = (np.array(lens_spectra(self.unlensed.table, scale * phi)) for scale in (amplitude, 1))
        size = self.lmax + 1
        lensed, gradient = (
            np.array([self.lensed.table[:, :size], self.gradient.table[:, :size]]) + (new - old)[..., :size]
        )
        lensed[:3] = lensed[:3].clip(0)
        return type(self)(
            self.unlensed, CMBSpectra.from_table(lensed), CMBSpectra.from_table(gradient), Curve(amplitude * phi)
        )

    def __repr__(self) -> str:
        tables = self.unlensed.table, self.lensed.table, self.gradient.table, self.phi.table
        return f"spectra {fingerprint(*tables)} to l = {self.lmax}"


def _numbers(array: ArrayLike) -> Array:
    try:
        values = np.asarray(array, dtype=float)
    except (TypeError, ValueError):
        raise InputError("Spectra are arrays of numbers, with TT, EE, BB and TE all of one length.") from None
    if max(values.shape, default=0) > MOST_MULTIPOLE + 1:
        raise InputError(f"These spectra run past the limit of l = {MOST_MULTIPOLE:,}. Cut them short.")
    return values


def flat_over_full(lmax: int) -> Array:
    """((L + 1) / L)², which takes a spectrum of φ from the sphere to the plane, for L from 0."""
    return (1 + 1 / np.maximum(np.arange(lmax + 1), 1)) ** 2


def in_couplings(spectra: Spectra, weights: str) -> CMBSpectra:
    """The spectra that the `weights` option names."""
    if weights not in WEIGHTS:
        raise unknown("weights", weights, WEIGHTS)
    return getattr(spectra, weights)
