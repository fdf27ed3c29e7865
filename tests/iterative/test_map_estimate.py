"""The MAP estimate on lensed skies, through the Reconstructor and MapEstimator."""

import numpy as np
import pytest

import flatrec as fr
from flatrec.instrument.footprint import Footprint
from flatrec.iterative.estimator import MapEstimator
from flatrec.iterative.forecast import iterated_n0
from flatrec.options.names import GMV
from flatrec.simulation.simulator import Simulator
from flatrec.sky.grid import Band, to_eb, to_qu
from flatrec.sky.remap import Remap, deflection
from flatrec.solvers.analysis import Analysis

EXPERIMENT = fr.Experiment.preset("cmbs4", lmax=2000, lmin_b=201)
SMALL = fr.Grid((60, 64), 4.0)


def estimator_of(analysis, **settings):
    return MapEstimator(analysis.footprint, analysis.covariance, analysis.method, **settings)


def cross(band, first, second):
    """Of the convergence, over 40 < L < 1000."""
    return np.sum(band.l**4 * (first * second.conj()).real, where=(band.l > 40) & (band.l < 1000))


def correlation(band, first, second):
    return cross(band, first, second) / np.sqrt(cross(band, first, first) * cross(band, second, second))


@pytest.fixture(scope="module")
def periodic(spectra):
    analysis = Analysis(Footprint(fr.Grid(192, 4.0)), spectra, EXPERIMENT, (GMV,))
    sky = Simulator(analysis.footprint, spectra, EXPERIMENT)(1)
    return analysis, sky, estimator_of(analysis)(sky.observed)


def test_it_beats_gmv_by_what_the_iterated_n0_says_and_has_unit_response(periodic):
    analysis, sky, estimate = periodic
    out, gmv = analysis.out, analysis.pipeline()
    truth, prior = out.take(sky.phi), analysis.spectra.phi(out.l)
    wiener = gmv(sky.observed)[0] * prior / (prior + gmv.n0(gmv.estimators[0]))
    expected = cross(out, estimate.gain * truth, truth)
    assert estimate.converged
    assert correlation(out, estimate.phi, truth) > correlation(out, wiener, truth) + 0.03
    # With 4,000 modes, the scatter of the response is 0.01, and that of the correlation half as much.
    assert cross(out, estimate.phi, truth) / expected == pytest.approx(1, abs=0.03)
    forecast = np.sqrt(expected / cross(out, truth, truth))
    assert correlation(out, estimate.phi, truth) == pytest.approx(forecast, abs=0.015)
    assert (np.diff(estimate.record["minus_2_ln_posterior"]) < 0).all()


def test_its_template_leaves_the_bb_of_the_forecast(periodic):
    analysis, sky, estimate = periodic
    out, (band, e) = analysis.out, estimate.unlensed
    q, u = to_qu(e, 0 * e, band.phase(2))
    lensed = Remap(band, band.grid, deflection(out, estimate.phi, band.grid))(q + 1j * u)
    template = band.analyse(np.stack([lensed.real, lensed.imag]))
    truth, template = (to_eb(*out.take(qu), out.phase(2))[1] for qu in (sky.lensed[1:], template))
    low = (out.l > 40) & (out.l < 200)
    bb = iterated_n0(analysis.spectra, EXPERIMENT, tolerance=0.02).bb
    left = np.sum(abs(truth - template)[low] ** 2) / np.interp(out.l[low], np.arange(bb.size), bb).sum()
    assert left * out.grid.area == pytest.approx(1, abs=3 * np.sqrt(2 / low.sum()))


def test_on_a_cut_sky_it_beats_gmv_and_ignores_low_b_and_masked_pixels(spectra):
    mask, (y, x) = np.ones(SMALL.shape), np.indices(SMALL.shape)
    mask[:5] = mask[np.hypot(y - 30, x - 20) < 4] = 0
    footprint = Footprint(SMALL, mask, 16 * (1 + 0.4 * np.sin(x / 10)))
    analysis = Analysis(footprint, spectra, EXPERIMENT, (GMV,))
    sky, out = Simulator(footprint, spectra, EXPERIMENT)(2), analysis.out
    estimator, gmv = (
        estimator_of(analysis, simulations=6, tolerance=0.05),
        analysis.pipeline(),
    )
    phi, truth, prior = estimator(sky.observed).phi, out.take(sky.phi), spectra.phi(out.l)
    wiener = gmv(sky.observed)[0] * prior / (prior + gmv.n0(gmv.estimators[0]))
    assert correlation(out, phi, truth) > correlation(out, wiener, truth) + 0.03

    low = Band(SMALL, 200)
    b = low.analyse(np.random.default_rng(0).normal(size=SMALL.shape)) * low.inside
    extra = low.synthesise(np.stack([0 * b, *to_qu(0 * b, b, low.phase(2))]))
    extra *= 3 / extra.std()  # 30 times the rms of lensing's own B at these multipoles
    change = estimator(np.where(mask > 0, sky.observed + extra, np.nan)).phi - phi
    assert cross(out, change, change) < 0.02**2 * cross(out, phi, phi)


@pytest.fixture(scope="module")
def maps(spectra):
    return fr.simulate(SMALL, spectra, EXPERIMENT, seed=3).observed


def test_the_reconstructor_gives_the_map_and_its_record(spectra, maps):
    analysis, calls = Analysis(Footprint(SMALL), spectra, EXPERIMENT, (GMV,)), []
    estimate, reconstructor = (
        estimator_of(analysis)(maps),
        fr.Reconstructor(SMALL, spectra, EXPERIMENT, "MAP"),
    )
    lensing = reconstructor(maps, progress=lambda *counts: calls.append(counts))
    for image, modes in (lensing.wiener, estimate.phi), (lensing.phi, estimate.normalised):
        np.testing.assert_allclose(analysis.out.analyse(image), modes, atol=1e-4 * abs(modes).max())
    np.testing.assert_allclose(estimate.normalised * estimate.gain, estimate.phi)
    np.testing.assert_array_equal(reconstructor.noise().n0, estimate.n0)
    last = lensing.convergence["iteration"][-1]
    assert calls == [(done, 50) for done in range(last)] + [(last, last)]
    with pytest.raises(fr.InputError, match="no curl"):
        _ = lensing.curl
    assert fr.Reconstructor(SMALL, spectra, EXPERIMENT)(maps).convergence is None


def test_too_few_iterations_warn_and_too_few_steps_fail(spectra, maps):
    with pytest.warns(fr.FlatrecWarning, match="after 1 iterations"):
        fr.Reconstructor(SMALL, spectra, EXPERIMENT, "map", iterations=1)(maps)
    with pytest.raises(fr.ConvergenceError):
        fr.Reconstructor(SMALL, spectra, EXPERIMENT, "map", max_steps=1)(maps)


@pytest.mark.parametrize(
    ("estimator", "settings", "message"),
    [
        ("map", {"iterations": 0}, "whole number"),
        ("gmv", {"iterations": 5}, "does not iterate"),
        ("map+source", {}, "with hardening"),
        ("map", {"harden": "source"}, "with hardening"),
        ("map", {"filter": "taper", "periodic": False}, "no taper"),
    ],
)
def test_bad_settings_are_refused(spectra, estimator, settings, message):
    with pytest.raises(fr.InputError, match=message):
        fr.Reconstructor(SMALL, spectra, EXPERIMENT, estimator, **settings)
