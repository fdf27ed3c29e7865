"""Faulty maps through the commands and Python: the warning, and the option that it names."""

import json
import re
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

import flatrec as fr
from flatrec.cli.main import run
from flatrec.observation import checks
from tests.diagnostics.test_findings import EXPERIMENT, PIXEL, RIGHT, WINDOW, N, case
from tests.reference import observing as ob
from tests.reference.patches import response_and_correlation

PLACE = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -PIXEL / 60, "CDELT2": PIXEL / 60, "CRVAL1": 40.0}
PLACE |= {"CRPIX1": 128.5, "CRPIX2": 128.5, "CRVAL2": -3.0}
STATED = ["--noise-t=5", "--beam=1.4", "--periodic"]


def saved(path, maps, unit="uK"):
    fits.writeto(path, np.asarray(maps, "f4"), fits.Header(PLACE | {"BUNIT": unit, "POLCCONV": "COSMO"}))
    return str(path)


def faulty(folder, name):
    """The arguments for a case's files."""
    maps, experiment, place = case(name, True)
    files = [f"--{key}={saved(folder / f'{key}.fits', place[key], '')}" for key in place.keys() - {"periodic"}]
    return [saved(folder / f"{name}.fits", maps), *STATED, f"--noise-t={experiment.noise_t}", *files]


def response(maps, experiment=EXPERIMENT, **more):
    kappa = fr.Reconstructor(fr.Grid(N, PIXEL), fr.Spectra.fiducial(), experiment, **more)(maps).kappa
    return response_and_correlation(kappa, ob.stored(N, PIXEL, 1)[1], PIXEL, 1)


@pytest.mark.slow
@pytest.mark.parametrize("name", RIGHT)
def test_reconstruct_warns_and_the_option_that_it_names_mends_the_map(name, tmp_path, capsys):
    arguments, (kind, option, value) = faulty(tmp_path, name), RIGHT[name]
    assert run(["reconstruct", *arguments, f"--out={tmp_path / 'first'}"]) == 0
    (warning,) = re.findall("Warning: (.*)", capsys.readouterr().err)
    assert kind in warning
    assert "noise power" in warning or "response" in warning
    assert kind in (tmp_path / "first" / "report.html").read_text(encoding="utf-8")
    remedy = (
        re.search(rf"{option} (\d+(\.\d+)?|iau)", warning)[0].split() if value or kind == "convention" else [option]
    )
    arguments = [word for word in arguments if not word.startswith("--ivar")]
    assert run(["reconstruct", *arguments, *remedy, f"--out={tmp_path / 'mended'}"]) == 0
    assert "Warning" not in capsys.readouterr().err
    found, _ = response_and_correlation(
        fits.getdata(tmp_path / "mended/kappa.fits"), ob.stored(N, PIXEL, 1)[1], PIXEL, 1
    )
    clean, experiment, _ = case("noisy" if "noisy" in name else "clean", True)
    # The theory's amplitude is unknown to 2.5 %, and one sky's to 1 %: the fitted gain and beam share that.
    assert found == pytest.approx(response(clean, experiment)[0], abs=0.05)


@pytest.mark.parametrize(("name", "status"), [("clean", 0), ("source", 1)])
def test_check_writes_what_it_finds(name, status, tmp_path, capsys, spectra):
    arguments = faulty(tmp_path, name)
    assert run(["check", *arguments, f"--out={tmp_path / 'out'}"]) == status
    stored, result = json.loads((tmp_path / "out/check.json").read_text(encoding="utf-8")), fr.read(tmp_path / "out")
    assert stored["passed"] is result.passed is (status == 0)
    assert [each["kind"] for each in stored["findings"]] == ["source"] * status
    assert result.about.lead in capsys.readouterr().out
    direct = fr.check(arguments[0], spectra, EXPERIMENT, periodic=True)
    assert (direct.findings, direct.fits, direct.sources) == (result.findings, result.fits, result.sources)
    for source in result.sources:
        on_map = result.plot("sources").axes[0]
        assert on_map.images
        assert on_map.collections[-1].get_offsets()[0].tolist() == pytest.approx([source.column, source.row], abs=0.5)
        ra, dec = WCS(fits.Header(PLACE)).wcs_pix2world(140, 100, 0)
        assert (source.ra, source.dec) == pytest.approx((float(ra), float(dec)), abs=0.005)


