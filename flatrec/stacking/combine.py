"""From the objects' measurements to a stack, with its errors and its mass."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import chdtrc

from flatrec.arrays import Array
from flatrec.campaigns.statistics import ratio
from flatrec.errors import InputError
from flatrec.io.celestial import unit_vectors
from flatrec.report.page import About
from flatrec.sky.grid import ARCMIN
from flatrec.stacking.patch import Measured, Stacker
from flatrec.stacking.result import Stack

_CELL_ARCMIN = 30.0  # objects in one cell may share their noise
_CELLS_PER_RING = 10  # with fewer that count, their own scatter is too rough a covariance

Halos = Callable[[Array, Array], Callable[[float], Array]]
"""For rows of the catalogue and their weights: the transform of their mean κ, by mass."""


def combined(stacker: Stacker, parts: Sequence[Measured], halos: Halos | None, guess: float, about: About) -> Stack:
    catalogue, kernels = stacker.catalogue, stacker.kernels
    on_map = sum(part.on_map.size for part in parts)
    rows, values, response = (
        np.concatenate([getattr(part, name) for part in parts]) for name in ("used", "values", "response")
    )
    weights = stacker.weights[rows]
    if not weights.any():
        remedy = "Lower avoid." if on_map else "Check that RA and Dec are in degrees, and that the map covers them."
        raise InputError(
            f"Of {len(catalogue)} objects, {on_map} are on the map and none is clear of its mask. {remedy}"
        )
    total, shares = weights @ response, [stacker.weights[part.used] for part in parts]
    mean = weights @ values / total

    directions = unit_vectors(*np.radians([catalogue.ra[rows], catalogue.dec[rows]]))
    cells = np.unique(np.floor(directions.T / (_CELL_ARCMIN * ARCMIN)), axis=0, return_inverse=True)[1].ravel()
    by_cell = np.bincount(cells, weights)
    if by_cell.sum() ** 2 / (by_cell @ by_cell) >= _CELLS_PER_RING * len(mean):
        sums = np.zeros((cells.max() + 1, len(mean)), complex)
        np.add.at(sums, cells, weights[:, None] * (values - response[:, None] * mean) / total)
        covariance, curl_covariance = (part.T @ part * len(sums) / (len(sums) - 1) for part in (sums.real, sums.imag))
    else:
        pairs = list(zip(shares, parts, strict=True))
        covariance = sum(own @ own * part.random_covariance for own, part in pairs) / total**2
        curl_covariance = sum(own @ own * part.curl_covariance for own, part in pairs) / total**2
    # The mean field has the error of as many more positions.
    extra = 1 + sum(own.sum() ** 2 / part.randoms for own, part in zip(shares, parts, strict=True) if own.size) / (
        weights @ weights
    )
    covariance, curl_covariance = extra * covariance, extra * curl_covariance

    amplitude, error = float(mean[-1].real), float(np.sqrt(covariance[-1, -1]))
    model, mass, mass_error = amplitude * kernels.expected(stacker.template), None, None
    if halos is not None:
        transform = halos(rows, weights * response)
        masses = guess * np.geomspace(1e-3, 1e2, 26)
        table = np.array([kernels.expected(transform(each)) for each in masses])
        mass, low, high = (_mass(amplitude + shift, table[:, -1], masses) for shift in (0, -error, error))
        fiducial = kernels.expected(transform(guess))[-1]
        shape = kernels.expected(transform(max(abs(mass), masses[0])))
        model, mass_error = amplitude * shape / shape[-1], (high - low) / 2
        amplitude, error = amplitude / fiducial, error / fiducial

    has_curl, curl_error = any(part.has_curl for part in parts), np.sqrt(np.diag(curl_covariance))
    # Rings that are narrower than the resolution are not independent, and count as fewer.
    powers, vectors = np.linalg.eigh(ratio(curl_covariance, np.outer(curl_error, curl_error))[:-1, :-1])
    pulls = ratio(vectors.T @ ratio(mean.imag, curl_error)[:-1], np.sqrt(powers.clip(0)))[powers > 1e-3]
    image = sum(part.image for part in parts) / total
    return Stack(
        edges=kernels.edges,
        kappa=mean.real[:-1],
        covariance=covariance[:-1, :-1],
        model=model[:-1],
        mean_field=sum(own.sum() * part.mean_field.real[:-1] for own, part in zip(shares, parts, strict=True)) / total,
        curl=mean.imag[:-1] if has_curl else None,
        curl_error=curl_error[:-1] if has_curl else None,
        curl_probability=float(chdtrc(pulls.size, pulls @ pulls)) if has_curl else None,
        amplitude=amplitude,
        amplitude_error=error,
        mass=mass,
        mass_error=mass_error,
        objects=int(np.count_nonzero(weights)),
        near_mask=on_map - len(rows),
        off_map=len(catalogue) - on_map,
        image=np.real(image).astype(float),
        told=about,
    )


def _mass(amplitude: float, amplitudes: Array, masses: Array) -> float:
    """With the amplitude's sign, so that noise about no mass has a mean of 0."""
    size = np.clip(abs(amplitude), amplitudes[0], amplitudes[-1])
    return float(np.exp(CubicSpline(np.log(amplitudes), np.log(masses))(np.log(size))) * amplitude / size)
