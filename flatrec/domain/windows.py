"""Bandpower window functions: which multipoles of the sky each bin of a masked estimate averages."""

import ducc0
import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.statistics import ratio
from flatrec.domain.modes import SphereBins
from flatrec.sky import fft
from flatrec.sky.binning import Bins, at_integers
from flatrec.sky.curve import Curve
from flatrec.sky.grid import modulus


def flat_windows(bins: Bins, window: Array, phi: Curve, other: Array | None = None) -> tuple[Array, Array]:
    """As `Domain.bandpower_windows`, for maps on the bins' own grid.

    A row adds up to 1, less the small share that comes from beyond the end of the spectrum.
    """
    band, (ny, nx) = bins.band, bins.band.grid.shape
    first = fft.rfft2(window)
    correlation = fft.irfft2((first * (first if other is None else fft.rfft2(other)).conj()).real + 0j, (ny, nx))
    lx, ly = band.grid.half_plane()
    l = modulus(lx, ly).ravel()
    # The columns of the half plane stand for their mirror images too, but for the first and an even last.
    copies = np.where((lx == 0) | (2 * np.arange(lx.size) == nx), 1, 2)
    size = phi.lmax + 1
    rows = np.zeros((len(bins), size))
    for number in np.flatnonzero(bins.modes).tolist():
        shares = (fft.rfft2(correlation * band.synthesise(bins.members(number) + 0j)).real * copies).ravel()
        rows[number] = at_integers(l, shares / shares.sum(), size)
    return rows, rows @ (np.arange(size) ** 4.0 / 4 * phi.table)


def sphere_windows(bins: SphereBins, mask_power: Array, phi: Curve) -> tuple[Array, Array]:
    """The same on the sphere, from the cross-spectrum of the two windows for L from 0.

    The coupling of each L' into a bin is the transform of the product of their correlation functions.
    """
    lmax = mask_power.size - 1
    last = min(phi.lmax, 2 * lmax)
    L = np.arange(last + 1)
    cosines, steps = np.cos(ducc0.misc.GL_thetas(last + 1)), ducc0.misc.GL_weights(last + 1, 1)
    legendre = np.polynomial.legendre.legvander(cosines, last)
    mask_correlation = legendre[:, : lmax + 1] @ ((2 * L[: lmax + 1] + 1) * mask_power)
    bin_correlations = bins.weights @ legendre[:, : lmax + 1].T
    rows = (bin_correlations * steps * mask_correlation) @ legendre * (2 * L + 1)
    rows = ratio(rows, rows.sum(axis=1, keepdims=True))
    return np.pad(rows, ((0, 0), (0, phi.lmax - last))), rows @ (L**4.0 / 4 * phi(L))
