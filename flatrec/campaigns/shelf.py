"""Where a folder keeps the campaigns that `overwrite` has displaced, so that no finished simulation is ever lost.

Each is a campaign's folder in its own right: set-aside/N, with its campaign.json and its results. Results move one at a
time, and only between folders whose manifests agree. So a kill at any moment leaves each of them rightly labelled.
"""

import re
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path

from flatrec.errors import FlatrecError
from flatrec.io.store.output import SET_ASIDE, write_atomically

MANIFEST = "campaign.json"
RESULTS = "results"

_TASK_FILE = re.compile(r"[a-z][a-z0-9-]*-\d+\.npz")


def result_files(folder: Path) -> list[Path]:
    """Those of a campaign's tasks. Any other file among them is the user's."""
    named = [path for path in sorted((folder / RESULTS).glob("*.npz")) if _TASK_FILE.fullmatch(path.name)]
    return [path for path in named if not _lacks_label(path)]


def shelved(folder: Path) -> Iterator[Path]:
    """The campaigns that have been set aside in this folder."""
    for manifest in sorted((folder / SET_ASIDE).glob(f"*/{MANIFEST}")):
        yield manifest.parent


def set_aside(folder: Path) -> Path:
    """Move the folder's campaign to a new place on its shelf, which is returned."""
    places = (folder / SET_ASIDE / str(number) for number in count(1))
    place = next(place for place in places if not place.exists())
    if (folder / MANIFEST).exists():
        write_atomically(place / MANIFEST, (folder / MANIFEST).read_bytes())
    _move_results(folder, place)
    return place


def take_up(place: Path, folder: Path) -> int:
    """Bring back the results at a place on the shelf, whose settings the folder must have. Returns their number."""
    moved = _move_results(place, folder)
    if not result_files(place):
        with suppress(OSError):
            (place / MANIFEST).unlink()
            for empty in place / RESULTS, place, place.parent:
                empty.rmdir()
    return moved


def describe_results(folder: Path) -> str:
    files = result_files(folder)
    megabytes = sum(path.stat().st_size for path in files) / 1e6
    size = f"{megabytes / 1000:.1f} GB" if megabytes >= 1000 else f"{megabytes:.3g} MB"
    return f"{len(files)} finished task(s), {size}"


def _move_results(source: Path, target: Path) -> int:
    """A result that the target already has stays where it is."""
    moved = 0
    try:
        (target / RESULTS).mkdir(parents=True, exist_ok=True)
        for path in result_files(source):
            if not (target / RESULTS / path.name).exists():
                path.rename(target / RESULTS / path.name)
                moved += 1
    except OSError as error:
        raise FlatrecError(
            f"Cannot move the results in {source} to {target}: {error.strerror}. None is lost. "
            "Check the permissions there, and run the same command again."
        ) from error
    return moved


def _lacks_label(path: Path) -> bool:
    """A file that cannot be read now may be a sound result, so it stays with its own campaign."""
    with suppress(OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return "task.npy" not in archive.namelist()
    return False
