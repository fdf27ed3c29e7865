"""The model against others' code and tables."""

import astropy.units as u
import numpy as np
import pytest
from astropy.modeling.physical_models import BlackBody
from fgspectra import cross, frequency, power

from flatrec.foregrounds.bandpass import Bandpass
from flatrec.foregrounds.model import Foregrounds
from tests.foregrounds.draft import draft_foregrounds

GHZ = np.array([27.0, 39, 93, 145, 220, 280])
L = np.r_[2:100, 100:10000:37]
ARCMIN = np.pi / 10800


def mflike_spectra(nu, templates):
    """ACT DR6's best fit as D_l, with fgspectra's classes put together as in mflike; and our additions to it."""

    def term(sed, sed_parameters, shape, **shape_parameters):
        return cross.FactorizedCrossSpectrum(sed, shape)({"nu": nu, **sed_parameters}, shape_parameters)

    def sources(sed, parameters, amp):
        return term(sed, parameters, power.PowerLaw(), ell=L * (L + 1.0), ell_0=3000 * 3001, alpha=1, amp=amp)

    def radio(amp):
        return sources(frequency.PowerLaw(), {"nu_0": 150, "beta": -2.757}, amp)

    def dust(amp, alpha):
        sed = {"nu_0": 150, "beta": 1.5, "temp": 19.6}
        return term(frequency.ModifiedBlackBody(), sed, power.PowerLaw(), ell=L, ell_0=500, alpha=alpha, amp=amp)

    def synchrotron(amp):
        sed = {"nu_0": 23, "beta": -3}
        return term(frequency.Synchrotron(), sed, power.PowerLaw(), ell=L, ell_0=80, alpha=-0.93, amp=amp)

    tsz_shape, ksz_shape, cib_shape, cross_shape = templates
    cib_sed = {"nu_0": 150, "beta": 1.865, "temp": 9.6}
    pivot = {"ell": L, "ell_0": 3000}
    tsz_parameters = {**pivot, "amp": 3.501, "alpha": -0.46}
    cib_parameters = {**pivot, "amp": 3.805}
    tsz = term(frequency.ThermalSZ(), {"nu_0": 150}, tsz_shape, **tsz_parameters)
    cib = term(frequency.CIB(), cib_sed, cib_shape, **cib_parameters)
    both = cross.CorrelatedFactorizedCrossSpectrum(
        frequency.Join(frequency.ThermalSZ(), frequency.CIB()),
        power.PowerSpectraAndCovariance(tsz_shape, cib_shape, cross_shape),
    )(
        {"kwseq": ({"nu": nu, "nu_0": 150}, {"nu": nu, **cib_sed})},
        {"kwseq": (tsz_parameters, cib_parameters, {**pivot, "amp": -0.0642 * np.sqrt(3.501 * 3.805)})},
    )
    return {
        "tt": {
            "tsz": tsz,
            "ksz": term(frequency.ConstantSED(), {}, ksz_shape, **pivot, amp=0.987),
            "cib_clustered": cib,
            "tsz_cib": both - tsz - cib,
            "cib_poisson": sources(frequency.CIB(), cib_sed, 7.648),
            "radio": radio(2.887),
            "dust": dust(7.97, -0.6),
        },
        "te": {"radio": radio(-0.025), "dust": dust(0.418, -0.4)},
        "ee": {"radio": radio(0.003756), "dust": dust(0.168, -0.4), "synchrotron": synchrotron(3.2)},
        "bb": {"radio": radio(0.003756), "dust": dust(0.0462, -0.16), "synchrotron": synchrotron(1.6)},
    }


@pytest.fixture(scope="module")
def templates():
    folder = power.__file__.removesuffix("power.py") + "data"
    return (
        power.PowerLawRescaledTemplate(f"{folder}/cl_tsz_150_bat.dat"),
        power.kSZ_bat(),
        power.PowerSpectrumFromFile(f"{folder}/cl_cib_Choi2020.dat"),
        power.PowerSpectrumFromFile(f"{folder}/cl_sz_x_cib.dat"),
    )


def assert_equal_to_fgspectra(bandpasses, nu, templates):
    model, d_over_c = Foregrounds(), L * (L + 1) / (2 * np.pi)
    for pair, expected in mflike_spectra(nu, templates).items():
        components = model.components(pair, bandpasses, L)
        for name, d_l in expected.items():
            np.testing.assert_allclose(components[name] * d_over_c, d_l, rtol=1e-8, err_msg=f"{pair} {name}")
        np.testing.assert_allclose(model.power(pair, bandpasses, L) * d_over_c, sum(expected.values()), rtol=1e-8)


def test_spectra_at_single_frequencies_are_fgspectras(templates):
    assert_equal_to_fgspectra([Bandpass.of(ghz) for ghz in GHZ], GHZ, templates)


def test_spectra_through_bandpasses_are_fgspectras(data, templates):
    paths = sorted((data / "bands/so_sat").glob("bandpass_*.txt"))
    assert len(paths) == 6
    nu = []
    for path in paths:
        ghz, transmission = np.loadtxt(path, unpack=True)
        # mflike hands fgspectra τ ∂B/∂T, with unit integral.
        x = frequency.H_OVER_KT_CMB * ghz
        weight = transmission * ghz**4 / np.sinh(x / 2) ** 2
        nu.append([ghz, weight / np.trapezoid(weight, ghz)])
    assert_equal_to_fgspectra([Bandpass.of(path) for path in paths], nu, templates)


