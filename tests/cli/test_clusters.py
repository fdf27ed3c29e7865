"""Batch systems, and requests that no machine could serve."""

import os
import subprocess
import sys

import ducc0
import pytest

from flatrec.cli import ranks
from flatrec.cli.main import run
from flatrec.errors import InputError

SMALL = ["--experiment=so", "--lmax=800"]


@pytest.mark.parametrize("more", [[], ["--sims=8", "--bins=2", "--workers=1"], ["--sims=8", "--bins=2"]])
def test_each_task_of_srun_does_its_own_patch_without_mpi(more, monkeypatch, tmp_path):
    def absent():
        raise InputError("MPI cannot be loaded.")

    monkeypatch.setattr(ranks, "_world", absent)
    for name in "SLURM_STEP_NUM_TASKS", "SLURM_NTASKS", "PMI_SIZE":
        monkeypatch.setenv(name, "4")
    monkeypatch.chdir(tmp_path)
    assert run(["simulate", *SMALL, "--size=32", "--pixel=10", "--out=sky"]) == 0
    assert run(["reconstruct", "sky/observed.fits", *SMALL, *more, "--out=patch"]) == 0
    assert (tmp_path / "patch/kappa.fits").exists()


@pytest.mark.skipif(ducc0.misc.available_hardware_threads() < 2, reason="there is one core")
def test_threads_overrule_omp_num_threads():
    code = (
        "import ducc0, flatrec as fr; experiment = fr.Experiment.preset('so', lmax=800);"
        "fr.Reconstructor(fr.Grid(32, 10), fr.Spectra.fiducial(), experiment, threads=2);"
        "print(ducc0.misc.thread_pool_size())"
    )
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    assert subprocess.check_output([sys.executable, "-c", code], env=environment, text=True).strip() == "2"


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["validate", "--sims=1000000000"], "limit of 1000000"),
        (["noise", "--lmax=1000000000"], "limit of 100000"),
        (["spectra", "--lmax=1000000"], "limit of 100000"),
        (["simulate", "--curved", "--accuracy=0"], "from 1e-12"),
    ],
)
def test_absurd_requests_are_refused(arguments, words, tmp_path, capsys):
    assert run([*arguments, f"--out={tmp_path / 'never'}"]) == 2
    assert words in capsys.readouterr().err
    assert not (tmp_path / "never").exists()
