"""A quick look at whether maps can be what the experiment says they are."""

import warnings

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning, InputError
from flatrec.filtering.fourier import FourierFilter
from flatrec.filtering.model import Covariance, InverseCovariance
from flatrec.sky.experiment import B, E, T
from flatrec.sky.footprint import Footprint
from flatrec.sky.grid import Band

_WRONG_UNIT = 300.0
_EXCESS_B = 3.0
_ALIKE = 0.4
_UNITS = {"K": 1e-12, "mK": 1e-6, "ΔT/T": 1 / 2.7255e6**2}


def power_ratios(maps: Array, footprint: Footprint, covariance: Covariance) -> dict[int, tuple[float, float]]:
    """For each field, the maps' power over the model's, and that power: medians over the lower multipoles.

    The median is blind to bright sources and to the stripes that edges leave in Fourier space.
    """
    grid, taper = footprint.padded.grid, footprint.taper()
    model = InverseCovariance(covariance, joint=False)
    first = max(covariance.experiment.range(field)[0] for field in covariance.fields)
    band = Band(grid, min(covariance.lmax, first + max(1200, 8 * max(grid.fundamental))))
    fields = FourierFilter(grid, model, band=band, taper=taper)(footprint.pad(maps))
    expected, share = model.covariance(band.lx, band.ly), 1 if taper is None else np.mean(taper**2)
    ratios = {}
    for field, modes in fields.items():
        if (used := (expected[field, field] > 0) & (band.l > band.lmax / 4)).any():
            precision = expected[field, field][used]
            ratio = abs(modes[used]) ** 2 * grid.area / (share * precision * np.log(2))
            ratios[field] = float(np.median(ratio)), float(np.median(ratio / precision))
    return ratios


def check_power(maps: Array, footprint: Footprint, covariance: Covariance, *, refuse: bool) -> None:
    """Warn of, or `refuse`, a map in the wrong unit; and warn of one whose U may have the wrong sign."""
    ratios = power_ratios(maps, footprint, covariance)
    for field in ratios.keys() & {T, E}:
        if not 1 / _WRONG_UNIT < (ratio := ratios[field][0]) < _WRONG_UNIT:
            likely = [unit for unit, power in _UNITS.items() if power / 2.5 < ratio < power * 2.5]
            remedy = f"It looks like {likely[0]}" if likely else "Check its unit, the pixel size and the spectra"
            message = (
                f"The map's {'TE'[field]} power is {ratio:.2g} times the model's. {remedy}: "
                "flatrec works in µK, and --unit converts a file."
            )
            if refuse:
                raise InputError(message)
            warnings.warn(message, FlatrecWarning, 3)
            return
    # The taper leaks a little E into B too, but only a mistake makes the two alike.
    (excess, b_power), (e_ratio, e_power) = ratios.get(B, (0, 0)), ratios.get(E, (1, 0))
    if excess > _EXCESS_B * max(1, e_ratio) and b_power > _ALIKE * e_power:
        message = (
            f"The map's B power is {excess:.3g} times the model's. The sign of U may be wrong, which turns "
            "E into B: try the other polarization convention (--convention iau or cosmo), and check the noise."
        )
        warnings.warn(message, FlatrecWarning, 3)
