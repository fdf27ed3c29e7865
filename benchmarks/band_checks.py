"""How well `flatrec check` compares bands, on 100 deg² of SO's three middle ones from `tests/reference/flat_bands.py`.

python -m benchmarks.band_checks false [COUNT] | pulls [COUNT] | faults [COUNT] | whole [COUNT]

false:  the findings that the comparison draws from correct bands whose foregrounds and atmosphere are not the model's.
pulls:  the fitted values in units of their errors, where the model is exact and the fit is told so.
faults: how often an error of gain, beam, efficiency or angle in one band is found, and that band named.
whole:  the findings of the whole check, of each band and of the combined map too, on skies like those of `false`.
"""

import sys
from dataclasses import replace

import numpy as np

import flatrec as fr
from flatrec.diagnostics.relative import relative_fit
from flatrec.observation.band_checks import comparison_of, differences_on
from tests.reference import banded
from tests.reference.flat_bands import NAMES, FlatBands

SPECTRA = fr.Spectra.fiducial()
SURVEY = FlatBands(SPECTRA)
FAULTS = (
    ("gain", 0, 1.01),
    ("gain", 1, 1.01),
    ("gain", 2, 1.01),
    ("gain", 2, 1.04),
    ("gain", 1, 1.03),
    ("beam", 1, 2.0),
    ("efficiency", 1, 0.95),
    ("angle", 1, 1.5),
)


def bands_of(maps):
    bands, common = SURVEY.keys(maps)
    return fr.Bands(bands, **common)


def opened():
    """A dataset, and what measures the spectra of any maps on its footprint."""
    dataset = fr.Survey(bands_of(SURVEY.maps(0)), SPECTRA, tile=0).dataset
    return dataset, differences_on(dataset, 0)


def real_sky(seed, **faults):
    """The power of each foreground is off by 30 % rms, and that of each band's atmosphere by 10 %."""
    rng = np.random.default_rng([seed, 1])
    tsz, cib = rng.lognormal(0, 0.3, 2)
    return SURVEY.maps(seed, tsz=tsz, cib=cib, atmosphere=rng.lognormal(0, 0.1, 3), **faults)


def print_pulls(labels, pulls, errors):
    print(f"{'':20} {'error':>7} {'mean pull':>9} {'scatter':>7}")
    for label, own, error in zip(labels, np.transpose(pulls), np.mean(errors, axis=0), strict=True):
        print(f"{label:20} {error:7.4f} {own.mean():9.2f} {own.std(ddof=1):7.2f}")
    print(f"Each mean is good to {len(pulls) ** -0.5:.2f}, and each scatter to {(2 * len(pulls)) ** -0.5:.2f}.")


def print_fits(skies):
    """From each sky's fits by band: those that all have."""
    keys = [(band, name) for band, own in skies[0].items() for name in own if all(name in sky[band] for sky in skies)]
    fits = [[sky[band][name] for band, name in keys] for sky in skies]
    pulls = [[(fit.value - fit.stated) / fit.error for fit in row] for row in fits]
    print_pulls([" ".join(key) for key in keys], pulls, [[fit.error for fit in row] for row in fits])


def false(count=500):
    (dataset, differences), warned, fits = opened(), 0, []
    for seed in range(10_000, 10_000 + int(count)):
        comparison = comparison_of(dataset, [differences(real_sky(seed))])
        warned += bool(comparison.findings)
        for finding in comparison.findings:
            print(f"seed {seed}: {finding.message}", flush=True)
        fits.append(comparison.fits)
    print(f"{warned} of {count} draw a finding. Against {comparison.reference}:")
    print_fits(fits)


def pulls(count=200):
    (dataset, differences), values, errors = opened(), [], []
    survey = dataset.domain.combination.survey
    for seed in range(20_000, 20_000 + int(count)):
        spectra = differences(SURVEY.maps(seed))
        exact = replace(spectra, model_errors=spectra.model_errors / 100)
        fit = relative_fit(exact, [*survey.products], survey.ilc.base)
        values.append(fit.values)
        errors.append(np.sqrt(np.diag(fit.covariance)))
    print_pulls([f"{NAMES[term.band]} {term.kind}" for term in fit.terms], np.divide(values, errors), errors)


def faults(count=40):
    dataset, differences = opened()
    stated = {"gain": np.ones(3), "beam": banded.BEAMS, "efficiency": np.ones(3), "angle": np.zeros(3)}
    print(f"Of {count}: found; with the true key first; with it among those listed. Then its fitted value, if first.")
    for kind, band, value in FAULTS:
        true = {kind: np.where(np.arange(3) == band, value, stated[kind])}
        found, listed, fitted = 0, 0, []
        for seed in range(30_000, 30_000 + int(count)):
            findings = comparison_of(dataset, [differences(real_sky(seed, **true))]).findings
            found += bool(findings)
            keys = [key for finding in findings for key in finding.message.split("`")[1::2]]
            tables = [table for finding in findings for table in finding.message.split("`")[2::2]]
            listed += any(k.startswith(kind) and NAMES[band] in t for k, t in zip(keys, tables, strict=True))
            fitted += [each.remedy[kind] for each in findings if each.band == NAMES[band] and kind in each.remedy]
        size = f"{np.mean(fitted):.4f}, scatter {np.std(fitted):.4f}" if fitted else ""
        print(f"{NAMES[band]} {kind:10} = {value:<5} {found:4} {len(fitted):4} {listed:4}  {size}", flush=True)


def whole(count=100):
    warned, fits = 0, []
    for seed in range(40_000, 40_000 + int(count)):
        result = fr.check(bands_of(real_sky(seed)), SPECTRA)
        warned += not result.passed
        for finding in result.findings:
            print(f"seed {seed}: {finding.message}", flush=True)
        fits.append(result.band_fits | {"combined": result.fits})
    print(f"{warned} of {count} draw a finding.")
    print_fits(fits)


if __name__ == "__main__":
    {"false": false, "pulls": pulls, "faults": faults, "whole": whole}[sys.argv[1]](*sys.argv[2:])
