"""What the terminal and the report tell a user: what was done, and the real cause of a refusal."""

import re

import numpy as np
import pytest
from astropy.io import fits

import flatrec as fr
from flatrec.cli.main import run
from flatrec.options.refusals import REFUSALS, Feature

STATED = ["--noise-t=5", "--beam=5", "--lmax=600"]
PATCH = ["--size=24", "--pixel=10"]


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sky")
    assert run(["simulate", *STATED, *PATCH, "--splits=4", f"--out={folder}"]) == 0
    kappa, header = fits.getdata(folder / "kappa.fits", header=True)
    fits.writeto(folder / "counts.fits", np.random.default_rng(0).poisson(20 * (1 + kappa)).astype("f"), header)
    return folder


def reconstruct(out, *more):
    return run(["reconstruct", *map(str, more), *STATED, "--workers=1", f"--out={out}"])


def reported(out):
    return dict(re.findall(r"<tr><th>(\w+)</th><td>([^<]*)</td></tr>", (out / "report.html").read_text("utf-8")))


def test_a_run_says_what_was_done_and_lists_no_idle_option(sky, tmp_path, capsys):
    splits = sorted(sky.glob("split*.fits"))
    given = "--splits", "--fields=t", "--sims=8", "--seed=3", "--bins=2", f"--tracer={sky / 'counts.fits'}"
    assert reconstruct(tmp_path, *splits, *given) == 0
    printed, settings = capsys.readouterr(), reported(tmp_path)
    assert "The estimator is GMV." in printed.out
    assert "8 simulations make 4 tasks of 2. The data and the theory are a task each." in printed.out
    assert "Tasks: 6 of 6 done" in printed.err
    assert printed.out.count("counts.fits holds counts") == 1
    assert {"sims": "8", "seed": "3", "splits": "4"}.items() <= settings.items()
    assert not settings.keys() & {"knee_t", "slope_t", "lx_min", "lmax_magnification", "shared_noise", "filter"}


def test_a_report_tells_of_the_users_simulations_and_of_no_seed(sky, spectra, tmp_path):
    experiment = fr.Experiment(noise_t=5, beam=5, lmax=600)
    for index in range(8):
        fr.simulate(fr.Grid(24, 10), spectra, experiment, seed=1, index=index).write(tmp_path / f"sim{index}")
    given = f"--sim-maps={tmp_path}/sim*/observed.fits", "--fields=t", "--bins=2"
    assert reconstruct(tmp_path / "out", sky / "observed.fits", *given) == 0
    settings = reported(tmp_path / "out")
    assert settings["sims"] == "8"
    assert settings["simulations"].startswith("8 files")
    assert "seed" not in settings


def test_delens_prints_what_it_made_of_a_tracer(sky, spectra, tmp_path, capsys):
    L = np.arange(2, 1001)
    kappa = L**4 / 4 * spectra.phi(L)
    np.savetxt(tmp_path / "table.txt", np.c_[L, kappa + np.radians(10 / 60) ** 2 / 20, kappa], header="L auto cross")
    tracer = f"--tracer={sky / 'counts.fits'}", f"--tracer-spectra={tmp_path / 'table.txt'}"
    assert run(["delens", str(sky / "observed.fits"), *STATED, *tracer, f"--out={tmp_path / 'out'}"]) == 0
    printed = capsys.readouterr().out
    assert printed.count("counts.fits holds counts") == 1
    assert printed.count("The estimator is") == 1


def test_too_few_map_simulations_are_counted_as_the_user_gave_them(sky, tmp_path, capsys):
    assert reconstruct(tmp_path, sky / "observed.fits", "--estimator=map", "--fields=t", "--sims=8", "--bins=2") == 0
    assert run(["likelihood", str(tmp_path), f"--out={tmp_path / 'likelihood'}"]) == 2
    assert "8 simulations that share φ in 4 pairs are too few" in capsys.readouterr().err


def test_rotation_on_temperature_asks_for_polarization(sky, tmp_path, capsys):
    assert reconstruct(tmp_path, sky / "observed.fits", "--estimator=rotation", "--fields=t") == 2
    said = capsys.readouterr().err
    assert "only in polarization" in said
    assert "gmv" not in said


def test_a_cleaned_leg_on_polarization_asks_for_temperature(sky, tmp_path, capsys):
    maps, header = fits.getdata(sky / "observed.fits", header=True)
    fits.writeto(tmp_path / "cleaned.fits", maps[0], header)
    given = "--estimator=gmv+cleaned", f"--cleaned={tmp_path / 'cleaned.fits'}", "--cleaned-noise=10", "--fields=qu"
    assert reconstruct(tmp_path / "out", sky / "observed.fits", *given) == 2
    assert "the data have only polarization" in capsys.readouterr().err


@pytest.mark.parametrize("forecast", [fr.noise_curves, fr.delensing_forecast])
def test_forecasts_refuse_a_hardened_map_from_the_table(spectra, forecast):
    (refusal,) = (each for each in REFUSALS if each[:2] == (Feature.MAP, Feature.HARDENING))
    with pytest.raises(fr.InputError, match=refusal.reason):
        forecast(spectra, fr.Experiment.preset("so", lmax=600), "map", harden="source")


def test_a_forecast_of_delensing_needs_phi(spectra):
    with pytest.raises(fr.InputError, match="needs an estimate of φ"):
        fr.delensing_forecast(spectra, fr.Experiment.preset("so", lmax=600), "rotation")


@pytest.mark.parametrize("deconvolved", [False, True])
def test_a_curve_with_a_presets_beam_is_questioned_unless_it_is_explained(tmp_path, capsys, deconvolved):
    l = np.arange(1001)
    np.savetxt(tmp_path / "curve.txt", np.c_[l, np.full(l.size, np.radians(6 / 60) ** 2)])
    given = ["--experiment=so", "--lmax=600", "--fields=t", f"--noise-t={tmp_path / 'curve.txt'}"]
    if deconvolved:
        given.append("--noise-deconvolved")
    assert run(["noise", *given, f"--out={tmp_path}"]) == 0
    assert ("beam of so in it" in capsys.readouterr().err) != deconvolved
