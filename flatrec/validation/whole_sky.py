"""Validation on whole, periodic skies, against the analytic N0 and N1."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from flatrec.arrays import Array
from flatrec.campaigns.runner import Resources, run
from flatrec.campaigns.statistics import jackknife, mean, ratio
from flatrec.campaigns.store import Store, tasks
from flatrec.debiasing.power import Estimates, binned_n1
from flatrec.debiasing.reconstructor import SimulationReconstructor
from flatrec.domain.band_simulations import BandSimulations
from flatrec.domain.simulated import InternalSimulations, SimulatedSky
from flatrec.io.store.records import Record
from flatrec.report.picture import Picture
from flatrec.simulation.gaussian import Stream
from flatrec.simulation.given import GivenSky, twin
from flatrec.simulation.simulator import Realisation, Simulator
from flatrec.sky.binning import Bins
from flatrec.sky.grid import to_eb
from flatrec.validation.campaign import Campaign
from flatrec.validation.contamination import (
    SourceBiases,
    add_amplitude_biases,
    gaussianised,
    source_biases,
    without_second_map,
)
from flatrec.validation.lenses import LensSpectra, add_lens_biases, lens_spectra_of
from flatrec.validation.orders import Paired, WeakerTheory, closed, paired, weaker_theory
from flatrec.validation.painted import PaintedSky
from flatrec.validation.picture import Comparison, compared
from flatrec.validation.verdict import Summary, by_estimator, judged

_CMB = {"tt": (0, 0), "ee": (1, 1), "bb": (2, 2), "te": (0, 1)}
_FIRST_CMB_BIN = 150


@dataclass(frozen=True)
class Predicted(Record):
    """One estimator's C^κκ by bin."""

    signal: Array
    n0: Array
    n1: Array
    L: Array
    modes: Array


@dataclass(frozen=True)
class SkySpectra(Record):
    """One sky's C^κκ by (estimator, bin). `cmb` has a row of l, and then its lensed spectra over the theory's."""

    auto: Array
    cross: Array
    truth: Array
    cmb: Array


class SkyWorker:
    """Its skies are periodic, so its domain is one patch, and it works on that one tile's modes."""

    def __init__(self, campaign: Campaign):
        self._campaign, self.ensemble = campaign, campaign.ensemble
        tile = SimulationReconstructor(campaign.ensemble).best
        self.pipeline, self.power = tile.pipeline, tile.power

    @cached_property
    def simulations(self) -> InternalSimulations:
        return self.ensemble.simulations()

    @property
    def simulator(self) -> Simulator:
        simulator = self.simulations.simulator
        assert isinstance(simulator, Simulator)
        return simulator

    def predicted(self, row: int) -> list[Record]:
        estimator, bins, phi = self.pipeline.estimators[row], self.power.bins[row], self.ensemble.analysis.spectra.phi
        signal = bins.mean(self.ensemble.analysis.signal.cut(bins.l) * (not estimator.is_curl) * bins.to_kappa)
        n0 = bins.mean(bins.select(self.pipeline.n0(estimator)) * bins.to_kappa)
        record = Predicted(signal, n0, binned_n1(self.pipeline, estimator, phi, bins), bins.centres, bins.modes)
        return (
            [record, weaker_theory(self.pipeline, bins, self.ensemble.analysis.spectra, row)]
            if self._campaign.measures_n2
            else [record]
        )

    def sky(self, index: int) -> list[Record]:
        (drawn, phi), power = self._drawn(index), self.power
        sky = flat_realisation(drawn)
        records: list[Record] = []
        estimates: Estimates
        if self.ensemble.sources is None:
            estimates = self._estimate(drawn, sky)
            if self._campaign.measures_n2:
                records.append(paired(sky, estimates, partial(self._estimate, drawn), power, phi))
        else:
            maps, cleaned = self._observed(drawn)
            maps = maps.copy()
            maps[0] -= sky.sources
            data = self.pipeline.filter(maps, cleaned)
            foregrounds = without_second_map(self.pipeline, sky.sources, gaussianised(sky))
            estimates, biases = source_biases(self.pipeline, power, data, foregrounds, phi)
            records.append(biases)
        truth = power.each(phi)
        return [SkySpectra(power(estimates), power(estimates, truth), power(truth), self._cmb_power(sky)), *records]

    def lens(self, index: int) -> list[Record]:
        drawn = self._with_given_lens(index)
        return [lens_spectra_of(flat_realisation(drawn), partial(self._estimate, drawn), self.power)]

    def foreground(self, index: int) -> list[Record]:
        drawn, simulator = self._with_given_lens(index), self.simulator
        sky = flat_realisation(drawn)
        modes = self._given.foreground(simulator, index)
        assert modes is not None
        gaussian = twin(modes, simulator.skies.band, sky.generator(Stream.GAUSSIAN_SOURCES))
        foregrounds = without_second_map(self.pipeline, simulator.beamed(modes), simulator.beamed(gaussian))
        data = self.pipeline.filter(*self._observed(drawn))
        return [source_biases(self.pipeline, self.power, data, foregrounds, self.pipeline.out.take(sky.phi))[1]]

    def painted(self, index: int) -> list[Record]:
        painter, simulations = self._campaign.painter, self.simulations
        assert painter is not None
        assert isinstance(simulations, BandSimulations)
        sky = flat_realisation(simulations(self.ensemble.draw.seed, index))
        painted = PaintedSky.of(sky, painter, self._campaign.painted_lenses, index)
        return [painted.biases(simulations, self.pipeline, self.power)]

    def picture(self, index: int) -> list[Record]:
        drawn, phi = self._drawn(index)
        estimate = self._estimate(drawn, flat_realisation(drawn))[0]
        return [compared(self.ensemble.analysis, self.pipeline.n0(self.pipeline.estimators[0]), phi, estimate)]

    def _drawn(self, index: int) -> tuple[SimulatedSky, Array]:
        """With the true potential of the field that is measured."""
        field, out = self.ensemble.analysis.measured, self.pipeline.out
        drawn = self.simulations(self.ensemble.draw.seed, index).with_field(field)
        return drawn, 2 * out.take(drawn.realisation.modes(field)) / np.maximum(out.l, 1) ** 2

    @property
    def _given(self) -> GivenSky:
        assert self._campaign.given is not None
        return self._campaign.given

    def _with_given_lens(self, index: int) -> SimulatedSky:
        drawn = self.simulations(self.ensemble.draw.seed, index)
        sky = flat_realisation(drawn)
        return replace(drawn, realisation=sky.lensed_by(self._given.lens(sky, index)))

    def _estimate(self, drawn: SimulatedSky, sky: Realisation) -> Array:
        """From `sky`, which is the `drawn` one's CMB with any lens, and is observed as that is."""
        return np.array(self.pipeline(*self._observed(replace(drawn, realisation=sky))))

    def _observed(self, drawn: SimulatedSky) -> tuple[Array, Array | None]:
        """Its Stokes maps, and any second temperature map."""
        (whole,) = drawn.observed(second=self.ensemble.second_map)
        return whole.on_tile(0)

    @cached_property
    def _cmb_weights(self) -> tuple[Bins, Array, list[Array]]:
        """Inverse-variance weights that make each binned spectrum 1 if it is the theory's."""
        band = self.pipeline.band
        bins = Bins(band, np.linspace(min(_FIRST_CMB_BIN, band.lmax / 2), band.lmax, 9))
        theory = {name: getattr(self.ensemble.analysis.spectra.lensed, name)(bins.l) for name in _CMB}
        weights = []
        for name, values in theory.items():
            weight = ratio(values, theory[name[0] * 2] * theory[name[1] * 2])
            weights.append(ratio(weight, bins.mean(weight * values)[bins.index]))
        return bins, band.phase(2), weights

    def _cmb_power(self, sky: Realisation) -> Array:
        bins, phase, weights = self._cmb_weights
        t, q, u = bins.band.take(sky.lensed)
        teb = t, *to_eb(q, u, phase)
        powers = [bins.power(teb[i], teb[j], w) for (i, j), w in zip(_CMB.values(), weights, strict=True)]
        return np.array([bins.centres, *powers])


