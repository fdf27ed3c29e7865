"""Writing results: whole or not at all, never over an input, and stamped with the versions."""

import io
import json
import math
import os
import secrets
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import count
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np
from astropy.table import Table

from flatrec.arrays import Array
from flatrec.errors import FlatrecError, FlatrecWarning, InputError
from flatrec.io.store.ownership import is_foreign
from flatrec.io.tables.columns import require_known_format
from flatrec.io.text import PathLike, read_text
from flatrec.version import FORMAT_VERSION, __version__

SET_ASIDE = "set-aside"
"""The folder for whatever `overwrite` displaces and flatrec could not make again at once."""

_STAMP = {"flatrec_version": __version__, "format_version": FORMAT_VERSION}


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Replace `path` in one step, so that no reader ever sees part of it. Text is written as UTF-8."""
    path = Path(path)
    # Not from tempfile, whose files only their owner may read.
    partial = path.parent / f".flatrec-{secrets.token_hex(8)}.partial"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("xb") as file:
            file.write(content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise FlatrecError(_cannot_write(path, error)) from error
    finally:
        with suppress(OSError):
            partial.unlink()


def write_json(path: PathLike, mapping: Mapping[str, Any]) -> None:
    """Strict JSON: NaN and infinity become null."""
    write_atomically(path, json.dumps(_stamped(mapping), indent=2, ensure_ascii=False) + "\n")


def write_ecsv(path: PathLike, columns: Mapping[str, Array], *, meta: Mapping[str, Any]) -> None:
    """A table of one-dimensional columns, in full precision, for astropy or `read_table`."""
    text = io.StringIO()
    Table(dict(columns), meta=_stamped(meta)).write(text, format="ascii.ecsv")
    write_atomically(path, text.getvalue())


def read_ecsv(path: Path) -> tuple[dict[str, Array], dict[str, Any]]:
    """The columns and the header that `write_ecsv` was given."""
    try:
        table = Table.read(read_text(path).splitlines(), format="ascii.ecsv")
    except InputError:
        raise
    except ValueError as error:
        raise InputError(f"{path} is not a table that flatrec wrote, or is damaged ({error}).") from None
    return {name: np.array(np.ma.filled(table[name], "")) for name in table.colnames}, _unstamped(path, table.meta)


def read_json(path: Path) -> dict[str, Any]:
    """What `write_json` was given, with lists of numbers as arrays."""

    def restored(mapping: dict[str, Any]) -> dict[str, Any]:
        for key, value in mapping.items():
            if isinstance(value, list) and value and not isinstance(value[0], dict | str):
                array = np.array(value)
                mapping[key] = array.astype(float) if array.dtype == object else array  # null was NaN
        return mapping

    try:
        return _unstamped(path, json.loads(read_text(path), object_hook=restored))
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"{path} is not a file that flatrec wrote, or is damaged ({error}).") from None


def plain(value: Any) -> Any:
    """The same in JSON's types: numpy's are converted, NaN becomes None, and anything else its text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int) else str(value)


