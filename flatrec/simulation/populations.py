"""The objects that can be painted: tSZ halos, dusty galaxies and radio sources, as they are at 150 GHz.

Each population has its shape from the literature, and its power at l = 3000 from the foreground model.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from flatrec.arrays import Array
from flatrec.foregrounds import seds
from flatrec.foregrounds.bandpass import Bandpass
from flatrec.foregrounds.model import Foregrounds
from flatrec.foregrounds.parameters import PIVOT_GHZ
from flatrec.foregrounds.templates import PIVOT_L
from flatrec.simulation.halo_model import halo_model, mass_transform
from flatrec.sky.spectra import Spectra

MULTIPOLES = np.geomspace(10, 8000, 120)
"""Where a population's functions of l are tabulated: as far as the fiducial κ goes. Beyond, they stay as they are."""

_LIGHTEST_HALO = 1e13  # M500 in solar masses; all the lighter ones have a few per cent of the tSZ's power
_MASSES = 24
_HIGHEST_REDSHIFT = 3.0  # of halos, which is as far as Tinker's fit goes
_SIZE_STEP = 0.3  # in ln θ500: halos within one step share a profile, and so a Fourier transform

# The universal pressure profile of Arnaud et al. 2010 (arXiv:0910.1234), out to 5 r500 as there.
_P0, _C500, _GAMMA, _ALPHA, _BETA = 8.403, 1.177, 0.3081, 1.0510, 5.4905
_P500, _PIVOT_MASS, _MASS_SLOPE = 1.65e-3, 3e14, 2 / 3 + 0.12  # keV/cm³, and solar masses
_PROFILE_EDGE = 5.0
_HYDROSTATIC = 0.8  # its masses are from X-rays, which give this share of the true ones
_Y_PER_PRESSURE = 4.017e-3  # σ_T/m_e c², per keV/cm³ and Mpc

_FAINTEST_DRAWN = 0.3  # mJy. Fainter sources are hundreds to a square degree, and their sum is taken as Gaussian.
_FLUXES = np.geomspace(1e-4, 1e3, 281)  # mJy, the edges of the counts' bins
_RADIO_SLOPE = 2.0  # dN/dS ∝ S⁻² from 1 to 100 mJy in the counts of Lagache et al. 2020 (arXiv:1911.09466)
# The Schechter function of SCUBA-2's counts (Geach et al. 2017, arXiv:1607.03904), with its break in mJy.
_DUSTY_SLOPE, _DUSTY_BREAK, _SCUBA_GHZ = 1.5, 2.5, 353.0


class _Hosts(NamedTuple):
    """The mean and the width of a Gaussian in redshift, and a linear bias."""

    redshift: float
    width: float
    bias: float


# Round figures for galaxies in halos of about 1e13 solar masses.
_DUSTY_HOSTS = _Hosts(2.2, 1.0, 3.0)
_RADIO_HOSTS = _Hosts(1.2, 0.7, 2.0)


class Signal(NamedTuple):
    """What objects add to a map: by kind, its integral over the sky; and (shapes, MULTIPOLES) their transforms."""

    totals: Array
    profiles: Array


@dataclass(frozen=True, eq=False)
class Population:
    """Kinds of object, each with its `number` per steradian and its `shape`, which is a row of the profiles.

    sed: its name in the foreground model.
    temperature: in µK sr.
    bias: by multipole, the contrast of their density over κ. Objects count by their power at l = 3000.
    clustered: by multipole, the part of their temperature that is κ times this, in µK.
    faint_power: the shot noise C_l of those that are not drawn one by one.
    convergence: that of their own mass, if it counts.
    """

    sed: str
    number: Array
    shape: Array
    temperature: Signal
    bias: Array
    clustered: Array
    faint_power: float = 0.0
    convergence: Signal | None = None

    def shot_noise(self, signal: Signal) -> Array:
        """C_l at the MULTIPOLES."""
        return (self.number * signal.totals**2) @ signal.profiles[self.shape] ** 2

    @property
    def power(self) -> Array:
        """Of their temperature."""
        return self.shot_noise(self.temperature) + self.faint_power + self.clustered**2 * _kappa_power()

    @property
    def amplitude(self) -> float:
        """D_l at l = 3000, in µK²."""
        return float(np.interp(PIVOT_L, MULTIPOLES, self.power)) * PIVOT_L * (PIVOT_L + 1) / (2 * np.pi)

    @property
    def diffuse(self) -> Array:
        """By multipole, the factor on κ that leaves room in its power for the objects' own convergence."""
        if self.convergence is None:
            return np.ones(MULTIPOLES.size)
        return np.sqrt(1 - self.shot_noise(self.convergence) / _kappa_power())

    def brightened_to(self, amplitude: float) -> Self:
        factor = np.sqrt(amplitude / self.amplitude)
        temperature = self.temperature._replace(totals=factor * self.temperature.totals)
        return replace(self, temperature=temperature, clustered=factor * self.clustered)

    def multiplied_to(self, amplitude: float) -> Self:
        """With more or fewer sources of the same fluxes."""
        factor = amplitude / self.amplitude
        return replace(self, number=factor * self.number, faint_power=factor * self.faint_power)


