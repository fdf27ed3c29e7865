"""No command or call destroys a finished simulation, or a file of the user's."""

import errno
import hashlib
import os
import re
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

import flatrec as fr
from flatrec.cli import ranks
from flatrec.cli.flags import Call
from flatrec.cli.main import run
from tests.reference import curved

STATED = ["--noise-t=5", "--beam=5", "--fields=t", "--bins=2", "--workers=1"]
USERS_FILES = (
    "notes.txt",
    "tau.fits",
    "convergence.png",
    "maps-2024/map.fits",
    "sims/maps-2024/map.fits",
    "sims/results/notes.txt",
    "sims/results/mine.npz",
    "sims/set-aside/notes.txt",
)


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sky")
    assert run(["simulate", "--noise-t=5", "--beam=5", "--lmax=700", "--size=24", "--pixel=10", f"--out={folder}"]) == 0
    return folder


def reconstruct(sky, out, *more, lmax=600, sims=8):
    count = [f"--sims={sims}"] if sims else []
    stated = STATED if sims else STATED[:3]
    return run(["reconstruct", str(sky / "observed.fits"), *stated, f"--lmax={lmax}", *count, f"--out={out}", *more])


@pytest.fixture(scope="module")
def first_run(sky, tmp_path_factory):
    out = tmp_path_factory.mktemp("first") / "run"
    assert reconstruct(sky, out) == 0
    return out


@pytest.fixture
def out(first_run, tmp_path):
    return Path(shutil.copytree(first_run, tmp_path / "run"))


def digests(paths):
    return {hashlib.sha256(path.read_bytes()).hexdigest() for path in paths}


def finished(out):
    return digests(out.glob("sims/**/results/*-*.npz"))


def dates(out):
    return {path.name: path.stat().st_mtime_ns for path in out.glob("sims/results/*.npz")}


def add_users_files(out):
    for name in USERS_FILES:
        (out / name).parent.mkdir(parents=True, exist_ok=True)
        (out / name).write_text(f"the user's {name}")


def assert_users_files_are_there(out):
    assert [(out / name).read_text() for name in USERS_FILES] == [f"the user's {name}" for name in USERS_FILES]


def test_more_simulations_and_a_tracer_need_no_overwrite(sky, out):
    before = dates(out)
    assert reconstruct(sky, out, sims=10) == 0
    assert fr.read(out).sims == 10
    assert before.items() < dates(out).items()
    before = dates(out)
    assert reconstruct(sky, out, f"--tracer={sky / 'kappa.fits'}", sims=10) == 0
    assert fr.read(out).cross.power.shape == (1, 2)
    assert dates(out) == before


def test_a_forgotten_option_is_named_and_its_simulations_come_back(sky, out, capsys):
    before, amplitude = dates(out), fr.read(out).amplitude
    assert reconstruct(sky, out, lmax=700) == 2
    assert "lmax was 600 and is now 700" in capsys.readouterr().err
    assert reconstruct(sky, out, "--overwrite", lmax=700) == 0
    said = re.search(
        r"lmax was 600 and is now 700.* 6 finished task\(s\), (\S+) MB, are set aside in (\S+)\. ",
        capsys.readouterr().err,
    )
    assert float(said[1]) == pytest.approx(
        sum(p.stat().st_size for p in Path(said[2]).glob("results/*")) / 1e6, rel=0.01
    )
    other = finished(out)

    assert reconstruct(sky, out, "--overwrite") == 0
    assert "are in use again" in capsys.readouterr().err
    assert dates(out) == before
    assert finished(out) == other
    assert fr.read(out).amplitude == amplitude


def test_a_campaign_does_not_replace_another_runs_results_unasked(sky, out, capsys):
    assert reconstruct(sky, out, "--overwrite", lmax=700, sims=None) == 0
    other = (out / "kappa.fits").read_bytes()
    assert reconstruct(sky, out) == 2
    assert "are of another run" in capsys.readouterr().err
    assert (out / "kappa.fits").read_bytes() == other


def test_a_users_file_with_a_results_name_is_kept(sky, out, capsys):
    fits.writeto(out / "kappa.fits", np.ones((2, 2)), overwrite=True)
    assert reconstruct(sky, out, sims=10) == 2
    assert "kappa.fits already exists" in capsys.readouterr().err
    assert reconstruct(sky, out, "--overwrite") == 0
    assert [path.name for path in (out / "set-aside").iterdir()] == ["kappa.1.fits"]
    assert fits.getdata(out / "set-aside/kappa.1.fits").shape == (2, 2)


def test_results_with_no_manifest_are_set_aside_too(sky, out):
    before = finished(out)
    (out / "sims/campaign.json").unlink()
    assert reconstruct(sky, out, "--overwrite", lmax=700) == 0
    assert before < finished(out)


