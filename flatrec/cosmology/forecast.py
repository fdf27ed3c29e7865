"""The bandpowers that an experiment would measure of the fiducial sky, with Gaussian errors."""

from numbers import Integral

import numpy as np

from flatrec.arrays import Array
from flatrec.biases.curves import checked_multipoles, curve_catalogue
from flatrec.cosmology.data import AUTO, DataVector, Source, Stage, silent
from flatrec.errors import InputError
from flatrec.estimators.catalogue import EstimatorOptions
from flatrec.instrument.choice import as_one_map, experiment_of, spectra_of
from flatrec.options.analysis import Estimation
from flatrec.options.cosmology import LIKELIHOOD, LikelihoodOptions
from flatrec.options.declare import Given, as_settings, report_idle
from flatrec.report.page import About
from flatrec.sky.binning import checked_edges, default_edges
from flatrec.solvers.solver import solver_type


def forecast(given: Given, stage: Stage = silent) -> Source:
    typed, given = given, as_one_map(given, "gmv")
    own, chosen, options = LikelihoodOptions.take(given), Estimation.take(given), EstimatorOptions.take(given)
    if own.fsky is None:
        raise InputError("Name a run of `reconstruct --sims`; or for a forecast, give an experiment and fsky (--fsky).")
    if own.sims is not None:
        raise InputError("A forecast has no simulations. Leave out sims.")
    spectra, experiment, name = spectra_of(given), experiment_of(given, default="so"), chosen.name()
    catalogue = curve_catalogue(spectra, experiment, chosen.fields, chosen.weights, options)
    covariance = catalogue.covariance
    if name.field != "kappa":
        raise InputError(f"The likelihood is that of lensing, which {name} does not measure. Use gmv.")
    report_idle(typed, LIKELIHOOD, {*covariance.meets, *name.meets})
    edges = _edges(own, covariance.lmax)
    L = checked_multipoles(np.arange(2, int(edges[-1]) + 1), covariance.lmax)
    spectra.require(L[-1])
    with stage("Forecasting N0 and N1") as progress:
        progress(0, 1)
        n0, n1 = solver_type(name).forecast(name, covariance, chosen.weights, options, L)
        progress(1, 1)

    # As in a run: each mode counts equally, and the last bin includes its upper edge.
    reached, signal = np.isfinite(n0), spectra.phi(L) * L**4.0 / 4
    index = np.where((edges[0] <= L) & reached, np.minimum(np.digitize(L, edges), edges.size - 1) - 1, -1)
    modes = (index == np.arange(edges.size - 1)[:, None]) * (2 * L + 1)
    shares = modes / np.maximum(modes.sum(axis=1, keepdims=True), 1)
    total = signal + np.where(reached, n0 + n1, 0) * L**4.0 / 4
    variance = shares**2 @ (2 * total**2 / ((2 * L + 1) * own.fsky))
    windows = np.zeros((len(shares), spectra.phi.lmax + 1))
    windows[:, L] = shares

    rows = np.full(len(shares), AUTO), shares @ L, edges[:-1], edges[1:]
    data = DataVector(*rows, shares @ signal, windows, np.diag(variance))
    named = {"estimator": str(name), "spectra": spectra, "weights": chosen.weights, "fields": covariance.stokes}
    settings = as_settings(named) | experiment.stored | options.stored
    notes = covariance.describe(), "The bandpowers are the fiducial ones, and their errors are Gaussian."
    return Source(data, catalogue, name, own.fsky, None, About("Forecast lensing likelihood", "", settings, notes))


def _edges(own: LikelihoodOptions, lmax: int) -> Array:
    bins = int(own.bins) if isinstance(own.bins, str) and own.bins.strip().isdigit() else own.bins
    if bins is None or isinstance(bins, Integral | int):
        return default_edges(40, lmax, 10 if bins is None else min(int(bins), 2 * lmax))
    edges = checked_edges(bins.split(",") if isinstance(bins, str) else bins)
    if not 2 <= edges[-1] <= 2 * lmax:
        raise InputError(f"The bins end at L = {edges[-1]:g}. With lmax = {lmax}, end them between 2 and {2 * lmax}.")
    return edges
