"""A wide map with its analysis: for each tile, the observation and the analysis that any solver takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np

from flatrec.arrays import Array
from flatrec.diagnostics.remedies import corrected_experiment, corrected_footprint, corrected_maps
from flatrec.errors import InputError
from flatrec.instrument.choice import experiment_of
from flatrec.instrument.coverage import NOT_FLAT, files_in
from flatrec.instrument.footprint import GAP_ARCMIN, Footprint
from flatrec.io.healpix import Healpix
from flatrec.io.maps import read_geometry
from flatrec.io.options import paths_among
from flatrec.io.place import SpherePlace
from flatrec.io.sphere import Sphere, is_sphere
from flatrec.options.analysis import Estimation
from flatrec.options.declare import Given, Settings
from flatrec.options.kinds import Images
from flatrec.options.maps import Corrections, Reading, Tiling
from flatrec.options.names import Name
from flatrec.reconstruct.analysis import Analysis
from flatrec.reconstruct.checks import without_sources
from flatrec.reconstruct.observation import Observation, Reader, on_band
from flatrec.sky.curve import fingerprint
from flatrec.sky.grid import ARCMIN, Grid
from flatrec.sky.memory import require_memory
from flatrec.tiling.image import WideImage
from flatrec.tiling.layout import TILE, Tile, layout
from flatrec.tiling.sphere import WholeSphere

Source = WideImage | WholeSphere

_HEADROOM = 1.6  # of a tile's band over lmax, which keeps the ringing of its cut from the multipoles in use
_SPREAD = 60  # a tile's weight mixes multipoles of φ this far apart
_PASSED = 0.98  # of a tile's Nyquist frequency
_WIDE = 0.8 * NOT_FLAT  # the departure from flatness that costs about 1 % of the response


def needs_tiles(maps: Images, given: Given) -> bool:
    """From the headers alone."""
    reading, tile, files = Reading.take(given), Tiling.take(given).tile, files_in(maps)
    if tile == 0 or reading.periodic or not (files or hasattr(maps, "wcs")):
        return False
    if is_sphere(first := _listed(maps)[0]):
        return reading.region is None
    geometry = read_geometry(first, region=reading.region, pixel_arcmin=reading.pixel)
    return geometry.placed and not geometry.periodic and (tile is not None or geometry.flatness > _WIDE)


@dataclass(frozen=True, eq=False)
class Tiled:
    """`model` is the analysis of a tile with no mask, at the survey's mean depth: all tiles are normalised to that.

    corrections: those that each tile still needs. A wide image has had them as it was read.
    """

    source: Source
    tiles: tuple[Tile, ...]
    limit: float
    model: Analysis
    reading: Reading
    corrections: Corrections
    mean_ivar: Array | None
    area: float
    described: Settings
    notes: tuple[str, ...]
    inputs: tuple[Path, ...]

    @classmethod
    def read(cls, maps: Images, given: Given, name: Name) -> Self:
        reading, corrections, size = Reading.take(given), Corrections.take(given), Tiling.take(given).tile or TILE
        experiment, fields = corrected_experiment(experiment_of(given), corrections), Estimation.take(given).fields
        if len(reading.noise_split):
            raise InputError("Noise is measured from splits on one flat patch. Cut one with --region.")
        last = max(experiment.range(field)[1] for field in experiment.fields)
        last = max(last, given.get("lmax_phi") or 0)
        sources = _listed(maps)
        source: Source
        if is_sphere(sources[0]):
            if corrections.apodized or reading.mask_sources or reading.source_catalogue is not None:
                raise InputError(
                    "A whole sphere is resampled before an apodization could be undone, or a source masked. "
                    "Divide the maps by their mask, and put holes for the sources in --mask; or cut a --region."
                )
            source, stokes = _sphere(sources, reading, fields, last, given.get("threads", 1))
            limit, notes = float(source.sphere.band.limit), source.sphere.notes
            experiment = on_band(experiment, source.sphere.band)
            pixel, left = reading.pixel[0] if reading.pixel else _PASSED * np.pi / limit / ARCMIN, corrections
        else:
            whole = Reader(reading, None, fields, corrections)([maps])
            if not (whole.place.header and whole.place.header.placed) or whole.place.periodic:
                raise InputError("Tiles need a map with its place on the sky. Give a FITS file with a WCS, or HEALPix.")
            # Holes go in before the band is cut, or a source would ring beyond its own.
            flat = Analysis.of({**given, "fields": whole.stokes}, whole.footprint, experiment, (name,))
            whole = without_sources(whole, flat, reading)[0]
            source, stokes, notes, left = WideImage.of(whole), whole.stokes, whole.notes, Corrections()
            if whole.footprint.anisotropy is not None:
                notes = (*notes, "In tiles, Q and U both take their mean depth, with no correlation.")
            limit = min(_HEADROOM * last, _PASSED * source.finest_band)
            if limit <= last:
                raise InputError(f"lmax = {last} is past the pixels' Nyquist frequency. Keep it below {limit:.0f}.")
            pixel = _PASSED * np.pi / limit / ARCMIN
        pixel = float(f"{pixel:.4g}")
        tiles = [replace(tile, frame=source.frame) for tile in layout(*source.samples(), size, pixel)]
        patch = Footprint(Grid(tiles[0].geometry.shape, pixel), periodic=False)
        model = Analysis.of(
            {"gap_arcmin": GAP_ARCMIN, "block": 1, **given, "fields": stokes}, patch, experiment, (name,)
        )
        files = [Path(str(path)) for path in files_in(maps)]
        named = {"maps": ", ".join(path.name for path in files) or "the maps", **corrections.stored, "tile": size}
        inputs = (*files, *paths_among(vars(reading), Reading.declared()))
        return cls(source, tuple(tiles), limit, model, reading, left, None, 0, named, tuple(notes), inputs).surveyed()

    def surveyed(self) -> Self:
        """With the observed area and the mean depth, and without the tiles that have no data."""
        area, weight, held, relative = 0.0, np.zeros(()), [], self.reading.relative_ivar
        for tile in self.tiles:
            if (footprint := self.source.footprint(tile)) is None:
                continue
            footprint = corrected_footprint(footprint, self.corrections, str(self.model.stokes))
            share = tile.weight(tile.directions()) * footprint.seen
            if share.any():
                held.append(tile)
                area, relative = area + share.sum(), relative or footprint.relative
                weight = weight + (0 if footprint.ivar is None else np.sum(share * footprint.ivar, axis=(1, 2)))
        if not held:
            raise InputError("Every pixel is masked. The mask and ivar must be positive where there are data.")
        grid, model, mean = self.model.coverage.grid, self.model, weight / area if weight.ndim else None
        if mean is not None and not relative:
            level = Footprint(Grid(4, grid.pixel_arcmin), ivar=mean[:, None, None] * np.ones((4, 4)))
            model = replace(model, experiment=level.calibrated(model.experiment, model.covariance.fields))
        described = self.described | {"data": fingerprint(self.source.sample(), np.append(weight, area))}
        return replace(
            self, tiles=tuple(held), model=model, mean_ivar=mean, area=area * grid.pixel_area, described=described
        )

    def saved(self, folder: Path) -> Self:
        return replace(self, source=self.source.saved(folder))

    @cached_property
    def settings(self) -> Settings:
        own = {name: value for name, value in self.model.settings.items() if name != "block"}
        sources = {name: value for name, value in self.reading.stored.items() if "source" in name}
        footprint = {
            "footprint": "tiles" if self.mean_ivar is None else "tiles, ivar",
            "area": float(f"{self.area:.6g}"),
        }
        return self.described | own | sources | footprint

    def resumed(self, begun: Settings) -> Self:
        return self

    def describe(self) -> str:
        return (
            f"{str(self.model.stokes).upper()} over {self.area / np.radians(1) ** 2:,.1f} deg², in {len(self.tiles)} "
            f"flat tile(s) with pixels of {self.tiles[0].pixel_arcmin:g} arcmin, which are joined on the sphere."
        )

    def tile(self, number: int) -> tuple[Observation, Analysis]:
        tile, model = self.tiles[number], self.model
        observation = self.source.observed(tile, self.limit)
        footprint = corrected_footprint(observation.footprint, self.corrections, observation.stokes)
        maps = corrected_maps(observation.maps, footprint, self.corrections)
        if footprint.ivar is not None:
            # The model's noise is that of the mean depth, so this sets the level whether or not ivar had one.
            footprint = replace(footprint, mean_ivar=self.mean_ivar, relative=True)
        observation = replace(observation, maps=maps, footprint=footprint, corrections=Corrections.take(self.described))
        method = replace(model.method, lmax_phi=min(model.lmax_phi + _SPREAD, int(self.limit)))
        analysis = replace(model, coverage=footprint, method=method, pixels=self.source.pixels_at(tile))
        # The image's holes are round only at its centre.
        return without_sources(observation, analysis, replace(self.reading, mask_sources=False))


def _listed(images: Images | None) -> Sequence[Any]:
    return [] if images is None else files_in(images) or [images]


def _sphere(
    sources: Sequence[Any], reading: Reading, fields: str | None, last: int, threads: int
) -> tuple[WholeSphere, str]:
    if reading.region is not None:
        raise InputError("A region of a HEALPix map is one flat patch. Leave out tile, or mask the rest of the sphere.")
    pixel = reading.pixel or _PASSED * np.pi / (_HEADROOM * last) / ARCMIN
    require_memory(200 * (np.pi / (np.max(pixel) * ARCMIN)) ** 2, "Resampling this sphere", "Lower lmax.")
    masks, ivar = _listed(reading.mask), _listed(reading.ivar)
    named: dict = {"unit": reading.unit, "convention": reading.convention, "system": reading.system}
    sphere = Sphere.open(
        sources, masks=masks, ivar=ivar, mmax=reading.mmax, pixel_arcmin=pixel, threads=threads, **named
    )
    have = {1: "t", 2: "qu", 3: "tqu"}[len(sphere.signal.rings)]
    if (stokes := fields or have) not in have:
        raise InputError(
            f"The map has only {have.upper()}, but {stokes.upper()} is to be used. Add the rest, or set fields."
        )
    pixels = sphere.pixels or Healpix(2 ** int(np.ceil(np.log2(last / 2))), False, sphere.signal.system)
    return WholeSphere(sphere, slice(have.index(stokes), have.index(stokes) + len(stokes)), SpherePlace(pixels)), stokes
