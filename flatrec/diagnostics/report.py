"""A check of maps as a result."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Self

from flatrec.diagnostics import plots
from flatrec.diagnostics.result import Diagnosis, Finding, Fit, Source
from flatrec.io.output import read_json, write_json
from flatrec.options.declare import Settings
from flatrec.report.page import About, Section, Table
from flatrec.report.result import Drawn, Files, Result

_MOST_LISTED = 50
_FIGURES = (
    ("spectra", "Spectra", plots.spectra_figure, "Both have the beam, the noise and the footprint in them."),
    ("bands", "By band", plots.bands_figure, "The maps' spectra less the model's."),
    ("directions", "By direction", plots.directions_figure, "The same by the angle of l: 0° is along RA."),
    ("depth", "Depth", plots.depth_figure, "The small-scale power in tiles, and what the stated depth predicts."),
)


@dataclass(frozen=True)
class Check(Result):
    """Maps against their model. It has `passed` if there are no findings.

    findings: each with its `kind`, its `message`, the options that are its `remedy`, and the factors by which it
        multiplies the lensing `response` and `noise` power.
    fits: "gain", "efficiency", "angle" (degrees), "beam" (FWHM in arcmin), "noise_t" and "noise_p" (µK·arcmin), as far
        as the maps constrain them; each with its `value`, `error` and `stated` value.
    sources: each with its `row`, `column`, `ra`, `dec`, `peak` in µK, `significance` and `flux` in Jy at 150 GHz.
    """

    MARK = "check.json"
    OPTIONAL = (*(f"{name}.png" for name, *_ in _FIGURES), "sources.png")

    _diagnosis: Diagnosis = field(repr=False)
    about: About

    @classmethod
    def of(cls, diagnosis: Diagnosis, settings: Settings, notes: tuple[str, ...], inputs: tuple[Path, ...]) -> Self:
        lead = f"The maps agree with their description, over an effective {diagnosis.area:.3g} deg²."
        if diagnosis.findings:
            lead = " ".join(finding.message for finding in diagnosis.findings)
        elif not diagnosis.bands:
            lead = "No fault was found, but the maps are too small or too broken up for their spectra to be tested."
        return cls(
            diagnosis, About(f"Check of {settings['maps']}", lead, settings, notes, inputs, not diagnosis.findings)
        )

    @property
    def passed(self) -> bool:
        return not self.findings

    @property
    def findings(self) -> tuple[Finding, ...]:
        return self._diagnosis.findings

    @property
    def fits(self) -> dict[str, Fit]:
        return self._diagnosis.fits

    @property
    def sources(self) -> tuple[Source, ...]:
        return self._diagnosis.sources

    def files(self) -> Files:
        content = {"passed": self.passed, **self._diagnosis.to_json(), "settings": self.about.settings}
        return {self.MARK: partial(write_json, mapping=content)}

    @classmethod
    def load(cls, folder: Path, drawn: Drawn) -> Self:
        stored = read_json(folder / cls.MARK)
        notes = drawn.of_run(stored["settings"]).about(About()).notes
        return cls.of(Diagnosis.from_json(stored), stored["settings"], notes, ())

    def tables(self) -> list[Table]:
        return [Table(plots.FIT_COLUMNS, plots.fit_rows(self._diagnosis))] if self.fits else []

    def sections(self) -> Iterator[Section]:
        for table in self.tables():
            text = "All are fitted at once. The errors allow for a sky that differs a little from the fiducial one."
            yield Section("fits", "Fits", text, table=table)
        for name, title, draw, text in _FIGURES:
            if (figure := draw(self._diagnosis)) is not None:
                yield Section(name, title, text, figure)
        if self.sources:
            table = Table(plots.SOURCE_COLUMNS, plots.source_rows(self._diagnosis)[:_MOST_LISTED])
            text = f"Peaks above 6σ: {len(self.sources)}. A larger circle is a more significant one."
            yield Section("sources", "Sources", text, plots.sources_figure(self._diagnosis), table)
