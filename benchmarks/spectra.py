"""Cross-spectra and the MAP's bandpowers. Run it from the repository's root.

python -m benchmarks.spectra cross             a tracer under its own mask, with GMV and SQE
python -m benchmarks.spectra map               the MAP's amplitude, error and cost, beside GMV's
python -m benchmarks.spectra cmblensing FOLDER the sky that CMBLensing.jl made, in tsfloss/CMBLensingDiffusion's data
"""

import sys
import time
from functools import partial
from tempfile import TemporaryDirectory

import numpy as np
from scipy import ndimage

import flatrec as fr
from tests.reference import survey, tracers
from tests.reference.campaigns import OpenCampaign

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


def map_bandpowers(skies=32, sims=100):
    """A run with the defaults, and then skies of `tests/reference` in the place of its data."""
    size, pixel, edges = 128, 3.4, [50, 200, 450, 850, 1400, 2100, 3000]
    grid, experiment = fr.Grid(size, pixel), fr.Experiment.preset("cmbs4")
    depth = 1 + 0.6 * np.sin(np.linspace(0, 2 * np.pi, size)) * np.ones((size, 1))
    sigma = experiment.noise_t / pixel / np.sqrt(depth) * np.sqrt([1, 2, 2])[:, None, None]
    place = {"mask": survey.holes(size, pixel, 20), "ivar": 1 / sigma[0] ** 2, "periodic": False}

    def sky(seed, amplitude=1.0):
        spectra, beams = SPECTRA.with_lensing_scaled(amplitude), (experiment.beam,) * 2
        clear, _ = survey.cut_sky(spectra, size, pixel, seed, beams=beams)
        return place["mask"] * (clear + sigma * np.random.default_rng(seed).standard_normal(sigma.shape))

    for name in "gmv", "map":
        setup = fr.Reconstructor(grid, SPECTRA, experiment, name, **place).setup
        for count in 40, sims:
            dataset = setup.open([sky(0)])
            with TemporaryDirectory() as folder:
                start = time.process_time()
                campaign = OpenCampaign(dataset, folder, sims=count, bins=edges)
                seconds, error = time.process_time() - start, campaign.result.amplitude_error
                print(f"{name}, {count} simulations: {seconds:.0f} s, error {error:.4f}", flush=True)
                if count == sims:
                    for first, amplitude in (1, 1.0), (1 + skies, 1.2):
                        datasets = (setup.open([sky(seed, amplitude)]) for seed in range(first, first + skies))
                        print(f"  input {amplitude}:", _amplitude(campaign, datasets), flush=True)


def _amplitude(campaign, datasets):
    """Each sky's N0 is scaled by its own power in each mode."""
    debiasing = campaign.debiasing
    weights, signal = debiasing.amplitude_weights()[0], debiasing.expected.signal[0]
    estimates = map(campaign.estimate, datasets)
    raw, own = np.swapaxes([(debiasing.raw_power(estimate), n0) for estimate, n0 in estimates], 0, 1)

    def amplitude(raw, own, means, n0, diagonal):
        return 1 + (debiasing.debiased(means, raw - own * n0 / diagonal)[..., 0, :] - signal) @ weights

    samples = debiasing.disconnected.n0, debiasing.disconnected.diagonal_n0.mean(axis=1)
    mean, shared = debiasing.measure(partial(amplitude, raw.mean(axis=0), own.mean(axis=0)), *samples)
    each = [debiasing.measure(partial(amplitude, *sky), *samples).value for sky in zip(raw, own, strict=True)]
    scatter = np.std(each, ddof=1)
    return f"{mean:.3f} ± {np.hypot(shared, scatter / np.sqrt(len(raw))):.3f}; one sky's scatter {scatter:.4f}"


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
