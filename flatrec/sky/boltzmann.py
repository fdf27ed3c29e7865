"""Spectra from CAMB."""

import math
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from flatrec.arrays import Array
from flatrec.curves.spectra import SpectraTables
from flatrec.errors import FlatrecWarning, InputError
from flatrec.limits import MOST_CAMB_MULTIPOLE

if TYPE_CHECKING:
    from camb import CAMBparams

Cosmology: TypeAlias = "CAMBparams | Mapping[str, object] | str | os.PathLike[str] | None"
"""CAMB's own parameters, changes to Planck 2018 by CAMB's names, or the path of an .ini file."""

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

# What `run_camb` sets from its own lmax.
_RANGE = ("lmax", "max_l", "max_eta_k", "lens_potential_accuracy", "lens_output_margin", "k_eta_fac")


def run_camb(params: Cosmology, lmax: int) -> SpectraTables:
    """Unlensed, lensed, gradient and φφ spectra to `lmax`, each with the cosmology's tensors."""
    if not (isinstance(lmax, Real) and 100 <= lmax <= MOST_CAMB_MULTIPOLE and lmax == int(lmax)):
        raise InputError(f"CAMB's lmax must be a whole number from 100 to {MOST_CAMB_MULTIPOLE:,}, not {lmax!r}.")
    import camb

    lmax = int(lmax)
    with _refusals():
        settings = _settings(params)
        # These say what to compute, not what the cosmology is. CAMB's range of l depends on DoLensing.
        settings.WantCls = settings.WantScalars = settings.Want_CMB = settings.Want_CMB_lensing = True
        settings.DoLensing = settings.Accuracy.AccurateBB = True
        nonlinear = settings.NonLinear in (camb.model.NonLinear_lens, camb.model.NonLinear_both)
        # Set explicitly, since CAMB's defaults change between its releases.
        accuracy = max(4, lmax // 1000)
        settings.set_for_lmax(lmax, lens_potential_accuracy=accuracy, lens_output_margin=1000, nonlinear=nonlinear)
        if settings.WantTensors:
            settings.max_l_tensor = max(lmax, TENSOR_LMAX)
            settings.max_eta_k_tensor = max(settings.max_eta_k_tensor, 4.0 * settings.max_l_tensor)
        results = camb.get_results(settings)
    _warn_of_omissions(params, settings, nonlinear=nonlinear)
    units = {"lmax": lmax, "CMB_unit": "muK", "raw_cl": True}
    tensors = results.get_tensor_cls(**units).T if settings.WantTensors else 0.0
    return SpectraTables(
        unlensed=results.get_unlensed_scalar_cls(**units).T + tensors,
        lensed=results.get_lensed_scalar_cls(**units).T + tensors,
        # T∇E is CAMB's column 4: column 3 is the curl-like PP⊥.
        gradient=results.get_lensed_gradient_cls(**units).T[[0, 1, 2, 4]] + tensors,
        phi=results.get_lens_potential_cls(lmax=lmax, raw_cl=True)[:, 0],
    )


def tensor_template(params: Cosmology) -> Array:
    """The BB spectrum of scale-invariant tensors with r = 1, as raw C_l in µK² from l = 0."""
    import camb

    with _refusals():
        settings = _settings(params)
        settings.InitPower.r, settings.InitPower.nt, settings.InitPower.ntrun = 1.0, 0.0, 0.0
        settings.WantCls, settings.WantTensors, settings.DoLensing = True, True, False
        settings.NonLinear = camb.model.NonLinear_none
        settings.set_for_lmax(TENSOR_LMAX, lens_potential_accuracy=0)
        settings.max_l_tensor, settings.max_eta_k_tensor = TENSOR_LMAX, 4.0 * TENSOR_LMAX
        results = camb.get_results(settings)
    return np.array(results.get_tensor_cls(lmax=TENSOR_LMAX, CMB_unit="muK", raw_cl=True)[:, 2])


@contextmanager
def _refusals() -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    # CAMB's own errors have no common base, and a bad value also trips its assertions, lookups and ctypes.
    except Exception as error:
        reason = f"it knows no {error}" if isinstance(error, KeyError) else str(error).strip().rstrip(".")
        raise InputError(f"CAMB cannot use this cosmology: {reason}. Check the names and values.") from error


def _warn_of_omissions(params: Cosmology, settings: "CAMBparams", *, nonlinear: bool) -> None:
    messages = []
    if isinstance(params, Mapping):
        if ignored := [name for name in _RANGE if name in params]:
            messages.append(f"The cosmology's {', '.join(ignored)} is ignored: lmax (--lmax) sets range and accuracy.")
    elif not nonlinear:
        # This is CAMB's default, so it may not have been meant.
        messages.append(
            "These CAMB parameters leave out non-linear growth, so C^φφ is 16 % too low at L = 1000. To include "
            "it, set NonLinear = NonLinear_lens, or do_nonlinear = 2 in an .ini file."
        )
    if not settings.WantTensors and settings.InitPower.has_tensors():
        messages.append("These CAMB parameters have r > 0 but WantTensors off, so the spectra hold no tensors.")
    for message in messages:
        warnings.warn(message, FlatrecWarning, stacklevel=4)


def _settings(params: Cosmology) -> "CAMBparams":
    import camb

    if isinstance(params, camb.CAMBparams):
        return params.copy()
    if isinstance(params, str | os.PathLike):
        if not Path(params).is_file():
            raise InputError(f"There is no CAMB parameter file {params}. Check the path.")
        # CAMB would try to download a relative path that starts with "http".
        return camb.read_ini(str(Path(params).absolute()))
    if params is not None and not isinstance(params, Mapping):
        raise InputError("A cosmology is a camb.CAMBparams, a mapping of its parameters, or an .ini file.")
    changes = {name: value for name, value in (params or {}).items() if name not in _RANGE}
    for name, value in changes.items():
        if isinstance(value, Real) and not math.isfinite(value):
            raise InputError(f"CAMB cannot use {name} = {value}. Give a finite number.")
    growth = camb.model.NonLinear_lens if changes.pop("nonlinear", True) else camb.model.NonLinear_none
    values = {"NonLinear": growth, "WantTensors": bool(changes.get("r")), **PLANCK_2018, **changes}
    if "cosmomc_theta" in values or "thetastar" in values:
        values["H0"] = changes.get("H0")
    return camb.set_params(**values)
