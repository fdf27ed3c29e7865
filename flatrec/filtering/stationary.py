"""A stationary matrix between maps, applied by FFT in three passes that each stay in the cache."""

from collections.abc import Callable
from itertools import combinations_with_replacement

import numpy as np

from flatrec.arrays import Array
from flatrec.sky import fft
from flatrec.sky.crew import Crew, slices

_BLOCK_BYTES = 1_000_000  # with smaller blocks, threads spend their time waiting for the interpreter


class Stationary:
    """`symbol` (n, n, ny, nx // 2 + 1) is real and symmetric, on the modes of `fft.rfft2`."""

    def __init__(self, symbol: Array, nx: int):
        self.symbol, n, ny = symbol, len(symbol), symbol.shape[2]
        self.shape = n, ny, nx
        self.rows, self._columns = (
            slices(ny, 4 * n * nx, 8, _BLOCK_BYTES),
            slices(symbol.shape[-1], 8 * n * ny, 16, _BLOCK_BYTES),
        )
        self._pairs = [pair for pair in combinations_with_replacement(range(n), 2) if symbol[pair].any()]
        self._pairs.sort(key=lambda pair: pair[0] != pair[1])
        self._made: dict[str, tuple[Array, list[Array]]] = {}

    def __call__(
        self, source: Callable[[slice], Array], out: Array, finish: Callable[[slice], float], crew: Crew
    ) -> float:
        """Multiply the maps whose rows `source` gives, into `out`. Returns the sum of `finish` over the rows."""
        modes, entries = self._in_precision(out.dtype)

        def multiply(number: int) -> None:
            columns = modes[..., self._columns[number]]
            parts = fft.along_columns(columns).view(out.dtype)
            result, work = entries[number][: len(parts)] * parts, np.empty_like(parts[0])
            for (i, j), entry in zip(self._pairs[len(parts) :], entries[number][len(parts) :], strict=True):
                result[i] += np.multiply(entry, parts[j], out=work)
                result[j] += np.multiply(entry, parts[i], out=work)
            fft.along_columns(result.view(modes.dtype), inverse=True, out=columns)

        def back(rows: slice) -> float:
            fft.from_rows(modes[:, rows], out[:, rows])
            return finish(rows)

        crew(lambda rows: fft.to_rows(source(rows), modes[:, rows]), self.rows)
        crew(multiply, range(len(self._columns)))
        return sum(crew(back, self.rows))

    def _in_precision(self, dtype: np.dtype) -> tuple[Array, list[Array]]:
        """Room for the modes; and by block of columns the entries, each twice for a real and an imaginary part."""
        if dtype.char not in self._made:
            n, ny, nx = self.shape
            entries = np.array([self.symbol[pair] / (ny * nx) for pair in self._pairs], dtype)
            blocks = [entries[..., columns].repeat(2, axis=-1) for columns in self._columns]
            self._made[dtype.char] = np.empty((n, ny, nx // 2 + 1), fft.complex_type(dtype)), blocks
        return self._made[dtype.char]
