"""Delensed maps as a result."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.delensing.spectra import BSpectra, Residual, TensorRatio
from flatrec.errors import InputError
from flatrec.io.store.output import read_ecsv, write_ecsv
from flatrec.io.store.records import Record
from flatrec.lazy import Lazy
from flatrec.maps.place import Place, SpherePlace, read_written
from flatrec.reconstruct.report import convergence_section
from flatrec.reconstruct.result import CONVERGENCE, read_convergence
from flatrec.report.page import About, Section, Table
from flatrec.report.picture import Picture
from flatrec.report.plots import colour, panels, points
from flatrec.report.result import Drawn, Files, Result

RESIDUAL = "residual.ecsv"
_MATRICES = {"windows": "residual_windows.ecsv", "covariance": "residual_covariance.ecsv"}
_STAGES = ("before", "after")
_MAPS = {
    "wiener": ("phi_wiener.fits", "Wiener-filtered lensing potential", ""),
    "template": ("template.fits", "Q and U of the lensing B template, with the beam", "uK"),
    "delensed": ("delensed.fits", "Q and U less the template", "uK"),
    "remapped": ("remapped.fits", "maps delensed by inverse remapping", "uK"),
}


@dataclass(frozen=True, eq=False)
class Delensing(Result):
    """The result of delensing. Maps are in µK and COSMO, and are like the input; each is made when asked for.

    `tensors` has `r`, `r_error`, `r_lensed` and `r_lensed_error` if there were simulations, and is otherwise None.
    `convergence` is the record of the estimator "map", and otherwise None.
    """

    MARK = "template.fits"
    FILES = ("phi_wiener.fits", MARK, "delensed.fits", RESIDUAL)
    OPTIONAL = ("remapped.fits", *_MATRICES.values(), CONVERGENCE, "convergence.png")

    _maps: Mapping[str, Lazy[Array]] = field(repr=False)
    _place: Place | SpherePlace = field(repr=False)
    _about: Lazy[About] = field(repr=False)
    _share: Lazy[float] = field(repr=False)
    _residual: Lazy[Residual] | None = field(repr=False)
    _spectra: Lazy[BSpectra] | None = field(repr=False)
    tensors: TensorRatio | None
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

    @property
    def spectra(self) -> BSpectra:
        """The bandpowers of `residual` and those of the template, with all their errors, windows and covariances."""
        if self._spectra is None:
            raise InputError("This result has no B spectra: B starts above lmax_template, or they were not written.")
        return self._spectra()

    def files(self) -> Files:
        files: Files = {_MAPS[name][0]: partial(self._write_map, name) for name in self._maps}
        if self._residual is not None:
            files[RESIDUAL] = self._write_residual
        if self._spectra is not None:
            files |= {name: partial(self._write_matrices, kind) for kind, name in _MATRICES.items()}
        if self.convergence is not None:
            files[CONVERGENCE] = partial(write_ecsv, columns=self.convergence, meta={"settings": self.about.settings})
        return files

    def drawn(self) -> list[Record | None]:
        return [self._picture()]

    @classmethod
    def load(cls, folder: Path, drawn: Drawn) -> Self:
        *needed, remapped = (file for file, *_ in _MAPS.values())
        maps, place, settings = read_written(folder, needed, [remapped])
        drawn, residual, spectra, tensors, share = drawn.of_run(settings), None, None, None, np.nan
        if (folder / RESIDUAL).exists():
            columns, meta = read_ecsv(folder / RESIDUAL)
            residual, share = Lazy.of(Residual(*(columns[name] for name in Residual._fields))), meta["forecast_share"]
            tensors = TensorRatio(*(meta[name] for name in TensorRatio._fields)) if "r" in meta else None
            if "template" in columns:
                for kind, name in _MATRICES.items():
                    matrices = read_ecsv(folder / name)[0]
                    for stage in _STAGES:
                        columns[f"{kind}_{stage}"] = np.array(
                            [matrices[key] for key in matrices if key.startswith(stage)]
                        )
                spectra = Lazy.of(BSpectra.of(columns))
        shown = dict(zip(("Q of the template", "U of the template"), maps[cls.MARK], strict=True))
        return cls(
            {name: Lazy.of(maps[file]) for name, (file, *_) in _MAPS.items() if file in maps},
            place,
            Lazy.of(drawn.about(About(f"Delensing of {settings['maps']}", settings=settings))),
            Lazy.of(share),
            residual,
            spectra,
            tensors,
            Lazy.of(drawn.record(Picture) or Picture.of_written(shown, place)),
            read_convergence(folder),
        )

    def tables(self) -> list[Table]:
        if self._residual is None:
            return []
        residual, header = self.residual, ["l", "10⁶ (BB − noise) [µK²]: before", "lensing", "after", "forecast"]
        columns = [_cells(residual.before), _cells(residual.lensing), _cells(residual.after, residual.error)]
        columns.append(_cells(residual.forecast))
        bins = [f"{l:.0f}" for l in residual.l]
        if self._spectra is not None:
            spectra, header = self.spectra, [*header, "template", "its cross-spectrum"]
            columns[0] = _cells(spectra.before, spectra.before_error)
            columns += [_cells(spectra.template, spectra.template_error), _cells(spectra.cross, spectra.cross_error)]
            bins = [f"{low:.0f} to {high:.0f}" for low, high in zip(spectra.l_min, spectra.l_max, strict=True)]
        rows = [
            [label, *(["empty"] + [""] * (len(cells) - 1) if empty else cells)]
            for label, empty, *cells in zip(bins, residual.empty, *columns, strict=True)
        ]
        return [Table(header, rows)]

    def sections(self) -> Iterator[Section]:
        text = f"B modes up to l = {self.about.settings['lmax_template']}. Grey pixels have no data."
        yield Section("maps", "Maps", text, self._picture().drawing("µK"))
        if self._residual is not None:
            yield self._residual_section()
        if self.convergence is not None:
            yield convergence_section(self.convergence)

    def _residual_section(self) -> Section:
        figure, (ax,) = panels([""], "$l$", r"$10^6\,C_l^{BB}$ [µK²]")
        l, before, after, error, lensing, forecast, _ = (values[~self.residual.empty] for values in self.residual)
        ax.plot(l, 1e6 * lensing, color=colour(0))
        ax.plot(l, 1e6 * forecast, color=colour(1))
        points(ax, l, 1e6 * after, 1e6 * error, 1, label="after")
        if self._spectra is None:
            ax.plot(l, 1e6 * before, "o", color=colour(0), label="before")
        else:
            spectra, kept = self.spectra, ~self.residual.empty
            points(ax, l - 2, 1e6 * before, 1e6 * spectra.before_error[kept], 0, label="before")
            points(
                ax,
                l + 2,
                1e6 * spectra.cross[kept],
                1e6 * spectra.cross_error[kept],
                2,
                open=True,
                label="template × data",
            )
            if spectra.simulated is not None:
                ax.plot(l, 1e6 * spectra.simulated[kept], "--", color=colour(1), label="simulations, r = 0")
        ax.axhline(0, color="0.3", lw=0.8)
        figure.set_size_inches(8.5, 4)
        figure.legend(loc="outside right center", frameon=False)
        text = (
            "This map's BB less its noise and the E that leaks (points), beside the lensing BB and the forecast "
            "residual (lines). The forecast knows of no edges, near which less is delensed."
        )
        return Section("residual", "Residual spectrum", text, figure, self.tables()[0])

    def _map(self, name: str) -> Array:
        return self._place.as_given(self._maps[name]())

    def _write_map(self, name: str, path: Path) -> None:
        self._place.write(path, self._maps[name](), *_MAPS[name][1:], self.about.settings)

    def _write_residual(self, path: Path) -> None:
        meta = {"unit": "raw C_l^BB in uK^2, less the model's noise", "forecast_share": self._share()}
        meta |= self.tensors._asdict() if self.tensors else {}
        more = (
            {name: values for name, values in self.spectra.arrays.items() if values.ndim == 1} if self._spectra else {}
        )
        write_ecsv(path, self.residual._asdict() | more, meta=meta | {"settings": self.about.settings})

    def _write_matrices(self, kind: str, path: Path) -> None:
        """A column for each bin, before delensing and after."""
        matrices = {stage: getattr(self.spectra, f"{kind}_{stage}") for stage in _STAGES}
        columns = {f"{stage}_{number}": row for stage, rows in matrices.items() for number, row in enumerate(rows)}
        rows = {"l": np.arange(matrices["after"].shape[1])} if kind == "windows" else {}
        write_ecsv(path, rows | columns, meta={"settings": self.about.settings})


def _cells(values: Array, errors: Array | None = None) -> list[str]:
    return [
        f"{1e6 * value:.3f}" + ("" if errors is None else f" ± {1e6 * errors[i]:.3f}") for i, value in enumerate(values)
    ]
