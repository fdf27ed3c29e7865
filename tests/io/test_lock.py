import errno
import os
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from threading import Barrier

import filelock
import pytest

from flatrec.errors import FlatrecError, InputError
from flatrec.io.store import lock
from flatrec.io.store.lock import locked

fcntl = pytest.importorskip("fcntl")

HOLDER = """
import errno, fcntl, pathlib, socket, sys
folder, flock, node, how = sys.argv[1:]
def unsupported(*arguments):
    raise OSError(errno.ENOSYS, "Function not implemented")
if flock != "works":
    fcntl.flock = unsupported if flock == "missing" else lambda *arguments: None
socket.gethostname = lambda: node
import filelock
from flatrec.io.store import lock
lock.BEAT_SECONDS = 0.02
with lock.locked(pathlib.Path(folder)) if how == "locked" else filelock.SoftFileLock(folder + "/.lock"):
    print("in", flush=True)
    sys.stdin.read()
"""


@contextmanager
def killed_afterwards(folder, flock, node="another-node", how="locked"):
    command = [sys.executable, "-c", HOLDER, str(folder), flock, node, how]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            assert process.stdout.readline() == "in\n"
            yield
        finally:
            process.kill()


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.02)


def without_flock(monkeypatch, code=errno.ENOSYS):
    def unsupported(*arguments):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", unsupported)


def assert_busy(folder):
    with pytest.raises(InputError, match="Another run is at work in"), locked(folder):
        pass


def assert_free(folder):
    with locked(folder):
        assert len(list(folder.glob(".lock.*"))) == 1
    assert {path.name for path in folder.iterdir()} <= {".lock"}


def test_with_flock_a_killed_run_is_not_waited_for(tmp_path, monkeypatch):
    with killed_afterwards(tmp_path, "works", socket.gethostname()):
        assert_busy(tmp_path)
    monkeypatch.setattr(time, "sleep", lambda seconds: pytest.fail("it waited"))
    assert_free(tmp_path)


@pytest.mark.parametrize(("flock", "skew"), [("missing", -86400), ("missing", 86400), ("on each node alone", 0)])
def test_a_requeued_job_resumes_on_another_node(tmp_path, monkeypatch, flock, skew):
    if flock == "missing":
        without_flock(monkeypatch)
    clock = time.time
    monkeypatch.setattr(time, "time", lambda: clock() + skew)
    with killed_afterwards(tmp_path, flock):
        assert_busy(tmp_path)
    monkeypatch.setattr(lock, "PATIENCE_SECONDS", 0.1)
    assert_free(tmp_path)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, None])
def test_a_marker_left_by_filelock_is_passed(tmp_path, monkeypatch, code):
    (tmp_path / ".lock").write_text("4242\nanother-node\n")
    if code:
        without_flock(monkeypatch, code)
    assert_free(tmp_path)


def test_the_soft_lock_of_a_killed_run_is_passed(tmp_path, monkeypatch):
    with killed_afterwards(tmp_path, "missing", how="filelock"):
        assert (tmp_path / ".lock").exists()
    without_flock(monkeypatch)
    with locked(tmp_path):
        assert_busy(tmp_path)


def test_the_first_release_and_this_one_keep_each_other_out(tmp_path):
    with filelock.FileLock(tmp_path / ".lock"):
        assert_busy(tmp_path)
    with locked(tmp_path), pytest.raises(filelock.Timeout):
        filelock.FileLock(tmp_path / ".lock", blocking=False).acquire()


def test_of_runs_that_arrive_together_one_gets_in(tmp_path, monkeypatch):
    without_flock(monkeypatch)
    monkeypatch.setattr(lock, "PATIENCE_SECONDS", 0.5)
    (tmp_path / ".lock.1").write_text("dead")
    together = Barrier(6, timeout=60)

    def attempt(_):
        together.wait()
        try:
            with locked(tmp_path):
                together.wait()
                return True
        except InputError:
            together.wait()
            return False

    with ThreadPoolExecutor(6) as pool:
        assert sum(pool.map(attempt, range(6))) == 1


def test_a_run_that_was_taken_for_dead_says_so(tmp_path):
    with pytest.raises(FlatrecError, match="took over"), locked(tmp_path):
        (tmp_path / ".lock.1").rename(tmp_path / ".lock.2")
    assert (tmp_path / ".lock.2").exists()


def test_errors(tmp_path):
    with pytest.raises(PermissionError), locked(tmp_path / "new"):
        raise PermissionError
    assert_free(tmp_path / "new")
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="Cannot use the folder"), locked(tmp_path / "file"):
        pass
