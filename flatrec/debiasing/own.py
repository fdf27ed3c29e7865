"""Simulations that the user made."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

import numpy as np

from flatrec.arrays import Array
from flatrec.debiasing.bench import Bench
from flatrec.debiasing.calibration import ByArea, ByKappa, Calibration, Excess, Matched
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.skies import Pair
from flatrec.errors import FlatrecWarning, InputError
from flatrec.io.maps import read_scalar
from flatrec.io.text import PathLike
from flatrec.options.declare import Settings
from flatrec.options.maps import Corrections, Reading
from flatrec.reconstruct.observation import Observation, Reader
from flatrec.reconstruct.plausibility import gross_faults, warn_of
from flatrec.sky.curve import fingerprint


@dataclass(frozen=True)
class SimulationFiles:
    """Files of maps like the `data`, and perhaps of the true κ of each."""

    data: Observation
    reading: Reading
    maps: tuple[PathLike, ...]
    truths: tuple[PathLike, ...] = ()
    bench = Bench

    def __post_init__(self) -> None:
        if self.data.splits:
            raise InputError("Your own simulations cannot be used with splits. Leave out one or the other.")
        if self.truths and len(self.truths) != len(self.maps):
            raise InputError(
                f"There are {len(self.maps)} simulations but {len(self.truths)} κ maps. Give one for each."
            )
        if not self.truths:
            message = (
                "Without the simulations' true κ the normalisation is that of the observed area alone, which leaves "
                "the bandpowers of a small or holed patch low by 10 % or more. Give their κ maps."
            )
            warnings.warn(message, FlatrecWarning, 2)
        for path in (*self.maps, *self.truths):
            if not Path(path).is_file():
                raise InputError(f"There is no simulation file {path}. Check the path.")
        if len({Path(path).resolve() for path in self.maps}) < len(self.maps):
            raise InputError("A simulation is listed twice, which would bias N0. List each once.")
        # Workers get this, and need only a few of the data's pixels to tell a copy of them.
        object.__setattr__(self, "data", replace(self.data, maps=self._sample(self.data.maps)))

    @property
    def calibration(self) -> type[Calibration]:
        return ByKappa if self.truths else ByArea

    @property
    def settings(self) -> Settings:
        """Sizes and dates stand for the files' content, which may be too much to read twice."""
        statuses = [Path(path).stat() for path in (*self.maps, *self.truths)]
        stamps = np.array([(status.st_size, int(status.st_mtime) % 2**24) for status in statuses])
        return {"simulations": f"{len(self.maps)} files {fingerprint(stamps)}"}

    def pair(self, bench: Bench, number: int) -> Pair:
        chosen = slice(2 * number, 2 * number + 2)
        skies = [self._read(bench, path) for path in self.maps[chosen]]
        samples = self.data.maps, *(self._sample(sky.maps) for sky in skies)
        if any(np.array_equal(*two) for two in combinations(samples, 2)):
            names = " and ".join(map(str, self.maps[chosen]))
            raise InputError(f"{names} are copies of each other, or one is the data. Give independent simulations.")
        a, b = (bench.dataset([sky.maps]) for sky in skies)
        difference, n0 = a.estimate - b.estimate, 2 * a.mixed_power(b)  # a difference has no mean field
        excess = bench.power(difference) - 2 * n0
        if not self.truths:
            return Pair((a, b), (a, b), n0, bench.power.each(np.zeros(())), Excess(excess))
        first, second = (
            read_scalar(path, sky.place.geometry) for path, sky in zip(self.truths[chosen], skies, strict=True)
        )
        truth = bench.windowed(first - second)
        measured = Matched(excess, bench.power(difference, truth), bench.power(truth))
        return Pair((a, b), (a, b), n0, bench.windowed(first + second), measured)

    def kappas(self, ensemble: Ensemble) -> Iterator[Sequence[Array]]:
        for pair in zip(self.truths[::2], self.truths[1::2], strict=False):
            yield [read_scalar(path, self.data.place.geometry) for path in pair]

    def _read(self, bench: Bench, path: PathLike) -> Observation:
        analysis = bench.ensemble.analysis
        # Simulations are masked as the data were, but have no error of calibration.
        corrections = Corrections(apodized=self.data.corrections.apodized)
        sky = Reader(self.reading, analysis.footprint, self.data.stokes, corrections)([path])
        warn_of(gross_faults(sky.maps, analysis.footprint, analysis.covariance), refuse=True)
        return sky

    def _sample(self, maps: Array) -> Array:
        return maps[:, self.data.footprint.seen][:, :1000].copy()
