"""The paper's formulae as slow sums over modes, written without flatrec's couplings, legs or FFTs.

A wavevector is a complex number, lx + i ly. Matrices have the fields T, E, B in their last two axes.
"""

import numpy as np

PAIRS = {"tt": (0, 0), "te": (0, 1), "ee": (1, 1), "tb": (0, 2), "eb": (1, 2)}


def size(l):
    return np.abs(l).round(9)


def swap(matrix):
    return matrix.swapaxes(-1, -2)


def table_one(cmb, l1, l2, curl=False):
    """f_XY(l1, l2) of Table I, with the BB pair."""
    L = (l1 + l2) * (1j if curl else 1)
    d1, d2 = (L.conj() * l1).real, (L.conj() * l2).real
    angle = 2 * (np.angle(l1) - np.angle(l2))
    cos, sin = np.cos(angle), np.sin(angle)
    (tt1, ee1, bb1, te1), (tt2, ee2, bb2, te2) = (
        [curve(size(l)) for curve in (cmb.tt, cmb.ee, cmb.bb, cmb.te)] for l in (l1, l2)
    )
    rows = [
        [tt1 * d1 + tt2 * d2, te1 * cos * d1 + te2 * d2, te1 * sin * d1],
        [te2 * cos * d2 + te1 * d1, (ee1 * d1 + ee2 * d2) * cos, (ee1 * d1 + bb2 * d2) * sin],
        [-te2 * sin * d2, -(ee2 * d2 + bb1 * d1) * sin, (bb1 * d1 + bb2 * d2) * cos],
    ]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


class Direct:
    """The estimators of the paper for one cosmology and experiment."""

    def __init__(self, spectra, experiment, weights="gradient", fields=(0, 1, 2)):
        self.spectra, self.experiment, self.cmb, self.fields = (spectra, experiment, getattr(spectra, weights), fields)

    def total(self, l):
        cmb, a = self.spectra.lensed, size(l)
        c = np.zeros((*l.shape, 3, 3))
        beam = np.maximum(self.experiment.window(0, l.real, l.imag), 1e-30)
        for i, curve in enumerate((cmb.tt, cmb.ee, cmb.bb)):
            noise = self.experiment.noise(i, l.real, l.imag) / beam**2
            c[..., i, i] = curve(a) + noise + self.experiment.foreground(i, a)
        c[..., 0, 1] = c[..., 1, 0] = cmb.te(a)
        return c

    def used(self, l):
        return np.stack([self.experiment.used(i, l.real, l.imag) & (i in self.fields) for i in range(3)], -1)

    def inverse(self, l, joint):
        used = self.used(l)
        both = used[..., :, None] & used[..., None, :] & (joint | np.eye(3, dtype=bool))
        return np.linalg.inv(np.where(both, self.total(l), np.eye(3))) * both

    def parts(self, name, l1, l2, curl):
        """Unnormalised weights Ξ_XY(l1, l2), symmetric under exchange, of each part of the estimator."""
        f = table_one(self.cmb, l1, l2, curl)
        if name.startswith("gmv") or name == "sqe":
            blocks = {"gmv-even": [[1, 1, 0], [1, 1, 0], [0, 0, 0]], "gmv-odd": [[0, 0, 1], [0, 0, 1], [1, 1, 0]]}
            return [self.inverse(l1, name != "sqe") @ (f * blocks.get(name, 1)) @ self.inverse(l2, name != "sqe")]
        names = {
            "oh03": list(PAIRS),
            "ho02": ["tt", "te-ho02", "ee", "tb", "eb"],
            "ho02-even": ["tt", "te-ho02", "ee"],
            "ho02-odd": ["tb", "eb"],
        }.get(name, [name])
        diagonal = self.inverse(l1, False) @ f @ self.inverse(l2, False)
        parts = []
        for pair in names:
            i, j = PAIRS[pair[:2]]
            part = np.zeros_like(f)
            part[..., i, j], part[..., j, i] = diagonal[..., i, j], diagonal[..., j, i]
            if pair == "te-ho02":
                both = self.used(l1)[..., :2].all(-1) & self.used(l2)[..., :2].all(-1)
                c1, c2 = self.total(l1), self.total(l2)
                cross = c1[..., 0, 1] * c2[..., 0, 1]
                denominator = c1[..., 0, 0] * c2[..., 1, 1] * c1[..., 1, 1] * c2[..., 0, 0] - cross**2
                for x, y in (0, 1), (1, 0):
                    exact = c1[..., y, y] * c2[..., x, x] * f[..., x, y] - cross * f[..., y, x]
                    part[..., x, y] = np.where(both, exact / denominator, part[..., x, y])
            parts.append(part)
        return [part for part in parts if part.any()]

    def normalised(self, name, l1, l2, measure, curl=False):
        """Ξ with unit response and the least noise, and that noise, given d²l1/(2π)² for each pair."""
        parts = self.parts(name, l1, l2, curl)
        measure = np.broadcast_to(measure, l1.shape)[..., None, None]
        f, c1, c2 = table_one(self.cmb, l1, l2, curl), self.total(l1), self.total(l2)
        parts = [part / np.sum(measure * part * f) for part in parts]
        spread = [c1 @ part @ c2 for part in parts]
        covariance = np.array([[2 * np.sum(measure * a * b) for a in parts] for b in spread])
        weights = np.linalg.solve(covariance, np.ones(len(parts)))
        return sum(w * part for w, part in zip(weights, parts, strict=True)) / weights.sum(), 1 / weights.sum()

    def n1_summand(self, xi, l1, l2, xi_prime, l1_prime, l2_prime):
        """The appendix's integrand, both terms, for l1' + l2' = −(l1 + l2)."""
        total = 0
        for weight, a, b in (xi_prime, l1_prime, l2_prime), (swap(xi_prime), l2_prime, l1_prime):
            first, second = (table_one(self.cmb, *np.broadcast_arrays(*pair)) for pair in ((l1, a), (l2, b)))
            contracted = np.sum(xi * (first @ weight @ swap(second)), axis=(-1, -2))
            total = total + self.spectra.phi.cut(size(l1 + a)) * contracted
        return total


