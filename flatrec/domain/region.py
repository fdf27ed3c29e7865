"""Fields of the sphere at the points of one region, at a cost that follows its area.

A field with multipoles up to lmax has no higher frequency along θ or along φ. So it is evaluated on rings that span
the region, faded to 0 beyond it, and interpolated by its Fourier series there.
"""

from typing import NamedTuple

import ducc0
import numpy as np

from flatrec.alm import lmax_of
from flatrec.arrays import Array
from flatrec.domain import join
from flatrec.domain.layout import angles
from flatrec.sky import fft

_ACCURACY = 1e-5
_OVERSAMPLING = 1.2  # which leaves room for the frequencies that the fading adds
_KAISER = 12.0  # the β of the fading's slope, beyond whose main lobe is under 1e-5 of it


class _Axis(NamedTuple):
    """Evenly spaced samples from `start`, with their `fading`."""

    start: float
    step: float
    fading: Array

    @classmethod
    def about(cls, low: float, high: float, step: float, lmax: int) -> "_Axis":
        width = 2 * _KAISER / ((_OVERSAMPLING - 1) * lmax)
        slope = np.kaiser(int(width / step) + 2, _KAISER)
        rising = np.cumsum(slope) / slope.sum()
        first = int(np.floor(low / step)) - rising.size
        count = fft.fast_size(int(np.ceil(high / step)) + 1 + rising.size - first)
        fading = np.concatenate([rising, np.ones(count - 2 * rising.size), rising[::-1]])
        return cls(first * step, step, fading.astype("f"))

    @property
    def length(self) -> float:
        return self.step * self.fading.size


class Region:
    """Call it as `join.at`, for these directions (3, points)."""

    def __init__(self, directions: Array):
        self._directions = directions
        lon, lat = angles(directions)
        middle = np.arctan2(directions[1].mean(), directions[0].mean())
        self._theta, self._phi = np.pi / 2 - lat, (lon - middle + np.pi) % (2 * np.pi) - np.pi + middle

    def __call__(self, alm: Array, spin: int, threads: int = 1) -> Array:
        lmax = lmax_of(alm)
        around = 2 * fft.fast_size(int(_OVERSAMPLING * lmax) + 1)
        step = 2 * np.pi / around
        rows, columns = (_Axis.about(each.min(), each.max(), step, lmax) for each in (self._theta, self._phi))
        if rows.start <= 0 or rows.start + rows.length >= np.pi:  # its fading would pass over a pole
            return join.at(alm, spin, self._directions, threads)
        if columns.fading.size >= around:
            columns = _Axis(0.0, step, np.ones(around, "f"))

        count = rows.fading.size
        rings = ducc0.sht.synthesis(
            alm=np.asarray(alm, np.complex64),
            spin=spin,
            lmax=lmax,
            theta=rows.start + step * np.arange(count),
            nphi=np.full(count, around, np.uint64),
            phi0=np.full(count, columns.start % (2 * np.pi)),
            ringstart=np.arange(count, dtype=np.uint64) * around,
            nthreads=threads,
        ).reshape(-1, count, around)[..., : columns.fading.size]
        field = (rings[0] + 1j * rings[1] if spin else rings[0].astype(np.complex64)) * rows.fading[:, None]
        places = [(self._theta - rows.start) / rows.length, (self._phi - columns.start) / columns.length]
        values = ducc0.nufft.u2nu(
            grid=fft.fft2(field * columns.fading, threads=threads),
            coord=np.column_stack(places),
            forward=False,
            epsilon=_ACCURACY,
            fft_order=True,
            periodicity=1.0,
            nthreads=threads,
        )
        return np.array([values.real, values.imag][: len(rings)])
