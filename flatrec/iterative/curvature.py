"""A guess at how the posterior's curvature varies over a patch. It sets the pace of the descent, not its end."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.ndimage import gaussian_filter

from flatrec.arrays import Array
from flatrec.biases.curves import curve_catalogue, n0_curves
from flatrec.filtering.model import Covariance
from flatrec.instrument.footprint import Footprint
from flatrec.instrument.levels import Levels
from flatrec.options.names import GMV
from flatrec.sky.grid import Band

_MASKED = 0.1  # of the mean information: the data constrain φ some way under a mask, so 0 would overshoot there
_EDGE_ARCMIN = 6.0
_NODES = 12


@dataclass(frozen=True, eq=False)
class LocalCurvature:
    """Where a pixel has `shares` (levels, ny, nx) of each level, the data's information is `gains` (levels, modes of
    `band`) times that of an even sky at the mean depth.
    """

    band: Band
    shares: Array
    gains: Array

    @classmethod
    def of(cls, footprint: Footprint, covariance: Covariance, band: Band) -> Self:
        levels, L = Levels.of(footprint), np.geomspace(20, max(band.lmax, 40), _NODES)
        experiment = replace(covariance.experiment, pixel_window=False)

        def noise(t: float, p: float) -> Array:
            described = curve_catalogue(covariance.spectra, experiment.with_noise_scaled(t, p), covariance.stokes)
            return n0_curves([described(GMV)], L, resolution=0.4)[0]

        gains = [np.ones(band.shape)]
        if len(levels.noise) > 1:
            mean, *each = (noise(t, p) for t, p in [(1, 1), *levels.noise])
            ratios = [np.divide(mean, own, out=np.ones(L.size), where=np.isfinite(own)) for own in each]
            gains = [np.interp(band.l, L, ratio) for ratio in ratios]
        width = _EDGE_ARCMIN / np.array(band.grid.pixel_arcmin)
        seen = gaussian_filter(footprint.padded.seen.astype("f"), width, mode="wrap")
        shares = np.concatenate([levels.shares * seen, [1 - seen]], dtype="f")
        return cls(band, shares, np.array([*gains, np.minimum(_MASKED, gains[0])], "f"))

    def inverse(self, ratio: Array, modes: Array) -> Array:
        """Modes times the even sky's curvature over the local one, for `ratio` = C^φφ / N0. It is positive definite."""
        band, total = self.band, np.zeros_like(modes)
        for share, gain in zip(self.shares, self.gains, strict=True):
            root = (np.sqrt((1 + ratio) / (1 + ratio * gain)) * (ratio > 0)).astype("f")
            total += root * band.analyse(share * band.synthesise(root * modes.astype("F")), np.float32)
        return total
