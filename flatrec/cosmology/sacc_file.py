"""Bandpowers in the sacc format: as they were measured, and in the form that firecrown and SOLikeT take."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from flatrec.arrays import Array
from flatrec.cosmology.data import AUTO, DataVector
from flatrec.cosmology.tracers import CMB_LENSING, TracerDescription
from flatrec.version import __version__

SACC = "lensing.sacc.fits"
TWO_POINT = "two_point.sacc.fits"
KAPPA = "kappa"

_LAST_SCATTERING = 1100.0  # the redshift that firecrown gives it
_LOST_WEIGHT = 1e-4  # of a window, past the last multipole that is kept; spectra fall there, so less of a bandpower


def has_sacc() -> bool:
    return find_spec("sacc") is not None


def write_sacc(path: Path, data: DataVector, metadata: Mapping[str, object]) -> None:
    """The rows that hold modes, in their order, as `cl_00` of the tracers `kappa` and `tracer_0`, `tracer_1`, …."""
    import sacc

    data, file = data.filled, sacc.Sacc()
    L = np.arange(data.windows.shape[1])
    file.add_tracer("Map", KAPPA, quantity="cmb_convergence", spin=0, ell=L, beam=np.ones(L.size))
    for number in np.unique(data.tracer).tolist():
        name = KAPPA
        if number != AUTO:
            name = f"tracer_{number}"
            file.add_tracer("Map", name, quantity="generic", spin=0, ell=L, beam=np.ones(L.size))
        _add_spectrum(file, "cl_00", (KAPPA, name), data.only(data.tracer == number))
    _save(file, path, data.covariance, metadata)


def write_two_point(
    path: Path, data: DataVector, tracers: Sequence[TracerDescription], metadata: Mapping[str, object]
) -> None:
    """The same rows with sacc's physical data types, and with the tracers' names and n(z)."""
    import sacc

    data, file = _with_unit_windows(data.filled), sacc.Sacc()
    L = np.arange(data.windows.shape[1])
    # firecrown's factories know only tracers that have an n(z).
    file.add_tracer("NZ", CMB_LENSING, quantity="cmb_convergence", z=np.array([_LAST_SCATTERING]), nz=np.ones(1))
    for number in np.unique(data.tracer).tolist():
        rows = data.only(data.tracer == number)
        if number == AUTO:
            _add_spectrum(file, "cmb_convergence_cl", (CMB_LENSING, CMB_LENSING), rows)
            continue
        tracer = tracers[number]
        if tracer.z:
            file.add_tracer("NZ", tracer.name, quantity="galaxy_density", z=np.array(tracer.z), nz=np.array(tracer.nz))
        else:
            file.add_tracer("Map", tracer.name, quantity="galaxy_density", spin=0, ell=L, beam=np.ones(L.size))
        _add_spectrum(file, "cmbGalaxy_convergenceDensity_cl", (CMB_LENSING, tracer.name), rows)
    _save(file, path, data.covariance, {**metadata, "window_lmax": int(L[-1])})


def _with_unit_windows(data: DataVector) -> DataVector:
    """Each row divided by the sum of its window, which ends where it no longer matters. That changes no χ².

    firecrown scales every window to a sum of 1 but leaves the data, so it would lose a tracer's pixel window.
    Both codes compute the theory at each multipole of a window.
    """
    weights = np.cumsum(abs(data.windows), axis=1)
    last = (weights >= (1 - _LOST_WEIGHT) * weights[:, -1:]).argmax(axis=1).max()
    windows = data.windows[:, : last + 1]
    sums = windows.sum(axis=1)
    covariance = data.covariance / np.outer(sums, sums)
    return replace(data, power=data.power / sums, windows=windows / sums[:, None], covariance=covariance)


def _add_spectrum(file: Any, data_type: str, pair: tuple[str, str], rows: DataVector) -> None:
    import sacc

    window = sacc.BandpowerWindow(np.arange(rows.windows.shape[1]), rows.windows.T)
    for column, (L, power) in enumerate(zip(rows.L, rows.power, strict=True)):
        file.add_data_point(data_type, pair, power, ell=L, window=window, window_ind=column)


def _save(file: Any, path: Path, covariance: Array, metadata: Mapping[str, object]) -> None:
    file.add_covariance(covariance)
    file.metadata.update(metadata)
    file.save_fits(str(path))
    fits.setval(path, "FLATREC", value=__version__, comment="the release that wrote this file")
