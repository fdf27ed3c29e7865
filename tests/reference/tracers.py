"""Skies cut from larger ones, with a tracer of their κ under a mask of its own, through one campaign of simulations."""

from tempfile import TemporaryDirectory

import numpy as np

import flatrec as fr
from flatrec.debiasing.cross import cross_spectra
from tests.reference import survey
from tests.reference.campaigns import OpenCampaign

BIAS = 3.0


def sky(spectra, n, pixel, seed, *, noise, lmax, shot=0.1):
    """The CMB's maps, and a tracer with C^κg = BIAS × C^κκ, with a mean of 1 and with NaN in a third of the patch."""
    maps, kappa = survey.cut_sky(spectra, n, pixel, seed, lmax=lmax)
    rng = np.random.default_rng(seed)
    maps = maps + rng.standard_normal(maps.shape) * noise * np.sqrt([1, 2, 2])[:, None, None] / pixel
    y, x = np.indices((n, n)) / n
    return maps, np.where(
        (x + 0.5 * y < 0.95) & (np.hypot(x - 0.3, y - 0.6) > 0.08),
        1 + BIAS * kappa + shot * rng.standard_normal((n, n)),
        np.nan,
    )


class KeptKappas:
    """In place of a campaign's scheme, which would draw them anew for each sky."""

    def __init__(self, kappas):
        self.kappas = lambda ensemble: kappas


def many(spectra, estimator, *, n, pixel, noise, lmax, sims, skies, bins):
    """The measured over the true C^κg, its quoted error over the same, and the curl over its error, by (sky, bin)."""
    experiment = fr.Experiment(noise_t=noise, beam=1.4, lmin=100, lmax=lmax)
    more = {"mask": survey.holes(n, pixel, 10, 10), "periodic": False}
    setup = fr.Reconstructor(fr.Grid(n, pixel), spectra, experiment, estimator, **more).setup
    data = [sky(spectra, n, pixel, seed, noise=noise, lmax=lmax) for seed in range(skies)]
    rows, L = [], np.arange(spectra.phi.lmax + 1)
    with TemporaryDirectory() as folder:
        campaign = OpenCampaign(setup.open([data[0][0]]), folder, sims=sims, bins=bins)
        scheme = KeptKappas(list(campaign.scheme.kappas(campaign.ensemble)))
        for maps, tracer in data:
            dataset, tracers = setup.open([maps * more["mask"]]).with_tracers([tracer], [])
            estimate, _ = campaign.estimate(dataset)
            covariance = campaign.result.covariance
            cross = cross_spectra(campaign.ensemble, scheme, campaign.debiasing, estimate, tracers, covariance)
            true = cross.windows[0] @ (BIAS * L**4.0 / 4 * spectra.phi(L))
            rows.append([cross.power[0] / true, cross.error[0] / true, cross.curl[0] / cross.curl_error[0]])
    return np.swapaxes(rows, 0, 1)
