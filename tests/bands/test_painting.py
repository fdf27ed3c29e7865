"""Painted foregrounds against the model's power, published counts, and a halo model made with Colossus."""

import numpy as np
import pytest
from scipy import constants

import flatrec as fr
from flatrec.foregrounds.bandpass import Bandpass
from flatrec.foregrounds.model import Foregrounds
from flatrec.instrument.bands import BandModel, keys_of
from flatrec.instrument.footprint import Footprint
from flatrec.io.geometry import Geometry
from flatrec.simulation.given import GivenSky
from flatrec.simulation.halo_model import halo_model
from flatrec.simulation.painting import Painter, lenses_to_follow
from flatrec.simulation.simulator import Simulator
from flatrec.sky.binning import Bins

GRID = fr.Grid(96, 5.0)
EDGES = [200, 600, 1500, 2500, 3200]
SKIES = 60
JY_PER_UK_SR = 398.5  # ∂B/∂T at 150 GHz
TERMS = {"tsz": "tsz", "cib": "cib_clustered", "cib_poisson": "cib_poisson", "radio": "radio"}


@pytest.fixture(scope="module")
def painter():
    return Painter.of({"paint": "tsz,dusty,radio"}, BandModel(keys_of(fr.Bands.preset("act-dr6"))))


@pytest.fixture(scope="module")
def painted(painter, spectra):
    """The band, and by name the modes of each component and of κ in each sky."""
    simulator = Simulator(Footprint(GRID), spectra, fr.Experiment.preset("so", lmax=750))
    lenses = lenses_to_follow(GivenSky(Geometry.patch(GRID.shape, GRID.pixel_arcmin, periodic=True)))
    skies = []
    for index in range(SKIES):
        gaussian = simulator(0, index)
        lognormal = gaussian.lensed_by(lenses.lens(gaussian, index))
        sky, components = painter(lognormal)
        skies.append(components | {"kappa": sky.kappa, "lognormal": lognormal.kappa})
    return simulator.skies.band, {name: np.array([sky[name] for sky in skies]) for name in skies[0]}


def mean_power(bins, first, second, weight=1.0):
    samples = np.array([bins.power(a, b, weight) for a, b in zip(first, second, strict=True)])
    return samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples))


@pytest.mark.parametrize("name", TERMS)
def test_each_component_has_the_models_power(painted, name):
    band, modes = painted
    bins = Bins(band, EDGES)
    model = Foregrounds().components("tt", [Bandpass.of(150)], bins.l)[TERMS[name]][0, 0]
    ratio, error = mean_power(bins, modes[name], modes[name], 1 / model)
    assert error.max() < 0.025
    assert (abs(ratio - 1) < 3.5 * error + 0.01).all()


def test_the_halos_mass_leaves_the_power_of_the_lens_as_it_was(painted, spectra):
    band, modes = painted
    bins, after, before = Bins(band, EDGES), modes["kappa"], modes["lognormal"]
    change, error = mean_power(bins, after + before, after - before, 1 / (spectra.phi(bins.l) * bins.to_kappa))
    assert error.max() < 0.003
    assert (abs(change) < 3.5 * error).all()


def test_the_clustered_cib_follows_the_lens_about_as_planck_found(painted):
    band, modes = painted
    bins = Bins(band, [100, 1000])
    cross, cib, kappa = (
        mean_power(bins, modes[a], modes[b])[0] for a, b in [("cib", "kappa"), ("cib", "cib"), ("kappa", "kappa")]
    )
    assert 0.74 < cross / np.sqrt(cib * kappa) < 0.82


def test_the_counts_are_the_published_ones(painter):
    """Only their shapes were put in: their level follows from ACT's power."""

    def brighter_than(name, mjy):
        population = painter.populations[name]
        return population.number[population.temperature.totals * JY_PER_UK_SR > mjy / 1000].sum()

    # Lagache et al. 2020 have S² dN/dS = 23 to 25 Jy/sr from 1 to 15 mJy.
    assert brighter_than("radio", 1) == pytest.approx(24 * (1 / 0.001 - 1 / 0.015), rel=0.2)
    assert brighter_than("radio", 15) == 0
    # Geach et al. 2017 find about ten per square degree above 10 mJy at 353 GHz, which is 0.7 mJy at 150 GHz.
    assert 7 < brighter_than("dusty", 0.7) * np.radians(1) ** 2 < 30


