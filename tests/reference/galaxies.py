"""Tracers of a given κ in plain numpy, with their exact spectra. They share no code with flatrec's own."""

from dataclasses import dataclass, replace

import numpy as np

import flatrec as fr
from tests.reference import survey

L = np.arange(2, 3001)


@dataclass(frozen=True)
class Population:
    """A Gaussian field G = bias(L) κ + its own clustering; then δ = G, or δ = exp(G − σ²/2) − 1 sampled by galaxies.

    correlation: that of G with κ at low L. It falls toward high L, as the bias does.
    density: galaxies in a square arcminute, which sets the shot noise.
    """

    bias: float = 2.0
    correlation: float = 0.9
    density: float = 1.0
    poisson: bool = False

    def response(self, l):
        return self.bias / (1 + l / 4000)

    def clustering(self, spectra, l):
        """The power of G that κ does not account for."""
        return self.bias**2 * (1 / self.correlation**2 - 1) * kappa_power(spectra, l)

    @property
    def shot(self):
        return survey.ARCMIN**2 / self.density

    def differing(self, kind, factor):
        """The galaxies for which this population's table is wrong in one way, by this factor."""
        bias, correlation, density = self.bias, self.correlation, self.density
        changes = {
            "shot noise": {"density": density / factor},
            "amplitude": {"bias": bias * factor, "density": density / factor**2},
            "correlation": {"bias": bias * factor, "correlation": correlation * factor},
            "both spectra": {
                "bias": bias * factor,
                "correlation": correlation * factor**0.5,
                "density": density / factor,
            },
        }
        return replace(self, **changes[kind])


def kappa_power(spectra, l):
    return l**4.0 / 4 * spectra.phi.cut(l)


class Catalogue:
    """One population, on a periodic sky of n² pixels."""

    def __init__(self, spectra, population, n, pixel):
        self.spectra, self.population, self.pixel_area = spectra, population, (pixel * survey.ARCMIN) ** 2
        self.l = np.hypot(*survey.wavevectors(n, pixel))
        power = population.response(self.l) ** 2 * kappa_power(spectra, self.l) + population.clustering(spectra, self.l)
        correlation = np.fft.ifft2(power).real / self.pixel_area
        self.variance = correlation[0, 0]
        # Exponentiation keeps the cross-spectrum with κ, and turns ξ into exp(ξ) − 1.
        added = np.fft.fft2(np.expm1(correlation) - correlation).real * self.pixel_area
        ring = (self.l.ravel() / 100).astype(int)
        l, added = (np.bincount(ring, x.ravel()) / np.maximum(np.bincount(ring), 1) for x in (self.l, added))
        self.cross = population.response(L) * kappa_power(spectra, L)
        self.signal = population.response(L) * self.cross + population.clustering(spectra, L)
        if population.poisson:
            self.signal = self.signal + np.interp(L, l[l > 0], added[l > 0])

    def table(self):
        return fr.Tracers(L, self.signal + self.population.shot, self.cross)

    def draw(self, kappa, rng, completeness):
        """Counts, or an overdensity, in the corner of the sky that the `completeness` covers; NaN where that is 0."""
        population = self.population
        own = np.sqrt(population.clustering(self.spectra, self.l) / self.pixel_area)
        field = survey.filtered(kappa, population.response(self.l)) + survey.filtered(rng.normal(size=kappa.shape), own)
        field = field[: len(completeness), : len(completeness)]
        observed = completeness > 0
        mean_count = self.pixel_area / population.shot * completeness / completeness[observed].mean()
        if population.poisson:
            return np.where(observed, rng.poisson(mean_count * np.exp(field - self.variance / 2)), np.nan)
        return field + rng.normal(size=field.shape) / np.sqrt(np.where(observed, mean_count, np.nan))


def completeness(kind, n, pixel):
    y, x = np.indices((n, n)) / n
    return {
        "whole": np.ones((n, n)),
        "part": 1.0 * (x + 0.5 * y < 0.95),
        "holes": survey.holes(n, pixel, 60, 12.0)[::-1],
        "uneven": (0.65 + 0.35 * np.sin(21 * x) * np.cos(15 * y)) * (np.hypot(x - 0.3, y - 0.6) > 0.1),
    }[kind]


def observed_sky(spectra, n, pixel, seed, *, noise, lmax, depth=1.0, r=0.0):
    """Noisy T, Q, U on n² pixels, and the κ of the whole sky, 1.5 times as wide, whose corner they are."""
    size = 3 * n // 2
    maps, kappa = survey.cut_sky(spectra, size, pixel, seed, lmax=lmax, wider=1, r=r)
    white = np.random.default_rng(seed).normal(size=(3, n, n)) * np.sqrt([1, 2, 2])[:, None, None]
    return maps[:, :n, :n] + white * noise / (pixel * np.sqrt(depth)), kappa
