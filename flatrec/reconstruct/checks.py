"""The check of maps against their model, as a result."""

import warnings
from pathlib import Path

from flatrec.campaigns.runner import Resources, Runs
from flatrec.diagnostics.band_diagnoses import can_be_compared, with_bands, without_chance_clouds
from flatrec.diagnostics.differences import BandSpectra
from flatrec.diagnostics.report import Check, Mask
from flatrec.diagnostics.result import Diagnosis
from flatrec.domain.base import Domain
from flatrec.errors import FlatrecWarning
from flatrec.instrument.bands import Bands
from flatrec.instrument.experiment import Experiment
from flatrec.io.options import read_options
from flatrec.observation.band_checks import comparison_of, has_several_bands
from flatrec.observation.checks import CheckJob
from flatrec.observation.dataset import Dataset
from flatrec.observation.opening import open_dataset
from flatrec.options.declare import declarations
from flatrec.options.kinds import Images, Value
from flatrec.options.maps import Corrections, Reading, Tiling
from flatrec.options.names import GMV
from flatrec.options.simulations import Machine
from flatrec.sky.spectra import Spectra

_UNRECORDED = {"estimator", "weights", "filter", "precision", "gap_arcmin", "lmax_magnification", "shared_noise"}
_NOT_COMPARED = "The bands are not compared with each other: they share too few modes, or one has a gross fault."


def check(
    maps: Images | Bands,
    spectra: Spectra,
    experiment: Experiment | None = None,
    *,
    pixel_arcmin: float | tuple[float, float] | None = None,
    mask: Images | None = None,
    ivar: Images | None = None,
    periodic: bool = False,
    fields: str | None = None,
    **more: Value,
) -> Check:
    """Compare T, (Q, U) or (T, Q, U) with their model: files, a pixell map, or an array with its `pixel_arcmin`.

    The arguments are those of `Reconstructor.for_map`; `more` are the other options of `flatrec check`. A wide map
    is checked in tiles. `Bands` need no `experiment`: each is checked alone, against the others, and in their
    combination.
    """
    given = read_options(None, declarations(Reading, Corrections, Tiling, Machine), more)
    given = {"pixel": pixel_arcmin, "mask": mask, "ivar": ivar, "periodic": periodic or None, "fields": fields} | given
    dataset = open_dataset([maps], given | {"spectra": spectra, "experiment": experiment}, GMV, any_unit=True)
    return check_dataset(dataset, Runs(Resources(Machine.take(given).workers)))


def check_dataset(dataset: Dataset, runs: Runs) -> Check:
    domain = dataset.domain
    diagnosis = _diagnosis_of_bands(dataset, runs) if dataset.bands else _diagnosis(dataset, runs)
    settings = {name: value for name, value in dataset.settings.items() if name not in _UNRECORDED}
    notes = (domain.describe(), *dataset.origin.notes, domain.analysis.covariance.describe())
    if has_several_bands(dataset) and diagnosis.comparison is None:
        notes += (_NOT_COMPARED,)
    title = f"observed {domain.analysis.covariance.stokes[0].upper()}"
    picture = domain.picture({title: domain.thumbnail(dataset.coadd.maps)}, {})
    return Check.of(diagnosis, settings, notes, dataset.origin.inputs).with_maps(picture, _mask(domain, diagnosis))


def _diagnosis(dataset: Dataset, runs: Runs) -> Diagnosis:
    with dataset.domain.each_tile(CheckJob(dataset, thorough=True), runs) as results:
        return results.diagnosis()


def _diagnosis_of_bands(dataset: Dataset, runs: Runs) -> Diagnosis:
    """Each band comes first, so that the bands are compared only where none has a source or a cloud."""
    domain, bands, maps = dataset.domain, {}, len(dataset.bands) + 1
    for name, band in dataset.bands.items():
        folder = None if runs.folder is None else Path(runs.folder, f"band_{name}")
        bands[name] = without_chance_clouds(_diagnosis(band, runs._replace(folder=folder)), maps * len(band.domain))
    spots = [spot for each in bands.values() for spot in each.spots]
    kept = domain.outside(spots) if spots else None
    clear = None if kept is None else domain.cut_weight(kept.astype("f"))
    with domain.each_tile(CheckJob(dataset, thorough=True, clear=clear), runs) as results:
        combined, comparison = without_chance_clouds(results.diagnosis(), maps * len(domain)), None
        if has_several_bands(dataset) and can_be_compared(bands):
            comparison = comparison_of(dataset, results.each(BandSpectra))
    return with_bands(combined, bands, comparison)


def _mask(domain: Domain, diagnosis: Diagnosis) -> Mask | None:
    if not diagnosis.needs_mask or not diagnosis.spots:
        return None
    kept = domain.outside(diagnosis.spots)
    if kept is None:
        message = "No mask is written, since this map's coordinates give no ICRS positions. Check a --region."
        warnings.warn(message, FlatrecWarning, 3)
        return None
    return Mask(kept, domain.place)
