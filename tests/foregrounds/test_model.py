"""The model's parameters, and its spectra beyond the reach of the references."""

import pickle

import numpy as np
import pytest

from flatrec.errors import InputError
from flatrec.foregrounds.bandpass import Bandpass
from flatrec.foregrounds.model import PAIRS, Foregrounds

BANDS = [Bandpass.of(ghz) for ghz in (27, 39, 93, 145, 225, 280)]
AT_150 = [Bandpass.of(150)]
L = np.geomspace(2, 30000, 200)
TEMPLATE_L = np.arange(100, 5001, 100)


def d_l(model, pair, name, l, bands=AT_150):
    l = np.asarray(l, dtype=float)
    return model.components(pair, bands, l)[name][0, 0] * l * (l + 1) / (2 * np.pi)


@pytest.mark.parametrize("pair", PAIRS)
def test_any_multipoles_are_taken(pair):
    l = np.array([[0, 1, 1.99], [2, 2500.5, 30000]])
    power = Foregrounds().power(pair, BANDS, l)
    assert power.shape == (6, 6, 2, 3)
    assert not power[:, :, 0].any()
    assert np.isfinite(power).all()
    assert power[:, :, 1].all()
    assert np.array_equal(power, power.swapaxes(0, 1))
    assert np.array_equal(Foregrounds().power(pair, BANDS, 2500.5), power[:, :, 1, 1])


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"model": "none", "tsz": 3, "cib_clustered": 4, "tsz_cib": 1},
        {"dust_ee": 0, "radio": 0, "synchrotron_te": 5},
        {"dust_te": -10, "cib_polarization": 0.02, "radio_max_ghz": 230},
    ],
)
def test_the_covariance_of_all_bands_and_fields_is_positive_semi_definite(changes):
    model = Foregrounds.of(changes)
    tt, te, ee, bb = (model.power(pair, BANDS, L).T for pair in ("tt", "te", "ee", "bb"))
    for covariance, autos in (np.block([[tt, te], [te, ee]]), ["tt", "ee"]), (bb, ["bb"]):
        # Scaled so that a faint band counts as much as a bright one. Rounding goes with the size of the terms.
        sizes = [sum(map(abs, model.components(pair, BANDS, L).values())) for pair in autos]
        deviation = np.sqrt(np.hstack([np.einsum("iil->li", size) for size in sizes]))
        deviation[deviation == 0] = 1
        scaled = covariance / deviation[:, :, None] / deviation[:, None, :]
        assert np.linalg.eigvalsh(scaled).min() > -1e-12


@pytest.mark.parametrize(("name", "end"), [("tsz", 10000), ("ksz", 10000), ("tsz_cib", 9999), ("cib_clustered", 13000)])
def test_a_template_keeps_its_slope_past_its_end(name, end):
    l = np.array([0.9 * end, end, 30000])
    before, after = np.diff(np.log(abs(d_l(Foregrounds(), "tt", name, l)))) / np.diff(np.log(l))
    assert after == pytest.approx(before, abs=1e-3)


def test_a_users_template_is_scaled_but_not_tilted_unless_asked():
    template = (TEMPLATE_L, 7 * np.sqrt(TEMPLATE_L))
    plain = Foregrounds(tsz=2, tsz_template=template)
    tilted = Foregrounds(tsz=2, tsz_template=template, tsz_tilt=0.5)
    np.testing.assert_allclose(d_l(plain, "tt", "tsz", [750, 3000, 12000]), [1, 2, 4], rtol=1e-5)
    np.testing.assert_allclose(d_l(tilted, "tt", "tsz", [750, 3000, 12000]), [0.5, 2, 8], rtol=1e-5)
    assert d_l(plain, "tt", "tsz", 50) == pytest.approx(d_l(plain, "tt", "tsz", 100) / 4)


def test_a_template_is_known_by_its_values(tmp_path):
    np.savetxt(tmp_path / "tsz.txt", np.c_[TEMPLATE_L, np.sqrt(TEMPLATE_L)])
    from_file = Foregrounds(tsz_template=tmp_path / "tsz.txt")
    from_pair = Foregrounds(tsz_template=(TEMPLATE_L, np.sqrt(TEMPLATE_L)))
    assert len({from_file, from_pair, pickle.loads(pickle.dumps(from_pair))}) == 1
    assert repr(from_file) == repr(from_pair) != repr(Foregrounds(tsz_template=(TEMPLATE_L, TEMPLATE_L)))


def test_the_poisson_cib_follows_cib_beta_unless_it_has_its_own():
    shared, own = Foregrounds(cib_beta=2.2), Foregrounds(cib_beta=2.2, cib_poisson_beta=1.865)
    assert np.array_equal(shared.sed("cib_poisson", BANDS), shared.sed("cib", BANDS))
    assert np.array_equal(own.sed("cib_poisson", BANDS), Foregrounds().sed("cib", BANDS))


def test_none_has_no_power():
    assert not any(Foregrounds.of("none").power(pair, BANDS, L).any() for pair in PAIRS)


@pytest.mark.parametrize(
    ("value", "stored"),
    [
        (None, "act-dr6"),
        ("ACT-DR6", "act-dr6"),
        ({"tsz": 3.501}, "act-dr6"),
        ("none", "none"),
        ({"tsz": np.float64(4), "ksz": 0}, "act-dr6 with ksz=0.0, tsz=4.0"),
        ({"model": "none", "radio": 1}, "none with radio=1.0"),
        (Foregrounds(cib_slope=0.8), "act-dr6 with cib_slope=0.8"),
    ],
)
def test_the_stored_setting(value, stored):
    assert repr(Foregrounds.of(value)) == stored


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("act", "Choose from: act-dr6, none"),
        ({"model": "planck"}, "Unknown foreground model"),
        (3, "table of parameters"),
        ({"cib_poison": 1}, "Did you mean 'cib_poisson'"),
        ({"tsz": -1}, "tsz must be 0 or more"),
        ({"tsz": None}, "tsz must be a number"),
        ({"dust_tt": float("nan")}, "dust_tt must be a number"),
        ({"radio_beta": -0.7}, "Rayleigh-Jeans"),
        ({"cib_polarization": 2}, "a fraction"),
        ({"radio_max_ghz": 100}, "150 GHz or more"),
        ({"tsz_template": 3}, "a pair"),
        ({"tsz_template": (TEMPLATE_L[:20], TEMPLATE_L[:20])}, "must cover"),
        ({"tsz_template": (TEMPLATE_L, 0 * TEMPLATE_L)}, "not positive at l = 100"),
        ({"tsz_template": (TEMPLATE_L, TEMPLATE_L**-1.5)}, "looks like C_l"),
    ],
)
def test_bad_parameters_are_refused(value, message):
    with pytest.raises(InputError, match=message):
        Foregrounds.of(value)


def test_unknown_names_are_refused():
    with pytest.raises(InputError, match="tt, te, ee, bb"):
        Foregrounds().power("eb", BANDS, L)
    with pytest.raises(InputError, match="Did you mean 'tsz'"):
        Foregrounds().sed("sz", BANDS)
