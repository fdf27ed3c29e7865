"""Rotation and screening: Q + iU → (Q + iU) exp(2iα), and T, Q, U → exp(−τ) T, Q, U.

Within flatrec each is carried as the potential whose "convergence" L²u/2 it is. Bins, windows and mean fields then
serve it as they do lensing, and a C^κκ there is C^αα or C^ττ.
"""

from functools import cache

import numpy as np

from flatrec.sky.curve import Curve

UNIT_POWER = 1e-6
"""The L(L+1)C_L/2π of the scale-invariant spectrum that amplitudes refer to; for α, in rad²."""


@cache
def scale_invariant(lmax: int, power: float = UNIT_POWER) -> Curve:
    """The spectrum of that potential, for a field with this L(L+1)C_L/2π."""
    L = np.maximum(np.arange(lmax + 1.0), 1)
    return Curve(2 * np.pi * power / (L * (L + 1)) * 4 / L**4)
