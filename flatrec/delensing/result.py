"""Delensed maps as a result."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.delensing.residual import Residual
from flatrec.errors import InputError
from flatrec.io.output import read_ecsv, write_ecsv
from flatrec.io.place import Place, read_written
from flatrec.io.records import Record
from flatrec.lazy import Lazy
from flatrec.reconstruct.report import convergence_section
from flatrec.reconstruct.result import CONVERGENCE, read_convergence
from flatrec.report.page import About, Section, Table
from flatrec.report.picture import Picture
from flatrec.report.plots import colour, panels, points
from flatrec.report.result import Drawn, Files, Result

RESIDUAL = "residual.ecsv"
_MAPS = {
    "wiener": ("phi_wiener.fits", "Wiener-filtered lensing potential", ""),
    "template": ("template.fits", "Q and U of the lensing B template, with the beam", "uK"),
    "delensed": ("delensed.fits", "Q and U less the template", "uK"),
    "remapped": ("remapped.fits", "maps delensed by inverse remapping", "uK"),
}


@dataclass(frozen=True, eq=False)
class Delensing(Result):
    """The result of delensing. Maps are in µK and COSMO, and are like the input; each is made when asked for.

    `convergence` is the record of the estimator "map", and otherwise None.
    """

    MARK = "template.fits"
    FILES = ("phi_wiener.fits", MARK, "delensed.fits", RESIDUAL)
    OPTIONAL = ("remapped.fits", CONVERGENCE, "convergence.png")

    _maps: Mapping[str, Lazy[Array]] = field(repr=False)
    _place: Place = field(repr=False)
    _about: Lazy[About] = field(repr=False)
    _share: Lazy[float] = field(repr=False)
    _residual: Lazy[Residual] | None = field(repr=False)
    _picture: Lazy[Picture] = field(repr=False)
    convergence: Mapping[str, Array] | None = field(repr=False)

    @property
    def about(self) -> About:  # type: ignore[override]
        """It quotes the forecast, which takes seconds."""
        return self._about()

    @property
    def wiener(self) -> Array:
        """The Wiener-filtered φ (ny, nx), with any tracers in it."""
        return self._map("wiener")

    @property
    def template(self) -> Array:
        """Q and U (2, ny, nx) of the lensing B modes up to `lmax_template`, with the beam in them."""
        return self._map("template")

    @property
    def delensed(self) -> Array:
        """The observed Q and U less the template; 0 where there are no data."""
        return self._map("delensed")

    @property
    def remapped(self) -> Array:
        """All the observed Stokes maps, delensed by inverse remapping: for T and E."""
        if "remapped" not in self._maps:
            raise InputError("This result was written without the remapped maps. Delens again with --remap.")
        return self._map("remapped")

    @property
    def residual(self) -> Residual:
        if self._residual is None:
            raise InputError("B is used only above lmax_template, so the residual cannot be measured. Lower lmin_b.")
        return self._residual()

    def files(self) -> Files:
        files: Files = {_MAPS[name][0]: partial(self._write_map, name) for name in self._maps}
        if self._residual is not None:
            files[RESIDUAL] = self._write_residual
        if self.convergence is not None:
            files[CONVERGENCE] = partial(write_ecsv, columns=self.convergence, meta={"settings": self.about.settings})
        return files

    def drawn(self) -> list[Record | None]:
        return [self._picture()]

    @classmethod
    def load(cls, folder: Path, drawn: Drawn) -> Self:
        *needed, remapped = (file for file, *_ in _MAPS.values())
        maps, place, settings = read_written(folder, needed, [remapped])
        drawn, residual, share = drawn.of_run(settings), None, np.nan
        if (folder / RESIDUAL).exists():
            columns, meta = read_ecsv(folder / RESIDUAL)
            residual, share = Lazy.of(Residual(*(columns[name] for name in Residual._fields))), meta["forecast_share"]
        shown = dict(zip(("Q of the template", "U of the template"), maps[cls.MARK], strict=True))
        return cls(
            {name: Lazy.of(maps[file]) for name, (file, *_) in _MAPS.items() if file in maps},
            place,
            Lazy.of(drawn.about(About(f"Delensing of {settings['maps']}", settings=settings))),
            Lazy.of(share),
            residual,
            Lazy.of(drawn.record(Picture) or Picture.showing(shown, np.ones(place.shape), place.pixel_arcmin)),
            read_convergence(folder),
        )

    def tables(self) -> list[Table]:
        if self._residual is None:
            return []
        rows = []
        for l, before, after, error, _, forecast, empty in zip(*self.residual, strict=True):
            values = [f"{1e6 * before:.3f}", f"{1e6 * after:.3f} ± {1e6 * error:.3f}", f"{1e6 * forecast:.3f}"]
            rows.append([f"{l:.0f}", *(["empty", "", ""] if empty else values)])
        return [Table(["l", "10⁶ (BB − noise) before [µK²]", "after", "forecast"], rows)]

    def sections(self) -> Iterator[Section]:
        text = f"B modes up to l = {self.about.settings['lmax_template']}. Grey pixels have no data."
        yield Section("maps", "Maps", text, self._picture().figure("µK"))
        if self._residual is not None:
            yield self._residual_section()
        if self.convergence is not None:
            yield convergence_section(self.convergence)

    def _residual_section(self) -> Section:
        figure, (ax,) = panels([""], "$l$", r"$10^6\,C_l^{BB}$ [µK²]")
        l, before, after, error, lensing, forecast, _ = (values[~self.residual.empty] for values in self.residual)
        for index, (name, measured, theory) in enumerate([("before", before, lensing), ("after", after, forecast)]):
            ax.plot(l, 1e6 * theory, color=colour(index))
            ax.plot(l, 1e6 * measured, "o", color=colour(index), label=name)
        points(ax, l, 1e6 * after, 1e6 * error, 1)
        ax.axhline(0, color="0.3", lw=0.8)
        figure.legend(loc="outside right center", frameon=False)
        text = (
            "This map's BB less the model's noise (points), beside the lensing BB and the forecast residual (lines). "
            "Errors are drawn only after delensing; those before are larger. On a cut sky the points are a little low, "
            "as the filter drops the modes that could be E."
        )
        return Section("residual", "Residual spectrum", text, figure, self.tables()[0])

    def _map(self, name: str) -> Array:
        return self._place.as_given(self._maps[name]())

    def _write_map(self, name: str, path: Path) -> None:
        self._place.write(path, self._maps[name](), *_MAPS[name][1:], self.about.settings)

    def _write_residual(self, path: Path) -> None:
        meta = {"unit": "raw C_l^BB in uK^2, less the model's noise", "forecast_share": self._share()}
        write_ecsv(path, self.residual._asdict(), meta=meta | {"settings": self.about.settings})
