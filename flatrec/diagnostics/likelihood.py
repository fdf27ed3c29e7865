"""The likelihood of the bands, for a fault of the instrument and a sky a little unlike the fiducial one.

    χ² = Σ_bands ν [tr(Ĉ C⁻¹) − ln det(Ĉ C⁻¹) − 3] + Σ_k t_k²,   C = M (S + Σ_k t_k ∂_k S) Mᵀ + N

Ĉ is the measured matrix of ν real modes, M holds the gain, efficiency, angle and beam, and the t_k are
the theory's unknowns in units of their priors. This Wishart form stays right when the model is wrong by far.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.diagnostics.bands import Bands
from flatrec.diagnostics.model import BEAM_EXPONENT, noise_level
from flatrec.filtering.model import Covariance
from flatrec.sky.fields import B, E, T
from flatrec.sky.grid import ARCMIN

# Each is 0 for the stated model. Gains and noise factors are logarithms, and `scale` is a gain that the noise has
# too; `angle` is in radians; `beam` is the change of ln B_l at lmax; a knee's is asinh of its power at l = 1000.
PARAMETERS = ("gain", "scale", "efficiency", "angle", "beam", "noise", "noise_t", "noise_p", "knee_t", "knee_p")
_LIMITS = {"gain": 25, "scale": 25, "efficiency": 8, "beam": 30, "noise": 50, "noise_t": 50, "noise_p": 50}
_FLOORED = ("knee_t", "knee_p")
KNEE_PIVOT = 1000.0

# One standard deviation of what the true sky may differ by.
_AMPLITUDE, _POLARIZED, _TILT, _DAMPING, _SHIFT, _LENSING, _FOREGROUND, _LEAK = (
    0.025,
    0.015,
    0.02,
    0.015,
    0.005,
    0.1,
    0.2,
    0.2,
)
_ROUGHNESS = 0.015  # in each band on its own
_TENSOR_BB = 3e-5  # µK²: the B power that tensors or dust may add below l = 150


class Solution(NamedTuple):
    """The best `values` of the free parameters, with their `errors`, and the theory's t_k that go with them."""

    chi2: float
    values: dict[str, float]
    errors: dict[str, float]
    theory: Array
    flip: bool


