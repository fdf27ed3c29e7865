"""Every form of `--ivar`, against dense linear algebra and against realisations of the noise."""

import numpy as np
import pytest
from astropy import units
from astropy.io import fits

from flatrec.errors import InputError
from flatrec.io.geometry import Geometry
from flatrec.maps.reading import read_depth, read_maps, read_weights

SHAPE = (12, 16)
PATCH = Geometry.patch(SHAPE, 2.0)
POLAR = Geometry.patch(SHAPE, 30.0, centre=(0, -84), projection="ZEA")
ROOT = np.random.default_rng(0).normal(size=(*SHAPE, 3, 5))
COVARIANCE = ROOT @ ROOT.swapaxes(-1, -2)
PLANES = np.random.default_rng(1).uniform(0.5, 1.5, (3, *SHAPE))
PAIRS = {"UU": (2, 2), "TT": (0, 0), "QU": (1, 2), "TQ": (0, 1), "QQ": (1, 1), "TU": (0, 2)}


def first(matrix):
    return np.moveaxis(matrix, (-2, -1), (0, 1))


WEIGHT, BLOCK = first(np.linalg.inv(COVARIANCE)), first(np.linalg.inv(COVARIANCE[..., 1:, 1:]))


@pytest.fixture
def save(tmp_path):
    def save(images, name="w.fits", like=PATCH, **cards):
        """One array, or several by name."""
        header = fits.Header(dict(like.projection.cards) | cards)
        named = images if isinstance(images, dict) else {None: images}
        hdus = [fits.ImageHDU(values, header, label) for label, values in named.items()]
        fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(tmp_path / name, overwrite=True)
        return tmp_path / name

    return save


def test_matrices_are_marginalised_however_they_were_saved(save):
    for sources in [
        lambda: [WEIGHT],
        lambda: WEIGHT * 1e6 / units.mK**2,
        lambda: [save(WEIGHT)],
        lambda: [save(WEIGHT, BUNIT="uK")],
        lambda: [save({name: WEIGHT[at] for name, at in PAIRS.items()})],
        lambda: [save({f"IVAR_{name.replace('T', 'I')}": WEIGHT[at] for name, at in PAIRS.items()})],
        lambda: [save(WEIGHT[at], f"weight_{name}.fits") for name, at in PAIRS.items()],
        lambda: [save(first(COVARIANCE) * 1e-12, BUNIT="K^2")],
        lambda: [save({f"{name}_COV": first(COVARIANCE)[at] for name, at in PAIRS.items()})],
    ]:
        weights = read_depth(sources(), PATCH)
        np.testing.assert_allclose(weights.t, 1 / COVARIANCE[..., 0, 0])
        np.testing.assert_allclose([[weights.qq, weights.qu], [weights.qu, weights.uu]], BLOCK)
        assert not weights.unnamed


def test_weights_of_polarization_alone(save):
    named = {"QQ": BLOCK[0, 0], "QU": BLOCK[0, 1], "UU": BLOCK[1, 1]}
    for source in BLOCK, save(named), save(first(COVARIANCE)[1:, 1:], "c.fits", BUNIT="uK2"):
        weights = read_depth([source], PATCH)
        assert weights.t is None
        np.testing.assert_allclose([weights.qq, weights.qu, weights.uu], list(named.values()))
    np.testing.assert_array_equal(read_depth([PLANES[0], save(named)], PATCH).t, PLANES[0])
    weights = read_depth([save({"IVAR_POL": PLANES[1]})], PATCH)
    assert (weights.t, weights.qu) == (None, None)
    np.testing.assert_array_equal([weights.qq, weights.uu], PLANES[[1, 1]])


@pytest.mark.parametrize(
    "cards",
    [
        {"POLCCONV": "COSMO"},
        {"POLCCONV": "IAU"},
        {"POLCCONV": "IAU", "FLATPOL": True},
        {"POLCCONV": "COSMO", "CDELT1": 0.5},
        {"POLCCONV": "IAU", "CROTA2": 70.0},
    ],
)
def test_the_weights_whiten_the_noise_as_it_is_read(save, cards):
    """Maps are read linearly, so reading the columns of the covariance's root gives the covariance of what is read."""
    columns = [read_maps(save(np.moveaxis(ROOT[..., i], -1, 0), like=POLAR, **cards)) for i in range(5)]
    root = np.array([maps.data for maps in columns])
    weights = read_depth([save(WEIGHT, like=POLAR, **cards)], columns[0].geometry)
    block = np.array([[weights.qq, weights.qu], [weights.qu, weights.uu]])
    identity = np.einsum("ij...,nj...,nk...->...ik", block, root[:, 1:], root[:, 1:])
    np.testing.assert_allclose(identity, np.broadcast_to(np.eye(2), identity.shape), atol=1e-10)
    np.testing.assert_allclose(weights.t * (root[:, 0] ** 2).sum(axis=0), 1)


def test_chi_squared_of_a_realisation_near_the_pole(save):
    patch = Geometry.patch((128, 128), 6.0, centre=(0, -82), projection="ZEA")
    root = np.array([[3.0, 0, 0], [1, 2, 0], [-1, 1.5, 0.5]])
    noise = np.einsum("ij,j...->i...", root, np.random.default_rng(2).normal(size=(3, 128, 128)))
    t, q, u = read_maps(save(noise, like=patch, POLCCONV="IAU")).data
    matrix = np.linalg.inv(root @ root.T)[..., None, None] * np.ones(patch.shape)

    def chi_squared(**options):
        w = read_depth([matrix], patch, **options)
        assert np.mean(w.t * t**2) == pytest.approx(1, abs=4 * 2**0.5 / 128)
        return np.mean(w.qq * q**2 + 2 * w.qu * q * u + w.uu * u**2) / 2

    assert chi_squared(convention="iau") == pytest.approx(1, abs=4 / 128)
    # A wrong sign of QU, or no rotation, is over ten standard deviations off.
    assert min(chi_squared(convention="cosmo"), chi_squared(convention="iau", flat_pol=True)) > 1 + 10 / 128