def tsz_halos(mass_cut: float) -> Population:
    """Tinker's halos with Arnaud's pressure, before any scaling."""
    model, edges = halo_model(), np.geomspace(_LIGHTEST_HALO, mass_cut, _MASSES + 1)
    masses, near = np.sqrt(edges[1:] * edges[:-1]), model.redshifts < _HIGHEST_REDSHIFT
    volumes = model.distances**2 * model.depths
    density, halo_bias = model.abundance(masses)
    number = (density * np.diff(np.log(edges)) * volumes[:, None])[near].ravel()

    seen = _HYDROSTATIC * masses
    angles = model.angles(seen)
    pressure = _P500 * model.expansion[:, None] ** (8 / 3) * (seen / _PIVOT_MASS) ** _MASS_SLOPE
    total_y = _Y_PER_PRESSURE * pressure * model.radii(seen) * angles**2 * _pressure_transform(np.zeros(()))
    flux = 1e6 * Bandpass.of(PIVOT_GHZ).cmb_temperature(seds.thermal_sz) * total_y[near].ravel()

    steps, shape = np.unique(np.round(np.log(angles[near].ravel()) / _SIZE_STEP), return_inverse=True)
    k = np.exp(_SIZE_STEP * steps)[:, None] * MULTIPOLES
    profiles = np.array([_pressure_transform(row) for row in k]) / _pressure_transform(np.zeros(()))
    convergence = Signal(model.lensing_strengths(masses)[near].ravel(), mass_transform(k / np.cbrt(_HYDROSTATIC)))
    nothing = np.zeros(MULTIPOLES.size)
    unclustered = Population("tsz", number, shape, Signal(flux, profiles), nothing, nothing, convergence=convergence)

    # Each kind's contrast is this times κ, so that the diffuse κ about a halo is that of linear theory.
    kappa_about = halo_bias[..., None] * model.kappa_about(MULTIPOLES)[:, None]
    contrasts = kappa_about[near].reshape(number.size, -1) / (unclustered.diffuse * _kappa_power())
    at_pivot = flux * profiles[shape, np.searchsorted(MULTIPOLES, PIVOT_L)]
    bias = np.average(contrasts, axis=0, weights=number * at_pivot**2)
    return replace(unclustered, bias=bias, clustered=(number * flux) @ (profiles[shape] * contrasts))


def dusty_sources(flux_cut: float, foregrounds: Foregrounds) -> Population:
    """Their shot noise alone, on any scale. The model's SED brings the counts' break to 150 GHz."""
    (colour,) = foregrounds.sed("cib_poisson", [Bandpass.of(_SCUBA_GHZ)])
    brighter = colour * Bandpass.of(PIVOT_GHZ).cmb_per_mjy_sr / Bandpass.of(_SCUBA_GHZ).cmb_per_mjy_sr
    return _point_sources("cib_poisson", flux_cut, _DUSTY_SLOPE, _DUSTY_BREAK / brighter, _DUSTY_HOSTS)


def radio_sources(flux_cut: float) -> Population:
    """On any scale."""
    return _point_sources("radio", flux_cut, _RADIO_SLOPE, np.inf, _RADIO_HOSTS)


def _point_sources(sed: str, flux_cut: float, slope: float, knee: float, hosts: _Hosts) -> Population:
    """With dN/dS ∝ S^−slope exp(−S/knee), up to the cut. Fluxes are in mJy."""
    edges = np.append(_FLUXES[flux_cut > _FLUXES], flux_cut)
    mjy = np.sqrt(edges[1:] * edges[:-1])
    number = mjy**-slope * np.exp(-mjy / knee) * np.diff(edges)
    flux = 1e-9 * mjy * Bandpass.of(PIVOT_GHZ).cmb_per_mjy_sr
    drawn = mjy > _FAINTEST_DRAWN

    model = halo_model()
    shares = np.exp(-(((model.redshifts - hosts.redshift) / hosts.width) ** 2) / 2) * np.gradient(model.redshifts)
    return Population(
        sed,
        number[drawn],
        shape=np.zeros(drawn.sum(), int),
        temperature=Signal(flux[drawn], np.ones((1, MULTIPOLES.size))),
        bias=hosts.bias * model.contrast_over_kappa(shares / shares.sum(), MULTIPOLES),
        clustered=np.zeros(MULTIPOLES.size),
        faint_power=float(np.sum((number * flux**2)[~drawn])),
    )


def _pressure_transform(k: Array) -> Array:
    """∫ d³x P(x) exp(−ik·x) / P500, with x in units of r500."""
    x = np.linspace(0, _PROFILE_EDGE, 2001)[1:]
    profile = _P0 / ((_C500 * x) ** _GAMMA * (1 + (_C500 * x) ** _ALPHA) ** ((_BETA - _GAMMA) / _ALPHA))
    return np.asarray(np.trapezoid(4 * np.pi * x**2 * profile * np.sinc(k[..., None] * x / np.pi), x))


def _kappa_power() -> Array:
    """The fiducial one, which is that of the halo model's cosmology."""
    return MULTIPOLES**4 / 4 * Spectra.fiducial().phi(MULTIPOLES)
