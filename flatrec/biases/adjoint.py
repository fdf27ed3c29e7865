"""How the response and N1 at one L depend on the sky's CMB spectra, with the estimator's weights held fixed.

The response is linear in the lensing coupling's legs, and N1 is a quadratic form in the arrays G_mn of
`trispectrum.py`. Running each sum backwards gives its derivative at every point of the lattice at once.
"""

from collections.abc import Mapping
from itertools import product

import numpy as np

from flatrec.arrays import Array, Radial
from flatrec.biases.n1 import near_origin
from flatrec.biases.trispectrum import Lattice, array_transforms, leg_products, sky_weights
from flatrec.estimators.coupling import Leg, Points
from flatrec.estimators.estimator import Estimator
from flatrec.sky import fft
from flatrec.sky.curve import Curve
from flatrec.sky.matrix import Matrix, add_to, multiply, transpose

Gradient = tuple[Array, dict[str, Array]]
"""|l| at the points of a lattice, and by the spectrum's name the derivative with respect to its value there."""


def swapped(leg: Leg, spectrum: Radial, replacement: Radial) -> Leg:
    """The part of a leg that holds `spectrum`, with another function in its place."""
    kept = [(channel, weight) for channel, weight in leg.weights if spectrum in weight]
    weights = ((i, tuple(replacement if f is spectrum else f for f in weight)) for i, weight in kept)
    return leg._replace(weights=tuple(weights))


def response_gradient(estimator: Estimator, cmb: Mapping[str, Radial], lattice: Lattice) -> Gradient:
    """`cmb` names the spectra in the estimator's target, to which the response is 1."""
    points, cell = lattice.first_leg(), lattice.cell
    weights = sky_weights(estimator, lattice, points, cell)
    outer = estimator.target.outer(Points(np.array(lattice.L[1]), np.array(lattice.L[0])))
    gradient = {name: np.zeros(lattice.shape) for name in cmb}
    for a, b, scale in estimator.target.terms:
        seconds = points.leg(b)
        for name, spectrum in cmb.items():
            for (i, first), (j, second) in product(_per_unit(points, a, spectrum).items(), seconds.items()):
                if (i, j) in weights:
                    gradient[name] += 2 * cell * scale * weights[i, j] * (outer * first * second[::-1, ::-1]).real
    return points.l, gradient


def n1_gradient(estimator: Estimator, cmb: Mapping[str, Radial], lattice: Lattice, phi: Curve) -> Gradient:
    """The same for the N1 of a sky with this C^φφ."""
    points, (ny, nx) = lattice.first_leg(), lattice.shape
    weights = sky_weights(estimator, lattice, points, lattice.cell)
    legs, _ = leg_products(estimator.target)
    values = {
        (m, field): value.imag if part else value.real
        for m, (leg, part) in enumerate(legs)
        for field, value in points.leg(leg).items()
    }
    by_array = _by_array(estimator, lattice, weights, phi)
    by_leg = multiply(by_array, lattice.at_second(values), transpose(weights))
    gradient = {name: np.zeros((ny, nx)) for name in cmb}
    for (m, (leg, part)), (name, spectrum) in product(enumerate(legs), cmb.items()):
        for field, value in _per_unit(points, leg, spectrum).items():
            if (m, field) in by_leg:
                gradient[name] += by_leg[m, field] * (value.imag if part else value.real)
    return points.l, gradient


def _by_array(estimator: Estimator, lattice: Lattice, weights: Matrix, phi: Curve) -> Matrix:
    """∂N1/∂G_mn(l1), with the share of G_nm(l2) added, so that only the leg at l1 is left to vary."""
    (ny, nx), (legs, products) = lattice.shape, leg_products(estimator.target)
    shape = (fft.fast_size(2 * ny - 1), fft.fast_size(2 * nx - 1))
    transforms, unit = array_transforms(weights, legs, lattice.first_leg(), shape, np.float64)
    transforms |= {(n, m): modes.conj() for (m, n), modes in transforms.items() if m < n}

    ky, kx = (step * np.fft.fftfreq(n, 1 / n).round() for n, step in zip(shape, lattice.step, strict=True))
    K = Points(kx[None, :], ky[:, None])
    power, outer = phi.cut(K.l), estimator.target.outer(K)
    power[np.ix_(*[(-1, 0, 1)] * 2)] *= near_origin(phi, lattice.step[0])
    outers = outer.real, outer.imag

    modes: Matrix = {}
    for (alpha, beta), scales in products.items():
        sums: Matrix = {}
        for pair, scale in scales.items():
            for (m, n), other in (pair, pair[::-1]) if scale else ():
                add_to(sums, (min(m, n), max(m, n)), scale * transforms[other if m <= n else other[::-1]])
        lens = fft.rfft2(outers[alpha] * outers[beta] * power).real
        for entry, values in sums.items():
            add_to(modes, entry, lens * values)

    uncentring = np.outer(
        np.exp(-1j * np.pi * (ny - 1) * np.arange(shape[0]) / shape[0]),
        np.exp(-1j * np.pi * (nx - 1) * np.arange(shape[1] // 2 + 1) / shape[1]),
    )
    factor = 2 * lattice.cell**2 * unit * power.size
    result: Matrix = {}
    for (m, n), values in modes.items():
        derivative = factor * fft.irfft2(values * uncentring, shape)[:ny, :nx]
        add_to(result, (m, n), derivative)
        add_to(result, (n, m), derivative[::-1, ::-1])
    return result


def _per_unit(points: Points, leg: Leg, spectrum: Radial) -> dict[int, Array]:
    return points.leg(swapped(leg, spectrum, np.ones_like))
