"""Records: named, typed arrays that go to and from .npz files."""

import io
import zipfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, dataclass, fields
from pathlib import Path
from typing import Self

import numpy as np

from flatrec.arrays import Array
from flatrec.io.store.output import write_atomically

DAMAGED = (OSError, ValueError, EOFError, NotImplementedError, zipfile.BadZipFile)
"""How reading a missing or damaged .npz file fails: each array in it has a checksum."""


@dataclass(frozen=True)
class Record:
    """A frozen dataclass of arrays. Its fields' names are those in the files, so they are part of the format.

    Several records share a file if their names differ, and each is read back without the others.
    """

    @classmethod
    def of(cls, arrays: Mapping[str, Array]) -> Self:
        """Raises KeyError if a field that has no default is missing."""
        names = (item.name for item in fields(cls) if item.default is MISSING or item.name in arrays)
        return cls(**{name: arrays[name] for name in names})

    @classmethod
    def stack(cls, records: Sequence[Self]) -> Self:
        """With a leading axis over the records."""
        return cls(**{name: np.stack([getattr(each, name) for each in records]) for name in records[0].arrays})

    @property
    def arrays(self) -> dict[str, Array]:
        return {item.name: values for item in fields(self) if (values := getattr(self, item.name)) is not None}

    def map(self, function: Callable[[Array], Array]) -> Self:
        return type(self)(**{name: function(values) for name, values in self.arrays.items()})


def write_records(path: Path, records: Sequence[Record], **labels: str) -> None:
    arrays = {name: values for record in records for name, values in record.arrays.items()}
    assert len(arrays) == sum(len(record.arrays) for record in records), "Two records have a field of one name."
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays, **{name: np.array(text) for name, text in labels.items()})
    write_atomically(path, buffer.getvalue())


def read_arrays(path: Path, only: type[Record] | None = None) -> dict[str, Array]:
    """All the arrays of a file, or just those of one kind of record."""
    with path.open("rb") as file, np.load(file) as arrays:
        names = arrays.files if only is None else [item.name for item in fields(only) if item.name in arrays]
        return {name: arrays[name] for name in names}