class Output:
    """A folder that is about to receive the files `names`.

    Make it before the work, to learn at once whether they can be written. Then `with output as staging:`
    gives a folder to write in, whose files move into place together if the block succeeds. With `overwrite`,
    those of `outdated` that were not written again then go, lest they be taken for part of the new results.
    Only flatrec's own files are ever replaced or removed: a user's file that is in the way is set aside.
    `renew` is `overwrite` for flatrec's files alone, and refuses a user's.
    """

    def __init__(
        self,
        folder: PathLike,
        names: Iterable[str],
        *,
        overwrite: bool,
        renew: bool = False,
        inputs: Iterable[PathLike] = (),
        outdated: Iterable[str] = (),
    ):
        self.folder = Path(folder)
        self._overwrite = overwrite
        self.renews = renew and not overwrite
        self._outdated = set(outdated) if overwrite or renew else set()
        # A table may be named as PATH:COLUMN.
        self._inputs = [Path(name) for path in inputs for name in (path, os.fspath(path).rsplit(":", 1)[0])]
        try:
            nearest = next(path for path in (self.folder, *self.folder.absolute().parents) if path.exists())
            if not nearest.is_dir():
                raise InputError(f"{nearest} is a file, so the results cannot go in it. Choose another --out.")
            self._require_free(names)
            # Only trying tells: permission bits say nothing of read-only disks or quotas.
            tempfile.TemporaryFile(dir=nearest).close()
        except OSError as error:
            raise InputError(_cannot_write(self.folder, error)) from error

    def __enter__(self) -> Path:
        self._created = [path for path in (self.folder, *self.folder.parents) if not path.exists()]
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._staging = Path(tempfile.mkdtemp(prefix=".flatrec-", suffix=".partial", dir=self.folder))
        except OSError as error:
            raise FlatrecError(_cannot_write(self.folder, error)) from error
        return self._staging

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        try:
            if error is None:
                self._publish()
        except OSError as failure:
            error = failure
        finally:
            shutil.rmtree(self._staging, ignore_errors=True)
            for folder in self._created:
                with suppress(OSError):
                    folder.rmdir()  # Only if it is still empty.
        if isinstance(error, FlatrecError) and str(self._staging) in str(error):
            raise type(error)(str(error).replace(str(self._staging), str(self.folder))) from error
        if isinstance(error, OSError) and not isinstance(error, BrokenPipeError):
            raise FlatrecError(_cannot_write(self.folder, error)) from error

    def _publish(self) -> None:
        names = [str(path.relative_to(self._staging)) for path in self._staging.rglob("*") if path.is_file()]
        # Again, for files that were not announced, or that another job wrote in the meantime.
        self._require_free(names)
        # Before any file moves, since an older release's plots are known by its report.
        existing = [name for name in {*names, *self._outdated} if (self.folder / name).is_file()]
        foreign = {name for name in existing if is_foreign(self.folder / name)}
        for name in names:
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        for name in sorted(foreign.intersection(names)):
            self._set_aside(self.folder / name)
        for name in names:
            (self._staging / name).replace(self.folder / name)
        outdated = sorted(
            name for name in set(existing) - set(names) - foreign if not self._is_input(self.folder / name)
        )
        for name in outdated:
            (self.folder / name).unlink()
        if outdated and self.renews:
            message = f"This run does not renew {', '.join(outdated)}. They would not match the rest, and are removed."
            warnings.warn(message, FlatrecWarning, 2)

    def _set_aside(self, path: Path) -> None:
        places = (self.folder / SET_ASIDE / f"{path.stem}.{number}{path.suffix}" for number in count(1))
        place = next(place for place in places if not place.exists())
        place.parent.mkdir(exist_ok=True)
        path.rename(place)
        warnings.warn(f"{path} was not written by flatrec, so it is kept as {place}.", FlatrecWarning, 2)

    def _is_input(self, path: Path) -> bool:
        return any(source.exists() and path.samefile(source) for source in self._inputs)

    def _require_free(self, names: Iterable[str]) -> None:
        taken = [path for name in names if (path := self.folder / name).exists()]
        for path in taken:
            if self._is_input(path):
                raise InputError(f"{path} is an input, and a result would replace it. Choose another --out.")
            if path.is_dir():
                raise InputError(f"{path} is a folder, where a result should go. Choose another --out.")
        if self.renews:
            taken = [path for path in taken if is_foreign(path)]
        if taken and not self._overwrite:
            raise InputError(f"{taken[0]} already exists. Choose another --out, or give --overwrite.")


def _stamped(mapping: Mapping[str, Any]) -> dict[str, Any]:
    return _STAMP | plain(mapping) | _STAMP


def _unstamped(path: Path, mapping: Mapping[str, Any]) -> dict[str, Any]:
    if "format_version" not in mapping:
        raise InputError(f"{path} was not written by flatrec. Name a folder of its results.")
    require_known_format(str(path), mapping["format_version"])
    return {key: value for key, value in mapping.items() if key not in _STAMP}


def _cannot_write(path: Path, error: OSError) -> str:
    return f"Cannot write {path}: {error.strerror or error}. Check the space and the permissions there."
