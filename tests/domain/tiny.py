"""The smallest surveys on which every feature has something to do, as files and the options that name them."""

from functools import cached_property
from itertools import islice

import numpy as np
import pytest
from astropy.io import fits

import flatrec as fr
from tests.reference import curved, scanned

MODEL = {"beam": 20, "lmin": 40, "lmax": 250}
NOISE, BAND, NSIDE, PIXEL, SPLITS, SIMS = 15.0, 380, 128, 20.0, 4, 16
PLACES = {"patch": (-5, 5, 10), "image": (-42, -34, 24), "sphere": (-42, -34, 24)}


def short_spectra(last=560):
    """They end early, and so does the sphere that each simulation lenses."""
    whole = fr.Spectra.fiducial()
    L = np.maximum(np.arange(last + 1.0), 1)
    kinds = {kind: getattr(whole, kind).table[:, : last + 1] for kind in ("unlensed", "lensed", "gradient")}
    return fr.Spectra.from_arrays(phi=whole.phi.table[: last + 1] * (L / (L + 1)) ** 2, **kinds)


class TinySurvey:
    """`domain` is "patch", "image" or "sphere". The last has the image's sky, on the HEALPix pixels within it."""

    def __init__(self, domain, folder):
        self.domain, self._folder, self._spectra = domain, folder, short_spectra()
        self._spectra.write(folder / "short")
        stated = {"noise": NOISE, "beam": MODEL["beam"], "band": BAND, "cut": 20, "atmosphere": False}
        self._survey = scanned.ScannedSurvey(self._spectra, *PLACES[domain], PIXEL, **stated)
        field = next(self._survey.fields(0, splits=SPLITS))
        self._data = field._replace(splits=field.splits.astype(float))
        edges = (np.minimum(np.arange(n), np.arange(n)[::-1]) for n in self._survey.shape)
        self._apodization = np.outer(*(np.sin(np.pi / 2 * np.clip((each + 1) / 3, 0, 1)) ** 2 for each in edges))

    def maps(self, features):
        return self._splits(features) if "splits" in features else [self.coadd(features)]

    def coadd(self, features):
        return self._observed("coadd", self._data.coadd, features)

    def matching(self, patterns):
        return sorted(self._folder.glob(patterns[0].name))

    def options(self, features):
        estimator = next(iter(features & {"map", "rotation", "tau"}), "gmv")
        options = {"spectra": self._folder / "short", "noise_t": NOISE, "sims": 8}
        options["estimator"] = estimator + "+cleaned" * ("cleaned" in features)
        options |= {"lmax_template": 100} if "delens" in features else {"bins": "40,120,250"}
        options |= {"mask": self._write("mask", self._apodization), "ivar": self._write("ivar", self._survey.ivar)}
        if self.domain != "patch":
            options["tile"] = 16
        for feature in sorted(features - {"delens", "rotation", "tau"}):
            options |= getattr(self, f"_with_{feature}")(features)
        if "sim_maps" in features:
            del options["sims"]
        return options

    def _with_map(self, features):
        return {"iterations": 2}

    def _with_harden(self, features):
        return {"harden": "source"}

    def _with_splits(self, features):
        return {"splits": True}

    def _with_apodized(self, features):
        return {"apodized": True}

    def _with_phi_filter(self, features):
        return {"phi_filter": "local"}

    def _with_noise_split(self, features):
        return {"noise_split": self._splits(features)}

    def _with_transfer(self, features):
        return {"transfer": self._survey.write_transfer(self._folder / "transfer.npz")}

    def _with_noise_2d(self, features):
        l = np.linspace(-600, 600, 25)
        power = (NOISE * curved.ARCMIN) ** 2 * (1 + 0.1 * np.exp(-((l / 100) ** 2))) * np.ones((l.size, 1))
        paths = {name: self._folder / f"{name}.npz" for name in ("noise_t", "noise_p")}
        for factor, path in enumerate(paths.values(), 1):
            np.savez(path, lx=l, ly=l, power=factor * power)
        return paths

    def _with_matrix(self, features):
        matrix = np.array([[1, 0, 0], [0, 0.55, 0.05], [0, 0.05, 0.45]])
        return {"ivar": self._write("matrix", matrix[:, :, None, None] * self._survey.ivar)}

    def _with_sources(self, features):
        theta, phi = np.degrees(self._survey.where[12, 12])
        (path := self._folder / "sources.csv").write_text(f"RA,Dec,radius\n{phi},{90 - theta},40\n")
        return {"source_catalogue": path, "mask_sources": True}

    def _with_cleaned(self, features):
        return {"cleaned": self._cleaned("data", self._data, features), "cleaned_noise": 2 * NOISE}

    def _with_tracer(self, features):
        options = {"tracer": [self._write("tracer", self._data.tracer)]}
        if "delens" in features:
            L = np.arange(2.0, BAND)
            signal = L**4 / 4 * self._spectra.phi(L)
            np.savetxt(
                path := self._folder / "tracer.txt", np.c_[L, signal + scanned.SHOT, signal], header="L auto cross"
            )
            options["tracer_spectra"] = path
        return options

    def _with_sim_maps(self, features):
        kind = "-".join(["sim", *sorted(features & {"splits", "apodized"})])
        for number, field in enumerate(self._simulations):
            for split, maps in enumerate(field.splits if "splits" in features else [field.coadd]):
                self._observed(f"{kind}_{number:02}_{split}", maps, features)
            self._write(f"kappa_{number:02}", field.kappa)
            if "cleaned" in features:
                self._cleaned(f"{kind}_{number:02}", field, features)
        options = {"sim_maps": [self._folder / f"{kind}_*"], "sim_kappas": [self._folder / "kappa_*"]}
        return options | ({"sim_cleaned": [self._folder / f"cleaned-{kind}_*"]} if "cleaned" in features else {})

    @cached_property
    def _simulations(self):
        """In pairs that share φ."""
        both = (islice(self._survey.fields(seed, lens=1, splits=SPLITS), SIMS // 2) for seed in (1, 2))
        return [field for pair in zip(*both, strict=True) for field in pair]

    def _splits(self, features):
        return [self._observed(f"split_{number}", maps, features) for number, maps in enumerate(self._data.splits)]

    def _cleaned(self, name, field, features):
        """They have the noise of T, and three times as much again."""
        rng = np.random.default_rng(list(name.encode()))
        maps = field.splits[:, 0] + np.sqrt(3 * SPLITS / self._survey.ivar) * rng.standard_normal(
            field.splits[:, 0].shape
        )
        versions = maps if "splits" in features else [maps.mean(axis=0)]
        return [
            self._observed(f"cleaned-{name}_{i}of{len(versions)}", each, features) for i, each in enumerate(versions)
        ]

    def _observed(self, name, maps, features):
        if "apodized" in features:
            return self._write(f"{name}-apodized", maps * self._apodization, "uK")
        return self._write(name, maps, "uK")

    def _write(self, name, maps, unit=None):
        path = self._folder / f"{name}.fits"
        if path.exists():
            return path
        if self.domain == "sphere":
            self._write_healpix(path, maps, unit)
        else:
            # In double precision, so that the file of the coadd is the mean of those of the splits.
            header = self._survey.header.copy()
            header.update({"BUNIT": unit, "POLCCONV": "COSMO"} if unit else {})
            fits.writeto(path, maps.astype(float), header)
        return path

    def _write_healpix(self, path, maps, unit):
        """Each pixel takes the value of the nearest of the image's. That is crude, but the same for every map."""
        hp, names = pytest.importorskip("healpy"), None
        if maps.ndim == 4:
            variances = np.linalg.inv(np.moveaxis(maps, (0, 1), (2, 3)))
            maps = np.array([variances[..., i, j] for i in range(3) for j in range(i, 3)])
            names, unit = [f"{pair}_COV" for pair in ("II", "IQ", "IU", "QQ", "QU", "UU")], "uK^2"
        (south, _, width), (ny, nx) = PLACES["sphere"], self._survey.shape
        ra, dec = hp.pix2ang(NSIDE, np.arange(12 * NSIDE**2), lonlat=True)
        rows, columns = (np.floor(60 / PIXEL * each).astype(int) for each in (dec - south, (width / 2 - ra) % 360))
        pixels = np.flatnonzero((rows >= 0) & (rows < ny) & (columns < nx))
        values = np.full((*maps.shape[:-2], ra.size), hp.UNSEEN, "f")
        values[..., pixels] = maps[..., rows[pixels], columns[pixels]]
        hp.write_map(path, values, coord="C", column_names=names, column_units=unit, dtype=np.float32, partial=True)
