"""A campaign's folder: its settings, a lock, and one file for each finished task."""

import io
import json
import os
import zipfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import filelock
import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecError, InputError
from flatrec.io.output import write_atomically, write_json
from flatrec.version import FORMAT_VERSION

Result = dict[str, Array]

MANIFEST = "campaign.json"


class Store:
    """The results of tasks, by name."""

    def __init__(self, folder: Path):
        self._folder = folder

    def load(self, task: str) -> Result | None:
        """None if the task was never finished, or its file is damaged: each array has a checksum."""
        try:
            with (self._folder / f"{task}.npz").open("rb") as file, np.load(file) as arrays:
                result = dict(arrays)
        except (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile):
            return None
        return result if str(result.pop("task", "")) == task else None

    def __getitem__(self, task: str) -> Result:
        result = self.load(task)
        if result is None:
            raise FlatrecError(f"The result {task} in {self._folder} was lost. Run the same command to redo it.")
        return result

    def stacked(self, tasks: Sequence[str], *, without: Collection[str] = ()) -> Result:
        """Each array of these tasks with a leading axis over them. Leave map-sized ones out by name."""
        stacks: Result = {}
        for row, task in enumerate(tasks):
            for name, values in self[task].items():
                if name not in without:
                    stacks.setdefault(name, np.empty((len(tasks), *values.shape), values.dtype))[row] = values
        return stacks

    def save(self, task: str, result: Result) -> None:
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, **result, task=np.array(task))
        try:
            write_atomically(self._folder / f"{task}.npz", buffer.getvalue())
        except FlatrecError as error:
            raise type(error)(f"{error} Finished simulations are kept: the same command resumes.") from error


@contextmanager
def open_store(
    folder: str | os.PathLike[str] | None, settings: Mapping[str, Any], *, overwrite: bool = False
) -> Iterator[Store]:
    """The store of a campaign with these settings, locked against other runs; a temporary one for None.

    A folder with other settings is refused, or emptied of its results with `overwrite`.
    """
    if folder is None:
        with TemporaryDirectory(prefix="flatrec-") as scratch:
            yield Store(Path(scratch))
        return
    folder = Path(folder)
    results = folder / "results"
    lock = filelock.FileLock(folder / ".lock", blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"Another run is at work in {folder}. Wait for it, or choose another folder.") from None
    except OSError as error:
        raise InputError(f"Cannot use the folder {folder}: {error.strerror}. Choose another.") from error
    try:
        if conflict := _conflict(folder, json.loads(json.dumps(dict(settings)))):
            if not overwrite:
                raise InputError(f"{folder} {conflict}. Choose another folder, or start afresh with --overwrite.")
            # Only flatrec's own files go, and before the manifest changes, lest a kill leave them mislabelled.
            for path in results.glob("*.npz"):
                path.unlink()
        write_json(folder / MANIFEST, {"settings": dict(settings)})
        results.mkdir(exist_ok=True)
        yield Store(results)
    finally:
        lock.release()


def _conflict(folder: Path, settings: dict[str, Any]) -> str | None:
    """Why the results in the folder cannot be extended with these settings."""
    if not (folder / MANIFEST).exists():
        return f"holds results but no {MANIFEST}" if any((folder / "results").glob("*.npz")) else None
    try:
        manifest = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        newer, old = manifest["format_version"] > FORMAT_VERSION, dict(manifest["settings"])
    except (OSError, ValueError, KeyError, TypeError):
        return f"has a {MANIFEST} that cannot be read"
    if newer:
        return f"was made by a newer flatrec, in format {manifest['format_version']}"
    changes = [
        f"{name} was {old.get(name, 'not set')} and is now {settings.get(name, 'not set')}"
        for name in sorted(old.keys() | settings.keys())
        if old.get(name) != settings.get(name)
    ]
    return f"was made with other settings: {'; '.join(changes)}" if changes else None
