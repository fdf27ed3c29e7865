"""A campaign's verdict as a result."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Self

from flatrec.io.store.output import read_json, write_json
from flatrec.io.store.records import Record
from flatrec.report.page import About, Section, Table
from flatrec.report.picture import Picture
from flatrec.report.result import Drawn, Files, Result
from flatrec.validation import delensing_report, report
from flatrec.validation.verdict import Summary


@dataclass(frozen=True)
class Validation(Result):
    """`summary` is what `flatrec validate` writes to summary.json, with numpy arrays for its lists."""

    MARK = "summary.json"

    summary: Summary
    _picture: Picture | None = field(repr=False)
    about: About = field(repr=False)

    @classmethod
    def of(cls, summary: Summary, picture: Picture | None, name: str) -> Self:
        about = About(f"Validation: {name}", summary["test"], summary["settings"], passed=summary["passed"])
        return cls(summary, picture, about)

    @property
    def passed(self) -> bool:
        return self.summary["passed"]

    def files(self) -> Files:
        return {self.MARK: partial(write_json, mapping=self.summary)}

    def drawn(self) -> list[Record | None]:
        return [self._picture]

    @classmethod
    def load(cls, folder: Path, drawn: Drawn) -> Self:
        summary = read_json(folder / cls.MARK)
        drawn = drawn.of_run(summary["settings"])
        plain = cls.of(summary, drawn.record(Picture), folder.resolve().name)
        return replace(plain, about=drawn.about(plain.about))

    def tables(self) -> list[Table]:
        return (delensing_report if self.summary["method"] == "delensing" else report).tables(self.summary)

    def sections(self) -> Iterator[Section]:
        drawing = delensing_report if self.summary["method"] == "delensing" else report
        return drawing.sections(self.summary, self._picture)
