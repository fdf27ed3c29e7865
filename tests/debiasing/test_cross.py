"""Cross-spectra with tracers."""

import numpy as np
import pytest
from astropy.io import fits

import flatrec as fr
from flatrec.cli.main import run
from tests.reference import tracers

SMALL = ["--noise-t=2", "--beam=3", "--lmin=100", "--lmax=1200"]


@pytest.mark.slow
def test_they_are_unbiased_under_two_masks_and_their_errors_are_the_scatter(spectra):
    more = {"n": 64, "pixel": 6.0, "noise": 1, "lmax": 1500, "bins": "80,250,500,900"}
    power, error, curl = tracers.many(spectra, "gmv", sims=60, skies=60, **more)
    # The simulations' share of the error is that of as many skies with a noiseless tracer, at most.
    assert (abs(power.mean(axis=0) - 1) < 0.01 + 3 * error.mean(axis=0) * np.sqrt(2 / 60)).all()
    assert error.mean(axis=0).max() < 0.35
    assert np.mean(power.std(axis=0) / error.mean(axis=0)) == pytest.approx(1, abs=0.2)
    assert abs(curl.mean()) < 0.3
    assert curl.std() == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_errors_do_not_follow_the_measured_noise(spectra):
    grid, experiment = fr.Grid(48, 4.0), fr.Experiment(noise_t=30, beam=3, lmax=2000)
    maps, white = (
        fr.simulate(grid, spectra, experiment, seed=0).observed[0],
        np.random.default_rng(0).normal(size=(12, 48, 48)),
    )
    tt = fr.Reconstructor(grid, spectra, experiment, "tt")
    error = fr.bandpowers(tt, maps, tracers=list(white), sims=100, bins=[1500, 2000], workers=1).cross.curl_error
    assert error.max() < 1.6 * error.min()  # each is good to 7 %


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cross")
    assert run(["simulate", *SMALL, "--size=64", "--pixel=8", "--no-periodic", f"--out={folder}"]) == 0
    kappa, header = fits.getdata(folder / "kappa.fits", header=True)
    fits.writeto(folder / "other.fits", 5 - 2 * kappa, header)
    fits.writeto(folder / "half.fits", 1.0 * (np.indices(kappa.shape)[1] < 40), header)
    return folder


def reconstruct(folder, *more):
    common = [
        str(folder / "observed.fits"),
        *SMALL,
        "--workers=1",
        "--bins=3",
        "--overwrite",
        f"--out={folder / 'run'}",
    ]
    return run(["reconstruct", *common, *more])


@pytest.mark.slow
def test_tracers_join_a_finished_campaign_and_reach_the_sacc_file(folder):
    assert reconstruct(folder, "--sims=24") == 0
    auto, stamps = fr.read(folder / "run"), [path.stat().st_mtime_ns for path in sorted(folder.rglob("pair-*"))]
    assert auto.cross is None
    given = [f"--tracer={folder / name}.fits" for name in ("kappa", "other")]
    assert reconstruct(folder, "--sims=24", *given, f"--tracer-mask={folder / 'half.fits'}") == 0
    assert stamps == [path.stat().st_mtime_ns for path in sorted(folder.rglob("pair-*"))]

    cross = fr.read(folder / "run").cross
    np.testing.assert_allclose(cross.power[1], -2 * cross.power[0], rtol=1e-4)
    assert (abs(cross.power[0] - auto.signal) < 3.5 * cross.error[0]).all()
    assert (cross.error[0] / auto.signal).min() < 0.2
    np.testing.assert_allclose(cross.covariance[:3, :3], auto.covariance)
    correlation = cross.covariance / np.sqrt(np.outer(*[np.diag(cross.covariance)] * 2))
    assert correlation[0, 3] > 0.4
    assert correlation[3, 6] < -0.9

    sacc = pytest.importorskip("sacc")
    assert run(["likelihood", str(folder / "run"), f"--out={folder / 'like'}"]) == 0
    file = sacc.Sacc.load_fits(str(folder / "like/lensing.sacc.fits"))
    np.testing.assert_allclose(file.get_ell_cl("cl_00", "kappa", "tracer_1")[1], cross.power[1])
    assert file.covariance.dense.shape == (9, 9)

    assert reconstruct(folder, "--sims=24") == 0
    assert not list(folder.glob("run/cross_*"))


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--tracer={}/kappa.fits"], "--sims"),
        (["--sims=8", "--tracer-mask={}/half.fits"], "1 tracer masks for 0 tracers"),
        (["--sims=8", "--tracer={}/half.fits", "--tracer-mask={}/half.fits"], "masked or constant"),
    ],
)
def test_mistakes_are_named(folder, capsys, flags, cause):
    assert reconstruct(folder, *(flag.format(folder) for flag in flags)) == 2
    assert cause in capsys.readouterr().err
