"""Noise curves for forecasts: no map and no grid."""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flatrec.arrays import Array
from flatrec.biases.gaussian import GaussianBiases
from flatrec.biases.isotropic import IsotropicDomain
from flatrec.biases.n1 import DEFAULT_TOLERANCE, N1, share_of
from flatrec.biases.on_grid import GridDomain
from flatrec.biases.result import NoiseCurves
from flatrec.errors import InputError, unknown
from flatrec.estimators.catalogue import Catalogue, EstimatorOptions
from flatrec.estimators.estimator import Estimator
from flatrec.estimators.ho02 import CURVE_TOLERANCE
from flatrec.filtering.model import Covariance
from flatrec.instrument.coverage import surveyed
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.footprint import Footprint
from flatrec.instrument.levels import Levels
from flatrec.options.declare import as_settings
from flatrec.options.kinds import Images
from flatrec.options.names import PAIRS, Name, parse, parse_list
from flatrec.report.page import About
from flatrec.sky.binning import Bins
from flatrec.sky.grid import ARCMIN, Band, Grid
from flatrec.sky.spectra import Spectra

_NEGLIGIBLE = 0.01  # of N0: a smaller N1 is known to its tolerance times this, and not times itself
_MODES_ACROSS = 501  # of the patch that stands in for the plane when the noise is not isotropic


def noise_curves(
    spectra: Spectra,
    experiment: Experiment,
    estimators: str | Iterable[str] = "gmv",
    *,
    n1: bool = False,
    curl: bool = False,
    L: ArrayLike | None = None,
    weights: str = "gradient",
    harden: str | Iterable[str] = (),
    options: EstimatorOptions | None = None,
    fields: str | None = None,
    n1_tolerance: float = DEFAULT_TOLERANCE,
    ivar: Images | None = None,
    mask: Images | None = None,
    pixel_arcmin: float | tuple[float, float] | None = None,
) -> NoiseCurves:
    """N0, and on request N1 and the curl twins, on the infinite flat sky.

    L: rising multipoles; by default every integer from 2 to the largest lmax.
    fields: "t", "qu" or "tqu"; by default all that the experiment has.
    n1_tolerance: the relative accuracy to which N1 is refined, wherever it is above 1 % of N0.
    ivar, mask, pixel_arcmin: a survey. N0 is then that of an even sky of its area which measures C^φφ as well.
    Where the noise is not isotropic, 1/N0 and N1 are averaged over the direction of L.
    """
    footprint, experiment = surveyed({"ivar": ivar, "mask": mask, "pixel": pixel_arcmin}, experiment, fields)
    catalogue, names = curve_catalogue(spectra, experiment, fields, weights, options), parse_list(estimators, harden)
    return forecast_noise(catalogue, names, L, n1=n1, curl=curl, n1_tolerance=n1_tolerance, footprint=footprint)


def forecast_noise(
    catalogue: Catalogue,
    names: Iterable[Name],
    L: ArrayLike | None,
    *,
    n1: bool,
    curl: bool,
    n1_tolerance: float = DEFAULT_TOLERANCE,
    footprint: Footprint | None = None,
) -> NoiseCurves:
    covariance = catalogue.covariance
    multipoles, described = checked_multipoles(L, covariance.lmax), catalogue.each(names, curl=curl)
    settings = as_settings({"spectra": covariance.spectra, "weights": catalogue.weights, "fields": covariance.stokes})
    about = About(
        "Lensing noise", covariance.describe(), settings | covariance.experiment.stored | catalogue.options.stored
    )
    curves = replace(curves_of(described, covariance.spectra, multipoles, n1_tolerance if n1 else None), about=about)
    follows = covariance.experiment.noise_follows_ivar
    return curves if footprint is None else _over_footprint(curves, described, footprint, follows=follows)


def _over_footprint(
    curves: NoiseCurves, estimators: Iterable[Estimator], footprint: Footprint, *, follows: bool
) -> NoiseCurves:
    """From the curves at the mean depth. N0 becomes that of an even sky which measures C^φφ as well."""
    levels, n0 = Levels.of(footprint, 2), {}
    for estimator in estimators:
        if estimator.lensing is not None:
            raise InputError(
                f"The forecast for a mask or ivar is that of lensing. Leave them out for {estimator.name}."
            )
        local = [replace(estimator, filter=estimator.filter.at_depth(t, p, follows=follows)) for t, p in levels.noise]
        rest = curves.signal * (not estimator.is_curl) + curves.n1.get(estimator.name, 0)
        information = levels.areas @ (np.array(n0_curves(local, curves.L)) + rest) ** -2.0
        n0[estimator.name] = (
            np.divide(1, np.sqrt(information), out=np.full(curves.L.shape, np.inf), where=information > 0) - rest
        )
    about = replace(curves.about, settings=curves.about.settings | {"footprint": repr(footprint)})
    return replace(curves, n0=n0, about=about, fsky=min(1.0, footprint.observed_area / (4 * np.pi)))


