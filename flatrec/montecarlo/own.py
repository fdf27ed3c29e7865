"""Simulations that the user made."""

import os
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning, InputError
from flatrec.filtering.model import STOKES, select_stokes
from flatrec.io.maps import read_scalar
from flatrec.reconstruct.analysis import Analysis
from flatrec.reconstruct.data import Reader, require_same_pixels
from flatrec.reconstruct.plausibility import check_maps
from flatrec.sky.curve import fingerprint


@dataclass(frozen=True)
class SimulationFiles:
    """Files of maps like the data, and perhaps of the true κ of each."""

    analysis: Analysis
    reader: Reader
    maps: tuple[str | os.PathLike[str], ...]
    kappas: tuple[str | os.PathLike[str], ...] = ()

    def __post_init__(self) -> None:
        if self.kappas and len(self.kappas) != len(self.maps):
            raise InputError(
                f"There are {len(self.maps)} simulations but {len(self.kappas)} κ maps. Give one for each."
            )
        if not self.kappas:
            message = (
                "Without the simulations' true κ the normalisation is that of the observed area alone, which leaves "
                "the bandpowers of a small or holed patch low by 10 % or more. Give their κ maps."
            )
            warnings.warn(message, FlatrecWarning, 2)
        for path in (*self.maps, *self.kappas):
            if not Path(path).is_file():
                raise InputError(f"There is no simulation file {path}. Check the path.")
        if len({Path(path).resolve() for path in self.maps}) < len(self.maps):
            raise InputError("A simulation is listed twice, which would bias N0. List each once.")

    def __getitem__(self, index: int) -> tuple[Array, Array | None]:
        read, footprint = self.reader(self.maps[index]), self.analysis.footprint
        require_same_pixels(read.geometry, footprint.grid, f"The simulation {self.maps[index]}")
        maps = select_stokes(
            read.data, STOKES[len(self.analysis.covariance.fields)], f"The simulation {self.maps[index]}"
        )
        check_maps(maps, footprint, self.analysis.covariance, refuse=True)
        return maps, read_scalar(self.kappas[index], read.geometry) if self.kappas else None

    @property
    def settings(self) -> dict[str, str]:
        """Sizes and dates stand for the files' content, which may be too much to read twice."""
        statuses = [Path(path).stat() for path in (*self.maps, *self.kappas)]
        stamps = np.array([(status.st_size, int(status.st_mtime) % 2**24) for status in statuses])
        return {"simulations": f"{len(self.maps)} files {fingerprint(stamps)}"}
