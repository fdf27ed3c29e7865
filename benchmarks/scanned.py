"""A scanned survey of 1900 deg² in tiles, on skies that tests/reference makes. Run it from the repository's root.

python -m benchmarks.scanned noise-split     bandpowers with flatrec's simulations, whose noise is from the splits
python -m benchmarks.scanned splits          the cross-only spectrum
python -m benchmarks.scanned sim-maps        with independent simulations, in pairs that share φ

Each runs one campaign for the first sky, through the public route, and then puts more skies in the place of its data.
"""

import shutil
import sys
import time
import warnings
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np
from astropy.io import fits

import flatrec as fr
from flatrec.debiasing.cross import CrossMeter
from flatrec.debiasing.user_simulations import SimulationFiles
from flatrec.domain.simulated import Split
from flatrec.observation.dataset import CutTracer
from tests.reference import scanned, wide
from tests.reference.campaigns import OpenCampaign

SPECTRA, OUT = fr.Spectra.fiducial(), Path("out/scanned")
NOISE, BEAM, LMAX, SPLITS = 1.0, 4.0, 1000, 4
EDGES = [40, 100, 170, 250, 350, 470, 620, 800]
PAIRS_FOR_RDN0 = 3  # for each sky that is held out


def setting():
    survey = scanned.ScannedSurvey(SPECTRA, -58, -18, 60, 5, noise=NOISE, beam=BEAM, band=1600, holes=200)
    OUT.mkdir(parents=True, exist_ok=True)
    for name in "mask", "ivar":
        fits.writeto(OUT / f"{name}.fits", getattr(survey, name), survey.header, overwrite=True)
    stated = {"beam": BEAM, "lmin": 100, "lmax": LMAX, "transfer": survey.write_transfer(OUT / "transfer.npz")}
    return survey, stated


def data_skies(survey, count):
    return islice(chain.from_iterable(survey.fields(seed, splits=SPLITS) for seed in range(1000)), count)


def users_simulations(survey, count):
    def pairs(lens):
        return zip(*(survey.fields(2 * lens + member, lens) for member in (0, 1)), strict=True)

    fields = islice(chain.from_iterable(chain.from_iterable(map(pairs, range(1000, 2000)))), count)
    maps, kappas = [], []
    for number, field in enumerate(fields):
        maps.append(wide.write(OUT / f"sim_{number:03}.fits", field.coadd, survey.header))
        kappas.append(OUT / f"kappa_{number:03}.fits")
        fits.writeto(kappas[-1], field.kappa, survey.header, overwrite=True)
    return SimulationFiles([maps], kappas)


def opened(route, survey, stated, field):
    splits = [wide.write(OUT / f"{route}_{i}.fits", maps, survey.header) for i, maps in enumerate(field.splits)]
    coadd = wide.write(OUT / f"{route}.fits", field.coadd, survey.header)
    options = {"mask": OUT / "mask.fits", "ivar": OUT / "ivar.fits", "lmax_phi": EDGES[-1], "workers": 1}
    if route == "noise-split":
        return fr.Survey(coadd, SPECTRA, fr.Experiment(**stated, measure_noise=True), noise_split=splits, **options)
    (knee_t, knee_p, _), (slope_t, slope_p, _) = scanned.KNEES, scanned.SLOPES
    atmosphere = {"knee_t": knee_t, "knee_p": knee_p, "slope_t": slope_t, "slope_p": slope_p}
    experiment = fr.Experiment(**stated, **atmosphere, noise_t=NOISE, noise_follows_ivar=True)
    if route == "splits":
        return fr.Survey(None, SPECTRA, experiment, splits=splits, **options)
    return fr.Survey(coadd, SPECTRA, experiment, **options)


def main(route, sims=24, skies=24):
    (survey, stated), sims, skies, start = setting(), int(sims), int(skies), time.process_time()
    fields = list(data_skies(survey, skies))
    files = users_simulations(survey, sims) if route == "sim-maps" else None
    fits.writeto(tracer := OUT / f"{route}_tracer.fits", fields[0].tracer, survey.header, overwrite=True)
    print(f"The skies took {time.process_time() - start:.0f} s", flush=True)
    shutil.rmtree(OUT / route, ignore_errors=True)  # the pairs are needed in memory, so none may be resumed
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", fr.FlatrecWarning)
        dataset = opened(route, survey, stated, fields[0]).dataset
        print(*dataset.describe(), sep="\n", flush=True)
        campaign = OpenCampaign(dataset, OUT / route / "sims", files, [tracer], keep_pairs=True, sims=sims, bins=EDGES)
    campaign.result.write(OUT / route, overwrite=True)
    print(campaign.result, f"{len(warned)} warning(s)", *(each.message for each in warned), sep="\n")
    print(f"Done after {time.process_time() - start:.0f} s", flush=True)

    def as_data(field):
        versions = field.splits if dataset.splits else [field.coadd]
        return [Split(dataset.domain.cut(maps)) for maps in versions], field.tracer

    summarise(campaign, *map(np.array, zip(*held_out(campaign, map(as_data, fields)), strict=True)))


