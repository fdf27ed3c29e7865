"""flatrec on a survey that tests/reference/survey.py makes by other means. Run it from the repository's root.

python -m benchmarks.instrument response     a 2-D transfer function and two beams
python -m benchmarks.instrument mean-field   what the simulations miss, with noise splits and without
python -m benchmarks.instrument amplitude    the same for the lensing amplitude
python -m benchmarks.instrument filter       the cost of a filter in which only the white floor follows the depth
"""

import sys
import warnings

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

import flatrec as fr
from benchmarks.pixels import fields_of
from flatrec.campaigns.statistics import jackknife, mean, ratio
from flatrec.filtering.cutsky import stationary_power
from flatrec.instrument.draws import coloured, noise_draws
from flatrec.sky import fft
from flatrec.sky.binning import Bins
from tests.reference import survey
from tests.reference.patches import interior_spectra

SPECTRA, N, PIXEL = fr.Spectra.fiducial(), 256, 3.0
MASK = survey.holes(N, PIXEL, 40)
SURVEY = {"level": 8, "stripes": 3, "variation": 0.7}
STATED = {"noise_t": 8, "beam": 1.4, "knee_t": 3000, "slope_t": -3, "knee_p": 700}
MODELS = {
    "the white floor follows ivar": STATED,
    "--noise-follows-ivar": STATED | {"noise_follows_ivar": True},
    "--noise-split": {"beam": 1.4, "measure_noise": True},
}


def reconstructor(model, noise, maps, splits):
    more = {"noise_split": splits} if "split" in model else {}
    experiment = fr.Experiment(**MODELS[model], lmin=100)
    return fr.Reconstructor.for_map(
        maps, SPECTRA, experiment, pixel_arcmin=PIXEL, mask=MASK, ivar=noise.ivar, lmax_phi=2000, **more
    )


def response(count=160):
    axis = np.linspace(-4000, 4000, 801)
    transfer = axis, axis, survey.scan_filter(axis[None, :], axis[:, None])
    experiment, grid = fr.Experiment(noise_t=1, beam=1, beam_p=2.5, transfer=transfer), fr.Grid(N, PIXEL)
    lx, ly = survey.wavevectors(1024, PIXEL)
    print(f"Modes removed: {np.mean(survey.scan_filter(lx, ly)[np.hypot(lx, ly) < 3000] == 0):.2f}")
    estimators = {
        name: fr.Reconstructor(grid, SPECTRA, experiment, name, periodic=False) for name in ("gmv", "tt", "eb")
    }
    rng, sums = np.random.default_rng(0), []
    for seed in range(count):
        sky, kappa = survey.cut_sky(SPECTRA, N, PIXEL, seed, beams=(1, 2.5), transfer=survey.scan_filter)
        maps = sky + rng.standard_normal(sky.shape) * np.sqrt([1, 2, 2])[:, None, None] / PIXEL
        sums.append(
            [np.sum(interior_spectra(r(maps).kappa, kappa, PIXEL, 30)[:2], axis=1) for r in estimators.values()]
        )
    for name, value, error in zip(estimators, *jackknife(ratio, *np.moveaxis(sums, -1, 0)), strict=True):
        print(f"{name}: response {value:.4f} ± {error:.4f} over 80 ≤ L < 1000")


def mean_field(count=4, draws=8):
    """The CMB's share of the mean field is the same in data and simulations, so noise alone is compared."""
    noise, rng = survey.Atmosphere(N, PIXEL, **SURVEY), np.random.default_rng(0)
    for model in MODELS:
        left = []
        for seed in range(count):
            solver = reconstructor(
                model, noise, *noise.observe(survey.cut_sky(SPECTRA, N, PIXEL, seed)[0], rng)
            ).setup.last_solver
            analysis = solver.analysis
            pipeline, padded = analysis.pipeline(), analysis.footprint.padded
            ours = noise_draws(padded, analysis.covariance.experiment, analysis.covariance.fields)
            halves = [
                np.mean([pipeline(noise(rng))[0] - pipeline(ours(rng))[0] for _ in range(draws)], axis=0) for _ in "ab"
            ]
            bins = Bins(analysis.out, [40, 150])
            signal = bins.mean(SPECTRA.phi(bins.l) * bins.to_kappa) * padded.seen.mean()
            left.append(bins.power(*halves, bins.to_kappa) / signal)
        value, error = mean(np.array(left))
        print(f"{model}: the mean field left is {value[0]:.1%} ± {error[0]:.1%} of C^κκ over 40 < L < 150", flush=True)


