"""Bandpowers in the sacc format."""

from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from flatrec.cosmology.data import AUTO, DataVector

SACC = "lensing.sacc.fits"
KAPPA = "kappa"


def has_sacc() -> bool:
    return find_spec("sacc") is not None


def write_sacc(path: Path, data: DataVector, metadata: Mapping[str, object]) -> None:
    """The rows that hold modes, in their order, between the tracers `kappa` and `tracer_0`, `tracer_1`, …."""
    import sacc

    data, file = data.filled, sacc.Sacc()
    L = np.arange(data.windows.shape[1])
    file.add_tracer("Map", KAPPA, quantity="cmb_convergence", spin=0, ell=L, beam=np.ones(L.size))
    windows = {}
    for tracer in dict.fromkeys(data.tracer.tolist()):
        windows[tracer] = sacc.BandpowerWindow(L, data.windows[data.tracer == tracer].T)
        if tracer != AUTO:
            file.add_tracer("Map", f"tracer_{tracer}", quantity="generic", spin=0, ell=L, beam=np.ones(L.size))
    for row, tracer in enumerate(data.tracer.tolist()):
        pair = KAPPA, KAPPA if tracer == AUTO else f"tracer_{tracer}"
        column = int(np.count_nonzero(data.tracer[:row] == tracer))
        file.add_data_point("cl_00", pair, data.power[row], ell=data.L[row], window=windows[tracer], window_ind=column)
    file.add_covariance(data.covariance)
    file.metadata.update(metadata)
    file.save_fits(str(path))
