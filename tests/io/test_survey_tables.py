"""Tables as surveys write them: several fields, other units, bins, and containers that are not text."""

import gzip
import warnings

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import flatrec as fr
from flatrec import limits
from flatrec.curves.reading import read_beam, read_curve, read_foreground, read_noise, read_table, read_transfer
from flatrec.errors import FlatrecWarning, InputError
from flatrec.io.toml import read_toml
from flatrec.sky.curve import Curve

pytestmark = pytest.mark.filterwarnings("error::flatrec.errors.FlatrecWarning")

ARCMIN = np.pi / 10800
L = np.arange(0, 3201.0, 50)
WHITE = np.full(L.size, (8 * ARCMIN) ** 2)
EVERY = np.arange(4096.0)


def gaussian(l, fwhm=1.4):
    return np.exp(-((l * fwhm * ARCMIN) ** 2) / (16 * np.log(2)))


@pytest.fixture
def save(tmp_path):
    def save(header, *columns):
        np.savetxt(tmp_path / "table.txt", np.column_stack(columns), header=header, encoding="utf-8")
        return tmp_path / "table.txt"

    return save


@pytest.mark.parametrize(
    "names", ["N_TT N_EE", "TT EE", "NlTT NlEE", "N_l^{TT} N_l^{EE}", "N(TT) N(PP)", "noise_T noise_P", "temp pol"]
)
def test_each_noise_option_takes_its_own_column(save, names):
    t, p = names.split()
    for header, columns in (f"ell {t} {p}", (WHITE, 2 * WHITE)), (f"ell {p} {t} in uK^2", (2 * WHITE, WHITE)):
        path = save(header, L, *columns)
        experiment = fr.Experiment(noise_t=path, noise_p=path, beam=1)
        np.testing.assert_allclose([experiment.noise_t(500), experiment.noise_p(500)], [WHITE[0], 2 * WHITE[0]])
        assert read_foreground(path, field="p")[1][0] == 2 * WHITE[0]


def test_e_and_b(save):
    path = save("l N_TT N_TE N_EE_err N_EE N_BB", L, *(WHITE * factor for factor in (1, 0, 9, 2, 3)))
    experiment = fr.Experiment(noise_e=path, noise_b=path, beam=1)
    np.testing.assert_allclose([experiment.noise_e(500), experiment.noise_b(500)], [2 * WHITE[0], 3 * WHITE[0]])
    with pytest.warns(FlatrecWarning, match="--noise-e and --noise-b"):
        assert read_noise(path, field="p")[1][0] == 2 * WHITE[0]
    assert read_noise(f"{path}:N_BB", field="p")[1][0] == 3 * WHITE[0]
    assert read_noise(save("l TT EE BB", L, WHITE, 2 * WHITE, 2 * WHITE), field="p")[1][0] == 2 * WHITE[0]


def test_a_field_that_is_missing_or_repeated(save):
    with pytest.warns(FlatrecWarning, match="one name for each column, so column 2"):
        read_noise(save("l N_TT N_EE N_BB", L, WHITE, WHITE), field="p")
    with pytest.raises(InputError, match="no column for temperature, only n_ee, n_bb"):
        read_noise(save("l N_EE N_BB", L, WHITE, WHITE))
    with pytest.warns(FlatrecWarning, match="no column for polarization, so n_tt is used"):
        read_noise(save("l N_TT", L, WHITE), field="p")
    with pytest.warns(FlatrecWarning, match="2 columns for polarization, so p90 is used"):
        assert read_noise(save("l T90 P90 P150", L, WHITE, 2 * WHITE, WHITE), field="p")[1][0] == 2 * WHITE[0]


