"""How an estimate changes with the cosmology, to first order: what a likelihood needs.

For a fixed fiducial estimator and a sky whose spectra differ by δC, the expected power after N0 is

    (1 + 2 Σ_XY response[XY] @ δC^XY) C^φφ + N1 + n1 @ δC^φφ.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flatrec.arrays import Array, Radial
from flatrec.biases.adjoint import Gradient, n1_gradient, response_gradient, swapped
from flatrec.biases.curves import checked_multipoles, curve_catalogue, isotropic_biases
from flatrec.biases.n1 import DEFAULT_TOLERANCE, N1, Converged
from flatrec.biases.trispectrum import Lattice
from flatrec.estimators import effects
from flatrec.estimators.catalogue import Catalogue, EstimatorOptions
from flatrec.estimators.coupling import Coupling, Term
from flatrec.estimators.estimator import Estimator
from flatrec.instrument.experiment import Experiment
from flatrec.options.names import Name, parse
from flatrec.sky.binning import at_integers
from flatrec.sky.curve import Curve
from flatrec.sky.spectra import CMBSpectra, Spectra

CMB = ("tt", "ee", "bb", "te")

_CMB_SPACING = 16
_RESPONSE_STEP = 24.0  # finer than N1's lattice, which costs FFTs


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
    rows = np.array([_n1_row(bias.at(float(one)), spectra.phi) for one in multipoles])
    return NoiseDerivatives(multipoles, rows, _response_matrices(described, multipoles))


class Sensitivity(NamedTuple):
    """Derivatives of the response and of N1 by the gradient spectra (L, `CMB`, l), and of N1 by C^φφ (L, K)."""

    response: Array
    n1_cmb: Array
    n1_phi: Array


def sensitivity(
    catalogue: Catalogue,
    name: Name,
    L: Array,
    floor: Radial = np.zeros_like,
    progress: Callable[[int, int], None] | None = None,
) -> Sensitivity:
    """For any noise, as means over the direction of L. `floor` is that of `N1`.

    Whatever its weights, the estimator is normalised to the gradient spectra, as simulations normalise it.
    `progress`(done, total) is called after each L.
    """
    spectra = catalogue.covariance.spectra
    estimator = replace(catalogue(name), target=replace(catalogue, weights="gradient").lensing)
    cmb, bias = {xy: getattr(spectra.gradient, xy) for xy in CMB}, N1(estimator, spectra.phi, floor=floor)
    nodes, envelope = _cmb_bands(estimator)
    projection = _projection(nodes, envelope)

    def rows(gradients: list[Gradient]) -> Array:
        bands = [[_on_hats(nodes, l, by_name[xy] / (1 + l) ** 2) for xy in CMB] for l, by_name in gradients]
        return np.mean(bands, axis=0) @ projection

    response, n1_cmb, n1_phi = [], [], []
    for one in L:
        n1 = bias.at(float(one))
        fine, coarse = (Lattice.covering(estimator, one, step) for step in (min(_RESPONSE_STEP, n1.step), n1.step))
        response.append(rows([response_gradient(estimator, cmb, lattice) for lattice in fine]))
        n1_cmb.append(rows([n1_gradient(estimator, cmb, lattice, spectra.phi) for lattice in coarse]))
        n1_phi.append(_n1_row(n1, spectra.phi))
        if progress is not None:
            progress(len(response), len(L))
    return Sensitivity(np.array(response), np.array(n1_cmb), np.array(n1_phi))


def _n1_row(result: Converged, phi: Curve) -> Array:
    # A lattice resolves nothing finer than its step.
    nodes = np.linspace(0, phi.lmax, max(2, int(phi.lmax / (2 * result.step))))
    return _on_hats(nodes, result.K, result.kernel * phi.cut(result.K)) @ _projection(nodes, phi.table)


def _on_hats(nodes: Array, l: Array, shares: Array) -> Array:
    """The sum of the shares at multipoles l under each hat on evenly spaced nodes."""
    place = np.clip((l.ravel() - nodes[0]) / (nodes[1] - nodes[0]), 0, nodes.size - 1)
    return at_integers(place, shares, nodes.size)


def _cmb_bands(estimator: Estimator) -> tuple[Array, Array]:
    """The nodes of the hats that a change of the CMB spectra is made of, and their envelope at each l."""
    first, last = estimator.edges[0], estimator.lmax
    l = np.arange(last + 1.0)
    return np.linspace(first, last, max(2, (last - first) // _CMB_SPACING)), (l >= first) / (1 + l) ** 2


def _response_matrices(estimator: Estimator, L: Array) -> dict[str, Array]:
    """The response is linear in the sky's spectra, so take it for one narrow band of each at a time."""
    biases = isotropic_biases([estimator], L)
    nodes, envelope = _cmb_bands(estimator)
    bands = [partial(_band, nodes, row) for row in np.eye(nodes.size)]
    projection = _projection(nodes, envelope)
    markers = {name: Curve(np.zeros(2)) for name in CMB}
    template = effects.lensing(CMBSpectra(**markers))
    return {
        name: biases.response(estimator, [_with_only(template, markers[name], band) for band in bands]).T @ projection
        for name in CMB
    }


def _band(nodes: Array, heights: Array, l: Array) -> Array:
    return np.interp(l, nodes, heights) / (1 + l) ** 2


def _with_only(coupling: Coupling, spectrum: Radial, replacement: Radial) -> Coupling:
    """The terms of the lensing coupling that hold `spectrum`, with another function in its place."""
    return coupling.with_terms(lambda term: Term(swapped(term.a, spectrum, replacement), term.b, term.scale))


def _projection(nodes: Array, envelope: Array) -> Array:
    """The matrix that takes a spectrum at integer l to its least-squares fit by envelope × hats on the nodes."""
    l = np.flatnonzero(envelope > 0)
    hats = np.array([np.interp(l, nodes, row) for row in np.eye(nodes.size)])
    projection = np.zeros((nodes.size, envelope.size))
    projection[:, l] = np.linalg.pinv(hats @ hats.T, hermitian=True) @ hats / envelope[l]
    return projection
