"""Cross-spectra of the estimate with tracers, from the estimates that a finished campaign has stored.

With w the estimate's window and w_g a tracer's mask,

    C^κg = C[κ̂ − mean field, w_g g] / (mean(w w_g) × response),

where the response is C[κ̂, w_g κ] / C[w κ, w_g κ] in the simulations.

For the covariance, each simulation gets Gaussian tracers that follow its own κ, with the spectra of the real ones.
A tracer from the sphere keeps its pixel window, which goes into the bandpower windows.
"""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.statistics import jackknife, null_probability, ratio
from flatrec.debiasing.calibration import Pooled
from flatrec.debiasing.cross_result import CrossSpectra
from flatrec.debiasing.debiasing import Debiasing
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.probed import Probed
from flatrec.debiasing.records import DataEstimate, half
from flatrec.debiasing.skies import SimulatedSkies
from flatrec.debiasing.windows import bandpower_windows
from flatrec.errors import FlatrecWarning
from flatrec.io.records import Record
from flatrec.quadratic.filters import window
from flatrec.simulation.gaussian import Stream, generator
from flatrec.sky.binning import Bins
from flatrec.sky.grid import potential_of
from flatrec.tracers.tracer import Tracer


@dataclass(frozen=True)
class _Response(Record):
    cross: Array
    truth: Array


class _Meter:
    """Spectra are (estimator, tracer, bin)."""

    def __init__(self, ensemble: Ensemble, debiasing: Debiasing, tracers: Sequence[Tracer]):
        analysis, self._power = ensemble.analysis, debiasing.power
        self.out, self.pad = analysis.out, analysis.footprint.pad
        self.bins = Bins(self.out, ensemble.edges, np.isfinite(debiasing.expected.n0_modes[0]))
        self.window, self.masks = window(analysis.method, analysis.footprint), [self.pad(each.mask) for each in tracers]
        self.overlap = np.array([[np.mean(self.window * mask)] for mask in self.masks])

    def seen(self, maps: Iterable[Array]) -> list[Array]:
        """Each tracer's map on the padded grid, through its mask and as if it were the κ of a potential."""
        return [half(potential_of(self.out, mask * each)) for mask, each in zip(self.masks, maps, strict=True)]

    def __call__(self, estimates: Sequence[Array] | Array, seen: Sequence[Array]) -> Array:
        return np.stack([self._power(estimates, self._power.each(modes)) for modes in seen], axis=1) / self.overlap

    def response(self, estimates: Array, kappa: Array) -> _Response:
        seen = self.seen([kappa] * len(self.masks))
        truth = self._power.each(half(potential_of(self.out, self.window * kappa)))
        return _Response(self(estimates, seen)[0], self(truth, seen)[0])


class _Twins:
    """Tracers g = a κ + n, where a and the covariance of the n are constant in each bin."""

    def __init__(self, meter: _Meter, seen: Sequence[Array], cross: Array, signal: Array):
        bins, masks, self._out = meter.bins, meter.masks, meter.out
        total = np.array([
            [ratio(bins.power(a, b, bins.to_kappa), np.mean(u * v)) for a, u in zip(seen, masks, strict=True)]
            for b, v in zip(seen, masks, strict=True)
        ])  # fmt: skip
        # Noise can put the measured cross-spectrum beyond what a tracer of this power could have.
        most = np.sqrt(signal * np.diagonal(total).T)
        cross = cross.clip(-most, most)
        slope, filled = ratio(cross, signal), np.flatnonzero(bins.modes)
        values, vectors = np.linalg.eigh(np.moveaxis(total - slope[:, None] * cross, -1, 0))
        root = vectors * np.sqrt(values.clip(0))[:, None, :]
        nearest = np.searchsorted(bins.edges[1:][filled], self._out.l, "right").clip(max=filled.size - 1)
        self._slope, self._root = slope[:, filled[nearest]], root[filled[nearest]].astype("f")

    def __call__(self, kappa: Array, rng: np.random.Generator) -> Array:
        out = self._out
        white = out.analyse(rng.standard_normal((len(self._slope), *out.grid.shape))) / np.sqrt(out.grid.pixel_area)
        return out.synthesise(self._slope * out.analyse(kappa) + np.einsum("yxij,jyx->iyx", self._root, white))


