"""Every fast path of the paper's estimators against a sum over modes, on a tiny, odd, rectangular grid."""

import numpy as np
import pytest

import flatrec as fr
from flatrec.biases.trispectrum import Lattice, n1_kernel
from flatrec.estimators.catalogue import Catalogue
from flatrec.filtering.model import Covariance
from flatrec.instrument.footprint import Footprint
from flatrec.options.analysis import Method
from flatrec.options.names import HALVES, PAPER, parse
from flatrec.quadratic.pipeline import Pipeline
from tests.reference.direct import Direct, DirectGrid

GRID = fr.Grid((27, 32), (5.0, 3.6))
MODES = [(1, 0), (0, -2), (2, 3), (-3, 1), (4, -2)]
EXPERIMENTS = {
    "plain": {"noise_t": 5, "beam": 3, "lmax": 1000},
    "uneven": {
        "noise_t": 3, "noise_e": 4, "noise_b": 2, "beam": 3, "lmax_t": 900, "lmax_e": 1100, "lmax_b": 1000,
        "lmin_e": 200, "lmin_b": 300, "lx_min": 100, "knee_t": 1500,
    },
}  # fmt: skip


def described(spectra, experiment, name, curl, stokes=None, tolerance=1e-13):
    estimator = Catalogue(Covariance.of(spectra, experiment, stokes), tolerance=tolerance)(parse(name))
    return estimator.curl() if curl else estimator


def compare(estimator, direct, name, maps, curl, rtol):
    pipeline = Pipeline(Footprint(GRID), [estimator], Method())
    (modes,), n0 = pipeline(maps[list(direct.direct.fields)]), pipeline.n0(estimator)
    y0, x0 = np.array(modes.shape) // 2
    for ky, kx in MODES:
        estimate, noise = direct.estimate(name, maps, ky, kx, curl)
        assert n0[y0 + ky, x0 + kx] == pytest.approx(noise, rel=rtol, abs=0)
        assert abs(modes[y0 + ky, x0 + kx] - estimate) < rtol * np.sqrt(noise / GRID.area)


@pytest.fixture(scope="module")
def maps(spectra):
    return fr.simulate(GRID, spectra, fr.Experiment(**EXPERIMENTS["plain"]), seed=1).observed


@pytest.mark.parametrize("curl", [False, True])
@pytest.mark.parametrize("setting", EXPERIMENTS)
@pytest.mark.parametrize("name", PAPER + HALVES)
def test_map_and_n0(spectra, maps, name, setting, curl):
    experiment = fr.Experiment(**EXPERIMENTS[setting])
    direct = DirectGrid(Direct(spectra, experiment), GRID)
    compare(described(spectra, experiment, name, curl), direct, name, maps, curl, 1e-10)


@pytest.mark.parametrize("name", ["gmv", "sqe", "oh03"])
@pytest.mark.parametrize(("stokes", "fields"), [("t", (0,)), ("qu", (1, 2))])
def test_temperature_or_polarization_alone(spectra, maps, name, stokes, fields):
    experiment = fr.Experiment(**EXPERIMENTS["plain"])
    direct = DirectGrid(Direct(spectra, experiment, fields=fields), GRID)
    compare(described(spectra, experiment, name, False, stokes), direct, name, maps, False, 1e-10)


@pytest.mark.parametrize("name", ["ho02", "te-ho02"])
def test_ho02_with_its_default_series(spectra, maps, name):
    experiment = fr.Experiment(**EXPERIMENTS["plain"])
    estimator = Catalogue(Covariance.of(spectra, experiment))(parse(name))
    compare(estimator, DirectGrid(Direct(spectra, experiment), GRID), name, maps, False, 1e-4)


@pytest.mark.parametrize("curl", [False, True])
@pytest.mark.parametrize("name", PAPER)
def test_n1(spectra, name, curl):
    experiment = fr.Experiment(**EXPERIMENTS["uneven"])
    direct = DirectGrid(Direct(spectra, experiment), GRID)
    for ky, kx in MODES[2:4]:
        L = direct.l[ky, kx]
        # The lattice is centred on L/2, so it is the grid's own if its parity is that of L's index.
        lattice = Lattice((L.imag, L.real), (15 + ky % 2, 13 + kx % 2), GRID.fundamental)
        K, kernel = n1_kernel(described(spectra, experiment, name, curl), lattice)
        assert np.sum(kernel * spectra.phi(K)) == pytest.approx(direct.n1(name, ky, kx, curl), rel=1e-10, abs=0)
