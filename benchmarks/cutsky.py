"""The cut-sky filter beside other solvers, on one core: python -m benchmarks.cutsky [small] [large] [lensit]

small: 256² pixels at SO and CMB-S4 depth, beside Fourier-diagonal preconditioning.
large: 1024² pixels, with peak memory.
lensit: the small problem by LensIt's solver, if `lensit` can be imported.

The φ error is the rms error of the GMV estimate over its own rms, in the worst of four ranges of L.
"""

import contextlib
import io
import itertools
import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from time import process_time

import numpy as np
from scipy.ndimage import distance_transform_edt, gaussian_filter
from threadpoolctl import threadpool_limits

from benchmarks.pixels import fields_of
from flatrec.filtering.cutsky import CutSkyFilter, stationary_power
from flatrec.filtering.model import Covariance, InverseCovariance
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.footprint import Footprint
from flatrec.options.names import GMV
from flatrec.simulation.simulate import simulate
from flatrec.simulation.survey import mock_depth, mock_mask
from flatrec.sky import fft
from flatrec.sky.grid import Grid
from flatrec.sky.spectra import Spectra
from flatrec.solvers.analysis import Analysis

EDGES = 2, 100, 300, 1000, 3000
PATIENCE = 60.0  # seconds allowed to another solver


class Problem:
    """Pixels of 2′, a 16-pixel border, 40 holes of radius 3 for each 256², and ivar varying by ±60 %.

    `ragged` also cuts out 30 % of the area, and `fading` lets ivar fall by 400 toward those cuts.
    """

    def __init__(self, name, size, kind="holes"):
        self.grid = grid = Grid(size, 2.0)
        self.spectra, self.experiment = Spectra.fiducial(), Experiment.preset(name)
        self.mask = mock_mask(grid, border_arcmin=32, holes=40 * size**2 // 256**2, hole_arcmin=6)
        self.ivar = mock_depth(grid, 0.6) * grid.pixel_area / self.experiment.white_noise(0)
        if kind != "holes":
            white = np.random.default_rng(0).normal(size=(3, *grid.shape))
            relief = sum(s**2 * gaussian_filter(w, s) for s, w in zip((2, 8, size / 12), white, strict=True))
            survey = relief > np.quantile(relief, 0.3)
            self.mask *= survey
            if kind == "fading":
                self.ivar *= (distance_transform_edt(survey) / 20).clip(0.05, 1) ** 2
        self.maps = simulate(grid, self.spectra, self.experiment, seed=1, ivar=self.ivar).observed
        self.variance = Footprint(grid, self.mask, self.ivar).variance(self.experiment, (0, 1, 2))
        self.gmv = Analysis(Footprint(grid), self.spectra, self.experiment, (GMV,)).pipeline()
        self.model = self.gmv.estimators[0].filter
        self.label = f"{name} {size}² {kind}, {1 - self.mask.mean():.0%} masked"

    def error(self, fields):
        phi, l = self.gmv.quadratic({self.model: fields})[0], self.gmv.out.l
        rings = [(l >= low) & (l < high) for low, high in itertools.pairwise(EDGES)]
        return max(np.linalg.norm((phi - self.exact)[r]) / np.linalg.norm(self.exact[r]) for r in rings)

    def solve(self):
        """Run flatrec's filter with its defaults, and keep a converged φ as the reference."""
        start = process_time()
        self.filter = cutsky = CutSkyFilter(Footprint(self.grid, self.mask, self.ivar), self.model)
        ready = process_time()
        solution = cutsky.solve(self.maps)
        fields = cutsky.fields(solution)
        self.seconds = process_time() - ready
        exact = cutsky.solver.solve(self.maps, tolerance=1e-7, start=solution.correction)
        self.exact = self.gmv.quadratic({self.model: cutsky.fields(exact)})[0]
        self.report("flatrec", solution.steps, ready - start, self.seconds, self.error(fields))

    def report(self, solver, steps, setup, seconds, error):
        times = f"{setup:8.2f} {seconds:8.2f} {seconds / self.seconds:7.1f}"
        print(f"{self.label:34} {solver:18} {steps:6} {times} {error:9.1e}", file=sys.__stdout__, flush=True)


class Race:
    """Times another solver to φ errors of 1e-2 and 1e-3, with the clock stopped while φ is checked."""

    def __init__(self, problem, solver, setup):
        self.problem, self.solver, self.setup = problem, solver, setup
        self.targets, self.seconds, self.since = [1e-2, 1e-3], 0.0, process_time()

    def finished(self, steps, fields):
        self.seconds += process_time() - self.since
        error, late = self.problem.error(fields()), self.seconds > PATIENCE
        if error <= self.targets[0] or late:
            self.problem.report(self.solver, steps, self.setup, self.seconds, error)
            self.targets = [target for target in self.targets if target < error]
        self.since = process_time()
        return late or not self.targets


def fourier_diagonal(problem):
    """Conjugate gradients on (S⁻¹ + N⁻¹) s = N⁻¹ d with (S⁻¹ + mean N⁻¹)⁻¹ as preconditioner; C⁻¹d = S⁻¹s."""
    start, grid, weight = process_time(), problem.grid, 1 / problem.variance
    signal = np.moveaxis(stationary_power(grid, problem.model), (0, 1), (2, 3)) / grid.pixel_area
    signal[0, 0] = np.eye(3)
    prior = np.linalg.inv(signal)
    prior[0, 0] = 0
    diagonal = np.linalg.inv(prior + np.diag(weight.mean(axis=(1, 2))))
    prior, diagonal = (np.moveaxis(m, (2, 3), (0, 1)).repeat(2, -1).copy() for m in (prior, diagonal))

    def times(matrix, modes):
        return np.einsum("ijyx,jyx->iyx", matrix, modes.view(float)).view(complex)

    def dot(a, b):
        return (2 * np.vdot(a, b) - np.vdot(a[..., [0, -1]], b[..., [0, -1]])).real

    def fields():
        return fields_of(fft.irfft2(times(prior, wiener), grid.shape), grid, problem.model)

    race = Race(problem, "Fourier-diagonal", process_time() - start)
    residual = fft.rfft2(weight * problem.maps)
    wiener, direction = np.zeros_like(residual), times(diagonal, residual)
    rho = dot(residual, direction)
    for step in itertools.count(1):
        image = times(prior, direction) + fft.rfft2(weight * fft.irfft2(direction, grid.shape))
        alpha = rho / dot(direction, image)
        wiener += alpha * direction
        residual -= alpha * image
        search = times(diagonal, residual)
        previous, rho = rho, dot(residual, search)
        direction = search + rho / previous * direction
        if step % 50 == 0 and race.finished(step, fields):
            return


class WholeMultipoles(Covariance):
    """LensIt takes the spectra at whole multipoles, which alone moves φ by over 1 %."""

    def sky(self, l):
        return super().sky(np.round(l - 0.5).clip(0))


def lensit(problem):
    """LensIt's joint filter; C⁻¹d is S⁻¹ times its Wiener solution.

    This is its diagonal chain: its multigrid and dense chains raise errors with Python 3.11 and NumPy 2.4.
    """
    from lensit.ffs_covs import ell_mat, ffs_specmat
    from lensit.qcinv import cd_solve, chain_samples, ffs_ninv_filt, multigrid, opfilt_cinv

    grid, experiment, band = problem.grid, problem.experiment, problem.filter.band
    model = InverseCovariance(WholeMultipoles(problem.spectra, experiment, (0, 1, 2)), joint=True)
    exact = CutSkyFilter(Footprint(grid, problem.mask, problem.ivar), model, tolerance=1e-7)(problem.maps)
    problem.exact = problem.gmv.quadratic({problem.model: exact})[0]
    sides = tuple(np.multiply(grid.shape, grid.pixel))
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        start = process_time()
        modes = ell_mat.ffs_alm_pyFFTW(ell_mat.ell_mat(folder, grid.shape, sides), lambda l: l >= 0)
        l = np.arange(modes.ellmax + 1.0)
        cls = {pair: getattr(problem.spectra.lensed, pair).cut(l) for pair in ("tt", "ee", "bb", "te")}
        for pair in "tt", "ee", "bb":
            cls[pair][0] = 1e3 * cls[pair].max()  # flatrec leaves each map's mean free
        weights = dict(zip("tqu", 1 / (problem.variance * grid.pixel_area), strict=True))
        noise = ffs_ninv_filt.ffs_ninv_filt(modes, modes, cls, experiment.window(0, l, 0 * l), weights)
        opfilt_cinv._type = "TQU"
        stages = chain_samples.get_isomgchain(modes.ellmax, grid.shape)
        chain = multigrid.multigrid_chain(opfilt_cinv, "TQU", stages, noise)
        race = Race(problem, "LensIt, diagonal", process_time() - start)

        def fields(wiener):
            filtered = ffs_specmat.apply_pinvTEBmat("TQU", modes, cls, wiener)
            return {
                i: sign * band.analyse(modes.alm2map(filtered[i])) * experiment.used(i, band.lx, band.ly)
                for i, sign in enumerate((1, 1, -1))
            }

        # In LensIt's conventions these maps have the same T and E, and the opposite B.
        source = opfilt_cinv.calc_prep(problem.maps * np.array([1, -1, 1])[:, None, None], noise)
        cd_solve.cd_solve(
            np.zeros_like(source),
            source,
            opfilt_cinv.fwd_op(noise),
            chain.bstage.pre_ops,
            opfilt_cinv.dot_op(modes),
            lambda step, wiener, _: step % 25 == 0 and race.finished(step, lambda: fields(wiener)),
            cd_solve.tr_cg,
            cd_solve.cache_mem(),
        )


def large(name, kind):
    threadpool_limits(1)
    Problem(name, 1024, kind).solve()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"{'':34} peak memory, with the simulation and the estimator: {peak / 1e9:.2f} GB", flush=True)


def main(parts):
    if not parts <= {"small", "large", "lensit"}:
        sys.exit(__doc__)
    threadpool_limits(1)
    print(f"{'problem':34} {'solver':18}  steps set-up/s  solve/s   ratio   φ error", flush=True)
    for name in ("so", "cmbs4") if parts - {"large"} else ():
        problem = Problem(name, 256)
        problem.solve()
        if "small" in parts:
            fourier_diagonal(problem)
        if "lensit" in parts:
            try:
                lensit(problem)
            except ImportError as error:
                print(f"LensIt is skipped: {error}")
    if "large" in parts:
        for case in ("so", "holes"), ("cmbs4", "holes"), ("cmbs4", "ragged"), ("cmbs4", "fading"):
            # A fresh process, so that the peak memory is this case's own.
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                pool.submit(large, *case).result()


if __name__ == "__main__":
    main(set(sys.argv[1:]) or {"small", "large", "lensit"})
