"""The command lines whose results release 0.2.0 wrote into the archive. Paths are relative to its root."""

import numpy as np

import flatrec as fr
from flatrec.cli.main import run

VERSION = "0.2.0"

# 32² pixels of 10′, periodic but for "cut".
SMALL = "--experiment=so --lmax=800"
WHOLE = f"inputs/whole.fits {SMALL}"
CUT = f"inputs/cut.fits {SMALL} --mask=inputs/cut_mask.fits --ivar=inputs/cut_ivar.fits"
SMALL_BINS = "--lmax-phi=500 --bins=100,300,500"
CUT_SPLITS = "--noise-split=inputs/cut_split_1.fits --noise-split=inputs/cut_split_2.fits"
OBJECTS = "--catalogue=inputs/cut_objects.csv --radius=40 --rings=3"
MAP = f"reconstruct {WHOLE} {SMALL_BINS} --estimator=map --fields=t --iterations=2"

# A CAR image of four tiles, and a HEALPix map of T with all but two tiles masked.
COARSE = "--noise-t=5 --beam=30 --lmin=20 --lmax=110"
WIDE = f"inputs/wide.fits {COARSE} --mask=inputs/wide_mask.fits --ivar=inputs/wide_ivar.fits"
WIDE_BINS = "--fields=t --lmax-phi=50 --bins=15,35,50"
WIDE_SPLITS = "--noise-split=inputs/wide_split_1.fits --noise-split=inputs/wide_split_2.fits"
SPHERE = "inputs/sphere.fits --noise-t=5 --beam=120 --lmin=10 --lmax=60 --mask=inputs/sphere_mask.fits --tile=30"

# These keep a task for each tile in tiles/.
TILED = {
    "tiled_reconstruct": f"reconstruct {WIDE}",
    "tiled_check": f"check {WIDE}",
    "tiled_delens": f"delens {WIDE} --lmax-template=60",
    # A stack starts at L = 200, which the wide image does not reach.
    "tiled_stack": f"stack {CUT} {OBJECTS} --fields=t --tile=6",
}
# These keep their tasks in sims/. They were begun with SIMS simulations, and extended/ has the tables for MORE_SIMS.
GROWING = {
    "tiled_bandpowers": f"reconstruct {WIDE} {WIDE_BINS}",
    "sphere_bandpowers": f"reconstruct {SPHERE} --lmax-phi=40 --bins=10,25,40",
    # The release took these two wide images as one flat patch, since its tiles had neither option.
    "wide_flat_tracer": f"reconstruct {WIDE} {WIDE_BINS} --tracer=inputs/wide_tracer.fits",
    "wide_flat_noise_splits": f"reconstruct {WIDE} {WIDE_BINS} {WIDE_SPLITS}",
    "map": MAP,
    "map_stand_ins": f"{MAP} --descents=8",
    "tracer": f"reconstruct {CUT} {SMALL_BINS} --fields=t --tracer=inputs/cut_tracer.fits"
    " --tracer-mask=inputs/cut_tracer_mask.fits",
    "noise_splits": f"reconstruct {CUT} {SMALL_BINS} {CUT_SPLITS}",
    "rotation": f"reconstruct {WHOLE} {SMALL_BINS} --estimator=rotation",
    "cleaned": f"reconstruct {WHOLE} {SMALL_BINS} --fields=t --cleaned=inputs/whole_cleaned.fits --cleaned-noise=20",
    "delens": f"delens {CUT}",
    "delens_tracer": f"delens {WHOLE} --tracer=inputs/whole_tracer.fits --tracer-spectra=inputs/tracer.txt",
}
# These have no tasks.
PLAIN = {
    "check": f"check {CUT}",
    "stack": f"stack {CUT} {OBJECTS}",
    "likelihood_of_run": "likelihood tracer",
    "likelihood_forecast": "likelihood --experiment=so --lmax=400 --fsky=0.4 --bins=40,120,300 --lensing-only"
    " --calibration-error=0.01",
}
# Nor have these, which give values other than the defaults to flags that were new in the release.
FLAGGED = {
    "simulate_fields": f"simulate {SMALL} --size=24 --pixel=10 --cmb --alpha-power=1e-4 --tau-power=1e-4"
    " --lognormal=0.5",
    "simulate_halos": f"simulate {SMALL} --size=24 --pixel=10 --no-periodic --margin-arcmin=80"
    " --halos=inputs/sources.csv --mass=1e15 --concentration=3 --redshift=0.5",
    "simulate_given": f"simulate {SMALL} --kappa=inputs/whole_tracer.fits --omega=inputs/whole_tracer.fits"
    " --foreground-map=inputs/whole_cleaned.fits",
    "reconstruct_corrected": f"reconstruct {CUT} --gain=1.02 --efficiency=0.97 --angle=0.5 --flat-pol --relative-ivar"
    " --source-catalogue=inputs/sources.csv --source-radius=20 --gap-arcmin=100 --block=1",
    "reconstruct_filtered": f"reconstruct {WHOLE} --beam-p=3 --transfer=inputs/transfer_t.txt"
    " --transfer-p=inputs/transfer_p.txt --noise-t=inputs/noise.txt --noise-deconvolved --lmin-gradient=100"
    " --lmax-gradient=500",
    "reconstruct_measured": f"reconstruct {CUT} {CUT_SPLITS} --fields=t --measure-noise --noise-follows-ivar",
    "reconstruct_tau": f"reconstruct {WHOLE} --estimator=tau --harden=lensing",
    "reconstruct_cross": f"reconstruct {WHOLE} --fields=t --cleaned=inputs/whole_cleaned.fits --cleaned-noise=20"
    " --cleaned-cross=5",
    "stack_template": f"stack {CUT} {OBJECTS} --fields=t --template=inputs/template.txt --avoid=30 --randoms=5"
    " --seed=1",
}
CASES = TILED | GROWING | PLAIN | FLAGGED

SIMS = 8
MORE_SIMS = 10
# Stand-ins are used only where there are more simulations than descents.
_EXTRA_SIMS = {"map_stand_ins": 2}


def run_case(name, out, *more, sims=SIMS):
    """The exit status of a case, run from the archive's root."""
    words = [*CASES[name].split(), f"--out={out}", *more]
    if name in GROWING:
        words.append(f"--sims={sims + _EXTRA_SIMS.get(name, 0)}")
    if name in TILED | GROWING:
        words.append("--workers=1")
    return run(words)


def with_more_lensing():
    """Spectra other than the fiducial ones, as the keywords of a likelihood."""
    spectra = fr.Spectra.fiducial()
    l = np.arange(2001.0)
    lensed = 1.02 * np.array([getattr(spectra.lensed, pair)(l) for pair in ("tt", "ee", "bb", "te")])
    return {"lensed": lensed, "phi": 1.3 * spectra.phi(l)}