@pytest.mark.parametrize(
    ("header", "factor"),
    [
        ("ell N_TT[mK^2]", 1e-6),
        ("ell N_TT (mK2)", 1e-6),
        ("ell N_mK2", 1e-6),
        ("ell N [K_CMB^2 sr]", 1e-12),
        ("ell N_l in mK²", 1e-6),
        ("units = K**2\nell N", 1e-12),
        ("ell N[nK^2]", 1e6),
        ("ell N[dimensionless]", 2.7255e6**-2),
        ("ell N[uK^2 arcmin^2]", ARCMIN**-2),
        ("ell N[uK-arcmin]", 8 / WHITE[0]),
        ("ell N[µK²]", 1),
        ("ell N[\ufffdK^2]", 1),
        ("in $\\mu {\\rm K}^2$\nell N", 1),
        ("converted from K^2 to uK^2\nell N", 1),
        ("8 uK-arcmin, grows as k^2\nell N", 1),
        ("the map was in mK^2\nell N[muK^2]", 1),
    ],
)
def test_units_of_noise(save, header, factor):
    np.testing.assert_allclose(read_noise(save(header, L, WHITE * factor))[1], WHITE, rtol=1e-12)


@pytest.mark.parametrize("name", ["noise.ecsv", "noise.fits"])
def test_units_that_astropy_writes(tmp_path, name):
    Table({"ell": L, "N_TT": WHITE * 1e-6, "N_EE": WHITE * 2e-12}, units=[None, "mK2", "K2"]).write(tmp_path / name)
    np.testing.assert_allclose(read_noise(tmp_path / name)[1], WHITE, rtol=1e-12)
    np.testing.assert_allclose(read_noise(tmp_path / name, field="p")[1], 2 * WHITE, rtol=1e-12)


def test_units_that_cannot_be_right(save):
    with pytest.raises(InputError, match="as its header says"):
        read_noise(save("ell N[mK^2]", L, WHITE))
    with pytest.raises(InputError, match="not CMB temperature"):
        read_noise(save("ell N[Jy^2/sr]", L, WHITE))
    with pytest.warns(FlatrecWarning, match="as if in mK²"):
        read_noise(save("ell N", L, WHITE * 1e-6))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("l_min l_max l_eff N_l", (L, L + 50, L + 25, WHITE)),
        ("ell_center ell_lo ell_hi N_l err", (L + 25, L, L + 50, WHITE, WHITE / 9)),
        ("bin lb nmodes N_l", (L / 50, L + 25, L**2, WHITE)),
        ("lmin lmax N_l", (L, L + 50, WHITE)),
    ],
)
def test_binned_noise(save, header, columns):
    np.testing.assert_array_equal(read_noise(save(header, *columns)), [L + 25, WHITE])


def test_beams_and_noise_in_numpy_files(tmp_path):
    path = tmp_path / "beam.npz"
    np.savez(path, b150=gaussian(L), ell=L, note="a remark")
    for source in path, f"{path}:b150":
        np.testing.assert_array_equal(read_beam(source), [L, gaussian(L)])
    np.savez_compressed(path, b090=gaussian(EVERY, 2), b150=gaussian(EVERY), both=[L, gaussian(L)])
    np.testing.assert_array_equal(read_beam(f"{path}:B150"), [EVERY, gaussian(EVERY)])
    np.testing.assert_array_equal(read_beam(f"{path}:both"), [L, gaussian(L)])
    for source, reason in (path, "b090, b150, so say which"), (f"{path}:b15", "Did you mean 'b150'"):
        with pytest.raises(InputError, match=reason):
            read_beam(source)
    np.save(tmp_path / "beam.npy", gaussian(EVERY))
    np.testing.assert_array_equal(read_beam(tmp_path / "beam.npy"), [EVERY, gaussian(EVERY)])
    np.savez(path, ell=L, N_EE=2 * WHITE, N_TT=WHITE)
    assert fr.Experiment(noise_t=path, beam=1).noise_t(500) == pytest.approx(WHITE[0])


@pytest.mark.parametrize(
    ("arrays", "reason"),
    [
        ({"x": L, "beam": gaussian(L)}, "x rises like one"),
        ({"beam": gaussian(L)}, "no column of l"),
        ({"ell": L, "beam": gaussian(EVERY)}, "differ in length"),
        ({"beam": np.array([{}], dtype=object)}, "cannot be read"),
    ],
)
def test_rows_are_not_taken_for_multipoles_in_error(tmp_path, arrays, reason):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(InputError, match=reason):
        read_beam(f"{tmp_path / 'a.npz'}:beam")


