"""How much lensing B a template leaves, without maps."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np

from flatrec.arrays import Array
from flatrec.biases.curves import noise_curves
from flatrec.delensing.tracers import Tracers, combination
from flatrec.errors import InputError
from flatrec.estimators.catalogue import EstimatorOptions
from flatrec.estimators.names import is_map, parse
from flatrec.filtering.model import Covariance, InverseCovariance
from flatrec.instrument.experiment import Experiment
from flatrec.iterative.forecast import first_order_bb, iterated_n0
from flatrec.sky.binning import Bins
from flatrec.sky.fields import B, E
from flatrec.sky.grid import around
from flatrec.sky.matrix import multiply, transpose
from flatrec.sky.spectra import Spectra

LMAX_TEMPLATE = 200
BAND = 40, 200
"""The multipoles over which a single figure for the share left is quoted."""


@dataclass(frozen=True)
class DelensingForecast:
    """The `lensing` BB and the `residual` that is left of it, as raw C_l in µK² at each integer `l` from 2.

    `n0` is the estimator's noise at the multipoles `L`; for "map", the iterated one.
    """

    l: Array
    lensing: Array
    residual: Array
    L: Array
    n0: Array

    def share(self, lmin: float = BAND[0], lmax: float | None = None) -> float:
        """The share of the lensing BB that is left in lmin ≤ l ≤ lmax, with each mode counted equally.

        `lmax` is 200 by default, or the template's last multipole if that is lower.
        """
        lmax = min(BAND[1], self.l[-1]) if lmax is None else lmax
        modes = self.l * ((self.l >= lmin) & (self.l <= lmax))
        if not modes.any() or lmax > self.l[-1]:
            raise InputError(f"The forecast ends at lmax_template = {self.l[-1]}. Ask for a range below that.")
        return float(modes @ self.residual / (modes @ self.lensing))


def binned_forecast(forecast: DelensingForecast, bins: Bins) -> tuple[Array, Array]:
    """Its lensing and residual BB, averaged over the modes of each bin."""
    lensing, left = (bins.mean(np.interp(bins.l, forecast.l, bb)) for bb in (forecast.lensing, forecast.residual))
    return lensing, left


def without_template_modes(experiment: Experiment, lmax_template: int) -> Experiment:
    """The experiment that leaves the B modes to be delensed out of the reconstruction.

    Left in, they make φ̂ fit their own noise and tensors, and the template then subtracts some of those too.
    """
    if E not in experiment.fields:
        raise InputError("Delensing B needs polarization. Give noise_p, and maps of Q and U.")
    first, last = experiment.range(B)
    if not isinstance(lmax_template, Integral) or not 2 < lmax_template < last - 1:
        raise InputError(f"lmax_template must be a whole multipole below B's lmax = {last}, not {lmax_template!r}.")
    return replace(experiment, lmin_b=max(first, lmax_template + 1))


def delensing_forecast(
    spectra: Spectra,
    experiment: Experiment,
    estimator: str = "gmv",
    *,
    lmax_template: int = LMAX_TEMPLATE,
    tracers: Tracers | None = None,
    harden: str | Iterable[str] = (),
    weights: str = "gradient",
    options: EstimatorOptions | None = None,
    fields: str | None = None,
    lmax_phi: int | None = None,
) -> DelensingForecast:
    """The residual BB up to `lmax_template`, for any quadratic estimator or for "map".

    The template takes out the first-order B of the Wiener-filtered E and φ. A quadratic estimate's N1 counts
    as noise, which it puts back.
    """
    experiment = replace(without_template_modes(experiment, lmax_template), pixel_window=False)
    covariance = Covariance.of(spectra, experiment, fields)
    if E not in covariance.fields:
        raise InputError("Delensing B needs polarization. Use the fields qu or tqu.")
    L, l = np.arange(2, (lmax_phi or covariance.lmax) + 1), np.arange(spectra.lmax + 1.0)
    if is_map(estimator, harden):
        joint, n1 = True, np.zeros(L.shape)
        n0 = iterated_n0(spectra, experiment, fields=fields, lmax_phi=lmax_phi).n0
    else:
        name = str(parse(estimator, harden))
        curves = noise_curves(
            spectra, experiment, name, n1=True, L=L, weights=weights, options=options, fields=fields, n1_tolerance=0.05
        )
        joint, n0, n1 = parse(name).joint, curves.n0[name], curves.n1[name]
    internal, _, response = combination(spectra, L, n0, tracers)
    known = np.interp(l, L, response * spectra.phi.cut(L) - internal**2 * n1, left=0, right=0)
    removed = first_order_bb(_wiener_e_power(covariance, joint, l), known)
    whole = first_order_bb(spectra.lensed.ee(l), spectra.phi(l))
    shown = np.arange(2, lmax_template + 1)
    lensing = spectra.lensed.bb(shown) - spectra.unlensed.bb(shown)
    return DelensingForecast(shown, lensing, lensing * (1 - removed[shown] / whole[shown]), L, n0)


def _wiener_e_power(covariance: Covariance, joint: bool, l: Array) -> Array:
    """The power of the Wiener-filtered lensed E, as a mean over directions."""
    lx, ly = around(l)
    model = InverseCovariance(covariance, joint)
    wiener = model.wiener(np.hypot(lx, ly))
    return multiply(wiener, model.covariance(lx, ly), transpose(wiener))[E, E].mean(axis=0)
