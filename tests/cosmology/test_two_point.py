"""The sacc file for firecrown and SOLikeT, with the tracers' names and n(z)."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

import flatrec as fr
from flatrec.cli.main import run
from flatrec.cosmology.data import AUTO, DataVector
from flatrec.cosmology.sacc_file import write_two_point
from flatrec.cosmology.tracers import TracerDescription, described
from flatrec.debiasing.cross_result import CrossSpectra
from flatrec.io.store.ownership import is_foreign

Z = np.linspace(0, 2, 21)
NZ = Z**2 * np.exp(-3 * Z)
CROSS = "cmbGalaxy_convergenceDensity_cl"


def test_a_code_that_scales_each_window_to_one_gets_the_same_chi2(tmp_path):
    sacc, random = pytest.importorskip("sacc"), np.random.default_rng(0)
    l, tracer, centres = np.arange(3000.0), np.repeat([AUTO, 0, 1], 3), np.tile([100.0, 200, 300], 3)
    windows = np.exp(-abs(l - centres[:, None]) / 30) / 60
    windows[3:] *= np.exp(-((l / 400) ** 2))  # a pixel window
    theory, filled = 1 / (l + 50), np.arange(9) != 4
    covariance = 1e-8 * np.cov(random.normal(size=(9, 30))) * np.outer(filled, filled)
    residual = 1e-4 * random.normal(size=9)
    data = DataVector(tracer, centres, centres - 50, centres + 50, windows @ theory + residual, windows, covariance)
    tracers = TracerDescription("des", Z.tolist(), NZ.tolist()), TracerDescription("cib")
    write_two_point(tmp_path / "all.fits", data, tracers, {})

    file = sacc.Sacc.load_fits(str(tmp_path / "all.fits"))
    predicted = np.zeros(8)
    for kind, name in ("cmb_convergence_cl", "ck"), (CROSS, "des"), (CROSS, "cib"):
        rows = file.indices(kind, ("ck", name))
        window = file.get_bandpower_windows(rows)
        np.testing.assert_allclose(window.weight.sum(axis=0), 1)
        np.testing.assert_array_equal(window.values, np.arange(file.metadata["window_lmax"] + 1))
        predicted[rows] = theory[window.values] @ window.weight
    miss, kept = file.mean - predicted, residual[filled]
    expected = kept @ np.linalg.solve(covariance[filled][:, filled], kept)
    assert miss @ np.linalg.solve(file.covariance.dense, miss) == pytest.approx(expected, rel=1e-3)
    assert file.metadata["window_lmax"] < 600
    assert [file.tracers[name].quantity for name in ("ck", "des")] == ["cmb_convergence", "galaxy_density"]
    # firecrown's factories pass over any other type of tracer.
    assert all(isinstance(file.tracers[name], sacc.tracers.NZTracer) for name in ("ck", "des"))
    np.testing.assert_array_equal([file.tracers["des"].z, file.tracers["des"].nz], [Z, NZ])


def test_an_earlier_releases_sacc_file_is_known_as_flatrecs_and_a_users_is_not(of_run, tmp_path):
    sacc, path = pytest.importorskip("sacc"), tmp_path / "lensing.sacc.fits"
    of_run.files()[path.name](path)
    assert not is_foreign(path)
    fits.delval(path, "FLATREC")
    assert not is_foreign(path)
    file = sacc.Sacc.load_fits(str(path))
    file.metadata = {"author": "me"}
    file.save_fits(str(path), overwrite=True)
    assert is_foreign(path)


def test_tracers_are_named_after_their_files():
    sources = ["maps/DES y3.v2.fits.gz", "a/g.fits", "b/g.fits", "g_0.npy", "ck.fits", "κ.fits", "tracer 7", "m.fits:2"]
    names = [tracer.name for tracer in described(sources, (), ())]
    assert names == ["DES_y3_v2", "g_1", "g_2", "g_0", "ck_0", "tracer", "tracer_7", "m_2"]


@pytest.mark.parametrize(
    ("header", "columns", "choice"),
    [
        ("", [Z, NZ], ""),
        ("dndz redshift", [NZ, Z], ""),
        ("z_min z_max n", [Z - 0.05, Z + 0.05, NZ], ""),
        ("Z_LOW Z_MID Z_HIGH BIN1 BIN2", [Z - 0.05, Z, Z + 0.05, Z, NZ], ":bin2"),
        ("", [Z, Z, NZ], ":3"),
    ],
)
def test_tables_of_redshifts(tmp_path, header, columns, choice):
    np.savetxt(tmp_path / "nz.txt", np.transpose(columns), header=header)
    (tracer,) = described(["g.fits"], "mine", f"{tmp_path / 'nz.txt'}{choice}")
    assert tracer.name == "mine"
    np.testing.assert_allclose([tracer.z, tracer.nz], [Z, NZ], atol=1e-12)


def test_bad_descriptions_are_refused(tmp_path):
    np.savetxt(tmp_path / "two.txt", np.transpose([Z, NZ, NZ]))
    for sources, names, distributions, cause in [
        ([], ["a"], (), "there is no tracer"),
        (["a.fits", "b.fits"], (), [(Z, NZ)], "one for each tracer, in order: a.fits, b.fits"),
        (["a.fits", "b.fits"], ["x", "X"], (), "of its own"),
        (["a.fits"], ["ck"], (), "of its own"),
        (["a.fits"], ["my sample"], (), "letters, digits"),
        (["a.fits"], (), tmp_path / "two.txt", "choose one as"),
        (["a.fits"], (), f"{tmp_path / 'two.txt'}:1", "choose one as"),
        (["a.fits"], (), tmp_path / "absent.txt", "absent.txt"),
        (["a.fits"], (), [(NZ, Z)], "which rise"),
        (["a.fits"], (), [(1000 * Z, NZ)], "from 0 to 30"),
        (["a.fits"], (), [(Z, NZ[1:])], "equal length"),
        (["a.fits"], (), [(Z, 0 * NZ)], "no objects"),
    ]:
        with pytest.raises(fr.InputError, match=cause):
            described(sources, names, distributions)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flatrec.FlatrecWarning")
def test_the_command_writes_both_files_and_they_can_be_written_again(released, tmp_path, capsys):
    sacc, auto = pytest.importorskip("sacc"), fr.read(released / "cut_bandpowers")
    power, windows = np.outer([2, 3], auto.power), np.array([auto.windows] * 2)
    joint = np.kron(np.eye(3), auto.covariance)
    cross = CrossSpectra(("maps/des.fits", "cib.fits"), auto.L, auto.edges, power, joint, windows, power, *[None] * 3)
    replace(auto, cross=cross, sims=8).write(tmp_path / "run")
    np.savetxt(tmp_path / "nz.txt", np.transpose([Z, NZ]))
    flags = [f"--tracer-nz={tmp_path / 'nz.txt'}", "--tracer-nz=none", f"--out={tmp_path / 'like'}"]
    assert run(["likelihood", str(tmp_path / "run"), *flags]) == 0
    printed = capsys.readouterr()
    assert "need an n(z) for cib:" in printed.out
    assert "too few for the joint covariance" in printed.err

    fr.read(tmp_path / "like").write(tmp_path / "again")
    for folder in tmp_path / "like", tmp_path / "again":
        first, second = (sacc.Sacc.load_fits(str(folder / f"{name}.sacc.fits")) for name in ("lensing", "two_point"))
        np.testing.assert_array_equal(first.get_ell_cl("cl_00", "kappa", "tracer_1")[1], power[1])
        np.testing.assert_allclose(second.get_ell_cl(CROSS, "ck", "cib")[1], power[1], rtol=1e-3)
        np.testing.assert_allclose(second.tracers["des"].nz, NZ)