@pytest.mark.parametrize(
    ("names", "form", "kind"),
    [
        (("TEMPERATURE", "POLARIZATION"), "1D", fits.BinTableHDU),
        (("TEMPERATURE", "POLARIZATION"), "1024D", fits.BinTableHDU),
        (("T", "E", "B"), "E15.7", fits.TableHDU),
        (("TEMPERATURE", "GRADIENT", "CURL"), "1E", fits.BinTableHDU),
    ],
)
def test_windows_as_healpix_and_planck_write_them(tmp_path, names, form, kind):
    t, p = gaussian(EVERY, 5), gaussian(EVERY, 6) * (EVERY >= 2)
    shape = (4, 1024) if form == "1024D" else -1
    columns = [fits.Column(name, form, array=b.reshape(shape)) for name, b in zip(names, (t, p, p), strict=False)]
    kind.from_columns(columns).writeto(tmp_path / "bl.fits.gz")
    for field, expected in ("t", t), ("p", p):
        np.testing.assert_allclose(read_beam(tmp_path / "bl.fits.gz", field=field), [EVERY, expected], rtol=1e-6)


def test_a_beam_that_healpy_writes(tmp_path):
    healpy = pytest.importorskip("healpy")
    beams = healpy.gauss_beam(5 * ARCMIN, 3000, pol=True).T
    healpy.write_cl(tmp_path / "bl.fits", list(beams))
    np.testing.assert_array_equal(read_beam(tmp_path / "bl.fits", field="p")[1], beams[1])
    healpy.write_map(tmp_path / "map.fits", np.ones(12 * 16**2), dtype=float)
    with pytest.raises(InputError, match="HEALPix map"):
        read_beam(tmp_path / "map.fits")


def test_one_of_several_fits_tables(tmp_path):
    path = tmp_path / "rimo.fits"
    tables = {"B100": {"NOMINAL": [gaussian(EVERY, 9)]}, "B143": {"NOMINAL": [gaussian(EVERY, 7)]}}
    tables["TT"] = {"TT_2_TT": [gaussian(EVERY, 7) ** 2]}
    fits.HDUList([fits.PrimaryHDU(), *(fits.BinTableHDU(Table(t), name=n) for n, t in tables.items())]).writeto(path)
    np.testing.assert_array_equal(read_beam(f"{path}:b143")[1], gaussian(EVERY, 7))
    for source, reason in (path, "several tables"), (f"{path}:NOMINAL", "several tables"), (f"{path}:TT", "B_l²"):
        with pytest.raises(InputError, match=reason):
            read_beam(source)


@pytest.mark.parametrize(
    ("header", "second"), [("l B_T B_P", True), ("l bl_T bl_E", True), ("l B B_err", False), ("l b090 b150", False)]
)
def test_the_beam_of_polarization(save, header, second):
    path = save(header, L, gaussian(L), gaussian(L, 2))
    np.testing.assert_array_equal(read_beam(path)[1], gaussian(L))
    np.testing.assert_array_equal(read_beam(path, field="p")[1], gaussian(L, 2 if second else 1.4))


def test_the_transfer_function_of_act(data):
    path = data / "beams" / "act_TF_dr6_pa5_f150.dat"
    with pytest.warns(FlatrecWarning, match=r"1 row.*-3.07 ± 18.9 at l = 51.5"):
        curve = Curve.sampled(*read_transfer(path))
    l, values, _ = np.loadtxt(path)[2:-1].T
    np.testing.assert_allclose(curve(l), values, atol=1e-4)
    assert not curve.table[:152].any()
    assert curve.table[152:].min() == pytest.approx(0.618, abs=1e-3)


