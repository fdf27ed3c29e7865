"""Curved-sky quadratic estimators on ducc0's transforms, and lensed skies from lenspyx. Nothing here is flatrec's.

Alm are in healpy's order with every m. Spectra are rows TT, EE, BB, TE of raw C_l in µK², from l = 0.

With X̄ = F X the filtered fields and X^W = W X̄, the estimator is the gradient part of the spin-1 field

    v = Σ_s (ₛX̄)* ð ₛX^W,    over T, (Q + iU)/√2 and (Q − iU)/√2,

which for F = C⁻¹ and W the gradient spectra is the slope of the likelihood in φ: the GMV.
"""

import math
from itertools import product

import ducc0
import numpy as np

ARCMIN = np.pi / 10800
SPINS = (0, 2, -2)
TO_SPIN = np.array([[2**0.5, 0, 0], [0, -1, -1j], [0, -1, 1j]]) / 2**0.5


def multipoles(lmax):
    """The l of each alm."""
    return np.concatenate([np.arange(m, lmax + 1) for m in range(lmax + 1)])


def lmax_of(alm):
    lmax = (math.isqrt(8 * alm.shape[-1] + 1) - 3) // 2
    assert (lmax + 1) * (lmax + 2) == 2 * alm.shape[-1]
    return lmax


