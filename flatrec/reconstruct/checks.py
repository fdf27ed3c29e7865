"""An observation against its analysis: what is wrong with the maps, and the sources to mask."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from flatrec.arrays import Array
from flatrec.diagnostics.diagnose import diagnose
from flatrec.diagnostics.masking import outside, source_mask, source_radius
from flatrec.diagnostics.remedies import find_sources
from flatrec.diagnostics.report import Check, Mask
from flatrec.diagnostics.result import Diagnosis
from flatrec.errors import InputError
from flatrec.instrument.choice import experiment_of
from flatrec.instrument.experiment import Experiment
from flatrec.io.catalogue import catalogue_pixels, pixel_positions, read_catalogue
from flatrec.io.options import read_options
from flatrec.options.analysis import Estimation
from flatrec.options.declare import Given, declarations
from flatrec.options.kinds import Images, Value
from flatrec.options.maps import Corrections, Reading
from flatrec.options.names import GMV, Name
from flatrec.reconstruct.analysis import Analysis
from flatrec.reconstruct.observation import Observation, Reader
from flatrec.reconstruct.plausibility import gross_faults
from flatrec.report.picture import Picture
from flatrec.sky.spectra import Spectra

_UNRECORDED = {"estimator", "weights", "filter", "precision", "gap_arcmin", "lmax_magnification", "shared_noise"}


def check(
    maps: Images,
    spectra: Spectra,
    experiment: Experiment,
    *,
    pixel_arcmin: float | tuple[float, float] | None = None,
    mask: Images | None = None,
    ivar: Images | None = None,
    periodic: bool = False,
    fields: str | None = None,
    **more: Value,
) -> Check:
    """Compare T, (Q, U) or (T, Q, U) with their model: files, a pixell map, or an array with its `pixel_arcmin`.

    The arguments are those of `Reconstructor.for_map`; `more` are the other options of `flatrec check`.
    """
    given = read_options(None, declarations(Reading, Corrections), more)
    given = {"pixel": pixel_arcmin, "mask": mask, "ivar": ivar, "periodic": periodic, "fields": fields} | given
    return checked(*opened(given | {"spectra": spectra, "experiment": experiment}, GMV, [maps]))


def opened(
    given: Given, name: Name, versions: Sequence[Images], cleaned: Images | None = None
) -> tuple[Observation, Analysis]:
    """Maps and their analysis, from a command's options."""
    experiment, reading = experiment_of(given), Reading.take(given)
    observation = Reader(reading, None, Estimation.take(given).fields, Corrections.take(given))(versions, cleaned)
    experiment = observation.described_by(experiment)
    analysis = Analysis.of({**given, "fields": observation.stokes}, observation.footprint, experiment, (name,))
    analysis.coverage.grid.require(analysis.covariance.lmax)
    return without_sources(observation, analysis, reading)


def checked(observation: Observation, analysis: Analysis) -> Check:
    settings = {name: value for name, value in analysis.settings.items() if name not in _UNRECORDED}
    notes = (observation.describe(), *observation.notes, analysis.covariance.describe())
    diagnosis = diagnosis_of(observation, analysis, thorough=True)
    footprint, place = analysis.footprint, observation.place
    title = f"observed {observation.stokes[0].upper()}"
    picture = Picture.showing({title: observation.maps[0]}, footprint.seen, footprint.grid.pixel_arcmin, place.header)
    mask = None
    if diagnosis.needs_mask:
        clean = outside([*diagnosis.sources, *diagnosis.clouds], footprint.grid, periodic=footprint.periodic)
        mask = Mask(footprint.seen & clean, place)
    return Check.of(diagnosis, observation.settings | settings, notes, observation.inputs).with_maps(picture, mask)


def diagnosis_of(observation: Observation, analysis: Analysis, *, thorough: bool = False) -> Diagnosis:
    maps, footprint, covariance = observation.maps, analysis.footprint, analysis.covariance
    if faults := gross_faults(maps, footprint, covariance):
        return Diagnosis(footprint.grid.shape, 0.0, {}, {}, {}, {}, (), tuple(faults))
    locate = partial(pixel_positions, observation.place.geometry) if _is_placed(observation) else None
    return diagnose(maps, footprint, covariance, thorough=thorough, locate=locate, corrected=observation.corrections)


def without_sources(observation: Observation, analysis: Analysis, reading: Reading) -> tuple[Observation, Analysis]:
    """Both with holes: first at the sources of the catalogue, and then at any that are found."""
    if reading.source_catalogue is not None:
        if not _is_placed(observation):
            raise InputError("A catalogue needs the map's place on the sky. Give a FITS file with a WCS.")
        catalogue = read_catalogue(reading.source_catalogue, reading.source_columns, ["radius"])
        observation = replace(observation, notes=(*observation.notes, catalogue.note))
        coverage = analysis.coverage
        rows, columns = catalogue_pixels(catalogue, observation.place.geometry)
        usual = source_radius(coverage.grid, analysis.covariance)
        radii = usual if catalogue.radius is None else np.where(np.isnan(catalogue.radius), usual, catalogue.radius)
        height, width = coverage.grid.shape
        inside = np.count_nonzero((abs(2 * rows + 1 - height) < height) & (abs(2 * columns + 1 - width) < width))
        note = f"Of the catalogue's {len(catalogue)} sources, {inside} are on the map, and are masked."
        observation, analysis = _holed(observation, analysis, rows, columns, reading.source_radius or radii, note)
    if reading.mask_sources:
        found = find_sources(observation.maps, analysis.footprint, analysis.covariance)
        rows, columns, radii = np.reshape([(each.row, each.column, each.radius) for each in found], (-1, 3)).T
        note = f"{len(found)} source(s) above 6σ were found, and are masked."
        observation, analysis = _holed(observation, analysis, rows, columns, reading.source_radius or radii, note)
    return observation, analysis


def _is_placed(observation: Observation) -> bool:
    return observation.place.header is not None and observation.place.header.placed


def _holed(
    observation: Observation, analysis: Analysis, rows: Array, columns: Array, radii: Array | float, note: str
) -> tuple[Observation, Analysis]:
    coverage = analysis.coverage
    kept = source_mask(coverage.grid, rows, columns, radii, periodic=coverage.periodic)
    coverage = replace(coverage, mask=kept if coverage.mask is None else kept * coverage.mask)
    observation = replace(observation, footprint=coverage, notes=(*observation.notes, note))
    return observation, replace(analysis, coverage=coverage)
