"""The checks on tracers, with tracers from plain numpy on patches of larger skies. Run it from the repository's root.

python -m benchmarks.tracers correct   how many correct tracers draw a warning, with simulations and without
python -m benchmarks.tracers wrong     how far wrong tables shift r, and how often each draws a warning
python -m benchmarks.tracers reading   how many maps of galaxies lose pixels to the search for fill values
"""

import sys
import warnings

import numpy as np
from scipy.ndimage import gaussian_filter

import flatrec as fr
from flatrec.tracers.adjacency import image_adjacency
from flatrec.tracers.fill import find_fill
from tests.reference import galaxies, survey
from tests.reference.galaxies import Population

SPECTRA = fr.Spectra.fiducial()
N, PIXEL, LMAX = 96, 6.0, 1500

# The CMB's noise in µK·arcmin and its footprint; the galaxies and theirs.
SURVEYS = [
    (1, "holes", Population(2.0, 0.95, 3.0), "whole"),
    (1, "plain", Population(3.0, 0.8, 0.5, poisson=True), "uneven"),
    (3, "uneven", Population(2.0, 0.9, 0.3), "part"),
    (3, "holes", Population(1.5, 0.7, 0.03, poisson=True), "holes"),
    (6, "plain", Population(4.0, 0.75, 10.0, poisson=True), "part"),
    (10, "uneven", Population(2.0, 0.9, 1.0), "uneven"),
]

# The last tracer is nearly κ itself. It leaves the least BB, so that the smallest errors matter.
WRONG_SURVEYS = [
    (1, Population(2.0, 0.9, 1.0)),
    (3, Population(3.0, 0.9, 1.0, poisson=True)),
    (1, Population(2.0, 0.99, 30.0)),
]

# The truth over what the table says.
MISTAKES = {
    "shot noise": (1.25, 1.5, 3.0, 5.0),
    "amplitude": (0.5, 1.15, 1.6, 2.5),
    "correlation": (0.95, 0.85, 0.7, 0.5, 0.3),
    "both spectra": (0.9, 0.8, 0.6, 0.2),
}


class Patch:
    def __init__(self, noise, footprint, population, coverage):
        self.noise, self.depth, more = noise, 1.0, {}
        if footprint == "holes":
            more["mask"] = survey.holes(N, PIXEL, 30, 10.0)
        if footprint == "uneven":
            self.depth = survey.Atmosphere(N, PIXEL).depth
            more["ivar"] = self.depth * (PIXEL / noise) ** 2 / np.array([1, 2])[:, None, None]
        experiment = fr.Experiment(noise_t=noise, beam=1.4, lmax=LMAX)
        self.reconstructor = fr.Reconstructor(fr.Grid(N, PIXEL), SPECTRA, experiment, periodic=False, **more)
        self.table = galaxies.Catalogue(SPECTRA, population, 3 * N // 2, PIXEL).table()
        self.mask = galaxies.completeness(coverage, N, PIXEL)

    def skies(self, seeds):
        more = {"noise": self.noise, "lmax": LMAX, "depth": self.depth}
        return {seed: galaxies.observed_sky(SPECTRA, N, PIXEL, seed, **more) for seed in seeds}

    def delenser(self, sims):
        return fr.Delenser(self.reconstructor, tracers=self.table, sims=sims, workers=1)

    def delens(self, delenser, skies, population):
        """Each sky's r and its error, and its warnings."""
        catalogue = galaxies.Catalogue(SPECTRA, population, 3 * N // 2, PIXEL)
        for seed, (maps, kappa) in skies.items():
            tracer = catalogue.draw(kappa, np.random.default_rng([seed, 1]), self.mask)
            with warnings.catch_warnings(record=True, action="always") as caught:
                result = delenser(maps, tracers=[tracer], tracer_masks=[self.mask])
                assert np.isfinite(result.spectra.after).all()  # which measures the residual, and checks it
            yield result.tensors, [str(each.message) for each in caught if each.category is fr.FlatrecWarning]


def correct(count=20, sims=12):
    for number, (noise, footprint, population, coverage) in enumerate(SURVEYS):
        patch = Patch(noise, footprint, population, coverage)
        skies = patch.skies(range(1000 * number, 1000 * number + count))
        print(f"{noise} µK·arcmin, {footprint}; {population}, {coverage}")
        for calibration in None, sims:
            found = [told for _, told in patch.delens(patch.delenser(calibration), skies, population) if told]
            print(f"    {calibration or 'no'} simulations: {len(found)} of {count} draw a warning", flush=True)
            for told in found:
                print("       ", *told)


def wrong(count=8, sims=24):
    """The table stays, and the galaxies change. The skies are the same each time, so most of r's scatter cancels."""
    for noise, population in WRONG_SURVEYS:
        patch = Patch(noise, "plain", population, "whole")
        skies, delenser = patch.skies(range(count)), patch.delenser(sims)
        right = [tensors for tensors, _ in patch.delens(delenser, skies, population)]
        print(f"{noise} µK·arcmin, {population}: σ(r) = {right[0].r_error:.4f}")
        for kind, factors in MISTAKES.items():
            for factor in factors:
                tensors, told = zip(*patch.delens(delenser, skies, population.differing(kind, factor)), strict=True)
                shifts = np.array([(a.r - b.r) / b.r_error for a, b in zip(tensors, right, strict=True)])
                shift = f"{shifts.mean():+.2f} ± {shifts.std(ddof=1) / np.sqrt(count):.2f}"
                warned = sum(map(bool, told))
                print(f"    {kind} × {factor}: r shifts by {shift} σ; {warned} of {count} draw a warning", flush=True)


def reading(count=1000, n=192):
    rng, adjacent, alarms = np.random.default_rng(0), image_adjacency((n, n)), 0
    for _ in range(count):
        mean, sigma, width = 10 ** rng.uniform(-2, 2), rng.uniform(0.1, 0.7), rng.uniform(0.5, 3)
        field = gaussian_filter(rng.normal(size=(n, n)), width)
        mask = galaxies.completeness(rng.choice(["whole", "part", "holes", "uneven"]), n, 3.0)
        counts = rng.poisson(mean * mask * np.exp(sigma * field / field.std() - sigma**2 / 2))
        values = counts if rng.random() < 0.5 else counts / (mean * np.where(mask > 0, mask, 1)) - 1
        if fills := find_fill(values, mask, adjacent):
            alarms += 1
            print(f"    {mean:.2g} a pixel, σ = {sigma:.2f} over {width:.1f} pixels: {fills[0].where.sum()} are lost")
    print(f"{alarms} of {count} lognormal Poisson maps lose pixels")


if __name__ == "__main__":
    {"correct": correct, "wrong": wrong, "reading": reading}[sys.argv[1]]()
