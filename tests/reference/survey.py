"""A ground-based survey in plain numpy, which shares no beam, filter, noise or edge with flatrec's own model."""

import numpy as np
from scipy.ndimage import map_coordinates

import flatrec as fr

ARCMIN = np.pi / 10800


def wavevectors(n, pixel):
    """lx (toward +RA, so against the columns) and ly of numpy's fft2."""
    l = 2 * np.pi * np.fft.fftfreq(n, pixel * ARCMIN)
    return -l[None, :], l[:, None]


def filtered(maps, factor):
    return np.fft.ifft2(np.fft.fft2(maps) * factor).real


def beam(l, fwhm):
    return np.exp(-l * (l + 1) * (fwhm * ARCMIN) ** 2 / (16 * np.log(2)))


def scan_filter(lx, ly):
    """A map-maker's: nothing of a third of the modes, in a band and a wedge at an angle, with soft edges."""
    along, across = lx * np.cos(0.4) + ly * np.sin(0.4), ly * np.cos(0.4) - lx * np.sin(0.4)
    return 0.9 * np.clip((abs(along) - 150 - 0.42 * abs(across)) / 200, 0, 1)


def cut_sky(spectra, n, pixel, seed, *, lmax=3000, beams=(1.4, 1.4), transfer=None, wider=1.5, r=0.0, sign=1):
    """T, Q, U through the beams with no noise, and κ: n² pixels from a sky that is `wider`, lensed by `sign` × φ."""
    size = int(wider * n)
    clear = fr.Grid(size, pixel), spectra, fr.Experiment(noise_t=0, beam=0, lmax=lmax)
    sky = fr.simulate(*clear, seed=seed, r=r)
    if sign != 1:
        sky = fr.simulate(*clear, seed=seed, r=r, kappa=sign * sky.kappa)
    lx, ly = wavevectors(size, pixel)
    windows = np.array([beam(np.hypot(lx, ly), beams[i]) for i in (0, 1, 1)])
    maps = filtered(sky.observed, windows * (1 if transfer is None else transfer(lx, ly)))
    return maps[:, :n, :n], sky.kappa[:n, :n]


def holes(n, pixel, count, radius=6.0):
    y, x = np.indices((n, n)) * pixel
    centres = np.random.default_rng(7).uniform(0, n * pixel, (count, 2))
    return np.all([np.hypot(y - cy, x - cx) > radius for cy, cx in centres], axis=0).astype(float)


class Atmosphere:
    """White and 1/f noise that both follow the depth, and stripes along arcs that turn by 70° across the patch."""

    def __init__(self, n, pixel, *, level=5.0, knees=(3000, 700), slopes=(-3.0, -1.4), stripes=1.5, variation=0.5):
        self.n, self.pixel, self.stripes = n, pixel, stripes
        y, x = np.indices((n, n)) / n
        self.depth = 1 + variation * np.sin(2 * np.pi * (1.7 * x + 0.3)) * np.cos(2 * np.pi * 1.3 * y)
        self.depth /= self.depth.mean()
        self.sigma = level / pixel * np.sqrt([1, 2, 2])[:, None, None]
        self.ivar = self.depth / self.sigma[:2] ** 2
        lx, ly = wavevectors(2 * n, pixel)
        l = np.maximum(np.hypot(lx, ly), 30)
        self.red = np.sqrt([1 + (l / knees[i]) ** slopes[i] for i in (0, 1, 1)])
        # The scans are circles about a pole below the patch. On axes along and across them, the stripes are straight.
        self.streaks = np.exp(-((lx / (0.3 * l)) ** 2) / 2) * (l < 0.8 * np.pi / (pixel * ARCMIN))
        radius, angle = np.hypot(y + 0.2, x - 0.5), np.arctan2(x - 0.5, y + 0.2)
        self.arcs = n * radius, n * (1 + 0.7 * angle)

    def __call__(self, rng, share=1.0):
        """Noise (3, n, n) in a split that has this `share` of the observations, perhaps pixel by pixel."""
        n = self.n
        maps = filtered(rng.standard_normal((3, 2 * n, 2 * n)), self.red)[:, :n, :n]
        if self.stripes:
            straight = filtered(rng.standard_normal((3, 2 * n, 2 * n)), self.stripes * self.streaks)
            maps += [map_coordinates(image, self.arcs, order=3, mode="grid-wrap") for image in straight]
        return maps * self.sigma / np.sqrt(self.depth * share)

    def observe(self, sky, rng, shares=(0.15, 0.2, 0.3, 0.35)):
        """The coadd, and its splits."""
        splits = [sky + self(rng, share) for share in shares]
        return sum(share * split for share, split in zip(shares, splits, strict=True)), splits
