"""Tracers against their table, and the residual against the forecast, with tracers from plain numpy."""

import re
import warnings
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
import pytest

import flatrec as fr
from flatrec.delensing.table_check import table_problems
from flatrec.delensing.table_sums import TableMeter
from flatrec.sky.grid import Band, potential_of
from tests.reference import galaxies, survey
from tests.reference.galaxies import L, Population

N, PIXEL, LMAX = 64, 8.0, 1200
WIDE = 3 * N // 2
GALAXIES = Population(2.0, 0.9, 1.0)


class Patch:
    """A meter, with κ plus white noise in the place of a reconstruction."""

    NOISE = 5e-8

    def __init__(self, spectra, table, coverage="whole"):
        self.spectra, self.mask = spectra, galaxies.completeness(coverage, N, PIXEL)
        self.weight = np.sqrt(self.mask / self.mask[self.mask > 0].mean())
        self.out = Band(fr.Grid(WIDE, PIXEL), LMAX)
        n0 = np.where(self.out.inside, 4 * self.NOISE / np.maximum(self.out.l, 1) ** 4, np.inf)
        edge = np.minimum(np.minimum(np.arange(1, N + 1), np.arange(N, 0, -1)) / 4, 1)
        weights = np.array([self.padded(self.weight)] * len(table))
        self.meter = TableMeter(table, spectra, self.out, n0, self.padded(np.outer(edge, edge)), weights)

    @staticmethod
    def padded(image):
        return np.pad(image, (0, WIDE - N))

    def kappa(self, rng):
        power = galaxies.kappa_power(self.spectra, np.hypot(*survey.wavevectors(WIDE, PIXEL)))
        return survey.filtered(rng.normal(size=(WIDE, WIDE)), np.sqrt(power) / (PIXEL * survey.ARCMIN))

    def sums(self, kappa, tracers, rng):
        estimate = kappa + rng.normal(size=kappa.shape) * np.sqrt(self.NOISE) / (PIXEL * survey.ARCMIN)
        images = np.array([self.padded(np.nan_to_num(self.weight * tracer)) for tracer in tracers])
        return self.meter(images, potential_of(self.out, estimate))

    def many(self, population, count):
        rng, catalogue = np.random.default_rng(0), galaxies.Catalogue(self.spectra, population, WIDE, PIXEL)
        for _ in range(count):
            kappa = self.kappa(rng)
            tracer = catalogue.draw(kappa, rng, self.mask)
            if population.poisson:
                tracer = tracer / np.where(self.mask > 0, self.mask, np.nan) * self.mask.sum() / np.nansum(tracer) - 1
            yield self.sums(kappa, [tracer], rng)


def table_of(spectra, population):
    return galaxies.Catalogue(spectra, population, WIDE, PIXEL).table()


@pytest.mark.parametrize(
    ("population", "coverage"), [(GALAXIES, "part"), (Population(4.0, 0.8, 0.5, poisson=True), "uneven")]
)
def test_the_sums_are_unbiased_their_variances_are_the_scatter_and_they_add(spectra, population, coverage):
    every = list(Patch(spectra, table_of(spectra, population), coverage).many(population, 50))
    assert sum(bool(table_problems(["g"], sums)) for sums in every) == 0
    power = [(sums.power - sums.power_expected) / np.sqrt(sums.power_variance) for sums in every]
    cross = [(sums.with_kappa - sums.with_guess) / np.sqrt(sums.difference_variance) for sums in every]
    for pulls in power, cross:
        assert np.mean(np.std(pulls, axis=0)) == pytest.approx(0.95, abs=0.2)  # the scatter of 50 is good to 0.1
    total = reduce(add, every)
    assert np.sqrt(total.power_variance[0, 0, 0]) < 0.01 * total.power[0, 0, 0]
    assert total.power[0, 0, 0] == pytest.approx(total.power_expected[0, 0, 0], rel=0.025)
    assert total.with_kappa[0, 0] == pytest.approx(total.with_kappa_expected[0, 0], rel=0.04)
    assert not table_problems(["g"], total)


def test_patches_together_show_what_none_does_alone(spectra):
    every = list(Patch(spectra, table_of(spectra, GALAXIES)).many(GALAXIES.differing("amplitude", 1.04), 30))
    assert not any(table_problems(["g"], sums) for sums in every)
    assert table_problems(["g"], reduce(add, every))


@pytest.mark.parametrize(
    ("kind", "factor", "said", "figure"),
    [
        ("shot noise", 3.0, r"white noise of (\S+) in auto", 2 * GALAXIES.shot),
        ("amplitude", 4.5, r"looks like (\S+) times", 4.5),
        ("correlation", -1.0, r"κ is (\S+) times.*Correct cross", -1.0),
    ],
)
def test_the_message_names_the_cause_and_its_size(spectra, kind, factor, said, figure):
    (sums,) = Patch(spectra, table_of(spectra, GALAXIES)).many(GALAXIES.differing(kind, factor), 1)
    (message,) = table_problems(["g"], sums)
    assert float(re.search(said, message)[1]) == pytest.approx(figure, rel=0.2)


