"""Cross-spectra and the MAP's bandpowers. Run it from the repository's root.

python -m benchmarks.spectra cross             a tracer under its own mask, with GMV and SQE
python -m benchmarks.spectra map               the MAP's amplitude, error and cost, beside GMV's
python -m benchmarks.spectra cmblensing FOLDER the sky that CMBLensing.jl made, in tsfloss/CMBLensingDiffusion's data
"""

import sys
import time

import numpy as np
from scipy import ndimage

import flatrec as fr
from tests.reference import survey, tracers

SPECTRA = fr.Spectra.fiducial()


def cross(skies=120):
    more = {"n": 96, "pixel": 4.0, "noise": 3, "lmax": 2500, "bins": "80,250,500,900,1500", "sims": 120}
    for estimator in "gmv", "sqe":
        power, error, curl = tracers.many(SPECTRA, estimator, skies=skies, **more)
        weights = error.mean(axis=0) ** -2 / np.sum(error.mean(axis=0) ** -2)
        scatter = np.std(power @ weights, ddof=1)
        # The campaign's own error is at most that of as many skies.
        print(f"{estimator}: amplitude {np.mean(power @ weights):.4f} ± {scatter * np.sqrt(1 / skies + 1 / 120):.4f}")
        print(f"  one sky's scatter {scatter:.4f}; by bin {power.std(axis=0).round(4)}")
        print(f"  means by bin {power.mean(axis=0).round(3)}")
        print(f"  scatter over error {np.round(power.std(axis=0, ddof=1) / error.mean(axis=0), 2)}")
        print(f"  curl pulls {curl.mean():.2f} ± {curl.std():.2f}", flush=True)


def map_bandpowers(sims=64):
    stated = {"experiment": "cmbs4", "size": 128, "pixel": 3.4, "holes": 20, "periodic": False}
    for scale in 1.0, 1.2:
        result = fr.validate(
            estimator="map", sims=sims, bins=6, data_lensing=scale, workers=1, folder=f"out/map{scale}", **stated
        )
        found = result.summary["estimators"]["map"]
        print(
            f"{scale}: {found['amplitude']:.3f} ± {found['amplitude_error']:.3f}, passed: {result.passed}", flush=True
        )
    grid, experiment = fr.Grid(128, 3.4), fr.Experiment.preset("cmbs4")
    place = {"mask": survey.holes(128, 3.4, 20), "periodic": False}
    maps = fr.simulate(grid, SPECTRA, experiment, seed=1, **place).observed
    for name in "gmv", "map":
        start, estimator = time.process_time(), fr.Reconstructor(grid, SPECTRA, experiment, name, **place)
        result = fr.bandpowers(estimator, maps, sims=100, bins=6, workers=1)
        print(
            f"{name}: {result.amplitude:.3f} ± {result.amplitude_error:.4f} in {time.process_time() - start:.0f} s",
            flush=True,
        )


def cmblensing(folder, skies=12):
    """Its signal is multiplied by a mask with round corners and a cosine edge, and its noise is not."""
    names = "Q_Lensed", "U_Lensed", "Kappa", "Kappa_QE", "Kappa_MAP"
    q, u, kappa, *theirs = (
        np.load(f"{folder}/FlatLensingMaps_1PARAM_{name}_val_seed4.npy").squeeze() for name in names
    )
    rounded = ndimage.gaussian_filter(np.pad(np.ones((232, 232)), 12), 30, mode="nearest") > 0.5
    apodization = (1 - np.cos(np.pi * np.minimum(ndimage.distance_transform_edt(rounded) / 18, 1))) / 2
    square, kept = np.pad(np.ones((192, 192)), 32), apodization > 0.2
    grid, stated = fr.Grid(256, 2), {"noise_p": 2**0.5, "beam": 2, "knee_p": 100, "slope_p": -3}
    experiment = fr.Experiment(**stated, lmax=3000)
    l = np.hypot(*survey.wavevectors(256, 2))

    def compared(found, true):
        a, b = (np.fft.fft2(each * square)[(l >= 80) & (l < 1000)] for each in (found, true))
        return np.array(
            [np.vdot(a, b).real / np.linalg.norm(a) / np.linalg.norm(b), np.vdot(a, b).real / np.vdot(b, b).real]
        )

    print("correlation and response; theirs:", *(compared(each, kappa).round(3) for each in theirs))
    models = {
        "a square border": ({"mask": square}, 1),
        "their mask": ({"ivar": kept * apodization**2 * 2}, np.where(kept, apodization, 1)),
    }
    for label, (place, divisor) in models.items():
        level = {"noise_p": 2**0.5 / np.sqrt(np.mean(apodization[kept] ** 2))} if "ivar" in place else {}
        own = fr.Experiment(**stated | level, lmax=3000)
        gmv, best = (fr.Reconstructor(grid, SPECTRA, own, name, **place) for name in ("gmv", "map"))
        maps, ours = np.array([q, -u]) / divisor, []
        wiener = [np.fft.ifft2(l**2 / 2 * np.fft.fft2(each(maps).wiener)).real for each in (gmv, best)]
        print(label, "GMV", compared(wiener[0], kappa)[0].round(3), "MAP", compared(wiener[1], kappa)[0].round(3))
        for seed in range(skies):
            sky = fr.simulate(grid, SPECTRA, experiment, seed=seed, r=0.04)
            signal = survey.filtered(sky.lensed[1:], survey.beam(l, 2))
            ours.append(compared(gmv((sky.observed - (1 - apodization) * signal) / divisor).kappa, sky.kappa)[1])
        print(
            f"  GMV's response {compared(gmv(maps).kappa, kappa)[1]:.3f}; "
            f"on our skies, masked as theirs, {np.mean(ours):.3f} ± {np.std(ours):.3f}"
        )


if __name__ == "__main__":
    {"cross": cross, "map": map_bandpowers, "cmblensing": cmblensing}[sys.argv[1]](*sys.argv[2:])
