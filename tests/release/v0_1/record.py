"""Write the archive of what release 0.1.0 (commit c921cac) gives. It is not to be rewritten by later code.

mkdir ../release && git archive c921cac flatrec | tar -x -C ../release
PYTHONPATH=../release:. python -P tests/release/v0_1/record.py
"""

import contextlib
import os
import shutil
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from astropy.io import fits

import flatrec as fr
from flatrec.cli.main import run
from tests.release.archive import DATE, copy_in_single, pack, require_release
from tests.release.v0_1 import cases, command_lines

RELEASE_DIGEST = "cbf5450bd25ccdf6"


def simulate(options, planes=..., **kept):
    """Keep some files of one simulation in inputs/, under new names."""
    with TemporaryDirectory() as folder:
        assert run(["simulate", *cases.EXPERIMENT.split(), *options.split(), f"--out={folder}"]) == 0
        for old, new in kept.items():
            copy_in_single(f"{folder}/{old}.fits", f"inputs/{new}.fits", planes)


def write_inputs():
    Path("inputs").mkdir()
    simulate(f"{cases.PATCH} --no-periodic --seed=4", observed="cut_out")
    for index in range(cases.SIMS):
        simulate(f"{cases.CUT} --seed=5 --index={index}", planes=0, observed=f"map_{index}", kappa=f"kappa_{index}")

    rng = np.random.default_rng(6)
    observed, header = fits.getdata("whole_sky/observed.fits", header=True)
    kappa, kappa_header = fits.getdata("whole_sky/kappa.fits", header=True)
    # From 8 to 20 µK·arcmin, on pixels of 10′.
    cleaned = observed[0] + rng.normal(0, np.sqrt(20**2 - 8**2) / 10, kappa.shape)
    scalar = kappa_header.copy()
    scalar["BUNIT"], scalar["CONTENT"] = header["BUNIT"], "cleaned temperature"
    fits.writeto("inputs/cleaned.fits", cleaned, scalar)
    shot_noise, L = 5e-8, np.arange(10, 1101, 10)
    tracer = kappa + rng.normal(0, np.sqrt(shot_noise) / np.radians(10 / 60), kappa.shape)
    fits.writeto("inputs/tracer.fits", tracer, kappa_header)
    signal = L**4.0 / 4 * fr.Spectra.fiducial().phi(L)
    np.savetxt("inputs/tracer.txt", np.column_stack([L, signal + shot_noise, signal]), header="L auto cross")
    for path in Path("inputs").iterdir():
        os.utime(path, (DATE, DATE))


def write_extended(name):
    with TemporaryDirectory() as scratch:
        folder = Path(shutil.copytree(name, Path(scratch) / name))
        assert cases.run_case(name, folder, "--overwrite", sims=cases.MORE_SIMS) == 0, name
        Path("extended", name).mkdir(parents=True)
        for file in "summary.json", "bandpowers.ecsv", "bandpowers_covariance.ecsv":
            if (folder / file).exists():
                shutil.copy(folder / file, Path("extended", name))


def write_flags():
    command_lines.write_tables()
    for name in command_lines.PERIODIC:
        assert run(command_lines.arguments(name)) == 0, name
        Path("flags", name).mkdir(parents=True)
        file = command_lines.main_result(name)
        copy = copy_in_single if file in ("observed.fits", "template.fits") else shutil.copy
        copy(Path("results", name, file), Path("flags", name, file))
    shutil.rmtree("tables")
    shutil.rmtree("results")


def main():
    require_release(RELEASE_DIGEST)
    with TemporaryDirectory() as root, contextlib.chdir(root):
        for name in cases.SKIES:
            assert cases.run_case(name, name) == 0, name
        write_inputs()
        for name in cases.RESULTS | cases.CAMPAIGNS:
            assert cases.run_case(name, name) == 0, name
        for name in cases.GROWING:
            write_extended(name)
        write_flags()
        pack(cases.VERSION)


if __name__ == "__main__":
    main()
