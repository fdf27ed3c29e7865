from dataclasses import replace

import numpy as np
import pytest

from flatrec.curves.spectra import SpectraTables, read_spectra, write_spectra
from flatrec.errors import FlatrecWarning, InputError

T0 = 2.7255e6
L = np.arange(1201.0)
D = L * (L + 1) / (2 * np.pi)


def toy():
    """D_l of about the right size and shape, with acoustic peaks."""
    tt = 1000 + 4500 * np.sin(np.pi * L / 440) ** 2 * np.exp(-((L / 900) ** 2))
    ee = 0.05 + 3e-5 * L**2 * (1.5 + np.cos(np.pi * L / 150))
    pp = 1.3e-7 / (1 + (L / 150) ** 2)
    spectra = {"TT": tt, "EE": ee, "BB": 0 * L, "TE": 0.5 * np.sqrt(tt * ee) * np.sin(L / 50), "PP": pp}
    return {name: values * (L >= 2) for name, values in spectra.items()}


CAMB = toy()
RAW = {name: values / np.maximum(D, 1e-9) for name, values in CAMB.items()}
RAW["PP"] /= np.maximum(L * (L + 1), 1)
CMB = np.array([RAW[name] for name in ("TT", "EE", "BB", "TE")])
CLASS = {name: CAMB[name] / T0**2 for name in ("TT", "EE", "TE", "BB")} | {"PP": D * RAW["PP"]}
LENSED = CAMB | {"BB": 1e-7 * L**2 * (L >= 2)}


def save(path, header, spectra=CAMB, order="TT EE BB TE PP", rows=slice(2, None)):
    np.savetxt(path, np.column_stack([L, *(spectra[name] for name in order.split())])[rows], header=header)
    return path


FORMS = {
    "camb": ("L TT EE BB TE PP",),
    "from 0": ("l tt ee bb te pp", CAMB, "TT EE BB TE PP", slice(0, None)),
    "from 1": ("ell Dl_TT Dl_EE Dl_BB Dl_TE PP", CAMB, "TT EE BB TE PP", slice(1, None)),
    "planck's order": ("L TT TE EE BB PP", CAMB, "TT TE EE BB PP"),
    "class": ("dimensionless total [l(l+1)/2pi] C_l's\n1:l 2:TT 3:EE 4:TE 5:BB 6:phiphi", CLASS, "TT EE TE BB PP"),
    "class as camb": ("total [l(l+1)/2pi] C_l's (units: [microK]^2)\n1:l 2:TT 3:EE 4:BB 5:TE 6:dd",),
    "C_l by name": ("ell C_l^TT C_l^EE C_l^BB C_l^TE C_l^phiphi", RAW),
    "C_l by comment": ("raw C_l in uK^2, not D_l\nL TT EE BB TE PP", RAW),
    "kelvin": ("D_l in K^2\nL TT EE BB TE PP", {k: v * (1 if k == "PP" else 1e-12) for k, v in CAMB.items()}),
    "scalar": ("L TT EE TE PP", CAMB | {"PP": L**4 * RAW["PP"] * T0**2}, "TT EE TE PP"),
    "old camb, no header": ("", CAMB, "TT EE BB TE PP BB BB"),
}


@pytest.mark.parametrize("form", FORMS)
def test_the_same_spectra_in_every_layout(tmp_path, recwarn, form):
    tables = read_spectra(save(tmp_path / "a_lenspotentialCls.dat", *FORMS[form]))
    np.testing.assert_allclose(tables.unlensed, CMB, rtol=1e-12)
    np.testing.assert_allclose(tables.phi, RAW["PP"], rtol=1e-12)
    assert (tables.lensed, tables.gradient, len(recwarn)) == (None, None, 0)


def test_unmarked_c_l_is_recognised_and_said_to_be(tmp_path):
    with pytest.warns(FlatrecWarning, match="read as C_l"):
        tables = read_spectra(save(tmp_path / "any.txt", "L TT EE BB TE PP", RAW))
    np.testing.assert_allclose(tables.unlensed, CMB, rtol=1e-12)
    np.testing.assert_allclose(tables.phi, RAW["PP"], rtol=1e-12)


@pytest.mark.parametrize("given", ["a", "a_", "a_lensedCls.dat", "a_GRADLENSEDCLS.DAT"])
def test_the_prefix_or_any_file_finds_the_set(tmp_path, given):
    save(tmp_path / "a_lenspotentialCls.dat", "L TT EE BB TE PP")
    save(tmp_path / "a_lensedCls.dat", "L TT TE EE BB", LENSED, "TT TE EE BB", slice(2, 1101))
    header = "L TgradT EgradE BgradB PPperp TgradE"
    save(tmp_path / "a_GRADLENSEDCLS.DAT", header, LENSED, "TT EE BB PP TE", slice(2, 1001))
    tables = read_spectra(tmp_path / given)
    np.testing.assert_allclose(tables.lensed[[0, 1, 3]], CMB[[0, 1, 3], :1101], rtol=1e-12)
    np.testing.assert_allclose(tables.gradient, tables.lensed[:, :1001], rtol=1e-12)


