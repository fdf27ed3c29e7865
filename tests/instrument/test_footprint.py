import numpy as np
import pytest

import flatrec as fr
from flatrec.instrument.footprint import Footprint
from flatrec.sky.fields import B, E, T

GRID = fr.Grid((90, 120), 4.0)


def test_a_cut_out_is_padded_by_a_degree_and_cropped_back():
    footprint, image = Footprint(GRID, periodic=False), np.arange(90.0 * 120).reshape(90, 120)
    assert (np.subtract(footprint.padded.grid.shape, GRID.shape) >= 15).all()
    assert footprint.padded.seen.sum() == image.size
    np.testing.assert_array_equal(footprint.crop(footprint.pad(image)), image)


def test_the_taper_is_zero_in_holes_and_one_far_from_them():
    mask = np.ones(GRID.shape)
    mask[40:44, 0:4] = 0
    taper = Footprint(GRID, mask).taper(20)
    assert not taper[mask == 0].any()
    assert 0 < taper[42, -1] < 0.1  # the sky wraps
    assert (taper[:, 10:110] == 1).all()


def test_an_apodized_mask_is_the_taper():
    mask = np.outer(np.hanning(90), np.hanning(120))
    np.testing.assert_allclose(Footprint(GRID, mask).taper(), mask / mask.max())


def test_ivar_sets_the_noise_level_and_polarization_keeps_its_ratio():
    footprint = Footprint(GRID, ivar=np.full(GRID.shape, (4.0 / 3.0) ** 2))
    experiment = footprint.calibrated(fr.Experiment.preset("planck"), (T, E, B))
    assert (experiment.noise_t, experiment.noise_e) == pytest.approx((3, 3 * 60 / 35))
    np.testing.assert_allclose(
        footprint.variance(experiment, (T, E, B))[:, 0, 0], (np.array([35, 60, 60]) * 3 / 140) ** 2
    )


@pytest.mark.parametrize(
    ("mask", "cause"),
    [(np.zeros(GRID.shape), "Every pixel"), (np.ones((5, 5)), "shape"), (-np.ones(GRID.shape), "negative")],
)
def test_an_unusable_mask_is_refused(mask, cause):
    with pytest.raises(fr.InputError, match=cause):
        Footprint(GRID, mask)
