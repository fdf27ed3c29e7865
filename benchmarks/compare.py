"""flatrec beside its peers, on one thread: python benchmarks/compare.py [gmv] [oh03] [lensing] [noise]

SO's settings, with lmax = Lmax = 3000. A time is the best of several calls, and set-up is timed apart. Each
result is compared with an independent one; "difference" is their rms difference over the rms. A peer that
cannot be imported is skipped. Run it on an idle machine.
"""

import sys
from time import perf_counter

import numpy as np
import peers
import scipy.fft
from threadpoolctl import threadpool_limits

import flatrec as fr
from flatrec.biases.curves import curve_catalogue
from flatrec.biases.n1 import N1
from flatrec.options.names import PAPER, parse_list
from flatrec.simulation.lensing import LensedSkies
from flatrec.sky import fft
from flatrec.sky.grid import Band
from flatrec.sky.remap import Remap, deflection

SO = fr.Experiment.preset("so")


def timed(call, *arguments, repeats=1, **options):
    times = []
    for _ in range(repeats):
        start = perf_counter()
        result = call(*arguments, **options)
        times.append(perf_counter() - start)
    return result, min(times)


def difference(result, reference):
    return np.sqrt(np.mean((result - reference) ** 2) / np.mean(reference**2))


class Table:
    """One job. Its first row is flatrec's, to which the others are compared."""

    def __init__(self, title, grid=None):
        self.ours, self.fft = None, None
        if grid is not None:
            self.fft = timed(scipy.fft.rfft2, np.random.default_rng(0).normal(size=grid.shape), repeats=30)[1]
            title += f"; one scipy.fft.rfft2 takes {1e3 * self.fft:.1f} ms"
        print(f"\n{title}\n{'':34}{'set-up/s':>9}{'time/s':>9}{'FFTs':>7}{'÷ flatrec':>10}{'difference':>11}")

    def row(self, name, setup, seconds, error=None):
        self.ours = self.ours or seconds
        cells = [
            (setup, 9, ".2f"),
            (seconds, 9, ".3f"),
            (self.fft and seconds / self.fft, 7, ".1f"),
            (seconds / self.ours, 10, ".2f"),
            (error, 11, ".1e"),
        ]
        print(
            f"{name:34}" + "".join(("" if x is None else format(x, form)).rjust(n) for x, n, form in cells), flush=True
        )

    def peer(self, name, make, arguments, error, repeats=3):
        try:
            call, setup = timed(make)
        except ImportError as missing:
            print(f"{name:34}skipped: {missing}")
            return
        result, seconds = timed(call, *arguments, repeats=repeats)
        self.row(name, setup, seconds, error(result))


def set_up(grid, spectra, maps, *arguments, **options):
    """A reconstructor, and the time to make it and its plans."""

    def make():
        reconstructor = fr.Reconstructor(grid, spectra, SO, *arguments, **options)
        return reconstructor, reconstructor(maps).phi

    (reconstructor, _), setup = timed(make)
    return reconstructor, setup


def floor(grid, legs=9, products=2):
    """The time of GMV's transforms alone: 3 in, the legs, the products, and 1 out."""
    band = Band(grid, 3000)
    small = Band(grid.resampled(fft.Multiplier(band.shape, band.shape).shape), 3000)
    total = 0.0
    for each, forward, inverse in (band, 3, 1), (small, products, legs):
        modes, seconds = timed(each.analyse, np.random.default_rng(0).normal(size=each.grid.shape), repeats=15)
        total += forward * seconds + inverse * timed(each.synthesise, modes, repeats=15)[1]
    return total


