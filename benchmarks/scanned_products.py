"""The MAP and delensing in tiles, on skies that tests/reference makes. Run it from the repository's root.

python -m benchmarks.scanned_products map [SIMS] [SKIES] [FACTOR...]    bandpowers, of skies with FACTOR times C^φφ
python -m benchmarks.scanned_products delens [SIMS] [SKIES]             r, of skies with r = 0 and with r = 0.01

Each runs one campaign for the first sky, and then puts more skies in the place of its data.
"""

import shutil
import sys
import time
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain, islice
from pathlib import Path

import numpy as np
from astropy.io import fits

import flatrec as fr
from flatrec.campaigns.runner import Resources, Runs
from flatrec.delensing.delens import DelensingSetup, Simulations
from flatrec.delensing.tiles import DomainPlan
from flatrec.domain.simulated import Split
from flatrec.options.analysis import Template
from flatrec.options.simulations import MonteCarlo
from tests.reference import scanned, wide
from tests.reference.campaigns import OpenCampaign

SPECTRA, OUT = fr.Spectra.fiducial(), Path("out/scanned_products")
NOISE, BEAM, LMIN, LMAX = 0.5, 4.0, 40, 1000
CUT = 20  # in lx: the scan's filter must leave the peak of the tensors, at l = 80
EDGES = [40, 130, 250, 400, 600]
TENSORS = 0.01


def survey_of(spectra):
    return scanned.ScannedSurvey(spectra, -44, -32, 30, 5, noise=NOISE, beam=BEAM, band=1600, cut=CUT, holes=30)


def skies_of(survey, count, r=0.0):
    """Q and U. The seeds are always the same, so that a change of r or of C^φφ shows with little scatter."""
    fields = chain.from_iterable(survey.fields(seed, r=r) for seed in range(1000))
    return [field.coadd[1:] for field in islice(fields, count)]


def opened(survey, maps, estimator, **options):
    OUT.mkdir(parents=True, exist_ok=True)
    for name, image in {"mask": survey.mask, "ivar_t": survey.ivar, "ivar_p": survey.ivar / 2}.items():
        fits.writeto(OUT / f"{name}.fits", image, survey.header, overwrite=True)
    options |= {"mask": OUT / "mask.fits", "ivar": [OUT / "ivar_t.fits", OUT / "ivar_p.fits"]}
    (knee_t, knee_p, _), (slope_t, slope_p, _) = scanned.KNEES, scanned.SLOPES
    atmosphere = {"knee_t": knee_t, "knee_p": knee_p, "slope_t": slope_t, "slope_p": slope_p}
    stated = {"beam": BEAM, "lmin": LMIN, "lmax": LMAX, "transfer": survey.write_transfer(OUT / "transfer.npz")}
    experiment = fr.Experiment(**stated, **atmosphere, noise_t=NOISE, noise_follows_ivar=True)
    path = wide.write(OUT / "first.fits", maps, survey.header)
    dataset = fr.Survey(path, SPECTRA, experiment, estimator, workers=1, **options).dataset
    say(*dataset.describe())
    return dataset


def say(*lines):
    print(f"[{time.process_time():.0f} s]", "\n".join(map(str, lines)), flush=True)


def map_bandpowers(sims=16, skies=16, *factors):
    survey, skies = survey_of(SPECTRA), int(skies)
    dataset = opened(survey, skies_of(survey, 1)[0], "map", lmax_phi=EDGES[-1])
    shutil.rmtree(OUT / "map", ignore_errors=True)  # the pairs are needed in memory, so none may be resumed
    campaign = OpenCampaign(dataset, OUT / "map/sims", keep_pairs=True, sims=int(sims), bins=EDGES)
    campaign.result.write(OUT / "map", overwrite=True)
    say(campaign.result)
    for factor in map(float, factors or [1]):
        held_out = skies_of(survey_of(SPECTRA.with_lensing_scaled(factor)), skies)
        say(f"{skies} skies with {factor:g} times the fiducial C^φφ:")
        summarise_bandpowers(campaign, np.array([excess_power(campaign, maps) for maps in held_out]))


def excess_power(campaign, maps):
    """A sky's raw power, less the RDN0 that each pair gives it."""
    sky = campaign.worker.reconstructor.reconstruct([Split(campaign.ensemble.domain.cut(maps))])
    raw = campaign.debiasing.raw_power(campaign.worker.data_record(sky))
    return [raw - sky.realised_n0(pair.skies, pair.n0) for pair in campaign.pairs]


def summarise_bandpowers(campaign, excess):
    """`excess` is (sky, pair, 1, bin). Each error has the skies' scatter, and what all share from the campaign."""
    debiasing = campaign.debiasing
    weights, signal = debiasing.amplitude_weights()[0], debiasing.expected.signal[0]

    def amplitude_and_ratios(means, excess):
        power = debiasing.debiased(means, excess)[..., 0, :]
        return np.concatenate([1 + (power - signal) @ weights[:, None], power / signal], axis=-1)

    measure = partial(debiasing.measure, amplitude_and_ratios)
    each = np.array([measure(sky).value for sky in excess])
    mean, shared = measure(excess.mean(axis=0))
    scatter = each.std(axis=0, ddof=1)
    errors = np.hypot(shared, scatter / len(each) ** 0.5)
    amplitude, *ratios = (f"{value:.3f} ± {error:.3f}" for value, error in zip(mean, errors, strict=True))
    say(
        f"amplitude {amplitude}",
        f"bandpowers over the fiducial ones: {', '.join(ratios)}",
        f"one sky's scatter {scatter[0]:.3f}, quoted {campaign.result.amplitude_error:.3f}",
        f"each sky's amplitude: {each[:, 0].round(3)}",
    )


class KeptPlan(DomainPlan):
    """All its tiles stay set up, from one sky to the next."""

    @cached_property
    def delenser(self):
        return self.delensers(share_of_memory=0.3)


def tensor_ratios(sims=16, skies=16):
    survey, sims, skies = survey_of(SPECTRA), int(sims), int(skies)
    held_out = {r: skies_of(survey, skies, r) for r in (0, TENSORS)}
    dataset = opened(survey, held_out[0][0], "gmv")
    shutil.rmtree(OUT / "delens", ignore_errors=True)
    simulations = Simulations(MonteCarlo(sims=sims), Runs(Resources(1), OUT / "delens/sims"))
    setup = DelensingSetup(KeptPlan(dataset.domain, Template()), simulations)
    delens = partial(setup, images=(), masks=(), runs=Runs(Resources(1)), remap=False)
    first = delens(dataset)
    first.write(OUT / "delens", overwrite=True)
    say(first)

    found = {}
    for r, chosen in held_out.items():
        datasets = (replace(dataset, coadd=Split(dataset.domain.cut(maps)), checked=True) for maps in chosen)
        found[r] = np.array([delens(each).tensors.r for each in datasets])
        scatter = found[r].std(ddof=1)
        shared = first.tensors.r_error / np.sqrt(sims + 1)  # the error of the simulations' mean
        error = np.hypot(shared, scatter / skies**0.5)
        say(f"r = {r:g} gives {found[r].mean():.5f} ± {error:.5f}; one sky's scatter is {scatter:.5f}")
    rise = found[TENSORS] - found[0]
    say(
        f"On the same skies, r rises by {rise.mean():.5f} ± {rise.std(ddof=1) / skies**0.5:.5f}.",
        f"The quoted error, which is for r = 0, is {first.tensors.r_error:.5f}.",
    )


if __name__ == "__main__":
    {"map": map_bandpowers, "delens": tensor_ratios}[sys.argv[1]](*sys.argv[2:])
