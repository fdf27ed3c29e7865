"""What the commands say that they took from a catalogue, and how a stack quotes its result."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table

import flatrec as fr
from flatrec.cli.main import run

FLAGS = ["--noise-t=5", "--beam=5", "--lmax=1000"]
EXPERIMENT = fr.Experiment(noise_t=5, beam=5, lmax=1000)
RA, DEC = np.random.default_rng(0).uniform(-1.5, 1.5, (2, 30))
SURVEY = {"RA_BCG": RA, "DEC_BCG": DEC, "ZCLUS": np.where(np.arange(30) < 12, -1, 0.3)}
COLUMNS = {"ra": "RA_BCG", "dec": "DEC_BCG", "redshift": "ZCLUS"}


@pytest.fixture(scope="module")
def stacked(spectra):
    maps = fr.simulate(fr.Grid(32, 8), spectra, EXPERIMENT, seed=0).observed
    return lambda catalogue, **more: fr.stack(maps, catalogue, spectra, EXPERIMENT, pixel=8, periodic=True, **more)


def test_unknown_redshifts_take_the_option_and_are_counted(stacked):
    result = stacked(SURVEY, catalogue_columns=COLUMNS, redshift=1.2)
    filled = stacked({"ra": RA, "dec": DEC, "z": np.where(SURVEY["ZCLUS"] < 0, 1.2, 0.3)}, redshift=1.2)
    assert result.mass == pytest.approx(filled.mass, rel=1e-9)
    assert "position from RA_BCG and DEC_BCG; redshift from ZCLUS; no weight" in result.about.notes[0]
    assert result.about.notes[1].startswith("12 of the 30 objects have no known redshift, and are put at z = 1.2")


@pytest.mark.slow
def test_the_commands_print_the_columns_and_the_report_keeps_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Table(SURVEY).write("clusters.fits")
    Table({"X": [0.5], "Y": [0.5], "SIZE": [600.0]}).write("sources.csv")
    columns = "--catalogue-columns=ra=RA_BCG,dec=DEC_BCG,redshift=ZCLUS"
    taken = "Columns of clusters.fits: position from RA_BCG and DEC_BCG; redshift from ZCLUS"
    assert run(["simulate", *FLAGS, "--size=32", "--pixel=8", "--halos=clusters.fits", columns, "--out=sky"]) == 0
    printed = capsys.readouterr()
    assert taken in printed.out
    assert "12 of the 30 objects" in printed.out
    assert "no effect" not in printed.err

    sources = ["--source-catalogue=sources.csv", "--catalogue-columns=source_ra=X,source_dec=Y,radius=SIZE[arcsec]"]
    assert run(["stack", "sky/observed.fits", *FLAGS, "--catalogue=clusters.fits", columns, *sources, "--out=out"]) == 0
    for text in capsys.readouterr().out, (tmp_path / "out/report.html").read_text(encoding="utf-8"):
        assert taken in text
        assert "12 of the 30 objects" in text
        assert "Columns of sources.csv: position from X and Y; radius from SIZE" in text
        assert "1 are on the map, and are masked" in text


def test_a_reconstruction_in_python_notes_the_columns_of_its_sources(spectra, tmp_path):
    fr.simulate(fr.Grid(32, 8), spectra, EXPERIMENT, seed=0).write(tmp_path)
    Table(SURVEY)[:2].write(sources := tmp_path / "sources.csv")
    path, options = tmp_path / "observed.fits", {"source_catalogue": sources, "catalogue_columns": COLUMNS}
    lensing = fr.Reconstructor.for_map(path, spectra, EXPERIMENT, **options)(path)
    assert any("position from RA_BCG and DEC_BCG; no radius" in note for note in lensing.about.notes)


def test_a_result_is_quoted_to_the_figures_of_its_error(stacked):
    result = stacked({"ra": RA, "dec": DEC})
    for mass, error, text in [
        (1.46e16, 1.2e16, "(1.5 ± 1.2) × 10¹⁶"),
        (2.034e14, 0.127e14, "(2.03 ± 0.13) × 10¹⁴"),
        (-3e12, 9.97e14, "(0 ± 10) × 10¹⁴"),
        (-8.4e13, 2.2e13, "(-8.4 ± 2.2) × 10¹³"),
    ]:
        assert replace(result, mass=mass, mass_error=error).about.lead.startswith(f"M200c is {text} solar masses.")
    template = replace(result, mass=None, amplitude=146.0, amplitude_error=123.0)
    assert template.about.lead.startswith("The template's amplitude is 150 ± 120.")
