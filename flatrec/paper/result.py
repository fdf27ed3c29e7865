"""The paper's claims and curves as a result."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Self

import numpy as np

from flatrec.io.store.output import read_ecsv, write_ecsv
from flatrec.options.declare import Settings
from flatrec.paper.claims import Claim, claims
from flatrec.paper.curves import PaperCurves, paper_curves
from flatrec.paper.report import figures
from flatrec.report.page import About, Section, Table
from flatrec.report.result import Drawn, Files, Result
from flatrec.sky.spectra import Spectra

_KINDS = {"N0": "n0", "N1": "n1", "N0fine": "refined"}


def redraw_paper(spectra: Spectra | None = None, *, progress: Callable[[int, int], None] | None = None) -> "Paper":
    """The figures of arXiv:2101.12193, and its numerical claims beside flatrec's values; about a minute."""
    spectra = spectra or Spectra.fiducial()
    curves = paper_curves(spectra, progress or (lambda done, total: None))
    return Paper.of(claims(curves), curves, {"spectra": repr(spectra)})


@dataclass(frozen=True)
class Paper(Result):
    """Each of the `claims` has its `text`, the `paper`'s value, `ours`, and whether it `agrees`."""

    MARK = "claims.ecsv"
    FILES = (MARK, "curves.ecsv")

    claims: Sequence[Claim]
    _curves: PaperCurves = field(repr=False)
    about: About = field(repr=False)

    @classmethod
    def of(cls, checked: Sequence[Claim], curves: PaperCurves, settings: Settings) -> Self:
        title = "Quadratic estimators for CMB weak lensing (arXiv:2101.12193), redrawn"
        agreeing = sum(claim.agrees for claim in checked)
        lead = f"{agreeing} of the paper's {len(checked)} numerical claims agree with flatrec."
        return cls(checked, curves, About(title, lead, settings))

    def files(self) -> Files:
        meta = {"settings": self.about.settings}
        listed = {
            name: np.array([getattr(claim, name) for claim in self.claims]) for name in (*Claim._fields, "agrees")
        }
        curves = {
            f"{kind}_{estimator}_{experiment}": values
            for kind, group in _KINDS.items()
            for (experiment, estimator), values in getattr(self._curves, group).items()
        }
        curves = {"L": self._curves.L, **curves, "signal": self._curves.signal}
        return {
            self.FILES[0]: partial(write_ecsv, columns=listed, meta=meta),
            self.FILES[1]: partial(write_ecsv, columns=curves, meta={"unit": "raw C_L^phiphi"} | meta),
        }

    @classmethod
    def load(cls, folder: Path, drawn: Drawn) -> Self:
        (listed, meta), (columns, _) = (read_ecsv(folder / name) for name in cls.FILES)
        L = columns.pop("L")
        curves = PaperCurves(L, columns.pop("signal", np.full(L.shape, np.nan)), {}, {}, {})
        for name, values in columns.items():
            kind, estimator, experiment = name.split("_")
            getattr(curves, _KINDS[kind])[experiment, estimator] = values
        rows = zip(*(listed[name].tolist() for name in Claim._fields), strict=True)
        return cls.of([Claim(*row) for row in rows], curves, meta["settings"])

    def tables(self) -> list[Table]:
        rows = [
            [c.text, c.paper, f"{c.ours:.{4 if c.ours > 999 else 3}g} {c.unit}", "agrees" if c.agrees else "DISAGREES"]
            for c in self.claims
        ]
        return [Table(["Claim", "Paper", "flatrec", ""], rows)]

    def sections(self) -> Iterator[Section]:
        text = (
            "A figure given as “about x %” agrees if ours is within one percentage point; claims.ecsv has the range "
            "taken for each claim in words. The paper states neither its lmin nor its cosmology: here lmin is 30."
        )
        yield Section("claims", "The claims", text, table=self.tables()[0])
        yield from figures(self._curves)
