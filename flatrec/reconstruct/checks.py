"""The check of maps against their model, as a result."""

import warnings

from flatrec.campaigns.runner import Resources, Runs
from flatrec.diagnostics.report import Check, Mask
from flatrec.diagnostics.result import Diagnosis
from flatrec.domain.base import Domain
from flatrec.errors import FlatrecWarning
from flatrec.instrument.bands import Bands
from flatrec.instrument.experiment import Experiment
from flatrec.io.options import read_options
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
    is checked in tiles. `Bands` need no `experiment`.
    """
    given = read_options(None, declarations(Reading, Corrections, Tiling, Machine), more)
    given = {"pixel": pixel_arcmin, "mask": mask, "ivar": ivar, "periodic": periodic or None, "fields": fields} | given
    dataset = open_dataset([maps], given | {"spectra": spectra, "experiment": experiment}, GMV, any_unit=True)
    return check_dataset(dataset, Runs(Resources(Machine.take(given).workers)))


def check_dataset(dataset: Dataset, runs: Runs) -> Check:
    domain = dataset.domain
    with domain.each_tile(CheckJob(dataset, thorough=True), runs) as results:
        diagnosis = results.diagnosis()
    settings = {name: value for name, value in dataset.settings.items() if name not in _UNRECORDED}
    notes = (domain.describe(), *dataset.origin.notes, domain.analysis.covariance.describe())
    title = f"observed {domain.analysis.covariance.stokes[0].upper()}"
    picture = domain.picture({title: domain.thumbnail(dataset.coadd.maps)}, {})
    return Check.of(diagnosis, settings, notes, dataset.origin.inputs).with_maps(picture, _mask(domain, diagnosis))


def _mask(domain: Domain, diagnosis: Diagnosis) -> Mask | None:
    if not diagnosis.needs_mask or not (diagnosis.sources or diagnosis.clouds):
        return None
    kept = domain.outside([*diagnosis.sources, *diagnosis.clouds])
    if kept is None:
        message = "No mask is written, since this map's coordinates give no ICRS positions. Check a --region."
        warnings.warn(message, FlatrecWarning, 3)
        return None
    return Mask(kept, domain.place)
