"""The convergence of the CMB by an NFW halo, with no truncation, in the Planck 2018 cosmology."""

from functools import lru_cache

import numpy as np
from scipy.special import sici

from flatrec.arrays import Array

_LAST_SCATTERING = 1089.9
_C2_OVER_4_PI_G = 1.66291e18  # solar masses per Mpc


def nfw_transform(L: Array, mass: float, redshift: float, concentration: float) -> Array:
    """∫ d²θ κ(θ) exp(−iL·θ) for a halo of M200c = `mass` solar masses. It diverges slowly at L = 0."""
    distance, critical, sheet = _geometry(redshift)
    scale = (3 * mass / (800 * np.pi * critical)) ** (1 / 3) / concentration
    x = np.maximum(L, 1) * scale / distance
    sine, cosine = sici(x)
    shape = np.sin(x) * (np.pi / 2 - sine) - np.cos(x) * cosine
    return mass * shape / (np.log1p(concentration) - concentration / (1 + concentration)) / (sheet * distance**2)


@lru_cache(maxsize=512)
def _geometry(redshift: float) -> tuple[float, float, float]:
    """The angular diameter distance, the critical density and the critical surface density, in Mpc and solar masses."""
    from astropy.cosmology import Planck18

    lens, source = (Planck18.comoving_distance(z).value for z in (redshift, _LAST_SCATTERING))
    distance, critical = lens / (1 + redshift), Planck18.critical_density(redshift).to_value("solMass / Mpc3")
    return distance, critical, _C2_OVER_4_PI_G / distance * source / (source - lens)
