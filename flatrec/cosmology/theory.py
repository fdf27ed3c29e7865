"""The bandpowers that a cosmology predicts, to first order in its distance from the fiducial one:

    C_b = Σ_L W_bL [R_L² C^κκ_L + N1_L − N1_L(fiducial)] ≈ signal_b + Σ_X (W + M)^X_b · (D^X − D^X(fiducial)).

The D^X are what a sampler supplies: the lensed l(l+1)C_l/2π in µK², and the full sky's [L(L+1)]² C^φφ_L/2π.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.interpolate import CubicSpline

from flatrec.arrays import Array
from flatrec.biases.curves import n0_curves
from flatrec.biases.derivatives import sensitivity
from flatrec.biases.n1 import share_of
from flatrec.estimators.catalogue import Catalogue
from flatrec.io.store.records import Record
from flatrec.options.names import Name
from flatrec.sky.lensed import lens_spectra
from flatrec.sky.spectra import Spectra, flat_over_full
from flatrec.solvers.solver import Progress

SPECTRA = ("TT", "EE", "BB", "TE", "PP")
PP = SPECTRA.index("PP")
KAPPA_PER_D = np.pi / 2
"""C^κκ over [L(L+1)]² C^φφ/2π."""

_MARGIN = 500  # in L, past the last bin and the last CMB multipole
_ANCHOR = 100  # the last multipoles of C^φφ, whose change stands for that of all beyond them
_NODE_SPACING = 100  # in L: three to each acoustic wiggle
_WINDOW_TAIL = 0.01
_HEADROOM = 1500  # lensing moves little power from further above lmax than this
_PHI_NODES = (20, 60, 150, 400, 1000, 2500)


@dataclass(frozen=True)
class Linear(Record):
    """All is C^κκ by bin, and l runs from 0.

    signal: the prediction for the `fiducial` D (`SPECTRA`, l).
    window: W (bin, l), on D^φφ. correction: M (bin, `SPECTRA`, l).
    """

    signal: Array
    fiducial: Array
    window: Array
    correction: Array

    @property
    def lmax(self) -> int:
        return self.fiducial.shape[1] - 1

    def __call__(self, d: Array) -> Array:
        change = d - self.fiducial
        return self.signal + self.window @ change[PP] + np.tensordot(self.correction, change, 2)

    @classmethod
    def expanded(
        cls, catalogue: Catalogue, name: Name, windows: Array, last_edge: float, progress: Progress | None = None
    ) -> Self:
        """For bandpowers whose expectation is `windows @ C^κκ`, with L from 0 to the end of the fiducial C^φφ."""
        spectra, last = catalogue.covariance.spectra, catalogue.covariance.lmax
        lmax = min(spectra.lmax, int(max(last, last_edge)) + _MARGIN)
        K = np.arange(spectra.phi.lmax + 1.0)
        kappa = K**4 / 4 * spectra.phi.table

        L, n0 = _nodes(catalogue, name, windows)
        # N1 is interpolated as C^κκ, in which it is nearly flat. Both are held constant beyond the nodes.
        spline = CubicSpline(L, np.eye(L.size))(np.clip(K, L[0], L[-1]))
        on_response, on_n1 = 2 * (windows * kappa) @ spline, windows @ spline * L**4 / 4
        if progress is not None:
            progress(0, L.size)
        by = sensitivity(catalogue, name, L, share_of(0.01, L, n0), progress)
        by_gradient = np.tensordot(on_response, by.response, 1) + np.tensordot(on_n1, by.n1_cmb, 1)

        follows, by_band, bands = _gradient_spectra(spectra, last)
        by_phi = on_n1 @ by.n1_phi + np.einsum("bxl,nxl->bn", by_gradient, by_band) @ bands
        correction = np.zeros((len(windows), len(SPECTRA), lmax + 1))
        correction[:, :PP, 2 : last + 1] = (by_gradient * follows)[..., 2:] / _d_over_c(last)[2:]
        correction[:, PP] = _cut_short(by_phi * 2 * np.pi / np.maximum(K, 1) ** 4, kappa, lmax)
        window = _cut_short(windows * KAPPA_PER_D, kappa, lmax)
        return cls(windows @ kappa, supplied_by(spectra, lmax), window, correction)


def supplied(lensed: Array, phi: Array, lmax: int) -> Array:
    """D (`SPECTRA`, l) from raw full-sky spectra."""
    factor = _d_over_c(lmax)
    return np.vstack([lensed[:, : lmax + 1] * factor, phi[: lmax + 1] * factor**2 * 2 * np.pi])


def supplied_by(spectra: Spectra, lmax: int) -> Array:
    return supplied(spectra.lensed.table, spectra.phi.table / flat_over_full(spectra.phi.lmax), lmax)


def _d_over_c(lmax: int) -> Array:
    l = np.arange(lmax + 1.0)
    return l * (l + 1) / (2 * np.pi)


def _nodes(catalogue: Catalogue, name: Name, windows: Array) -> tuple[Array, Array]:
    """Multipoles that span the windows as far as the estimator reaches, and its N0 there."""
    shares = np.cumsum(abs(windows), axis=1) / abs(windows).sum(axis=1, keepdims=True)
    first = max(2, (shares > _WINDOW_TAIL).argmax(axis=1).min())
    last = min((shares > 1 - _WINDOW_TAIL).argmax(axis=1).max(), 2 * catalogue.covariance.lmax)
    last = max(last, first + 2)
    even = np.linspace(first, last, max(4, 2 + int((last - first) / _NODE_SPACING)))
    L = np.concatenate([np.geomspace(even[0], even[1], 4)[:-1], even[1:]])
    (n0,) = n0_curves([catalogue(name)], L)
    return L[np.isfinite(n0)], n0[np.isfinite(n0)]


def _cut_short(matrix: Array, shape: Array, lmax: int) -> Array:
    """A matrix on D^φφ from L = 2 to lmax alone, for a spectrum that goes on from there with the fiducial `shape`."""
    short, anchor = matrix[:, : lmax + 1].copy(), slice(lmax + 1 - _ANCHOR, lmax + 1)
    if shape[anchor].any():
        short[:, anchor] += (matrix[:, lmax + 1 :] @ shape[lmax + 1 :] / shape[anchor].sum())[:, None]
    short[:, :2] = 0
    return short


@lru_cache(maxsize=2)
def _gradient_spectra(spectra: Spectra, lmax: int) -> tuple[Array, Array, Array]:
    """How the gradient spectra follow those that a sampler has: δC^∇ = ρ δC^lensed + Σ_n G_n (P_n · δC^φφ).

    Returns ρ (CMB, l), G (n, CMB, l) and P (n, L). With ρ the fiducial ratio of the two, this is exact for a change
    of the unlensed amplitude; G is what a band of C^φφ adds to the gradient spectra beyond that.
    """
    size = min(lmax + _HEADROOM, spectra.unlensed.lmax) + 1
    lensed, gradient = (cmb.table[:, : lmax + 1] for cmb in (spectra.lensed, spectra.gradient))
    # TE passes through zero, so its ratio gives way to 1 where T and E are hardly correlated.
    square = lensed**2 + np.array([0, 0, 0, 1e-3])[:, None] * lensed[0] * lensed[1]
    follows = 1 + np.divide((gradient - lensed) * lensed, square, out=np.zeros(square.shape), where=square > 0)

    def excess(phi: Array) -> Array:
        lensed, gradient = np.array(lens_spectra(spectra.unlensed.table[:, :size], phi))[..., : lmax + 1]
        return gradient - follows * lensed

    phi, L = spectra.phi.table, np.arange(spectra.phi.lmax + 1.0)
    hats = np.array([np.interp(np.log1p(L), np.log1p(_PHI_NODES), row) for row in np.eye(len(_PHI_NODES))])
    step, start = 0.02, excess(phi)
    by_band = np.array([excess(phi * (1 + step * hat)) - start for hat in hats]) / step
    # A least-squares fit of δC/C by the hats, in which each L counts by its share of the deflection's variance.
    weighted = hats * L**3
    return follows, by_band, np.linalg.pinv((weighted * phi) @ hats.T, hermitian=True) @ weighted
