"""How an estimate changes with the cosmology, to first order: what a likelihood needs.

For a fixed fiducial estimator and a sky whose spectra differ by δC, the expected power after N0 is

    (1 + 2 Σ_XY response[XY] @ δC^XY) C^φφ + N1 + n1 @ δC^φφ.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from flatrec.arrays import Array, Radial
from flatrec.biases.curves import checked_multipoles, curve_catalogue, isotropic_biases
from flatrec.biases.n1 import DEFAULT_TOLERANCE, N1
from flatrec.estimators import effects
from flatrec.estimators.catalogue import EstimatorOptions
from flatrec.estimators.coupling import Coupling, Leg, Term
from flatrec.estimators.estimator import Estimator
from flatrec.instrument.experiment import Experiment
from flatrec.options.names import parse
from flatrec.sky.curve import Curve
from flatrec.sky.spectra import CMBSpectra, Spectra

_CMB_SPACING = 16


@dataclass(frozen=True)
class NoiseDerivatives:
    """Matrices with a row for each of `L` and a column for each integer multipole from 0.

    n1: dN1_L / dC^φφ_K, so that `n1 @ C` is the N1 of any smooth spectrum C.
    response: dR_L / dC_l for "tt", "ee", "bb" and "te", where R = 1 for the fiducial sky and C_l is the
        spectrum in the coupling (the gradient one by default). They resolve changes wider than Δl = 50.
    """

    L: Array
    n1: Array
    response: Mapping[str, Array]


def noise_derivatives(
    spectra: Spectra,
    experiment: Experiment,
    estimator: str = "gmv",
    *,
    L: ArrayLike,
    weights: str = "gradient",
    harden: str | Iterable[str] = (),
    options: EstimatorOptions | None = None,
    fields: str | None = None,
    n1_tolerance: float = DEFAULT_TOLERANCE,
) -> NoiseDerivatives:
    """The derivatives at the multipoles L, such as the centres of bins. The rest is as in `noise_curves`."""
    described = curve_catalogue(spectra, experiment, fields, weights, options)(parse(estimator, harden))
    multipoles = checked_multipoles(L, described.lmax)
    bias = N1(described, spectra.phi, n1_tolerance)
    rows = np.array([_n1_row(bias, float(one)) for one in multipoles])
    return NoiseDerivatives(multipoles, rows, _response_matrices(described, multipoles))


def _n1_row(bias: N1, L: float) -> Array:
    result, phi = bias.at(L), bias.phi.table
    # A lattice resolves nothing finer than its step.
    nodes = np.linspace(0, bias.phi.lmax, max(2, int(bias.phi.lmax / (2 * result.step))))
    shares = result.kernel * bias.phi.cut(result.K)
    below = np.minimum(result.K / nodes[1], nodes.size - 1)
    index = np.minimum(below.astype(int), nodes.size - 2)
    bands = np.bincount(index, shares * (index + 1 - below), nodes.size)
    bands += np.bincount(index + 1, shares * (below - index), nodes.size)
    return bands @ _projection(nodes, phi)


def _response_matrices(estimator: Estimator, L: Array) -> dict[str, Array]:
    """The response is linear in the sky's spectra, so take it for one narrow band of each at a time."""
    biases = isotropic_biases([estimator], L)
    first, last = estimator.edges[0], estimator.lmax
    nodes = np.linspace(first, last, max(2, (last - first) // _CMB_SPACING))
    l = np.arange(last + 1.0)
    envelope = (l >= first) / (1 + l) ** 2
    bands = [partial(_band, nodes, row) for row in np.eye(nodes.size)]
    projection = _projection(nodes, envelope)
    names = ("tt", "ee", "bb", "te")
    markers = {name: Curve(np.zeros(2)) for name in names}
    template = effects.lensing(CMBSpectra(**markers))
    return {
        name: biases.response(estimator, [_with_only(template, markers[name], band) for band in bands]).T @ projection
        for name in names
    }


def _band(nodes: Array, heights: Array, l: Array) -> Array:
    return np.interp(l, nodes, heights) / (1 + l) ** 2


def _with_only(coupling: Coupling, spectrum: Radial, replacement: Radial) -> Coupling:
    """The terms of the lensing coupling that hold `spectrum`, with another function in its place."""

    def change(leg: Leg) -> Leg:
        kept = [(channel, weight) for channel, weight in leg.weights if spectrum in weight]
        swapped = ((i, tuple(replacement if f is spectrum else f for f in weight)) for i, weight in kept)
        return leg._replace(weights=tuple(swapped))

    return coupling.with_terms(lambda term: Term(change(term.a), term.b, term.scale))


def _projection(nodes: Array, envelope: Array) -> Array:
    """The matrix that takes a spectrum at integer l to its least-squares fit by envelope × hats on the nodes."""
    l = np.flatnonzero(envelope > 0)
    hats = np.array([np.interp(l, nodes, row) for row in np.eye(nodes.size)])
    projection = np.zeros((nodes.size, envelope.size))
    projection[:, l] = np.linalg.pinv(hats @ hats.T, hermitian=True) @ hats / envelope[l]
    return projection
