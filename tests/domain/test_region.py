import numpy as np
import pytest

from flatrec.domain.region import Region
from tests.reference import curved, wide

HEADERS = {
    "across RA = 0": wide.car(-50, -30, 40, 40),
    "across RA = 180°": wide.zea(20, 30, 25, 40, ra=180),
    "around the sky": wide.car(-10, 10, 360, 120),
    "at a pole": wide.zea(20, 20, -85, 60),
}


@pytest.mark.parametrize("spin", [0, 2])
@pytest.mark.parametrize("place", HEADERS)
def test_a_regions_values_are_those_of_the_whole_spheres_transform(place, spin):
    rng, where = np.random.default_rng(0), wide.places(HEADERS[place]).reshape(-1, 2)
    alm = np.array([curved.white_alm(rng, 300) for _ in range(1 + bool(spin))]) * (curved.multipoles(300) >= spin)
    theta, phi = where.T
    region = Region(np.array([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]))
    expected = wide.at(alm, spin, where)
    assert np.std(region(alm, spin) - expected) < 5e-5 * expected.std()