def truncated(alm, lmax):
    old = lmax_of(alm)
    assert lmax <= old
    return np.concatenate([alm[..., m * (2 * old + 1 - m) // 2 :][..., m : lmax + 1] for m in range(lmax + 1)], axis=-1)


def gaussian_beam(fwhm_arcmin, lmax):
    l = np.arange(lmax + 1)
    return np.exp(-l * (l + 1) * (fwhm_arcmin * ARCMIN) ** 2 / (16 * np.log(2)))


def white_alm(rng, lmax):
    """With C_l = 1."""
    alm = rng.standard_normal((lmax + 1) * (lmax + 2)).view(complex) / 2**0.5
    alm[: lmax + 1] = alm[: lmax + 1].real * 2**0.5
    return alm


def gaussian_sky(spectra, lmax, rng):
    """The alm (3, n) of T, E and B."""
    tt, ee, bb, te = np.asarray(spectra)[:, : lmax + 1]
    shared = np.divide(te, np.sqrt(tt), out=np.zeros(lmax + 1), where=tt > 0)
    l, (first, second, third) = multipoles(lmax), (white_alm(rng, lmax) for _ in range(3))
    own = np.sqrt(np.maximum(ee - shared**2, 0))
    return np.array([np.sqrt(tt)[l] * first, shared[l] * first + own[l] * second, np.sqrt(bb)[l] * third])


def lensed_sky(unlensed, phi, lmax, seed, *, headroom=1000, threads=1, lens=None):
    """The alm of lensed T, E and B (3, n) and of κ (n,) up to `lmax`, with no beam or noise.

    `phi` is the sphere's raw C_L of φ. It and the unlensed sky are drawn up to lmax + `headroom`.
    `lens` is a seed for φ alone.
    """
    import lenspyx

    rng, top = np.random.default_rng(seed), lmax + headroom
    sky, l = gaussian_sky(unlensed, top, rng), multipoles(top)
    potential = np.sqrt(phi[: top + 1])[l] * white_alm(rng if lens is None else np.random.default_rng([lens, 9]), top)
    rings = ("gl", {"lmax": top})
    maps = lenspyx.alm2lenmap(sky, np.sqrt(l * (l + 1.0)) * potential, geometry=rings, epsilon=1e-7, nthreads=threads)
    sphere = lenspyx.get_geom(rings)
    t = sphere.adjoint_synthesis(np.array(maps[:1]), 0, lmax, lmax, threads)
    eb = sphere.adjoint_synthesis(np.array(maps[1:]), 2, lmax, lmax, threads)
    return np.vstack([t, eb]), truncated(l * (l + 1.0) / 2 * potential, lmax)


class CurvedEstimator:
    """Called with the alm (3, n) of T, E and B, with the beam in them, it gives those of κ up to `kappa_lmax`.

    noise_t, noise_p: white, in µK·arcmin; the second is √2 times the first unless given.
    beam: the FWHM in arcmin, or B_l.
    estimator: "gmv"; or "te", in which T and E are each filtered by their own spectrum, as in Okamoto and Hu (2003).
    n0: the Gaussian noise of κ, by L. It and κ are 0 below L = 2.
    """

    def __init__(
        self, lensed, gradient, *, noise_t, beam, lmin, lmax, noise_p=None, kappa_lmax=None, estimator="gmv", threads=1
    ):
        self.lmax, self.kappa_lmax, self.threads = lmax, kappa_lmax or lmax, threads
        self.beam = gaussian_beam(beam, lmax) if np.ndim(beam) == 0 else np.asarray(beam)[: lmax + 1]
        noise_p = 2**0.5 * noise_t if noise_p is None else noise_p
        noise = np.diag(np.array([noise_t, noise_p, noise_p]) * ARCMIN) ** 2
        total = _matrices(lensed, lmax) + noise / self.beam[:, None, None] ** 2
        true, used = _matrices(gradient, lmax), slice(max(lmin, 2), None)
        self.filter = np.zeros_like(total)
        if estimator == "gmv":
            self.filter[used], self.weight = np.linalg.inv(total[used]), true
        elif estimator == "te":
            self.filter[used] = np.linalg.inv(total[used] * np.eye(3)) * np.diag([1, 1, 0])
            self.weight = true * (1 - np.eye(3))
        else:
            raise ValueError(estimator)
        response = _contraction(self.filter, self.weight, true, self.kappa_lmax)
        variance = response
        if estimator != "gmv":
            variance = _contraction(self.filter @ total @ self.filter, self.weight, self.weight, self.kappa_lmax)
        L = np.arange(self.kappa_lmax + 1.0)
        self.normalisation = np.divide(L * (L + 1) / 2, response, out=np.zeros_like(L), where=L >= 2)
        self.n0 = self.normalisation**2 * variance

    def __call__(self, teb):
        l = multipoles(self.lmax)
        bar = _applied(self.filter / self.beam[:, None, None], truncated(np.asarray(teb, complex), self.lmax), l)
        weighted, ell = _applied(self.weight, bar, l), np.arange(self.lmax + 1.0)
        # Enough points for the product of two fields and a harmonic to be integrated exactly.
        degree = 2 * self.lmax + self.kappa_lmax
        rings, points = degree // 2 + 1, ducc0.fft.good_size(degree + 1, True)
        common = {"geometry": "GL", "nthreads": self.threads}

        def field(alm, spin):
            """−Σ (G + iC) ₛY, or Σ a Y for spin 0."""
            maps = ducc0.sht.synthesis_2d(alm=alm, spin=spin, lmax=self.lmax, ntheta=rings, nphi=points, **common)
            return maps[0] + 1j * maps[1] if spin else maps[0]

        slope = np.array([_ladder(ell, 0, 1)[l] * weighted[0], np.zeros_like(weighted[0])])
        v = -field(bar[:1], 0) * field(slope, 1)
        p = field(bar[1:], 2) / 2
        v += p.conj() * field(_ladder(ell, 2, 1)[l] * weighted[1:], 3)
        v += p * field(_ladder(ell, 2, -1)[l] * weighted[1:], 1).conj()
        v *= ducc0.misc.GL_weights(rings, points)[:, None]
        parts = ducc0.sht.adjoint_synthesis_2d(map=np.array([v.real, v.imag]), spin=1, lmax=self.kappa_lmax, **common)
        L = np.arange(self.kappa_lmax + 1.0)
        return -(np.sqrt(L * (L + 1)) * self.normalisation)[multipoles(self.kappa_lmax)] * parts[0]


def wigner_d(a, b, x, lmax):
    """Yields l and d^l_ab(x), from the first l that has one."""
    first = max(abs(a), abs(b))
    sign = (-1) ** (a - b) if a > b else 1
    now = sign * math.comb(2 * first, abs(a - b)) ** 0.5 * ((1 - x) / 2) ** (abs(a - b) / 2)
    now, before = now * ((1 + x) / 2) ** (abs(a + b) / 2), 0.0
    for l in range(first, lmax + 1):
        yield l, now
        down = math.sqrt((l * l - a * a) * (l * l - b * b)) / l if l else 0.0
        up = math.sqrt(((l + 1) ** 2 - a * a) * ((l + 1) ** 2 - b * b)) / (l + 1)
        now, before = ((2 * l + 1) * (x - (a * b / (l * (l + 1)) if l else 0.0)) * now - down * before) / up, now


def _matrices(spectra, lmax):
    tt, ee, bb, te = np.asarray(spectra, float)[:, : lmax + 1]
    assert len(tt) == lmax + 1
    return np.moveaxis(np.array([[tt, te, 0 * tt], [te, ee, 0 * tt], [0 * tt, 0 * tt, bb]]), -1, 0)


def _applied(matrices, alm, l):
    return np.array([sum(matrices[:, i, j][l] * alm[j] for j in range(3)) for i in range(3)])


def _ladder(l, spin, step):
    """The factor by which ð (step 1) or its conjugate (step −1) takes ₛY to the next spin."""
    return step * np.sqrt(np.maximum((l - step * spin) * (l + step * spin + 1), 0))


def _contraction(power, left, right, kappa_lmax):
    """The Gaussian cross-spectrum of the estimators with two weights, if the filtered fields have this `power`.

    With the filter as the power and the true gradient spectra on the right, it is the response to φ.
    """
    lmax = len(power) - 1
    count = (2 * lmax + kappa_lmax) // 2 + 1
    x, weights = np.cos(ducc0.misc.GL_thetas(count)), ducc0.misc.GL_weights(count, 1)
    l = np.arange(lmax + 1.0)
    plain, both, of_left, of_right = (
        (TO_SPIN @ matrices @ TO_SPIN.conj().T).real
        for matrices in (power, left @ power @ right, left @ power, power @ right)
    )

    def xi(matrices, s, t, raise_s=0, raise_t=0):
        """The correlation function of the fields of spins s and t, each perhaps differentiated."""
        spectrum = matrices[:, SPINS.index(s), SPINS.index(t)] * (2 * l + 1) / (4 * np.pi)
        for spin, step in (s, raise_s), (t, raise_t):
            spectrum = spectrum * _ladder(l, spin, step) if step else spectrum
        return sum(spectrum[ell] * d for ell, d in wigner_d(s + raise_s, t + raise_t, x, lmax))

    result = np.zeros(kappa_lmax + 1)
    for step in 1, -1:
        correlation = sum(
            xi(plain, -s, -t) * xi(both, s, t, 1, step) + xi(of_right, -s, t, 0, step) * xi(of_left, s, -t, 1, 0)
            for s, t in product(SPINS, SPINS)
        )
        for L, d in wigner_d(1, step, x, kappa_lmax):
            result[L] += step * L * (L + 1) / 2 * (weights * correlation) @ d
    return result
