"""Noise curves as a result."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError, unknown
from flatrec.io.store.output import read_ecsv, write_ecsv
from flatrec.options.names import field_of
from flatrec.report.page import About, Section, Table
from flatrec.report.plots import KAPPA_POWER, colour, label, panels
from flatrec.report.result import Drawn, Files, Result

_SHOWN = (10, 100, 1000)


@dataclass(frozen=True)
class NoiseCurves(Result):
    """Raw C_L^φφ at the multipoles `L`: the `signal`, and `n0` and `n1` by the estimator's name.

    A curl estimator's name ends in _curl. N0 is infinite where an estimator has no pair of modes.
    For rotation and tau, `n0` is raw C^αα or C^ττ, and `n1` is all of the bias from lensing.
    `fsky` is the sky fraction at which its table and file quote the signal-to-noise.
    """

    MARK = "noise.ecsv"

    L: Array
    signal: Array
    n0: Mapping[str, Array]
    n1: Mapping[str, Array]
    about: About = field(default_factory=About, repr=False)
    fsky: float = 1.0

    def signal_to_noise(self, estimator: str, fsky: float) -> float:
        """Of the amplitude of C^φφ over all of `L`: √Σ fsky (L + ½) ΔL [C / (C + N0 + N1)]²."""
        if not 0 < fsky <= 1:
            raise InputError(f"fsky is a fraction of the sky, above 0 and at most 1, not {fsky}.")
        if estimator not in self.n0:
            raise unknown("estimator", estimator, self.n0)
        share = self.signal / (self.signal + self.n0[estimator] + self.n1.get(estimator, 0))
        widths = np.gradient(self.L) if self.L.size > 1 else 1
        return float(np.sqrt(fsky * np.sum((self.L + 0.5) * widths * share**2)))

    def shown(self, estimator: str, spectrum: Array) -> Array:
        """One of its spectra as C^κκ, C^αα or C^ττ."""
        return spectrum * np.asarray(self.L, float) ** 4 / 4 if field_of(estimator) == "kappa" else spectrum

    def write_table(self, path: Path) -> None:
        columns = {"L": self.L}
        for name, n0 in self.n0.items():
            columns[f"N0_{name}"] = n0
            if name in self.n1:
                columns[f"N1_{name}"] = self.n1[name]
        meta = {"settings": self.about.settings, "fsky": self.fsky, "signal_to_noise": self._significances()}
        unit = "raw flat-sky C_L^phiphi"
        if any(field_of(name) != "kappa" for name in self.n0):
            unit += "; for rotation and tau, raw C_L of their own fields"
        write_ecsv(path, columns | {"signal": self.signal}, meta={"unit": unit, **meta})

    @classmethod
    def read_table(cls, path: Path, drawn: Drawn) -> Self:
        columns, meta = read_ecsv(path)
        n0, n1 = ({name[3:]: columns[name] for name in columns if name.startswith(kind)} for kind in ("N0_", "N1_"))
        about = drawn.of_run(meta["settings"]).about(About("Lensing noise", settings=meta["settings"]))
        return cls(columns["L"], columns["signal"], n0, n1, about, meta.get("fsky", 1.0))

    def files(self) -> Files:
        return {self.MARK: self.write_table}

    @classmethod
    def load(cls, folder: Path, drawn: Drawn) -> Self:
        return cls.read_table(folder / cls.MARK, drawn)

    def tables(self) -> list[Table]:
        shown, ratios = np.flatnonzero(np.isin(self.L, _SHOWN)), self._significances()
        title = "N0^κκ" if all(field_of(name) == "kappa" for name in self.n0) else "N0"
        rows = [
            [
                label(name),
                *(f"{self.shown(name, n0)[i]:.3e}" for i in shown),
                f"{ratios[name]:.1f}" if name in ratios else "",
            ]
            for name, n0 in self.n0.items()
        ]
        return [
            Table(["Estimator", *(f"{title}({self.L[i]:g})" for i in shown), f"S/N for fsky = {self.fsky:g}"], rows)
        ]

    def sections(self) -> Iterator[Section]:
        figure, (ax,) = panels([""], "$L$", KAPPA_POWER)
        figure.set_size_inches(8, 4.6)
        weight = np.asarray(self.L, float) ** 4 / 4
        ax.loglog(self.L, weight * self.signal, color="0.55", lw=3, label="signal")
        for index, (name, n0) in enumerate(self.n0.items()):
            ax.plot(self.L, self.shown(name, n0), color=colour(index), label=f"N0 {label(name)}")
            if name in self.n1:
                ax.plot(
                    self.L, self.shown(name, abs(self.n1[name])), "--", color=colour(index), label=f"|N1| {label(name)}"
                )
        ax.set_xlim(self.L[0], self.L[-1] + 1)
        figure.legend(loc="outside right center", frameon=False, fontsize=9)
        yield Section(
            "noise",
            "Noise curves",
            "The signal, N0 and any N1, as spectra of κ, or of the estimator's own field.",
            figure,
            self.tables()[0],
        )

    def _significances(self) -> dict[str, float]:
        return {
            name: self.signal_to_noise(name, self.fsky)
            for name in self.n0
            if field_of(name) == "kappa" and "_curl" not in name
        }
