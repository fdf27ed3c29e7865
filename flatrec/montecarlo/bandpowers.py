"""Debiased bandpowers of the lensing spectrum, from a map."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.estimators.names import parse
from flatrec.io.geometry import Geometry
from flatrec.io.text import PathLike
from flatrec.montecarlo.campaign import Campaign
from flatrec.montecarlo.debiasing import Debiasing, null_probability
from flatrec.montecarlo.own import SimulationFiles
from flatrec.montecarlo.pairs import PairJob
from flatrec.montecarlo.runner import Progress, Resources
from flatrec.montecarlo.store import open_store
from flatrec.reconstruct.data import Reader, mean_of_splits
from flatrec.reconstruct.reconstructor import Reconstructor
from flatrec.reconstruct.result import Lensing, wiener_gain
from flatrec.settings import bin_edges
from flatrec.sky.curve import fingerprint


@dataclass(frozen=True)
class Bandpowers:
    """C_L^κκ in bins. A bin that holds no mode is marked in `empty`, and its values are 0.

    power, covariance: the debiased spectrum, whose expectation is `windows @ C^κκ` for integer L from 0.
    signal: that expectation for the fiducial spectrum.
    n0, n1: the realisation-dependent N0 and the fiducial N1 that were subtracted.
    normalisation: what the raw spectrum was divided by.
    amplitude: of C^φφ relative to the fiducial one, allowing for N1's share of it.
    curl, curl_error, curl_probability: the null test, and the chance of a larger χ²; None with no curl twin.
    lensing: the maps, with the mean field subtracted.
    """

    L: Array
    edges: Array
    empty: Array
    power: Array
    covariance: Array
    windows: Array
    signal: Array
    n0: Array
    n1: Array
    normalisation: Array
    amplitude: float
    amplitude_error: float
    curl: Array | None
    curl_error: Array | None
    curl_probability: float | None
    lensing: Lensing

    @property
    def error(self) -> Array:
        return np.sqrt(np.diag(self.covariance))


def bandpowers(
    reconstructor: Reconstructor,
    maps: Any = None,
    *,
    splits: Sequence[Any] | None = None,
    sims: int = 100,
    seed: int = 0,
    bins: int | Sequence[float] | None = None,
    simulations: Sequence[PathLike] = (),
    kappas: Sequence[PathLike] = (),
    folder: PathLike | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Bandpowers:
    """The lensing spectrum of `maps`, with mean field, N0, N1 and normalisation from simulations.

    splits: in place of `maps`, four or more equally deep versions with independent noise, for the cross-only
        spectrum, which needs no model of the noise. The reconstructor describes their mean.
    sims: how many skies to simulate; each is lensed and filtered twice.
    bins: their number, or their edges in L.
    simulations, kappas: files of your own simulations to use instead, and of their true κ. With these N1 is
        analytic, and so is the normalisation if there is no κ.
    The rest is as in `validate`.
    """
    if (maps is None) == (splits is None or len(splits) == 0):
        raise InputError("Give either the maps or their splits.")
    versions, geometries = zip(
        *(reconstructor._data(version) for version in ([maps] if splits is None else splits)), strict=True
    )
    footprint = reconstructor._analysis.footprint
    reader = reconstructor._reader or Reader(pixel_arcmin=footprint.grid.pixel_arcmin, periodic=footprint.periodic)
    chosen = Simulations(sims, seed, tuple(simulations), tuple(kappas), reader)
    resources = Resources(workers, executor, progress)
    return debiased(reconstructor, versions, geometries[0], chosen, bins, resources, folder, overwrite)


class Simulations(NamedTuple):
    """flatrec's own, by their number and seed, unless the user's files are given."""

    sims: int
    seed: int
    maps: tuple[PathLike, ...]
    kappas: tuple[PathLike, ...]
    reader: Reader


def debiased(
    reconstructor: Reconstructor,
    versions: Sequence[Array],
    geometry: Geometry | None,
    simulations: Simulations,
    bins: Any,
    resources: Resources,
    folder: PathLike | None,
    overwrite: bool,
) -> Bandpowers:
    """`bandpowers`, for the data or its splits in flatrec's own conventions."""
    analysis = reconstructor._analysis_of(mean_of_splits(versions))
    if reconstructor._iterative:
        raise InputError("Bandpowers are for the quadratic estimators, not for map. Use gmv, or leave out --sims.")
    if parse(analysis.names[0]).cleaned:
        raise InputError("Bandpowers are not simulated for a cleaned leg. Use a hardened estimator.")
    variance = analysis.footprint.variance(analysis.covariance.experiment, analysis.covariance.fields)
    data = np.where(np.isfinite(variance), versions, 0.0)
    if len({fingerprint(split) for split in data}) < len(data):
        raise InputError("Two of the splits are the same map. Each must have noise of its own.")
    own, count, settings = None, simulations.sims, {"data": fingerprint(data)}
    if simulations.maps or simulations.kappas:
        if len(data) > 1:
            raise InputError("Your own simulations cannot be used with splits. Leave out one or the other.")
        own = SimulationFiles(analysis, simulations.reader, simulations.maps, simulations.kappas)
        count, settings = len(simulations.maps), settings | own.settings
    campaign = Campaign(
        analysis, analysis.experiment, bin_edges(bins, analysis), count, simulations.seed, splits=len(data)
    )
    with open_store(folder, campaign.settings | settings, overwrite=overwrite) as store:
        debiasing = Debiasing(PairJob(campaign, data, own), store, resources)
        result = store["data-0"]
        modes, n0 = debiasing.without_mean_field(result), debiasing.theory["n0_modes"][0]
        lensing = reconstructor._result(
            modes[0],
            geometry,
            wiener=lambda: modes[0] * wiener_gain(analysis.spectra, analysis.out, n0),
            curl=(lambda: modes[1]) if len(modes) > 1 else reconstructor._no_curl,
        )
        return _summarise(debiasing, debiasing.raw_power(result), lensing)


