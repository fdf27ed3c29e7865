"""Spectra from CAMB."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.spectra import SpectraTables

PLANCK_2018 = {
    "H0": 67.36,
    "ombh2": 0.02237,
    "omch2": 0.1200,
    "tau": 0.0544,
    "As": 2.0989e-9,
    "ns": 0.9649,
    "mnu": 0.06,
    "halofit_version": "mead2020",
}
"""The means of TT,TE,EE+lowE+lensing (arXiv:1807.06209), by the names that `camb.set_params` takes."""

TENSOR_LMAX = 1500


def run_camb(params: Any, lmax: int) -> SpectraTables:
    """Unlensed, lensed, gradient and φφ spectra to `lmax`. See `Spectra.from_camb` for `params`."""
    import camb

    if lmax < 100:
        raise InputError(f"lmax = {lmax} is too low for lensed spectra; ask for 100 or more.")
    try:
        settings = _settings(params)
        # Set explicitly, since CAMB's defaults change between its releases.
        settings.set_for_lmax(lmax, lens_potential_accuracy=max(4, lmax // 1000), lens_output_margin=1000)
        settings.DoLensing = True
        settings.Accuracy.AccurateBB = True
        results = camb.get_results(settings)
    except (camb.CAMBError, camb.CAMBValueError, camb.CAMBUnknownArgumentError, TypeError) as error:
        raise InputError(f"CAMB cannot use this cosmology: {error}. Check the names and values.") from error
    units = {"lmax": lmax, "CMB_unit": "muK", "raw_cl": True}
    tensors = results.get_tensor_cls(**units).T if settings.WantTensors else 0.0
    return SpectraTables(
        unlensed=results.get_unlensed_scalar_cls(**units).T + tensors,
        lensed=results.get_lensed_scalar_cls(**units).T + tensors,
        # T∇E is CAMB's column 4: column 3 is the curl-like PP⊥.
        gradient=results.get_lensed_gradient_cls(**units).T[[0, 1, 2, 4]] + tensors,
        phi=results.get_lens_potential_cls(lmax=lmax, raw_cl=True)[:, 0],
    )


def tensor_template(params: Any) -> Array:
    """The BB spectrum of scale-invariant tensors with r = 1, as raw C_l in µK² from l = 0."""
    import camb

    settings = _settings(params)
    settings.InitPower.r, settings.InitPower.nt, settings.InitPower.ntrun = 1.0, 0.0, 0.0
    settings.WantTensors, settings.DoLensing = True, False
    settings.NonLinear = camb.model.NonLinear_none
    settings.set_for_lmax(TENSOR_LMAX, lens_potential_accuracy=0)
    settings.max_l_tensor, settings.max_eta_k_tensor = TENSOR_LMAX, 4.0 * TENSOR_LMAX
    results = camb.get_results(settings)
    return np.array(results.get_tensor_cls(lmax=TENSOR_LMAX, CMB_unit="muK", raw_cl=True)[:, 2])


def _settings(params: Any) -> Any:
    import camb

    if isinstance(params, camb.CAMBparams):
        return params.copy()
    if isinstance(params, str | os.PathLike):
        if not Path(params).is_file():
            raise InputError(f"There is no CAMB parameter file {params}. Check the path.")
        return camb.read_ini(str(params))
    if params is not None and not isinstance(params, Mapping):
        raise InputError("A cosmology is a camb.CAMBparams, a mapping of its parameters, or an .ini file.")
    values = PLANCK_2018 | dict(params or {})
    if "cosmomc_theta" in values or "thetastar" in values:
        values["H0"] = (params or {}).get("H0")
    return camb.set_params(**values, WantTensors=bool(values.get("r")))
