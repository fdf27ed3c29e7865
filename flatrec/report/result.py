"""The base of every result: plain data that can be pickled, written, read back and drawn."""

import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Self, TypeVar

from flatrec.arrays import Array
from flatrec.errors import InputError, unknown
from flatrec.io.store.output import Output, plain
from flatrec.io.store.records import DAMAGED, Record, read_arrays, write_records
from flatrec.options.declare import Settings
from flatrec.options.kinds import FilePath
from flatrec.report.page import REPORT, About, Section, Table, render, write_report
from flatrec.report.plots import png
from flatrec.version import FORMAT_VERSION

if TYPE_CHECKING:
    from matplotlib.figure import Figure

R = TypeVar("R", bound=Record)
Files = dict[str, Callable[[Path], None]]
"""By its name, the function that writes each file of a result."""

DRAWN = "report.npz"


@dataclass(frozen=True)
class Drawn:
    """What a report shows beyond the result's own files, as report.npz holds it. It may be missing."""

    kind: str
    told: dict
    arrays: dict[str, Array]

    @classmethod
    def read(cls, folder: Path) -> Self:
        with suppress(*DAMAGED, KeyError):
            arrays = read_arrays(folder / DRAWN)
            return cls(str(arrays["kind"]), json.loads(str(arrays["about"])), arrays)
        return cls("", {}, {})

    def of_run(self, settings: Settings) -> Self:
        """Nothing, if it was left by a run with other settings."""
        return self if self.told.get("settings") == settings else type(self)("", {}, {})

    def about(self, default: About) -> About:
        told = {name: self.told[name] for name in ("title", "lead") if name in self.told}
        return replace(default, **told, notes=tuple(self.told.get("notes", ())))

    def record(self, kind: type[R]) -> R | None:
        with suppress(KeyError):
            return kind.of(self.arrays)
        return None


class Result(ABC):
    """A subclass names its files and the sections of its report, and loads itself from the former."""

    MARK: ClassVar[str]
    """The file by which `flatrec.read` knows this kind of result."""

    OPTIONAL: ClassVar[tuple[str, ...]] = ()
    """Files that only some runs write. Overwriting clears them, lest they be taken for part of the new result."""

    about: About

    @abstractmethod
    def files(self) -> Files: ...

    @abstractmethod
    def sections(self) -> Iterable[Section]: ...

    @classmethod
    @abstractmethod
    def load(cls, folder: Path, drawn: Drawn) -> Self: ...

    def tables(self) -> Sequence[Table]:
        """Its summary, for a terminal or a notebook."""
        return ()

    def drawn(self) -> Sequence[Record | None]:
        """What `sections` needs that is in none of its `files`."""
        return ()

    def write(self, folder: FilePath, *, overwrite: bool = False) -> None:
        """The files and the report that the command writes. `flatrec.read` gives the result back."""
        names = [*self.files(), REPORT]
        self.publish(Output(folder, names, overwrite=overwrite, inputs=self.about.inputs, outdated=self.OPTIONAL))

    def publish(
        self,
        output: Output,
        *,
        notes: Iterable[str] = (),
        without: Collection[str] = (),
        progress: Callable[[int, int], None] | None = None,
    ) -> list[str]:
        """Write all together or not at all, with more `notes` in the report. Returns the files' names."""
        files = {name: write for name, write in self.files().items() if name not in without}
        with output as staging:
            for done, (name, write) in enumerate(files.items(), 1):
                write(staging / name)
                if progress is not None:
                    progress(done, len(files))
            if REPORT in without:
                return list(files)
            sections = list(self.sections())
            # Before the notes are read, since drawing may warn.
            images = {section.name: png(section.figure) for section in sections if section.figure is not None}
            about = replace(self.about, notes=tuple(dict.fromkeys([*self.about.notes, *notes])))
            write_report(staging / REPORT, about, sections, images)
            told = {name: getattr(about, name) for name in ("title", "lead", "settings", "notes")}
            labels = {"kind": type(self).__name__, "format_version": str(FORMAT_VERSION)}
            write_records(staging / DRAWN, list(filter(None, self.drawn())), about=json.dumps(plain(told)), **labels)
        return [*files, REPORT]

    def plot(self, name: str | None = None) -> "Figure":
        """A matplotlib figure from its report: the first, or the one that is saved as `name`.png."""
        names = []
        for section in self.sections():
            if section.figure is not None:
                if name in (None, section.name):
                    return section.figure
                names.append(section.name)
        raise unknown("plot", name, names) if name else InputError("This result has nothing to draw.")

    def __str__(self) -> str:
        verdict = {None: "", True: "Passed. ", False: "Failed. "}[self.about.passed]
        tables = ["\n".join(table.lines()) for table in self.tables()]
        return "\n".join(filter(None, [self.about.title, verdict + self.about.lead, *tables]))

    def _repr_html_(self) -> str:
        return render("summary.html", about=self.about, tables=self.tables())