def _summarise(debiasing: Debiasing, raw: Array, lensing: Lensing) -> Bandpowers:
    theory = debiasing.theory
    power, simulation_error = debiasing.measure(lambda means: debiasing.debiased(raw, means))
    scatter = debiasing.scatter()
    covariance = scatter + simulation_error[..., None] ** 2 * np.eye(power.shape[1])
    weights, normalisation = (debiasing.amplitude_weights()[0], debiasing.measure(debiasing.normalisation).value[0])
    # The bins can share their Monte-Carlo error, so the amplitude's is measured as a whole.
    shared_error = debiasing.measure(lambda means: debiasing.debiased(raw, means)[..., 0, :] @ weights).error
    empty = (theory["count"][0] == 0) | (normalisation == 0)
    n0 = debiasing.measure(lambda means: means["rdn0"]).value[0] / np.where(empty, np.inf, normalisation)
    bandpowers = Bandpowers(
        L=theory["L"][0],
        edges=debiasing.campaign.edges,
        empty=empty,
        power=power[0],
        covariance=covariance[0],
        windows=theory["windows"][0],
        signal=theory["signal"][0],
        n0=n0,
        n1=debiasing.measure(debiasing.n1).value[0],
        normalisation=normalisation,
        amplitude=float(1 + weights @ (power[0] - theory["signal"][0])),
        amplitude_error=float(np.sqrt(weights @ scatter[0] @ weights + shared_error**2)),
        curl=None,
        curl_error=None,
        curl_probability=None,
        lensing=lensing,
    )
    if len(power) == 1:
        return bandpowers
    variance = np.diag(covariance[1])
    probability = null_probability(power[1], variance, debiasing.campaign.sims)
    return replace(bandpowers, curl=power[1], curl_error=np.sqrt(variance), curl_probability=probability)
