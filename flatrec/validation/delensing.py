"""Validation of delensing: the share of lensing B that is left, and tensors passing through."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.ndimage import gaussian_filter

from flatrec.arrays import Array
from flatrec.campaigns.runner import Resources, run
from flatrec.campaigns.statistics import SIGMAS, Measured, jackknife, pull, ratio, threshold
from flatrec.campaigns.store import Store, tasks
from flatrec.delensing.forecast import BAND, binned_forecast
from flatrec.delensing.plan import Plan
from flatrec.domain.simulated import InternalSimulations, SimulatedSky, TileMaps
from flatrec.instrument.footprint import Footprint
from flatrec.io.store.records import Record
from flatrec.report.picture import Picture
from flatrec.report.plots import label
from flatrec.sky.binning import Bins
from flatrec.sky.grid import Band
from flatrec.validation.campaign import Campaign
from flatrec.validation.verdict import Summary

SHARE_ALLOWANCE = 0.03
TENSOR_ALLOWANCE = 0.02
_BINS = 4
_REACH_ARCMIN = 30.0
_KEPT = 0.3  # of the memory, for tiles that stay set up
_MOST_PIXELS = 1024  # along a side of the picture


@dataclass(frozen=True)
class ShareForecast(Record):
    """One plan's forecast of the share of lensing BB that is left: by bin, and overall."""

    share_forecast: Array
    l: Array
    modes: Array
    forecast: Array


@dataclass(frozen=True)
class Left(Record):
    """One sky's `lensing` BB by bin, and what is `left` of it by (plan, bin)."""

    lensing: Array
    left: Array


@dataclass(frozen=True)
class Inside(Record):
    """The same away from the edges, where the template lacks the lenses and the E that lie beyond them."""

    lensing_inside: Array
    left_inside: Array


@dataclass(frozen=True)
class Passed(Record):
    """The BB of its `tensor` modes, and their cross-spectrum with what has `passed` each plan."""

    tensor: Array
    passed: Array


@dataclass(frozen=True)
class Shown(Record):
    """Maps of the lensing B, the first plan's template, and their difference."""

    picture: Array


class TileMeter:
    """B spectra on one tile. On a cut sky B is compared where there are data: as a scalar map, so no E leaks in."""

    def __init__(self, plan: Plan, share: Array | float):
        self.footprint = footprint = plan.for_phi.footprint
        self.band = band = Band(footprint.padded.grid, plan.template.lmax_template)
        self.bins = Bins(band, np.linspace(min(BAND[0], band.lmax / 2), band.lmax, _BINS + 1))
        # The squares of the tiles' windows add up to 1.
        self._window = footprint.pad(footprint.seen * np.sqrt(share))
        self.area = float(np.sum(self._window**2))
        self.inside = _inside(footprint.padded)

    def power(self, first: Array, second: Array) -> Array:
        """Times the area that it is the mean over, so that tiles add up."""
        modes = (self.band.analyse(self._window * image) for image in (first, second))
        return self.bins.power(*modes) * self._window.size


class DelensingWorker:
    def __init__(self, campaign: Campaign):
        self._campaign, self._domain = campaign, campaign.ensemble.domain
        self._simulations = campaign.ensemble.simulations()
        self._lmax = campaign.plans[0].template.lmax_template
        self._delensers = [plan.delensers(_KEPT / len(campaign.plans)) for plan in campaign.plans]
        tiles = range(len(self._domain))
        self._meters = [TileMeter(campaign.plans[0].on_tile(tile), self._domain.share(tile)) for tile in tiles]
        self._best = self._meters[self._domain.best_tile]

    def forecast(self, number: int) -> list[Record]:
        """The mean over the tiles, each of which has its own depth."""
        plan, bins = self._campaign.plans[number], self._best.bins
        forecasts = [binned_forecast(plan.on_tile(tile).forecast, bins) for tile in range(len(self._domain))]
        lensing, left = np.average(forecasts, axis=0, weights=[meter.area for meter in self._meters])
        share = ratio(bins.modes @ left, bins.modes @ lensing)
        return [ShareForecast(share, bins.centres, bins.modes, ratio(left, lensing))]

    def sky(self, index: int) -> list[Record]:
        seed = self._campaign.ensemble.draw.seed
        sky = self._simulations(seed, index)
        lensing, left = self._b(sky, "lensed"), self._left(sky)
        records: list[Record] = [Left(self._power(lensing, lensing), np.array([self._power(b, b) for b in left]))]
        if self._best.inside is not None:
            powers = [self._power(*[self._away_from_edges(b)] * 2) for b in (lensing, *left)]
            records.append(Inside(powers[0], np.array(powers[1:])))
        if self._campaign.tensors.r:
            # The same sky with and without tensors: the lensing B, far the larger, cancels in the difference.
            other = self._with_tensors(seed, index)
            tensor = _difference(self._b(other, "unlensed"), self._b(sky, "unlensed"))
            passed = [self._power(_difference(*both), tensor) for both in zip(self._left(other), left, strict=True)]
            records.append(Passed(self._power(tensor, tensor), np.array(passed)))
        if index == 0:
            best, footprint = self._domain.best_tile, self._best.footprint
            maps = footprint.crop(np.stack([lensing[best], lensing[best] - left[0][best], left[0][best]]))
            corner = np.where(footprint.seen, maps, np.nan)[:, :_MOST_PIXELS, :_MOST_PIXELS]
            records.append(Shown(corner.astype(np.float32)))
        return records

    @cached_property
    def _with_tensors(self) -> InternalSimulations:
        ensemble = self._campaign.ensemble
        spectra = ensemble.analysis.spectra.with_tensors(self._campaign.tensors.r)
        return self._domain.simulations(ensemble.model._replace(spectra=spectra), ensemble.draw)

    def _b(self, sky: SimulatedSky, stage: str) -> TileMaps:
        """On the padded grids."""
        return [meter.footprint.pad(b) for meter, b in zip(self._meters, sky.true_b(stage, self._lmax), strict=True)]

    def _left(self, sky: SimulatedSky) -> list[TileMaps]:
        """By plan."""
        (observed,), lensing = sky.observed(second=self._campaign.ensemble.second_map), self._b(sky, "lensed")
        left: list[list[Array]] = [[] for _ in self._delensers]
        for tile, meter in enumerate(self._meters):
            maps = observed.on_tile(tile)
            for own, delenser in zip(left, self._delensers, strict=True):
                own.append(lensing[tile] - meter.band.synthesise(delenser(tile).engine(*maps).template))
        return list(left)

    def _away_from_edges(self, maps: TileMaps) -> TileMaps:
        pairs = zip(self._meters, maps, strict=True)
        return [image * (0 if meter.inside is None else meter.inside) for meter, image in pairs]

    def _power(self, first: TileMaps, second: TileMaps) -> Array:
        total = sum(meter.power(a, b) for meter, a, b in zip(self._meters, first, second, strict=True))
        return np.asarray(total / np.prod(self._best.band.grid.shape))