def held_out(campaign, skies):
    """For each sky's splits and tracer: its raw power less its RDN0; the same less its own power's N0; and its C^κg."""
    debiasing, domain, pairs = campaign.debiasing, campaign.ensemble.domain, campaign.pairs
    (first,), cross = campaign.measurement.tracers, campaign.result.cross
    meter = CrossMeter(campaign.ensemble, debiasing, [first])
    n0_per_own = debiasing.disconnected.n0.mean(axis=0) / debiasing.disconnected.diagonal_n0.mean(axis=(0, 1))
    for number, (versions, image) in enumerate(skies):
        sky = campaign.worker.reconstructor.reconstruct(versions)
        estimate = campaign.worker.data_record(sky)
        chosen = [pairs[(PAIRS_FOR_RDN0 * number + i) % len(pairs)] for i in range(PAIRS_FOR_RDN0)]
        rdn0 = np.mean([sky.realised_n0(pair.skies[:2], pair.n0) for pair in chosen], axis=0)
        raw = debiasing.raw_power(estimate)
        tracer = CutTracer(first.whole, domain.cut_scalar(image, np.ones(image.shape, bool)), first.mask)
        with_tracer = meter(debiasing.without_mean_field(estimate), meter.seen([tracer.values]))[0, 0]
        yield raw - rdn0, raw - sky.own_n0() * n0_per_own, with_tracer * meter.overlap[0] / cross.normalisation[0]


def summarise(campaign, excess, own_excess, cross_power):
    debiasing, result, count = campaign.debiasing, campaign.result, len(excess)
    weights, signal = debiasing.amplitude_weights(), debiasing.expected.signal
    pair_n0 = debiasing.disconnected.n0

    def amplitudes(excess, means, n0):
        """Of lensing less 1, and of the curl. The pairs' N0 enters only for its error."""
        return np.sum(weights * (debiasing.debiased(means, excess - n0 + pair_n0.mean(axis=0)) - signal), axis=-1)

    for name, values in ("RDN0", excess), ("N0 from each sky's power", own_excess):
        mean, shared = debiasing.measure(partial(amplitudes, values.mean(axis=0)), pair_n0)
        scatter = np.sum(weights * values / debiasing.normalisation, axis=-1).std(axis=0, ddof=1)
        errors = np.hypot(shared, scatter / count**0.5)
        print(f"{name}: amplitude {1 + mean[0]:.4f} ± {errors[0]:.4f}, curl {mean[1]:.4f} ± {errors[1]:.4f}")
        print(f"  one sky's scatter {scatter[0]:.4f}, quoted {result.amplitude_error:.4f}")
    power = debiasing.measure(debiasing.debiased, pair_n0 * 0 + own_excess.mean(axis=0)).value
    print("bandpowers over the fiducial ones", np.round(power[0] / signal[0], 3))
    ratios = (own_excess / debiasing.normalisation).std(axis=0, ddof=1)[0] / result.error
    print(f"scatter over the quoted error {np.sqrt(np.mean(ratios**2)):.2f}; by bin", ratios.round(2))

    L = np.arange(result.cross.windows.shape[-1])
    true = result.cross.windows[0] @ (L**4.0 / 4 * SPECTRA.phi(L))
    weights = (true / result.cross.error[0]) ** 2
    each = (cross_power / true) @ weights / weights.sum()
    # The campaign's own error is at most that of as many skies as it has simulations.
    print(f"C^κg over the true one {each.mean():.4f} ± {each.std(ddof=1) * np.sqrt(1 / count + 1 / result.sims):.4f}")
    ratios = cross_power.std(axis=0, ddof=1) / result.cross.error[0]
    print(f"  scatter over the quoted error {np.sqrt(np.mean(ratios**2)):.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
