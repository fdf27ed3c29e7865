"""A report: one HTML file that holds its own plots, which are saved beside it too."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from matplotlib.figure import Figure

from flatrec.filtering.model import Covariance
from flatrec.io.output import write_atomically
from flatrec.sky.grid import ARCMIN
from flatrec.version import FORMAT_VERSION, __version__

REPORT = "report.html"


class Table(NamedTuple):
    """Text that is ready to show, in a page or in a terminal."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Section:
    """A figure is saved as `name`.png."""

    name: str
    title: str
    text: str
    figure: Figure | None = None
    table: Table | None = None


def noise_sentence(covariance: Covariance) -> str:
    """The experiment as it is used, after presets, options and any ivar map."""
    experiment, parts = covariance.experiment, []
    for field in covariance.fields:
        first, last = experiment.range(field)
        l = np.arange(first, last + 1.0)
        depth = np.sqrt(experiment.noise(field, l, 0 * l).min()) / ARCMIN
        parts.append(f"{'TEB'[field]} {depth:.3g} (l = {first} to {last})")
    beam = f"{experiment.beam:g}′" if isinstance(experiment.beam, float) else "from a table"
    return f"Noise in µK·arcmin{'' if experiment.white else ', at its lowest'}: {', '.join(parts)}. Beam {beam}."


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=110)
    return buffer.getvalue()


def write_report(
    folder: Path,
    title: str,
    sections: Sequence[Section],
    *,
    lead: str,
    passed: bool | None = None,
    notes: Sequence[str] = (),
    settings: Mapping[str, Any],
) -> None:
    """All text is escaped: file names and labels stay text."""
    images = {section.name: png(section.figure) for section in sections if section.figure is not None}
    for name, image in images.items():
        write_atomically(folder / f"{name}.png", image)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("flatrec.report"), autoescape=True, undefined=jinja2.StrictUndefined
    )
    page = environment.get_template("page.html").render(
        title=title,
        lead=lead,
        passed=passed,
        notes=notes,
        sections=sections,
        images={name: base64.b64encode(image).decode() for name, image in images.items()},
        settings={name: f"{value:.6g}" if isinstance(value, float) else value for name, value in settings.items()},
        version=__version__,
        format_version=FORMAT_VERSION,
    )
    write_atomically(folder / REPORT, page)
