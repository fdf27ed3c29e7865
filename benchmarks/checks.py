"""How well `flatrec check` does.

python -m benchmarks.checks false [FIRST_SEED [COUNT]] | clouds [COUNT] | smallest | time

false:    the findings that correct maps draw, and the scatter of the fitted values in units of their errors.
clouds:   the false alarms of the search for clouds on the hardest correct maps, and the dust that it finds.
smallest: the smallest error of each kind that is named, alone, in 4 of 5 maps of 100 deg².
time:     the cost, in units of one scipy.fft.rfft2 of the map.
"""

import sys
import time
from collections import defaultdict
from functools import partial

import numpy as np
import scipy.fft

import flatrec as fr
from flatrec.diagnostics.clouds import FALSE_ALARMS, discs_in, number_of_tests
from flatrec.diagnostics.diagnose import diagnose
from flatrec.diagnostics.patch import Patch
from flatrec.instrument.experiment import PRESETS
from tests.reference import observing as ob

PIXEL = 2.0


def instrument(name):
    preset = PRESETS[name]
    return {"beam": preset["beam"], "noise": (preset["noise_t"], preset["noise_p"])}


def correct_map(seed, sizes=(128, 192, 256, 300, 400), thorough=False):
    """The diagnosis of a cut-out whose preset, footprint and fields go round with the seed; and what they are."""
    rng = np.random.default_rng(seed)
    name, footprint = list(PRESETS)[seed % 3], ("plain", "holes", "outline and ivar", "apodized")[seed % 4]
    size, fields = int(rng.choice(sizes)), (slice(3), slice(3), slice(3), slice(1), slice(1, 3))[seed % 5]
    sky, _ = ob.lensed(size * 3 // 2, PIXEL, seed, ob.nearby_spectra(rng), r=rng.choice([0, 0.05]))
    depth, place = 1.0, {}
    if footprint != "plain":
        count = int(size**2 * rng.uniform(1e-4, 1e-3))
        seen = ob.holes(size, rng, count, rng.uniform(2, 5), border=footprint != "holes")
        place["mask"] = ob.apodized(seen) if footprint == "apodized" else seen
    if "ivar" in footprint:
        depth = ob.uneven(size, rng, rng.uniform(2, 10))
        place["ivar"] = (PIXEL / np.array(instrument(name)["noise"]))[:, None, None] ** 2 / depth
    maps = ob.observed(sky, PIXEL, rng, size=size, depth=depth, **instrument(name))[fields]
    diagnosis = ob.checked(maps, PIXEL, fr.Experiment.preset(name), thorough=thorough, **place)
    return diagnosis, f"{name}, {size}², {footprint}, {len(maps)} maps"


def false(first=10_000, count=200):
    warned, pulls = 0, defaultdict(list)
    for seed in range(int(first), int(first) + int(count)):
        diagnosis, label = correct_map(seed)
        findings = diagnosis.findings or correct_map(seed, thorough=True)[0].findings
        warned += bool(findings)
        for finding in findings:
            print(f"seed {seed} ({label}): {finding.message}", flush=True)
        for name, fit in diagnosis.fits.items():
            pulls[name].append((fit.value - fit.stated) / fit.error)
    print(f"{warned} of {count} correct maps drew a finding, from the quick check or the thorough one")
    for name, values in pulls.items():
        print(f"{name:12} pulls {np.mean(values):+.2f} ± {np.std(values):.2f}, in {len(values)} maps")


def hard_map(seed, size=192):
    """A correct map whose B is nearly all lensing, with strong lensing, a ragged mask or very uneven depth."""
    rng = np.random.default_rng(seed)
    noise, lmax = (0.3, 1.0, 3.0)[seed % 3], (2000, 3000, 4000)[seed // 3 % 3]
    sky, _ = ob.lensed(size * 5 // 4, PIXEL, seed, ob.nearby_spectra(rng), lmax=lmax)
    depth, place, levels = 1.0, {}, noise * np.sqrt([1, 2])
    if seed % 2:
        ragged = ob.filtered(rng.standard_normal((size, size)), PIXEL, lambda x, y: np.exp(-np.hypot(x, y) / 300))
        place["mask"] = (ragged > -0.7 * ragged.std()) & ob.holes(size, rng, 30, 2)
    if seed % 4 > 1:
        depth = ob.uneven(size, rng, 100)
        place["ivar"] = (PIXEL / levels)[:, None, None] ** 2 / depth
    maps = ob.observed(sky, PIXEL, rng, size=size, depth=depth, beam=1.0, noise=levels)
    footprint, covariance = ob.model(size, PIXEL, fr.Experiment(noise_t=noise, beam=1.0, lmax=lmax), **place)
    return Patch.of(maps, footprint, covariance), covariance, footprint


def clouds(count=200):
    """`chance` is the expected number of discs as significant, so it should be below p in no more than p of maps."""
    least = defaultdict(list)
    for seed in range(20_000, 20_000 + int(count)):
        patch, covariance, footprint = hard_map(seed)
        for route, given in ("quick", None), ("thorough", footprint):
            chances = [discs.chance(discs.tried).min() for discs in discs_in(patch, covariance, given)]
            least[route].append(number_of_tests(covariance) * min(chances, default=1))
    for route, chances in least.items():
        counts = (f"{np.sum(np.less(chances, p))} below {p}" for p in (0.3, 0.1, 0.01, FALSE_ALARMS))
        print(f"{route:9} of {count} hard maps, the least chance is:", ", ".join(counts), flush=True)
    print("The rms in µK at the centre of a cloud of σ = 20′ that is found, alone, in 4 of 5 maps of 41 deg²:")
    for label, stokes in ("T", [1, 0, 0]), ("Q and U", [0, 1, 1]):
        print(f"{label:8}", *(f"{name} {faintest_cloud(name, stokes):g}" for name in PRESETS), flush=True)


def faintest_cloud(name, stokes, size=192):
    def found(rms, seed):
        rng = np.random.default_rng(seed)
        dust = ob.cloud(size * 5 // 4, PIXEL, rng, *rng.uniform(20, size - 20, 2), 20)
        sky = ob.stored(size * 5 // 4, PIXEL, seed)[0] + rms * np.reshape(stokes, (3, 1, 1)) * dust
        maps = ob.observed(sky, PIXEL, rng, size=size, **instrument(name))
        kinds = {each.kind for each in ob.checked(maps, PIXEL, fr.Experiment.preset(name)).findings}
        return kinds - {"source"} == {"cloud"}

    ladder = (2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 150, 200, 300, 500)
    return next((rms for rms in ladder if sum(found(rms, seed) for seed in range(5)) >= 4), np.nan)


def faulty(kind, size, sky, rng, beam, noise):
    """A cut-out of 300² pixels with one fault."""
    lx_cut = partial(ob.filtered, sky, PIXEL, lambda x, y: (abs(x) > size) + 0 * y)
    changes = {
        "source": lambda: {"sky": ob.with_source(sky, PIXEL, *rng.integers(20, 280, 2), size)},
        "gain": lambda: {"sky": sky * (1 + size)},
        "polarization efficiency": lambda: {"sky": ob.turned(sky, 0, 1 - size)},
        "angle": lambda: {"sky": ob.turned(sky, size)},
        "beam": lambda: {"beam": beam + size},
        "noise": lambda: {"noise": np.multiply(noise, 1 + size)},
        "missing modes": lambda: {"sky": lx_cut()},
    }
    return ob.observed(pixel=PIXEL, rng=rng, size=300, **{"sky": sky, "beam": beam, "noise": noise} | changes[kind]())


def smallest():
    ladders = {
        "source": (0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5),
        "gain": (0.04, 0.06, 0.08, 0.1, 0.12, 0.15, 0.2),
        "polarization efficiency": (0.04, 0.06, 0.08, 0.1, 0.15, 0.2, 0.3, 0.5),
        "angle": (0.3, 0.5, 0.7, 1, 1.5, 2, 3, 5, 7, 10, 15, 20, 30, 45),
        "beam": (0.2, 0.3, 0.4, 0.5, 0.7, 1, 1.5, 2),
        "noise": (0.03, 0.05, 0.07, 0.1, 0.15, 0.2, 0.3, 0.5),
        "missing modes": (10, 25, 50, 75, 100, 150, 200),
    }
    skies = [ob.lensed(450, PIXEL, seed)[0] for seed in range(5)]
    print(f"{'':24}", *(f"{name:>8}" for name in PRESETS))

    def caught(kind, name, size):
        misses = 0
        for seed, sky in enumerate(skies):
            maps = faulty(kind, size, sky, np.random.default_rng(seed), **instrument(name))
            misses += [each.kind for each in ob.checked(maps, PIXEL, fr.Experiment.preset(name)).findings] != [kind]
            if misses > 1:
                return False
        return True

    for kind, ladder in ladders.items():
        least = [next((size for size in ladder if caught(kind, name, size)), np.nan) for name in PRESETS]
        print(f"{kind:24}", *(f"{size:8g}" for size in least), flush=True)


def seconds(work, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def timing():
    rng = np.random.default_rng(0)
    for size, pixel in (128, PIXEL), (1024, PIXEL), (1024, 0.5):
        sky, experiment = ob.lensed(size, pixel, 0)[0], fr.Experiment.preset("so")
        maps = ob.observed(sky, pixel, rng, **instrument("so"))
        unit = seconds(partial(scipy.fft.rfft2, maps[0]), 20)
        survey = {
            "mask": ob.apodized(ob.holes(size, rng, size**2 // 5000)),
            "ivar": np.full(maps[0].shape, (pixel / 8) ** 2),
        }
        cases = {
            "cut-out": (maps, {}, False),
            "mask and ivar": (maps, survey, False),
            "a wrong gain": (1.2 * maps, {}, False),
            "thorough": (maps, survey, True),
        }
        for label, (data, place, thorough) in cases.items():
            cost = seconds(partial(diagnose, data, *ob.model(size, pixel, experiment, **place), thorough=thorough))
            print(f"{size:5}² of {pixel}′, {label:14} {cost:6.3f} s = {cost / unit:4.0f} rfft2", flush=True)


if __name__ == "__main__":
    {"false": false, "clouds": clouds, "smallest": smallest, "time": timing}[sys.argv[1]](*sys.argv[2:])
