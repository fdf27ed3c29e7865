"""A report: one HTML file that holds its own plots, which are saved beside it too."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jinja2

from flatrec.io.store.output import write_atomically
from flatrec.options.declare import Settings
from flatrec.report.settings import those_with_a_part
from flatrec.version import FORMAT_VERSION, __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

REPORT = "report.html"


class Table(NamedTuple):
    """Text that is ready to show, in a page or in a terminal."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def lines(self) -> list[str]:
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        return [
            "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
            for row in (self.header, *self.rows)
        ]


@dataclass(frozen=True)
class Section:
    """A figure is saved as `name`.png."""

    name: str
    title: str
    text: str
    figure: "Figure | None" = None
    table: Table | None = None


@dataclass(frozen=True)
class About:
    """What a result says of itself. `lead` is its outcome in a sentence, and `notes` are what was assumed.

    inputs: the files that it came from, which writing it never replaces.
    passed: its verdict, if it has one.
    """

    title: str = ""
    lead: str = ""
    settings: Settings = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    inputs: tuple[Path, ...] = ()
    passed: bool | None = None


def write_report(path: Path, about: About, sections: Sequence[Section], images: Mapping[str, bytes]) -> None:
    for name, image in images.items():
        write_atomically(path.with_name(f"{name}.png"), image)
    settings = those_with_a_part(about.settings)
    page = render(
        "page.html",
        about=about,
        sections=sections,
        images={name: base64.b64encode(image).decode() for name, image in images.items()},
        settings={name: f"{x:.6g}" if isinstance(x, float) else x for name, x in settings.items()},
        version=__version__,
        format_version=FORMAT_VERSION,
    )
    write_atomically(path, page)


def render(template: str, **values: object) -> str:
    """All text is escaped: file names and labels stay text."""
    loader = jinja2.PackageLoader("flatrec.report")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.get_template(template).render(**values)