def gmv(spectra):
    for grid in fr.Grid(1024, 1.5), fr.Grid(2048, 0.5):
        table = Table(f"GMV from T, Q, U pixels to φ pixels, {grid.shape[0]}² of {grid.pixel_arcmin[0]}′", grid)
        maps, band = fr.simulate(grid, spectra, SO, seed=1).observed, Band(grid, 3000)
        double, setup = set_up(grid, spectra, maps)
        # N0 is one over GMV's response, which is checked against direct sums in the tests.
        n0 = np.nan_to_num(double.noise().n0, posinf=0)
        normalisation = np.zeros((grid.shape[0], grid.shape[1] // 2 + 1))
        normalisation[np.arange(n0.shape[0]) - n0.shape[0] // 2, : n0.shape[1] // 2 + 1] = n0[:, n0.shape[1] // 2 :]
        plain = peers.plain_gmv(grid, spectra, SO, normalisation)(maps)

        def error(phi, band=band, plain=plain):
            return difference(*(band.synthesise(band.l**2 * band.analyse(image)) for image in (phi, plain)))

        phi, seconds = timed(lambda m, r=double: r(m).phi, maps, repeats=25)
        table.row("flatrec", setup, seconds, error(phi))
        single, setup = set_up(grid, spectra, maps, precision="single")
        phi, seconds = timed(lambda m, r=single: r(m).phi, maps.astype("f"), repeats=25)
        table.row("flatrec, single precision", setup, seconds, error(phi))
        table.row("the floor: its 15 transforms", None, floor(grid))
        for name, make in ("plain, on the whole grid", peers.plain_gmv), ("LensIt", peers.lensit_gmv):
            table.peer(name, lambda f=make, g=grid, n=normalisation: f(g, spectra, SO, n), [maps], error, repeats=5)


def oh03(spectra):
    grid = fr.Grid(1024, 1.5)
    table, maps = Table("OH03, 1024² of 1.5′", grid), fr.simulate(grid, spectra, SO, seed=1).observed
    reconstructor, setup = set_up(grid, spectra, maps, "oh03")
    table.row("flatrec", setup, timed(lambda: reconstructor(maps).phi, repeats=15)[1])
    table.row("the floor: its 33 transforms", None, floor(grid, legs=19, products=10))
    ours = {pair: fr.Reconstructor(grid, spectra, SO, pair)(maps).kappa for pair in ("TT", "EE")}

    def error(theirs):
        return max(difference(theirs[pair], kappa) for pair, kappa in ours.items())

    table.peer("symlens, five pairs", lambda: peers.symlens_pairs(grid, spectra, SO), [maps], error, repeats=2)


def lensing(spectra):
    grid = fr.Grid(1024, 1.5)
    table, skies, rng = (
        Table("Lensing T, Q, U, from pixels to pixels, 1024² of 1.5′", grid),
        LensedSkies(grid, spectra, 3000),
        np.random.default_rng(0),
    )
    band = Band(grid, skies.band.lmax)
    sky = fr.simulate(grid, spectra, SO, seed=1)
    maps, phi = sky.unlensed, sky.phi

    def lens(maps, phi):
        t, q, u = band.analyse(maps, np.float32)
        t, p = Remap.by_potential(band, grid, band.analyse(phi))(np.stack([t, q + 1j * u]))
        return np.stack([t.real, p.real, p.imag])

    # The exact answer at a few pixels, as a direct sum over all the modes.
    rows, columns = rng.integers(0, 1024, (2, 300))
    dy, dx = deflection(band, band.analyse(phi), grid)[:, rows, columns]
    along_y, along_x = (
        np.exp(1j * band.ly * (rows * grid.pixel[0] + dy)),
        np.exp(1j * band.lx.T * (dx - columns * grid.pixel[1])),
    )
    exact = np.sum(along_y * (band.analyse(maps) @ along_x), axis=1).real

    def error(lensed):
        return max(difference(image[rows, columns], values) for image, values in zip(lensed, exact, strict=True))

    lensed, seconds = timed(lens, maps, phi, repeats=5)
    table.row("flatrec", None, seconds, error(lensed))
    remap = Remap.by_potential(band, grid, band.analyse(phi))
    table.row("the floor: its 2 non-uniform FFTs", None, timed(remap, band.analyse(maps[:2], np.float32), repeats=5)[1])
    table.peer("pixell lens_map_flat", lambda: peers.pixell_lensing(grid), [maps, phi], error)


def noise(spectra):
    table = Table("N0 of ten estimators at every L to 3000")
    curves, seconds = timed(fr.noise_curves, spectra, SO, PAPER, repeats=3)
    table.row("flatrec", None, seconds)
    L = np.array([50, 200, 500, 1000, 1500, 2000])
    table = Table("GMV's N1, for each L; here the difference is the largest, from flatrec's at a tolerance of 0.1 %")
    exact = fr.noise_curves(spectra, SO, n1=True, L=L, n1_tolerance=1e-3).n1["gmv"]
    n1 = N1(curve_catalogue(spectra, SO).each(parse_list("gmv"))[0], spectra.phi)
    result, seconds = timed(n1, L, repeats=3)
    table.row("flatrec, checking its convergence", None, seconds / L.size, abs(result / exact - 1).max())
    result, seconds = timed(lambda: np.array([n1._on_lattice(one, 54.0).value for one in L]), repeats=3)
    table.row("flatrec, one lattice of step 54", None, seconds / L.size, abs(result / exact - 1).max())
    for step, reach in (50, 4000), (42, 4000), (35, 3500), (35, 4000), (25, 4000):
        name = f"lensitbiases, box {step} to {reach}"
        try:
            call, setup = timed(peers.lensitbiases_n1, spectra, SO, step, reach)
        except ImportError as missing:
            print(f"{name:34}skipped: {missing}")
            return
        raw, seconds = timed(call, L, repeats=3)
        table.row(name, setup, seconds / L.size, abs(raw * curves.n0["gmv"][L - 2] ** 2 / exact - 1).max())


def main(names):
    jobs = {job.__name__: job for job in (gmv, oh03, lensing, noise)}
    if not set(names) <= jobs.keys():
        sys.exit(__doc__)
    threadpool_limits(1)
    for name in names or jobs:
        jobs[name](fr.Spectra.fiducial())


if __name__ == "__main__":
    main(sys.argv[1:])
