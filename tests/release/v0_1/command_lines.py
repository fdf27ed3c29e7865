"""Command lines that between them use every flag of the release, run from the archive's root.

A flag is put where no other overrides it, and is given a value other than its default, so that a result which
agrees with the release's shows that the flag was heeded.
"""

from pathlib import Path

import numpy as np
from astropy.io import fits

import flatrec as fr
from tests.release.v0_1.cases import CUT, EXPERIMENT, HOLED, MONTE_CARLO, PATCH, SPLITS

WHOLE_FIELDS = (
    "--noise-t=9 --noise-p=14 --beam=2 --lmin=60 --lmax=700 --lmin-p=80 --lmax-p=650 --knee-t=300 --knee-p=200"
    " --slope-t=-3 --slope-p=-2 --foreground-t=tables/foreground.txt --foreground-p=tables/foreground.txt:3"
)
SINGLE_FIELDS = (
    "--noise-t=tables/noise.txt --noise-e=10 --noise-b=12 --beam=tables/beam.txt --lmin-t=70 --lmin-e=80 --lmin-b=100"
    " --lmax-t=700 --lmax-e=650 --lmax-b=600"
)
STRIPES = "--lx-min=70 --ly-min=10"
ANISOTROPIC = f"{STRIPES} --pixel-window"
FIRST = f"{WHOLE_FIELDS} --spectra=tables/theory"
SECOND = f"{SINGLE_FIELDS} {ANISOTROPIC}"
HARDENED = "--harden=source --harden=profile --profile=tables/profile.txt --weights=lensed --lmax-phi=500"
HYBRID = "--estimator=hybrid --lmax-magnification=500"
SOURCES = "--source-power=300 --source-density=10 --source-bias=1 --source-profile=tables/profile.txt"
MADE_UP = "--border=20 --holes=2 --hole-radius=12 --depth-variation=0.3"
BARE = "--unit=mK --convention=iau --pixel=10 --periodic"
REGION = "--region=358,2,-2,2"
TWICE = f"{HOLED} --mask=tables/stripe.npy --ivar=tables/ivar_p.npy"
TRACERS = "--tracer=inputs/tracer.fits --tracer=tables/tracer.npy --tracer-spectra=tables/tracers.txt"
WHOLE = "whole_sky/observed.fits"
SKIES = "--sims=8 --workers=1"

# The archive's flags/NAME holds the release's main result for each of these.
PERIODIC = {
    "simulate_first": f"simulate {FIRST} --size=32x36 --pixel=10x9 --periodic --seed=3 --index=2 --r=0.1"
    f" --accuracy=1e-7 --splits=2 --centre=30,-40 --projection=tan {SOURCES} --threads=2",
    "simulate_second": f"simulate {SECOND} {PATCH}",
    "simulate_made_up": f"simulate {EXPERIMENT} {PATCH} {MADE_UP}",
    "simulate_files": f"simulate {EXPERIMENT} {TWICE} --periodic",
    "noise_first": f"noise {FIRST} {HARDENED} --estimator=tt --n1 --curl --fsky=0.3 --plot",
    "noise_second": f"noise {SINGLE_FIELDS} {STRIPES} {HYBRID} --fields=t --lmax-phi=200",
    "noise_shared": f"noise {EXPERIMENT} --estimator=gmv+cleaned,eb --cleaned-noise=20 --shared-noise --lmax-phi=200",
    "noise_unshared": f"noise {SINGLE_FIELDS} --estimator=gmv+cleaned --cleaned-noise=20 --no-shared-noise"
    " --lmax-phi=200",
    "reconstruct_first": f"reconstruct tables/iau_mk.npy {BARE} {FIRST} {HARDENED} --threads=2 --shared-noise",
    "reconstruct_second": f"reconstruct {WHOLE} {SINGLE_FIELDS} --cleaned=inputs/cleaned.fits --cleaned-noise=20"
    " --no-shared-noise",
    "reconstruct_taper": f"reconstruct holed_sky/observed.fits {EXPERIMENT} {HYBRID} --fields=t {HOLED}"
    f" {ANISOTROPIC} --filter=taper --taper-arcmin=25 --precision=single --sims=8 --seed=2 --bins=2 --workers=1",
    "reconstruct_map": f"reconstruct holed_sky/observed.fits {EXPERIMENT} {TWICE} --estimator=map --iterations=1"
    " --max-steps=500",
    "delens_first": f"delens tables/iau_mk.npy {BARE} {FIRST} {HARDENED} {TRACERS} --lmax-template=250 --exclude-b"
    " --remap --threads=2 --shared-noise",
    "delens_second": f"delens {WHOLE} {SECOND} {HYBRID} --no-exclude-b --precision=single",
    # The last two have no effect in delens, which takes them nonetheless.
    "delens_map": f"delens holed_sky/observed.fits {EXPERIMENT} {TWICE} --fields=qu --estimator=map --iterations=1"
    " --max-steps=500 --cleaned-noise=20 --no-shared-noise",
    "validate_first": f"validate {FIRST} {PATCH} --periodic {SKIES} --seed=2 --bins=2 {HARDENED} --estimator=tt"
    f" --fields=t {SOURCES} --no-curl --threads=2",
    "validate_second": f"validate {SINGLE_FIELDS} {PATCH} {SKIES} --bins=100,300,600 --estimator=sqe --curl --splits=4"
    " --data-lensing=1.2 --data-noise=1.1 --precision=single --no-shared-noise",
    "validate_cleaned": f"validate {EXPERIMENT} {PATCH} {SKIES} --bins=2 --estimator=tt+cleaned,hybrid --fields=t"
    " --lmax-magnification=500 --cleaned-noise=20 --shared-noise --no-curl",
    "validate_taper": f"validate {EXPERIMENT} {PATCH} {MADE_UP} {SKIES} --bins=2 --estimator=tt --fields=t"
    f" {ANISOTROPIC} --filter=taper --taper-arcmin=25",
    "validate_map": f"validate {EXPERIMENT} {PATCH} {SKIES} --delens --estimator=map --iterations=1 --r=0.05"
    " --lmax-template=250 --exclude-b --max-steps=500",
}
# Their numbers depend on the padding, and are pinned by test_stored.py.
CUT_OUTS = {
    "simulate_region": f"simulate {EXPERIMENT} {CUT} {REGION} --no-periodic",
    "reconstruct_region": f"reconstruct {SPLITS} --splits {EXPERIMENT} {REGION} {CUT} --fields=t --filter=cutsky"
    f" --sims=8 {MONTE_CARLO}",
    "reconstruct_own": f"reconstruct cut_sky/observed.fits {EXPERIMENT} {CUT} --fields=t {MONTE_CARLO}"
    " --sim-maps=inputs/map_[0-3].fits --sim-maps=inputs/map_[4-7].fits"
    " --sim-kappas=inputs/kappa_[0-3].fits --sim-kappas=inputs/kappa_[4-7].fits",
    "delens_region": f"delens cut_sky/observed.fits {EXPERIMENT} {CUT} {REGION}",
    "validate_region": f"validate {EXPERIMENT} {CUT} {REGION} --no-periodic {SKIES} --delens --estimator=gmv"
    " --no-exclude-b",
}
EXPENSIVE = {
    "simulate_curved": f"simulate --lmax=300 {PATCH} --curved",
    "paper": "paper --spectra=tables/whole_theory",
    "spectra_set": "spectra --lmax=300 --set As=2.30879e-9 --set ns=0.9649 --tensor-template",
    "spectra_ini": "spectra tables/camb.ini --lmax=300",
}
LINES = PERIODIC | CUT_OUTS | EXPENSIVE
MAIN_RESULT = {
    "simulate": "observed.fits",
    "noise": "noise.ecsv",
    "reconstruct": "phi.fits",
    "delens": "template.fits",
    "validate": "summary.json",
}


