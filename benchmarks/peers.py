"""Other ways to do flatrec's jobs, for `compare.py`. Each sets up, and returns the call that is timed.

A peer that is not installed raises ImportError. Each result is in flatrec's conventions, so that it can be checked.
"""

import contextlib
import io
import tempfile

import numpy as np
import scipy.fft

from flatrec.filtering.model import Covariance, InverseCovariance
from flatrec.sky.grid import direction

PAIRS = "tt", "ee", "bb", "te"


def plain_gmv(grid, spectra, experiment, normalisation):
    """The paper's real-space GMV with scipy's FFTs on the map's whole grid, and all its weights made beforehand."""
    lx, ly = grid.half_plane()
    l, phase = np.hypot(lx, ly), direction(lx, ly) ** 2
    covariance = Covariance.of(spectra, experiment)
    gain = covariance.deconvolution(0, lx, ly)
    inverse = {pair: gain * values for pair, values in InverseCovariance(covariance, True).response(lx, ly).items()}
    tt, ee, bb, te = (getattr(spectra.gradient, pair)(l) for pair in PAIRS)
    cos, sin = phase.real.copy(), phase.imag.copy()

    def image(modes):
        return scipy.fft.irfft2(modes, grid.shape)

    def reconstruct(maps):
        t, q, u = scipy.fft.rfft2(maps)
        e, b = -(cos * q + sin * u), sin * q - cos * u
        t, e, b = (inverse[0, 0] * t + inverse[0, 1] * e, inverse[1, 0] * t + inverse[1, 1] * e, inverse[2, 2] * b)
        filtered, wiener = (
            (x, sin * z - cos * y, -sin * y - cos * z)
            for x, y, z in ((t, e, b), (tt * t + te * e, te * t + ee * e, bb * b))
        )
        filtered = [image(modes) for modes in filtered]
        flux = (sum(bar * image(1j * k * modes) for bar, modes in zip(filtered, wiener, strict=True)) for k in (lx, ly))
        return image(-1j * normalisation * sum(k * scipy.fft.rfft2(f) for k, f in zip((lx, ly), flux, strict=True)))

    return reconstruct


def lensit_gmv(grid, spectra, experiment, normalisation):
    """LensIt's joint filter and estimator on its pyFFTW transforms, with only l ≤ lmax kept in its arrays."""
    from lensit.ffs_covs import ell_mat, ffs_cov
    from lensit.ffs_covs import ffs_specmat as specmat
    from lensit.ffs_qlms import qlms

    folder, (first, last) = tempfile.TemporaryDirectory(), experiment.range(0)
    l = np.arange(last + 2.0)
    # It rounds |l| − ½ to index its spectra.
    lensed, gradient = (
        {pair: getattr(cmb, pair)(l + 0.5) for pair in PAIRS} for cmb in (spectra.lensed, spectra.gradient)
    )
    noise = {name: experiment.noise(field, l, 0 * l) for field, name in enumerate("tqu")}
    with contextlib.redirect_stdout(io.StringIO()):
        plane = ell_mat.ell_mat(folder.name, grid.shape, tuple(np.multiply(grid.shape, grid.pixel)))
        cmb, lens = (
            ell_mat.ffs_alm_pyFFTW(plane, lambda l, low=low: (l >= low) & (l < last), num_threads=1)
            for low in (first, 1)
        )
        model = ffs_cov.ffs_diagcov_alm(folder.name, cmb, lensed, lensed, experiment.window(0, l + 0.5, 0 * l), noise)
    weights = [[specmat.get_unlPmat_ij("TQU", cmb, gradient, i, j) for j in range(3)] for i in range(3)]
    scale = lens.rfftmap2alm(normalisation.astype(complex)) / lens.rfftmap2alm(np.ones(normalisation.shape, complex))
    signs = np.array([1, -1, 1])[:, None, None]  # in its conventions these maps have the same T and E

    def reconstruct(maps, folder=folder):
        with contextlib.redirect_stdout(io.StringIO()):
            filtered, _ = model.get_iblms("TQU", maps * signs)
            wiener = np.array([sum(w * f for w, f in zip(row, filtered, strict=True)) for row in weights])
            return lens.alm2map(scale * qlms.get_qlms_wl("TQU", cmb, wiener, filtered, lens)[0])

    return reconstruct


def symlens_pairs(grid, spectra, experiment):
    """symlens' five single-pair estimates of κ, each as a map."""
    import symlens
    from pixell import enmap

    shape, wcs = enmap.geometry(pos=(0, 0), shape=grid.shape, res=grid.pixel, proj="plain")
    wcs.wcs.cdelt[0] = -abs(wcs.wcs.cdelt[0])
    l = np.array(enmap.modlmap(shape, wcs))
    (first, last), feed = experiment.range(0), {}
    covariance = Covariance.of(spectra, experiment)
    total, gain = covariance(l, 0 * l), covariance.deconvolution(0, l, 0 * l)
    for pair in PAIRS:
        key = "_".join(pair.upper())
        feed[f"uC_{key}"] = getattr(spectra.gradient, pair)(l)
        feed[f"tC_{key}"] = np.where(l <= last, total["teb".index(pair[0]), "teb".index(pair[1])], float(pair != "te"))
    used = ((l >= first) & (l <= last)).astype(float)
    masks = {"xmask": used, "ymask": used, "kmask": ((l > 0) & (l <= last)).astype(float)}
    pairs = {pair: symlens.QE(shape, wcs, feed, "hu_ok", pair, **masks) for pair in ("TT", "TE", "EE", "TB", "EB")}

    def reconstruct(maps):
        fields = dict(zip("TEB", enmap.map2harm(enmap.enmap(maps, wcs), normalize="phys") * gain, strict=True))
        modes = {
            pair: qe.reconstruct(feed | {"X": fields[pair[0]], "Y": fields[pair[1]]}) for pair, qe in pairs.items()
        }
        return {pair: enmap.ifft(enmap.enmap(kappa, wcs), normalize="phys").real for pair, kappa in modes.items()}

    return reconstruct


def pixell_lensing(grid):
    from pixell import enmap, lensing

    _, wcs = enmap.geometry(pos=(0, 0), shape=grid.shape, res=grid.pixel, proj="plain")
    return lambda maps, phi: np.array(lensing.lens_map_flat(enmap.enmap(maps, wcs), enmap.enmap(phi, wcs)))


def lensitbiases_n1(spectra, experiment, step, reach):
    """GMV's N1 before normalisation, on a box with this spacing of modes that reaches this multipole."""
    from lensitbiases.n1_fft import n1_fft

    l = np.arange(experiment.range(0)[1] + 1.0)
    inverse = InverseCovariance(Covariance.of(spectra, experiment), True).response(l, 0 * l)
    filters = {pair: inverse["teb".index(pair[0]), "teb".index(pair[1])] for pair in PAIRS}
    gradient = {pair: getattr(spectra.gradient, pair).table.copy() for pair in PAIRS}
    box = n1_fft(filters, gradient, gradient, spectra.phi.table.copy(), lminbox=step, lmaxbox=reach)
    return lambda multipoles: np.array([box.get_n1("p", L, do_n1mat=False) for L in multipoles])
