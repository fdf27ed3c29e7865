"""What is asked of CAMB is what it computes."""

import camb
import numpy as np
import pytest

import flatrec as fr
from flatrec.cli.main import run
from flatrec.sky.boltzmann import PLANCK_2018


@pytest.mark.slow
def test_lensing_off_and_tensors_on(spectra):
    params = camb.set_params(**PLANCK_2018, r=0.1, nt=0, NonLinear="NonLinear_lens", DoLensing=False)
    off, expected = fr.Spectra.from_camb(params, lmax=1200), spectra.with_tensors(0.1)
    on = fr.Spectra.from_camb({"r": 0.1, "nt": 0}, lmax=1200)
    for kind in "unlensed", "lensed", "gradient":
        np.testing.assert_allclose(getattr(off, kind).table, getattr(on, kind).table, rtol=1e-6)
    l = np.array([80, 500, 700, 1000, 1200])
    np.testing.assert_allclose(off.unlensed.bb(l), expected.unlensed.bb(l), rtol=0.01)
    # The template holds only BB, and tensors add 2 % to EE at l = 80.
    np.testing.assert_allclose(off.lensed.ee(l[1:]), expected.lensed.ee(l[1:]), rtol=0.01)
    np.testing.assert_allclose(off.phi(l), spectra.phi(l), rtol=0.01)
    assert off.lensed.bb(80) == pytest.approx(expected.lensed.bb(80), rel=0.01)
    assert not params.DoLensing


@pytest.mark.slow
def test_linear_growth_is_honoured(spectra):
    params = camb.set_params(**PLANCK_2018, lmax=1000, lens_potential_accuracy=2, nonlinear=False)
    linear = camb.get_results(params).get_lens_potential_cls(600, raw_cl=True)[600, 0] * (601 / 600) ** 2
    assert linear < 0.95 * spectra.phi(600)
    with pytest.warns(fr.FlatrecWarning, match="leave out non-linear growth"):
        assert fr.Spectra.from_camb(params, lmax=600).phi(600) / linear == pytest.approx(1, abs=0.01)
    with pytest.warns(fr.FlatrecWarning, match="lmax is ignored"):
        changed = fr.Spectra.from_camb({"NonLinear": "NonLinear_none", "lmax": 50}, lmax=600)
    assert changed.phi(600) / linear == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "option",
    [
        *(f"--set={change}" for change in ("halofit_version=foo", "ALens=1.1", "H0=high", "ns=nan", "r=some")),
        *(f"--set={change}" for change in ("NonLinear=foo", "dark_energy_model=foo", "neutrino_hierarchy=7", "H0=0")),
        "--lmax=50",
    ],
)
def test_bad_parameters_are_refused(tmp_path, capsys, option):
    assert run(["spectra", option, f"--out={tmp_path / 'a'}"]) == 2
    assert "CAMB" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