def killed_after(steps, command):
    """Run a command in a copy of this process, which dies with no cleaning up at that many moves of files."""
    if (child := os.fork()) != 0:
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    left = iter(range(steps))

    def dying(move):
        def moved(*arguments, **more):
            if next(left, None) is None:
                os._exit(9)
            return move(*arguments, **more)

        return moved

    try:
        os.rename, os.replace = dying(os.rename), dying(os.replace)
        os._exit(command())
    finally:
        os._exit(70)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_random_commands_lose_nothing(sky, out, tmp_path, seed):
    rng, kept, statuses = np.random.default_rng(seed), finished(out), []
    add_users_files(out)
    for _ in range(12):
        more = [flag for flag in ("--overwrite", f"--tracer={sky / 'kappa.fits'}") if rng.random() < 0.6]
        chosen = {"lmax": rng.choice([600, 600, 650, 700]), "sims": rng.choice([8, 10, 12])}

        def command(more=more, chosen=chosen):
            return reconstruct(sky, out, *more, **chosen)

        statuses.append(killed_after(rng.integers(12), command) if rng.random() < 0.5 else command())
        assert kept <= finished(out)
        kept = finished(out)
        assert_users_files_are_there(out)
    assert {0, 9} <= set(statuses) <= {0, 2, 9}

    # No result has gone to another campaign either.
    for lmax in 600, 700:
        assert reconstruct(sky, out, "--overwrite", lmax=lmax, sims=12) == 0
        assert reconstruct(sky, tmp_path / str(lmax), lmax=lmax, sims=12) == 0
        np.testing.assert_allclose(fr.read(out).power, fr.read(tmp_path / str(lmax)).power, rtol=1e-4)


@pytest.fixture(scope="module")
def healpix(spectra, tmp_path_factory):
    hp = pytest.importorskip("healpy")
    rng, l = np.random.default_rng(0), curved.multipoles(190)
    alm = curved.gaussian_sky(spectra.lensed.table, 190, rng)[0] * curved.gaussian_beam(60, 190)[l]
    image = hp.alm2map(alm + 30 * curved.ARCMIN * curved.white_alm(rng, 190), 64)
    image[hp.ang2vec(30, -20, lonlat=True) @ np.array(hp.pix2vec(64, np.arange(image.size))) < 0.93] = hp.UNSEEN
    path = tmp_path_factory.mktemp("healpix") / "map.fits"
    hp.write_map(path, image, coord="C", column_units="uK")
    return path


def sphere(healpix, spectra):
    """With an executor, whose workers map the data from files."""
    experiment = fr.Experiment(noise_t=30, beam=60, lmin=20, lmax=120)
    return fr.Survey(healpix, spectra, experiment, tile=30, executor=ThreadPoolExecutor(1))


def test_a_survey_removes_only_what_it_made(healpix, spectra, tmp_path):
    add_users_files(tmp_path)
    sphere(healpix, spectra).reconstruct(folder=tmp_path)
    assert_users_files_are_there(tmp_path)
    assert not list(tmp_path.rglob("*.bin"))


def test_files_that_cannot_be_removed_do_not_stop_a_run(healpix, spectra, tmp_path, monkeypatch):
    """As on NFS, while they are mapped."""
    unlink = os.unlink

    def busy(path, **more):
        if str(path).endswith(".bin") and "dir_fd" in more:
            raise OSError(errno.EBUSY, os.strerror(errno.EBUSY))
        unlink(path, **more)

    with monkeypatch.context() as patch:
        patch.setattr(os, "unlink", busy)
        first = sphere(healpix, spectra).reconstruct(folder=tmp_path).kappa
        assert list(tmp_path.rglob("*.bin"))
    np.testing.assert_array_equal(sphere(healpix, spectra).reconstruct(folder=tmp_path).kappa, first)
    assert not list(tmp_path.rglob("*.bin"))


def test_a_site_that_prints_at_start_up_has_no_effect(sky, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("print('Using MKL')")
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), *sys.path])}
    command = [sys.executable, "-m", "flatrec", "reconstruct", sky / "observed.fits", *STATED[:3], "--lmax=600"]
    done = subprocess.run([*command, f"--out={tmp_path}"], env=environment, check=True, capture_output=True, text=True)
    assert done.stdout.startswith("Using MKL")
    assert (tmp_path / "maps.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "launcher",
    [{"PMI_SIZE": "8"}, {"PMI_SIZE": "2", "MPI_LOCALNRANKS": "1"}, {"OMPI_COMM_WORLD_SIZE": "8"}],
    ids=["mpich", "mpich-one-rank-a-node", "open-mpi"],
)
def test_the_ranks_of_mpiexec_in_a_slurm_job_share_one_campaign(launcher, monkeypatch):
    class JoinedError(Exception):
        pass

    def world():
        raise JoinedError

    monkeypatch.setattr(ranks, "_world", world)
    for name, value in {"SLURM_STEP_NUM_TASKS": "2", **launcher}.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(JoinedError), ranks.ranks(Call((), {"workers": 1}, {}, None, False)):
        pass


def test_the_command_and_python_say_the_same_of_a_wrong_unit(spectra, tmp_path, capsys):
    experiment, grid = fr.Experiment(noise_t=5, beam=5, lmax=700), fr.Grid(64, 10)
    np.save(path := tmp_path / "millikelvin.npy", fr.simulate(grid, spectra, experiment, seed=0).observed / 1000)
    assert run(["reconstruct", str(path), *STATED[:2], "--lmax=700", "--pixel=10", f"--out={tmp_path}"]) == 2
    with pytest.warns(fr.FlatrecWarning, match="looks like mK") as caught:
        fr.Reconstructor.for_map(path, spectra, experiment, pixel_arcmin=10)(path)
    assert f"Error: {caught[-1].message}\n" in capsys.readouterr().err
