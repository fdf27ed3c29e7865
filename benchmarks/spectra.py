"""Cross-spectra and the MAP's bandpowers. Run it from the repository's root.

python -m benchmarks.spectra cross             a tracer under its own mask, with GMV and SQE
python -m benchmarks.spectra map               the MAP's amplitude, error and cost, beside GMV's
python -m benchmarks.spectra cmblensing FOLDER the sky that CMBLensing.jl made, in tsfloss/CMBLensingDiffusion's data
"""

import sys
import time
from pathlib import Path

import numpy as np
from scipy import ndimage

import flatrec as fr
from flatrec.campaigns.statistics import jackknife
from flatrec.campaigns.store import Store, tasks
from flatrec.debiasing.debiasing import Debiasing
from flatrec.debiasing.iterated import own_skies
from flatrec.debiasing.pairs import PairWorker
from flatrec.validation.campaign import Campaign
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
    stated = {"experiment": "cmbs4", "size": 128, "pixel": 3.4, "holes": 20, "periodic": False, "bins": 6}
    amplitudes = {}
    for name, scale, count in ("map", 1.0, sims), ("gmv", 1.0, sims), ("map", 1.2, 3 * sims // 4):
        settings, folder = (
            stated | {"estimator": name, "sims": count, "data_lensing": scale},
            Path(f"out/{name}{scale}"),
        )
        result = fr.validate(workers=1, folder=folder, **settings)
        found = result.summary["estimators"][name]
        print(
            f"{name}, {scale}: {found['amplitude']:.3f} ± {found['amplitude_error']:.3f}, {result.passed}", flush=True
        )
        if scale == 1:
            ensemble, pairs = (
                Campaign.read(None, settings).ensemble,
                tasks("pair", PairWorker.pair, count // 2, digits=6),
            )
            debiasing = Debiasing(ensemble, own_skies(ensemble).calibration, Store(folder / "results"), pairs)
            amplitudes[name] = np.mean(
                (debiasing.samples[:, 0] @ debiasing.amplitude_weights()[0]).reshape(-1, 2) ** 2, 1
            )
        if name == "gmv":
            print("One sky's error:", {key: each.mean() ** 0.5 for key, each in amplitudes.items()}, end="; ")
            print("ratio", *jackknife(lambda a, b: np.sqrt(a / b), amplitudes["map"], amplitudes["gmv"]), flush=True)
    grid, experiment = fr.Grid(128, 3.4), fr.Experiment.preset("cmbs4")
    place = {"mask": survey.holes(128, 3.4, 20), "periodic": False}
    maps = fr.simulate(grid, SPECTRA, experiment, seed=1, **place).observed
    for name in "gmv", "map":
        start, estimator = time.process_time(), fr.Reconstructor(grid, SPECTRA, experiment, name, **place)
        fr.bandpowers(estimator, maps, sims=8, bins=6, workers=1)
        print(f"{name}: a run of 8 simulations takes {time.process_time() - start:.0f} s", flush=True)


def cmblensing(folder, skies=12):
    """Its signal is multiplied by a mask with round corners and a cosine edge, and its noise is not."""
    names = "Q_Lensed", "U_Lensed", "Kappa", "Kappa_QE", "Kappa_MAP"
    q, u, kappa, *theirs = (
        np.load(f"{folder}/FlatLensingMaps_1PARAM_{name}_val_seed4.npy").squeeze() for name in names
    )
    rounded = ndimage.gaussian_filter(np.pad(np.ones((232, 232)), 12), 30, mode="nearest") > 0.5
    apodization = (1 - np.cos(np.pi * np.minimum(ndimage.distance_transform_edt(rounded) / 18, 1))) / 2
    square, clear = np.pad(np.ones((192, 192)), 32), apodization > 0.98
    grid, experiment = fr.Grid(256, 2), fr.Experiment(noise_p=2**0.5, beam=2, knee_p=100, slope_p=-3)
    l, maps, inner = np.hypot(*survey.wavevectors(256, 2)), np.array([q, -u]), np.pad(np.ones((150, 150)), 53)

    def compared(found, true):
        """The correlation and the response, where the mask is 1."""
        a, b = (np.fft.fft2(each * inner)[(l >= 80) & (l < 1000)] for each in (found, true))
        return np.vdot(a, b).real / np.linalg.norm(b) / np.linalg.norm([a, b], axis=1)

    print("Their QE and MAP correlate at", *(f"{compared(each, kappa)[0]:.3f}" for each in theirs))
    fit = fr.check(maps, SPECTRA, experiment, pixel_arcmin=2, mask=inner).fits["efficiency"]
    band = (l > 80) & (l < 2000)
    power = abs(np.fft.fft2(kappa)[band] / kappa.size) ** 2 * grid.area / (l**4 / 4 * SPECTRA.phi(l))[band]
    print(f"Over Planck 2018's, E has the amplitude {fit.value:.3f} ± {fit.error:.3f}; κ, the power {power.mean():.2f}")
    models = {
        "guessed": (SPECTRA, {"mask": square}),
        "fitted": (
            SPECTRA.with_lensing_scaled(power.mean()).with_tensors(0.04),
            {"mask": clear, "efficiency": fit.value},
        ),
    }
    for label, (spectra, place) in models.items():
        gmv, best = (fr.Reconstructor(grid, spectra, experiment, name, **place)(maps) for name in ("gmv", "map"))
        correlations = (compared(survey.filtered(each.wiener, l**2), kappa)[0] for each in (gmv, best))
        print(label, "GMV and MAP correlate at", *(f"{each:.3f}" for each in correlations), end="; ")
        print(f"GMV's response is {compared(gmv.kappa, kappa)[1]:.3f}", flush=True)
    gmv, ours = fr.Reconstructor(grid, SPECTRA, experiment, mask=clear), []
    for seed in range(skies):
        sky = fr.simulate(grid, SPECTRA, experiment, seed=seed)
        ours.append(compared(gmv(sky.observed).kappa, sky.kappa)[1])
    print(f"On our own skies the response is {np.mean(ours):.3f}, with a scatter of {np.std(ours):.3f}")


if __name__ == "__main__":
    {"cross": cross, "map": map_bandpowers, "cmblensing": cmblensing}[sys.argv[1]](*sys.argv[2:])
