import numpy as np
import pytest

import flatrec as fr
from flatrec.instrument.footprint import Footprint
from flatrec.simulation.simulator import Simulator
from flatrec.sky.binning import Bins
from flatrec.sky.grid import ARCMIN, Band, to_eb

GRID = fr.Grid((125, 96), (2.0, 3.0))
SO = fr.Experiment.preset("so")


def teb(band, tqu):
    t, q, u = band.analyse(tqu)
    return t, *to_eb(q, u, band.phase(2))


def assert_power(band, modes, expected, edges=(100, 800, 1600, 3000)):
    """Within four standard deviations of a Gaussian field's scatter."""
    bins = Bins(band, edges)
    measured = bins.power(modes, modes, 1 / bins.select(np.broadcast_to(expected, band.shape)))
    assert (abs(measured - 1) < 4 * np.sqrt(2 / bins.modes)).all(), measured


def test_a_sky_depends_on_its_seed_and_index_alone(spectra):
    simulator = Simulator(Footprint(GRID), spectra, SO)
    other = simulator(7, 0).observed
    again = fr.simulate(GRID, spectra, SO, seed=7, index=3).observed
    np.testing.assert_allclose(simulator(7, 3).observed, again, atol=1e-3)
    assert abs(np.corrcoef(np.diff(other[1]).ravel(), np.diff(again[1]).ravel())[0, 1]) < 0.1


def test_noise_cmb_and_phi_have_their_own_streams(spectra):
    so, deep = (fr.simulate(GRID, spectra, fr.Experiment.preset(name), seed=1) for name in ("so", "cmbs4"))
    np.testing.assert_array_equal(so.phi, deep.phi)
    np.testing.assert_array_equal(so.unlensed, deep.unlensed)
    simulator = Simulator(Footprint(GRID), spectra, SO)
    swapped = simulator(1, 0).lensed_by(simulator(1, 1).lens)
    np.testing.assert_array_equal(swapped.unlensed, simulator(1, 0).unlensed)
    np.testing.assert_array_equal(swapped.phi, simulator(1, 1).phi)


def test_coarse_pixels_see_the_same_modes_as_fine_ones(spectra):
    """Lensing on the map's own pixels would alias the small scales into these."""
    experiment = fr.Experiment(noise_t=0, beam=0, lmax=1500)
    coarse, fine = fr.Grid((32, 45), 6.0), fr.Grid((128, 180), 1.5)
    modes = [Band(g, 1500).analyse(fr.simulate(g, spectra, experiment, seed=2).observed) for g in (coarse, fine)]
    np.testing.assert_allclose(*modes, atol=1e-5)


def test_kappa_is_half_of_l_squared_phi(spectra):
    sky, band = fr.simulate(GRID, spectra, SO, seed=3), Band(GRID, 3000)
    np.testing.assert_allclose(band.analyse(sky.kappa), band.l**2 / 2 * band.analyse(sky.phi), atol=1e-12)
    assert_power(band, band.analyse(sky.phi), spectra.phi(band.l))


def test_tensors_are_the_only_unlensed_b_modes(spectra):
    band = Band(fr.Grid(256, 20.0), 300)
    experiment = fr.Experiment(noise_t=1, beam=1, lmax=300)
    short = fr.Spectra(spectra.unlensed, spectra.lensed, spectra.gradient, type(spectra.phi)(spectra.phi.table[:900]))
    without, with_r = (teb(band, fr.simulate(band.grid, short, experiment, seed=4, r=r).unlensed) for r in (0, 0.05))
    assert abs(without[2]).max() < 1e-12
    np.testing.assert_allclose(without[1], with_r[1], atol=1e-12)
    assert_power(band, with_r[2], spectra.with_tensors(0.05).unlensed.bb(band.l) + 1e-30, (20, 100, 300))


def test_noise_has_its_spectrum_however_it_is_given(spectra):
    axis = np.linspace(-6000, 6000, 41)
    stripes = 1e-5 * (1 + 5 * np.exp(-((axis / 900) ** 2))) * np.ones((41, 1))
    experiment = fr.Experiment(noise_t=(axis, axis, stripes), noise_e=4, noise_b=7, knee_p=700, beam=5)
    band = Band(GRID, 3000)
    t, e, b = teb(band, Simulator(Footprint(GRID), spectra, experiment)(5).noise)
    rise = 1 + (np.maximum(band.l, 30) / 700) ** -1.4
    assert_power(band, t, np.interp(band.lx, axis, stripes[0]))
    assert_power(band, e, (4 * ARCMIN) ** 2 * rise)
    assert_power(band, b, (7 * ARCMIN) ** 2 * rise)


def test_the_pixel_window_is_an_average_over_the_pixel(spectra):
    def observed(grid, window):
        experiment = fr.Experiment(noise_t=0, beam=20, lmax=500, pixel_window=window)
        return fr.simulate(grid, spectra, experiment, seed=6).observed[0]

    fine = np.roll(observed(fr.Grid(32 * 15, 0.4), False), (7, 7), (0, 1))
    averaged, coarse = fine.reshape(32, 15, 32, 15).mean(axis=(1, 3)), fr.Grid(32, 6.0)
    assert np.std(observed(coarse, True) - averaged) < 0.02 * np.std(observed(coarse, False) - averaged)


def test_splits_have_independent_noise_and_average_to_the_map(spectra):
    sky = Simulator(Footprint(GRID), spectra, SO)(7)
    splits = sky.splitter(4)
    np.testing.assert_allclose(splits.mean(axis=0), sky.observed, atol=1e-10)
    covariance = np.cov((splits - sky.signal)[:, 0].reshape(4, -1)) / (8**2 / 6)
    np.testing.assert_allclose(covariance, 4 * np.eye(4), atol=0.2)


def test_sources_have_their_power_and_follow_kappa(spectra):
    l = np.arange(9000.0)
    sources = fr.Sources(power=10, density=3e4, bias=2, profile=(l, np.exp(-((l / 4000) ** 2))))
    sky, band = (
        Simulator(Footprint(GRID), spectra, fr.Experiment(noise_t=1, beam=0), sources=sources)(8),
        Band(GRID, 3000),
    )
    modes, kappa = band.analyse(sky.sources), band.l**2 / 2 * band.take(sky.phi)
    # The mean intensity is √(shot noise × number density), and the map is that times bias × κ.
    follows = 2 * np.sqrt(sources.spectrum(band.l) * 3e4 * (180 / np.pi) ** 2) * kappa
    assert_power(band, modes - follows, sources.spectrum(band.l))
    assert sources.spectrum(np.array(3000.0)) * 3000 * 3001 / (2 * np.pi) == pytest.approx(10 * np.exp(-9 / 8))


def test_uneven_depth_and_the_mask_reach_the_map(spectra):
    ivar, mask = np.where(np.arange(96) < 48, 0.01, 4.0) * np.ones(GRID.shape), np.ones(GRID.shape)
    mask[:10] = 0
    sky = Simulator(Footprint(GRID, mask, ivar, periodic=False), spectra, SO)(9)
    assert not sky.observed[:, :10].any()
    assert [sky.noise[0, 10:, :48].std(), sky.noise[1, 10:, 48:].std()] == pytest.approx([10, 0.5 * 2**0.5], rel=0.04)
