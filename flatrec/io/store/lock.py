"""One run at a time in a folder, on file systems with or without flock.

The kernel frees a flock when its process dies, but cluster file systems may lack flock or honour it on one node
only. So a run also keeps rewriting a file, `.lock.N`. A newcomer that finds one watches it: a change means a live
run, and none means a dead one. Only contents are compared, so the nodes' clocks need not agree.
"""

import socket
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import filelock

from flatrec.errors import FlatrecError, InputError

BEAT_SECONDS = 1.0
PATIENCE_SECONDS = 30.0
"""How long a heartbeat must stand still to count as dead: well above the stalls of a busy file system."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Make the folder if need be, and keep other runs out of it. Raises InputError if one is at work there."""
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            # Without flock, filelock falls back on a marker that outlives a killed job. Any such is passed over.
            if flock := _has_flock(folder):
                stack.enter_context(filelock.FileLock(folder / ".lock", blocking=False))
            heartbeat = _Heartbeat(folder, flock=flock)
        except filelock.Timeout:
            raise _busy(folder) from None
        except OSError as error:
            raise InputError(f"Cannot use the folder {folder}: {error.strerror}. Choose another.") from error
        stack.callback(heartbeat.stop)
        yield
        if heartbeat.lost():
            raise FlatrecError(
                f"Another run took over {folder} while this one stood still, so its results may be mixed. "
                "Run the same command again once that one has finished."
            )


class _Heartbeat:
    """A claim on a folder, renewed by a thread until it is stopped."""

    def __init__(self, folder: Path, *, flock: bool):
        place = f"{socket.gethostname()} {'flock' if flock else 'none'} ".encode(errors="replace")
        self._name = place + uuid.uuid4().hex.encode()
        self._path = _claim(folder, self._name, proven_dead=place if flock else None)
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._beat, name="flatrec-heartbeat", daemon=True)
        self._thread.start()

    def lost(self) -> bool:
        try:
            return not self._path.read_bytes().startswith(self._name)
        except OSError as error:
            return isinstance(error, FileNotFoundError)

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()
        if not self.lost():
            with suppress(OSError):
                self._path.unlink()

    def _beat(self) -> None:
        count = 0
        while not self._stopped.wait(BEAT_SECONDS):
            count += 1
            # NFS shows a write to other nodes once the file is closed. A beat that fails is made up by the next.
            with suppress(OSError), self._path.open("r+b") as file:
                if file.read().startswith(self._name):
                    file.seek(len(self._name))
                    file.write(b" %d" % count)


def _claim(folder: Path, name: bytes, proven_dead: bytes | None) -> Path:
    """Create the next heartbeat file, once every earlier one is dead.

    Those that start with `proven_dead` need no watching: their runs held the flock, on this node, that we now hold.
    """
    found = _heartbeats(folder)
    deadline = time.monotonic() + PATIENCE_SECONDS
    while time.monotonic() < deadline and not all(
        proven_dead and text.startswith(proven_dead) for text in found.values()
    ):
        time.sleep(BEAT_SECONDS / 4)
        now = _heartbeats(folder)
        if not now.items() <= found.items():
            raise _busy(folder)
        found = now
    # Runs that arrive together choose the same number, and only one can create the file.
    number = max(found, default=0) + 1
    path = folder / f".lock.{number}"
    try:
        with path.open("xb") as file:
            file.write(name)
    except FileExistsError:
        raise _busy(folder) from None
    if not _heartbeats(folder).items() <= (found | {number: name}).items():
        path.unlink(missing_ok=True)
        raise _busy(folder)
    for dead in found:
        with suppress(OSError):
            (folder / f".lock.{dead}").unlink()
    return path


def _heartbeats(folder: Path) -> dict[int, bytes]:
    found = {}
    for path in folder.glob(".lock.*"):
        with suppress(FileNotFoundError, ValueError):
            found[int(path.suffix[1:])] = path.read_bytes()
    return found


def _has_flock(folder: Path) -> bool:
    if sys.platform == "win32":
        return True  # filelock has Windows' own locks, which are also freed with their process
    import fcntl

    with tempfile.TemporaryFile(dir=folder, prefix=".probe") as probe:
        try:
            fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _busy(folder: Path) -> InputError:
    return InputError(f"Another run is at work in {folder}. Wait for it, or choose another folder.")