@pytest.mark.parametrize("shared", [True, False])
def test_two_tracers_are_compared_with_each_other(spectra, shared):
    kappa, noise = galaxies.kappa_power(spectra, L), 1e-7
    auto = [[kappa + 2 * noise, kappa + shared * noise], [kappa + shared * noise, kappa + 2 * noise]]
    patch, rng = Patch(spectra, fr.Tracers(L, auto, [kappa, kappa])), np.random.default_rng(0)
    true = patch.kappa(rng)
    common, *own = rng.normal(size=(3, N, N)) * np.sqrt(noise) / (PIXEL * survey.ARCMIN)
    problems = table_problems(["a", "b"], patch.sums(true, [true[:N, :N] + common + each for each in own], rng))
    assert any("between_1_2" in message for message in problems) != shared
    assert bool(problems) != shared


def test_a_tracer_has_no_weight_above_its_band_limit(spectra):
    kappa = galaxies.kappa_power(spectra, L)
    both = fr.Tracers(L, [[2 * kappa, kappa], [kappa, 2 * kappa]], [kappa, kappa])
    weights, _ = both.within([600, np.inf]).regression(spectra, np.array([600, 601]))
    np.testing.assert_allclose(weights, [[1 / 3, 0], [1 / 3, 1 / 2]], atol=1e-12)


class Delensed:
    """One Delenser with the table of `GALAXIES`, and skies cut from larger ones."""

    def __init__(self, spectra, **more):
        self.spectra = spectra
        experiment = fr.Experiment(noise_t=1, beam=1.4, lmax=LMAX)
        self.reconstructor = fr.Reconstructor(fr.Grid(N, PIXEL), spectra, experiment, periodic=False)
        self.delenser = fr.Delenser(self.reconstructor, tracers=table_of(spectra, GALAXIES), workers=1, **more)
        self.mask = galaxies.completeness("uneven", N, PIXEL)

    def sky(self, seed, population=GALAXIES, r=0.0):
        maps, kappa = galaxies.observed_sky(self.spectra, N, PIXEL, seed, noise=1, lmax=LMAX, r=r)
        catalogue = galaxies.Catalogue(self.spectra, population, WIDE, PIXEL)
        return maps, catalogue.draw(kappa, np.random.default_rng([seed, 1]), self.mask)

    def __call__(self, maps, tracer):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = self.delenser(maps, tracers=[tracer], tracer_masks=[self.mask])
            assert np.isfinite(result.spectra.after).all()
        return result, [str(each.message) for each in caught if each.category is fr.FlatrecWarning]


@pytest.mark.slow
def test_with_simulations_only_wrong_tables_draw_a_warning(spectra):
    delensed = Delensed(spectra, sims=8)
    for seed in range(6):
        assert delensed(*delensed.sky(seed, r=0.1 * (seed % 2)))[1] == []
    for kind, factor in ("shot noise", 3.0), ("amplitude", 1.6), ("correlation", 0.5):
        _, told = delensed(*delensed.sky(0, GALAXIES.differing(kind, factor)))
        assert "tracer 1 contradicts its table" in told[0]
    _, told = delensed(*delensed.sky(0, GALAXIES.differing("shot noise", 30.0)))
    assert "residual BB contradicts the simulations" in told[1]
    maps, tracer = delensed.sky(0)
    tracer[:20] = np.nan
    assert "another mask" in delensed(maps, tracer)[1][0]


@pytest.mark.slow
def test_without_simulations_a_map_in_another_unit_contradicts_the_table_and_the_forecast(spectra):
    delensed = Delensed(spectra)
    maps, tracer = delensed.sky(0)
    assert delensed(maps, tracer)[1] == []
    result, told = delensed(maps, 4.5 * (1 + tracer))
    assert result.spectra.after.sum() > result.spectra.before.sum()
    assert ["contradicts its table" in told[0], "contradicts the forecast" in told[1]] == [True, True]

    # Counts are delensed alike, whether the table is that of their overdensity or their own.
    maps, counts = delensed.sky(0, replace(GALAXIES, poisson=True))
    plain, told = delensed(maps, counts)
    assert told == []
    mean = np.nanmean(counts)
    auto, cross = table_of(spectra, GALAXIES).spectra_at(L)
    own = fr.Delenser(delensed.reconstructor, tracers=fr.Tracers(L, mean**2 * auto, mean * cross))
    wiener = own(maps, tracers=[counts], tracer_masks=[delensed.mask]).wiener
    np.testing.assert_allclose(wiener, plain.wiener, atol=1e-4 * plain.wiener.std())
