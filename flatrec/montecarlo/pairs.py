"""The simulations that debias a spectrum, a pair of skies at a time.

Two CMB skies, a and b, are each lensed by both of their potentials. With q the symmetrised estimator and
xy for CMB x lensed by potential y, one task measures

    N0      C[q(aa, bb)] + C[q(ab, ba)]
    N1      C[q(aa, ba)] + C[q(ab, bb)] − N0
    signal  C[q(aa) − q(ab), q(ba) − q(bb)], to compare with the power of φ_a − φ_b; for a curl, the leak
    RDN0    2 C[q(data, aa)] + 2 C[q(data, bb)] − N0

The mean field and most of the Gaussian noise cancel sky by sky in N1 and in the signal, so few pairs are needed.
With splits, these four skies have no noise, since none enters the cross-only spectrum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.montecarlo.campaign import Campaign
from flatrec.montecarlo.own import SimulationFiles
from flatrec.montecarlo.power import BinnedPower, binned_n1
from flatrec.montecarlo.splits import Dataset
from flatrec.montecarlo.store import Result
from flatrec.montecarlo.windows import bandpower_windows
from flatrec.simulation.simulator import Realisation, Simulator

MAP_SIZED = ("modes", "mean_field", "data_modes", "data_truth", "data_phi")
"""The results that are read one task at a time, and never stacked."""

# The first indices of the skies that calibrate, and of those that stand in for data. Both are far from those that
# users give to `simulate`: a data set that was also one of its own simulations would be badly biased.
_CALIBRATING = 2**30
_HELD_OUT = 2**31


@dataclass(frozen=True)
class PairJob:
    """`data` is (splits, stokes, ny, nx); without it, each task simulates a sky to stand in for data."""

    campaign: Campaign
    data: Array | None = None
    own: SimulationFiles | None = None

    def prepare(self) -> Callable[[str], Result]:
        return _Worker(self).do


def half(modes: Array) -> Array:
    """The half of each band (..., ny, nx) that `Bins` reads, flat and in single precision."""
    flat = modes.reshape(*modes.shape[:-2], -1)
    return flat[..., : flat.shape[-1] // 2].astype(np.complex64)


def whole(flat: Array, shape: tuple[int, int]) -> Array:
    """The inverse of `half`."""
    centre = np.zeros((*flat.shape[:-1], 1))
    return np.concatenate([flat, centre, flat[..., ::-1].conj()], axis=-1).reshape(*flat.shape[:-1], *shape)


class _Worker:
    def __init__(self, job: PairJob):
        self.job, self.campaign = job, job.campaign
        self.pipeline = job.campaign.analysis.pipeline(curl=job.campaign.curl)
        self.power = BinnedPower.of(self.pipeline, job.campaign.edges)
        self.window = self.pipeline.method.window(self.pipeline.footprint)

    def do(self, task: str) -> Result:
        kind, _, number = task.partition("-")
        return {"theory": self._theory, "data": self._data_result, "pair": self._pair}[kind](int(number))

    @cached_property
    def simulator(self) -> Simulator:
        return self.campaign.simulator()

    @cached_property
    def data_simulator(self) -> Simulator:
        return self.campaign.data_simulator()

    @cached_property
    def data(self) -> Dataset:
        assert self.job.data is not None
        return self._dataset(self.job.data)

    def _dataset(self, splits: Sequence[Array] | Array) -> Dataset:
        return Dataset(self.pipeline, self.power, splits)

    def _observed(self, sky: Realisation) -> Dataset:
        splits = self.campaign.splits
        return self._dataset([sky.observed] if splits == 1 else sky.splits(splits))

    def _windowed(self, kappa: Array) -> list[Array]:
        """The modes of φ whose κ is this map's, on the padded grid, seen through the window."""
        out = self.pipeline.out
        return self.power.each(out.analyse(self.window * kappa) * 2 * out.inside / np.maximum(out.l, 1) ** 2)

    def _seen(self, phi: Array) -> list[Array]:
        band = self.simulator.band
        return self._windowed(band.synthesise(band.l**2 / 2 * band.take(phi)))

    def _theory(self, _: int) -> Result:
        pipeline, phi = self.pipeline, self.campaign.analysis.spectra.phi
        windows, signal = zip(*(bandpower_windows(bins, self.window, phi) for bins in self.power.bins), strict=True)
        result = {
            "L": np.array([bins.centres for bins in self.power.bins]),
            "count": np.array([bins.modes for bins in self.power.bins]),
            "windows": np.array(windows),
            "signal": np.array(signal) * [[not e.target.curl] for e in pipeline.estimators],
            "analytic_n0": self.power.mean([pipeline.n0(e) for e in pipeline.estimators]),
            "mean_square_window": np.mean(self.window**2),
            "n0_modes": np.array([pipeline.n0(e) for e in pipeline.estimators]),
        }
        if self.job.own is not None:
            pairs = zip(pipeline.estimators, self.power.bins, strict=True)
            result["analytic_n1"] = np.array([binned_n1(pipeline, estimator, phi, bins) for estimator, bins in pairs])
        return result

    def _data_result(self, _: int) -> Result:
        return {"data_modes": half(self.data.estimate), "data_offset": self.data.offset}

    def _pair(self, index: int) -> Result:
        skies, probes, result = self._own_pair(index) if self.job.own is not None else self._simulated_pair(index)
        if self.job.data is not None:
            data = self.data
        else:
            sky = self.data_simulator(self.campaign.seed, _HELD_OUT + index)
            data, truth = self._observed(sky), self._seen(sky.phi)
            result |= {"data_modes": half(data.estimate), "data_offset": data.offset, "data_truth": half(truth[0])}
            if index == 0:
                result["data_phi"] = half(self.pipeline.out.take(sky.phi))
        return result | {
            "rdn0": 2 * sum(data.mixed_power(sky) for sky in skies) - result["n0"],
            "modes": np.array([half(probe.estimate) for probe in probes]),
            "offset": np.array([probe.offset for probe in probes]),
            "diagonal_n0": np.array([probe.diagonal_n0() for probe in probes]),
        }

    def _simulated_pair(self, index: int) -> tuple[Sequence[Dataset], Sequence[Dataset], Result]:
        """The two independent skies, the same as the data would see them, and what the four give."""
        a, b, plain = _CALIBRATING + 2 * index, _CALIBRATING + 2 * index + 1, self.campaign.splits == 1
        skies = [self.simulator(self.campaign.seed, i, phi_index=j) for i, j in ((a, a), (b, b), (a, b), (b, a))]
        aa, bb, ab, ba = (self._dataset([sky.observed if plain else sky.signal]) for sky in skies)
        first, second = aa.estimate - ab.estimate, ba.estimate - bb.estimate
        truth, n0 = self._seen(skies[0].phi - skies[1].phi), aa.mixed_power(bb) + ab.mixed_power(ba)
        result = {
            "n0": n0,
            "n1": aa.mixed_power(ba) + ab.mixed_power(bb) - n0,
            "signal": self.power(first, second),
            "cross": self.power((first + second) / 2, truth),
            "truth": self.power(truth),
        }
        probes = (aa, bb) if plain else [self._observed(sky) for sky in skies[:2]]
        return (aa, bb), probes, result | self._mean_field(probes, self._seen(skies[0].phi + skies[1].phi))

    def _own_pair(self, index: int) -> tuple[Sequence[Dataset], Sequence[Dataset], Result]:
        assert self.job.own is not None
        (maps_a, kappa_a), (maps_b, kappa_b) = self.job.own[2 * index], self.job.own[2 * index + 1]
        assert self.job.data is not None
        sampled = [maps[:, self.pipeline.footprint.seen] for maps in (self.job.data[0], maps_a, maps_b)]
        if any(np.array_equal(*two) for two in combinations(sampled, 2)):
            names = " and ".join(map(str, self.job.own.maps[2 * index : 2 * index + 2]))
            raise InputError(f"{names} are copies of each other, or one is the data. Give independent skies.")
        a, b = self._dataset([maps_a]), self._dataset([maps_b])
        difference, n0 = a.estimate - b.estimate, 2 * a.mixed_power(b)  # a difference has no mean field
        result = {"n0": n0, "excess": self.power(difference) - 2 * n0}
        lenses = self.power.each(np.zeros(()))
        if kappa_a is not None and kappa_b is not None:
            pad = self.pipeline.footprint.pad
            truth, lenses = self._windowed(pad(kappa_a - kappa_b)), self._windowed(pad(kappa_a + kappa_b))
            result |= {"cross": self.power(difference, truth), "truth": self.power(truth)}
        return (a, b), (a, b), result | self._mean_field((a, b), lenses)

    def _mean_field(self, pair: Sequence[Dataset], lenses: list[Array]) -> Result:
        """`lenses` is the sum of the pair's true φ. Its mean is zero, so taking it out removes only scatter."""
        known = [
            phi * (np.isfinite(self.pipeline.n0(estimator)) & (not estimator.target.curl))
            for estimator, phi in zip(self.pipeline.estimators, lenses, strict=True)
        ]
        return {"mean_field": half((pair[0].estimate + pair[1].estimate - known) / 2)}