def kelvin(brightness, ghz):
    return brightness.to_value(u.K, u.thermodynamic_temperature(ghz * u.GHz, 2.72548 * u.K))


@pytest.mark.parametrize("ghz", [30, 150, 353, 857])
def test_unit_factors_are_astropys(ghz):
    band = Bandpass.of(ghz)
    one_kelvin_rj = (1 * u.K).to(u.MJy / u.sr, u.brightness_temperature(ghz * u.GHz))
    assert band.cmb_per_mjy_sr == pytest.approx(1e6 * kelvin(1 * u.MJy / u.sr, ghz), rel=1e-8)
    assert band.cmb_per_rj == pytest.approx(kelvin(one_kelvin_rj, ghz), rel=1e-8)


def test_unit_factors_of_a_wide_band_are_astropys():
    ghz = np.linspace(120, 180, 601)
    band = Bandpass.of((ghz, np.ones_like(ghz)))
    per_kelvin = np.trapezoid(1 / kelvin(1 * u.MJy / u.sr, ghz), ghz)
    per_kelvin_rj = (1 * u.K).to_value(u.MJy / u.sr, u.brightness_temperature(ghz * u.GHz))
    assert band.cmb_per_mjy_sr == pytest.approx(1e6 * 150 * np.log(180 / 120) / per_kelvin, rel=1e-6)
    assert band.cmb_per_rj == pytest.approx(np.trapezoid(per_kelvin_rj, ghz) / per_kelvin, rel=1e-8)


def kompaneets(ghz):
    """The change of a blackbody by Compton scattering, ν³ · ν⁻² ∂(ν⁴ ∂n/∂ν)/∂ν, by finite differences."""
    step = 1e-3 * ghz

    def occupation(nu):
        return BlackBody(2.72548 * u.K)(nu * u.GHz).value / nu**3

    def current(nu):
        return nu**4 * (occupation(nu + step / 2) - occupation(nu - step / 2)) / step

    return ghz * (current(ghz + step / 2) - current(ghz - step / 2)) / step


@pytest.mark.parametrize(
    ("name", "brightness"),
    [
        ("tsz", kompaneets),
        ("cib", lambda ghz: ghz**1.865 * BlackBody(9.6 * u.K)(ghz * u.GHz).value),
        ("cib_poisson", lambda ghz: ghz**1.865 * BlackBody(9.6 * u.K)(ghz * u.GHz).value),
        ("dust", lambda ghz: ghz**1.5 * BlackBody(19.6 * u.K)(ghz * u.GHz).value),
        ("radio", lambda ghz: ghz**-0.757),
        ("synchrotron", lambda ghz: 1 / ghz),
    ],
)
def test_seds_are_astropys_even_with_no_foregrounds(name, brightness):
    ghz = np.array([150.0, 27, 93, 280, 545])
    expected = kelvin(brightness(ghz) * u.MJy / u.sr, ghz)
    sed = Foregrounds.of("none").sed(name, [Bandpass.of(each) for each in ghz])
    assert sed[0] == 1
    np.testing.assert_allclose(sed, expected / expected[0], rtol=1e-4)


def test_dust_bb_is_bbpowers():
    model = Foregrounds(dust_beta=1.54, dust_temperature=20)
    c_80 = model.components("bb", [Bandpass.of(353)], 80)["dust"].item()
    assert c_80 * 80 * 81 / (2 * np.pi) == pytest.approx(28, rel=2e-3)


def draft_noise(l, bands, white, knee, alpha, correlated):
    """As that code has it: capped, and with the shared 1/f part not divided by the beams."""
    beam = np.exp(-np.outer((bands[1] * ARCMIN) ** 2, l * (l + 1)) / (16 * np.log(2)))
    floor = (white[:, None] * ARCMIN) ** 2
    red = floor * (knee[:, None] / l) ** alpha[:, None]
    noise = np.eye(len(white))[:, :, None] * np.minimum((floor + red) / beam**2, 5000)
    for i, j in correlated:
        noise[i, j] = noise[j, i] = 0.9 * np.sqrt(red[i] * red[j])
    return noise


@pytest.mark.parametrize(("name", "count", "correlated"), [("s4wide", 6, [(0, 1), (2, 3), (4, 5)]), ("spt3g", 3, [])])
def test_the_drafts_ilc_residuals(data, name, count, correlated):
    folder = data / "bands/draft"
    path = folder / f"{name}_ilc.txt"
    bands = np.loadtxt([line[1:] for line in path.read_text().splitlines()[2 : 2 + count]], unpack=True)
    l, n_tt, n_ee = np.loadtxt(path, usecols=(0, 1, 2), unpack=True)
    model, bandpasses = draft_foregrounds(folder), [Bandpass.of(ghz) for ghz in bands[0]]
    # TT differs by up to 0.35 %, and by 0.13 % with a T_CMB of 2.73 K in the tSZ's SED. EE has no tSZ.
    for pair, levels, expected, tolerance in ("tt", bands[2:5], n_tt, 5e-3), ("ee", bands[5:8], n_ee, 1e-4):
        covariance = model.power(pair, bandpasses, l) + draft_noise(l, bands, *levels, correlated)
        residual = 1 / np.linalg.inv(covariance.T).sum(axis=(1, 2))
        np.testing.assert_allclose(residual, expected, rtol=tolerance)
