"""SciPy's default cubic spline. Importing scipy.interpolate would add an eighth to a small reconstruction's time."""

import numpy as np
from scipy.linalg import solve_banded

from flatrec.arrays import Array


def splined(nodes: Array, values: Array, at: Array) -> Array:
    """(curves, at), from `values` (curves, nodes) at four or more rising nodes. The ends are not-a-knot."""
    h = np.diff(nodes)
    secants = np.diff(values) / h
    # The slopes that make the second derivative continuous; and the third too, at the nodes next to the ends.
    bands, right = np.zeros((3, nodes.size)), np.empty(values.shape)
    bands[0, 2:], bands[1, 1:-1], bands[2, :-2] = h[:-1], 2 * (h[:-1] + h[1:]), h[1:]
    right[:, 1:-1] = 3 * (h[1:] * secants[:, :-1] + h[:-1] * secants[:, 1:])
    for end, inner, band in (0, 1, 0), (-1, -2, 2):
        a, b = h[end], h[inner]
        bands[1, end], bands[band, inner] = b, a + b
        right[:, end] = ((3 * a + 2 * b) * b * secants[:, end] + a * a * secants[:, inner]) / (a + b)
    slopes = solve_banded((1, 1), bands, right.T).T
    i = (np.searchsorted(nodes, at) - 1).clip(0, h.size - 1)
    t, secant = (at - nodes[i]) / h[i], secants[:, i]
    bend = (1 - t) * (slopes[:, i] - secant) - t * (slopes[:, i + 1] - secant)
    return values[:, i] + t * h[i] * (secant + (1 - t) * bend)
