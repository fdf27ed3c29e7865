"""The true and the reconstructed convergence of one sky, small enough for a report."""

import numpy as np

from flatrec.arrays import Array
from flatrec.montecarlo.store import Result
from flatrec.reconstruct.analysis import Analysis
from flatrec.reconstruct.result import wiener_gain

_MOST_PIXELS = 512


def picture(analysis: Analysis, n0: Array, phi: Array, estimate: Array) -> Result:
    """From the modes of the true φ and of an estimate, both through the Wiener filter for its `n0`."""
    out, footprint = analysis.out, analysis.footprint
    gain = out.l**2 / 2 * wiener_gain(analysis.spectra, out, n0)
    maps = footprint.crop(out.synthesise(np.stack([gain * out.take(phi), gain * estimate])))
    corner = np.where(footprint.seen, maps, np.nan)[:, :_MOST_PIXELS, :_MOST_PIXELS].astype(np.float32)
    return {"truth": corner[0], "estimate": corner[1], "pixel": np.array(footprint.grid.pixel_arcmin)}
