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
from itertools import product

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.statistics import jackknife, null_probability, ratio
from flatrec.debiasing.calibration import Pooled
from flatrec.debiasing.cross_result import CrossSpectra
from flatrec.debiasing.debiasing import Debiasing
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.internal_pairs import SwappedPairs
from flatrec.debiasing.pair_schemes import PairScheme
from flatrec.debiasing.reconstructor import padded_like
from flatrec.debiasing.records import DataEstimate
from flatrec.debiasing.simulated_spectra import SimulatedSpectra
from flatrec.domain.simulated import TileMaps
from flatrec.errors import FlatrecWarning
from flatrec.io.store.records import Record
from flatrec.observation.dataset import CutTracer
from flatrec.quadratic.filters import window
from flatrec.simulation.gaussian import Stream, generator
from flatrec.tracers.tracer import Tracer


@dataclass(frozen=True)
class _Response(Record):
    cross: Array
    truth: Array


class CrossMeter:
    """Spectra are (estimator, tracer, bin). Maps are on each tile's padded grid."""

    def __init__(self, ensemble: Ensemble, debiasing: Debiasing, tracers: Sequence[CutTracer]):
        self.domain, self._power = ensemble.domain, debiasing.power
        self.bins = self._power.bins[0]
        tiles = map(self.domain.tile, range(len(self.domain)))
        self.window = [window(analysis.method, analysis.footprint) for analysis in tiles]
        self.masks = [self.padded(tracer.mask) for tracer in tracers]
        self.overlap = np.array([[self.mean_product(self.window, mask)] for mask in self.masks])

    def padded(self, maps: TileMaps) -> TileMaps:
        return [padded_like(*tile) for tile in zip(self.window, maps, strict=True)]

    def mean_product(self, first: TileMaps, second: TileMaps) -> float:
        return self.domain.mean(a * b for a, b in zip(first, second, strict=True))

    def modes(self, weight: TileMaps, maps: TileMaps) -> Array:
        """Of a weighted map, as if it were the κ of an estimate."""
        domain = self.domain
        return domain.modes.stored(domain.modes_of(a * b for a, b in zip(weight, self.padded(maps), strict=True)))

    def seen(self, maps: Iterable[TileMaps]) -> list[Array]:
        """The modes of a map for each tracer, through its mask."""
        return [self.modes(mask, each) for mask, each in zip(self.masks, maps, strict=True)]

    def __call__(self, estimates: Sequence[Array] | Array, seen: Sequence[Array]) -> Array:
        return np.stack([self._power(estimates, self._power.each(modes)) for modes in seen], axis=1) / self.overlap

    def response(self, estimates: Array, kappa: TileMaps) -> _Response:
        seen = self.seen([kappa] * len(self.masks))
        truth = self._power.each(self.modes(self.window, kappa))
        return _Response(self(estimates, seen)[0], self(truth, seen)[0])


