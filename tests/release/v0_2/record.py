"""Write the archive of what release 0.2.0 (commit 4ea512b) gives. It is not to be rewritten by later code.

mkdir ../release && git archive 4ea512b flatrec | tar -x -C ../release
PYTHONPATH=../release:. python -P tests/release/v0_2/record.py
"""

import contextlib
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

from tests.release.archive import pack, require_release
from tests.release.v0_2 import cases
from tests.release.v0_2.inputs import write_inputs

RELEASE_DIGEST = "3b9a9a4a3dd549b0"
LARGEST_PICTURE = 100_000  # bytes


def write_extended(name):
    """Keep the tables that more simulations give, but for the windows and the noise curves, which are long."""
    with TemporaryDirectory() as scratch:
        folder = Path(shutil.copytree(name, Path(scratch) / name))
        assert cases.run_case(name, folder, "--overwrite", sims=cases.MORE_SIMS) == 0, name
        Path("extended", name).mkdir(parents=True)
        for path in folder.glob("*.ecsv"):
            if path.name != "noise.ecsv" and not path.stem.endswith("windows"):
                shutil.copy(path, Path("extended", name))


def drop_large_pictures():
    """A tiled run's report.npz holds half a megabyte of picture, in the format that the small ones have too."""
    for path in Path().glob("*/report.npz"):
        if path.stat().st_size > LARGEST_PICTURE:
            path.unlink()


def main():
    require_release(RELEASE_DIGEST)
    with TemporaryDirectory() as root, contextlib.chdir(root):
        write_inputs()
        for name in cases.CASES:
            assert cases.run_case(name, name) == 0, name
        for name in cases.GROWING:
            write_extended(name)
        drop_large_pictures()
        pack(cases.VERSION)


if __name__ == "__main__":
    main()
