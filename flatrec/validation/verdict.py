"""The summary of a campaign on the lensing spectrum, and the test that gives its verdict."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.statistics import SIGMAS, Measured, pull, ratio, threshold
from flatrec.debiasing.calibration import SCALE_ALLOWANCE
from flatrec.debiasing.ensemble import Rows
from flatrec.debiasing.result import UNIT
from flatrec.errors import FlatrecWarning

Summary = dict[str, Any]
"""summary.json, or one estimator's part of it, with arrays for its lists: see docs/file-formats.md."""

ALLOWANCE = 0.005
"""Of the expected value, for the terms of higher order in C^φφ that N0 + N1 leaves out."""
_TELLING = 0.1


def by_estimator(rows: Rows, spectra: Mapping[str, Array], lensing: Mapping[str, Array]) -> dict[str, Summary]:
    """Each estimator's entry, from arrays by row. Its curl twin is a part of it, and has the `spectra` alone."""
    entries: dict[str, Summary] = {}
    for row, (name, curl, twin) in enumerate(zip(*rows, strict=True)):
        entry = {key: values[row] for key, values in ({**spectra} if curl else {**spectra, **lensing}).items()}
        if curl:
            entries[rows.names[twin]]["curl"] = entry
        else:
            entries[name] = entry | {"empty": entry["modes"] == 0}
    return entries


def judged(method: str, samples: int, entries: dict[str, Summary], edges: Array) -> Summary:
    """`method` says whether N0 and N1 are "analytic" or "simulated"."""
    for name, entry in entries.items():
        if (best := entry["response_error"][~entry["empty"]].min(initial=np.inf)) > _TELLING:
            message = (
                f"The verdict on {name} says little: its response is known only to {best:.0%} in the best bin. "
                "Use more simulations, or a larger patch."
            )
            warnings.warn(message, FlatrecWarning, 5)
    measured = {"unit": UNIT, "edges": edges, "method": method, "samples": samples, "estimators": entries}
    return _verdict(measured) | measured


def _verdict(measured: Summary) -> Summary:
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
        f"value. That is {SIGMAS}σ, for errors estimated from {measured['samples']} simulations."
    )
    if measured["method"] == "simulated":
        test += f" The maps' own response, which edges and holes lower, is allowed {SCALE_ALLOWANCE:.0%}."
    return {"passed": all(check["passed"] for check in checks), "test": test, "checks": checks}


def _checks(entry: Summary) -> Iterator[tuple[str, Measured, Array, float]]:
    unity = np.ones(entry["L"].shape)
    yield "response", Measured(entry["response"], entry["response_error"]), unity, ALLOWANCE
    if "map_response" in entry:
        # The other checks are calibrated on simulations, which would hide a wrong sign or factor.
        yield "map_response", Measured(entry["map_response"], entry["map_response_error"]), unity, SCALE_ALLOWANCE
    for quantity, spectra in ("auto", entry), ("curl", entry.get("curl")):
        if spectra is not None:
            expected = spectra["signal"] + spectra["n0"] + spectra["n1"]
            yield quantity, Measured(spectra["auto"], spectra["auto_error"]), expected, ALLOWANCE
