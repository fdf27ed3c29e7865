"""Holes for the sources of a catalogue, and for those that are found in the maps."""

from dataclasses import replace

import numpy as np

from flatrec.arrays import Array
from flatrec.diagnostics.masking import source_mask, source_radius
from flatrec.diagnostics.remedies import find_sources
from flatrec.errors import InputError
from flatrec.filtering.model import Covariance
from flatrec.instrument.footprint import Footprint
from flatrec.io.catalogues.catalogue import Catalogue, catalogue_pixels, read_catalogue
from flatrec.io.geometry import Geometry
from flatrec.observation.observation import Observation
from flatrec.options.maps import Reading
from flatrec.sky.grid import Grid
from flatrec.solvers.analysis import Analysis


def source_catalogue(reading: Reading) -> Catalogue | None:
    if reading.source_catalogue is None:
        return None
    return read_catalogue(reading.source_catalogue, reading.source_columns, ["radius"])


def without_sources(observation: Observation, analysis: Analysis, reading: Reading) -> tuple[Observation, Analysis]:
    """Both with holes: first at the sources of the catalogue, and then at any that are found."""
    if reading.source_catalogue is not None and not observation.is_placed:
        raise InputError("A catalogue needs the map's place on the sky. Give a FITS file with a WCS.")
    if (catalogue := source_catalogue(reading)) is not None:
        geometry = observation.place.geometry
        rows, columns = catalogue_pixels(catalogue, geometry)
        height, width = geometry.shape
        inside = (abs(2 * rows + 1 - height) < height) & (abs(2 * columns + 1 - width) < width)
        coverage = catalogue_holes(catalogue, geometry, analysis.coverage, analysis.covariance, reading)
        notes = catalogue.note, masked_note(catalogue, int(inside.sum()))
        observation = replace(observation, footprint=coverage, origin=observation.origin.noting(*notes))
        analysis = replace(analysis, coverage=coverage)
    if reading.mask_sources:
        found = find_sources(observation.maps, analysis.footprint, analysis.covariance)
        rows, columns, radii = np.reshape([(each.row, each.column, each.radius) for each in found], (-1, 3)).T
        coverage = _holed(analysis.coverage, rows, columns, reading.source_radius or radii)
        observation = replace(observation, footprint=coverage, origin=observation.origin.noting(found_note(len(found))))
        analysis = replace(analysis, coverage=coverage)
    return observation, analysis


def catalogue_holes(
    catalogue: Catalogue, geometry: Geometry, footprint: Footprint, covariance: Covariance, reading: Reading
) -> Footprint:
    rows, columns = catalogue_pixels(catalogue, geometry)
    return _holed(footprint, rows, columns, hole_radii(catalogue, footprint.grid, covariance, reading))


def hole_radii(catalogue: Catalogue, grid: Grid, covariance: Covariance, reading: Reading) -> Array:
    """In arcmin: the option's, or else the table's, or else that which the beam and these pixels need."""
    if reading.source_radius:
        return np.full(len(catalogue), reading.source_radius)
    usual = np.full(len(catalogue), source_radius(grid, covariance))
    return usual if catalogue.radius is None else np.where(np.isnan(catalogue.radius), usual, catalogue.radius)


def masked_note(catalogue: Catalogue, on_map: int) -> str:
    return f"Of the catalogue's {len(catalogue)} sources, {on_map} are on the map, and are masked."


def found_note(count: int) -> str:
    return f"{count} source(s) above 6σ were found, and are masked."


def _holed(footprint: Footprint, rows: Array, columns: Array, radii: Array | float) -> Footprint:
    kept = source_mask(footprint.grid, rows, columns, radii, periodic=footprint.periodic)
    return replace(footprint, mask=kept if footprint.mask is None else kept * footprint.mask)
