"""A short pass through every dependency, which `make lowest` runs at their lowest declared versions."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import flatrec as fr
from flatrec.cli.main import run

DEEP = ["--experiment=cmbs4", "--lmax=1000"]


def flatrec(*arguments):
    return run([str(argument) for argument in arguments])


def correlation(first, second):
    """Of two square maps of 8′ pixels, over 80 ≤ L < 400."""
    L = np.hypot(*np.meshgrid(*[2 * np.pi * np.fft.fftfreq(len(first), np.radians(8 / 60))] * 2))
    a, b = (np.fft.fft2(image.astype(float))[(L >= 80) & (L < 400)] for image in (first, second))
    return np.vdot(a, b).real / np.linalg.norm(a) / np.linalg.norm(b)


def test_a_masked_map_from_fits_to_fits_with_a_report(tmp_path, spectra):
    sky, out = tmp_path / "sky", tmp_path / "out"
    assert flatrec("simulate", *DEEP, "--size=96", "--pixel=8", "--holes=3", "--seed=1", "--out", sky) == 0
    assert flatrec("reconstruct", sky / "observed.fits", *DEEP, "--mask", sky / "mask.fits", "--out", out) == 0
    # Unrelated maps would give 0 ± 0.04.
    assert correlation(fits.getdata(out / "kappa.fits"), fits.getdata(sky / "kappa.fits")) > 0.3
    expected = fr.noise_curves(spectra, fr.Experiment.preset("cmbs4", lmax=1000)).n0["gmv"]
    np.testing.assert_allclose(Table.read(out / "noise.ecsv")["N0_gmv"], expected, rtol=1e-6)
    assert "data:image/png" in (out / "report.html").read_text(encoding="utf-8")


@pytest.mark.filterwarnings("ignore:The verdict on tt says little")
def test_a_campaign_on_two_workers_resumes_from_its_folder(tmp_path):
    settings = {"lmax": 800, "size": 64, "pixel": 8, "estimator": "tt", "bins": 2, "sims": 10, "curl": False}
    first = fr.validate(**settings, workers=2, folder=tmp_path).summary["estimators"]["tt"]
    done = []
    again = fr.validate(**settings, workers=1, folder=tmp_path, progress=lambda *counts: done.append(counts))
    assert all(finished == total for finished, total in done)
    np.testing.assert_allclose(again.summary["estimators"]["tt"]["auto"], first["auto"], rtol=1e-12)


def test_a_patch_of_a_curved_sky(tmp_path, spectra):
    small = ["--noise-t=1", "--beam=0", "--lmax=100", "--size=32", "--pixel=30"]
    # The sphere is made as fine as the spectra are long.
    cmb = spectra.lensed.table[:, :701]
    short = fr.Spectra.from_arrays(spectra.unlensed.table[:, :701], spectra.phi.table[:701], lensed=cmb, gradient=cmb)
    short.write(tmp_path / "s")
    assert flatrec("simulate", *small, "--curved", "--spectra", tmp_path / "s", "--out", tmp_path / "sky") == 0
    t, q, u = fits.getdata(tmp_path / "sky/observed.fits")
    assert 40 < t.std() < 150  # µK
    assert 0.3 < q.std() < 5
    assert 0.3 < u.std() < 5


def test_beams_in_the_tables_that_astropy_writes(tmp_path):
    l = np.arange(3001)
    beam = np.exp(-((l / 4000) ** 2))
    for name in "beam.ecsv", "beam.fits":
        Table({"ell": l, "beam": beam}).write(tmp_path / name)
        np.testing.assert_array_equal(fr.Experiment(noise_t=5, beam=tmp_path / name).beam(l), beam)


def test_camb_loads_and_checks_a_cosmology():
    with pytest.raises(fr.InputError, match=r"CAMB cannot use this cosmology.*hubble_bubble"):
        fr.Spectra.from_camb({"hubble_bubble": 3})