def changed(name, l, value):
    return CAMB | {name: np.where(l == L, value, CAMB[name])}


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (("L Cl_TT Cl_EE Cl_BB Cl_TE PP",), "says C_l, but TT rises"),
        (("raw C_l\nL TT EE BB TE PP",), "says C_l, but TT rises"),
        (("D_l\nL TT EE BB TE PP", RAW), "says D_l, but TT falls"),
        (("flatrec_version = 0.1.0\nD_l\nL TT EE BB TE PP", RAW), "says D_l, but TT falls"),
        (("L TT EE BB TE PP", CLASS), "State its unit"),
        (("L TT EE BB TE PP", CAMB | {"PP": RAW["PP"]}), "lensing power"),
        (("L TT EE BB TE PP", changed("EE", 700, np.nan)), "EE .* NaN .* l = 700"),
        (("L TT EE BB TE PP", changed("TE", 700, 1e3)), "not positive definite at l = 700"),
        (("L TT EE BB TE PP", changed("PP", 700, -1e-9)), "negative at l = 700"),
        (("L TT EE BB TE PP", CAMB, "TT TE EE BB PP"), "not positive definite"),
        (("L TT TE EE BB PP", LENSED, "TT TE EE BB PP"), "holds lensed spectra"),
        (("L TT EE BB TE", CAMB, "TT EE BB TE"), "no column for the lensing potential"),
        (("L TT EE PP", CAMB, "TT EE PP"), "no column TE"),
        (("",), "no header"),
        (("L TT EE BB TE PP", CAMB, "TT EE BB TE PP", slice(2, None, 200)), "gap of 200"),
    ],
)
def test_refusals_name_the_cause(tmp_path, arguments, reason):
    with pytest.raises(InputError, match=reason):
        read_spectra(save(tmp_path / "a_lenspotentialCls.dat", *arguments))


def test_the_unlensed_file_is_needed(tmp_path):
    save(tmp_path / "a_lensedCls.dat", "L TT EE BB TE PP", LENSED)
    for prefix in ("a", "a_lensedCls.dat", "absent/a"):
        with pytest.raises(InputError, match=r"no unlensed spectra.*a_lenspotentialCls\.dat"):
            read_spectra(tmp_path / prefix)


@pytest.mark.parametrize("lengths", [(1201, 900), (900, 1201), (100, 100)])
def test_what_is_written_reads_back(tmp_path, lengths):
    lensed = CMB[:, :800] + [[0], [0], [1], [0]] * CMB[1, :800] / 100
    tables = SpectraTables(CMB[:, : lengths[0]], lensed, lensed[:, :700] * 0.9, RAW["PP"][: lengths[1]] / 1e3)
    write_spectra(tmp_path / "a", tables, comment="raw C_l for Ωm = 0.3\n2 3 4")
    back = read_spectra(tmp_path / "a")
    for name in ("unlensed", "lensed", "gradient", "phi"):
        np.testing.assert_allclose(getattr(back, name), getattr(tables, name), rtol=1e-8)
    write_spectra(tmp_path / "b", replace(tables, lensed=None))
    assert read_spectra(tmp_path / "b").lensed is None
    path = tmp_path / "a_lensedCls.dat"
    path.write_text(path.read_text().replace("format_version = ", "format_version = 9"))
    with pytest.raises(InputError, match="Upgrade"):
        read_spectra(path)


@pytest.fixture(scope="module")
def ffp10(data):
    return read_spectra(data / "theory" / "FFP10_wdipole")


def test_ffp10(ffp10):
    assert [each.shape[1] for each in (ffp10.unlensed, ffp10.lensed, ffp10.gradient)] == [7001, 6901, 6901]
    assert not ffp10.lensed[:, :2].any(), "the file's dipole is left out"
    np.testing.assert_allclose(ffp10.lensed[:, 2] * D[2], [1035.5, 0.03461, 1.8856e-6, 2.8063])
    np.testing.assert_allclose(ffp10.gradient[:, 2] * D[2], [1030.65, 0.0346133, 3.04e-6, 2.77764])
    np.testing.assert_allclose(ffp10.phi[2] * 36 / (2 * np.pi), 0.51131e-7)


@pytest.mark.parametrize(
    ("prefix", "lmax", "lensed_lmax"),
    [("cosmo2017_10K_acc3", 10000, 8250), ("class_explanatory00", 3000, 2500), ("pixell_test", 2200, None)],
)
def test_other_codes_agree_with_ffp10(data, ffp10, prefix, lmax, lensed_lmax):
    """The cosmologies differ by up to a sixth; any mistake of convention is a factor of 2π or more."""
    tables = read_spectra(data / "theory" / prefix)
    assert (tables.phi.size, tables.unlensed.shape) == (lmax + 1, (4, lmax + 1))
    # Beyond these L the files part, by the growth that is not linear.
    np.testing.assert_allclose(tables.phi[10:300], ffp10.phi[10:300], rtol=0.2)
    at = [150, 310, 1000]
    np.testing.assert_allclose(tables.unlensed[:, at], ffp10.unlensed[:, at], rtol=0.2)
    tt, ee, _, te = tables.unlensed
    assert (te**2 <= tt * ee * (1 + 1e-12)).all(), "cosmo2017's own EE is negative in places above l = 6300"
    if lensed_lmax:
        assert tables.lensed.shape == (4, lensed_lmax + 1)
        np.testing.assert_allclose(tables.lensed[:, at], ffp10.lensed[:, at], rtol=0.2)