def test_a_transfer_function_is_never_negative_and_does_not_ring(save):
    step = np.where(L < 300, np.where(L == 100, -0.03, 0), 0.95)
    for header in "ell T_l", "":
        l, values = read_transfer(save(header, L, step, 0.9 * step))
        np.testing.assert_allclose(values[np.isin(l, L)], step.clip(0), atol=1e-15)
        assert (np.diff(values) >= 0).all()
    assert read_transfer(save("ell TF_T TF_P", L, step, 0.9 * step), field="p")[1][-1] == pytest.approx(0.855)


@pytest.mark.parametrize(
    ("header", "values", "reason"),
    [
        ("", WHITE, "like a spectrum or noise"),
        ("", WHITE / gaussian(L, 9) ** 2, "like a spectrum or noise"),
        ("", 5000 * gaussian(L, 8), "like a spectrum or noise"),
        ("", 0.1 * np.sin(L / 1100), "like a spectrum or noise"),
        ("l D_l", 0 * L + 1, "by its header"),
        ("", np.where(L < 200, -0.8, 1), "-0.8 at l = 0"),
    ],
)
def test_what_is_no_transfer_function(save, header, values, reason):
    with pytest.raises(InputError, match=reason):
        read_transfer(save(header, L, values))


@pytest.mark.parametrize("header", ["ell auto[sr] cross[sr]", "L auto (sr) cross (sr)", "l auto1 cross1 from DES"])
def test_tracers_with_units(save, header):
    assert repr(fr.Tracers.read(save(header, L, WHITE, WHITE / 99))) == repr(fr.Tracers(L, WHITE, WHITE / 99))


@pytest.mark.parametrize(
    "rows", ["100,1,\n500,1,2\n900,1,2", ",1,2\n500,1,2", "100\t\t2\n500\t1\t2\n900\t1\t2", "100 1 2 3\n500 1 2"]
)
def test_a_faulty_first_row_gets_the_blame(tmp_path, rows):
    (tmp_path / "a.txt").write_text(f"# l a b\n{rows}\n")
    with pytest.raises(InputError, match=r"^Line 2 .* but line 3 has 3"):
        read_curve(tmp_path / "a.txt")


def test_limits(tmp_path):
    path = tmp_path / "a.txt"
    for content, reason in [
        (b"1 2\n" * 8_000_000, "8,000,000 rows, and the limit for a table is 1,000,000"),
        (b"1 " * 2001, "2,001 columns"),
        (b"1 " * 10**6, "too long"),
        (b"2 1\n1e7 1\n", "l = 10000000, and the limit is 1,000,000"),
        (gzip.compress(b" " * 10**6) * 10**4, "more than 100 MB"),
    ]:
        path.write_bytes(content)
        with pytest.raises(InputError, match=reason):
            read_curve(path)
    with path.open("wb") as file:
        file.truncate(limits.MOST_TABLE_BYTES + 1)
    with pytest.raises(InputError, match="more than 100 MB"):
        read_table(path)
    with pytest.raises(InputError, match="more than 1 MB"):
        read_toml(path, ["beam"])
    np.savez_compressed(tmp_path / "a.npz", beam=np.zeros(limits.MOST_TABLE_BYTES // 8 + 1))
    with pytest.raises(InputError, match="more than 100 MB"):
        read_beam(tmp_path / "a.npz")
    with pytest.raises(InputError, match="the limit is 1,000,000"):
        fr.Experiment(noise_t=([2, 1e12], [1e-5, 1e-5]), beam=1)


def test_ecsv_in_topcats_layout_keeps_its_units(tmp_path):
    columns = "# -\n#   name: ell\n#   datatype: int32\n# -\n#   name: N\n#   datatype: float64\n#   unit: mK2\n"
    rows = "".join(f"{l:.0f} {noise * 1e-6:.17g}\n" for l, noise in zip(L, WHITE, strict=True))
    (tmp_path / "noise.ecsv").write_text(f"# %ECSV 1.0\n# ---\n# datatype:\n{columns}ell N\n{rows}")
    with warnings.catch_warnings(action="error"):
        np.testing.assert_allclose(read_noise(tmp_path / "noise.ecsv")[1], WHITE, rtol=1e-12)
