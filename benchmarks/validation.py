"""Long validation campaigns: python benchmarks/validation.py JOB [SIMULATIONS]

cmbs4, so   GMV, OH03 and SQE, to errors of 0.05 % above L = 500; then the same skies with N1 made 5 % too large
lenses      N^(3/2) of TT, EB and GMV for lognormal lenses, at CMB-S4 depth
nbody FILE  the same for a ray-traced κ map, each time with another CMB
"""

import sys
import warnings
from pathlib import Path

import numpy as np

import flatrec as fr

BINS = [40, 200, 500, 1000, 1500, 2000, 2500, 3000]
np.set_printoptions(precision=3, suppress=True, linewidth=120)


def closure(experiment, sims):
    folder = Path("out") / f"closure_{experiment}"
    settings = {"experiment": experiment, "size": 256, "pixel": 3.5, "bins": BINS, "curl": False, "precision": "single"}
    result = fr.validate(**settings, sims=sims, folder=folder, workers=1)
    result.write(folder, overwrite=True)
    print(result)
    for name, entry in result.summary["estimators"].items():
        expected = entry["signal"] + entry["n0"] + entry["n1"] + entry["n2"]
        for label, key in ("error", "auto_error"), ("N2", "n2"):
            print(f"{name} {label} [%]", 100 * entry[key] / expected)
        print(f"{name} measured less expected [%]", 100 * (entry["auto"] / expected - 1))
        print(f"{name} variance gain", entry["variance_gain"])
        wrong = abs(entry["auto"] - expected - 0.05 * entry["n1"]) - 0.001 * expected
        print(f"{name} with N1 5 % too large, the largest pull is {np.max(wrong / entry['auto_error']):.1f}")


def biases(sims, **lenses):
    settings = {"experiment": "cmbs4", "estimator": "tt,eb,gmv", "curl": False, "precision": "single", "n2": "allowed"}
    result = fr.validate(**settings, **lenses, bins=[100, 400, 1000, 2000], sims=sims, workers=1)
    result.write("out/lenses", overwrite=True)
    print(result)
    for name, entry in result.summary["estimators"].items():
        for key in "n32", "n32_twin", "n32_cross", "n32_cross_twin":
            print(f"{name} {key} [%]", 100 * entry[key], "±", 100 * entry[f"{key}_error"])


if __name__ == "__main__":
    warnings.simplefilter("ignore", fr.FlatrecWarning)
    job, *more = sys.argv[1:]
    if job == "nbody":
        biases(int(more[1]) if more[1:] else 1000, kappa=more[0])
    elif job == "lenses":
        biases(int(more[0]) if more else 300, lognormal=0.9, size=256, pixel=3.5)
    else:
        closure(job, int(more[0]) if more else 1200)
