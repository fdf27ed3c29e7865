"""The B spectra of a map before and after delensing, and of its template."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.statistics import ratio
from flatrec.delensing.meter import BMeter
from flatrec.delensing.plan import Plan
from flatrec.io.store.records import Record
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


@dataclass(frozen=True)
class Measured(Record):
    """One map's bandpowers: see `BSpectra`."""

    before: Array
    after: Array
    template: Array
    cross: Array


@dataclass(frozen=True)
class BSpectra(Measured):
    """Unbiased BB bandpowers in µK², in bins from `l_min` to `l_max`, whose windows have the mean `l`.

    before, after: of the maps and of the delensed ones, less noise, foregrounds and the E that leaks.
    template, cross: the template's own spectrum, and its cross-spectrum with the maps.
    before_error, error, template_error, cross_error: the errors of those four.
    lensing, forecast: what theory expects before and after, with no tensors.
    tensors_before, tensors_after: what r = 1 would add.
    windows_before, windows_after: (bins, l from 0), which take a spectrum to its bandpowers.
    covariance_before, covariance_after: (bins, bins).
    simulated: the mean of `after` in simulations with no tensors, if there were any.
    """

    l: Array
    l_min: Array
    l_max: Array
    empty: Array
    before_error: Array
    error: Array
    template_error: Array
    cross_error: Array
    lensing: Array
    forecast: Array
    tensors_before: Array
    tensors_after: Array
    windows_before: Array
    windows_after: Array
    covariance_before: Array
    covariance_after: Array
    simulated: Array | None = None

    @property
    def residual(self) -> Residual:
        return Residual(*(getattr(self, name) for name in Residual._fields))


@dataclass(frozen=True)
class TileSpectra(BSpectra):
    """`total_after` is the power, with the noise, that `covariance_after` is for. Release 0.2's tiles lack it."""

    total_after: Array | None = None

    def whole(self) -> BSpectra:
        return BSpectra.of(self.arrays)


@dataclass(frozen=True)
class Simulated(Measured):
    """A simulation's bandpowers, and what is measured of the same sky with its B taken out: the model's error."""

    offset_before: Array
    offset_after: Array


class Meters:
    """One filter is for the lensed B and one for the delensed, since each is best for the power that it assumes."""

    def __init__(self, plan: Plan):
        analysis, last = plan.analysis, plan.template.lmax_template
        covariance, spectra = analysis.covariance, analysis.spectra
        first = covariance.experiment.range(B)[0]
        edges = np.linspace(first, last, max(1, round((last - first) / _BIN_WIDTH)) + 1)
        lensed, primordial = spectra.lensed.bb.table, spectra.unlensed.bb.cut(np.arange(spectra.lensed.lmax + 1))
        delensed = lensed.copy()
        delensed[plan.forecast.l] = plan.forecast_of_spectrum + primordial[plan.forecast.l]
        footprint = plan.for_phi.footprint
        self._seen = footprint.seen
        self.before, self.after = (
            BMeter(footprint, covariance, bb, edges, analysis.method) for bb in (lensed, delensed)
        )
        self._lensing, self._left = lensed - primordial, delensed - primordial
        self._tensors = spectra.with_tensors(1).lensed.bb.table - lensed

    def measure(self, maps: Array, template: Array) -> Measured:
        """From Stokes maps that end in Q and U, and the template's Q and U."""
        maps = np.where(self._seen, maps[-2:], 0.0)
        data, own = self.before.filter(maps), self.before.filter(template)
        after = self.after.power(self.after.filter(maps - template))
        return Measured(self.before.power(data), after, self.before.cross(own, own), self.before.cross(own, data))

    def simulated(self, maps: Array, template: Array, without_b: Array) -> Simulated:
        """The same for a simulation, whose maps are also known `without_b`."""
        rest = np.where(self._seen, without_b[-2:], 0.0)
        before, after = (meter.power(meter.filter(rest)) for meter in (self.before, self.after))
        return Simulated(**self.measure(maps, template).arrays, offset_before=before, offset_after=after)

    def spectra(self, measured: Measured) -> TileSpectra:
        """With the errors of Gaussian maps that follow the forecast."""
        before, after = self.before, self.after
        error, share = (
            np.sqrt(np.diag(before.covariance)),
            ratio(before.expected(self._lensing - self._left), before.total),
        )
        empty = after.bins.modes == 0
        return TileSpectra(
            **Measured.of(measured.arrays).arrays,
            l=np.where(empty, after.bins.centres, after.expected(np.arange(after.windows.shape[1]))),
            l_min=after.bins.edges[:-1],
            l_max=after.bins.edges[1:],
            empty=empty,
            before_error=error,
            error=np.sqrt(np.diag(after.covariance)),
            template_error=error * share,
            cross_error=error * np.sqrt(abs(share + share**2) / 2),
            lensing=before.expected(self._lensing),
            forecast=after.expected(self._left),
            tensors_before=before.expected(self._tensors),
            tensors_after=after.expected(self._tensors),
            windows_before=before.windows,
            windows_after=after.windows,
            covariance_before=before.covariance,
            covariance_after=after.covariance,
            total_after=after.total,
        )


