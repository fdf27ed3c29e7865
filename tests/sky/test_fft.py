import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from scipy.signal import convolve2d

import flatrec as fr
from flatrec.sky import fft
from flatrec.sky.grid import Band, to_eb, to_qu

sides, halves = st.integers(4, 70), st.integers(0, 9)


@example(21, 600, 3000.0, 2)  # long enough to be planned
@given(sides, sides, st.floats(100, 12000), st.integers(1, 2))
def test_a_band_holds_numpys_modes_and_gives_them_back(ny, nx, lmax, threads):
    band = Band(fr.Grid((ny, nx), (2.0, 1.3)), lmax)
    image = np.random.default_rng(ny * nx).normal(size=(ny, nx))
    ky, kx = (np.arange(n) - n // 2 for n in band.shape)
    modes = band.analyse(image, threads=threads)
    np.testing.assert_allclose(modes, np.fft.fft2(image)[np.ix_(ky, kx)] / image.size, atol=1e-14)
    np.testing.assert_allclose(band.analyse(band.synthesise(modes, threads=threads)), modes, atol=1e-14)


@example(2, 200, 1, 190, 1)
@given(halves, halves, halves, halves, st.integers(1, 2))
def test_products_are_convolutions_without_aliasing(ky, kx, out_y, out_x, threads):
    shape, out = (2 * ky + 1, 2 * kx + 1), (2 * out_y + 1, 2 * out_x + 1)
    a, b = np.random.default_rng(ky + kx).normal(size=(2, *shape, 2)).view(complex)[..., 0]
    terms = [fft.Product(fft.Factor(0), fft.Factor(1), 2.0), fft.Product(fft.Factor(0), fft.Factor(1, True))]
    fields = [lambda rows, out, modes=modes: np.copyto(out, modes[rows]) for modes in (a, b)]
    (product,) = fft.Multiplier(shape, out, threads=threads)(fields, [terms])
    whole = np.pad(convolve2d(a, 2 * b + b[::-1, ::-1].conj()), 10)
    y, x = np.array(whole.shape) // 2
    np.testing.assert_allclose(product, whole[y - out_y : y + out_y + 1, x - out_x : x + out_x + 1], atol=1e-11)


def test_e_and_b_are_pixells():
    enmap = pytest.importorskip("pixell.enmap")
    shape, wcs = enmap.geometry(pos=(0, 0), shape=(33, 45), res=np.radians(1 / 60), proj="car")
    assert wcs.wcs.cdelt[0] < 0 < wcs.wcs.cdelt[1]
    tqu = np.random.default_rng(0).normal(size=(3, *shape))
    theirs = enmap.ifft(enmap.map2harm(enmap.enmap(tqu, wcs))).real
    band = Band(fr.Grid((33, 45), 1.0), 1e5)
    q, u = band.analyse(tqu[1:])
    e, b = to_eb(q, u, band.phase(2))
    for ours, expected in zip(band.synthesise(np.stack([e, b]) * (band.l > 0)), theirs[1:], strict=True):
        np.testing.assert_allclose(ours, expected - expected.mean(), atol=1e-4)
    np.testing.assert_allclose(to_qu(e, b, band.phase(2)), (q, u), atol=1e-15)


@pytest.mark.parametrize(("shape", "pixel"), [(0, 1), (2.5, 1), ((8, 8, 8), 1), (8, 0), (8, np.nan), (8, "1")])
def test_an_impossible_grid_is_refused(shape, pixel):
    with pytest.raises(fr.InputError):
        fr.Grid(shape, pixel)