def _difference(first: TileMaps, second: TileMaps) -> TileMaps:
    return [a - b for a, b in zip(first, second, strict=True)]


def _inside(padded: Footprint) -> Array | None:
    """A window that falls to 0 half a degree from any wide mask; None if there is no such mask, or nothing left."""
    around = gaussian_filter(padded.seen * 1.0, _REACH_ARCMIN / np.array(padded.grid.pixel_arcmin), mode="wrap")
    full = np.quantile(around[padded.seen], 0.9)
    window = np.clip((around / full - 0.85) / 0.1, 0, 1)
    return window if window.min() == 0 and full > 0.85 else None


def validate_delensing(campaign: Campaign, store: Store, resources: Resources) -> tuple[Summary, Picture]:
    names, sims = [str(plan.domain.analysis.names[0]) for plan in campaign.plans], campaign.ensemble.draw.sims
    forecasts = tasks("forecast", DelensingWorker.forecast, len(names))
    skies = tasks("sky", DelensingWorker.sky, sims, digits=6)
    run(campaign.ensemble.job(partial(DelensingWorker, campaign)), [*forecasts, *skies], store, resources)
    samples, limit = store.stacked(skies, Left), threshold(sims)
    tensors = store.stacked(skies, Passed) if campaign.tensors.r else None
    inside = store.stacked(skies, Inside) if all(store.holds(task, Inside) for task in skies) else None
    entries: dict[str, Summary] = {}
    checks = []

    def check(name: str, quantity: str, measured: Measured, expected: Array | float, allowance: float) -> None:
        passed = bool(pull(measured, expected, allowance) <= limit and measured.error > 0)
        checks.append(
            {"estimator": name, "quantity": quantity, "passed": passed, "expected": expected} | measured.named("value")
        )

    for index, name in enumerate(names):
        expected_share, left = store.read(forecasts[index], ShareForecast), samples.left[:, index]
        entry, modes = entries.setdefault(name, expected_share.arrays), expected_share.modes
        share = jackknife(ratio, left @ modes, samples.lensing @ modes)
        entry |= jackknife(ratio, left, samples.lensing).named("left") | share.named("share") | {"empty": modes == 0}
        entry |= jackknife(ratio, left @ modes, samples.left[:, 0] @ modes).named("over_first")
        if inside is not None:
            share = jackknife(ratio, inside.left_inside[:, index] @ modes, inside.lensing_inside @ modes)
            entry |= share.named("share_inside")
        check(name, "share", share, expected_share.share_forecast, SHARE_ALLOWANCE)
        if tensors is not None:
            response = jackknife(ratio, tensors.passed[:, index] @ modes, tensors.tensor @ modes)
            entry |= response.named("tensor")
            check(name, "tensor", response, 1.0, TENSOR_ALLOWANCE)
    test = (
        f"The share of lensing B that is left is within {SHARE_ALLOWANCE} of its forecast, and the tensors' response "
        f"within {TENSOR_ALLOWANCE} of 1, plus {limit:.2f} standard errors. "
        f"That is {SIGMAS}σ, for {sims} simulations."
    )
    if inside is not None:
        test += " The share is that away from the patch's edges, of which the forecast knows nothing."
    summary = {"passed": all(check["passed"] for check in checks), "test": test, "checks": checks}
    summary |= {"method": "delensing", "unit": "share of C_l^BB", "samples": sims, "estimators": entries}
    titles = np.array(["lensing B", f"{label(names[0])} template", "what is left"])
    pixel = np.array(campaign.ensemble.analysis.footprint.grid.pixel_arcmin)
    return summary, Picture(titles, store.read(skies[0], Shown).picture, pixel)