def combined(parts: Sequence[TileSpectra]) -> TileSpectra:
    """The mean of independent tiles' spectra, with each bin weighted by its inverse variance."""
    if len(parts) == 1:
        return parts[0]
    result = {"l_min": parts[0].l_min, "l_max": parts[0].l_max, "empty": np.all([part.empty for part in parts], axis=0)}
    for name in set.intersection(*(set(part.arrays) for part in parts)) - result.keys():
        values, weights = [part.arrays[name] for part in parts], _weights(parts, name)
        if name.startswith("windows"):
            size = max(each.shape[1] for each in values)
            padded = [np.pad(each, ((0, 0), (0, size - each.shape[1]))) for each in values]
            result[name] = np.einsum("tb,tbl->bl", weights, padded)
        elif name.startswith("covariance"):
            result[name] = np.einsum("ta,tb,tab->ab", weights, weights, values)
        elif name.endswith("error"):
            result[name] = np.linalg.norm(weights * values, axis=0)
        else:
            result[name] = np.sum(weights * values, axis=0)
    return TileSpectra(**result)


def combined_samples(samples: Sequence[Simulated], parts: Sequence[TileSpectra]) -> Simulated:
    """The same for a simulation's tiles, with the weights that those `parts` give."""
    if len(samples) == 1:
        return samples[0]
    stacked = Simulated.stack(samples).arrays
    return Simulated(**{name: np.sum(_weights(parts, name) * values, axis=0) for name, values in stacked.items()})


def _weights(parts: Sequence[TileSpectra], name: str) -> Array:
    """(tile, bin), for the quantity of this name: by the errors after delensing, or by those before."""
    delensed = name in ("l", "error", "forecast") or name.endswith("after")
    inverse = ratio(np.ones(()), np.array([part.error if delensed else part.before_error for part in parts]) ** 2)
    return ratio(inverse, inverse.sum(axis=0))


class TensorRatio(NamedTuple):
    """r from the delensed maps and from the lensed ones. The errors are the scatter of simulations with r = 0."""

    r: float
    r_error: float
    r_lensed: float
    r_lensed_error: float


def calibrated(spectra: BSpectra, samples: Simulated) -> tuple[BSpectra, TensorRatio]:
    """With the bias and the errors that simulations show, `samples` having a row for each."""
    offset_before, offset_after = samples.offset_before.mean(axis=0), samples.offset_after.mean(axis=0)
    inflation, simulated = 1 + 1 / len(samples.after), samples.after.mean(axis=0) - offset_after
    before, after = spectra.before - offset_before, spectra.after - offset_after

    def fit(excess: Array, scatter: Array, tensors: Array, covariance: Array) -> tuple[float, float]:
        # The analytic covariance gives the weights, since one from a few simulations would fit their own scatter.
        weights = np.linalg.pinv(covariance, hermitian=True) @ tensors
        weights = ratio(weights, weights @ tensors)
        return float(weights @ excess), float(np.std(scatter @ weights, ddof=1) * np.sqrt(inflation))

    tensor_ratio = TensorRatio(
        *fit(after - simulated, samples.after, spectra.tensors_after, spectra.covariance_after),
        *fit(before - spectra.lensing, samples.before, spectra.tensors_before, spectra.covariance_before),
    )
    errors = samples.map(lambda values: values.std(axis=0, ddof=1))
    spectra = replace(
        spectra,
        before=before,
        after=after,
        before_error=errors.before,
        error=errors.after,
        template_error=errors.template,
        cross_error=errors.cross,
        covariance_before=np.atleast_2d(np.cov(samples.before.T)),
        covariance_after=np.atleast_2d(np.cov(samples.after.T)),
        simulated=simulated,
    )
    return spectra, tensor_ratio
