"""Delensing on patches of larger skies, with noise from plain numpy."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import flatrec as fr
from flatrec.cli.main import run
from flatrec.delensing.plan import Plan
from flatrec.delensing.spectra import Meters
from tests.reference import survey

pytestmark = pytest.mark.slow

SMALL = ["--noise-t=1", "--beam=4", "--lmax=1000"]


def test_bb_on_a_cut_out_is_its_windowed_theory_with_the_quoted_errors(spectra):
    n, pixel, rng, patches = 64, 8.0, np.random.default_rng(0), []
    for seed in range(10):
        sky = survey.cut_sky(spectra, 3 * n, pixel, seed, lmax=1000, beams=(4, 4), wider=1)[0]
        patches += [sky[:, y : y + n, x : x + n] for y in (0, n, 2 * n) for x in (0, n, 2 * n)]
    patches = patches + rng.standard_normal(np.shape(patches)) * 2**0.5 / pixel
    place = {"mask": survey.holes(n, pixel, 6, 12), "periodic": False}
    first_bins = {}
    for gap in None, 60:
        gmv = fr.Reconstructor(
            fr.Grid(n, pixel), spectra, fr.Experiment(noise_t=1, beam=4, lmax=1000), **place, gap_arcmin=gap
        )
        meter = Meters(Plan(gmv.setup.analysis)).before
        found = np.array([meter.power(meter.filter(maps)) for maps in patches])
        expected, error = meter.expected(spectra.lensed.bb.table), np.sqrt(np.diag(meter.covariance))
        first_bins[gap] = found[:, 0].mean() / expected[0]
        if gap is None:
            assert (abs(found.mean(axis=0) - expected) < 3.5 * error / 90**0.5 + 0.03 * expected).all()
            assert (error / 90**0.5 / expected).max() < 0.1
            assert 0.8 < np.mean(found.std(axis=0, ddof=1) / error) < 1.25
    assert first_bins[60] > first_bins[None] + 1


def test_the_local_filter_leaves_less_b_where_the_depth_is_uneven():
    patch = {"noise_t": 2, "beam": 4, "lmax": 1500, "size": 96, "pixel": 6, "depth_variation": 0.9, "sims": 12}
    local, uniform = (
        fr.validate(delens=True, estimator="gmv", phi_filter=kind, workers=1, **patch) for kind in ("local", "uniform")
    )
    assert local.passed
    assert local.summary["estimators"]["gmv"]["share_error"] < 0.02
    assert local.summary["estimators"]["gmv"]["share"] < uniform.summary["estimators"]["gmv"]["share"]


def test_r_is_measured_by_a_campaign_that_extends_and_runs_on_mpi(tmp_path):
    assert run(["simulate", *SMALL, "--size=64", "--pixel=8", "--r=0.5", f"--out={tmp_path}"]) == 0
    command, out = ["delens", str(tmp_path / "observed.fits"), *SMALL], tmp_path / "one"
    assert run([*command, "--sims=8", "--workers=1", f"--out={out}"]) == 0
    stamps = {path: path.stat().st_mtime_ns for path in out.glob("sims/results/*.npz")}
    assert run([*command, "--sims=12", "--workers=1", "--overwrite", f"--out={out}"]) == 0
    assert len(stamps) >= 4
    assert stamps == {path: path.stat().st_mtime_ns for path in stamps}
    tensors = fr.read(out).tensors
    assert tensors.r == pytest.approx(0.5, rel=0.6)  # its own cosmic variance is 20 %
    assert tensors.r_error < 0.05

    pytest.importorskip("mpi4py")
    if mpiexec := shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"):
        ranks = [
            mpiexec,
            "-n",
            "3",
            sys.executable,
            "-m",
            "flatrec",
            *command,
            "--sims=12",
            f"--out={tmp_path / 'mpi'}",
        ]
        subprocess.run(ranks, capture_output=True, timeout=300, check=True, stdin=subprocess.DEVNULL)
        np.testing.assert_allclose(fr.read(tmp_path / "mpi").tensors, tensors, rtol=1e-4)
