"""Room for the files that a campaign's workers share while it runs."""

import pickle
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from flatrec.errors import FlatrecError

_PREFIX = ".flatrec-scratch-"
_MAPPED_BYTES = 100_000  # smaller arrays are not worth a file of their own


def clear_scratch(folder: Path) -> None:
    """On NFS a file that is still mapped cannot be removed. What is left so, or by a kill, goes at the next run."""
    for left in folder.glob(f"{_PREFIX}*"):
        shutil.rmtree(left, ignore_errors=True)


@contextmanager
def scratch_in(folder: Path) -> Iterator[Path]:
    """A new folder within a campaign's own, which every worker can see. The caller holds that folder's lock."""
    clear_scratch(folder)
    scratch = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=folder))
    try:
        yield scratch.absolute()
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def save_mapped(scratch: Path, value: object) -> None:
    """Pickle a value into a scratch folder, with each large array in a file of its own."""
    count = 0

    def inline(buffer: pickle.PickleBuffer) -> bool:
        nonlocal count
        if buffer.raw().nbytes < _MAPPED_BYTES:
            return True
        (scratch / f"{count:06}.bin").write_bytes(buffer.raw())
        count += 1
        return False

    try:
        (scratch / "value.pickle").write_bytes(pickle.dumps(value, protocol=5, buffer_callback=inline))
    except OSError as error:
        raise FlatrecError(f"Cannot write in {scratch.parent}: {error.strerror}. Check the space there.") from error


def load_mapped(scratch: Path) -> Any:
    """That value. Its large arrays are mapped, so that the processes of one machine share them until they write."""
    buffers = [np.memmap(path, mode="c") for path in sorted(scratch.glob("*.bin"))]
    return pickle.loads((scratch / "value.pickle").read_bytes(), buffers=buffers)