def curves_of(
    described: list[Estimator], spectra: Spectra, multipoles: Array, n1_tolerance: float | None = None
) -> NoiseCurves:
    """N1 is computed if it has a tolerance."""
    n0 = dict(zip((estimator.name for estimator in described), n0_curves(described, multipoles), strict=True))
    n1 = {}
    if n1_tolerance is not None:
        for estimator in described:
            n1[estimator.name] = curve = np.zeros(multipoles.shape)
            if (finite := np.isfinite(n0[estimator.name])).any():
                floor = share_of(_NEGLIGIBLE, multipoles[finite], n0[estimator.name][finite])
                curve[finite] = N1(estimator, spectra.phi, n1_tolerance, floor)(multipoles[finite])
    for estimator in (each for each in described if each.lensing is not None):
        n0[estimator.name] = n0[estimator.name] * multipoles**4.0 / 4
        if estimator.name in n1:
            leak = _leak(estimator, multipoles) ** 2 * spectra.phi.cut(multipoles)
            n1[estimator.name] = (n1[estimator.name] + leak) * multipoles**4.0 / 4
    return NoiseCurves(multipoles, spectra.phi.cut(multipoles), n0, n1)


def _leak(estimator: Estimator, L: Array) -> Array:
    """The response to φ; with noise that is not isotropic, its rms over the direction of L."""
    if estimator.filter.isotropic:
        return isotropic_biases([estimator], L).response(estimator, [estimator.sky])[0]
    biases, out = _on_grid(estimator.lmax, L, 1.0)
    bins = _rings(out)
    square = bins.mean(bins.select(biases.response(estimator, [estimator.sky])[0]) ** 2)
    return np.sqrt(np.interp(L, bins.centres[bins.modes > 0], square[bins.modes > 0]))


class PairCovariance(NamedTuple):
    """The N0 `covariance` (5, 5, L) of the normalised `pairs`, and their `weights` (5, L), which sum to 1."""

    L: Array
    pairs: tuple[str, ...]
    covariance: Array
    weights: Array


def pair_covariance(
    spectra: Spectra,
    experiment: Experiment,
    estimator: str = "ho02",
    *,
    L: ArrayLike | None = None,
    weights: str = "gradient",
) -> PairCovariance:
    """The five single-pair estimators of "ho02" or "oh03", and how they are combined."""
    if (name := parse(estimator)) not in (Name("ho02"), Name("oh03")):
        raise unknown("combination of pairs", estimator, ("ho02", "oh03"))
    catalogue = curve_catalogue(spectra, experiment, "tqu", weights)
    combined = catalogue(name)
    biases = isotropic_biases([combined], checked_multipoles(L, combined.lmax))
    response = biases.part_response(combined, [combined.target])[:, 0]
    scale = np.divide(1, response, out=np.zeros_like(response), where=response != 0)
    covariance = biases.part_covariance(combined) * scale[:, None] * scale
    covariance[*np.diag_indices(len(PAIRS))] += np.where(response == 0, np.inf, 0)
    return PairCovariance(biases.domain.L, PAIRS, covariance, biases.coefficients(combined) * response)


def curve_catalogue(
    spectra: Spectra,
    experiment: Experiment,
    fields: str | None = None,
    weights: str = "gradient",
    options: EstimatorOptions | None = None,
) -> Catalogue:
    covariance = Covariance.of(spectra, experiment, fields)
    if experiment.pixel_window:
        raise InputError("A noise curve has no pixels, so it cannot have their window. Fold it into the beam.")
    return Catalogue(covariance, weights, options or EstimatorOptions(), CURVE_TOLERANCE)


def checked_multipoles(L: ArrayLike | None, lmax: int) -> Array:
    values = np.arange(2, lmax + 1) if L is None else np.atleast_1d(L)
    if values.ndim != 1 or not values.size or not (values[0] >= 1 and (np.diff(values) > 0).all()):
        raise InputError("L must be a list of rising multipoles, from 1 or above.")
    if not values[-1] <= 2 * lmax:
        raise InputError(f"No pair of modes up to lmax = {lmax} reaches L = {values[-1]:g}. Stop by {2 * lmax}.")
    return values


def isotropic_biases(estimators: Iterable[Estimator], L: Array, *, resolution: float = 1.0) -> GaussianBiases:
    edges: set[int] = set()
    for estimator in estimators:
        if not estimator.filter.isotropic:
            raise InputError("This needs isotropic noise. Leave out lx_min, ly_min and 2-D noise spectra.")
        edges.update(estimator.edges)
    return GaussianBiases(IsotropicDomain(sorted(edges), L, resolution=resolution))


def n0_curves(estimators: list[Estimator], L: Array, *, resolution: float = 1.0) -> list[Array]:
    if all(estimator.filter.isotropic for estimator in estimators):
        biases = isotropic_biases(estimators, L, resolution=resolution)
        return [biases.n0(estimator) for estimator in estimators]
    biases, out = _on_grid(max(estimator.lmax for estimator in estimators), L, resolution)
    return [azimuthal_n0(out, biases.n0(estimator), L) for estimator in estimators]


def _on_grid(lmax: int, L: Array, resolution: float) -> tuple[GaussianBiases, Band]:
    grid = Grid(2 * round(resolution * _MODES_ACROSS), np.pi / (2 * lmax) / ARCMIN)
    out = Band(grid, L[-1] + grid.fundamental[0])
    return GaussianBiases(GridDomain(Band(grid, lmax), out)), out


def _rings(band: Band) -> Bins:
    step = max(band.grid.fundamental)
    return Bins(band, np.arange(step / 2, band.lmax + step, step), band.inside)


def azimuthal_n0(band: Band, n0: Array, L: Array) -> Array:
    """From N0 for each mode of a band to a curve: the mean of 1/N0 over directions, inverted."""
    bins = _rings(band)
    precision = bins.mean(1 / (bins.select(n0) * bins.l**4))[bins.modes > 0]
    curve = np.interp(L, bins.centres[bins.modes > 0], precision) * np.asarray(L, float) ** 4
    return np.divide(1, curve, out=np.full(curve.shape, np.inf), where=curve > 0)
