"""Skies that are not Gaussian: the user's own κ, rotation and foreground maps, and lognormal lenses."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import FlatrecWarning, InputError
from flatrec.instrument.coverage import files_in
from flatrec.io.geometry import Geometry
from flatrec.io.options import expanded
from flatrec.maps.reading import read_maps, read_scalar
from flatrec.options.declare import Settings, as_settings
from flatrec.options.kinds import Images
from flatrec.options.maps import Patch
from flatrec.options.simulations import SkyMaps
from flatrec.simulation.gaussian import Stream
from flatrec.simulation.lensing import Lens
from flatrec.simulation.simulator import Realisation, Simulator
from flatrec.sky.curve import fingerprint
from flatrec.sky.edges import continued, has_seam, periodic_part
from flatrec.sky.gaussian import white_modes
from flatrec.sky.grid import Band

_LARGEST_KAPPA = 1.0  # rms: a map beyond this is of something else
_FIRST_PLANE = {1: 0, 2: 1, 3: 0}  # of T, Q and U, by the number of maps


@dataclass(frozen=True, eq=False)
class GivenSky:
    """Sets of maps on the pixels of `geometry`, each a file or an array. Sky number i takes the i-th, in a cycle."""

    geometry: Geometry
    region: tuple[float, float, float, float] | None = None
    kappas: Sequence[Images] = ()
    omegas: Sequence[Images] = ()
    foregrounds: Sequence[Images] = ()
    lognormal: float | None = None
    _roots: dict[Band, Array] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, maps: SkyMaps, geometry: Geometry, patch: Patch) -> Self:
        kappas, omegas, foregrounds = (listed(each) for each in (maps.kappa, maps.omega, maps.foreground_map))
        if kappas and maps.lognormal is not None:
            raise InputError("kappa and lognormal each give the lenses. Leave out one.")
        if kappas and foregrounds and len(kappas) != len(foregrounds):
            raise InputError(f"There are {len(kappas)} κ maps but {len(foregrounds)} foregrounds. Give one for each.")
        return cls(geometry, patch.region, kappas, omegas, foregrounds, maps.lognormal)

    @property
    def has_lenses(self) -> bool:
        return bool(self.kappas) or self.lognormal is not None

    @property
    def inputs(self) -> list[Path]:
        return [Path(path) for each in (*self.kappas, *self.omegas, *self.foregrounds) for path in files_in(each)]

    @property
    def settings(self) -> Settings:
        """A file's size and first bytes stand for its content, which may be too much to read twice."""
        sets = {"kappa": self.kappas, "omega": self.omegas, "foreground_map": self.foregrounds}
        names = {name: f"{len(maps)} maps {fingerprint(*map(_sample, maps))}" for name, maps in sets.items() if maps}
        return as_settings(names | {"lognormal": self.lognormal})

    def sky(self, sky: Realisation, number: int) -> Realisation:
        """The same CMB and noise, with these lenses and foregrounds."""
        return sky.lensed_by(self.lens(sky, number), self.foreground(sky.simulator, number))

    def lens(self, sky: Realisation, number: int) -> Lens:
        simulator, skies = sky.simulator, sky.simulator.skies
        kappa, omega = (self._scalar(simulator, maps, number) for maps in (self.kappas, self.omegas))
        if self.lognormal is not None:
            kappa = self._lognormal(skies.band, skies.kappa_power, self.lognormal, sky.generator(Stream.LOGNORMAL))
        to_potential = 2 * skies.band.inside / np.maximum(skies.band.l, 1) ** 2
        phi = sky.phi if kappa is None else to_potential * kappa
        return Lens(skies, phi, None if omega is None else to_potential * omega)

    def foreground(self, simulator: Simulator, number: int) -> Array | None:
        """The modes of the simulator's Stokes maps."""
        if not self.foregrounds:
            return None
        source, geometry = self.foregrounds[number % len(self.foregrounds)], self.geometry
        if files := files_in(source):
            maps = read_maps(
                files,
                periodic=geometry.periodic and not self.region,
                region=self.region,
                pixel_arcmin=geometry.pixel_arcmin,
            ).data
        else:
            maps = np.array(source, float, ndmin=3)
        if maps.shape not in [(n, *geometry.shape) for n in _FIRST_PLANE] or not np.isfinite(maps).all():
            raise InputError(
                f"A foreground map has shape {maps.shape}, or holds NaN. Give T, (Q, U) or (T, Q, U) in µK, "
                f"with a value in each of the {geometry.shape} pixels."
            )
        modes = np.zeros((3, *simulator.skies.band.shape), complex)
        first = _FIRST_PLANE[len(maps)]
        modes[first : first + len(maps)] = [_modes(image, simulator) for image in maps]
        return modes[list(simulator.fields)]

    def _scalar(self, simulator: Simulator, maps: Sequence[Any], number: int) -> Array | None:
        if not maps:
            return None
        image = read_scalar(source := maps[number % len(maps)], self.geometry, missing=np.nan)
        name = next(iter(files_in(source)), "A κ or ω map")
        if not np.isfinite(image).all():
            raise InputError(f"{name} has pixels with no value. A lens needs one in each: fill them in.")
        if image.std() > _LARGEST_KAPPA:
            raise InputError(f"{name} has an rms of {image.std():.3g}, far too much for a lens. Give κ = L²φ/2.")
        return _modes(image, simulator)

    def _lognormal(self, band: Band, power: Array, shift: float, rng: np.random.Generator) -> Array:
        """κ = λ (exp(g − σ²/2) − 1) has this power if g has the correlation function ln(1 + ξ / λ²)."""
        if band not in self._roots:
            correlation = band.synthesise(power / band.grid.area + 0j) / shift**2
            gaussian = band.analyse(np.log1p(np.maximum(correlation, -0.9))).real * band.grid.area * band.inside
            if -gaussian[gaussian < 0].sum() > 0.01 * gaussian.sum():
                raise InputError(f"No lognormal field with a shift of {shift:g} has the spectrum of κ. Raise it.")
            self._roots[band] = np.sqrt(gaussian.clip(0))
        root = self._roots[band]
        gaussian = band.synthesise(root * white_modes(band, rng))
        return band.analyse(shift * np.expm1(gaussian - np.sum(root**2) / band.grid.area / 2))


def twin(modes: Array, band: Band, rng: np.random.Generator) -> Array:
    """With the same power and cross-spectra in every mode, but random phases."""
    white = white_modes(band, rng)
    return modes * white / abs(white)


def listed(maps: Images | None) -> list[Images]:
    """One map, or several: arrays, files and patterns."""
    if maps is None:
        return []
    if files := files_in(maps):
        return list(expanded(map(str, files)))
    return list(maps) if isinstance(maps, list | tuple) else [maps]


def _modes(image: Array, simulator: Simulator) -> Array:
    footprint, image = simulator.footprint, image - image.mean()
    if not footprint.periodic:
        image = continued(image, footprint.padded.grid.shape)
    elif has_seam(image):
        message = "A given map is not periodic, and the sky is. The smooth field that holds its jumps is taken out."
        warnings.warn(message, FlatrecWarning, 2)
        image = periodic_part(image)
    return simulator.skies.band.take(simulator.band.analyse(image))


def _sample(source: Images) -> Array:
    if not (files := files_in(source)):
        return np.asarray(source, float)
    with (path := Path(str(files[0]) if Path(files[0]).is_file() else str(files[0]).rpartition(":")[0])).open(
        "rb"
    ) as file:
        return np.append(np.frombuffer(file.read(2**16), np.uint8), path.stat().st_size % 2**24)
