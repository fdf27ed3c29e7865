"""The response and N0 of a masked or unevenly deep patch, against their analytic values at the local depth.

Theory knows nothing of what is lost near a mask, so both are taken through a window that keeps away from it.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.ndimage import distance_transform_edt

from flatrec.arrays import Array
from flatrec.campaigns.statistics import jackknife, mean, ratio
from flatrec.debiasing.pair_schemes import Pair
from flatrec.debiasing.power import amplitude_weights
from flatrec.debiasing.reconstruction import QuadraticReconstruction, added
from flatrec.debiasing.tile_estimators import TileEstimators, TileFields
from flatrec.instrument.levels import Levels
from flatrec.io.store.records import Record
from flatrec.sky import fft
from flatrec.sky.grid import potential_of
from flatrec.validation.verdict import Summary

_NEAR, _FAR = 10.0, 30.0  # arcmin from the mask, between which the window rises
_LEAST = 0.05  # of the observed area
_FINER = 2  # levels of depth for each of the filter's


@dataclass(frozen=True)
class Interior(Record):
    """C^κκ through the window, by (estimator, bin): the estimate times the truth, the truth's own, and N0."""

    interior_cross: Array
    interior_truth: Array
    interior_n0: Array


class InteriorMeter:
    """For the tile with this number."""

    def __init__(self, tile: TileEstimators, number: int):
        self._tile, self._number, self._out = tile, number, tile.pipeline.out
        whole = tile.window > 0.999
        self._count, self.window = len(tile.analysis.names), np.ones(whole.shape)
        if not whole.all():
            pixel = self._out.grid.pixel_arcmin
            margin = int(_FAR / min(pixel)) + 1
            distance = distance_transform_edt(np.pad(whole, margin, "wrap"), pixel)[margin:-margin, margin:-margin]
            self.window = np.sin(np.pi / 2 * np.clip((distance - _NEAR) / (_FAR - _NEAR), 0, 1)) ** 2
        self.usable = bool(np.sum(self.window**2) > _LEAST * whole.sum())

    def measured(self, pair: Pair) -> Interior:
        assert pair.kappas is not None
        tile, number, power = self._tile, self._number, self._tile.power
        kappa = pair.kappas[0][number] - pair.kappas[1][number]
        truth = power.each(potential_of(self._out, self.window * tile.analysis.footprint.pad(kappa)))
        first, second = (cast(QuadraticReconstruction, sky).fields[0][number] for sky in pair.skies)
        a, b, both = (self._seen(fields) for fields in (first, second, added(first, second)))
        mixed = (both - a - b) / 2
        return Interior(power(a - b, truth), power(truth), 2 * power(mixed)).map(lambda x: x[: self._count])

    def _seen(self, fields: TileFields) -> Array:
        """The tile's own estimates, through the window."""
        out = self._out
        kappas = (out.synthesise(out.l**2 / 2 * each.modes) for each in self._tile.estimates(fields))
        return np.array([potential_of(out, self.window * kappa) for kappa in kappas])

    def predicted(self) -> Interior:
        tile, out, rows = self._tile, self._out, []
        analysis, normalisation = tile.analysis, tile.pipeline.normalisation
        levels, to_kappa = Levels.of(analysis.footprint, _FINER), out.l**4 / 4
        signal, window = analysis.spectra.phi.cut(out.l) * to_kappa * out.inside, self.window
        for row, (estimator, bins) in enumerate(
            zip(tile.pipeline.estimators[: self._count], tile.power.bins, strict=False)
        ):
            local = analysis.local(estimator, normalisation, levels)
            # Over the response at the mean depth, where the claim that is tested is 1.
            weights = ratio(np.ones(()), normalisation.elsewhere(estimator, estimator)[0])
            if tile.by_depth:
                own = tile.depth_weights[row]
                weights = weights * np.array([(own[k // 2] + own[(k + 1) // 2]) / 2 for k in range(len(levels.areas))])
            n0 = np.where(np.isfinite(local.n0), local.n0, 0) * weights**2 * to_kappa
            totals = np.zeros((3, *out.shape))
            totals[1] = self._through(window, window, signal)
            for share, response, noise in zip(levels.shares, weights * local.response, n0, strict=True):
                totals[0] += self._through(window * share, window, response * signal)
                totals[2] += self._through(window * np.sqrt(share), window * np.sqrt(share), noise)
            rows.append([bins.mean(bins.select(each)) for each in totals])
        return Interior(*np.swapaxes(rows, 0, 1))

    def _through(self, first: Array, second: Array, power: Array) -> Array:
        """The cross-spectrum of a field with this power, seen through two windows."""
        overlap = fft.irfft2((fft.rfft2(first) * fft.rfft2(second).conj()).real + 0j, self._out.grid.shape)
        return self._out.analyse(overlap * self._out.synthesise(power + 0j)).real


def add_interior(entries: dict[str, Summary], samples: Interior, predicted: Interior, *, has_n0: bool) -> None:
    """Give each estimator's summary the measured over the predicted response and N0: by bin, and over all bins."""
    response = ratio(predicted.interior_cross, predicted.interior_truth)
    for row, entry in enumerate(entries.values()):
        cross, expected = samples.interior_cross[:, row], samples.interior_truth[:, row] * response[row]
        weights = amplitude_weights(np.ones(()), np.sqrt(entry["signal"] + entry["n0"]), entry["modes"])
        entry |= {"predicted_response": response[row]} | jackknife(ratio, cross, expected).named("local_response")
        entry |= jackknife(ratio, cross @ weights, expected @ weights).named("mean_local_response")
        if has_n0:
            n0 = ratio(samples.interior_n0[:, row], predicted.interior_n0[row])
            weights = entry["modes"]
            entry |= mean(n0).named("local_n0") | mean(n0 @ weights / weights.sum()).named("mean_local_n0")
