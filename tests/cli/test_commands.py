"""The commands as a user runs them."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import flatrec as fr
from flatrec.cli.main import run
from flatrec.validation.campaign import Campaign
from tests.reference.patches import response_and_correlation

DEEP = ["--experiment=cmbs4", "--lmax=1500"]
PATCH = ["--size=96x128", "--pixel=5"]


def flatrec(*arguments):
    return run([str(argument) for argument in arguments])


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sky")
    assert flatrec("simulate", *DEEP, *PATCH, "--seed=5", "--splits=4", "--out", folder) == 0
    return folder


@pytest.fixture
def refused(capsys, tmp_path):
    def check(cause, *arguments):
        capsys.readouterr()
        assert flatrec(*arguments, "--out", tmp_path / "never") == 2
        assert cause in capsys.readouterr().err
        assert not (tmp_path / "never").exists()

    return check


def test_help_imports_no_science():
    code = "import sys; from flatrec.cli.main import run; run(['validate', '--help']); sys.exit('numpy' in sys.modules)"
    assert (
        "--noise-t" in subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout
    )


def test_simulate_then_reconstruct_is_what_python_gives(spectra, sky, tmp_path, capsys):
    assert flatrec("reconstruct", sky / "observed.fits", *DEEP, "--out", tmp_path) == 0
    assert "no mean field" in capsys.readouterr().out
    grid, experiment = fr.Grid((96, 128), 5), fr.Experiment.preset("cmbs4", lmax=1500)
    truth = fr.simulate(grid, spectra, experiment, seed=5)
    expected = fr.Reconstructor(grid, spectra, experiment)(truth.observed)
    for path, image in (
        (tmp_path / "phi.fits", expected.phi),
        (tmp_path / "phi_wiener.fits", expected.wiener),
        (sky / "kappa.fits", truth.kappa),
    ):
        assert np.std(fits.getdata(path) - image) < 1e-5 * np.std(image)
    assert json.loads(fits.getheader(tmp_path / "kappa.fits")["SETTINGS"])["lmax"] == 1500
    noise = Table.read(tmp_path / "noise.ecsv")
    np.testing.assert_allclose(noise["N0_gmv"], fr.noise_curves(spectra, experiment).n0["gmv"])
    assert flatrec("reconstruct", sky / "observed.fits", *DEEP, "--out", tmp_path) == 2
    assert "--overwrite" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("name", "response", "error", "correlation"),
    [("gmv", 1.003, 0.013, 0.81), ("eb", 0.999, 0.015, 0.77), ("te", None, None, 0.16)],
)
def test_a_sky_that_flatrec_did_not_make(data, tmp_path, name, response, error, correlation):
    source = data / "maps/equator_car_tqu.fits"
    options = "--experiment=cmbs4", "--spectra", data / "theory/FFP10_wdipole", f"--estimator={name}"
    assert flatrec("reconstruct", source, *options, "--out", tmp_path) == 0
    kappa, header = fits.getdata(tmp_path / "kappa.fits", header=True)
    measured = response_and_correlation(kappa, fits.getdata(data / "maps/equator_car_kappa.fits"), 1.5, 48)
    print(name, measured)
    assert response is None or measured[0] == pytest.approx(response, abs=2 * error)
    assert measured[1] > correlation - 0.02
    assert all(header[key] == fits.getheader(source)[key] for key in ("CRPIX1", "CRVAL1", "CDELT1", "CTYPE2"))


@pytest.mark.slow
def test_a_masked_cut_out_to_bandpowers_with_flatrecs_simulations_or_ones_own(tmp_path, capsys):
    deep = "--noise-t=1", "--beam=3", "--lmax=1600"
    patch = (
        "--size=72",
        "--pixel=6",
        "--holes=5",
        "--hole-radius=12",
        "--depth-variation=0.4",
        "--no-periodic",
        "--projection=zea",
        "--centre=10,-60",
    )
    for index in range(13):
        assert (
            flatrec("simulate", *deep, *patch, "--seed=3", f"--index={index}", "--out", tmp_path / f"{index:02}") == 0
        )
    data = (tmp_path / "12").rename(tmp_path / "data")
    command = ("reconstruct", data / "observed.fits", *deep, "--mask", data / "mask.fits", "--ivar", data / "ivar.fits")
    assert flatrec(*command, "--out", tmp_path / "plain") == 0
    assert "mean field of the edges, mask and depth is still in" in capsys.readouterr().out
    own = "--sim-maps", tmp_path / "[01]?/observed.fits", "--sim-kappas", tmp_path / "[01]?/kappa.fits"
    tables = []
    for name, simulations in ("ours", ["--sims=12"]), ("own", own):
        assert flatrec(*command, *simulations, "--bins=3", "--workers=1", "--out", tmp_path / name) == 0
        tables.append(table := Table.read(tmp_path / name / "bandpowers.ecsv"))
        covariance = Table.read(tmp_path / name / "bandpowers_covariance.ecsv")
        np.testing.assert_allclose([covariance[f"bin_{i}"][i] for i in range(3)], table["error"] ** 2)
        assert abs(table.meta["amplitude"] - 1) < 3.5 * table.meta["amplitude_error"] < 1.5
    np.testing.assert_allclose(tables[0]["normalisation"], tables[1]["normalisation"], rtol=0.25)
    capsys.readouterr()
    assert flatrec(*command, "--max-steps=2", "--out", tmp_path / "unconverged") == 1
    assert "after 2 steps" in capsys.readouterr().err
    assert not (tmp_path / "unconverged").exists()


@pytest.mark.slow
def test_splits_and_a_cleaned_leg(sky, tmp_path):
    splits = sorted(sky.glob("split_*.fits"))
    assert (
        flatrec(
            "reconstruct", *splits, "--splits", *DEEP, "--sims=12", "--bins=3", "--workers=1", "--out", tmp_path / "a"
        )
        == 0
    )
    meta = Table.read(tmp_path / "a/bandpowers.ecsv").meta
    assert abs(meta["amplitude"] - 1) < 3.5 * meta["amplitude_error"] < 0.6
    cleaned = "--cleaned", splits[0], "--cleaned-noise=2"
    assert flatrec("reconstruct", sky / "observed.fits", *cleaned, *DEEP, "--out", tmp_path / "b") == 0
    assert "N0_gmv+cleaned" in Table.read(tmp_path / "b/noise.ecsv").colnames


def test_a_file_name_stays_text_in_the_report(sky, tmp_path):
    name = tmp_path / "<b>é&'$x$.fits"
    name.write_bytes((sky / "observed.fits").read_bytes())
    assert flatrec("reconstruct", name, *DEEP, "--fields=t", "--out", tmp_path) == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;é&amp;" in page
    assert "<b>" not in page


def test_no_result_replaces_an_input(sky, tmp_path, capsys):
    (tmp_path / "phi.fits").write_bytes((sky / "observed.fits").read_bytes())
    assert flatrec("reconstruct", tmp_path / "phi.fits", *DEEP, "--overwrite", "--out", tmp_path) == 2
    assert "is an input" in capsys.readouterr().err


def test_a_wrong_sign_of_u_is_pointed_out(sky, tmp_path, capsys):
    assert flatrec("reconstruct", sky / "observed.fits", *DEEP, "--convention=iau", "--out", tmp_path) == 0
    assert capsys.readouterr().err.count("sign of U") == 1
    assert "sign of U" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("cause", "options"),
    [
        ("times the model's", [*DEEP, "--unit=mK"]),
        ("Nyquist", ["--experiment=cmbs4"]),
        ("Did you mean 'gmv'", [*DEEP, "--estimator=gvm"]),
        ("Did you mean 'source'", [*DEEP, "--harden=sources"]),
        ("Did you mean 'planck'", ["--experiment=plank"]),
        ("No experiment was given", []),
        ("beam vanishes", [*DEEP, "--beam=90"]),
        ("needs one", [*DEEP, "--harden=profile"]),
        ("only temperature", [*DEEP, "--fields=t", "--estimator=eb"]),
        ("at least 8 simulations", [*DEEP, "--sims=2"]),
        ("Add --sims", [*DEEP, "--bins=4"]),
        ("four numbers", [*DEEP, "--region=1,2"]),
    ],
)
def test_reconstruct_refuses(sky, refused, cause, options):
    refused(cause, "reconstruct", sky / "observed.fits", *options)


@pytest.mark.parametrize(
    ("cause", "text"),
    [
        ("Did you mean 'sims'", "sim = 10"),
        ("sims must be a whole number", 'sims = "many"'),
        ("size must be one number or two", "size = [1, 2, 3]"),
        ("GB of memory", "size = 300000"),
        ("rising multipoles", "bins = [500, 100]"),
        ("name or a list of names", "estimator = 3"),
        ("Unknown precision", 'precision = "half"'),
    ],
)
def test_validate_refuses(tmp_path, refused, cause, text):
    (tmp_path / "campaign.toml").write_text(text)
    refused(cause, "validate", tmp_path / "campaign.toml")


@pytest.mark.slow
def test_the_other_reference_files_are_used_or_refused(data, refused, tmp_path):
    maps, demo = data / "maps", data / "maps/pixell_demo_testmap.fits"
    refused("--unit", "reconstruct", demo, "--experiment=so")
    assert flatrec("reconstruct", demo, "--unit=dT/T", "--noise-t=1", "--beam=0", "--out", tmp_path / "demo") == 0
    refused("Nyquist", "reconstruct", maps / "namaster_mps_flat.fits", "--experiment=so")
    mask = "--mask", maps / "namaster_msk_flat.fits"
    refused("times the model's", "reconstruct", maps / "namaster_mps_flat.fits", *mask, "--experiment=so", "--lmax=500")
    refused("radial profile", "noise", "--noise-t=5", "--beam", data / "beams/act_profile_AR1_2009_pixwin_130224.txt")
    refused("spectra end at l = 2500", "noise", "--spectra", data / "theory/class_explanatory00")
    act = "--mask", maps / "act_d56_surveyMask.fits.gz", "--mask", maps / "act_d56_pointSourceMask.fits.gz"
    assert flatrec("simulate", *act, "--region=359,1,-1,1", "--out", tmp_path / "act") == 0
    observed = fits.getdata(tmp_path / "act/observed.fits")
    assert 0.5 < np.mean(observed != 0) < 1


@pytest.mark.slow
def test_validate_writes_the_summary_of_the_design(tmp_path, capsys):
    (tmp_path / "small.toml").write_text('Experiment = "so"\nlmax = 1000\nsize = [64, 80]\npixel = 8\nsims = 500\n')
    assert flatrec("validate", tmp_path / "small.toml", "--sims=10", "--workers=1", "--no-curl", "--out", tmp_path) == 0
    assert f"Report: {tmp_path / 'report.html'}" in capsys.readouterr().out
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["passed"], summary["sims"], summary["format_version"]) == (True, 10, 1)
    for name in "gmv", "oh03", "sqe":
        for key in "L", "auto", "auto_error", "signal", "n0", "n1", "response", "response_error":
            assert len(summary["estimators"][name][key]) == 10
    assert (
        (tmp_path / "report.html").read_text(encoding="utf-8").count("data:image/png")
        == len(list(tmp_path.glob("*.png")))
        == 7
    )


@pytest.mark.slow
def test_a_failed_validation_exits_with_one(tmp_path, capsys):
    options = (
        "--estimator=ee",
        "--weights=unlensed",
        "--size=128",
        "--pixel=3",
        "--sims=30",
        "--workers=1",
        "--no-curl",
    )
    assert flatrec("validate", "--experiment=cmbs4", *options, "--out", tmp_path) == 1
    assert "FAILED" in capsys.readouterr().out


@pytest.mark.parametrize(
    "path", sorted((Path(__file__).parents[2] / "sims").glob("*.toml")), ids=lambda path: path.stem
)
def test_the_shipped_campaigns_are_valid(path):
    assert Campaign.read(path, {}).ensemble.draw.sims >= 40


def test_noise_writes_every_integer_multipole(spectra, tmp_path):
    options = ("--noise-t=5", "--beam=2", "--lmax-t=800", "--lmax-p=1000", "--estimator=gmv,tt", "--n1", "--plot")
    assert flatrec("noise", *options, "--out", tmp_path / "n.ecsv") == 0
    table = Table.read(tmp_path / "n.ecsv")
    assert table.colnames == ["L", "N0_gmv", "N1_gmv", "N0_tt", "N1_tt", "signal"]
    assert table["L"].tolist() == list(range(2, 1001))
    expected = fr.noise_curves(spectra, fr.Experiment(noise_t=5, beam=2, lmax_t=800, lmax_p=1000), "tt")
    np.testing.assert_allclose(table["N0_tt"], expected.n0["tt"])
    assert (tmp_path / "n.png").stat().st_size > 10_000


@pytest.mark.slow
def test_spectra_from_camb_read_back(spectra, tmp_path, refused):
    assert flatrec("spectra", "--lmax=600", "--set", "As=2.30879e-9", "--out", tmp_path / "more") == 0
    more = fr.Spectra.read(tmp_path / "more")
    for kind in "unlensed", "gradient":
        ratio = getattr(more, kind).table[[0, 1, 3], 150] / getattr(spectra, kind).table[[0, 1, 3], 150]
        np.testing.assert_allclose(ratio, 1.1, rtol=3e-3)
    refused("CAMB cannot use", "spectra", "--set", "hubble_bubble=3")


def test_zero_filled_holes_are_masked_as_if_by_the_mask(tmp_path, capsys):
    assert flatrec("simulate", *DEEP, *PATCH, "--holes=8", "--out", tmp_path) == 0
    for name, more in ("with", ["--mask", tmp_path / "mask.fits"]), ("without", []):
        capsys.readouterr()
        assert flatrec("reconstruct", tmp_path / "observed.fits", *DEEP, *more, "--out", tmp_path / name) == 0
        assert ("exactly 0" in capsys.readouterr().err) == (name == "without")
    np.testing.assert_allclose(
        *(fits.getdata(tmp_path / name / "kappa.fits") for name in ("with", "without")), atol=1e-5
    )


@pytest.mark.slow
def test_kelvin_for_a_fraction_draws_a_warning(data, tmp_path, capsys):
    for unit in "K", "dT/T":
        arguments = data / "maps" / "pixell_demo_testmap.fits", *DEEP, "--unit", unit, "--out", tmp_path, "--overwrite"
        assert flatrec("reconstruct", *arguments) == 0
        assert ("times the model's" in capsys.readouterr().err) == (unit == "K")


def test_overwriting_leaves_no_earlier_bandpowers(sky, tmp_path):
    fr.noise_curves(fr.Spectra.fiducial(), fr.Experiment(noise_t=5, beam=5, lmax=300)).write(tmp_path)
    (tmp_path / "noise.ecsv").rename(tmp_path / "bandpowers.ecsv")  # any table with flatrec's stamp will do
    (tmp_path / "notes.txt").write_text("old")
    assert flatrec("reconstruct", sky / "observed.fits", *DEEP, "--out", tmp_path, "--overwrite") == 0
    assert not (tmp_path / "bandpowers.ecsv").exists()
    assert (tmp_path / "notes.txt").exists()


def test_copies_are_no_splits_and_no_simulations(sky, tmp_path, refused, capsys):
    refused("same map", "reconstruct", *[sky / "observed.fits"] * 4, *DEEP, "--splits", "--sims=8")
    for index in range(8):
        (tmp_path / f"copy_{index}.fits").write_bytes((sky / "observed.fits").read_bytes())
    own = "--sim-maps", tmp_path / "copy_*.fits", "--bins=2", "--workers=1", "--out", tmp_path / "out"
    assert flatrec("reconstruct", sky / "observed.fits", *DEEP, *own) == 2
    assert "independent simulations" in capsys.readouterr().err


def test_an_ivar_in_another_unit_is_refused(sky, tmp_path, refused):
    header = fits.getheader(sky / "kappa.fits")
    for unit in "", "uK^2":
        header["BUNIT"] = unit
        fits.writeto(tmp_path / "ivar.fits", np.full((96, 128), 25e12), header, overwrite=True)
        refused("By ivar the noise is", "reconstruct", sky / "observed.fits", *DEEP, "--ivar", tmp_path / "ivar.fits")


@pytest.mark.parametrize("option", ["--noise-t", "--foreground-t"])
def test_d_l_is_no_noise_and_no_foreground(data, refused, option):
    refused("looks like D_l", "noise", *DEEP, option, data / "theory" / "FFP10_wdipole_lensedCls.dat")


def test_the_settings_in_force_are_shown_and_idle_ones_named(tmp_path, capsys):
    (tmp_path / "deep.toml").write_text("noise_t = 2\nbeam = 3\nlmax_t = 900\nlmax_e = 900\n")
    options = "--lmax=500", "--slope-t=-2", "--cleaned-noise=5", "--out", tmp_path
    assert flatrec("noise", "--experiment", tmp_path / "deep.toml", *options) == 0
    shown = capsys.readouterr()
    assert "T 2 (l = 30 to 500), E 2.83 (l = 30 to 500)" in shown.out
    assert "slope_t has no effect" in shown.err
    assert "cleaned_noise has no effect" in shown.err


def test_bins_with_no_modes_at_all_are_bad_input(refused):
    refused("No bin holds a mode", "validate", *DEEP, *PATCH, "--bins=2,3,4")


def test_noisy_splits_are_judged_by_their_mean(tmp_path, capsys):
    """Planck's E is mostly noise, so one of four splits has nearly four times the model's power."""
    planck = "--experiment=planck", "--lmax=1500"
    assert flatrec("simulate", *planck, *PATCH, "--splits=4", "--out", tmp_path) == 0
    options = "--splits", "--sims=8", "--bins=2", "--workers=1", "--out", tmp_path / "out"
    assert flatrec("reconstruct", *sorted(tmp_path.glob("split_*.fits")), *planck, *options) == 0
    assert "times the model's" not in capsys.readouterr().err
