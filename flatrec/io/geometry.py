"""Where a patch lies on the sky, and how the pixels of its file relate to the flat grid.

The canonical orientation has RA falling with the column and Dec rising with the row. The grid's x axis points
against the columns and its y axis along the rows, and Q and U (COSMO) refer to those axes.
"""

from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError, unknown
from flatrec.io.projection import Projection

_T = TypeVar("_T")
_ARCMIN = np.pi / 10800
_PROJECTIONS = ("car", "cea", "tan", "zea", "sfl")


class Layout(NamedTuple):
    """What brings the array of a file to the canonical orientation: a transpose, and then two flips."""

    transpose: bool
    row_sign: int
    column_sign: int

    def to_canonical(self, image: Array) -> Array:
        image = image.swapaxes(-1, -2) if self.transpose else image
        return image[..., :: self.row_sign, :: self.column_sign]

    def to_file(self, image: Array) -> Array:
        image = image[..., :: self.row_sign, :: self.column_sign]
        return image.swapaxes(-1, -2) if self.transpose else image

    def swap(self, first: _T, second: _T) -> tuple[_T, _T]:
        """A pair that belongs to rows and columns, from either orientation to the other."""
        return (second, first) if self.transpose else (first, second)

    def file_pixel(self, row: Array, column: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
        """The file's (row, column) for those of a canonical array of this shape."""
        return self.swap(
            row if self.row_sign > 0 else shape[0] - 1 - row, column if self.column_sign > 0 else shape[1] - 1 - column
        )

    def axes(self, row_step: Array, column_step: Array) -> tuple[Array, Array]:
        """One pixel along the grid's y and x, given the steps of the file's rows and columns."""
        row_step, column_step = self.swap(row_step, column_step)
        return self.row_sign * row_step, -self.column_sign * column_step


LAYOUTS = tuple(Layout(*choice) for choice in product((False, True), (1, -1), (1, -1)))


@dataclass(frozen=True)
class Geometry:
    """A patch, as its file describes it. A periodic one is exactly flat, whatever its projection.

    placed: whether the projection is the map's own. A bare array has one only for its pixels' size.
    cut_from: the coordinate system of the sphere that it was cut from, which files that state none then share.
    """

    projection: Projection
    file_shape: tuple[int, int]
    periodic: bool = False
    placed: bool = field(default=True, compare=False)
    cut_from: str | None = field(default=None, compare=False)

    @classmethod
    def patch(
        cls,
        shape: tuple[int, int],
        pixel_arcmin: float | tuple[float, float],
        *,
        centre: tuple[float, float] = (0.0, 0.0),
        projection: str = "CAR",
        periodic: bool = False,
    ) -> Self:
        """(ny, nx) pixels whose true size is (dy, dx) at the `centre`, which is (RA, Dec) in degrees."""
        if projection.lower() not in _PROJECTIONS:
            raise unknown("projection", projection, _PROJECTIONS)
        code, (ny, nx), (ra, dec) = projection.upper(), map(int, shape), map(float, centre)
        dy, dx = (side / 60 for side in pixel_sides(pixel_arcmin))
        if min(ny, nx) < 1 or not (np.isfinite(ra) and abs(dec) <= 90):
            raise InputError(f"A patch needs some pixels and |Dec| ≤ 90°, not shape {shape}, centre {centre}.")
        cards: dict[str, Any] = {"CRVAL1": ra % 360, "CRVAL2": dec, "CRPIX2": (ny + 1) / 2}
        if code not in ("TAN", "ZEA"):
            # With the reference off the equator these would be oblique, and rows not of constant Dec.
            height, reach, cos = dec, 90.0, 1.0 if periodic else float(np.cos(np.radians(dec)))
            if code == "CEA":
                height, reach, dy = np.degrees(np.sin(np.radians(dec))), np.degrees(1), dy * cos
                cards["PV2_1"] = 1.0
            dx = dx if code == "SFL" else dx / cos
            if not periodic and (abs(height) + dy * ny / 2 > reach or dx * nx > 360):
                raise InputError(f"This {code} patch runs over a pole. Make it smaller, or use ZEA.")
            cards |= {"CRVAL2": 0.0, "CRPIX2": float((ny + 1) / 2 - height / dy)}
        cards |= {"CTYPE1": f"RA---{code}", "CTYPE2": f"DEC--{code}", "CUNIT1": "deg", "CUNIT2": "deg"}
        cards |= {"CRPIX1": (nx + 1) / 2, "CDELT1": -dx, "CDELT2": dy, "RADESYS": "ICRS"}
        return cls(Projection(tuple(sorted(cards.items()))), (ny, nx), periodic)

    @cached_property
    def layout(self) -> Layout:
        """Of the four that do not mirror the sky, the one whose y axis is closest to north at the centre."""
        steps = self._central_steps()

        def merit(layout: Layout) -> tuple[bool, float]:
            y, x = layout.axes(*steps)
            return bool((y / x).imag > 0), round(float((x / abs(x) - 1j * y / abs(y)).real), 6)

        return max(LAYOUTS, key=merit)

    @property
    def shape(self) -> tuple[int, int]:
        """(ny, nx)."""
        return self.layout.swap(*self.file_shape)

    @cached_property
    def pixel_arcmin(self) -> tuple[float, float]:
        """(dy, dx): the true size at the centre, or CDELT for a periodic patch."""
        sides = self.projection.nominal_arcmin
        if not self.periodic:
            true = np.abs(self._central_steps()) / _ARCMIN
            # Where the header's value is the true one, keep it free of the differences' rounding.
            sides = np.where(abs(true / sides - 1) < 1e-7, sides, true)
        return self.layout.swap(*(float(f"{side:.13g}") for side in sides))

    @cached_property
    def flatness(self) -> float:
        """The largest fraction by which a length on the sky, in any direction, departs from the grid's."""
        if self.periodic:
            return 0.0
        y, x = self._axes(*np.meshgrid(*(np.linspace(0, n - 1, 33) for n in self.shape)))
        # The singular values of the 2 × 2 Jacobian are its conformal part plus and minus its shear.
        scale, shear = abs(x - 1j * y) / 2, abs(x + 1j * y) / 2
        return float(np.nan_to_num(abs(scale - 1) + shear, nan=1.0).max())

    def sky_positions(self) -> tuple[Array, Array]:
        """(RA, Dec) in radians, each (ny, nx); longitude and latitude if the file's axes are galactic."""
        row, column = np.indices(self.shape)
        return self.projection.sky(*self.layout.file_pixel(row, column, self.shape))

    def axis_angle(self, rows: Array, columns: Array) -> Array:
        """Radians from east toward north to the grid's x axis, (rows, columns), at those canonical pixels.

        Under shear it is the rotation nearest to the Jacobian.
        """
        y, x = self._axes(*np.meshgrid(rows, columns, indexing="ij"))
        return np.nan_to_num(np.angle(x - 1j * y))

    @property
    def follows_north(self) -> bool:
        """Whether the grid's axes point east and north everywhere, so that `to_grid` changes nothing."""
        return self.periodic or bool(abs(self.axis_angle(*(np.linspace(0, n - 1, 8) for n in self.shape))).max() < 1e-7)

    @property
    def quarter_turned(self) -> bool:
        """Whether the grid's y runs along the file's longitude axis, as it does where north is nearer to that."""
        return self.layout.transpose != self.projection.latitude_first

    def to_grid(self, tqu: Array) -> Array:
        """A copy of canonical maps (n, ny, nx), with Q and U turned from local north to the grid's axes."""
        return self._rotated(tqu, -1)

    def to_north(self, tqu: Array) -> Array:
        """The inverse of `to_grid`."""
        return self._rotated(tqu, 1)

    def _rotated(self, tqu: Array, sign: int) -> Array:
        result = np.array(tqu, dtype=np.result_type(tqu, np.float32), order="C")
        if result.shape[-2:] != self.shape:
            raise InputError(f"Maps of shape {result.shape} do not fit a patch of {self.shape} pixels.")
        if result.ndim > 2 and result.shape[-3] > 1 and (angle := _grid_angle(self)) is not None:
            # Q + iU goes as exp(2iψ), and a direction at ψ from east lies at ψ − angle from the x axis.
            turned = (result[..., -2, :, :] + 1j * result[..., -1, :, :]) * np.exp(2j * sign * angle)
            result[..., -2, :, :], result[..., -1, :, :] = turned.real, turned.imag
        return result

    def _central_steps(self) -> tuple[Array, Array]:
        centre = [np.array((n - 1) / 2) for n in self.file_shape]
        steps = self.projection.steps(*centre)
        latitude = self.projection.sky(*centre)[1]
        if not (abs((steps[0] * steps[1].conjugate()).imag) > 0 and abs(latitude) <= np.pi / 2):
            raise InputError("The map's WCS puts its centre off the sky. Check CRPIX, CRVAL and CDELT.")
        return steps

    def _axes(self, row: Array, column: Array) -> tuple[Array, Array]:
        """The grid's unit y and x as east + i·north, at canonical pixels: i and 1 if the sky were flat."""
        y, x = self.layout.axes(*self.projection.steps(*self.layout.file_pixel(row, column, self.shape)))
        return y / (self.pixel_arcmin[0] * _ARCMIN), x / (self.pixel_arcmin[1] * _ARCMIN)


def pixel_sides(pixel_arcmin: float | tuple[float, float]) -> tuple[float, float]:
    """(dy, dx), from one size or two."""
    sides = np.atleast_1d(pixel_arcmin)
    if sides.shape not in ((1,), (2,)) or sides.dtype.kind not in "iuf" or not (0 < sides.min() <= sides.max() < 1e4):
        raise InputError(f"A pixel is a positive size in arcmin, or (dy, dx), not {pixel_arcmin!r}.")
    return float(sides[0]), float(sides[-1])


@lru_cache(maxsize=1)
def _grid_angle(geometry: Geometry) -> Array | None:
    """The angle at every pixel, or None if the grid's axes point east and north everywhere."""
    ny, nx = geometry.shape
    if geometry.follows_north:
        return None
    # In strips, since the differences need many temporaries.
    strips = np.array_split(np.arange(ny), min(ny, 1 + ny * nx // 2**16))
    return np.concatenate([geometry.axis_angle(rows, np.arange(nx)) for rows in strips])
