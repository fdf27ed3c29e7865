"""Convolutions as exact sums over a patch's own modes, by FFT."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import DTypeLike

from flatrec.arrays import Array
from flatrec.biases.contraction import Convolutions, Kernel
from flatrec.estimators.coupling import Points
from flatrec.sky import fft
from flatrec.sky.grid import Band

_WORKSPACE_BYTES = 400e6
_ROUNDING = 1e-13

Batch = tuple[dict[Kernel, int], dict[int, list[fft.Product]]]


class GridDomain:
    """Sums over the modes of `band`, for every L in `out`. The filter need not be isotropic."""

    def __init__(self, band: Band, out: Band, *, dtype: DTypeLike = np.float64, threads: int = 1):
        self.points, self.L = Points(band.lx, band.ly), out.l
        self._band, self._out, self._dtype, self._threads = band, out, dtype, threads
        self._outputs = Points(out.lx, out.ly)

    def convolve(self, sums: Sequence[Convolutions]) -> list[Array]:
        multiplier = fft.Multiplier(self._band.shape, self._out.shape, self._dtype, threads=self._threads)
        totals = [np.zeros(self._out.shape, multiplier.dtype) for _ in sums]
        for kernels, products in _batches(sums, max(4, int(_WORKSPACE_BYTES / multiplier.bytes_per_field))):
            fields = [partial(self._modes, kernel) for kernel in kernels]
            for index, values in zip(products, multiplier(fields, list(products.values())), strict=True):
                totals[index] += values
        for total, (spin, _) in zip(totals, sums, strict=True):
            size = abs(total)
            total *= (size > _ROUNDING * size.max()) * (self._outputs.phase(-spin) / self._band.grid.area)
        return totals

    def _modes(self, kernel: Kernel, rows: slice, out: Array) -> None:
        np.multiply(kernel.profile.values(rows), self.points.phase(kernel.spin)[rows], out=out)


def _batches(sums: Sequence[Convolutions], most: int) -> Iterator[Batch]:
    """The products of each sum, in groups that hold no more than `most` transforms in memory."""
    kernels: dict[Kernel, int] = {}
    products: dict[int, list[fft.Product]] = {}
    for index, (_, scales) in enumerate(sums):
        for pair, scale in scales.items():
            # The transform of the opposite spin is (−1)^spin times the complex conjugate.
            upright = [Kernel(profile, abs(spin)) for profile, spin in pair]
            if len(kernels) + len(set(upright) - kernels.keys()) > most:
                yield kernels, products
                kernels, products = {}, {}
            first, second = (
                fft.Factor(kernels.setdefault(kernel, len(kernels)), given.spin < 0)
                for kernel, given in zip(upright, pair, strict=True)
            )
            sign = (-1) ** sum(-spin for _, spin in pair if spin < 0)
            products.setdefault(index, []).append(fft.Product(first, second, sign * scale))
    if products:
        yield kernels, products
