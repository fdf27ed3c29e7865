"""Bandpower window functions: which multipoles of the sky each bin of a masked estimate averages."""

import numpy as np

from flatrec.arrays import Array
from flatrec.sky import fft
from flatrec.sky.binning import Bins, at_integers
from flatrec.sky.curve import Curve
from flatrec.sky.grid import modulus


def bandpower_windows(bins: Bins, window: Array, phi: Curve, other: Array | None = None) -> tuple[Array, Array]:
    """W (bins, L from 0), such that a bandpower is Σ_L W_bL C_L^κκ; and that sum for this spectrum.

    The estimate is taken to be κ times `window`, on the bins' own grid; in a cross-spectrum the second field has
    the `other` window. A row adds up to 1, less the small share that comes from beyond the end of the spectrum.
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