class Likelihood:
    """`depth` is by field the mean variance over the stated one, by which non-white noise may or may not scale."""

    def __init__(self, bands: Bands, covariance: Covariance, depth: Mapping[int, float]):
        self.bands, self.lmax = bands, covariance.lmax
        self._modes = 1 / (1 / bands.modes + _ROUGHNESS**2 / 2)
        self._pairs = bands.used[:, :, None] & bands.used[:, None, :]
        self._templates = _templates(bands, covariance)
        self._white, self._coloured = np.zeros((2, *bands.noise.shape))
        for field, factor in depth.items():
            white = factor * bands.unit[:, field] * (noise_level(covariance, field) * ARCMIN) ** 2
            self._white[:, field] = white
            self._coloured[:, field] = np.log(factor) * (1 - white / bands.noise[:, field]).clip(0)
        experiment = covariance.experiment
        self._knees = (bands.l[:, None] / KNEE_PIVOT) ** np.array([experiment.slope_t, *[experiment.slope_p] * 2])
        # Added to data and model alike, this widens the errors: leaked power comes from few independent modes.
        slack = np.where(bands.used, 1e-9, 1.0)
        slack[:, B] += bands.leak + _TENSOR_BB * bands.unit[:, B] * (bands.edges[:, 0] < 150)
        level = (
            np.einsum("bii->bi", bands.data)[bands.used] / (np.einsum("bii->bi", bands.sky) + bands.noise)[bands.used]
        )
        self._slack = slack[:, :, None] * np.eye(3) * np.clip(np.median(level), 1e-20, 1)
        self._data = [data * self._pairs + self._slack for data in (bands.data, bands.flipped)]
        self._data = [data + 1e-9 * data * np.eye(3) for data in self._data]
        self._offsets = [np.linalg.slogdet(data)[1] + 3 for data in self._data]
        self.freedom = int((self._pairs.sum() + bands.used.sum()) // 2)
        self._size = len(PARAMETERS) + len(self._templates) + 2

    def parts(self, points: Array) -> tuple[Array, Array]:
        """The sky (n, bands, 3, 3) and the noise (n, bands, 3) at n points in the space of all parameters."""
        p, theory = dict(zip(PARAMETERS, points.T[..., None], strict=False)), points[:, len(PARAMETERS) :]
        bands = self.bands
        sky = bands.sky + np.tensordot(theory[:, 2:], self._templates, 1)
        mixing = mixing_matrix(p, bands.l, self.lmax)
        sky = mixing @ sky @ mixing.swapaxes(-1, -2)
        factor = np.stack([p["noise_t"], p["noise_p"], p["noise_p"]], -1) + (p["noise"] + 2 * p["scale"])[..., None]
        knee = np.sinh(np.stack([p["knee_t"], p["knee_p"], p["knee_p"]], -1)) * self._knees
        noise = np.exp(factor) * (bands.noise * np.exp(theory[:, 1, None, None] * self._coloured) + knee * self._white)
        edge = np.exp(theory[:, 0, None, None] * bands.outside)
        return sky * edge[..., None] * edge[..., None, :], noise * edge**2

    def model(self, points: Array) -> Array:
        """C at each point: (n, bands, 3, 3)."""
        sky, noise = self.parts(points)
        return (sky + noise[..., None] * np.eye(3)) * self._pairs + self._slack

    def chi2(self, points: Array, flip: bool) -> Array:
        """At each point; infinite where the model is not positive definite."""
        inverse, determinant = _inverse(self.model(points))
        terms = (inverse * self._data[flip]).sum(axis=(-1, -2)) + np.log(determinant) - self._offsets[flip]
        total = terms @ self._modes + (points[:, len(PARAMETERS) :] ** 2).sum(axis=1)
        return np.where(np.isnan(total), np.inf, total)

    def point(self, values: Mapping[str, float], theory: Array | None = None) -> Array:
        """The vector of all parameters."""
        point = np.zeros(self._size)
        point[: len(PARAMETERS)] = [values.get(name, 0.0) for name in PARAMETERS]
        point[len(PARAMETERS) :] = 0 if theory is None else theory
        return point

    def scan(self, start: Solution, name: str, trials: Array, flip: bool) -> tuple[float, float]:
        """The best of these values of one parameter, and its χ², with the others held."""
        points = np.tile(self.point(start.values, start.theory), (len(trials), 1))
        points[:, PARAMETERS.index(name)] = trials
        chi2 = self.chi2(points, flip)
        return float(trials[chi2.argmin()]), float(chi2.min())

    def fit(self, start: Mapping[str, float], flip: bool) -> Solution:
        """Vary the parameters in `start`, and the theory, by Fisher scoring with a line search."""
        free = [*map(PARAMETERS.index, start), *range(len(PARAMETERS), self._size)]
        prior = (np.array(free) >= len(PARAMETERS)).astype(float)
        high = np.array([_LIMITS.get(name, 20.0) for name in PARAMETERS] + [50.0] * int(prior.sum()))
        low = -high
        low[[PARAMETERS.index(name) for name in _FLOORED]] = 0
        point, shift = self.point(start), 1e-6 * np.eye(self._size)[free]
        chi2, lengths = float(self.chi2(point[None], flip)[0]), np.array([2, 1, 0.5, 0.2, 0.03, 0.003, 1e-4])[:, None]
        errors = np.full(len(free), np.inf)
        for _ in range(40 if np.isfinite(chi2) else 0):
            models = self.model(np.vstack([point, point + shift]))
            inverse = _inverse(models[0])[0]
            slopes = inverse @ (models[1:] - models[0]) * (1e6 * np.sqrt(self._modes / 2))[:, None, None]
            misfit = inverse @ (self._data[flip] - models[0]) * np.sqrt(self._modes / 2)[:, None, None]
            rows, columns = slopes.reshape(len(free), -1), slopes.swapaxes(-1, -2).reshape(len(free), -1)
            fisher = rows @ columns.T + np.diag(prior + 1e-4)
            spread = np.linalg.inv(fisher + 1e-10 * np.diag(fisher.diagonal()))
            errors = np.sqrt(abs(spread.diagonal()))
            step = spread @ (columns @ misfit.ravel() - prior * point[free])
            trials = np.tile(point, (len(lengths), 1))
            trials[:, free] += lengths * step / max(1, abs(step[: len(start)]).max(initial=0) / 3)
            trials = trials.clip(low, high)
            tried = self.chi2(trials, flip)
            if (gain := chi2 - tried.min()) > 0:
                point, chi2 = trials[tried.argmin()], float(tried.min())
            if gain < 0.02 + 1e-4 * chi2:
                break
        values, sigmas = (dict(zip(start, each.tolist(), strict=False)) for each in (point[free], errors))
        return Solution(chi2, values, sigmas, point[len(PARAMETERS) :], flip)


def mixing_matrix(values: Mapping[str, Array] | Mapping[str, float], l: Array, lmax: float) -> Array:
    """M (..., 3, 3), which takes the T, E, B of the stated instrument to those of the faulty one."""
    p = {name: values.get(name, 0.0) for name in PARAMETERS}
    common = np.exp(p["gain"] + p["scale"] + p["beam"] * np.minimum(l / lmax, 2) ** 2)
    polarized = common * np.exp(p["efficiency"])
    mixing = np.zeros((*common.shape, 3, 3))
    mixing[..., T, T] = common
    mixing[..., E, E] = mixing[..., B, B] = polarized * np.cos(2 * p["angle"])
    mixing[..., B, E] = polarized * np.sin(2 * p["angle"])
    mixing[..., E, B] = -mixing[..., B, E]
    return mixing


def squared_width(beam: float, lmax: float) -> float:
    """What the parameter `beam` adds to the square of the FWHM, in arcmin²."""
    return -beam / (BEAM_EXPONENT * lmax**2)


def _inverse(matrix: Array) -> tuple[Array, Array]:
    """Of symmetric 3 × 3 matrices, with their determinants; NaN for those that are not positive definite."""
    a, b, c, d, e, f = (matrix[..., i, j] for i, j in ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)))
    aa, bb, cc, ab, ac, bc = b * c - f * f, a * c - e * e, a * b - d * d, e * f - d * c, d * f - e * b, d * e - a * f
    determinant = a * aa + d * ab + e * ac
    determinant = np.where((a > 0) & (cc > 0) & (determinant > 0), determinant, np.nan)
    adjugate = np.stack([aa, ab, ac, ab, bb, bc, ac, bc, cc], axis=-1).reshape(matrix.shape)
    return adjugate / determinant[..., None, None], determinant


