"""The whole check. Each fault that is found is taken out before the next is sought, so that it is named once."""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from flatrec.arrays import Array
from flatrec.diagnostics.bands import binned, spilt, trusted
from flatrec.diagnostics.causes import explain, misfit
from flatrec.diagnostics.clouds import clouds_in, is_white_noise
from flatrec.diagnostics.findings import Findings
from flatrec.diagnostics.fits import fits_of
from flatrec.diagnostics.likelihood import Likelihood, Solution
from flatrec.diagnostics.masking import destriped, unexplained_by, without
from flatrec.diagnostics.patch import Laplacian, Patch
from flatrec.diagnostics.pixels import depth_tiles, mask_evidence
from flatrec.diagnostics.remedies import unapodized
from flatrec.diagnostics.result import Cloud, Diagnosis, Source, Tiles
from flatrec.diagnostics.sources import sources_in
from flatrec.diagnostics.spectra import PseudoSpectra, pseudo_spectra
from flatrec.diagnostics.stripes import find_high_pass, find_stripe
from flatrec.filtering.model import Covariance
from flatrec.instrument.footprint import Footprint
from flatrec.options.maps import Corrections
from flatrec.sky.fields import B, T
from flatrec.sky.grid import modulus

Locate = Callable[[Array, Array], tuple[Array, Array]]
Spot = TypeVar("Spot", Source, Cloud)

_QUICK_SIDE, _THOROUGH_SIDE = 512, 4096  # pixels; the quick one grows if the pixels are finer than lmax needs
_MASK_EVIDENCE = 100.0  # in χ², which counts neighbouring pixels as if they were independent
_HOPELESS = 20.0  # χ² for each degree of freedom
_SPILT = 0.25  # of the modes that are used
_UNEXPLAINED = 0.1  # of the excess χ² of the stated model


def diagnose(
    maps: Array,
    footprint: Footprint,
    covariance: Covariance,
    *,
    thorough: bool = False,
    locate: Locate | None = None,
    corrected: Corrections | None = None,
) -> Diagnosis:
    """Compare canonical T, (Q, U) or (T, Q, U) of shape (n, ny, nx), in µK, with their model.

    The covariance has the maps' fields, and an experiment that is calibrated to the footprint's ivar.
    Sources and clouds are sought everywhere. Unless `thorough`, clouds may be missed right beside an edge, and the
    spectra are those of the best-covered 512² pixels or so.
    `locate` takes rows and columns to RA and Dec in degrees. Remedies include what the maps were `corrected` for.
    """
    findings, patch = Findings(footprint, covariance, corrected or Corrections()), Patch.of(maps, footprint, covariance)
    if (mask := footprint.mask) is not None and mask_evidence(patch, maps, mask, covariance) > _MASK_EVIDENCE:
        findings.apodized(mask)
        maps, mask = unapodized(maps, mask)
        patch = Patch.of(np.where(mask > 0, maps, np.nan), footprint, covariance)
    sources = _located(sources_in(patch, covariance), locate)
    findings.sources(sources)
    patch = without(destriped(patch, sources, covariance), sources)
    clouds = clouds_in(patch, covariance, footprint if thorough else None)
    # Noisy places are left in, for the test of the depth to name.
    noisy = bool(clouds) and is_white_noise(clouds[0], patch, covariance)
    steps = Laplacian.reaching(patch.grid, covariance.lmax).steps
    clear = patch if noisy else without(patch, clouds)
    part = clear.best_part(_THOROUGH_SIDE if thorough else int(_QUICK_SIDE * np.sqrt(min(steps))))
    result = Diagnosis(footprint.grid.shape, 0.0, {}, {}, {}, {}, tuple(sources), ())
    if spectra := pseudo_spectra(part, covariance):
        result = _with_spectra(result, part, spectra, covariance, findings)
    kinds = {finding.kind for finding in findings.found}
    if "spectra" in kinds or (noisy and "noise" in kinds):
        clouds = []  # there is no model to stand out from, or they are named already
    elif clouds and thorough and findings.model_is_far_off:
        # The cut-sky filter of a wrong model makes clouds of its own at the edges.
        clouds = clouds_in(patch, covariance)
    clouds = _located(clouds, locate)
    findings.clouds(unexplained_by(sources, clouds, footprint.grid))
    return replace(result, clouds=tuple(clouds), findings=tuple(findings.found))


def _located(sources: list[Spot], locate: Locate | None) -> list[Spot]:
    if locate is None or not sources:
        return sources
    places = zip(sources, *locate(*np.transpose([(source.row, source.column) for source in sources])), strict=True)
    return [replace(each, ra=float(ra), dec=float(dec)) if np.isfinite(ra + dec) else each for each, ra, dec in places]


def _with_spectra(
    result: Diagnosis, patch: Patch, spectra: PseudoSpectra, covariance: Covariance, findings: Findings
) -> Diagnosis:
    cuts = [0.0, 0.0, 0.0]
    chosen = trusted(spectra, covariance, cuts)
    if (bands := binned(spectra, covariance, chosen)) is None:
        return result
    area = spectra.share * spectra.grid.area * np.degrees(1) ** 2
    result = replace(result, area=float(area), bands=bands.spectra(), directions=bands.directions)
    clean = ~spilt(spectra, covariance)
    if (share := 1 - float(clean[np.any([used for used, _ in chosen.values()], axis=0)].mean())) > 0:
        if share > _SPILT:
            findings.spill(share)
        chosen = trusted(spectra, covariance, cuts, clean)
        bands = binned(spectra, covariance, chosen)
    while bands:
        stripe = find_stripe(spectra, covariance, chosen) or find_high_pass(bands, covariance.lmax)
        if stripe is None or cuts[stripe.axis]:
            break
        findings.stripe(stripe)
        cuts[stripe.axis] = 1.5 * stripe.cut  # a real filter has a soft edge
        chosen = trusted(spectra, covariance, cuts, clean)
        bands = binned(spectra, covariance, chosen)
    if bands is None:
        return result
    likelihood = Likelihood(bands, covariance, spectra.depth)
    null, best, joint = explain(likelihood)
    depth = _depth(patch, spectra, likelihood, best, {field: used for field, (used, _) in chosen.items()})
    allowed = min(_UNEXPLAINED * (null.chi2 - likelihood.freedom), _HOPELESS * likelihood.freedom)
    if misfit(likelihood, best) and best.chi2 - likelihood.freedom > allowed:
        findings.unexplained(bands.spectra())
    else:
        findings.instrument(best, depth)
    return replace(result, fits=fits_of(joint, covariance), depth=depth)


def _depth(
    patch: Patch, spectra: PseudoSpectra, likelihood: Likelihood, best: Solution, used: dict[int, Array]
) -> dict[str, Tiles]:
    """The test of ivar in T and in B, with the fitted shares of sky and noise."""
    bands, depth = likelihood.bands, {}
    (sky,), (noise,) = likelihood.parts(likelihood.point(best.values, best.theory)[None])
    band = np.searchsorted(bands.edges[:-1, 1], modulus(*spectra.grid.half_plane()))
    spectra = replace(spectra, modes=spectra.flipped) if best.flip else spectra
    for label, field in ("T", T), ("P", B):
        if field in used:
            factors = (
                sky[:, field, field].clip(0) / (bands.sky[:, field, field] + 1e-30),
                noise[:, field] / bands.noise[:, field],
            )
            if tiles := depth_tiles(patch, spectra, field, used[field], (factors[0][band], factors[1][band])):
                depth[label] = tiles
    return depth