def test_the_shot_noise_of_dusty_galaxies_is_higher_where_kappa_is(painted):
    """Galaxies with a bias of 3 at z ≈ 2 have a contrast of about 2κ."""
    band, modes = painted
    bins = Bins(band, [100, 1000])
    squares = band.synthesise(modes["cib_poisson"]) ** 2
    cross, error = mean_power(bins, band.analyse(squares / squares.mean()), modes["kappa"])
    kappa, _ = mean_power(bins, modes["kappa"], modes["kappa"])
    assert error / kappa < 0.1
    assert 1.2 < cross / kappa < 2.2


@pytest.fixture(scope="module")
def cosmology():
    from colossus.cosmology import cosmology

    return cosmology.setCosmology("planck18-only", persistence="")


@pytest.mark.slow
def test_the_mass_function_is_that_of_colossus(cosmology):
    from colossus.lss.mass_function import massFunction

    model, masses, h = halo_model(), np.geomspace(1e13, 3e14, 20), cosmology.h
    for row in 2, 8, 14:
        expected = massFunction(masses * h, model.redshifts[row], mdef="500c", model="tinker08", q_out="dndlnM") * h**3
        # Colossus has Eisenstein and Hu's spectrum, and no neutrinos.
        np.testing.assert_allclose(model.abundance(masses)[0][row], expected, rtol=0.1)


def halo_model_cross(cosmology, l):
    """C^(T κ) at 150 GHz of the halos from 1e13 to 3e14 solar masses, scaled to D_3000 = 3.501 µK² in T."""
    from colossus.halo.concentration import concentration
    from colossus.lss.bias import haloBias
    from colossus.lss.mass_function import massFunction

    h, edges, l = cosmology.h, np.geomspace(1e13, 3e14, 13), np.append(l, 3000)
    masses, x = np.sqrt(edges[1:] * edges[:-1]) * h, np.linspace(0.005, 5, 500)  # all is in Mpc/h and M_sun/h
    pressure = 1 / ((1.177 * x) ** 0.3081 * (1 + (1.177 * x) ** 1.051) ** ((5.4905 - 0.3081) / 1.051))
    matter, hubble_distance = cosmology.rho_m(0) * 1e9, constants.c / 1e5
    last_scattering, auto, cross = 13870 * h, 0, 0
    for z in np.arange(0.1, 3, 0.1):
        chi, expansion = cosmology.comovingDistance(0, z), cosmology.Ez(z)
        per_volume = massFunction(masses, z, mdef="500c", model="tinker08", q_out="dndlnM") * np.diff(np.log(edges))
        number = per_volume * chi**2 * hubble_distance / expansion * 0.1
        radii = np.cbrt(3 * masses / (2000 * np.pi * cosmology.rho_c(z) * 1e9))
        waves = np.multiply.outer(np.outer(radii * (1 + z) / chi, l), x) / np.pi
        strength = masses ** (5 / 3 + 0.12) * expansion ** (2 / 3) * ((1 + z) / chi) ** 2
        y = strength[:, None] * np.sum(x**2 * pressure * np.sinc(waves * np.cbrt(0.8)), axis=-1)
        c = concentration(masses, "500c", z, model="diemer19")[:, None]
        shells = x / (1 + c * x) ** 2
        shells *= (x < 2) / np.sum(shells * (x < 1), axis=1, keepdims=True)
        own = masses[:, None] / matter * np.sum(shells[:, None] * np.sinc(waves), axis=-1)
        around = np.outer(haloBias(masses, z, mdef="500c"), cosmology.matterPowerSpectrum(l / chi, z))
        kernel = 1.5 * cosmology.Om0 / hubble_distance**2 * (1 + z) * chi * (1 - chi / last_scattering)
        auto += number @ y**2
        cross += number @ (y * (own + around)) * kernel / chi**2
    return -cross[:-1] * np.sqrt(3.501 * 2 * np.pi / (3000 * 3001) / auto[-1])


@pytest.mark.slow
def test_the_tsz_follows_the_lens_as_a_halo_model_says(painted, cosmology):
    band, modes = painted
    bins, nodes = Bins(band, EDGES), np.geomspace(EDGES[0], EDGES[-1], 8)
    expected = bins.at_modes(nodes, halo_model_cross(cosmology, nodes))
    ratio, error = mean_power(bins, modes["tsz"], modes["kappa"], 1 / expected)
    assert error.max() < 0.06
    # The two have different fits for the halos' bias and concentration, which are each good to about 10 %.
    assert (abs(ratio - 1) < 3 * error + 0.1).all()
