"""Room for the files that a campaign's workers share while it runs."""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_PREFIX = ".flatrec-scratch-"


@contextmanager
def scratch_in(folder: Path) -> Iterator[Path]:
    """A new folder within a campaign's own, which every worker can see. The caller holds that folder's lock.

    On NFS a file that is still mapped cannot be removed. What is left so, or by a kill, goes at the next run.
    """
    for left in folder.glob(f"{_PREFIX}*"):
        shutil.rmtree(left, ignore_errors=True)
    scratch = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=folder))
    try:
        yield scratch.absolute()
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
