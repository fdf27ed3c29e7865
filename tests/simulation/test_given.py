"""Lensing by the user's own maps, against a direct sum and against pixell."""

import numpy as np
import pytest
from astropy.io import fits

import flatrec as fr
from flatrec.cli.main import run
from flatrec.sky.edges import continued, has_seam, periodic_part
from tests.reference import observing as ob

N, PIXEL = 60, 1.5
GRID, CLEAR = fr.Grid(N, PIXEL), fr.Experiment(noise_t=0, beam=0, lmax=3000)


def smooth(seed, n=N):
    image = ob.filtered(np.random.default_rng(seed).standard_normal((n, n)), PIXEL, lambda x, y: np.hypot(x, y) < 2000)
    return 0.05 * (image - image.mean()) / image.std()


def gradient(source):
    """Toward +RA and +Dec, of the potential whose L²/2 is the source."""
    return [ob.filtered(source, PIXEL, lambda x, y, i=i: 2j * (x, y)[i] / np.maximum(x * x + y * y, 1)) for i in (0, 1)]


def test_a_given_kappa_and_curl_deflect_as_a_direct_sum_does(spectra):
    kappa, omega = smooth(0), smooth(1)
    sky = fr.simulate(GRID, spectra, CLEAR, seed=1, kappa=kappa + 0.3, omega=omega, accuracy=1e-9)
    np.testing.assert_allclose(sky.kappa, kappa, atol=1e-12)
    (phi_x, phi_y), (curl_x, curl_y), (rows, columns) = gradient(kappa), gradient(omega), np.indices((N, N))
    x, y = -columns * PIXEL * ob.ARCMIN + phi_x - curl_y, rows * PIXEL * ob.ARCMIN + phi_y + curl_x
    lx, ly = ob.multipoles((N, N), PIXEL)
    along_y, along_x = np.exp(1j * ly * y.ravel()), np.exp(1j * lx.T * x.ravel())
    exact = np.sum(along_y * (np.fft.fft2(sky.unlensed) @ along_x), axis=1).real.reshape(3, N, N) / N**2
    low = [ob.filtered(maps, PIXEL, lambda x, y: np.hypot(x, y) < 1500) for maps in (sky.observed, exact)]
    assert (np.std(low[0] - low[1], axis=(1, 2)) < 1e-4 * np.std(exact - sky.unlensed, axis=(1, 2))).all()


def test_a_given_kappa_deflects_as_pixell_does(spectra):
    enmap, lensing = (pytest.importorskip(f"pixell.{name}") for name in ("enmap", "lensing"))
    sky = fr.simulate(GRID, spectra, CLEAR, seed=1, kappa=smooth(0))
    _, wcs = enmap.geometry(pos=(0, 0), shape=(N, N), res=PIXEL * ob.ARCMIN, proj="car")
    assert wcs.wcs.cdelt[0] < 0
    theirs = lensing.lens_map_flat(enmap.ndmap(sky.unlensed[0], wcs), enmap.ndmap(sky.phi, wcs))
    inner = np.outer(*[np.pad(np.hanning(N - 10), 5)] * 2)  # pixell does not wrap around the edges
    # Above this, pixell's pixels hold lensed modes that are beyond flatrec's band.
    assert np.std(
        ob.filtered(inner * (theirs - sky.observed[0]), PIXEL, lambda x, y: np.hypot(x, y) < 3000)
    ) < 0.01 * np.std(inner * (sky.observed[0] - sky.unlensed[0]))


def test_a_foreground_goes_through_the_beam_unlensed(spectra):
    experiment, dust = fr.Experiment(noise_t=3, beam=4, lmax=1500), 100 * smooth(2)
    plain, dusty = (
        fr.simulate(GRID, spectra, experiment, seed=1, **more).observed for more in ({}, {"foreground_map": dust})
    )
    beam = ob.filtered(dust, PIXEL, lambda x, y: np.exp(-(x * x + y * y) * (4 * ob.ARCMIN) ** 2 / (16 * np.log(2))))
    np.testing.assert_allclose(dusty - plain, [beam, 0 * beam, 0 * beam], atol=0.01)


def test_a_map_with_edges_rings_nowhere(spectra):
    kappa = smooth(3, 2 * N)[:N, :N]
    kappa -= kappa.mean()
    assert has_seam(kappa)
    assert not has_seam(periodic_part(kappa))
    assert not has_seam(continued(kappa, (N + 11, 3 * N)))
    found = fr.simulate(GRID, spectra, CLEAR, seed=1, kappa=kappa, periodic=False).kappa
    assert np.std((found - kappa)[3:-3, 3:-3]) < 0.01 * kappa.std()
    with pytest.warns(fr.FlatrecWarning, match="not periodic"):
        fr.simulate(GRID, spectra, CLEAR, seed=1, kappa=kappa)


def test_lognormal_lenses_have_the_fiducial_power_and_their_skewness(spectra):
    grid, shift = fr.Grid(256, 2.5), 0.4
    skewed, plain = (
        np.array([fr.simulate(grid, spectra, CLEAR, seed=i, **more).kappa for i in range(4)])
        for more in ({"lognormal": shift}, {})
    )
    assert skewed.var() == pytest.approx(plain.var(), rel=0.05)
    ratio = skewed.std() / shift
    assert np.mean(skewed**3) / skewed.std() ** 3 == pytest.approx(3 * ratio + ratio**3, rel=0.2)


def test_lenstools_map_works_as_it_is(data, tmp_path):
    path = data / "maps/lenstools_convergence_z150.fit"
    assert run(["simulate", f"--kappa={path}", "--experiment=cmbs4", f"--out={tmp_path}"]) == 0
    (given, header), found = fits.getdata(path, header=True), fits.getdata(tmp_path / "kappa.fits", header=True)
    assert found[1]["CDELT2"] == pytest.approx(header["ANGLE"] / 512)
    inner = [
        ob.filtered(k, 60 * found[1]["CDELT2"], lambda x, y: np.hypot(x, y) < 4000)[60:-60, 60:-60]
        for k in (given, found[0])
    ]
    assert np.corrcoef(*(each.ravel() for each in inner))[0, 1] > 0.999


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"kappa": 200 * smooth(0)}, "far too much"),
        ({"kappa": np.where(np.eye(N), np.nan, smooth(0))}, "no value"),
        ({"kappa": smooth(0)[:50]}, "another geometry"),
        ({"kappa": smooth(0), "lognormal": 1}, "Leave out one"),
        ({"kappa": [smooth(0), smooth(1)]}, "for validate"),
        ({"foreground_map": np.zeros((4, N, N))}, "shape"),
        ({"lognormal": 1e-4}, "Raise it"),
    ],
)
def test_bad_maps_are_refused(more, words, spectra):
    with pytest.raises(fr.InputError, match=words):
        fr.simulate(GRID, spectra, CLEAR, seed=1, **more)