def bins_within_band(tracer: Tracer, edges: Array) -> Array:
    """Which bins lie wholly below the tracer's band limit. It warns of the others."""
    held = edges[1:] <= tracer.band_limit
    if not held.all():
        message = (
            f"{tracer.name} holds only L ≤ {tracer.band_limit:g}, so its bins from L = {edges[:-1][~held][0]:g} up are "
            f"empty. Give a finer map, or end a bin at {tracer.band_limit:g} with --bins."
        )
        warnings.warn(message, FlatrecWarning, 2)
    return held


def cross_spectra(
    ensemble: Ensemble,
    debiasing: Debiasing,
    data: DataEstimate,
    tracers: Sequence[Tracer],
    kappas: Iterable[Sequence[Array]],
    auto_covariance: Array,
) -> CrossSpectra:
    """`kappas` are the true ones of each pair's two skies."""
    meter, expected = _Meter(ensemble, debiasing, tracers), debiasing.expected
    seen = meter.seen(meter.pad(each.values) for each in tracers)
    raw = meter(debiasing.without_mean_field(data), seen)
    # The twins need only the rough size of the spectrum, so the auto-spectrum's normalisation will do for them.
    rough = np.sqrt(abs(debiasing.normalisation[0]) / expected.mean_square_window)
    twins, responses, samples = _Twins(meter, seen, ratio(raw[0], rough), expected.signal[0]), [], []
    spread, scale = debiasing.spread, np.sqrt(abs(debiasing.boost))[:, None]

    def with_kappa(probed: Probed, true: Iterable[Sequence[Array]]) -> Iterator[list[tuple[Array, Array]]]:
        mean_field = sum(probed.mean_fields) / 2
        for probes, both in zip(probed.probes(), true, strict=True):
            yield list(zip(probes.modes - mean_field, map(meter.pad, both), strict=True))

    def sampled(number: int, pair: list[tuple[Array, Array]]) -> list[Array]:
        rng = generator(ensemble.draw.seed, number, Stream.TRACERS)
        return [scale * meter(modes, meter.seen(twins(kappa, rng))) for modes, kappa in pair]

    for number, pair in enumerate(with_kappa(debiasing, kappas)):
        responses.append(_Response.stack([meter.response(*sky) for sky in pair]).map(lambda both: both.mean(axis=0)))
        if spread is debiasing:
            samples += sampled(number, pair)
    if spread is not debiasing:
        for number, pair in enumerate(with_kappa(spread, SimulatedSkies().kappas(ensemble))):
            samples += sampled(number, pair)
    stacked = _Response.stack(responses)
    response = Pooled(lambda means: ratio(means.cross, means.truth), stacked, expected.count[0])
    normalisation, error = jackknife(response, stacked)
    held = np.array([bins_within_band(tracer, ensemble.edges) for tracer in tracers])
    normalisation = normalisation * held  # which empties the other bins of everything that is divided by it
    power, simulated = ratio(raw, normalisation), ratio(np.array(samples), normalisation)

    joint = np.cov(np.hstack([debiasing.samples[:, 0], simulated[:, 0].reshape(len(samples), -1)]), rowvar=False)
    count = len(auto_covariance)
    joint[:count, :count] = auto_covariance
    joint[count:, count:] += np.diag(ratio(power[0] * error, normalisation).ravel() ** 2)
    phi = ensemble.analysis.spectra.phi
    windows = np.array([bandpower_windows(meter.bins, meter.window, phi, mask)[0] for mask in meter.masks])
    windows *= held[:, :, None] * np.array([[tracer.pixel_window(windows.shape[-1])] for tracer in tracers])
    curl = len(power) > 1
    variance = simulated[:, -1].var(axis=0, ddof=1)
    null = [null_probability(*each, len(samples)) for each in zip(power[-1], variance, strict=True)]
    return CrossSpectra(
        names=tuple(each.name for each in tracers),
        L=expected.L[0],
        edges=ensemble.edges,
        power=power[0],
        covariance=joint,
        windows=windows,
        normalisation=normalisation * meter.overlap,
        curl=power[1] if curl else None,
        curl_error=np.sqrt(variance) if curl else None,
        curl_probability=np.array(null) if curl else None,
    )
