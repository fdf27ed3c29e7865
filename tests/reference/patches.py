"""Comparing a reconstructed cut-out with its truth, with plain numpy."""

import numpy as np
from scipy.signal.windows import tukey


def interior_spectra(estimate, truth, pixel_arcmin, margin, low=80, high=1000):
    """For each mode of the tapered interior in low ≤ L < high: estimate × truth, truth², estimate² and L."""
    inner = [np.asarray(image)[margin:-margin, margin:-margin] for image in (estimate, truth)]
    window = np.outer(*(tukey(n, 0.2) for n in inner[0].shape))
    a, b = (np.fft.fft2((image - image.mean()) * window) for image in inner)
    sides = np.radians(np.broadcast_to(pixel_arcmin, 2) / 60)
    ly, lx = (2 * np.pi * np.fft.fftfreq(n, side) for n, side in zip(a.shape, sides, strict=True))
    L = np.hypot(lx, ly[:, None])
    chosen = (low <= L) & (high > L)
    return (a * b.conj()).real[chosen], abs(b[chosen]) ** 2, abs(a[chosen]) ** 2, L[chosen]


def response_and_correlation(estimate, truth, pixel_arcmin, margin):
    cross, true, own, _ = interior_spectra(estimate, truth, pixel_arcmin, margin)
    return cross.sum() / true.sum(), cross.sum() / np.sqrt(true.sum() * own.sum())
