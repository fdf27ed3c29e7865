"""A dataset's bands against each other: each tile's spectra, and the comparison that their sum gives."""

from collections.abc import Sequence

from flatrec.arrays import Array
from flatrec.diagnostics.comparison import StatedBand, compare
from flatrec.diagnostics.differences import BandSpectra, Differences
from flatrec.diagnostics.result import Comparison
from flatrec.observation.dataset import Dataset


def has_several_bands(dataset: Dataset) -> bool:
    return len(dataset.bands) > 1


def differences_on(dataset: Dataset, number: int, clear: Array | bool = True) -> Differences:
    """On this tile, in its pixels that are `clear` of sources and clouds."""
    combination = dataset.domain.combination
    assert combination is not None
    bands = [domain.tile(number) for domain in combination.domains]
    seen = combination.common(number).seen
    if (seen & clear).any():  # if not, the model is so far off that nothing stood out from the rest
        seen = seen & clear
    footprints, covariances = [band.coverage for band in bands], [band.covariance for band in bands]
    return Differences(combination.on_tile(number).ilc, footprints, covariances, seen, dataset.domain.share(number))


def band_spectra(dataset: Dataset, number: int, clear: Array) -> BandSpectra:
    return differences_on(dataset, number, clear)([maps[number] for maps in dataset.band_maps])


def comparison_of(dataset: Dataset, tiles: Sequence[BandSpectra]) -> Comparison | None:
    combination = dataset.domain.combination
    assert combination is not None
    bands = [
        StatedBand(name, band.domain.analysis.covariance, band.origin.corrections)
        for name, band in dataset.bands.items()
    ]
    return compare(BandSpectra.total(tiles), bands, combination.survey, dataset.domain.analysis.covariance)
