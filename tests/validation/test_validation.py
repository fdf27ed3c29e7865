"""Small campaigns that must pass, and faults that must make them fail."""

import numpy as np
import pytest

import flatrec as fr
from flatrec.biases import gaussian
from flatrec.biases.n1 import N1
from flatrec.campaigns import statistics
from flatrec.sky.binning import Bins
from flatrec.validation.campaign import Campaign
from tests.reference.precision import power_error, response_error, worst

DEEP = {"experiment": "cmbs4", "size": 256, "pixel": 3.0, "bins": 4, "workers": 1, "n2": "allowed"}
SMALL = DEEP | {"lmax": 2000, "size": 160, "pixel": 4.0}
QUICK = DEEP | {"estimator": "gmv", "curl": False, "sims": 40}


def failed(validation):
    return {check["quantity"] for check in validation.summary["checks"] if not check["passed"]}


@pytest.mark.slow
def test_the_papers_three_estimators_pass_with_their_curls():
    summary = fr.validate(**DEEP | {"n2": None}, sims=40).summary
    assert summary["passed"]
    assert len(summary["checks"]) == 9
    for entry in summary["estimators"].values():
        assert response_error(entry) < 0.004
        assert max(power_error(entry), power_error(entry["curl"])) < 0.015
    for measured in summary["noise_ratios"].values():
        assert (measured["theory"] < 0.99).all()
        assert measured["ratio_error"].max() < 0.005
        assert (abs(measured["ratio"] - measured["theory"]) < 4 * measured["ratio_error"] + 0.005).all()
    for name in "tt", "ee", "te", "bb":
        cmb = summary["lensed_over_theory"]
        assert (abs(cmb[name] - 1) < 0.01 + 3.5 * cmb[f"{name}_error"]).all()
        assert np.median(cmb[f"{name}_error"]) < 0.014


@pytest.mark.parametrize(
    "estimator",
    [
        "tt,te,ee,tb,eb",
        "ho02,te-ho02",
        "shear,magnification,hybrid,hybrid-global",
        "gmv+source+mask,sqe+profile,gmv+cleaned",
    ],
)
@pytest.mark.filterwarnings("ignore:.* has no effect without")
@pytest.mark.slow
def test_the_other_estimators_pass(estimator):
    l = np.arange(5000.0)
    options = {"lmax_magnification": 1400, "cleaned_noise": 20, "profile": (l, np.exp(-((l / 2500) ** 2)))}
    validation = fr.validate(**SMALL, **options, estimator=estimator, sims=60, curl=False, lmax_phi=1200)
    assert validation.passed
    assert worst(response_error, validation) < 0.06
    assert worst(power_error, validation) < 0.04


@pytest.mark.parametrize(
    "settings", [{"fields": "t"}, {"fields": "qu"}, {"lx_min": 150, "knee_t": 1500, "pixel_window": True}]
)
@pytest.mark.slow
def test_other_data_pass(settings):
    validation = fr.validate(**SMALL | QUICK | {"size": 160, "pixel": 4.0, "lmax_phi": 1200}, **settings)
    assert validation.passed
    assert worst(response_error, validation) < 0.03
    assert worst(power_error, validation) < 0.045


def test_the_verdict_fails_without_n1(monkeypatch):
    monkeypatch.setattr(N1, "__call__", lambda self, L: np.zeros(len(L)))
    assert failed(fr.validate(**QUICK)) == {"auto"}


@pytest.mark.parametrize("factor", [0.97, 1.03])
@pytest.mark.slow
def test_the_verdict_fails_when_the_normalisation_is_three_per_cent_off(monkeypatch, factor):
    right = gaussian.coefficients
    monkeypatch.setattr(gaussian, "coefficients", lambda *matrices: factor * right(*matrices))
    assert "response" in failed(fr.validate(**QUICK))


@pytest.mark.slow
def test_single_precision_gives_the_same_bandpowers():
    double, single = (
        fr.validate(**QUICK | {"sims": 8}, precision=p).summary["estimators"]["gmv"] for p in ("double", "single")
    )
    assert 0 < abs(single["auto"] / double["auto"] - 1).max() < 1e-4


def test_an_empty_bin_is_flagged():
    validation = fr.validate(**QUICK | {"sims": 8, "size": 48, "lmax": 1000, "bins": [10, 50, 500]})
    entry = validation.summary["estimators"]["gmv"]
    assert validation.passed
    assert entry["empty"].tolist() == [True, False]
    assert all(np.isfinite(values).all() for values in entry.values())


@pytest.fixture(scope="module")
def with_sources():
    sources = {"source_power": 8, "source_density": 10, "source_bias": 2}
    summary = fr.validate(
        **QUICK | {"experiment": "so", "estimator": "gmv,gmv+source", "lmax_phi": 1500, "n2": None}, **sources
    ).summary
    assert summary["passed"]
    assert max(map(power_error, summary["estimators"].values())) < 0.025
    return summary["estimators"].values()


@pytest.mark.slow
def test_all_that_hardening_leaves_is_the_secondary_term(with_sources):
    """It nulls the response to sources. The term that pairs a source with the CMB in each estimate is no response."""
    plain, hardened = with_sources
    left = hardened["amplitude_bias"] - hardened["amplitude_secondary"]
    assert abs(left) < 3.5 * np.hypot(hardened["amplitude_primary_error"], hardened["amplitude_trispectrum_error"])
    assert abs(plain["amplitude_bias"] - plain["amplitude_secondary"]) > 10 * abs(left)


@pytest.mark.slow
def test_hardening_stops_nine_tenths_of_the_response_to_sources(with_sources):
    plain, hardened = with_sources
    # These two terms are the estimator's response to the sources. Hardening leaves the secondary one.
    for term in "amplitude_primary", "amplitude_trispectrum":
        assert abs(plain[term]) > 10 * (abs(hardened[term]) + 2 * hardened[f"{term}_error"])
    assert abs(hardened["amplitude_bias"]) < abs(plain["amplitude_bias"]) / 2
    assert 1 < hardened["noise_cost"] < 1.3


def test_the_jackknife_gives_the_error_of_a_mean():
    samples = np.random.default_rng(0).normal(size=(30, 4))
    np.testing.assert_allclose(statistics.jackknife(lambda x: x, samples), statistics.mean(samples))
    assert statistics.threshold(10**6) == pytest.approx(3.5, abs=1e-3)


def test_a_run_that_could_tell_nothing_says_so():
    with pytest.warns(fr.FlatrecWarning, match="says little"):
        fr.validate(**QUICK | {"estimator": "tt", "sims": 8, "size": 32, "lmax": 800})


def test_a_simulated_cleaned_map_has_the_covariance_that_n0_assumes():
    """Its residual has the power asked for, and shares all of the plain map's noise and foreground power."""
    settings = {"experiment": "so", "size": 256, "pixel": 3.0, "estimator": "tt+cleaned", "source_power": 8}
    campaign = Campaign.read(None, settings | {"cleaned_noise": 20}).ensemble
    sky = campaign.simulations().simulator(0)
    cmb, bins = sky.simulator.beamed(sky.lensed[0]), Bins(campaign.analysis.out, [500, 3000])
    first, second = (bins.band.analyse(t - cmb) for t in (sky.observed[0], sky.cleaned(campaign.second_map)))
    assert bins.power(second, second) == pytest.approx(np.radians(20 / 60) ** 2, rel=0.03)
    assert bins.power(first, second) == pytest.approx(bins.power(first, first), rel=0.05)
    with pytest.raises(fr.InputError, match=r"at least 16\.2 µK"):
        Campaign.read(None, settings | {"cleaned_noise": 16})
