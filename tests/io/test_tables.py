import gzip

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from flatrec.curves.reading import read_beam, read_curve, read_noise, read_profile, read_table
from flatrec.errors import FlatrecWarning, InputError

L, NOISE = [100, 1000, 3000], [1.5e-3, 2.5e-5, 4e-4]
PLAIN = "# l N_l\n100 1.5e-3\n1000 2.5e-5\n3000 4e-4\n"
CSV = PLAIN[2:].replace(" ", ",")


@pytest.fixture
def save(tmp_path):
    def save(content, name="table.txt"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


def columns(header, *values):
    return "\n".join([header, *(" ".join(map(str, row)) for row in zip(*values, strict=True))]) + "\n"


SAME = {
    "plain": PLAIN,
    "mark": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.encode("utf-16"),
    "utf-16 big-endian, unmarked": PLAIN.encode("utf-16-be"),
    "utf-32": PLAIN.encode("utf-32"),
    "code page in a comment": ("# in µK²\n" + PLAIN).encode("cp1252"),
    "gzip": gzip.compress(PLAIN.encode()),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "no last newline": PLAIN.rstrip(),
    "commas": CSV,
    "commas and spaces": CSV.replace(",", ", "),
    "trailing commas": CSV.replace("\n", ",\n") + ",,\n",
    "quoted": '"l","N_l"\n"100","1.5e-3"\n"1000","2.5e-5"\n"3000","4e-4"\n',
    "pandas index": ",l,N_l\n0,100,1.5e-3\n1,1000,2.5e-5\n2,3000,4e-4\n",
    "semicolons and decimal commas": CSV.replace(",", ";").replace(".", ","),
    "tabs": PLAIN.replace(" ", "\t"),
    "no hash": PLAIN[2:],
    "title": "2019 noise of the deep survey\n\n" + PLAIN[2:],
    "blank rows and remarks": PLAIN.replace("\n", "\n\n# a remark\n"),
    "fortran": PLAIN.replace("e-", "D-0"),
    "upper case": PLAIN.upper(),
    "typeset": PLAIN.replace("-", "\u2212").replace(" ", "\u00a0"),
    "units": PLAIN.replace("N_l", "N_l [uK^2]"),
    "a column of remarks": CSV.replace("\n", ",checked\n"),
    "fenced": f"```csv\n{CSV}```\n",
    "an empty last column": CSV.replace("\n", ",\n").replace("N_l,", "N_l,notes"),
    "an empty first column": "id," + CSV.replace("\n", "\n,")[:-1],
    "l last": "N_l ell\n1.5e-3 100\n2.5e-5 1000\n4e-4 3000\n",
    "falling": "l N_l\n3000 4e-4\n1000 2.5e-5\n100 1.5e-3\n",
}


@pytest.mark.parametrize("form", SAME)
def test_the_same_table_however_it_was_saved(save, form):
    path = save(SAME[form])
    for source in (path, f"{path}:n_L"):
        assert [each.tolist() for each in read_noise(source)] == [L, NOISE]


def test_fortran_drops_the_letter_of_a_long_exponent(save):
    assert read_curve(save("2 0.5-100\n3 1.d2\n"))[1].tolist() == [0.5e-100, 100]


def test_columns_by_number_or_name(save):
    path = save("# ell 90 deep\n100 1 2\n900 3 4\n", "a:b.txt")
    assert read_curve(path)[1].tolist() == read_curve(f"{path}:90")[1].tolist() == [1, 3]
    assert read_curve(f"{path}:3")[1].tolist() == read_curve(f"{path}:DEEP")[1].tolist() == [2, 4]
    for column, reason in [("depe", "Did you mean 'deep'"), ("4", "from 1 to 3"), ("1", "l itself")]:
        with pytest.raises(InputError, match=reason):
            read_curve(f"{path}:{column}")


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        ("", "no rows"),
        (b"\x89PNG\r\n\x1a\n\x00\x00", "binary"),
        ("SIMPLE  =   T", "FITS"),
        (PLAIN.encode("utf-16")[:-1], "truncated"),
        (gzip.compress(PLAIN.encode())[:-9], "truncated"),
        (PLAIN + "4000", "truncated"),
        (columns("", range(100, 900, 10), ["1.5e-05"] * 80)[:-2], "middle of a number"),
        (PLAIN.replace("1.5e-3", "1.5e-3x"), "Line 2 .*'1.5e-3x'"),
        (PLAIN.replace("100 ", "n/a "), "Line 2 .*'n/a'"),
        (PLAIN.replace("100 ", "#DIV/0! "), "Line 2 .*'#DIV/0!'"),
        (CSV.replace("100,", "about 100,"), "Line 2 .*'about'"),
        ("l,a,b,c\n0,5,about 2.5,1.5e-3\n500,5,2.5,1.5e-3\n900,5,2.5,1.5e-3\n", "Line 2 "),
        (PLAIN.replace("1000", "nan"), "row 2 of the numbers has NaN"),
        (PLAIN.replace("1000", "1,000"), "Line 3 .*'1,000'"),
        ("l;N\n100;1,500\n900;2,500\n", "Line 2 .*'1,500'"),
        ("100,1,2\n500,,2\n900,1,2\n", "Line 2 .*''"),
        (PLAIN.replace("2.5e-5", "nan"), "NaN or infinity at l = 1000"),
        (PLAIN.replace("2.5e-5", "-2.5e-5"), "not positive at l = 1000"),
        (PLAIN.replace("3000", "1000"), "repeats .*l = 1000"),
        (PLAIN.replace("N_l", "D_l"), "holds D_l"),
        (PLAIN.replace("e-", "e-1"), "K²"),
        ("1e-3\n2e-3\n", "l and then a value"),
        ("# format_version: 99\n" + PLAIN, "Upgrade"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_refusals_name_the_cause(save, content, reason):
    with pytest.raises(InputError, match=reason):
        read_noise(save(content))


def test_a_missing_file_and_a_folder(tmp_path):
    with pytest.raises(InputError, match="no file"):
        read_curve(tmp_path / "absent.txt")
    with pytest.raises(InputError, match="folder"):
        read_curve(tmp_path)


def test_padding_is_not_noise(save):
    assert read_noise(save(columns("", [0, 1, *L, 4000], [0, np.nan, *NOISE, 1e308])))[0].tolist() == L


def test_a_beam_in_steradians_is_scaled_to_one(save):
    with pytest.warns(FlatrecWarning, match="scaled to 1"):
        assert read_beam(save("0 2e-7\n3000 1e-7\n"))[1].tolist() == [1, 0.5]


@pytest.mark.parametrize(("header", "per_arcmin"), [("", 1 / 60), ("", 1), ("", 10), ("theta[arcsec] p", 60)])
def test_a_radial_profile_is_no_beam(save, header, per_arcmin):
    r = np.arange(61.0)
    with pytest.raises(InputError, match="radial profile"):
        read_beam(save(columns(header, r * per_arcmin, np.exp(-(r**2) / 8))))


@pytest.mark.parametrize(
    ("header", "per_arcmin", "guess"),
    [
        ("# r [deg] p", 1 / 60, None),
        ("theta_arcmin p", 1, None),
        ("# radii in arcsec\nr p", 60, None),
        ("", 1 / 60, "degrees"),
        ("", 1, "arcmin"),
    ],
)
def test_a_gaussian_profile_transforms_to_a_gaussian(save, recwarn, header, per_arcmin, guess):
    r, sigma = np.linspace(0, 8, 161), np.radians(1 / 60)
    l, u = read_profile(save(columns(header, r * per_arcmin, 7 * np.exp(-(r**2) / 2))))
    assert l.tolist() == list(range(12001))
    np.testing.assert_allclose(u, np.exp(-((l * sigma) ** 2) / 2), atol=1e-6)
    assert [f"taken as {guess}" in str(each.message) for each in recwarn] == [True] * bool(guess)


def test_a_harmonic_profile_is_only_scaled(save):
    assert [each.tolist() for each in read_profile(save("0 4\n5000 1\n"))] == [[0, 5000], [1, 0.25]]


PIECES = st.sampled_from([*'012.,;|"#\t \n\n\n-eD[]:µ²٣', "500 ", "nan", "inf", "1e999", "1e-320", "l ", "r "])


@given(st.one_of(st.binary(), st.text(), st.lists(PIECES, max_size=60).map("".join)), st.text(max_size=3))
def test_any_file_is_read_or_refused(tmp_path_factory, content, column):
    path = tmp_path_factory.getbasetemp() / "any.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    for reader, source in [(read_curve, f"{path}:{column}"), (read_noise, path), (read_beam, path)]:
        try:
            l, values = reader(source)
        except InputError:
            continue
        assert (np.diff(l) > 0).all()
        assert np.isfinite(values).all()


@given(
    st.lists(st.lists(st.floats(allow_nan=False), min_size=3, max_size=3), min_size=1, max_size=5),
    st.sampled_from([" ", "\t", ",", ", ", ";", " | "]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_numbers_come_back_exactly(tmp_path_factory, rows, mark, encoding):
    path = tmp_path_factory.getbasetemp() / "numbers.txt"
    path.write_text("\n".join(mark.join(map(str, row)) for row in [["a", "b", "c"], *rows]), encoding)
    table = read_table(path)
    assert (table.names, table.values.tolist()) == (("a", "b", "c"), rows)


@pytest.mark.parametrize("depth", ["baseline", "goal"])
@pytest.mark.parametrize("name", ["T_atmv1_{}_fsky0p4_ILC_CMB", "P_{}_fsky0p4_ILC_CMB_E", "P_{}_fsky0p4_ILC_CMB_B"])
def test_the_noise_of_the_simons_observatory(data, name, depth):
    path = data / "noise" / f"SO_LAT_Nell_{name.format(depth)}.txt"
    expected = np.loadtxt(path).T
    np.testing.assert_array_equal(read_noise(path), expected[:2])
    np.testing.assert_array_equal(read_noise(f"{path}:deproj-2")[1], expected[3])
    with pytest.raises(InputError, match="not a beam"):
        read_beam(path)


@pytest.mark.parametrize("name", ["so_beam_la_145.dat", "planck_beam_likelihood_143hm1x143hm2.dat"])
def test_real_beams(data, name):
    path = data / "beams" / name
    np.testing.assert_array_equal(read_beam(path), np.loadtxt(path).T)
    with pytest.raises(InputError, match="like a beam"):
        read_noise(path)


def test_the_profile_of_act(data):
    from scipy.special import eval_legendre

    path = data / "beams" / "act_profile_AR1_2009_pixwin_130224.txt"
    with pytest.raises(InputError, match="radial profile"):
        read_beam(path)
    with pytest.warns(FlatrecWarning, match="taken as degrees"):
        _, u = read_profile(path)
    degrees, profile = np.loadtxt(path).T
    theta = np.radians(degrees)
    legendre = [np.trapezoid(np.sin(theta) * profile * eval_legendre(l, np.cos(theta))) for l in (0, 333, 3001)]
    # The sphere's l is the plane's l + 1/2, which moves the curve by under 1e-4.
    np.testing.assert_allclose(u[[0, 333, 3001]], legendre / legendre[0], atol=1e-4)


def test_published_tables(data):
    for path in sorted((data / "published").glob("*.dat")):
        np.testing.assert_array_equal(read_table(path).values, np.loadtxt(path))
    assert read_table(data / "published" / "N0sN1s_SO.dat")["N0-GMV(curl)"][1] == 4.58214e-08
    with pytest.raises(InputError, match="not a list of multipoles"):
        read_noise(data / "published" / "N0sN1s_SO.dat")
