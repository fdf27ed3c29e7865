"""A likelihood says why its amplitude is not its run's, and which to quote."""

import numpy as np
import pytest

import flatrec as fr
from flatrec.cosmology.amplitude import Amplitude, comparison, fitted, scatter_from_weights, uncertainty_of_error
from flatrec.cosmology.covariance import widening


def test_both_amplitudes_are_given_and_read_back(of_run, released, tmp_path):
    run = fr.read(released / "cut_bandpowers")
    assert f"The run gave {run.amplitude:.3f} ± {run.amplitude_error:.3f}, since" in str(of_run)
    assert "quote the run's amplitude" in str(of_run)
    of_run.files()["likelihood.npz"](tmp_path / "likelihood.npz")
    assert str(fr.read(tmp_path)) == str(of_run)


def test_a_forecast_has_no_run_to_compare_with(forecasts):
    assert "run" not in forecasts[False].about.lead


def test_the_fit_recovers_the_amplitude_that_the_likelihood_predicts_from(of_run, released):
    run, model = fr.read(released / "cut_bandpowers"), of_run._model  # noqa: SLF001
    for amplitude in 0.5, 2:
        power = model(model.fiducial * np.array([1, 1, 1, 1, amplitude])[:, None])
        assert fitted(power, model, run.covariance).value == pytest.approx(amplitude)


@pytest.mark.parametrize(("sims", "bins"), [(24, 6), (100, 10)])
def test_the_stated_effects_of_noisy_weights_are_those_of_random_covariances(sims, bins):
    random, trials = np.random.default_rng(0), 4000
    draws, data = random.normal(size=(trials, sims, bins)), random.normal(size=(trials, bins))
    draws -= draws.mean(axis=1, keepdims=True)
    weights = np.linalg.solve(draws.swapaxes(1, 2) @ draws / (sims - 1) * widening(sims, bins), np.ones(bins))
    errors = weights.sum(axis=1) ** -0.5
    shifts = np.sum(weights * data, axis=1) * errors**2 - data.mean(axis=1)
    # Each rms is measured to 1.5 %.
    assert np.sqrt(np.mean(shifts**2) / np.mean(errors**2)) == pytest.approx(scatter_from_weights(sims, bins), rel=0.05)
    assert errors.std() / errors.mean() == pytest.approx(uncertainty_of_error(sims, bins), rel=0.05)


@pytest.mark.parametrize("error", [0.21, 0.3])
def test_the_advice_follows_the_number_of_simulations_and_not_the_smaller_error(error):
    def told(sims, **kind):
        kind = {"lensing_only": False, "iterative": False} | kind
        return comparison(Amplitude(1.07, 0.26), Amplitude(0.98, error), sims, 10, **kind)

    assert told(110).endswith("quote the run's amplitude.")
    assert told(112).endswith("quote this fit's amplitude.")
    assert ("noisier than expected" in told(24)) == (error < 0.26)
    assert "GMV's N1" in told(24, iterative=True)
    assert "gain" in told(24, lensing_only=True)