def test_check_takes_a_wrong_unit_as_a_finding_and_an_array_as_unplaced(spectra):
    maps = case("source", True)[0]
    (finding,) = fr.check(maps / 1e3, spectra, EXPERIMENT, pixel_arcmin=PIXEL, periodic=True).findings
    assert (finding.kind, "looks like mK" in finding.message) == ("unit", True)
    (source,) = fr.check(maps, spectra, EXPERIMENT, pixel_arcmin=PIXEL, periodic=True).sources
    assert source.ra is None
    with pytest.raises(fr.InputError, match="place on the sky"):
        fr.check(maps, spectra, EXPERIMENT, pixel_arcmin=PIXEL, source_catalogue="any.csv")


def test_python_checks_the_first_maps_alone(monkeypatch, spectra):
    gmv, maps = fr.Reconstructor(fr.Grid(N, PIXEL), spectra, EXPERIMENT), case("angle", True)[0]
    with pytest.warns(fr.FlatrecWarning, match="polarization angle"):
        gmv(maps)
    monkeypatch.setattr(checks, "gross_faults", None)
    assert np.isfinite(gmv(maps).kappa).all()


def test_a_catalogue_masks_its_sources(tmp_path, spectra):
    path = saved(tmp_path / "map.fits", case("source", True)[0])
    ra, dec = WCS(fits.Header(PLACE)).wcs_pix2world([140, 20, 900], [100, 30, 0], 0)
    rows = [f"{ra[0]},{dec[0]},", f"{ra[1]},{dec[1]},9", f"{ra[2]},{dec[2]},5"]
    (tmp_path / "sources.csv").write_text("\n".join(["RA,Dec,radius", *rows]))
    given = {"periodic": True, "source_catalogue": tmp_path / "sources.csv"}
    result = fr.check(path, spectra, EXPERIMENT, **given)
    assert result.passed
    assert any("3 sources, 2 are on the map" in note for note in result.about.notes)
    y, x = np.indices((N, N))
    holes = (np.hypot(y - 100, x - 140) <= 2.55) | (np.hypot(y - 30, x - 20) <= 2.55)
    gmv = fr.Reconstructor.for_map(path, spectra, EXPERIMENT, **given, source_radius=5.1)
    np.testing.assert_array_equal(gmv.setup.analysis.coverage.seen, ~holes)


def test_corrections_take_the_noise_and_its_weights_along(spectra):
    """Maps, noise and a weight matrix that are all miscalibrated give what the right ones do."""
    n, gain, efficiency, angle = 48, 1.3, 0.7, 20.0
    grid, rng, experiment = fr.Grid(n, 6), np.random.default_rng(0), fr.Experiment(noise_t=5, beam=6, lmax=1500)
    weights = np.array([[1.4, 0, 0], [0, 0.9, 0.3], [0, 0.3, 0.5]])[..., None, None] / ob.uneven(n, rng)
    mask = ob.apodized(ob.holes(n, rng, 2), 3).clip(0.02) * ob.holes(n, rng, 2)
    maps = fr.simulate(grid, spectra, experiment, seed=3, ivar=weights).observed
    mixing = gain * ob.turned(np.eye(3), angle, efficiency)
    back = np.linalg.inv(mixing)
    with warnings.catch_warnings(action="error"):
        right = fr.Reconstructor(grid, spectra, experiment, mask=mask, ivar=weights)(maps).kappa
        found = fr.Reconstructor(
            grid,
            spectra,
            fr.Experiment(noise_t=5 * gain, noise_p=5 * 2**0.5 * gain * efficiency, beam=6, lmax=1500),
            mask=mask,
            ivar=np.einsum("ia,ijyx,jb->abyx", back, weights, back),
            **{"gain": gain, "efficiency": efficiency, "angle": angle, "apodized": True},
        )(np.einsum("ij,jyx->iyx", mixing, maps) * mask)
    assert abs(found.kappa - right).max() < 2e-3 * abs(right).max()
    assert found.about.settings["gain"] == gain


