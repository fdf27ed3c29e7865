"""From the dataset of several bands to their combined map, on their own pixels."""

from flatrec.arrays import Array
from flatrec.combining.result import EXPERIMENT, OF_CLEANED, CombinedMap
from flatrec.domain.simulated import TileMaps
from flatrec.errors import InputError
from flatrec.estimators.catalogue import EstimatorOptions
from flatrec.instrument.band_file import is_toml
from flatrec.instrument.bands import Bands, weights_table
from flatrec.instrument.experiment_files import table_file
from flatrec.io.options import read_options
from flatrec.observation.dataset import Dataset
from flatrec.observation.opening import open_dataset
from flatrec.options.commands import COMBINE
from flatrec.options.declare import Given
from flatrec.options.kinds import FilePath, Value
from flatrec.options.names import GMV
from flatrec.report.page import About
from flatrec.sky.spectra import Spectra

_OF_AN_ESTIMATE = {"estimator", "weights", "filter", "precision", "gap_arcmin", "block", "lmax_magnification"}
_OF_AN_ESTIMATE |= {"shared_noise", "phi_filter"}


def combine(bands: Bands | FilePath, /, spectra: Spectra | None = None, **options: Value) -> CombinedMap:
    """One map of the bands' maps, with its mask, its ivar and its experiment.

    bands: `Bands`, or a band file.
    spectra: they matter only to measured weights and to the search for sources.
    options: the others of `flatrec combine`, such as `deproject`, `splits` and `tile`.
    """
    given = read_options(None, COMBINE, options) | {"spectra": spectra}
    return combined_map(open_bands_to_combine(bands, given))


def open_bands_to_combine(bands: Bands | FilePath, given: Given) -> Dataset:
    if not (isinstance(bands, Bands) or is_toml(bands)):
        raise InputError(f"{bands} is no band file. Give a TOML file with a table [band.NAME] for each band's map.")
    return open_dataset([bands], given, GMV)


def combined_map(dataset: Dataset) -> CombinedMap:
    domain, analysis = dataset.domain, dataset.domain.analysis
    assert domain.combination is not None
    mask, ivar = domain.mask_and_ivar()

    def restored(maps: TileMaps) -> Array:
        stokes = domain.restored(maps)
        return stokes[0] if len(stokes) == 1 else stokes

    maps = {"map": restored(dataset.coadd.maps), "mask": mask.astype("f")}
    maps |= dict(zip(("ivar", "ivar_p"), () if ivar is None else ivar, strict=False))
    shown = {f"combined {analysis.covariance.stokes[0].upper()}": domain.thumbnail(dataset.coadd.maps)}
    if dataset.coadd.cleaned is not None:
        maps["cleaned"] = restored(dataset.coadd.cleaned)
        shown["cleaned T"] = domain.thumbnail(dataset.coadd.cleaned)
    for number, split in enumerate(dataset.splits, 1):
        maps[f"split_{number}"] = restored(split.maps)
        if split.cleaned is not None:
            maps[f"cleaned_{number}"] = restored(split.cleaned)

    settings = {name: value for name, value in dataset.settings.items() if name not in _OF_AN_ESTIMATE}
    notes = (domain.describe(), *dataset.origin.notes, *domain.combination.notes, analysis.covariance.describe())
    about = About(
        f"Combination of {dataset.origin.name}",
        _usage(list(maps), analysis.options),
        settings,
        notes,
        dataset.origin.inputs,
    )
    weights, picture = weights_table(domain.combination.survey), domain.picture(shown, {})
    return CombinedMap(analysis.covariance.experiment, analysis.options, weights, about, maps, domain.place, picture)


def _usage(names: list[str], options: EstimatorOptions) -> str:
    flags = "".join(f" --ivar {name}.fits" for name in names if name.startswith("ivar"))
    if "cleaned" in names:
        tables = (file for name in OF_CLEANED for file in table_file(name, options.value(name), ""))  # type: ignore[arg-type]
        flags += " --cleaned cleaned.fits --cleaned-noise {} --cleaned-cross {}".format(*tables)
    return f"To analyse it as one map, give map.fits --experiment {EXPERIMENT} --mask mask.fits{flags}."
