"""Campaigns whose simulations are made for each band, and combined as the data are."""

import numpy as np
import pytest

import flatrec as fr
from flatrec.sky.binning import Bins
from flatrec.sky.grid import Band
from flatrec.validation.campaign import Campaign
from tests.domain.tiny import short_spectra

pytestmark = pytest.mark.filterwarnings("ignore:The verdict on")

BANDS = {"experiment": "so-baseline", "bands": "f090,f150,f220", "workers": 1, "curl": False, "bins": 2}
TINY = BANDS | {"size": 48, "pixel": 8, "lmax": 800, "sims": 8, "spectra": short_spectra(1600)}
# Where foregrounds and the atmosphere count.
DEEP = BANDS | {"size": 64, "pixel": 3.4, "lmax": 3000, "lmax_phi": 1000, "fields": "t", "n2": "allowed"}


def assert_closes(validation, error):
    """It has passed, with errors that are small enough for that to mean something."""
    assert validation.passed, str(validation)
    for entry in validation.summary["estimators"].values():
        assert (entry["auto_error"] / entry["auto"]).min() < error


def test_the_cross_ilc_has_its_analytic_noise():
    validation = fr.validate(**DEEP, estimator="tt", deproject="tsz", cleaned_deproject="cib", sims=48)
    assert list(validation.summary["estimators"]) == ["tt+cleaned"]
    assert_closes(validation, 0.02)


def test_dust_that_is_brighter_in_e_than_in_b_is_in_the_analytic_noise():
    dusty = {"dust_ee": 5.0, "dust_bb": 0.0}
    settings = TINY | {"bands": "f150", "sims": 32, "n2": "allowed"}
    assert_closes(fr.validate(**settings, estimator="eb", foregrounds=dusty), 0.02)


