"""A campaign gives one result wherever it runs, and survives whatever stops it."""

import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import psutil
import pytest

import flatrec as fr
from flatrec.cli.main import run

SETTINGS = {"lmax": 800, "size": 96, "pixel": 8, "estimator": "tt", "bins": 3, "sims": 40, "n2": "allowed"}
ARGUMENTS = ["validate", "--no-curl", *(f"--{name}={value}" for name, value in SETTINGS.items())]


def validate(**more):
    return fr.validate(**SETTINGS | {"curl": False, "workers": 1} | more).summary["estimators"]["tt"]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    return folder, validate(folder=folder)


def assert_same(entry, finished):
    # The lensing is done in single precision, whose rounding differs with the FFT plans of each process.
    for name in "auto", "auto_error", "response", "n0", "n1":
        np.testing.assert_allclose(entry[name], finished[1][name], rtol=1e-6)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())["estimators"]["tt"]


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in (folder / "results").glob("*.npz")}


def started(folder, workers=2):
    """A campaign that is under way, in a process group of its own, as a shell would start it."""
    command = [sys.executable, "-m", "flatrec", *ARGUMENTS, "--sims=5000", f"--workers={workers}", f"--out={folder}"]
    process = subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    deadline = time.monotonic() + 200
    while len(stamps(folder)) < 8:
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return process


def assert_resumes(folder, finished):
    before = stamps(folder)
    assert_same(validate(folder=folder), finished)
    assert before.items() <= stamps(folder).items()


def test_two_workers_and_any_executor_give_the_same(finished):
    assert_same(validate(workers=2), finished)
    with ThreadPoolExecutor(2) as executor:
        assert_same(validate(executor=executor), finished)


@pytest.mark.slow
def test_three_mpi_ranks_give_the_same(finished, tmp_path):
    pytest.importorskip("mpi4py")
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if mpiexec is None:
        pytest.skip("there is no mpiexec")
    command = [mpiexec, "-n", "3", sys.executable, "-m", "flatrec", *ARGUMENTS, f"--out={tmp_path}"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, check=True, stdin=subprocess.DEVNULL)
    assert done.stdout.count("PASSED") == 1
    assert_same(summary(tmp_path), finished)


@pytest.mark.slow
def test_a_killed_campaign_leaves_no_worker_and_resumes(finished, tmp_path):
    with started(tmp_path) as process:
        workers = psutil.Process(process.pid).children()
        with pytest.raises(fr.InputError, match="Another run is at work"):
            validate(folder=tmp_path)
        process.kill()
        process.communicate(timeout=60)  # returns only when the workers, which share the pipe, are gone
    assert workers
    assert_resumes(tmp_path, finished)


@pytest.mark.slow
def test_ctrl_c_stops_quietly_and_resumes(finished, tmp_path):
    with started(tmp_path) as process:
        os.killpg(process.pid, signal.SIGINT)
        _, errors = process.communicate(timeout=60)
    assert process.returncode == 130
    assert "the same command resumes" in errors
    assert "Traceback" not in errors
    assert_resumes(tmp_path, finished)


@pytest.mark.slow
def test_a_dead_worker_ends_in_a_message(finished, tmp_path):
    with started(tmp_path) as process:
        max(psutil.Process(process.pid).children(), key=lambda child: child.memory_info().rss).kill()
        _, errors = process.communicate(timeout=60)
    assert process.returncode == 1
    assert "A worker died" in errors
    assert "Traceback" not in errors
    assert_resumes(tmp_path, finished)


def test_damaged_results_are_redone_and_no_others(finished, tmp_path):
    folder = Path(shutil.copytree(finished[0], tmp_path / "copy"))
    cut, flipped, misplaced, source = (folder / f"results/sky-00000{number}.npz" for number in range(4))
    cut.write_bytes(cut.read_bytes()[:300])
    flipped.write_bytes(bytes(byte ^ (at == 200) for at, byte in enumerate(flipped.read_bytes())))
    shutil.copy(source, misplaced)
    before = stamps(folder)
    assert_same(validate(folder=folder), finished)
    assert {name for name, _ in stamps(folder).items() - before.items()} == {cut.name, flipped.name, misplaced.name}


def test_a_full_disk_ends_in_a_message(finished, tmp_path, monkeypatch, capsys):
    def sync(_):
        if len(stamps(tmp_path)) >= 5:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        assert run([*ARGUMENTS, "--workers=1", f"--out={tmp_path}"]) == 1
    assert "No space left" in capsys.readouterr().err
    assert len(list((tmp_path / "results").iterdir())) == 5
    assert_resumes(tmp_path, finished)


@pytest.mark.filterwarnings("ignore:The verdict on tt says little")
def test_a_campaign_extends_and_refuses_other_settings(finished, tmp_path):
    validate(folder=tmp_path, sims=10)
    before = stamps(tmp_path)
    with pytest.raises(fr.InputError, match="lmax was 800 and is now 900"):
        validate(folder=tmp_path, lmax=900)
    assert stamps(tmp_path) == before
    assert_resumes(tmp_path, finished)
    assert not np.allclose(
        validate(folder=tmp_path, sims=10, seed=1, overwrite=True)["response"], finished[1]["response"]
    )
    assert len(stamps(tmp_path)) == len(before)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "campaign.json").write_text('{"format_version": 99, "settings": {}}')
    with pytest.raises(fr.InputError, match="newer flatrec"):
        validate(folder=tmp_path)
