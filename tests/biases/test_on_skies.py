"""The analytic side against maps that no formula of it was used to make."""

import numpy as np
import pytest

import flatrec as fr
from flatrec.biases.gaussian import GaussianBiases
from flatrec.biases.on_grid import GridDomain
from flatrec.campaigns.statistics import mean
from flatrec.debiasing.power import BinnedPower
from flatrec.domain.modes import FlatModes
from flatrec.filtering.model import InverseCovariance
from flatrec.instrument.footprint import Footprint
from flatrec.options.names import PAPER, parse_list
from flatrec.simulation.gaussian import GaussianCMB
from flatrec.simulation.simulator import Simulator
from flatrec.sky.fft import mirror
from flatrec.sky.remap import Remap, deflection
from flatrec.solvers.analysis import Analysis

GRID = fr.Grid((72, 81), (4.0, 3.5))
EDGES = [80, 500, 1000, 1500]


@pytest.mark.parametrize("noisier", [1, 4])
@pytest.mark.slow
def test_unlensed_gaussian_skies_give_n0(spectra, noisier):
    """With `noisier`, the filter is not that of the data, and N0 is no longer one over the response."""
    assumed = fr.Experiment(noise_t=10, beam=3, lmax=1500, lx_min=90, pixel_window=True)
    true = assumed.with_noise_scaled(noisier, noisier)
    pipeline = Analysis(Footprint(GRID), spectra, assumed, parse_list(PAPER)).pipeline(curl=True)
    data = Analysis(Footprint(GRID), spectra, true, ()).covariance
    biases = GaussianBiases(GridDomain(pipeline.band, pipeline.out))
    n0 = [biases.n0(e, data=InverseCovariance(e.filter.assumed, e.filter.joint, data)) for e in pipeline.estimators]
    power = BinnedPower(FlatModes(pipeline.out), np.array(EDGES), n0)
    simulator = Simulator(Footprint(GRID), spectra, true)
    cmb, rng, powers = GaussianCMB(pipeline.band, spectra.lensed, np.dtype(complex)), np.random.default_rng(0), []
    for _ in range(200):
        t, p = cmb(rng)
        maps = simulator.beamed(np.stack([t, (p + mirror(p)) / 2, (p - mirror(p)) / 2j])) + simulator.noise(rng)
        powers.append(power(pipeline(maps)))
    ratio = mean(np.array(powers) / power.mean(n0))
    assert ratio.error.max() < 0.025
    assert (abs(ratio.value - 1) < 4 * ratio.error).all()


@pytest.mark.filterwarnings("ignore:The noise that the map really has")
def test_a_curl_deflection_is_found_by_the_curl_estimator_alone(spectra):
    experiment = fr.Experiment(noise_t=1, beam=0, lmax=2000)
    grid = fr.Grid(128, 3.0)
    reconstructor, simulator = (
        fr.Reconstructor(grid, spectra, experiment),
        Simulator(Footprint(grid), spectra, experiment),
    )
    band, slopes = simulator.skies.band, []
    for index in range(12):
        sky = simulator(0, index)
        omega = 0.1 * sky.phi
        differences = []
        for sign in 1, -1:
            remap = Remap(band, band.grid, deflection(band, 0 * omega, band.grid, curl=sign * omega))
            t, p = remap(np.stack([sky.unlensed[0], sky.unlensed[1] + 1j * sky.unlensed[2]]))
            lensing = reconstructor(simulator.beamed(band.analyse(np.stack([t.real, p.real, p.imag]))))
            differences.append(np.array([lensing.curl, lensing.phi]))
        truth = band.l**4 * omega * (band.l > 100) * (band.l < 1000)
        weight = simulator.maps(truth)
        slopes.append(
            np.sum((differences[0] - differences[1]) / 2 * weight, axis=(1, 2)) / np.sum(simulator.maps(omega) * weight)
        )
    # The sky is not lensed by φ, so its unlensed spectra stand where the gradient ones are expected.
    np.testing.assert_allclose(np.mean(slopes, axis=0), [1, 0], atol=0.06)
