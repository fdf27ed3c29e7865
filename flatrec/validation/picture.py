"""The true and the reconstructed convergence of one sky, small enough for a report."""

from dataclasses import dataclass

import numpy as np

from flatrec.arrays import Array
from flatrec.domain.base import Domain
from flatrec.io.store.records import Record
from flatrec.quadratic.normalisation import wiener_gain
from flatrec.report.picture import Picture
from flatrec.report.plots import label, symbol
from flatrec.solvers.analysis import Analysis

_MOST_PIXELS = 512


@dataclass(frozen=True)
class Comparison(Record):
    truth: Array
    estimate: Array
    pixel: Array

    def titled(self, estimator: str) -> Picture:
        titles = np.array([f"input {symbol(estimator)}", f"{label(estimator)} estimate"])
        return Picture(titles, np.stack([self.truth, self.estimate]), self.pixel)


def compared(analysis: Analysis, n0: Array, phi: Array, estimate: Array) -> Comparison:
    """From the modes of the true φ and of an estimate, both through the Wiener filter for its `n0`."""
    out, footprint = analysis.out, analysis.footprint
    gain = out.l**2 / 2 * wiener_gain(analysis.signal, out, n0)
    maps = footprint.crop(out.synthesise(np.stack([gain * out.take(phi), gain * estimate])))
    corner = np.where(footprint.seen, maps, np.nan)[:, :_MOST_PIXELS, :_MOST_PIXELS].astype(np.float32)
    return Comparison(corner[0], corner[1], np.array(footprint.grid.pixel_arcmin))


def side_by_side(domain: Domain, n0: Array, truth: Array, estimate: Array) -> Picture:
    """The same on any domain, from modes as a campaign stores them."""
    name, gain = str(domain.analysis.names[0]), domain.theory(n0).gain
    stored = {f"input {symbol(name)}": truth, f"{label(name)} estimate": estimate}
    modes = domain.modes
    return domain.picture({}, {title: modes.to_kappa(gain * modes.restored(each)) for title, each in stored.items()})