def amplitude(count=32, models=(2, 0)):
    noise = survey.Atmosphere(N, PIXEL, **SURVEY)
    for model in np.take(list(MODELS), models):
        found = []
        for seed in range(count):
            maps, splits = noise.observe(survey.cut_sky(SPECTRA, N, PIXEL, seed)[0], np.random.default_rng(seed))
            gmv = reconstructor(model, noise, maps, splits)
            result = fr.bandpowers(gmv, maps, sims=8, seed=1000 + seed, bins=[40, 150, 400, 800, 1300], workers=1)
            found.append([result.amplitude, *(result.power / result.signal)])
        value, error = mean(np.array(found))
        bins = ", ".join(f"{a:.3f} ± {b:.3f}" for a, b in zip(value[1:], error[1:], strict=True))
        print(f"{model}: amplitude {value[0]:.3f} ± {error[0]:.3f}; by bin {bins}", flush=True)


def filter_cost(count=12):
    """The exact filter here is conjugate gradients on the pixels' covariance, with flatrec's as the preconditioner."""
    noise, grid = survey.Atmosphere(N, PIXEL, **SURVEY | {"stripes": 0}), fr.Grid(N, PIXEL)
    experiment = fr.Experiment(**STATED, noise_follows_ivar=True, lmin=100)
    analysis = fr.Reconstructor(grid, SPECTRA, experiment, ivar=noise.ivar, lmax_phi=2000).setup.analysis
    pipeline, (lx, ly) = analysis.pipeline(), grid.half_plane()
    model = pipeline.estimators[0].filter
    ours, rms, shape = pipeline.filters[model], analysis.footprint.relative_rms((0, 1, 2)), (3, N, N)
    sky_power = stationary_power(grid, model, noise=False) / grid.pixel_area
    noise_power = {i: model.assumed.experiment.noise(i, lx, ly) / grid.pixel_area for i in range(3)}

    def covariance(flat):
        maps = flat.reshape(shape)
        sky = fft.irfft2(np.einsum("ijyx,jyx->iyx", sky_power, fft.rfft2(maps)), grid.shape)
        total = sky + rms * coloured(rms * maps, noise_power, grid)
        return (total - total.mean(axis=(1, 2), keepdims=True)).ravel()

    size = 3 * N * N
    exact = LinearOperator((size, size), covariance, dtype=float)
    rough = LinearOperator(
        (size, size), lambda flat: ours.solve(flat.reshape(shape), 1e-4).filtered.ravel(), dtype=float
    )
    bins, samples = Bins(analysis.out, [40, 200, 600, 1500]), []
    for index in range(count):
        estimates, truths = [], []
        for half in 0, 1:
            sky = fr.simulate(grid, SPECTRA, experiment, seed=half, index=index, ivar=noise.ivar)
            data = sky.observed - sky.observed.mean(axis=(1, 2), keepdims=True)
            solved = cg(exact, data.ravel(), M=rough, rtol=0, maxiter=7)[0].reshape(shape)
            estimates.append([pipeline.quadratic({model: f})[0] for f in (ours(data), fields_of(solved, grid, model))])
            truths.append(analysis.out.analyse(sky.phi))
        truth = truths[0] - truths[1]  # a difference has no mean field
        pairs = [[(e, e), (e, truth), (truth, truth)] for e in np.subtract(*estimates)]
        samples.append([[bins.power(a, b, bins.to_kappa) for a, b in each] for each in pairs])

    def cost(means):
        auto, cross, true = np.moveaxis(means, -2, 0)
        level = auto * (true / cross) ** 2 - true
        return level[..., 0, :] / level[..., 1, :]

    print("Noise over the exact filter's, for L from 40, 200 and 600 to 1500:", *jackknife(cost, np.array(samples)))


if __name__ == "__main__":
    warnings.simplefilter("ignore", fr.FlatrecWarning)
    jobs = {"response": response, "mean-field": mean_field, "amplitude": amplitude, "filter": filter_cost}
    jobs[sys.argv[1]](*map(int, sys.argv[2:]))
