import numpy as np
import pytest

import flatrec as fr
from flatrec.filtering.model import Covariance
from flatrec.sky.fields import B, E, T

RADIAN = 180 * 60 / np.pi


@pytest.mark.parametrize(
    ("name", "t", "p", "fwhm"), [("planck", 35, 60, 5), ("SO", 8, 8 * 2**0.5, 1.4), ("CMB-S4", 1, 2**0.5, 1)]
)
def test_presets_have_the_papers_noise(spectra, name, t, p, fwhm):
    l = np.array([2000.0])
    total = Covariance.of(spectra, fr.Experiment.preset(name))(l, 0 * l)
    beam = np.exp(l * (l + 1) * (fwhm / RADIAN) ** 2 / (8 * np.log(2)))
    np.testing.assert_allclose(total[T, T] - spectra.lensed.tt(l), (t / RADIAN) ** 2 * beam, rtol=1e-10)
    np.testing.assert_allclose(total[B, B] - spectra.lensed.bb(l), (p / RADIAN) ** 2 * beam, rtol=1e-10)


def test_the_most_specific_range_wins():
    experiment = fr.Experiment(noise_t=1, beam=1, lmax=3000, lmax_p=4000, lmax_b=3500, lmin_b=200)
    assert [experiment.range(field) for field in (T, E, B)] == [(30, 3000), (30, 4000), (200, 3500)]


def test_a_toml_file_finds_its_tables_beside_itself(tmp_path):
    np.savetxt(tmp_path / "noise.txt", [[l, 1e-5] for l in (2, 100, 4000)])
    (tmp_path / "mine.toml").write_text('Noise-T = "noise.txt"\nnoise_p = 3\nbeam = "1.5"\n')
    experiment = fr.Experiment.read(tmp_path / "mine.toml", lmax=2000)
    assert experiment.noise(T, np.array(500.0), np.array(0.0)) == pytest.approx(1e-5)
    assert (experiment.beam, experiment.range(E)) == (1.5, (30, 2000))


def test_a_noise_curve_that_starts_late_leaves_modes_out_and_says_so(data):
    with pytest.warns(fr.FlatrecWarning, match="starts at l = 40"):
        experiment = fr.Experiment(noise_t=data / "noise/SO_LAT_Nell_T_atmv1_goal_fsky0p4_ILC_CMB.txt", beam=0)
    assert (experiment.range(T), experiment.fields) == ((40, 3000), (T,))


def test_a_beam_file_matches_its_gaussian(data):
    l = np.array([500.0, 3000.0])
    from_file, gaussian = (fr.Experiment(noise_t=8, beam=b) for b in (data / "beams/so_beam_la_145.dat", 1.4))
    np.testing.assert_allclose(from_file.window(0, l, 0 * l), gaussian.window(0, l, 0 * l), rtol=0.01)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"beam": None}, "no beam"),
        ({"noise_t": None}, "no noise"),
        ({"noise_t": -1}, "0 or more"),
        ({"noise_t": None, "noise_e": 1}, "Only one of E and B"),
        ({"beam": 60}, "beam vanishes at l = 8"),
        ({"beam": (np.arange(2000), np.ones(2000))}, "beam ends at l = 1999"),
        ({"lmin": 3000}, "No multipoles"),
        ({"lmax": 2500.5}, "whole multipole"),
        ({"lmax": "3000"}, "must be a number"),
        ({"slope_t": 3.5}, "must be negative"),
        ({"foreground_t": 3.0}, "must be a spectrum"),
    ],
)
def test_a_senseless_experiment_is_refused_for_its_cause(settings, cause):
    with pytest.raises(fr.InputError, match=cause):
        fr.Experiment(**{"noise_t": 5, "beam": 1} | settings)