def test_coarse_sampling(tmp_path, data, ffp10):
    rows = np.loadtxt(data / "theory" / "FFP10_wdipole_lenspotentialCls.dat")
    rows = rows[(rows[:, 0] < 20) | (rows[:, 0] % 20 == 0)]
    np.savetxt(tmp_path / "coarse.txt", rows, header="L TT EE BB TE PP TP EP")
    tables, used = read_spectra(tmp_path / "coarse.txt"), slice(100, 3000)
    np.testing.assert_allclose(tables.unlensed[:2, used], ffp10.unlensed[:2, used], rtol=3e-3)
    np.testing.assert_allclose(tables.phi[used], ffp10.phi[used], rtol=3e-3)
    tt, ee, _, te = ffp10.unlensed[:, used]
    assert (abs(tables.unlensed[3, used] - te) < 3e-3 * np.sqrt(tt * ee)).all()
    np.savetxt(tmp_path / "coarse.txt", rows[1::2], header="L TT EE BB TE PP TP EP")
    with pytest.warns(FlatrecWarning, match="gaps of up to 40"):
        read_spectra(tmp_path / "coarse.txt")


KAPPA = CAMB | {"PP": CAMB["PP"] * np.pi / 2}


@pytest.mark.parametrize(
    "arguments",
    [
        ("L TT EE BB TE kk", KAPPA),
        ("ell Cl_TT Cl_EE Cl_BB Cl_TE Cl_kappakappa", RAW | {"PP": KAPPA["PP"]}),
        ("ell Dl_TT Dl_EE Dl_BB Dl_TE Dl_kk", CAMB | {"PP": KAPPA["PP"] * D}),
        ("L TT EE BB TE PP from CAMB",),
        ("L TT EE BB TE PP  # Planck's best fit",),
        ("L, TT, EE, BB, TE, PP, in muK^2, lensing on",),
        ("CAMB's output: L TT EE BB TE PP",),
    ],
)
def test_convergence_and_remarks_in_the_header(tmp_path, recwarn, arguments):
    tables = read_spectra(save(tmp_path / "any.txt", *arguments))
    np.testing.assert_allclose(tables.unlensed, CMB, rtol=1e-12)
    np.testing.assert_allclose(tables.phi, RAW["PP"], rtol=1e-12)
    assert not recwarn


def test_more_names_than_columns_are_no_remark(tmp_path):
    with pytest.raises(InputError, match="no header that names its 6 columns"):
        read_spectra(save(tmp_path / "any.txt", "L TT EE BB TE TB EB PP"))


@pytest.mark.parametrize(
    ("name", "factor", "cause"),
    [("PP", np.pi / 2, "name the column kk"), ("kk", 1, "name the column PP"), ("PP", 2 * np.pi, "2π"), ("PP", 3, "")],
)
def test_a_lensing_power_in_another_form_draws_a_warning(tmp_path, name, factor, cause):
    path = save(tmp_path / "any.txt", f"L TT EE BB TE {name}", CAMB | {"PP": CAMB["PP"] * factor})
    with pytest.warns(FlatrecWarning, match=f"times ΛCDM's.*{cause}"):
        read_spectra(path)


@pytest.mark.parametrize("given", ["a", "a_lensedtotCls.dat", "a_lensedCls.dat"])
def test_tensors_in_the_unlensed_spectra_are_in_the_lensed_too(tmp_path, given):
    tensors = 6e-3 * (L / 80) ** 2 * np.exp(1 - (L / 80) ** 2) * (L >= 2)
    save(tmp_path / "a_lenspotentialCls.dat", "L TT EE BB TE PP", CAMB | {"BB": tensors})
    save(tmp_path / "a_lensedCls.dat", "L TT EE BB TE", LENSED, "TT EE BB TE")
    with pytest.warns(FlatrecWarning, match="lacks the tensors.*lensedtotCls"):
        assert read_spectra(tmp_path / "a").lensed is None
    save(tmp_path / "a_lensedtotCls.dat", "", LENSED | {"BB": LENSED["BB"] + tensors}, "TT EE BB TE")
    assert read_spectra(tmp_path / given).lensed[2, 80] * D[80] == pytest.approx(6e-3 + LENSED["BB"][80])
    save(tmp_path / "a_scalCls.dat", *FORMS["scalar"])
    assert read_spectra(tmp_path / "a_scalCls.dat").lensed[2, 80] * D[80] == pytest.approx(LENSED["BB"][80])


def test_spectra_past_the_limit(tmp_path):
    path = save(tmp_path / "any.txt", "L TT EE BB TE PP")
    path.write_text(path.read_text() + "500000 1 1 0 0 1e-9\n")
    with pytest.raises(InputError, match="the limit is 100,000"):
        read_spectra(path)