@pytest.mark.parametrize("like", [PATCH, POLAR])
@pytest.mark.parametrize("unit", ["", "uK^-2", "mK^-2", "1/K^2"])
def test_one_two_or_three_planes_are_those_of_read_weights(save, like, unit):
    planes = np.where(PLANES > 1.45, np.nan, PLANES).astype("f4")
    for count in 1, 2, 3:
        path = save(planes[:count], like=like, BUNIT=unit)
        apart = [save(plane, f"{i}.fits", like, BUNIT=unit) for i, plane in enumerate(planes[:count])]
        expected = read_weights(path, like)
        for weights in read_depth([path], like), read_depth(apart, like):
            assert (weights.unnamed, weights.qu, weights.notes) == (count == 1, None, ())
            found = [plane for plane in (weights.t, weights.qq, weights.uu) if plane is not None]
            np.testing.assert_array_equal(found, expected[[0, 1, 1]] if count == 2 else expected)


def test_planes_go_by_their_names(save):
    for sources in [
        [save({"IVAR_P": PLANES[1], "T_IVAR": PLANES[0]})],
        [save(PLANES[1], "ivar_P.fits"), save(PLANES[0], "ivar_T.fits")],
        [save({"Q_POLARISATION_WEIGHT": PLANES[1], "TEMP_WEIGHT": PLANES[0]}, "q.fits")],
        [save({"TT": PLANES[0]}, "a.fits"), save({"TT": PLANES[1]}, "b.fits")],
    ]:
        weights = read_depth(sources, PATCH)
        np.testing.assert_array_equal([weights.t, weights.qq, weights.uu], PLANES[[0, 1, 1]])
    assert not read_depth([save({"IVAR_T": PLANES[0]})], PATCH).unnamed
    assert "name them so" in read_depth([PLANES * [[[1]], [[0.05]], [[1]]]], PATCH).notes[0]


@pytest.mark.parametrize(
    ("label", "unit", "power", "factor"),
    [
        (None, "uK", -0.5, 1),
        (None, "K_CMB", -0.5, 1e-6),
        (None, "mK^2", -1, 1e-6),
        (None, "uK-arcmin", -0.5, 2),
        (None, "uK2 arcmin2", -1, 4),
        (None, "(uK arcmin)^-2", 1, 1 / 4),
        ("SIGMA", "", -0.5, 1),
        ("VAR", "", -1, 1),
        ("INV_VARIANCE", "", 1, 1),
        ("INVVAR", "", 1, 1),
    ],
)
def test_an_rms_or_a_variance_is_converted(save, label, unit, power, factor):
    values = factor * PLANES[0] ** power
    values[0, :3] = 0, np.nan, np.inf if power < 0 else 0
    weights = read_depth([save({label: values}, BUNIT=unit)], PATCH)
    np.testing.assert_allclose(weights.t, np.where(np.isfinite(values) & (values > 0), PLANES[0], 0))
    assert ["converted" in note for note in weights.notes] == [True] * (power < 0)


def test_weights_saved_with_the_maps_header_are_no_rms(save):
    for path in save({"IVAR": PLANES[0]}, BUNIT="uK"), save(PLANES[0], "f150_ivar.fits", BUNIT="uK"):
        weights = read_depth([path], PATCH)
        np.testing.assert_array_equal(weights.t, PLANES[0])
        assert "though its unit is uK" in weights.notes[0]


def test_a_pixel_seen_at_one_angle_has_no_weight():
    matrix, response = WEIGHT.copy(), np.array([1, np.cos(1), np.sin(1)])
    matrix[..., 2, 3], matrix[..., 4, 5] = np.outer(response, response), np.diag([2.0, 0, 0])
    weights = read_depth([matrix.astype("f4")], PATCH)
    planes = np.array([weights.t, weights.qq, weights.qu, weights.uu])
    assert (planes[:, 2, 3].tolist(), planes[:, 4, 5].tolist()) == ([0, 0, 0, 0], [2, 0, 0, 0])
    assert "in 1 pixels" in weights.notes[-1]


@pytest.mark.parametrize(
    ("images", "cards", "reason"),
    [
        (np.ones((6, *SHAPE)), {}, "6 unnamed images"),
        ({"QQ": PLANES[0], "QU": PLANES[1]}, {}, "are QQ, QU"),
        ({"QQ": PLANES[0], "QU": 3 * PLANES[1], "UU": PLANES[2]}, {}, "not positive definite"),
        (WEIGHT * np.tri(3)[..., None, None], {}, "not symmetric"),
        (BLOCK.reshape(4, *SHAPE)[[0, 1, 3]], {}, "negative"),
        (PLANES, {"CTYPE3": "FREQ"}, "several maps"),
        (PLANES, {"BUNIT": "1/uK"}, "square"),
        (np.ones((2, 3, *SHAPE)), {}, "has shape"),
    ],
)
def test_refusals(save, images, cards, reason):
    with pytest.raises(InputError, match=reason):
        read_depth([save(images, **cards)], PATCH)
