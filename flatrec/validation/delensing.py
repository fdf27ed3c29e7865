"""Validation of delensing: the share of lensing B that is left, and tensors passing through."""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.ndimage import gaussian_filter

from flatrec.arrays import Array
from flatrec.campaigns.runner import Resources, run
from flatrec.campaigns.statistics import SIGMAS, Measured, jackknife, pull, ratio, threshold
from flatrec.campaigns.store import Store, tasks
from flatrec.delensing.engine import Engine
from flatrec.delensing.forecast import BAND, binned_forecast
from flatrec.instrument.footprint import Footprint
from flatrec.io.records import Record
from flatrec.reconstruct.observation import Observation
from flatrec.report.picture import Picture
from flatrec.report.plots import label
from flatrec.simulation.simulator import Realisation, Simulator
from flatrec.sky.binning import Bins
from flatrec.sky.grid import Band, to_eb
from flatrec.validation.campaign import Campaign
from flatrec.validation.verdict import Summary

SHARE_ALLOWANCE = 0.03
TENSOR_ALLOWANCE = 0.02
_BINS = 4
_REACH_ARCMIN = 30.0


@dataclass(frozen=True)
class Foreseen(Record):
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


class DelensingWorker:
    def __init__(self, campaign: Campaign):
        self._campaign, self._footprint = campaign, campaign.plans[0].for_phi.footprint
        self._simulator, padded = campaign.ensemble.simulator(), self._footprint.padded
        self._band = band = Band(padded.grid, campaign.plans[0].template.lmax_template)
        self._bins = Bins(band, np.linspace(min(BAND[0], band.lmax / 2), band.lmax, _BINS + 1))
        # On a cut sky B is compared where there are data: as a scalar map, so that no E leaks in.
        self._window, self._inside = padded.seen, _inside(padded)

    def forecast(self, number: int) -> list[Record]:
        bins = self._bins
        lensing, left = binned_forecast(self._campaign.plans[number].forecast, bins)
        return [
            Foreseen(ratio(bins.modes @ left, bins.modes @ lensing), bins.centres, bins.modes, ratio(left, lensing))
        ]

    def sky(self, index: int) -> list[Record]:
        seed, footprint = self._campaign.ensemble.draw.seed, self._footprint
        sky = self._simulator(seed, index)
        lensing, left = self._b(sky.lensed), self._left(sky)
        records: list[Record] = [Left(self._power(lensing, lensing), np.array([self._power(b, b) for b in left]))]
        if self._inside is not None:
            powers = [self._power(*[self._inside * b] * 2) for b in (lensing, *left)]
            records.append(Inside(powers[0], np.array(powers[1:])))
        if self._campaign.tensors.r:
            # The same sky with and without tensors: the lensing B, far the larger, cancels in the difference.
            other = self._with_tensors(seed, index)
            tensor = self._b(other.unlensed) - self._b(sky.unlensed)
            passed = [self._power(b - without, tensor) for b, without in zip(self._left(other), left, strict=True)]
            records.append(Passed(self._power(tensor, tensor), np.array(passed)))
        if index == 0:
            maps = footprint.crop(np.stack([lensing, lensing - left[0], left[0]]))
            records.append(Shown(np.where(footprint.seen, maps, np.nan)[:, :1024, :1024].astype(np.float32)))
        return records

    @cached_property
    def _engines(self) -> list[Engine]:
        return [Engine(plan) for plan in self._campaign.plans]

    @cached_property
    def _with_tensors(self) -> Simulator:
        ensemble = self._campaign.ensemble
        return ensemble.simulator(ensemble.analysis.spectra.with_tensors(self._campaign.tensors.r))

    def _b(self, tqu: Array) -> Array:
        """From the sky's own modes to a map of B up to the template's last multipole, on the padded grid."""
        band = Band(self._simulator.band.grid, self._band.lmax)
        _, q, u = band.take(tqu)
        return self._footprint.pad(self._footprint.crop(band.synthesise(to_eb(q, u, band.phase(2))[1] * band.inside)))

    def _left(self, sky: Realisation) -> list[Array]:
        observation = Observation.of(sky.observed, self._footprint)
        return [self._b(sky.lensed) - self._band.synthesise(engine(observation).template) for engine in self._engines]

    def _power(self, first: Array, second: Array) -> Array:
        return self._bins.power(*(self._band.analyse(self._window * image) for image in (first, second)))


def _inside(padded: Footprint) -> Array | None:
    """A window that falls to 0 half a degree from any wide mask; None if there is no such mask, or nothing left."""
    around = gaussian_filter(padded.seen * 1.0, _REACH_ARCMIN / np.array(padded.grid.pixel_arcmin), mode="wrap")
    full = np.quantile(around[padded.seen], 0.9)
    window = np.clip((around / full - 0.85) / 0.1, 0, 1)
    return window if window.min() == 0 and full > 0.85 else None


def validate_delensing(campaign: Campaign, store: Store, resources: Resources) -> tuple[Summary, Picture]:
    names, sims = [str(plan.analysis.names[0]) for plan in campaign.plans], campaign.ensemble.draw.sims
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
        foreseen, left = store.read(forecasts[index], Foreseen), samples.left[:, index]
        entry, modes = entries.setdefault(name, foreseen.arrays), foreseen.modes
        share = jackknife(ratio, left @ modes, samples.lensing @ modes)
        entry |= jackknife(ratio, left, samples.lensing).named("left") | share.named("share") | {"empty": modes == 0}
        entry |= jackknife(ratio, left @ modes, samples.left[:, 0] @ modes).named("over_first")
        if inside is not None:
            share = jackknife(ratio, inside.left_inside[:, index] @ modes, inside.lensing_inside @ modes)
            entry |= share.named("share_inside")
        check(name, "share", share, foreseen.share_forecast, SHARE_ALLOWANCE)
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
