"""The tables that the commands write."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from flatrec.biases.curves import NoiseCurves
from flatrec.io.output import write_ecsv

if TYPE_CHECKING:
    from flatrec.montecarlo.bandpowers import Bandpowers

BANDPOWER_FILES = ("bandpowers.ecsv", "bandpowers_covariance.ecsv", "bandpowers_windows.ecsv")


def write_noise(path: Path, curves: NoiseCurves, meta: Mapping[str, Any]) -> None:
    columns = {"L": curves.L}
    for name, n0 in curves.n0.items():
        columns[f"N0_{name}"] = n0
        if name in curves.n1:
            columns[f"N1_{name}"] = curves.n1[name]
    write_ecsv(path, columns | {"signal": curves.signal}, meta={"unit": "raw flat-sky C_L^phiphi", **meta})


def write_bandpowers(folder: Path, result: "Bandpowers", settings: Mapping[str, Any]) -> None:
    meta = {"unit": "C_L^kappakappa = L^4 C_L^phiphi / 4", "settings": settings}
    columns = {"L": result.L, "L_min": result.edges[:-1], "L_max": result.edges[1:]}
    for name in ("power", "error", "signal", "n0", "n1", "normalisation", "curl", "curl_error", "empty"):
        if getattr(result, name) is not None:
            columns[name] = getattr(result, name)
    fits = {name: getattr(result, name) for name in ("amplitude", "amplitude_error", "curl_probability")}
    table, covariance, windows = (folder / name for name in BANDPOWER_FILES)
    write_ecsv(table, columns, meta=fits | meta)
    bins = [f"bin_{number}" for number in range(result.L.size)]
    squared = meta | {"unit": "(C_L^kappakappa)^2"}
    write_ecsv(covariance, dict(zip(bins, result.covariance, strict=True)), meta=squared)
    by_multipole = {"L": np.arange(result.windows.shape[1]), **dict(zip(bins, result.windows, strict=True))}
    write_ecsv(windows, by_multipole, meta=meta | {"unit": "weight of each L's C_L^kappakappa"})