def _templates(bands: Bands, covariance: Covariance) -> Array:
    """∂_k S, of shape (k, bands, 3, 3)."""
    l = bands.edges[:, :1] + np.diff(bands.edges) * np.linspace(0.05, 0.95, 10)
    sky, cmb, moved = covariance.sky(l), covariance.cmb(l), covariance.cmb(l * (1 - _SHIFT))
    leak = np.zeros(bands.sky.shape)
    leak[:, B, B] = bands.leak
    own = np.einsum("bii->bi", bands.sky - leak).clip(0)
    shaped = np.zeros((3, *bands.sky.shape))
    for i, j in sky:
        unlensed = getattr(covariance.spectra.unlensed, "teb"[min(i, j)] + "teb"[max(i, j)]).cut(l)
        changes = [
            moved[i, j] * (1 - _SHIFT) ** 2 - cmb[i, j],
            _LENSING * (cmb[i, j] - unlensed),
            _FOREGROUND * (sky[i, j] - cmb[i, j]),
        ]
        rms = np.sqrt(sky[i, i] * sky[j, j]) + 1e-30
        shaped[..., i, j] = np.mean(changes / rms, axis=-1).clip(-1, 1) * np.sqrt(own[:, i] * own[:, j])
    centre, polarized = bands.l[:, None, None], np.array([0, 0.5, 0.5])
    factors = (
        _AMPLITUDE,
        _POLARIZED * (polarized + polarized[:, None]),
        _TILT * np.log(centre / 700),
        _DAMPING * np.minimum(centre / 2000, 2) ** 2,
    )
    return np.array([*(factor * bands.sky for factor in factors), *shaped, _LEAK * leak])
