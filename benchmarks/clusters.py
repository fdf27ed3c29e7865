"""Stacks on simulated halos. Run it from the repository's root.

python -m benchmarks.clusters masses   the bias and the error of TT, GMV and the MAP, with the gradient cut and without
python -m benchmarks.clusters cost     10,000 objects on 1500 deg², beside one reconstruction
python -m benchmarks.clusters fine     pixels of 0.5′, to lmax 6000
"""

import sys
import time
import warnings

import numpy as np

import flatrec as fr
from tests.reference import survey

SPECTRA = fr.Spectra.fiducial()


def objects(count, side, seed):
    """On a square of this side in degrees."""
    ra, dec = np.random.default_rng(seed).uniform(-side / 2, side / 2, (2, count))
    return {"ra": ra, "dec": dec}


def masses(size=256, pixel=1.5):
    """Halos are as dense as their own power allows: it stays under 3 % of C^κκ at L = 2000."""
    grid, experiment = fr.Grid(size, pixel), fr.Experiment(noise_t=1, beam=1, lmax=5000)
    cases = [("tt", 2000), ("tt", None), ("gmv", 2000), ("gmv", None), ("map", None)]
    for mass, count, skies in (2e14, 1000, 40), (1e15, 100, 40):
        found = {case: [] for case in cases}
        for seed in range(skies):
            halos = objects(count, 0.99 * size * pixel / 60, seed)
            maps = fr.simulate(grid, SPECTRA, experiment, seed=seed, halos=halos, mass=mass).observed
            for name, cut in cases[: 5 if seed < 10 else 4]:
                more = {"pixel": pixel, "periodic": True, "mass": mass, "rings": 1} | (
                    {"lmax_gradient": cut} if cut else {}
                )
                result = fr.stack(maps, halos, SPECTRA, experiment, name, **more)
                found[name, cut].append([result.mass / mass, result.mass_error / mass])
        for case, rows in found.items():
            value, error = np.transpose(rows)
            print(
                f"{mass:g} {case}: mass over truth {value.mean():.3f} ± {error.mean() / len(rows) ** 0.5:.3f}; "
                f"error for 1000 halos {error.mean() * (count / 1000) ** 0.5:.3f}; "
                f"scatter over error {value.std(ddof=1) / error.mean():.2f} in {len(rows)} stacks",
                flush=True,
            )


def cost(size=1160, pixel=2.0):
    grid, experiment = fr.Grid(size, pixel), fr.Experiment.preset("cmbs4")
    mask, halos = survey.holes(size, pixel, 300), objects(10_000, 0.95 * size * pixel / 60, 0)
    maps, times = fr.simulate(grid, SPECTRA, experiment, seed=0, periodic=False).observed, [time.process_time()]
    _ = fr.Reconstructor(grid, SPECTRA, experiment, mask=mask, periodic=False)(maps).kappa
    times.append(time.process_time())
    result = fr.stack(maps, halos, SPECTRA, experiment, pixel=pixel, mask=mask, lmax_gradient=2000)
    one, both = np.diff([*times, time.process_time()])
    print(f"One reconstruction {one:.1f} s; a stack of {result.objects} objects {both:.1f} s; ratio {both / one:.2f}")


def fine():
    grid, experiment, halos = fr.Grid(1024, 0.5), fr.Experiment(noise_t=1, beam=1, lmax=6000), objects(2000, 8.4, 0)
    maps = fr.simulate(grid, SPECTRA, experiment, seed=0, halos=halos, periodic=False).observed
    result = fr.stack(maps, halos, SPECTRA, experiment, pixel=0.5, mask=survey.holes(1024, 0.5, 20), lmax_gradient=2000)
    result.write("out/fine", overwrite=True)
    print(result)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=fr.FlatrecWarning)
    {"masses": masses, "cost": cost, "fine": fine}[sys.argv[1]]()
