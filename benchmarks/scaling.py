"""Time and memory against size: python benchmarks/scaling.py [PLOT.png]

GMV from T, Q, U pixels to φ pixels of 1′, on one thread, each size in a process of its own. The memory is that
process's peak, with the input maps and the set-up. The maps are white noise, since the time does not depend on
them; each result is checked by a property: rolling the input must roll the output.
"""

import resource
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import perf_counter

import numpy as np

import flatrec as fr
from flatrec.report.plots import colour, panels

SIZES = 512, 1024, 2048, 4096, 8192


def peak_bytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def measure(size, precision):
    warnings.simplefilter("ignore", fr.FlatrecWarning)
    maps = np.random.default_rng(0).standard_normal((3, size, size), np.float32 if precision == "single" else float)
    maps *= 100
    start = perf_counter()
    gmv = fr.Reconstructor(fr.Grid(size, 1.0), fr.Spectra.fiducial(), fr.Experiment.preset("so"), precision=precision)
    first = gmv(maps).phi[:8].copy()
    setup, times = perf_counter() - start, []
    for image in maps:
        for row in image:
            row[:] = np.roll(row, 3)
    for _ in range(max(2, 8192 // size)):
        start = perf_counter()
        rolled = gmv(maps).phi[:8].copy()
        times.append(perf_counter() - start)
    assert np.std(rolled - np.roll(first, 3, axis=1)) < 1e-2 * np.std(first)
    return setup, min(times), peak_bytes() / 1e9


def campaign_memory(sims):
    fr.validate(size=128, pixel=6, lmax=1000, estimator="gmv", curl=False, sims=sims, workers=1)
    return peak_bytes() / 1e9


def apart(function, *arguments):
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main(plot=None):
    figure, (time_axes, memory_axes) = panels(
        ["Time for one map [s]", "Peak memory [GB]"], "pixels on a side", "", share=False
    )
    work = np.square(SIZES) * np.log2(np.square(SIZES))
    print(f"{'size':>6}{'precision':>10}{'set-up/s':>10}{'time/s':>9}{'ns/(N log2 N)':>15}{'peak/GB':>9}")
    for index, precision in enumerate(("double", "single")):
        rows = []
        for size, operations in zip(SIZES, work, strict=True):
            rows.append(row := apart(measure, size, precision))
            print(
                f"{size:6}{precision:>10}{row[0]:10.1f}{row[1]:9.3f}{1e9 * row[1] / operations:15.2f}{row[2]:9.2f}",
                flush=True,
            )
        _, seconds, memory = np.transpose(rows)
        time_axes.loglog(SIZES, seconds, "o-", color=colour(index), label=precision)
        time_axes.plot(SIZES, work * np.median(seconds / work), ":", color="0.4", label="N log N" if index else None)
        memory_axes.loglog(SIZES, memory, "o-", color=colour(index))
    for sims in 100, 3000:
        print(f"A campaign of {sims} small skies peaks at {apart(campaign_memory, sims):.3f} GB")
    for axes in time_axes, memory_axes:
        axes.set_xticks(SIZES, map(str, SIZES))
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
    time_axes.legend(frameon=False)
    if plot:
        figure.savefig(plot, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
