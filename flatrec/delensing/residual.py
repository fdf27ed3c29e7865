"""The B spectrum of a map before and after delensing."""

from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.delensing.forecast import DelensingForecast, binned_forecast
from flatrec.delensing.wiener import WienerFilter
from flatrec.filtering.fourier import Fields
from flatrec.sky.binning import Bins
from flatrec.sky.fields import B

_BIN_WIDTH = 40


class Residual(NamedTuple):
    """Binned BB in µK², less the model's noise: `before` and `after` delensing, and the `error` of the latter.

    `lensing` and `forecast` are what theory expects of the two without tensors. An `empty` bin holds 0.
    """

    l: Array
    before: Array
    after: Array
    error: Array
    lensing: Array
    forecast: Array
    empty: Array


def residual(wiener: WienerFilter, forecast: DelensingForecast, filtered: Fields, delensed: Array) -> Residual:
    """From the `filtered` maps, and the `delensed` ones."""
    covariance, band, share = wiener.model.assumed, wiener.band, wiener.footprint.padded.seen.mean()
    first, last = covariance.experiment.range(B)[0], forecast.l[-1]
    edges = np.linspace(first, last, max(1, round((last - first) / _BIN_WIDTH)) + 1)
    bins = Bins(band, edges, covariance.experiment.used(B, band.lx, band.ly))
    total = bins.select(covariance(band.lx, band.ly)[B, B])
    noise = bins.mean(total - covariance.spectra.lensed.bb(bins.l))
    before, after = (bins.power(b[B], b[B], total**2) / share - noise for b in (filtered, wiener.filter(delensed)))
    lensing, left = binned_forecast(forecast, bins)
    error = (left + noise) * np.sqrt(2 / np.maximum(bins.modes * share, 1))
    return Residual(bins.centres, before, after, error, lensing, left, bins.modes == 0)
