"""Validation of delensing: the share of lensing B that is left, and tensors passing through."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.delensing.engine import Engine, Plan
from flatrec.delensing.forecast import BAND, binned_forecast
from flatrec.montecarlo.campaign import Campaign
from flatrec.montecarlo.runner import Resources, run
from flatrec.montecarlo.statistics import SIGMAS, Measured, jackknife, pull, ratio, threshold
from flatrec.montecarlo.store import Result, Store
from flatrec.simulation.simulator import Realisation, Simulator
from flatrec.sky.binning import Bins
from flatrec.sky.grid import Band, to_eb

SHARE_ALLOWANCE = 0.03
TENSOR_ALLOWANCE = 0.02
_BINS = 4


@dataclass(frozen=True)
class DelensingJob:
    campaign: Campaign

    def prepare(self) -> Callable[[str], Result]:
        return _Worker(self.campaign).do


class _Worker:
    def __init__(self, campaign: Campaign):
        self.campaign, self.plans = campaign, campaign.plans
        self.simulator, footprint = campaign.simulator(), campaign.analysis.footprint
        self.band = Band(footprint.padded.grid, self.plans[0].lmax_template)
        first = min(BAND[0], self.band.lmax / 2)
        self.bins = Bins(self.band, np.linspace(first, self.band.lmax, _BINS + 1))
        # On a cut sky B is compared where there are data: as a scalar map, so that no E leaks in.
        self.window = None if footprint.padded.seen.all() else footprint.padded.seen

    @cached_property
    def engines(self) -> list[Engine]:
        return [Engine(plan) for plan in self.plans]

    @cached_property
    def with_tensors(self) -> Simulator:
        analysis = self.campaign.analysis
        spectra = analysis.spectra.with_tensors(self.campaign.r)
        return replace(self.campaign, analysis=replace(analysis, spectra=spectra)).simulator()

    def do(self, task: str) -> Result:
        kind, _, number = task.partition("-")
        return self._forecast(self.plans[int(number)]) if kind == "forecast" else self._sky(int(number))

    def _forecast(self, plan: Plan) -> Result:
        forecast, bins = plan.forecast(), self.bins
        lensing, left = binned_forecast(forecast, bins)
        totals = {"share_forecast": ratio(bins.modes @ left, bins.modes @ lensing)}
        return totals | {"l": bins.centres, "modes": bins.modes, "forecast": ratio(left, lensing)}

    def _b(self, tqu: Array) -> Array:
        _, q, u = self.band.take(tqu)
        return to_eb(q, u, self.band.phase(2))[1] * self.band.inside

    def _left(self, sky: Realisation) -> list[Array]:
        return [self._b(sky.lensed) - engine(sky.observed).template for engine in self.engines]

    def _power(self, first: Array, second: Array) -> Array:
        if self.window is not None:
            first, second = (self.band.analyse(self.window * self.band.synthesise(modes)) for modes in (first, second))
        return self.bins.power(first, second)

    def _sky(self, index: int) -> Result:
        sky = self.simulator(self.campaign.seed, index)
        lensing, left = self._b(sky.lensed), self._left(sky)
        result = {"lensing": self._power(lensing, lensing), "left": np.array([self._power(b, b) for b in left])}
        if self.campaign.r:
            # The same sky with and without tensors: the lensing B, far the larger, cancels in the difference.
            other = self.with_tensors(self.campaign.seed, index)
            tensor = self._b(other.unlensed) - self._b(sky.unlensed)
            passed = [self._power(b - without, tensor) for b, without in zip(self._left(other), left, strict=True)]
            result |= {"tensor": self._power(tensor, tensor), "passed": np.array(passed)}
        if index == 0:
            maps = self.band.synthesise(np.stack([lensing, lensing - left[0], left[0]]))
            footprint = self.campaign.analysis.footprint
            result["picture"] = np.where(footprint.seen, footprint.crop(maps), np.nan)[:, :1024, :1024].astype(
                np.float32
            )
        return result


def measure_delensing(campaign: Campaign, store: Store, resources: Resources) -> tuple[dict[str, Any], Result]:
    """The summary with its verdict, and the picture of one sky."""
    names = [plan.name for plan in campaign.plans]
    forecasts = [f"forecast-{index}" for index in range(len(names))]
    skies = [f"sky-{index:06}" for index in range(campaign.sims)]
    run(DelensingJob(campaign), [*forecasts, *skies], store, resources)
    samples, limit = store.stacked(skies, without=["picture"]), threshold(campaign.sims)
    entries, checks = {}, []

    def check(name: str, quantity: str, measured: Measured, expected: Array | float, allowance: float) -> None:
        passed = bool(pull(measured, expected, allowance) <= limit and measured.error > 0)
        checks.append(
            {"estimator": name, "quantity": quantity, "passed": passed, "expected": expected} | measured.named("value")
        )

    for index, name in enumerate(names):
        entry = entries[name] = store[forecasts[index]]
        left, modes = samples["left"][:, index], entry["modes"]
        share = jackknife(ratio, left @ modes, samples["lensing"] @ modes)
        entry |= jackknife(ratio, left, samples["lensing"]).named("left") | share.named("share") | {"empty": modes == 0}
        entry |= jackknife(ratio, left @ modes, samples["left"][:, 0] @ modes).named("over_first")
        check(name, "share", share, entry["share_forecast"], SHARE_ALLOWANCE)
        if campaign.r:
            tensor = jackknife(ratio, samples["passed"][:, index] @ modes, samples["tensor"] @ modes)
            entry |= tensor.named("tensor")
            check(name, "tensor", tensor, 1.0, TENSOR_ALLOWANCE)
    test = (
        f"The share of lensing B that is left is within {SHARE_ALLOWANCE} of its forecast, and the tensors' response "
        f"within {TENSOR_ALLOWANCE} of 1, plus {limit:.2f} standard errors. "
        f"That is {SIGMAS}σ, for {campaign.sims} skies."
    )
    verdict = {"passed": all(check["passed"] for check in checks), "test": test, "checks": checks}
    picture = {"maps": store[skies[0]]["picture"], "pixel": np.array(campaign.analysis.footprint.grid.pixel_arcmin)}
    return verdict | {
        "method": "delensing",
        "unit": "share of C_l^BB",
        "samples": campaign.sims,
        "estimators": entries,
    }, picture
