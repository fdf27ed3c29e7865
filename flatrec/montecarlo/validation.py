"""Validation: do reconstructions of simulated skies agree with theory?"""

import os
import warnings
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flatrec.errors import FlatrecWarning
from flatrec.montecarlo.campaign import Campaign
from flatrec.montecarlo.debiasing import Debiasing
from flatrec.montecarlo.delensing import measure_delensing
from flatrec.montecarlo.pairs import PairJob
from flatrec.montecarlo.runner import Progress, Resources
from flatrec.montecarlo.statistics import ALLOWANCE, SCALE_ALLOWANCE, SIGMAS, Measured, pull, ratio, threshold
from flatrec.montecarlo.store import Result, Store, open_store
from flatrec.montecarlo.whole_sky import measure_whole_sky

UNIT = "C_L^kappakappa = L^4 C_L^phiphi / 4"
_TELLING = 0.1


@dataclass(frozen=True)
class Validation:
    """`summary` is what `flatrec validate` writes to summary.json, with numpy arrays for its lists."""

    summary: dict[str, Any]
    _picture: Result = field(repr=False)

    @property
    def passed(self) -> bool:
        return self.summary["passed"]


def validate(
    campaign: str | os.PathLike[str] | None = None,
    *,
    folder: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Validation:
    """Run a campaign: a TOML file, keyword settings with the same names, or the one on top of the other.

    `experiment`, `spectra`, `mask` and `ivar` also take the objects themselves.
    folder: where each result is saved as it arrives, so that the same call resumes or extends the campaign.
    workers, executor: local processes, one for each core by default; or any `concurrent.futures` executor.
    progress: called with the number of tasks done and their total.
    """
    described = Campaign.read(campaign, settings)
    with open_store(folder, described.settings, overwrite=overwrite) as store:
        return run_validation(described, store, Resources(workers, executor, progress))


def run_validation(campaign: Campaign, store: Store, resources: Resources) -> Validation:
    described = {"sims": campaign.sims, "settings": campaign.settings}
    if campaign.plans:
        measured, picture = measure_delensing(campaign, store, resources)
        return Validation(measured | described, picture)
    if campaign.analytic:
        measured, picture = measure_whole_sky(campaign, store, resources)
    else:
        measured, picture = Debiasing(PairJob(campaign), store, resources).held_out()
    for name, entry in measured["estimators"].items():
        entry["empty"] = entry["modes"] == 0
        if (best := entry["response_error"][~entry["empty"]].min(initial=np.inf)) > _TELLING:
            message = (
                f"The verdict on {name} says little: its response is known only to {best:.0%} in the best bin. "
                "Use more skies, or a larger patch."
            )
            warnings.warn(message, FlatrecWarning, 3)
    described |= {"unit": UNIT, "edges": campaign.edges}
    return Validation(verdict(measured) | described | measured, picture)


def verdict(measured: Mapping[str, Any]) -> dict[str, Any]:
    """Each check must lie within threshold × its error + ALLOWANCE × its expected value, in every bin."""
    limit = threshold(measured["samples"])
    checks = []
    for name, entry in measured["estimators"].items():
        for quantity, values, expected, allowance in _checks(entry):
            pulls = np.where(entry["modes"] > 0, pull(values, expected, allowance * abs(expected)), 0)
            worst = int(np.argmax(pulls))
            checks.append({
                "estimator": name,
                "quantity": quantity,
                "passed": bool(pulls[worst] <= limit and entry["modes"].any()),
                "worst_pull": pulls[worst],
                "worst_L": entry["L"][worst],
                "largest_deviation": np.max(abs(ratio(values.value - expected, expected)) * (entry["modes"] > 0)),
            })  # fmt: skip
    test = (
        f"In every bin, each check is within {limit:.2f} standard errors plus {ALLOWANCE:.1%} of its expected "
        f"value. That is {SIGMAS}σ, for errors estimated from {measured['samples']} skies."
    )
    if measured["method"] == "simulated":
        test += f" The maps' own response, which edges and holes lower, is allowed {SCALE_ALLOWANCE:.0%}."
    return {"passed": all(check["passed"] for check in checks), "test": test, "checks": checks}


def _checks(entry: Mapping[str, Any]) -> Iterator[tuple[str, Measured, Any, float]]:
    unity = np.ones(entry["L"].shape)
    yield "response", Measured(entry["response"], entry["response_error"]), unity, ALLOWANCE
    if "map_response" in entry:
        # The other checks are calibrated on simulations, which would hide a wrong sign or factor.
        yield "map_response", Measured(entry["map_response"], entry["map_response_error"]), unity, SCALE_ALLOWANCE
    for quantity, spectra in ("auto", entry), ("curl", entry.get("curl")):
        if spectra is not None:
            expected = spectra["signal"] + spectra["n0"] + spectra["n1"]
            yield quantity, Measured(spectra["auto"], spectra["auto_error"]), expected, ALLOWANCE
