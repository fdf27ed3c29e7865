"""Stacks on catalogues: the halo, the gradient cut, and the mass that comes back."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from scipy.special import j0

import flatrec as fr
from flatrec.cli.main import run
from flatrec.sky.nfw import nfw_transform
from tests.reference import curved, survey, wide

ARCMIN = np.pi / 10800


@pytest.mark.parametrize(("mass", "z", "c"), [(2e14, 0.7, 4.0), (1e15, 0.3, 3.0)])
def test_the_halo_is_colossuss(mass, z, c):
    cosmology = pytest.importorskip("colossus.cosmology.cosmology").setCosmology("planck18", persistence="")
    profile = pytest.importorskip("colossus.halo.profile_nfw").NFWProfile(M=mass * cosmology.h, c=c, z=z, mdef="200c")
    lens, source = cosmology.comovingDistance(0.0, z), cosmology.comovingDistance(0.0, 499.0) * 1.0150  # to z = 1090
    theta, L = np.array([0.5, 1, 3, 8]) * ARCMIN, np.arange(1.0, 6e5, 4)
    critical = 1.66291e18 * (1 + z) / lens * source / (source - lens) / 1e6  # h solar masses per kpc²
    expected = profile.surfaceDensity(1e3 * theta * lens / (1 + z)) / critical
    found = j0(theta[:, None] * L) @ (4 * L * nfw_transform(L, mass, z, c) * np.exp(-((L / 2e5) ** 2))) / (2 * np.pi)
    np.testing.assert_allclose(found, expected, rtol=0.005)


@pytest.mark.filterwarnings("ignore::RuntimeWarning:symlens")
def test_tt_with_a_gradient_cut_is_symlenss(spectra):
    symlens, enmap = pytest.importorskip("symlens"), pytest.importorskip("pixell.enmap")
    shape, wcs = enmap.geometry(pos=(0, 0), shape=(128, 128), res=np.radians(0.75 / 60), proj="plain")
    grid, experiment = fr.Grid(128, 0.75), fr.Experiment(noise_t=3, beam=1, lmin=200, lmax=6000)
    t = fr.simulate(grid, spectra, experiment, seed=0).observed[0]
    L = np.array(enmap.modlmap(shape, wcs))
    beam = experiment.window(0, L, 0 * L)
    x = enmap.fft(enmap.ndmap(t, wcs), normalize="phys") / beam
    feed = {"uC_T_T": spectra.gradient.tt(L), "tC_T_T": spectra.lensed.tt(L) + experiment.noise(0, L, 0 * L) / beam**2}
    masks = {"xmask": (L >= 200) & (L <= 2000), "ymask": (L >= 200) & (L <= 6000), "kmask": (L > 0) & (L <= 5000)}
    modes = symlens.reconstruct(shape, wcs, feed | {"X": x, "Y": x}, "hdv", "TT", **masks)
    theirs, options = enmap.ifft(modes, normalize="phys").real, fr.EstimatorOptions(lmax_gradient=2000)
    ours = fr.Reconstructor(grid, spectra, experiment, "tt", options=options, lmax_phi=5000)(t).kappa
    assert np.std(ours - theirs) < 1e-3 * ours.std()


def objects(count, half, seed=0):
    ra, dec = np.random.default_rng(seed).uniform(-half, half, (2, count))
    return {"ra": ra, "dec": dec}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flatrec.FlatrecWarning")
def test_the_mass_comes_back_with_the_quoted_scatter(spectra):
    grid, experiment, masses = fr.Grid(192, 2.0), fr.Experiment(noise_t=1, beam=1, lmax=4000), []
    for seed in range(24):
        halos = objects(1200, 3.1, seed) | {"z": np.random.default_rng(seed).uniform(0.4, 1.2, 1200)}
        maps = fr.simulate(grid, spectra, experiment, seed=seed, halos=halos).observed
        result = fr.stack(maps, halos, spectra, experiment, pixel=2.0, periodic=True, lmax_gradient=2000, rings=2)
        masses.append([result.mass / 2e14, result.mass_error / 2e14])
    mass, error = np.transpose(masses)
    assert abs(mass.mean() - 1) < 3 * error.mean() / 24**0.5 < 0.09
    assert mass.std(ddof=1) / error.mean() == pytest.approx(1, abs=0.4)


def test_a_template_put_in_by_other_code_has_unit_amplitude_under_a_mask(spectra, tmp_path, capsys):
    n, pixel, width, flags = 160, 3.0, 4.0, ["--noise-t=1", "--beam=2", "--lmax=2500"]
    header, rng = wide.zea(8, 8, -40, pixel, ra=359), np.random.default_rng(0)
    rows, columns = rng.uniform(-8, n + 8, (2, 500))
    y, x = np.indices((n, n))
    kappa = sum(
        0.15 * np.exp(-((y - r) ** 2 + (x - c) ** 2) * pixel**2 / 2 / width**2)
        for r, c in zip(rows, columns, strict=True)
    )
    fits.writeto(tmp_path / "lens.fits", kappa, header)
    fits.writeto(tmp_path / "mask.fits", survey.holes(n, pixel, 12), header)
    fits.writeto(tmp_path / "ivar.fits", pixel**2 * np.where(x < n / 2, 1, 0.1), header)
    ra, dec = WCS(header).wcs_pix2world(columns, rows, 0)
    np.savetxt(tmp_path / "objects.csv", np.c_[ra, dec], delimiter=",", header="RAdeg,decDeg", comments="")
    radius = np.linspace(0, 25, 100)
    np.savetxt(
        tmp_path / "template.txt", np.c_[radius, 0.15 * np.exp(-(radius**2) / 2 / width**2)], header="r[arcmin] kappa"
    )
    place = [f"--mask={tmp_path / 'mask.fits'}", f"--ivar={tmp_path / 'ivar.fits'}"]
    assert run(["simulate", *flags, *place, f"--kappa={tmp_path / 'lens.fits'}", f"--out={tmp_path}"]) == 0
    given = [f"--catalogue={tmp_path / 'objects.csv'}", f"--template={tmp_path / 'template.txt'}", "--rings=4"]
    assert run(["stack", str(tmp_path / "observed.fits"), *flags, *place, *given, f"--out={tmp_path / 'stack'}"]) == 0

    result = fr.read(tmp_path / "stack")
    assert abs(result.amplitude - 1) < 3 * result.amplitude_error < 0.25
    assert (abs(result.kappa - result.model) < 3.5 * result.error).all()
    assert result.error.max() < 0.13 * result.model.max()
    assert result.curl_probability > 0.003
    assert np.mean(result.curl_error / result.error) < 0.8
    assert result.objects + result.near_mask + result.off_map == 500
    assert 60 < result.off_map < 120
    assert result.near_mask > 60
    assert f"{result.near_mask} near a hole" in capsys.readouterr().out
    distance = np.hypot(*(np.indices(result.image.shape) - 20)) / 2
    assert result.image[distance < 2.5].mean() == pytest.approx(result.kappa[0], rel=0.03)


@pytest.mark.slow
def test_tiles_give_the_stack_of_the_joined_map(spectra, tmp_path):
    header, rng = wide.car(-50, -26, 30, 6), np.random.default_rng(0)
    teb = curved.gaussian_sky(spectra.lensed.table, 1200, rng) * curved.gaussian_beam(8, 1200)[curved.multipoles(1200)]
    maps = wide.stokes(teb, wide.places(header)) + rng.standard_normal((3, 240, 300)) * [[[1.0]], [[1.4]], [[1.4]]]
    path, experiment = wide.write(tmp_path / "map.fits", maps, header), fr.Experiment(noise_t=5.3, beam=8, lmax=900)
    kappa = fr.Survey(path, spectra, experiment, workers=1).reconstruct().kappa
    # The peaks of the map are objects whose stack is far above the noise.
    rows, columns = np.unravel_index(np.argsort(-kappa[30:-30, 30:-30].ravel())[:600], (180, 240))
    ra, dec = WCS(header, naxis=2).wcs_pix2world(columns + 30, rows + 30, 0)
    result = fr.stack(path, {"ra": [*ra, 100], "dec": [*dec, 0]}, spectra, experiment, radius=1, rings=1, workers=1)
    assert (result.objects, result.off_map) == (600, 1)
    assert 0.75 < result.kappa[0] / kappa[rows + 30, columns + 30].mean() < 1  # less the multipoles below 200


@pytest.mark.parametrize(
    ("catalogue", "cause"),
    [
        ({"ra": [50], "dec": [0]}, "0 are on the map"),
        ({"ra": [0], "dec": [0], "weight": [-1]}, "weight"),
        ({"ra": [0], "dec": [0], "z": [4500]}, "redshift"),
        ({"x": [0], "y": [0]}, "no columns of RA and Dec"),
    ],
)
def test_bad_catalogues_are_named(spectra, catalogue, cause):
    experiment = fr.Experiment(noise_t=5, beam=5, lmax=1000)
    maps = fr.simulate(fr.Grid(32, 8), spectra, experiment, seed=0).observed
    with pytest.raises(fr.InputError, match=cause):
        fr.stack(maps, catalogue, spectra, experiment, pixel=8, periodic=True)


@pytest.mark.filterwarnings("ignore::flatrec.FlatrecWarning")
def test_a_bare_cut_out_is_not_tapered_and_unweighted_objects_do_not_count(spectra):
    grid, experiment, halos = fr.Grid(64, 3.0), fr.Experiment(noise_t=1, beam=1, lmax=2500), objects(400, 1.25)
    lensed, plain = (fr.simulate(grid, spectra, experiment, seed=0, **more).observed for more in ({"halos": halos}, {}))

    def response(**place):
        first, second = (
            fr.stack(each, halos, spectra, experiment, pixel=3.0, rings=1, **place) for each in (lensed, plain)
        )
        return first.amplitude - second.amplitude

    # One masked corner brings the exact filter by itself.
    assert response() == pytest.approx(response(mask=np.indices(grid.shape).sum(axis=0) > 0), rel=0.02)
    one = fr.stack(
        lensed, halos | {"weight": np.arange(400) == 7}, spectra, experiment, pixel=3.0, periodic=True, rings=1
    )
    assert one.objects == 1
    assert one.amplitude_error > 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::flatrec.FlatrecWarning")
def test_a_band_that_nearly_circles_the_sky_keeps_all_its_objects(spectra, tmp_path):
    header, experiment = wide.car(-70, -58, 320, 20, ra=160), fr.Experiment(noise_t=5, beam=20, lmax=400)
    teb = curved.gaussian_sky(spectra.lensed.table, 500, np.random.default_rng(0))
    path = wide.write(tmp_path / "band.fits", wide.stokes(teb, wide.places(header))[0], header)
    ring = {"ra": np.arange(5.0, 315), "dec": np.full(310, -64.0)}
    assert fr.stack(path, ring, spectra, experiment, workers=1, tile=30).objects == 310
