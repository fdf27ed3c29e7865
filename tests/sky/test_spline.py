"""Our cubic spline against SciPy's."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from flatrec.sky.spline import splined


@settings(max_examples=20)
@given(st.integers(4, 60), st.integers(0, 2**16))
def test_it_is_scipys_within_the_nodes_and_beyond(count, seed):
    rng = np.random.default_rng(seed)
    nodes, values = np.cumsum(rng.uniform(0.5, 4, count)), rng.normal(size=(3, count))
    at = np.append(nodes, rng.uniform(nodes[0] - 1, nodes[-1] + 1, 50))
    np.testing.assert_allclose(splined(nodes, values, at), CubicSpline(nodes, values, axis=1)(at), atol=1e-10)