def flat_realisation(drawn: SimulatedSky) -> Realisation:
    assert isinstance(drawn.realisation, Realisation)
    return drawn.realisation


def validate_whole_sky(campaign: Campaign, store: Store, resources: Resources) -> tuple[Summary, Picture]:
    ensemble, rows = campaign.ensemble, campaign.ensemble.rows
    theories, (picture,) = tasks("theory", SkyWorker.predicted, len(rows.names)), tasks("picture", SkyWorker.picture, 1)
    skies = tasks("sky", SkyWorker.sky, ensemble.draw.sims, digits=6)
    given = campaign.given
    lenses = tasks("lens", SkyWorker.lens, len(skies) if given and given.has_lenses else 0, digits=6)
    foregrounds = tasks("foreground", SkyWorker.foreground, len(skies) if given and given.foregrounds else 0, digits=6)
    if campaign.painter is not None:
        foregrounds = tasks("painted", SkyWorker.painted, len(skies), digits=6)
    run(
        ensemble.job(partial(SkyWorker, campaign)),
        [*theories, picture, *lenses, *foregrounds, *skies],
        store,
        resources,
    )
    predicted, samples = store.stacked(theories, Predicted), store.stacked(skies, SkySpectra)
    columns, response = (
        mean(samples.auto).named("auto"),
        jackknife(ratio, samples.cross, samples.truth).named("response"),
    )
    if campaign.measures_n2:
        pairs, weaker = store.stacked(skies, Paired), store.stacked(theories, WeakerTheory)
        columns, response = closed(
            pairs, samples.auto, samples.truth, weaker, predicted.signal, predicted.n0 + predicted.n1
        )
    entries = by_estimator(rows, predicted.arrays | columns, response)
    if ensemble.sources is not None or foregrounds:
        add_amplitude_biases(
            entries, store.stacked(foregrounds or skies, SourceBiases), ensemble.analysis.footprint.grid.area
        )
    if lenses:
        add_lens_biases(entries, store.stacked(lenses, LensSpectra))

    # On the same skies, the ratio of two estimators' noise is far better known than either noise.
    first = rows.names.index("sqe") if "sqe" in entries else 0
    noise, theory = samples.auto - 2 * samples.cross + samples.truth, predicted.n0 + predicted.n1
    ratios = {
        f"{name}/{rows.names[first]}": {"L": predicted.L[row], "theory": ratio(theory[row], theory[first])}
        | jackknife(ratio, noise[:, row], noise[:, first]).named("ratio")
        for row, name in enumerate(entries)
        if row != first
    }
    cmb = {"l": samples.cmb[0, 0]}
    for row, name in enumerate(_CMB, start=1):
        cmb |= mean(samples.cmb[:, row]).named(name)
    summary = judged("analytic", len(skies), entries, ensemble.edges)
    summary |= {"noise_ratios": ratios, "lensed_over_theory": cmb}
    return summary, store.read(picture, Comparison).titled(rows.names[0])
