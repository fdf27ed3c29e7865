"""Tracers on tiles: they are weighted as one survey, and join a finished campaign."""

import numpy as np
import pytest
from astropy.io import fits

import flatrec as fr
from flatrec.cli.main import run
from tests.domain.tiny import MODEL, NOISE, TinySurvey

STATED = [f"--noise-t={NOISE}", *(f"--{name}={value}" for name, value in MODEL.items()), "--workers=1"]


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    return TinySurvey("image", tmp_path_factory.mktemp("image"))


def test_all_tiles_weigh_a_tracer_against_the_surveys_mean_completeness(survey, spectra, tmp_path):
    (path,) = survey.options({"tracer"})["tracer"]
    tracer, header = fits.getdata(path, header=True)
    completeness = np.linspace(0.2, 1, tracer.shape[1]) * np.ones(tracer.shape)
    fits.writeto(tmp_path / "completeness.fits", completeness, header)
    dataset = fr.Survey(survey.coadd(set()), spectra, fr.Experiment(**MODEL, noise_t=NOISE)).dataset
    _, (cut,) = dataset.with_tracers([path], [tmp_path / "completeness.fits"])
    tiles = [cut.on_tile(number) for number in range(len(dataset.domain))]
    assert np.ptp([tile.mask[tile.mask > 0].mean() for tile in tiles]) > 0.2
    for tile in tiles:
        np.testing.assert_allclose(tile.delensing_weight**2, tile.mask / completeness.mean(), rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("command", ["reconstruct", "delens"])
def test_a_tracer_joins_a_finished_campaign_without_overwrite(survey, command, tmp_path):
    options = survey.options({"tracer", "delens"})
    words = [command, str(survey.coadd(set())), *STATED, f"--spectra={options['spectra']}", "--sims=8"]
    words += [f"--out={tmp_path}"]
    tracer = [f"--tracer={options['tracer'][0]}"]
    if command == "delens":
        words += ["--lmax-template=100", "--fields=qu"]
        tracer += [f"--tracer-spectra={options['tracer_spectra']}"]
    else:
        words += ["--bins=2", "--fields=t"]

    def dates():
        return {path.name: path.stat().st_mtime_ns for path in tmp_path.glob("sims/results/*.npz")}

    assert run([*words, "--tile=16"]) == 0
    first, before = fr.read(tmp_path), dates()
    assert run([*words, *tracer]) == 0  # with no --tile, which the run must not forget
    second = fr.read(tmp_path)
    assert len(before) >= 4
    assert before.items() <= dates().items()
    assert second.about.settings["tile"] == 16
    if command == "delens":
        assert second.spectra.forecast.sum() < first.spectra.forecast.sum()
        assert all(name.startswith("spectra") for name in dates().keys() - before.keys())
    else:
        assert second.cross.power.shape == (1, 2)
        assert second.amplitude == first.amplitude
        assert dates() == before