class DirectGrid:
    """Sums over the modes of a small periodic map, from numpy's plain FFT."""

    def __init__(self, direct, grid):
        self.direct, self.grid = direct, grid
        (ny, nx), (dy, dx) = grid.shape, grid.pixel
        self.l = 2 * np.pi * (-np.fft.fftfreq(nx, dx)[None, :] + 1j * np.fft.fftfreq(ny, dy)[:, None])

    def pairs(self, ky, kx):
        """The indices and wavevectors of the pairs that add up to the mode (ky, kx), with no wrapping."""
        y, x = np.nonzero(self.direct.used(self.l).any(-1))
        y2, x2 = (ky - y) % self.grid.shape[0], (kx - x) % self.grid.shape[1]
        keep = np.isclose(self.l[y, x] + self.l[y2, x2], self.l[ky, kx]) & self.direct.used(self.l[y2, x2]).any(-1)
        first, second = (y[keep], x[keep]), (y2[keep], x2[keep])
        return first, second, self.l[first], self.l[second]

    def fields(self, tqu):
        t, q, u = np.fft.fft2(tqu) * self.grid.pixel_area / self.direct.experiment.window(0, self.l.real, self.l.imag)
        plus, minus = (-(q + 1j * u) * np.exp(-2j * np.angle(self.l)), -(q - 1j * u) * np.exp(2j * np.angle(self.l)))
        return np.stack([t, (plus + minus) / 2, (plus - minus) / 2j], -1)

    def estimate(self, name, tqu, ky, kx, curl=False):
        """φ̂ as a series coefficient, and N0."""
        first, second, l1, l2 = self.pairs(ky, kx)
        xi, n0 = self.direct.normalised(name, l1, l2, 1 / self.grid.area, curl)
        x = self.fields(tqu)
        return np.einsum("ni,nij,nj", x[first], xi, x[second]) / self.grid.area**2, n0

    def n1(self, name, ky, kx, curl=False):
        _, _, l1, l2 = self.pairs(ky, kx)
        xi, _ = self.direct.normalised(name, l1, l2, 1 / self.grid.area, curl)
        summand = self.direct.n1_summand(xi[:, None], l1[:, None], l2[:, None], xi, -l1, -l2)
        return summand.sum() / self.grid.area**2


