"""A stack as a result."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.io.geometry import Geometry
from flatrec.io.store.output import read_ecsv, write_ecsv
from flatrec.maps.place import Place, read_written
from flatrec.report.page import About, Section, Table
from flatrec.report.plots import colour, panels, points
from flatrec.report.result import Drawn, Files, Result

_COLUMNS = ("model", "mean_field", "curl", "curl_error")
_HEADER = ("amplitude", "amplitude_error", "mass", "mass_error", "curl_probability", "objects", "near_mask", "off_map")
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Stack(Result):
    """The mean κ around the objects, in rings between `edges` in arcmin. It holds the multipoles from about 200 up.

    kappa, covariance: the profile, less the `mean_field` of random positions.
    model: the fitted halo or template, with the same multipoles.
    curl, curl_error, curl_probability: the same stack of the field rotation, and its PTE; None with no curl twin.
    amplitude: of the template, or of the halo that the filter was made for.
    mass: M200c in solar masses, if there is no template.
    objects, near_mask, off_map: how many were stacked, left out near a hole or an edge, and not on the data.
    image: the stacked κ out to the last edge, with north up and east to the left when its first row is the lowest.
    """

    MARK = "profile.ecsv"
    FILES = (MARK, "profile_covariance.ecsv", "stack.fits")

    edges: Array
    kappa: Array
    covariance: Array
    model: Array
    mean_field: Array
    curl: Array | None
    curl_error: Array | None
    curl_probability: float | None
    amplitude: float
    amplitude_error: float
    mass: float | None
    mass_error: float | None
    objects: int
    near_mask: int
    off_map: int
    image: Array = field(repr=False)
    told: About = field(repr=False)
    about: About = field(init=False, repr=False)

    def __post_init__(self) -> None:
        lead = f"The template's amplitude is {_with_error(self.amplitude, self.amplitude_error)}."
        if self.mass is not None and self.mass_error is not None:
            lead = f"M200c is {_in_powers_of_ten(self.mass, self.mass_error)} solar masses."
        if self.curl_probability is not None:
            lead += f" The curl null test has a PTE of {self.curl_probability:.2g}."
        lead += (
            f" {self.objects} objects are stacked; {self.near_mask} near a hole or an edge are left out, "
            f"and {self.off_map} that are masked or off the map."
        )
        object.__setattr__(self, "about", replace(self.told, lead=lead))

    @property
    def radius(self) -> Array:
        """Each ring's mean radius in arcmin."""
        return 2 / 3 * np.diff(self.edges**3) / np.diff(self.edges**2)

    @property
    def error(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    def files(self) -> Files:
        columns = {"radius": self.radius, "kappa": self.kappa, "error": self.error}
        columns |= {"radius_min": self.edges[:-1], "radius_max": self.edges[1:]}
        columns |= {name: getattr(self, name) for name in _COLUMNS if getattr(self, name) is not None}
        meta = {"settings": self.about.settings}
        header = {name: getattr(self, name) for name in _HEADER} | {"unit": "radius in arcmin, mass in solar masses"}
        rings = {f"ring_{number}": row for number, row in enumerate(self.covariance)}
        place = Place.of(Geometry.patch((len(self.image),) * 2, self._pixel, projection="TAN"))
        return {
            self.FILES[0]: partial(write_ecsv, columns=columns, meta=header | meta),
            self.FILES[1]: partial(write_ecsv, columns=rings, meta=meta),
            self.FILES[2]: lambda path: place.write(path, self.image, "stacked convergence", "", self.about.settings),
        }

    @classmethod
    def load(cls, folder: Path, drawn: Drawn) -> Self:
        (table, meta), (rings, _) = (read_ecsv(folder / name) for name in cls.FILES[:2])
        values: dict = {name: table.get(name) for name in _COLUMNS} | {name: meta[name] for name in _HEADER}
        return cls(
            edges=np.append(table["radius_min"], table["radius_max"][-1]),
            kappa=table["kappa"],
            covariance=np.array(list(rings.values())),
            image=read_written(folder, [cls.FILES[2]], []).maps[cls.FILES[2]],
            told=drawn.of_run(meta["settings"]).about(About("Stack", settings=meta["settings"])),
            **values,
        )

    def tables(self) -> list[Table]:
        rows = [
            [
                f"{self.edges[i]:.3g} to {self.edges[i + 1]:.3g}",
                f"{self.kappa[i]:.4f} ± {self.error[i]:.4f}",
                f"{self.model[i]:.4f}",
            ]
            for i in range(self.kappa.size)
        ]
        if self.curl is not None and self.curl_error is not None:
            for row, value, error in zip(rows, self.curl, self.curl_error, strict=True):
                row.append(f"{value:+.4f} ± {error:.4f}")
        return [Table(["Radius [arcmin]", "κ", "Fit", "Curl"][: len(rows[0])], rows)]

    def sections(self) -> Iterator[Section]:
        figure, (ax,) = panels([""], "radius [arcmin]", "κ")
        ax.plot(self.radius, self.model, color="k", lw=1, label="fit")
        ax.plot(self.radius, self.mean_field, ":", color=colour(2), label="mean field, subtracted")
        points(ax, self.radius, self.kappa, self.error, label="stack")
        if self.curl is not None and self.curl_error is not None:
            points(ax, self.radius + self.edges[1] / 15, self.curl, self.curl_error, 1, open=True, label="curl")
        ax.legend(frameon=False)
        text = "The data and the fit have the same multipoles. Neighbouring rings are correlated."
        yield Section("profile", "Radial profile", text, figure, self.tables()[0])
        figure, (ax,) = panels([""], "east [arcmin]", "north [arcmin]")
        peak, reach = abs(self.image).max(), self.edges[-1] + self._pixel / 2
        shown = ax.imshow(
            self.image, "RdBu_r", vmin=-peak, vmax=peak, origin="lower", extent=(reach, -reach, -reach, reach)
        )
        figure.colorbar(shown, label="κ")
        yield Section("stack", "Stacked image", "The objects are at its centre.", figure)

    @property
    def _pixel(self) -> float:
        return 2 * self.edges[-1] / (len(self.image) - 1)


def _with_error(value: float, error: float) -> str:
    """The error to two figures, and the value to the same place."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.3g} ± {error:.2g}"
    decimals = 1 - math.floor(math.log10(float(f"{error:.2g}")))
    return " ± ".join(f"{round(number, decimals):z.{max(decimals, 0)}f}" for number in (value, error))


def _in_powers_of_ten(value: float, error: float) -> str:
    """As in (1.5 ± 1.2) × 10¹⁶. The larger of the two sets the power."""
    largest = max(abs(value), error)
    if not 0 < largest < math.inf:
        return _with_error(value, error)
    power = math.floor(math.log10(largest))
    return f"({_with_error(value / 10**power, error / 10**power)}) × 10{str(power).translate(_SUPERSCRIPTS)}"
