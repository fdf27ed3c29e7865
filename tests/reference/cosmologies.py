"""Cosmologies near Planck's, and the bandpowers that a fixed estimator gives on them, with nothing linearised."""

from dataclasses import replace

import numpy as np
from scipy.interpolate import CubicSpline

import flatrec as fr
from flatrec.biases.curves import curve_catalogue, isotropic_biases
from flatrec.biases.n1 import N1
from flatrec.estimators.effects import lensing
from flatrec.options.names import GMV
from flatrec.sky.boltzmann import PLANCK_2018

CENTRE = {name: value for name, value in PLANCK_2018.items() if name != "H0"} | {"cosmomc_theta": 0.0104092}

# Three times the errors of TT,TE,EE+lowE+lensing (arXiv:1807.06209, Table 2), at fixed θ unless θ is what moves.
THREE_SIGMA = {
    "As exp(−2τ)": {"As": CENTRE["As"] * (1 + 3 * 0.011 / 1.883)},
    "τ at fixed As exp(−2τ)": {"tau": CENTRE["tau"] + 3 * 0.0073, "As": CENTRE["As"] * np.exp(6 * 0.0073)},
    "Ωc h²": {"omch2": CENTRE["omch2"] - 3 * 0.0012},
    "ns": {"ns": CENTRE["ns"] + 3 * 0.0042},
    "Ωb h²": {"ombh2": CENTRE["ombh2"] + 3 * 0.00015},
    "θ": {"cosmomc_theta": CENTRE["cosmomc_theta"] + 3 * 3.1e-6},
}


def quick_spectra(lmax, **changes):
    """CAMB's unlensed spectra at its default accuracy, lensed by flatrec: CAMB's gradient ones take half a minute."""
    import camb

    results = camb.get_results(camb.set_params(**CENTRE | changes, lmax=lmax, lens_potential_accuracy=1))
    units = {"lmax": lmax, "CMB_unit": "muK", "raw_cl": True}
    return fr.Spectra.from_arrays(
        results.get_unlensed_scalar_cls(**units).T,
        results.get_lens_potential_cls(lmax=lmax, raw_cl=True)[:, 0],
    )


def raw_bandpowers(fiducial, experiment, sky, edges, spacing=70):
    """R² C^κκ + N1 of the fiducial GMV on another sky, as means over the modes in each bin.

    R comes from Hankel transforms at every L, and N1 from its forward sum: the likelihood uses neither.
    """
    estimator, coupling = curve_catalogue(fiducial, experiment)(GMV), lensing(sky.gradient)
    L = np.arange(edges[0], edges[-1] + 1.0)
    (response,) = isotropic_biases([estimator], L).response(estimator, [coupling])
    nodes = np.linspace(L[0], L[-1], 2 + int(L.size / spacing))
    # N1 normalises the estimator to its target, which R² undoes.
    bias = N1(replace(estimator, target=coupling), sky.phi)
    n1 = CubicSpline(nodes, [bias.at(node).value * node**4 for node in nodes])(L)
    power = response**2 * (sky.phi(L) * L**4 + n1) / 4
    index = np.minimum(np.digitize(L, edges), len(edges) - 1) - 1
    return np.bincount(index, (2 * L + 1) * power) / np.bincount(index, 2 * L + 1)