def quadrature(direct, L, step=40.0, order=4):
    """Nodes l1, l2 and weights d²l1/(2π)² of a Gauss rule in polar coordinates that ends on every edge."""
    edges = np.unique([direct.experiment.range(i) for i in direct.fields]).astype(float)
    x, w = np.polynomial.legendre.leggauss(order)

    def panels(breaks, counts):
        cuts = np.concatenate(
            [np.linspace(a, b, n + 1)[:-1] for a, b, n in zip(breaks, breaks[1:], counts, strict=False)] + [breaks[-1:]]
        )
        half = np.diff(cuts)[:, None] / 2
        return (cuts[:-1, None] + half * (1 + x)).ravel(), (half * w).ravel()

    breaks = np.unique(np.concatenate([edges, edges + L, abs(edges - L)]).clip(edges[0], edges[-1]))
    nodes, weights = [], []
    for radius, dl in zip(*panels(breaks, np.ceil(np.diff(breaks) / step).astype(int) + 1), strict=True):
        angles = np.unique(np.arccos(np.clip((radius**2 + L**2 - edges**2) / (2 * radius * L), -1, 1)))
        if angles.size > 1:
            counts = np.ceil(np.diff(angles) * (min(radius, L) / (2 * step) + 2)).astype(int)
            theta, dtheta = panels(angles, counts)
            nodes.append(radius * np.exp(1j * theta))
            weights.append(2 * radius * dl * dtheta / (2 * np.pi) ** 2)  # twice, for the mirror image
    l1 = np.concatenate(nodes)
    return l1, L - l1, np.concatenate(weights)


def n0_by_quadrature(direct, name, L, curl=False, **rule):
    return direct.normalised(name, *quadrature(direct, L, **rule), curl)[1]


def n1_by_sampling(direct, name, L, log2_samples, curl=False, seed=0):
    """The four-dimensional integral by scrambled Sobol points in (l1, K): its value and error."""
    from scipy.stats import qmc

    l1, l2, measure = quadrature(direct, L)
    xi, _ = direct.normalised(name, l1, l2, measure, curl)
    basis = np.array([part.ravel() for part in direct.parts(name, l1, l2, curl)])
    norms = np.linalg.norm(basis, axis=1)
    c = np.linalg.lstsq((basis / norms[:, None]).T, xi.ravel())[0] / norms

    def weight(l):
        return sum(k * part for k, part in zip(c, direct.parts(name, l, L - l, curl), strict=True))

    lmax = max(direct.experiment.range(i)[1] for i in direct.fields)
    values = []
    for repeat in range(8):
        u = qmc.Sobol(4, seed=8 * seed + repeat).random_base2(log2_samples - 3).T
        radius = np.sqrt(lmax**2 - L**2 / 4)
        l1 = L / 2 + radius * np.sqrt(u[0]) * np.exp(1j * np.pi * u[1])
        k = 2 * lmax * u[2] ** 2
        other = l1 - k * np.exp(2j * np.pi * u[3])
        first, second = table_one(direct.cmb, l1, -other), table_one(direct.cmb, L - l1, other - L)
        contracted = np.sum(weight(l1) * (first @ weight(other) @ swap(second)), axis=(-1, -2))
        volume = np.pi * radius**2 * 2 * np.pi * k * 4 * lmax * u[2] / (2 * np.pi) ** 4
        values.append(2 * np.mean(volume * direct.spectra.phi.cut(k) * contracted))
    return np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values))
