"""How many halos there are, and how they and galaxies follow the CMB's convergence, in the Planck 2018 cosmology.

Lengths are in Mpc and masses in solar masses, with no h. Tables are (redshift, mass) unless they say otherwise.
"""

from functools import cache

import numpy as np
from scipy.special import hyp2f1, sici

from flatrec.arrays import Array
from flatrec.sky.boltzmann import PLANCK_2018

_HUBBLE_DISTANCE = 299_792.458 / float(PLANCK_2018["H0"])  # type: ignore[arg-type]
_CRITICAL_DENSITY = 2.49436e18 / _HUBBLE_DISTANCE**2  # today; the factor is 3c²/8πG
_COLLAPSE = 1.686  # the linear overdensity at which a sphere collapses
_OVERDENSITY = 500  # times the critical density, within which masses are counted
_LAST_K = 10.0  # in 1/Mpc. CAMB extrapolates beyond it, where the lightest halos' σ has converged.

# Tinker et al. 2008 (arXiv:0803.2706), Table 2: the overdensity over the mean, and A, a, b and c at z = 0.
_TINKER = np.array([
    [400, 0.212, 1.56, 2.05, 1.34],
    [600, 0.218, 1.61, 1.87, 1.45],
    [800, 0.248, 1.87, 1.59, 1.58],
    [1200, 0.255, 2.13, 1.51, 1.80],
    [1600, 0.260, 2.30, 1.46, 1.97],
])  # fmt: skip

# One NFW shape serves for all halos: c500 is typical of groups and clusters, and 2 r500 is about the virial radius.
_CONCENTRATION, _EDGE = 2.6, 2.0


class HaloModel:
    """On redshifts that reach nearly all of the lensing, evenly spaced in ln(1 + z).

    distances, depths: each shell's comoving distance and thickness.
    expansion: H/H0.
    """

    def __init__(self) -> None:
        import camb

        settings = camb.set_params(**PLANCK_2018, WantCls=False)
        settings.set_matter_power(redshifts=[0.0], kmax=_LAST_K, nonlinear=False)
        results = camb.get_results(settings)
        self._k = np.geomspace(1e-4, 100 * _LAST_K, 600)
        linear = results.get_matter_power_interpolator(
            nonlinear=False, hubble_units=False, k_hunit=False, extrap_kmax=2 * self._k[-1], silent=True
        )
        self._power = linear.P(0.0, self._k)
        self._matter = settings.omegam

        edges = np.geomspace(1.04, 21, 61) - 1  # the few clusters that are nearer are all masked
        self.redshifts = np.sqrt((1 + edges[1:]) * (1 + edges[:-1])) - 1
        self.distances = results.comoving_radial_distance(self.redshifts)
        self.depths = np.diff(results.comoving_radial_distance(edges))
        self.expansion = results.hubble_parameter(self.redshifts) / settings.H0
        self._growth = self._growing_mode(self.redshifts) / self._growing_mode(np.zeros(()))
        behind = 1 - self.distances / (results.tau0 - results.tau_maxvis)
        self._kernel = 1.5 * self._matter / _HUBBLE_DISTANCE**2 * (1 + self.redshifts) * self.distances * behind

    def radii(self, masses: Array) -> Array:
        """The physical r500."""
        density = _OVERDENSITY * _CRITICAL_DENSITY * self.expansion[:, None] ** 2
        return np.cbrt(3 * masses / (4 * np.pi * density))

    def angles(self, masses: Array) -> Array:
        """θ500 in radians."""
        return self.radii(masses) * ((1 + self.redshifts) / self.distances)[:, None]

    def abundance(self, masses: Array) -> tuple[Array, Array]:
        """Tinker's dn/d ln M per comoving volume, and the bias that the peak-background split gives for it."""
        z = self.redshifts[:, None]
        today = self._sigma(masses)
        sigma = self._growth[:, None] * today
        overdensity = _OVERDENSITY * self.expansion[:, None] ** 2 / (self._matter * (1 + z) ** 3)
        amplitude, a, b, c = (np.interp(np.log(overdensity), np.log(_TINKER[:, 0]), each) for each in _TINKER.T[1:])
        # Equations 3 and 5 to 8 of that paper.
        amplitude = amplitude * (1 + z) ** -0.14
        a = a * (1 + z) ** -0.06
        b = b * (1 + z) ** -(10 ** -((0.75 / np.log10(overdensity / 75)) ** 1.2))
        multiplicity = amplitude * ((sigma / b) ** -a + 1) * np.exp(-c / sigma**2)
        slope = -np.gradient(np.log(today), np.log(masses))
        density = multiplicity * self._matter * _CRITICAL_DENSITY / masses * slope
        bias = 1 + (2 * c / sigma**2 - a / (1 + (sigma / b) ** a)) / _COLLAPSE
        return density, bias

    def lensing_strengths(self, masses: Array) -> Array:
        """∫ d²θ κ of the mass within r500, in steradians."""
        return (self._kernel / self.distances**2)[:, None] * masses / (self._matter * _CRITICAL_DENSITY)

    def kappa_about(self, L: Array) -> Array:
        """(redshift, L): ∫ d²θ κ(θ) exp(−iL·θ) for the mean κ that is clustered with an object whose bias is 1."""
        return (self._kernel / self.distances**2)[:, None] * self._linear_power(L)

    def contrast_over_kappa(self, shares: Array, L: Array) -> Array:
        """C^δκ / C^κκ in linear theory, for the matter that has these `shares` in the shells. They add up to 1."""
        per_shell = self.kappa_about(L)
        return (shares @ per_shell) / ((self._kernel * self.depths) @ per_shell)

    def _linear_power(self, L: Array) -> Array:
        """(redshift, L), at Limber's k = L/χ."""
        log_k = np.log(L / self.distances[:, None])
        return self._growth[:, None] ** 2 * np.exp(np.interp(log_k, np.log(self._k), np.log(self._power)))

    def _sigma(self, masses: Array) -> Array:
        """The rms linear contrast today, in spheres that hold these masses."""
        x = np.cbrt(3 * masses / (4 * np.pi * self._matter * _CRITICAL_DENSITY))[:, None] * self._k
        window = 3 * (np.sin(x) - x * np.cos(x)) / x**3
        return np.sqrt(np.trapezoid(self._k**3 * self._power * window**2, np.log(self._k)) / (2 * np.pi**2))

    def _growing_mode(self, z: Array) -> Array:
        return hyp2f1(1 / 3, 1, 11 / 6, (1 - 1 / self._matter) / (1 + z) ** 3) / (1 + z)


@cache
def halo_model() -> HaloModel:
    """It takes CAMB about a second."""
    return HaloModel()


def mass_transform(k: Array) -> Array:
    """∫ d³x ρ(x) exp(−ik·x) / M500 for an NFW halo that ends at its edge, with x in units of r500."""
    x = k / _CONCENTRATION
    edge = _EDGE * _CONCENTRATION
    outer_sine, outer_cosine = sici((1 + edge) * x)
    sine, cosine = sici(x)
    shape = np.sin(x) * (outer_sine - sine) + np.cos(x) * (outer_cosine - cosine) - np.sin(edge * x) / ((1 + edge) * x)
    return shape / (np.log1p(_CONCENTRATION) - _CONCENTRATION / (1 + _CONCENTRATION))
