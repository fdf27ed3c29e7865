"""The covariance of the bands as their maps show it, for an ILC whose weights need no right model.

Chance correlations between the CMB and the rest make such an ILC lose (bands − 1) / modes of the CMB's power
(Delabrouille et al. 2009, arXiv:0807.0773). So the covariance is measured only in rings wide enough to keep that small.
The model gives its shape within them: what is measured is the covariance of the maps once the model has whitened them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_fill_holes

from flatrec.arrays import Array
from flatrec.domain.combination import Combination
from flatrec.domain.simulated import TileMaps
from flatrec.errors import InputError
from flatrec.instrument.draws import field_modes
from flatrec.instrument.ilc import Product, Rescaling
from flatrec.sky.fields import E, T
from flatrec.sky.grid import modulus

ILC_BIAS = 1e-3  # of the CMB's power, and so 0.2 % of the lensing amplitude
_TAPER_ARCMIN = 30.0  # at the outer edges, so that the largest scales do not leak into the others


def with_measured_weights(combination: Combination, bands: Sequence[TileMaps]) -> Combination:
    survey, spectra = combination.survey, combination.domains[0].analysis.spectra
    lensed = spectra.lensed
    cmb = {T: lensed.tt.table, E: (lensed.ee.table + lensed.bb.table) / 2}
    sums = {field: np.zeros((survey.ilc.range(field)[1] + 1, len(bands), len(bands))) for field in survey.products}
    counts = {field: np.zeros(len(sums[field])) for field in survey.products}
    for number in range(len(bands[0])):
        _add_tile(combination, number, [band[number] for band in bands], cmb, sums, counts)
    measured = {field: _in_rings(sums[field], counts[field], cmb[field]) for field in survey.products}
    return replace(combination, survey=replace(survey, ilc=replace(survey.ilc, measured=measured)))


def _add_tile(
    combination: Combination,
    number: int,
    bands: Sequence[Array],
    cmb: dict[int, Array],
    sums: dict[int, Array],
    counts: dict[int, Array],
) -> None:
    """By l, add its independent modes to the `counts`, and their whitened products to the `sums`."""
    combiner, common, ilc = combination.combiner(number), combination.common(number), combination.on_tile(number).ilc
    grid, window = combiner.grid, tile_window(combination, number)
    filled = (combiner.filled(maps) for maps in bands)
    modes = [field_modes(window * (maps - maps.mean(axis=(1, 2), keepdims=True)), grid) for maps in filled]
    square = np.mean(window**2 * common.padded.seen)
    if square == 0:
        return
    share_of_modes = square**2 / np.mean(window**4 * common.padded.seen)
    lx, ly = np.broadcast_arrays(*grid.half_plane())
    for field in modes[0]:
        product = Product(min(field, E))
        used = ilc.used(field, lx, ly) & (lx != 0)
        factor = np.linalg.cholesky(ilc.total(product, lx[used], ly[used], cmb[product.field]))
        values = np.stack([band[field][used] for band in modes], axis=-1)
        values *= np.sqrt(grid.area / square)
        whitened = np.linalg.solve(factor, values[..., None])
        l = np.rint(modulus(lx[used], ly[used])).astype(int)
        # A mode of the half plane stands for two real ones.
        np.add.at(sums[product.field], l, 2 * share_of_modes * (whitened * np.swapaxes(whitened, 1, 2).conj()).real)
        np.add.at(counts[product.field], l, 2 * share_of_modes)


def tile_window(combination: Combination, number: int) -> Array:
    """On its padded grid: the root of the tile's share, tapered toward the outline. Holes are filled, not tapered."""
    common = combination.common(number)
    outline = replace(common, mask=binary_fill_holes(common.seen))
    taper = outline.taper(_TAPER_ARCMIN)
    share = np.sqrt(combination.domains[0].share(number) * np.ones(common.grid.shape))
    return common.pad(share if taper is None else share * common.crop(taper))


def _in_rings(sums: Array, counts: Array, cmb: Array) -> Rescaling:
    needed = (sums.shape[1] - 1) / ILC_BIAS
    rings = int(counts.sum() // max(needed, 1))
    if rings == 0:
        raise InputError(
            f"These maps have {counts.sum():.0f} modes, and weights that are measured from them need {needed:.0f}, "
            "or they would cancel part of the CMB. Leave out measure_weights."
        )
    ring = np.minimum((np.cumsum(counts) - counts / 2) * rings // counts.sum(), rings - 1)
    members = [ring == each for each in np.unique(ring[counts > 0])]
    l = [np.average(np.arange(counts.size)[each], weights=counts[each]) for each in members]
    ratios = [sums[each].sum(axis=0) / counts[each].sum() for each in members]
    return Rescaling(np.array(l), np.array(ratios), cmb)
