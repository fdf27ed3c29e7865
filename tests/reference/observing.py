"""Maps for the checks of maps: a lensed sky cut from a larger one, observed by plain numpy code."""

from dataclasses import replace
from functools import cache

import numpy as np
from scipy.ndimage import distance_transform_edt

import flatrec as fr
from flatrec.diagnostics.diagnose import diagnose
from flatrec.filtering.model import STOKES, Covariance
from flatrec.instrument.footprint import Footprint
from flatrec.sky.curve import Curve
from flatrec.sky.spectra import CMBSpectra

ARCMIN = np.pi / 10800


def nearby_spectra(rng):
    """The fiducial spectra, a few per cent off in amplitude, tilt, peak positions and EE; and in lensing."""
    spectra = fr.Spectra.fiducial()
    amplitude, polarized, tilt, shift, lensing = rng.uniform(-1, 1, 5) * [0.045, 0.025, 0.03, 0.008, 0.15]
    l = np.arange(spectra.unlensed.lmax + 1.0)
    factor = (1 + amplitude) * (np.maximum(l, 1) / 700) ** tilt * (1 + shift) ** 2
    moved = np.array([np.interp(l * (1 + shift), l, row) for row in spectra.unlensed.table])
    table = moved * factor * (1 + polarized) ** np.array([0, 1, 1, 0.5])[:, None]
    return replace(spectra, unlensed=CMBSpectra.from_table(table), phi=Curve(spectra.phi.table * (1 + lensing)))


def lensed(shape, pixel, seed, spectra=None, r=0.0, lmax=3000):
    """T, Q, U with no beam or noise, and κ, on a periodic grid."""
    clear = fr.Experiment(noise_t=1e-6, beam=0, lmax=lmax)
    simulation = fr.simulate(fr.Grid(shape, pixel), spectra or fr.Spectra.fiducial(), clear, seed=seed, r=r)
    return simulation.observed, simulation.kappa


stored = cache(lensed)


def multipoles(shape, pixel):
    """lx (1, nx) and ly (ny, 1) in numpy's order; RA falls with the column."""
    ly, lx = (2 * np.pi * np.fft.fftfreq(n, d * ARCMIN) for n, d in zip(shape, np.broadcast_to(pixel, 2), strict=True))
    return -lx[None, :], ly[:, None]


def filtered(maps, pixel, gain):
    """With each mode times gain(lx, ly)."""
    lx, ly = multipoles(maps.shape[-2:], pixel)
    half = lx.size // 2 + 1
    return np.fft.irfft2(np.fft.rfft2(maps) * gain(lx[:, :half], ly), maps.shape[-2:])


def observed(sky, pixel, rng, *, beam=1.4, noise=(5.0, 5 * 2**0.5), size=None, colour=None, depth=1.0):
    """Through a Gaussian beam, with noise in µK·arcmin whose power is times colour(lx, ly), cut to `size`.

    `depth` multiplies each pixel's variance.
    """
    maps = filtered(sky, pixel, lambda x, y: np.exp(-(x * x + y * y) * (beam * ARCMIN) ** 2 / (16 * np.log(2))))
    white = rng.standard_normal(sky.shape) * np.array(noise)[[0, 1, 1], None, None]
    white /= np.sqrt(np.prod(np.broadcast_to(pixel, 2)))
    white = white if colour is None else filtered(white, pixel, lambda x, y: np.sqrt(colour(x, y)))
    ny, nx = np.broadcast_to(size or sky.shape[1:], 2)
    return maps[:, :ny, :nx] + white[:, :ny, :nx] * np.sqrt(depth)


def turned(maps, degrees=0.0, efficiency=1.0):
    p = (maps[1] + 1j * maps[2]) * efficiency * np.exp(2j * np.radians(degrees))
    return np.array([maps[0], p.real, p.imag])


def with_source(sky, pixel, row, column, jansky):
    """With a point of this flux at 150 GHz, where 1 µK is 398.5 Jy/sr."""
    sky = sky.copy()
    sky[0, row, column] += jansky / 398.5 / (pixel * ARCMIN) ** 2
    return sky


def cloud(shape, pixel, rng, row, column, width):
    """T, Q, U of dust: random fields with C_l ∝ l^−2.6 above l = 100 and an rms of 1, under a Gaussian envelope
    whose σ is `width` arcmin."""
    white = rng.standard_normal((3, shape, shape))
    field = filtered(white, pixel, lambda x, y: (np.hypot(x, y) > 100) * np.maximum(np.hypot(x, y), 1) ** -1.3)
    y, x = np.ogrid[:shape, :shape]
    return field / field.std() * np.exp(-((y - row) ** 2 + (x - column) ** 2) * pixel**2 / (2 * width**2))


def holes(shape, rng, count=25, radius=3.0, border=False):
    """False in round holes of `radius` pixels, and with `border` outside a wavy outline."""
    ny, nx = np.broadcast_to(shape, 2)
    y, x = np.ogrid[:ny, :nx]
    seen = np.ones((ny, nx), bool)
    for row, column in rng.random((count, 2)) * (ny, nx):
        seen &= (y - row) ** 2 + (x - column) ** 2 > radius**2
    place = (x / nx - 0.5) + 1j * (y / ny - 0.5)
    return seen & (abs(place) < 0.52 + 0.05 * np.sin(5 * np.angle(place))) if border else seen


def apodized(seen, width=8):
    return np.sin(np.pi / 2 * np.clip(distance_transform_edt(seen) / width, 0, 1)) ** 2


def uneven(shape, rng, contrast=3.0):
    """A smooth relative variance whose extremes differ by up to `contrast`."""
    y, x = (np.linspace(0, rng.uniform(4, 12), n) + rng.uniform(0, 6) for n in np.broadcast_to(shape, 2))
    return contrast ** (np.outer(np.sin(y), np.cos(x)) / 2)


def model(shape, pixel, experiment, *, fields=3, mask=None, ivar=None, periodic=False):
    """The footprint and the covariance of maps with this many `fields`."""
    footprint = Footprint(fr.Grid(shape, pixel), mask, ivar, periodic)
    covariance = Covariance.of(fr.Spectra.fiducial(), experiment, STOKES[fields], footprint.grid)
    return footprint, replace(covariance, experiment=footprint.calibrated(experiment, covariance.fields))


def checked(maps, pixel, experiment, *, thorough=False, locate=None, **place):
    parts = model(maps.shape[1:], pixel, experiment, fields=len(maps), **place)
    return diagnose(maps, *parts, thorough=thorough, locate=locate)