def arguments(name):
    return [*LINES[name].split(), f"--out=results/{name}", "--overwrite"]


def main_result(name):
    return MAIN_RESULT[LINES[name].split()[0]]


def write_tables():
    """The further inputs of these lines, which are quickly made from the archive's."""
    folder, l = Path("tables"), np.arange(3001.0)
    folder.mkdir()
    np.savetxt(folder / "foreground.txt", np.column_stack([l, 1e-4 + 0 * l, 2e-6 + 0 * l])[::10])
    np.savetxt(folder / "noise.txt", np.column_stack([l, 6e-6 * (1 + l / 1000)])[::10])
    np.savetxt(folder / "beam.txt", np.column_stack([l, np.exp(-((l / 4000) ** 2))])[::10])
    np.savetxt(folder / "profile.txt", np.column_stack([l, np.exp(-((l / 700) ** 2) / 2)])[::10], header="l u")

    spectra = fr.Spectra.fiducial()
    unlensed, lensed, gradient = (
        1.1 * np.array([getattr(kind, pair)(l) for pair in ("tt", "ee", "bb", "te")])
        for kind in (spectra.unlensed, spectra.lensed, spectra.gradient)
    )
    phi = spectra.phi(l) * (l / (l + 1)) ** 2
    fr.Spectra.from_arrays(unlensed, phi, lensed=lensed, gradient=gradient).write(folder / "theory")

    L = l[10:1101:10]
    signal = L**4 / 4 * spectra.phi(L)
    columns = np.column_stack([L, signal + 5e-8, signal, 4 * signal + 3e-7, 2 * signal, 2 * signal])
    np.savetxt(folder / "tracers.txt", columns, header="L auto_1 cross_1 auto_2 cross_2 between_1_2")
    noise = np.random.RandomState(7).normal(0, np.sqrt(3e-7) / np.radians(10 / 60), (32, 32))
    np.save(folder / "tracer.npy", 2 * fits.getdata("whole_sky/kappa.fits") + noise)
    np.save(folder / "iau_mk.npy", fits.getdata(WHOLE) * np.array([1e-3, 1e-3, -1e-3])[:, None, None])
    np.save(folder / "ivar_p.npy", fits.getdata("holed_sky/ivar.fits") / 3)
    np.save(folder / "stripe.npy", np.ones((32, 32)) * (np.arange(32) != 5))
