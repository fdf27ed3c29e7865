"""The archives in stored/: how what a release wrote is packed and unpacked, and the tasks of its campaigns."""

import hashlib
import tarfile
from pathlib import Path

import numpy as np
from astropy.io import fits

import flatrec as fr

# A campaign knows the user's simulations by their sizes and dates, so every file gets this one.
DATE = 1_700_000_000

_STORED = Path(__file__).resolve().parent / "stored"


def require_release(digest):
    """Stop unless the flatrec in use has the source of this digest."""
    package = Path(fr.__file__).parent
    source = b"".join(path.read_bytes() for path in sorted(package.rglob("*.py")))
    if hashlib.sha256(source).hexdigest()[:16] != digest:
        raise SystemExit(f"{package} is not the release. Put its export first on PYTHONPATH.")


def copy_in_single(source, target, planes=...):
    """Single precision halves a map's share of the archive."""
    data, header = fits.getdata(source, header=True)
    fits.writeto(target, data[planes if data.ndim == 3 else ...].astype(np.float32), header)


def pack(version):
    """Pack the working directory, less reports and plots."""
    # Files of one name are alike, and compress best side by side.
    files = sorted((path for path in Path().rglob("*") if path.is_file()), key=lambda path: (path.name, path))
    with tarfile.open(_STORED / f"{version}.tar.xz", "w:xz", preset=9) as tar:
        for path in files:
            if path.suffix not in (".png", ".html") and path.name != ".lock":
                assert str(Path.cwd()).encode() not in path.read_bytes(), path
                entry = tarfile.TarInfo(path.as_posix())
                entry.size = path.stat().st_size
                entry.mtime = DATE
                with path.open("rb") as file:
                    tar.addfile(entry, file)


def unpack(version, folder):
    with tarfile.open(_STORED / f"{version}.tar.xz") as archive:
        archive.extraction_filter = getattr(tarfile, "data_filter", None)  # absent before Python 3.11.4
        archive.extractall(folder)
    return folder


def tasks(folder):
    """Each task's file, with all that would show that it was written again."""
    return {path: (path.stat().st_mtime_ns, path.read_bytes()) for path in sorted(folder.rglob("results/*.npz"))}
