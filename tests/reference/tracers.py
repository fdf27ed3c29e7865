"""Skies cut from larger ones, with a tracer of their κ under a mask of its own, through one campaign of simulations."""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import flatrec as fr
from flatrec.campaigns.runner import Resources
from flatrec.campaigns.store import Store, tasks
from flatrec.debiasing.bench import Bench
from flatrec.debiasing.cross import cross_spectra
from flatrec.debiasing.debiasing import Debiasing
from flatrec.debiasing.measure import Measurement
from flatrec.debiasing.pairs import PairWorker
from flatrec.debiasing.records import DataEstimate, half
from flatrec.options.maps import Reading
from flatrec.options.simulations import MonteCarlo
from flatrec.tracers.reading import read_tracers
from tests.reference import survey

BIAS = 3.0


def sky(spectra, n, pixel, seed, *, noise, lmax, shot=0.1):
    """The CMB's maps, and a tracer with C^κg = BIAS × C^κκ, with a mean of 1 and with NaN in a third of the patch."""
    maps, kappa = survey.cut_sky(spectra, n, pixel, seed, lmax=lmax)
    rng = np.random.default_rng(seed)
    maps = maps + rng.standard_normal(maps.shape) * noise * np.sqrt([1, 2, 2])[:, None, None] / pixel
    y, x = np.indices((n, n)) / n
    return maps, np.where(
        (x + 0.5 * y < 0.95) & (np.hypot(x - 0.3, y - 0.6) > 0.08),
        1 + BIAS * kappa + shot * rng.standard_normal((n, n)),
        np.nan,
    )


def many(spectra, estimator, *, n, pixel, noise, lmax, sims, skies, bins):
    """The measured over the true C^κg, its quoted error over the same, and the curl over its error, by (sky, bin)."""
    experiment = fr.Experiment(noise_t=noise, beam=1.4, lmin=100, lmax=lmax)
    more = {"mask": survey.holes(n, pixel, 10, 10), "periodic": False}
    route = fr.Reconstructor(fr.Grid(n, pixel), spectra, experiment, estimator, **more).route
    data = [sky(spectra, n, pixel, seed, noise=noise, lmax=lmax) for seed in range(skies)]
    first = route.observe([data[0][0]])
    measurement = Measurement.of(first, route.analysis, MonteCarlo(sims=sims, bins=bins), Reading())
    ensemble, rows = measurement.ensemble, []
    with TemporaryDirectory() as folder:
        auto = measurement.run(Resources(1), folder, overwrite=False)
        pairs = tasks("pair", PairWorker.pair, sims // 2, digits=6)
        debiasing = Debiasing(ensemble, measurement.skies.calibration, Store(Path(folder) / "results"), pairs)
        bench, kappas, L = Bench(ensemble), list(measurement.skies.kappas(ensemble)), np.arange(spectra.phi.lmax + 1)
        for maps, tracer in data:
            own = bench.dataset([maps * more["mask"]])
            estimate = DataEstimate(half(own.estimate), own.offset)
            tracers = read_tracers([tracer], [], first.place, first.footprint.seen)
            cross = cross_spectra(ensemble, debiasing, estimate, tracers, kappas, auto.covariance)
            true = cross.windows[0] @ (BIAS * L**4.0 / 4 * spectra.phi(L))
            rows.append([cross.power[0] / true, cross.error[0] / true, cross.curl[0] / cross.curl_error[0]])
    return np.swapaxes(rows, 0, 1)