class _MockTracers:
    """Tracers g = a κ + n, where a and the covariance of the n are constant in each bin."""

    def __init__(self, meter: CrossMeter, seen: Sequence[Array], cross: Array, signal: Array):
        self._domain, bins = meter.domain, meter.bins
        total = np.empty((len(seen), len(seen), len(bins)))
        for i, j in product(range(len(seen)), repeat=2):
            overlap = meter.mean_product(meter.masks[i], meter.masks[j])
            total[i, j] = ratio(bins.power(seen[i], seen[j], bins.to_kappa), np.array(overlap))
        # Noise can put the measured cross-spectrum beyond what a tracer of this power could have.
        most = np.sqrt(signal * np.diagonal(total).T)
        cross = cross.clip(-most, most)
        slope = ratio(cross, signal)
        values, vectors = np.linalg.eigh(np.moveaxis(total - slope[:, None] * cross, -1, 0))
        root = vectors * np.sqrt(values.clip(0))[:, None, :]
        filled = np.flatnonzero(bins.modes)
        nearest = np.searchsorted(bins.edges[1:][filled], self._domain.modes.l, "right").clip(max=filled.size - 1)
        self._slope, self._root = slope[:, filled[nearest]], root[filled[nearest]].astype("f")

    def __call__(self, kappa: TileMaps, rng: np.random.Generator) -> list[TileMaps]:
        domain = self._domain
        noise = np.einsum("...ij,j...->i...", self._root, domain.modes.white(len(self._slope), rng))
        return [domain.synthesise(each) for each in self._slope * domain.analyse(kappa) + noise]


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
    scheme: PairScheme,
    debiasing: Debiasing,
    data: DataEstimate,
    tracers: Sequence[CutTracer],
    auto_covariance: Array,
) -> CrossSpectra:
    meter, expected = CrossMeter(ensemble, debiasing, tracers), debiasing.expected
    seen = meter.seen(tracer.values for tracer in tracers)
    raw = meter(debiasing.without_mean_field(data), seen)
    # The mocks need only the rough size of the spectrum, so the auto-spectrum's normalisation will do for them.
    rough = np.sqrt(abs(debiasing.normalisation[0]) / expected.mean_square_window)
    mocks = _MockTracers(meter, seen, ratio(raw[0], rough), expected.signal[0])
    responses, samples = _simulated(ensemble, scheme, debiasing, meter, mocks)

    response = Pooled(lambda means: ratio(means.cross, means.truth), responses, expected.count[0])
    normalisation, error = jackknife(response, responses)
    held = np.array([bins_within_band(tracer.whole, ensemble.edges) for tracer in tracers])
    normalisation = normalisation * held  # which empties the other bins of everything that is divided by it
    power, simulated = ratio(raw, normalisation), ratio(samples, normalisation)

    joint = np.cov(np.hstack([debiasing.samples[:, 0], simulated[:, 0].reshape(len(samples), -1)]), rowvar=False)
    count = len(auto_covariance)
    joint[:count, :count] = auto_covariance
    joint[count:, count:] += np.diag(ratio(power[0] * error, normalisation).ravel() ** 2)

    phi = ensemble.analysis.spectra.phi
    windows = np.array([meter.domain.bandpower_windows(meter.bins, phi, meter.window, mask)[0] for mask in meter.masks])
    windows *= held[:, :, None] * np.array([[tracer.whole.pixel_window(windows.shape[-1])] for tracer in tracers])

    curl = curl_error = curl_probability = None
    if len(power) > 1:
        curl, variance = power[1], simulated[:, 1].var(axis=0, ddof=1)
        curl_error = np.sqrt(variance)
        curl_probability = np.array(
            [null_probability(*each, len(samples)) for each in zip(curl, variance, strict=True)]
        )
    return CrossSpectra(
        names=tuple(tracer.whole.name for tracer in tracers),
        L=expected.L[0],
        edges=ensemble.edges,
        power=power[0],
        covariance=joint,
        windows=windows,
        normalisation=normalisation * meter.overlap,
        curl=curl,
        curl_error=curl_error,
        curl_probability=curl_probability,
    )


def _simulated(
    ensemble: Ensemble, scheme: PairScheme, debiasing: Debiasing, meter: CrossMeter, mocks: _MockTracers
) -> tuple[_Response, Array]:
    """Each task's response to its true κ, and the raw spectra with mock tracers of each sky that gives the errors."""
    scale = np.sqrt(abs(debiasing.boost))[:, None]
    responses: list[_Response] = []
    samples: list[Array] = []

    def sample(number: int, skies: Sequence[tuple[Array, TileMaps]]) -> None:
        rng = generator(ensemble.draw.seed, number, Stream.TRACERS)
        samples.extend(scale * meter(modes, meter.seen(mocks(kappa, rng))) for modes, kappa in skies)

    has_stand_ins = debiasing.spread is not debiasing
    for number, skies in enumerate(_with_kappa(debiasing, scheme.kappas(ensemble))):
        of_each = _Response.stack([meter.response(*sky) for sky in skies])
        responses.append(of_each.map(lambda values: values.mean(axis=0)))
        if not has_stand_ins:
            sample(number, skies)
    if has_stand_ins:
        for number, skies in enumerate(_with_kappa(debiasing.spread, SwappedPairs().kappas(ensemble))):
            sample(number, skies)
    return _Response.stack(responses), np.array(samples)


def _with_kappa(
    simulated: SimulatedSpectra, kappas: Iterable[Sequence[TileMaps]]
) -> Iterator[list[tuple[Array, TileMaps]]]:
    """For each task, its skies' estimates less the mean field, each with its true κ."""
    mean_field = sum(simulated.mean_fields) / 2
    for skies, true in zip(simulated.estimates(), kappas, strict=True):
        yield list(zip(skies.modes - mean_field, true, strict=True))
