"""The command lines whose results release 0.1.0 wrote into the archive. Paths are relative to its root."""

from flatrec.cli.main import run

VERSION = "0.1.0"

EXPERIMENT = "--experiment=so --lmax=800"
PATCH = "--size=32 --pixel=10"
HOLES = "--holes=3 --hole-radius=15 --depth-variation=0.4"
HOLED = "--mask=holed_sky/mask.fits --ivar=holed_sky/ivar.fits"
CUT = "--mask=cut_sky/mask.fits --ivar=cut_sky/ivar.fits"
MONTE_CARLO = "--lmax-phi=500 --bins=100,250,380,500 --workers=1"
SPLITS = " ".join(f"cut_sky/split_{number}.fits" for number in (1, 2, 3, 4))
OWN = f"reconstruct cut_sky/observed.fits {CUT} {MONTE_CARLO} --fields=t --sim-maps=inputs/map_*.fits"

SKIES = {
    "whole_sky": f"simulate {PATCH} --seed=1",
    "holed_sky": f"simulate {PATCH} {HOLES} --seed=2",
    "cut_sky": f"simulate {PATCH} {HOLES} --no-periodic --splits=4 --seed=3",
}
RESULTS = {
    "noise": "noise --estimator=gmv,tt+source --n1 --curl --fsky=0.4",
    "whole_gmv": "reconstruct whole_sky/observed.fits",
    "whole_cleaned": "reconstruct whole_sky/observed.fits --cleaned=inputs/cleaned.fits --cleaned-noise=20",
    "whole_map": "reconstruct whole_sky/observed.fits --estimator=map",
    "holed_gmv": f"reconstruct holed_sky/observed.fits {HOLED}",
    "holed_taper": "reconstruct holed_sky/observed.fits --mask=holed_sky/mask.fits --filter=taper",
    "cut_taper": "reconstruct inputs/cut_out.fits",
    "cut_gmv": f"reconstruct cut_sky/observed.fits {CUT}",
    "whole_delens": "delens whole_sky/observed.fits --tracer=inputs/tracer.fits --tracer-spectra=inputs/tracer.txt"
    " --remap",
    "whole_delens_map": "delens whole_sky/observed.fits --estimator=map",
    "holed_delens": f"delens holed_sky/observed.fits {HOLED}",
    "cut_delens": f"delens cut_sky/observed.fits {CUT}",
}
# These take --sims: SIMS when they were begun, and MORE_SIMS for the summaries in extended/.
GROWING = {
    "holed_bandpowers": f"reconstruct holed_sky/observed.fits {HOLED} {MONTE_CARLO}",
    "cut_bandpowers": f"reconstruct cut_sky/observed.fits {CUT} {MONTE_CARLO}",
    "cut_splits": f"reconstruct {SPLITS} --splits {CUT} {MONTE_CARLO} --fields=t",
    "validate_whole": f"validate {PATCH} {MONTE_CARLO} --estimator=gmv,sqe --curl",
    "validate_sources": f"validate {PATCH} {MONTE_CARLO} --estimator=tt,tt+source --fields=t --no-curl"
    " --source-power=300 --source-bias=2",
    "validate_cut": f"validate {PATCH} {HOLES} --no-periodic {MONTE_CARLO} --estimator=gmv",
    "validate_delens": f"validate {PATCH} --no-periodic --workers=1 --delens --r=0.05 --estimator=gmv",
}
SIMS, MORE_SIMS = 8, 10
CAMPAIGNS = GROWING | {"cut_own": OWN, "cut_own_kappas": f"{OWN} --sim-kappas=inputs/kappa_*.fits"}
CASES = SKIES | RESULTS | CAMPAIGNS


def run_case(name, out, *more, sims=SIMS):
    """The exit status of a case, run from the archive's root."""
    count = [f"--sims={sims}"] if name in GROWING else []
    return run([*CASES[name].split(), *EXPERIMENT.split(), *count, f"--out={out}", *more])