def test_a_remedy_includes_the_one_already_given(spectra):
    maps = ob.turned(case("clean", True)[0], 8)
    (finding,) = fr.check(maps, spectra, EXPERIMENT, pixel_arcmin=PIXEL, periodic=True, angle=4).findings
    assert finding.remedy["angle"] == pytest.approx(8, abs=0.3)


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"gain": 0}, "gain must be above 0"),
        ({"angle": np.nan}, "angle must be a number"),
        ({"apodized": True}, "no mask has fractions"),
        ({"apodized": True, "mask": WINDOW > 0}, "no mask has fractions"),
        ({"mask_sources": True}, "for_map"),
    ],
)
def test_remedies_that_cannot_apply_are_refused(more, words, spectra):
    with pytest.raises(fr.InputError, match=words):
        fr.Reconstructor(fr.Grid(N, PIXEL), spectra, EXPERIMENT, **more)


def test_a_failed_curl_test_warns(spectra):
    """The data are deflected by a curl as well, here in plain numpy and to first order."""
    grid, experiment = fr.Grid(96, 4), fr.Experiment(noise_t=1, beam=2, lmax=2000)
    sky = fr.simulate(grid, spectra, experiment, seed=1)
    omega = ob.filtered(sky.phi[::-1], 4, lambda x, y: 2 * (np.hypot(x, y) > 150))
    dx, dy = (lambda x, y: 1j * x), (lambda x, y: 1j * y)
    curled = sky.observed + sum(
        sign * ob.filtered(omega, 4, a) * ob.filtered(sky.observed, 4, b) for sign, a, b in ((1, dx, dy), (-1, dy, dx))
    )
    with pytest.warns(fr.FlatrecWarning) as caught:
        fr.bandpowers(fr.Reconstructor(grid, spectra, experiment), curled, sims=16, bins=3, workers=1)
    assert any("curl null test fails" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("name", ["zea_north", "zea_flat", "zea_W"])
def test_spts_files_reconstruct(name, data, tmp_path, capsys):
    folder = data / "maps/spt3g"
    assert run(["reconstruct", str(folder / f"{name}.fits.gz"), "--experiment=cmbs4", f"--out={tmp_path}"]) == 0
    assert "Warning" not in capsys.readouterr().err
    found = response_and_correlation(fits.getdata(tmp_path / "kappa.fits"), np.load(folder / "true_kappa.npy"), 2, 30)
    assert found[1] > 0.78  # with Q and U rotated twice it is 0.66


def test_weighted_temperature_needs_its_weights(data, spectra):
    folder, s4 = data / "maps/spt3g", fr.Experiment.preset("cmbs4")
    assert fr.check(folder / "T_and_W.fits.gz", spectra, s4).passed
    with pytest.raises(fr.InputError, match="weight"):
        fr.check(folder / "T_weighted.fits.gz", spectra, s4)


def test_unseen_in_a_bare_array_is_counted_as_nan_is(spectra):
    gmv, messages = fr.Reconstructor(fr.Grid(N, PIXEL), spectra, EXPERIMENT), []
    for bad in np.nan, -1.6375e30:
        maps = case("clean", True)[0]
        maps[:, 5, 7] = bad
        with pytest.raises(fr.InputError, match="1 pixel") as error:
            gmv(maps)
        messages.append(str(error.value))
    assert messages[0] == messages[1]
