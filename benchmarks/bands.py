"""Three bands, on skies that tests/reference makes on a sphere. Run it from the repository's root.

python -m benchmarks.bands patch    the response, the amplitude and the tSZ that is left: by ILC, and with tSZ nulled
python -m benchmarks.bands tiles    the same on a wide map, with tSZ nulled
python -m benchmarks.bands cost     a simulation of three bands beside one of a single map
"""

import shutil
import sys
import warnings
from itertools import chain
from pathlib import Path
from time import process_time

import numpy as np
from astropy.io import fits
from scipy.ndimage import distance_transform_edt

import flatrec as fr
from benchmarks.scanned import held_out, summarise
from flatrec.debiasing.ensemble import Ensemble
from flatrec.debiasing.internal_pairs import internal_pairs
from flatrec.debiasing.pairs import PairWorker
from flatrec.domain.simulated import Split
from flatrec.observation.unobserved import domain_without_maps
from flatrec.options.names import GMV
from flatrec.options.simulations import MonteCarlo
from tests.reference import banded, observing, wide
from tests.reference.campaigns import OpenCampaign

SPECTRA, OUT = fr.Spectra.fiducial(), Path("out/bands")
EDGES = [40, 130, 250, 400, 600, 800]
DEEPER = 0.15  # of SO's noise, so that a few dozen patches measure the response to well under 1 %
CLEAR_ARCMIN = 45.0  # from holes and edges, where the response is 1 with no simulation to calibrate it
SHOT = 2e-8  # of the tracer, whose other part is κ itself


def patch(sims=48):
    survey = banded.BandedSurvey(SPECTRA, wide.car(-5, 5, 10, 2.5), 2000, holes=6, noise=DEEPER)
    fields = list(survey.fields(0, count=36))
    for deproject in "none", "tsz":
        campaign = measure(survey, fields, deproject, int(sims))
        response(campaign, fields)


def tiles(sims=24):
    survey = banded.BandedSurvey(SPECTRA, wide.car(-50, -26, 36, 5), 1000, holes=25, noise=DEEPER)
    fields = list(chain.from_iterable(survey.fields(seed, count=10) for seed in range(2)))
    measure(survey, fields, "tsz", int(sims))


def measure(survey, fields, deproject, sims):
    shutil.rmtree(OUT, ignore_errors=True)  # the pairs are needed in memory, so none may be resumed
    OUT.mkdir(parents=True)
    rng, rms = np.random.default_rng(0), np.sqrt(SHOT / wide.areas(survey.where))
    tracers = [field.kappa + rms * rng.standard_normal(survey.shape) for field in fields]
    fits.writeto(OUT / "tracer.fits", tracers[0], survey.header)
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always", fr.FlatrecWarning)
        bands = fr.Bands.read(survey.write(OUT, fields[0].maps), deproject=deproject)
        dataset = fr.Survey(bands, SPECTRA, tile=None if survey.lmax == 1000 else 0, lmax_phi=EDGES[-1]).dataset
        more = None, [OUT / "tracer.fits"]
        campaign = OpenCampaign(dataset, OUT / "sims", *more, keep_pairs=True, sims=sims, bins=EDGES)
    print(f"\n{dataset.domain.describe()} Deprojected: {deproject}. {len(warned)} warning(s)")
    print(*(each.message for each in warned), sep="\n")
    skies = (([banded.combined(dataset, field.maps)], tracer) for field, tracer in zip(fields, tracers, strict=True))
    summarise(campaign, *map(np.array, zip(*held_out(campaign, skies), strict=True)))
    print(
        "tSZ left: {:.2%} next to holes and edges, and {:.2%} in all".format(*banded.tsz_left(dataset, fields[0].tsz))
    )
    return campaign


def response(campaign, fields):
    """The slope of κ against the truth over 80 ≤ L < 800, far from holes; and the ratio of two such slopes everywhere.

    The second is for one map that has the CMB with the combined beam exactly, and the same mask and noise.
    """
    dataset, domain = campaign.measurement.dataset, campaign.ensemble.domain
    seen, pixel = domain.analysis.coverage.seen, domain.analysis.coverage.grid.pixel_arcmin
    clear = distance_transform_edt(np.pad(seen, 1), pixel)[1:-1, 1:-1] > CLEAR_ARCMIN

    def in_band(image):
        return observing.filtered(image, pixel, lambda x, y: (np.hypot(x, y) >= 80) & (np.hypot(x, y) < 800))

    def kappa_of(maps):
        (estimate, *_) = campaign.worker.reconstructor.reconstruct([Split([maps])]).estimate
        return in_band(domain.image(domain.modes.to_kappa(estimate)))

    rows = []
    for field in fields:
        (maps,), (rest,) = (banded.combined(dataset, each).maps for each in (field.maps, field.maps - field.cmb))
        kappa, ideal = kappa_of(maps), kappa_of(field.cmb[domain.combination.survey.ilc.base] + rest)
        truth = in_band(field.kappa)
        slopes = [np.sum(each * truth, where=clear) / np.sum(truth**2, where=clear) for each in (kappa, ideal)]
        rows.append([*slopes, np.sum(kappa * truth) / np.sum(ideal * truth)])
    titles = "Response far from holes, with no calibration", "  that of the ideal map", "Their ratio on the whole patch"
    for title, values in zip(titles, np.transpose(rows), strict=True):
        print(f"{title}: {values.mean():.4f} ± {values.std(ddof=1) / np.sqrt(len(values)):.4f}")


def cost():
    """Of a pair of simulations in a campaign for bandpowers: past its first 24 pairs, and in one of those."""
    patches = {
        "A masked patch of 512²": {"size": 512, "pixel": 2, "periodic": False, "holes": 160, "depth_variation": 0.5},
        "Tiles, 20° × 30°": {"size": (240, 360), "pixel": 5, "holes": 100, "depth_variation": 0.5, "tile": 16},
    }
    for title, place in patches.items():
        for deproject in "none", "tsz":
            lmax = 1000 if "tile" in place else 3000
            bands = fr.Bands.preset("so-baseline", bands="f090,f150,f220", deproject=deproject, lmax=lmax)
            workers = [pair_worker(place, experiment, bands.experiment) for experiment in (bands.experiment, bands)]
            for kind, number in ("a usual pair", 25), ("one that exchanges its lenses", 0):
                # By turns, so that a busy spell of the machine falls on both.
                rounds = [
                    [timed(worker.pair, number) for worker in workers] for _ in range(2 if "tile" in place else 5)
                ]
                one, three = np.min(rounds, axis=0)
                print(f"{title}, deprojecting {deproject}, {kind}: {three:.2f} s / {one:.2f} s = {three / one:.2f}")


def pair_worker(place, given, experiment):
    domain = domain_without_maps(place | {"experiment": given}, experiment, (GMV,), (), None)
    ensemble = Ensemble(domain, domain.analysis.experiment, MonteCarlo())
    worker = PairWorker(ensemble, internal_pairs(ensemble), ensemble.simulations()(1, 0).observed())
    worker.data(0)  # which sets up its tiles
    return worker


def timed(call, *arguments):
    start = process_time()
    call(*arguments)
    return process_time() - start


if __name__ == "__main__":
    {"patch": patch, "tiles": tiles, "cost": cost}[sys.argv[1]](*sys.argv[2:])
