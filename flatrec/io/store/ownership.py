"""Whether a file with the name of a result is flatrec's, or is the user's and must be kept."""

import base64
import re
import zipfile
from contextlib import suppress
from pathlib import Path

_STAMP = re.compile(rb'FLATREC =|flatrec_version|content="flatrec |Software\0flatrec|^# flatrec format ')
_STAMPED_KINDS = (".fits", ".ecsv", ".json", ".html", ".png", ".npz", ".toml")
_HEAD_BYTES = 1_000_000  # an ECSV file lists its columns before its stamp, and has one for each bin


def is_foreign(path: Path) -> bool:
    """True if flatrec stamps files of this kind, and this one has no stamp."""
    if path.suffix not in _STAMPED_KINDS:
        return False
    with suppress(OSError, zipfile.BadZipFile):
        if path.suffix == ".npz":
            with zipfile.ZipFile(path) as archive:
                return "format_version.npy" not in archive.namelist()
        with path.open("rb") as file:
            if _STAMP.search(file.read(_HEAD_BYTES)):
                return False
        if path.name.endswith(".sacc.fits"):
            # Releases up to 0.2 named themselves only in its metadata, which come last.
            return b"TTYPE1  = 'flatrec '" not in path.read_bytes()
        if path.suffix == ".png":
            return not _is_in_report(path)
    return True


def _is_in_report(plot: Path) -> bool:
    """Releases up to 0.2 did not stamp their plots, but the report beside them holds a copy of each."""
    report = plot.with_name("report.html")
    return not is_foreign(report) and base64.b64encode(plot.read_bytes()) in report.read_bytes()