@pytest.mark.slow
def test_six_bands_close_with_n2_measured():
    settings = DEEP | {"bands": None, "fields": None, "n2": None, "curl": True}
    assert_closes(fr.validate(**settings, estimator="gmv", cleaned_deproject="tsz", sims=40), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize(
    "mode",
    [
        {"holes": 4, "hole_radius": 12, "depth_variation": 0.3, "cleaned_deproject": "tsz"},
        {"splits": 4, "fields": "t", "estimator": "tt", "deproject": "tsz"},
    ],
    ids=["masked", "splits"],
)
def test_bandpowers_that_simulations_debias(mode):
    validation = fr.validate(**TINY | {"estimator": "gmv", "sims": 32} | mode)
    assert validation.summary["method"] == "simulated"
    assert_closes(validation, 0.15)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The spectra end")
def test_a_campaign_on_tiles_has_the_noise_that_it_assumes():
    """Spheres are too dear for a verdict that says much, so the noise of the combined tiles is measured too."""
    settings = TINY | {"tile": 4, "pixel": 10, "lmax": 400, "spectra": short_spectra(450), "fields": "t"}
    # SO's atmosphere is so steep that it would leak through the taper below, for one map as for bands.
    own = {"f090": (93, 2.2, 8), "f150": (145, 1.4, 10), "f220": (225, 1.0, 22)}
    tables = {name: {"frequency": ghz, "beam": beam, "noise_t": noise} for name, (ghz, beam, noise) in own.items()}
    experiment = fr.Bands(tables, knee_t=500, slope_t=-1, atmosphere_correlation=0.9)
    settings |= {"experiment": experiment, "estimator": "tt", "deproject": "tsz"}
    assert "Amplitude" in str(fr.validate(**settings))

    del settings["workers"]
    ensemble = Campaign.read(None, settings).ensemble
    simulations, number = ensemble.simulations(), ensemble.domain.best_tile
    tile = ensemble.domain.tile(number)
    bins, window = Bins(Band(tile.footprint.padded.grid, 400), [200, 380]), tile.footprint.taper(60)
    expected = tile.covariance.experiment.noise(0, bins.l, 0 * bins.l)
    ratios = []
    for index in range(3):
        splits = np.array([split.maps[number][0] for split in simulations(0, index).observed(splits=8)])
        for offset in (splits - splits.mean(axis=0)) / np.sqrt(7):
            modes = bins.band.analyse(window * tile.footprint.pad(offset))
            ratios.append(bins.power(modes, modes, 1 / expected)[0] / np.mean(window**2))
    error = np.std(ratios) / np.sqrt(3 * 7)
    assert error < 0.05
    assert abs(np.mean(ratios) - 1) < 3.5 * error


@pytest.mark.slow
def test_delensing_keeps_the_cleaned_leg():
    settings = TINY | {"bins": None, "curl": None, "sims": 60}
    validation = fr.validate(**settings, estimator="gmv", delens=True, cleaned_deproject="tsz")
    assert validation.passed
    assert validation.summary["estimators"]["gmv+cleaned"]["share_error"] < 0.01


def painted(**settings):
    return fr.validate(**DEEP | {"estimator": "tt", "sims": 8} | settings)


def test_painted_tsz_biases_the_ilc_and_not_a_map_that_nulls_it():
    validation = painted(paint="tsz")
    plain = validation.summary["estimators"]["tt"]
    assert plain["amplitude_primary"] < -4 * plain["amplitude_primary_error"]
    assert plain["amplitude_trispectrum"] > 4 * plain["amplitude_trispectrum_error"]
    free = painted(paint="tsz", deproject="tsz").summary["estimators"]["tt"]
    assert abs(free["amplitude_bias"]) < 1e-6
    assert free["amplitude_noise"] > 1.5 * plain["amplitude_noise"]

    # The noise is the Fisher error of these bins, scaled from the patch to 10,000 deg².
    fisher = np.sum(plain["modes"] / 2 * (plain["signal"] / (plain["signal"] + plain["n0"] + plain["n1"])) ** 2)
    assert plain["amplitude_noise"] == pytest.approx((fisher * 10_000 / (64 * 3.4 / 60) ** 2) ** -0.5)
    assert f"{100 * plain['amplitude_noise']:.2f}" in str(validation).splitlines()[-1]


@pytest.mark.slow
def test_the_second_map_keeps_the_foregrounds_that_it_does_not_null():
    nulled = painted(paint="tsz", cleaned_deproject="tsz").summary["estimators"]["tt+cleaned"]
    kept = painted(paint="tsz", cleaned_deproject="cib").summary["estimators"]["tt+cleaned"]
    assert abs(nulled["amplitude_primary"]) < 1e-5
    assert kept["amplitude_primary"] < -4 * kept["amplitude_primary_error"]


@pytest.mark.slow
def test_hardening_takes_out_the_trispectrum_of_painted_radio_sources():
    entries = painted(paint="radio", estimator="tt,tt+source").summary["estimators"]
    plain, hardened = entries["tt"], entries["tt+source"]
    assert plain["amplitude_trispectrum"] > 3 * plain["amplitude_trispectrum_error"]
    assert abs(hardened["amplitude_trispectrum"]) < 0.2 * plain["amplitude_trispectrum"]


def test_a_campaign_does_not_go_on_with_another_cut(tmp_path):
    settings = TINY | {"estimator": "tt", "fields": "t", "paint": "radio", "n2": "allowed", "folder": tmp_path}
    fr.validate(**settings)
    with pytest.raises(fr.InputError, match="flux_cut"):
        fr.validate(**settings, flux_cut=5)


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"source_power": 5}, "source_power describes a foreground with no SED"),
        ({"foreground_map": np.zeros((48, 48))}, "foreground_map describes a foreground with no SED"),
        ({"cleaned_noise": 20}, "cleaned_deproject in place of cleaned_noise"),
        ({"estimator": "tt+cleaned"}, "A cleaned leg needs its map"),
        ({"experiment": fr.Bands.preset("spt3g", measure_weights=True)}, "measure_weights takes the weights"),
        ({"paint": "ksz"}, "population in paint"),
        ({"paint": "radio", "experiment": "so", "bands": None}, "paint needs an experiment with bands"),
        ({"paint": "radio", "foregrounds": "none"}, "no radio to paint"),
        ({"paint": "radio", "holes": 2}, "whole skies"),
        ({"paint": "radio", "fields": "qu"}, "in temperature"),
        ({"paint": "radio", "mass_cut": 1e14}, "mass_cut has no effect without --paint tsz"),
        ({"paint": "tsz", "kappa": np.zeros((48, 48))}, "Leave out kappa or tsz"),
    ],
)
def test_what_cannot_work_is_refused_by_name(settings, reason):
    with pytest.raises(fr.InputError, match=reason):
        fr.validate(**TINY | {"estimator": "gmv"} | settings)
