"""The surface brightness of each kind of emission, against frequency in GHz."""

import numpy as np
from scipy import constants

from flatrec.arrays import Array

# Fixsen's value in K, unrounded as in fgspectra: beside the tSZ null, 2.7255 would change the SED by 1e-3.
_T_CMB = 2.72548
_HZ_PER_GHZ = 1e9
_MJY = 1e-20  # W m⁻² Hz⁻¹


def rayleigh_jeans(ghz: Array) -> Array:
    """2kν²/c², in MJy/sr for each K of Rayleigh-Jeans temperature."""
    return 2 * constants.k * (ghz * _HZ_PER_GHZ / constants.c) ** 2 / _MJY


def cmb(ghz: Array) -> Array:
    """∂B_ν/∂T, in MJy/sr for each K of CMB temperature."""
    x = _energy_ratio(ghz, _T_CMB)
    # Written with exp(−x), which cannot overflow in the far tail of a measured bandpass.
    return rayleigh_jeans(ghz) * x**2 * np.exp(-x) / np.expm1(-x) ** 2


def thermal_sz(ghz: Array) -> Array:
    """(x coth(x/2) − 4) T ∂B_ν/∂T, in MJy/sr for a Compton y of 1, with no relativistic correction."""
    x = _energy_ratio(ghz, _T_CMB)
    return (x / np.tanh(x / 2) - 4) * _T_CMB * cmb(ghz)


def modified_blackbody(ghz: Array, *, beta: float, temperature: float) -> Array:
    """ν^β B_ν(T), on an arbitrary scale."""
    x = _energy_ratio(ghz, temperature)
    occupation = -np.exp(-x) / np.expm1(-x)
    return ghz ** (beta + 3) * occupation


def power_law(ghz: Array, *, beta: float, max_ghz: float | None = None) -> Array:
    """ν^β in Rayleigh-Jeans temperature, on an arbitrary scale; 0 above `max_ghz`."""
    brightness = ghz**beta * rayleigh_jeans(ghz)
    if max_ghz is None:
        return brightness
    return np.where(ghz <= max_ghz, brightness, 0.0)


def _energy_ratio(ghz: Array, temperature: float) -> Array:
    """x = hν/kT."""
    return constants.h * ghz * _HZ_PER_GHZ / (constants.k * temperature)
