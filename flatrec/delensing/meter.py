"""Unbiased BB bandpowers on a cut sky: a quadratic estimator after Tegmark and de Oliveira-Costa (astro-ph/0012120).

With B̄ the B modes of C⁻¹ d, and G their covariance when the maps follow the fiducial model, a bin's

    q = Σ_i w_i |B̄_i|²    has the mean    Σ_i w_i G_ii + Σ_j W_j (C_j − fiducial C_j),    W_j = Σ_i w_i |G_ij|²,

and the covariance 2 Σ_j w_j W_j with the bin of the modes j. So the bias from E and from noise, the windows and the
errors all follow from G, which is found by filtering maps of a few B modes at a time.
"""

from dataclasses import replace

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.statistics import ratio
from flatrec.filtering.blocks import Blocks
from flatrec.filtering.model import Covariance, InverseCovariance
from flatrec.filtering.solver import CutSkySolver
from flatrec.instrument.footprint import Footprint
from flatrec.options.analysis import Method
from flatrec.sky.binning import Bins, at_integers
from flatrec.sky.curve import Curve
from flatrec.sky.fields import B, E
from flatrec.sky.grid import Band, to_eb, to_qu

_NYQUIST = 6  # times the last multipole. E that aliases from beyond it is far below the lensing B.
_PROBES, _FEWEST_PROBES = 128, 6  # in all, and for each bin
_TOLERANCE = 0.01


class BMeter:
    """For Q and U maps whose BB is near `fiducial`, in µK² for l from 0, and in bins with these `edges`.

    windows: (bins, l from 0), such that the expected bandpowers are `windows @ BB`.
    covariance: theirs, for Gaussian maps with the fiducial BB.
    total: the power in each bin, noise included, that this covariance is that of.
    """

    def __init__(self, footprint: Footprint, covariance: Covariance, fiducial: Array, edges: Array, method: Method):
        spectra, self._method = covariance.spectra, method
        spectra = replace(spectra, lensed=replace(spectra.lensed, bb=Curve(fiducial)))
        model = InverseCovariance(replace(covariance, spectra=spectra, fields=(E, B)), joint=False)
        experiment, self._solver = covariance.experiment, None
        self._blocks = Blocks(footprint, 1) if footprint.whole else Blocks.coarsest(footprint, _NYQUIST * edges[-1])
        padded = self._blocks.coarse.padded
        self._band = band = Band(padded.grid, min(2 * edges[-1], experiment.range(B)[1]))
        lx, ly, self._phase = band.lx, band.ly, band.phase(2)
        self._window = model.assumed.window(B, lx, ly) * self._blocks.window(lx, ly) * band.inside
        self._sky = model.assumed.sky(band.l)[B, B]
        self._in_map = self._window**2 * self._sky + experiment.noise(B, lx, ly)
        self.bins = bins = Bins(band, edges, experiment.used(B, lx, ly))
        if not footprint.whole:
            variance, power = padded.variance(experiment, covariance.fields)[-2:], self._blocks.stationary_power(model)
            self._solver = CutSkySolver(
                padded.grid, power, variance, anisotropy=padded.anisotropy, threads=method.threads
            )
        # On a whole sky each mode counts alike, unless the transfer function has weakened it.
        beam = ratio(self._window, experiment.kept(B, lx, ly))
        self._weights = bins.select(self._sky + ratio(experiment.noise(B, lx, ly), beam**2)) ** 2

        traces, responses = zip(*(self._probed(number) for number in range(len(bins))), strict=True)
        self._norm = np.sum(responses, axis=(1, 2))
        shares = ratio(np.array(responses), self._norm[:, None, None])
        self.windows = np.array([at_integers(band.l, share, int(band.lmax * 2**0.5) + 2) for share in shares])
        self.total = ratio(np.array(traces), self._norm)
        self._bias = self.total - self.expected(fiducial)
        overlaps = np.array([bins.mean(bins.select(share) * self._weights) * bins.modes for share in shares])
        half = ratio(overlaps, self._norm)
        self.covariance = half + half.T

    def expected(self, bb: Array) -> Array:
        """The bandpowers of a spectrum that is given for l from 0, and is 0 beyond its end."""
        size = min(len(bb), self.windows.shape[1])
        return self.windows[:, :size] @ bb[:size]

    def filter(self, maps: Array) -> Array:
        """B̄, for Stokes maps that end in Q and U."""
        coarse = self._blocks.coarse.pad(self._blocks.average(maps[-2:]))
        # The solver's error is a share of all the modes, but it could lie wholly in those that are binned.
        return self._filter(coarse, _TOLERANCE * np.sqrt(max(self.bins.modes.sum(), 1) / coarse.size))

    def cross(self, first: Array, second: Array) -> Array:
        """The bandpowers between two filtered maps, with no bias taken out."""
        return ratio(self.bins.power(first, second, self._weights) * self.bins.modes, self._norm)

    def power(self, filtered: Array) -> Array:
        """A filtered map's bandpowers, less the model's noise, foregrounds and leaked E."""
        return self.cross(filtered, filtered) - self._bias

    def _filter(self, coarse: Array, tolerance: float) -> Array:
        band = self._band
        if self._solver is None:
            return ratio(self._window, self._in_map) * self._b(coarse)
        solution = self._solver.solve(coarse, tolerance=tolerance, max_steps=self._method.max_steps)
        return self._window / band.grid.pixel_area * self._b(solution.filtered)

    def _b(self, coarse: Array) -> Array:
        q, u = self._band.analyse(coarse)
        return to_eb(q, u, self._phase)[1]

    def _probed(self, number: int) -> tuple[float, Array]:
        """Σ w G_ii and W for one bin. Modes that share a probe are far apart, and have random signs."""
        band, bins = self._band, self.bins
        members = np.flatnonzero(bins.index == number)
        places = bins.select(np.arange(band.l.size))[members]
        order = np.argsort(bins.select(np.arctan2(band.ly, band.lx))[members])
        # A mode is two real numbers: its cosine and its sine.
        places, amplitudes = (
            np.tile(places[order], 2),
            np.outer([1, 1j], np.sqrt(self._weights[members[order]])).ravel(),
        )
        amplitudes *= np.random.default_rng(number).choice([-1, 1], amplitudes.size)
        count = 1 if self._solver is None else max(_PROBES // len(bins), _FEWEST_PROBES)
        trace, response = 0.0, np.zeros(band.shape)
        for probe in range(min(count, places.size)):
            modes = np.zeros(band.shape, complex)
            np.add.at(modes.reshape(-1), places[probe::count], amplitudes[probe::count])
            modes += modes[::-1, ::-1].conj()
            maps = band.synthesise(np.array(to_qu(np.zeros(()), self._window * modes, self._phase)))
            filtered = self._filter(maps, _TOLERANCE)
            trace, response = trace + np.vdot(modes, filtered).real / 2, response + abs(filtered) ** 2 / 2
        return trace, response
