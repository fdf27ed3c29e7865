"""The maps and tables in the archive's inputs/. Only the recording makes them."""

from pathlib import Path
from tempfile import TemporaryDirectory

import healpy as hp
import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

import flatrec as fr
from flatrec.cli.main import run
from tests.reference import wide
from tests.release.archive import copy_in_single
from tests.release.v0_2.cases import SMALL

SHOT_NOISE = 5e-8  # of the tracers, which are κ plus white noise
WIDE_PIXEL = 30  # arcmin
NSIDE = 32


def simulate(options, **kept):
    """Keep some files of one simulation, under new names."""
    with TemporaryDirectory() as folder:
        assert run(["simulate", *SMALL.split(), "--size=32", "--pixel=10", *options.split(), f"--out={folder}"]) == 0
        for old, new in kept.items():
            copy_in_single(f"{folder}/{old}.fits", f"inputs/{new}.fits")


def write(name, values, header):
    fits.writeto(f"inputs/{name}.fits", np.asarray(values, np.float32), header, overwrite=True)


def shot_noise(rng, shape, pixel_arcmin):
    return rng.normal(0, np.sqrt(SHOT_NOISE) / np.radians(pixel_arcmin / 60), shape)


def write_objects(name, header, rng):
    """Twelve objects in the middle half of an image."""
    columns = rng.uniform(0.25, 0.75, 12) * header["NAXIS1"]
    rows = rng.uniform(0.25, 0.75, 12) * header["NAXIS2"]
    ra, dec = WCS(header).celestial.pixel_to_world_values(columns, rows)
    table = np.column_stack([ra % 360, dec, rng.uniform(0.4, 0.9, 12)])
    np.savetxt(f"inputs/{name}.csv", table, fmt="%.4f", delimiter=",", header="RA,Dec,redshift", comments="")


def write_small(rng):
    simulate("--seed=1", observed="whole", kappa="whole_tracer")
    simulate(
        "--seed=2 --no-periodic --holes=3 --hole-radius=15 --depth-variation=0.4 --splits=2",
        observed="cut",
        kappa="cut_tracer",
        mask="cut_mask",
        ivar="cut_ivar",
        split_1="cut_split_1",
        split_2="cut_split_2",
    )
    for name in "whole_tracer", "cut_tracer":
        kappa, header = fits.getdata(f"inputs/{name}.fits", header=True, memmap=False)
        write(name, kappa + shot_noise(rng, kappa.shape, 10), header)
    L = np.arange(10, 1101, 10)
    signal = L**4.0 / 4 * fr.Spectra.fiducial().phi(L)
    np.savetxt("inputs/tracer.txt", np.column_stack([L, signal + SHOT_NOISE, signal]), header="L auto cross")

    mask, header = fits.getdata("inputs/cut_mask.fits", header=True)
    write("cut_tracer_mask", np.ones_like(mask) * (np.arange(32) >= 4), header)
    write_objects("cut_objects", header, rng)
    np.savetxt("inputs/sources.csv", [[1.0, 1.0]], fmt="%.1f", delimiter=",", header="RA,Dec", comments="")
    l = np.arange(0, 3001, 20)
    np.savetxt("inputs/transfer_t.txt", np.column_stack([l, 1 - 0.1 * np.exp(-l / 200)]), fmt="%.5g")
    np.savetxt("inputs/transfer_p.txt", np.column_stack([l, 1 - 0.2 * np.exp(-l / 200)]), fmt="%.5g")
    np.savetxt("inputs/noise.txt", np.column_stack([l, 5.4e-6 * (1 + np.exp(-l / 100))]), fmt="%.5g")
    radius = np.arange(121)
    template = np.column_stack([radius, 0.1 * np.exp(-((radius / 15) ** 2) / 2)])
    np.savetxt("inputs/template.txt", template, fmt="%.5g", header="r[arcmin] kappa")

    header = fits.getheader("inputs/whole_tracer.fits")
    header["BUNIT"] = "uK"
    header["CONTENT"] = "cleaned temperature"
    # From 8 to 20 µK·arcmin, on pixels of 10′.
    added = rng.normal(0, np.sqrt(20**2 - 8**2) / 10, (32, 32))
    write("whole_cleaned", fits.getdata("inputs/whole.fits")[0] + added, header)


def gaussian_alm(rng, beam_arcmin, lmax):
    """T, E and B through a beam. They need no lensing, which these few modes could not detect."""
    l = np.arange(lmax + 1)
    lensed = fr.Spectra.fiducial().lensed
    np.random.seed(rng.integers(2**32))  # noqa: NPY002, since healpy draws from the global generator
    alm = hp.synalm([lensed.tt(l), lensed.ee(l), lensed.bb(l), lensed.te(l)], new=True)
    beam = hp.gauss_beam(np.radians(beam_arcmin / 60), lmax)
    return np.array([hp.almxfl(each, beam) for each in alm])


def write_wide(rng):
    header = wide.car(-43, -35, 24, WIDE_PIXEL)
    sky = wide.stokes(gaussian_alm(rng, 30, 170), wide.places(header))
    shape = sky.shape[1:]
    mask = np.ones(shape)
    mask[6:9, 16:19] = 0
    mask[-4:, -7:] = 0
    depth = 5 * np.linspace(0.8, 1.2, shape[1]) * np.ones(shape)  # µK·arcmin
    rms = depth / WIDE_PIXEL / np.sqrt(np.cos(np.radians(39)))
    stokes_rms = rms * np.sqrt([1, 2, 2])[:, None, None]
    splits = [mask * (sky + np.sqrt(2) * stokes_rms * rng.normal(size=sky.shape)) for _ in range(2)]
    write("wide", np.mean(splits, axis=0), header)
    write("wide_split_1", splits[0][0], header)
    write("wide_split_2", splits[1][0], header)

    header.remove("BUNIT", ignore_missing=True)
    write("wide_mask", mask, header)
    write("wide_ivar", rms**-2, header)
    write("wide_tracer", shot_noise(rng, shape, WIDE_PIXEL), header)


def write_sphere(rng):
    temperature = hp.alm2map(gaussian_alm(rng, 120, 2 * NSIDE)[0], NSIDE)
    temperature += rng.normal(0, 5 / hp.nside2resol(NSIDE, arcmin=True), temperature.size)
    ra, dec = hp.pix2ang(NSIDE, np.arange(temperature.size), lonlat=True)
    mask = (ra > 5) & (ra < 55) & (abs(dec) < 12)
    hp.write_map("inputs/sphere.fits", temperature * mask, coord="C", column_units="uK", dtype=np.float32)
    hp.write_map("inputs/sphere_mask.fits", mask.astype(float), coord="C", dtype=np.float32)


def write_inputs():
    Path("inputs").mkdir()
    rng = np.random.default_rng(0)
    write_small(rng)
    write_wide(rng)
    write_sphere(rng)
