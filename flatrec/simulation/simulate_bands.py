"""One simulated sky in each band of an experiment."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError, concerning
from flatrec.instrument.band_file import BandKeys
from flatrec.instrument.bands import BandModel
from flatrec.instrument.coverage import warn_unless_flat
from flatrec.instrument.footprint import Footprint
from flatrec.io.healpix import Healpix
from flatrec.io.options import paths_among
from flatrec.lazy import Lazy
from flatrec.maps.place import Place, SpherePlace, same_pixels
from flatrec.options.analysis import Method
from flatrec.options.declare import Given, Settings, as_settings
from flatrec.options.maps import Coverage, PlacedPatch
from flatrec.options.simulations import OneSky, SkyMaps
from flatrec.report.page import About
from flatrec.simulation.band_result import BandSimulation
from flatrec.simulation.bands import BandDraws, Observatory, require_seds
from flatrec.simulation.curved_bands import CurvedPatchTelescope, HealpixTelescope, SphereModes
from flatrec.simulation.flat_sky import FlatSky, require_possible, truth_of
from flatrec.simulation.gaussian import Stream, generator
from flatrec.simulation.given import listed
from flatrec.simulation.painting import Painter
from flatrec.simulation.patch_telescope import PatchTelescope
from flatrec.simulation.simulator import Simulator
from flatrec.simulation.sphere import LensedSpheres, SphereLens
from flatrec.simulation.survey import patch_of
from flatrec.sky.spectra import Spectra


class _Sky(NamedTuple):
    """Each band's `signals` have no noise; the `draws` add it. `about` has what the lens adds to the record."""

    signals: list[Array]
    draws: BandDraws
    truth: dict[str, Lazy[Array]]
    about: About


def simulated_bands(given: Given, spectra: Spectra, keys: BandKeys) -> BandSimulation:
    """For the options of `flatrec simulate`, which the `keys` have taken up."""
    sky, model = OneSky.take(given), BandModel(keys)
    require_seds(given)
    require_possible(given)
    if (sky.patches or 1) > 1:
        raise InputError("A band file names the maps of one patch. Leave out patches, or give nside and cut regions.")
    painter, spectra = Painter.of(given, model), spectra.with_tensors(sky.r)
    place: Place | SpherePlace
    footprints: list[Footprint] = []
    if sky.nside:
        for name, band in ((name, band) for band in model.sky.names for name in ("mask", "ivar")):
            if keys.of_band(band).get(name) is not None:
                raise InputError(f"Band {band} has a {name}, and nside gives the whole sky. Leave out one of them.")
        place, where = SpherePlace(Healpix(sky.nside)), f"at Nside {sky.nside}"
    else:
        place, footprints = _patch(given, keys, model)
        sky = sky.on(place.periodic)
        footprints = [footprint.with_gap(sky.margin_arcmin) for footprint in footprints]
        where = f"on {' × '.join(map(str, place.shape))} pixels"
    if isinstance(place, SpherePlace) or sky.curved:
        made = _curved(given, spectra, model, place, footprints)
    else:
        gaussian = model if painter is None else BandModel(keys.changed({"foregrounds": painter.unpainted}))
        made = _flat(given, spectra, gaussian, painter, place, footprints)

    of_bands: dict[str, dict[str, Array]] = {name: {} for name in model.sky.names}
    for number, split in enumerate(made.draws.with_noise(made.signals, sky.splits) if sky.splits else (), 1):
        for own, maps in zip(of_bands.values(), split, strict=True):
            own[f"split_{number}"] = maps
    for own, footprint in zip(of_bands.values(), footprints, strict=False):
        own |= _coverage(footprint)

    settings = sky.stored | made.about.settings | as_settings({"spectra": spectra}) | _settings(model, footprints)
    inputs = (*keys.paths(), *paths_among(vars(PlacedPatch.take(given)), PlacedPatch.declared()), *made.about.inputs)
    lead = f"Simulation {sky.index} of seed {sky.seed} in {', '.join(of_bands)}, {where}."
    about = About("Simulation", lead, settings, made.about.notes, inputs)
    (observed,) = made.draws.with_noise(made.signals)
    return BandSimulation(np.array(observed), made.truth, None, place, about, _model=model, _of_bands=of_bands)


def _patch(given: Given, keys: BandKeys, model: BandModel) -> tuple[Place, list[Footprint]]:
    """The bands' pixels, and the footprint of each. Any ivar is in µK⁻²."""
    curved, maps = OneSky.take(given).curved, SkyMaps.take(given)
    like = [*listed(maps.kappa), *listed(maps.omega)]
    placing = {name: value for name, value in given.items() if name not in Coverage.declared()}
    places, footprints = list[Place](), []
    for name, experiment in zip(model.sky.names, model.experiments, strict=True):
        with concerning(f"Band {name}"):
            own = placing | keys.of_band(name)
            geometry, footprint = patch_of(PlacedPatch.take(own), experiment, periodic=not curved, like=like)
            if footprint.relative or (own.get("relative_ivar") and own.get("depth_variation") is None):
                footprint = footprint.levelled(experiment, model.stated.fields)
            places.append(Place.of(geometry))
            footprints.append(footprint)
            if not same_pixels(places[-1], places[0]):
                raise InputError(
                    f"Its mask and ivar are not on the pixels of band {model.sky.names[0]}. Give each band a mask on "
                    "one grid, or give one mask for all."
                )
            if (footprint.ivar is None) != (footprints[0].ivar is None):
                raise InputError(f"Only one of it and band {model.sky.names[0]} has ivar. Give it for all, or none.")
    warn_unless_flat(places[0].geometry)
    return places[0], footprints


def _flat(
    given: Given,
    spectra: Spectra,
    model: BandModel,
    painter: Painter | None,
    place: Place,
    footprints: Sequence[Footprint],
) -> _Sky:
    """The `model` has the foregrounds that are not painted."""
    sky, threads, combined = OneSky.take(given), Method.take(given).threads, model.stated
    # The sky is to be wide enough for whichever band reaches farthest.
    whole = replace(footprints[0], mask=None, ivar=None, anisotropy=None)
    simulator = Simulator(whole, spectra, combined.experiment, accuracy=sky.accuracy, threads=threads)
    flat = FlatSky.of(given, simulator, place, painter)
    telescopes = [PatchTelescope(*band, simulator) for band in zip(footprints, model.experiments, strict=True)]
    draws = BandDraws(Observatory(model, combined.fields, simulator, telescopes), sky.seed, sky.index)
    signals = draws.signals(flat.realisation.lensed)
    if painter is not None:
        for maps, telescope, modes in zip(signals, telescopes, painter.in_bands(flat.painted), strict=True):
            maps += telescope.observe(modes)
    return _Sky(signals, draws, truth_of(flat.realisation, cmb=sky.cmb), flat.about)


def _curved(
    given: Given, spectra: Spectra, model: BandModel, place: Place | SpherePlace, footprints: Sequence[Footprint]
) -> _Sky:
    sky, threads, fields = OneSky.take(given), Method.take(given).threads, model.stated.fields
    lmax = max(model.stated.ilc.range(field)[1] for field in fields)
    spheres = LensedSpheres(spectra, lmax, accuracy=sky.accuracy, threads=threads)
    telescopes: Sequence[HealpixTelescope | CurvedPatchTelescope]
    if isinstance(place, SpherePlace):
        telescopes = [HealpixTelescope(spheres, place.pixels, each, fields) for each in model.experiments]
    else:
        footprints[0].grid.require(lmax)
        bands = zip(footprints, model.experiments, strict=True)
        telescopes = [CurvedPatchTelescope(spheres, place.geometry, *band, fields) for band in bands]
    phi = spheres.potential(generator(sky.seed, sky.index, Stream.PHI))
    lensed = SphereLens(spheres, phi)(spheres.unlensed(generator(sky.seed, sky.index, Stream.CMB)))
    draws = BandDraws(Observatory(model, fields, SphereModes(spheres), telescopes), sky.seed, sky.index)
    alms = {"phi": phi, "kappa": spheres.convergence(phi)}
    truth = {name: Lazy.of(telescopes[0].scalar(alm)) for name, alm in alms.items()}
    return _Sky(draws.signals(lensed), draws, truth, About("Simulation"))


def _coverage(footprint: Footprint) -> dict[str, Array]:
    """Its mask and ivar, by the stems of their files."""
    maps = {} if footprint.mask is None else {"mask": footprint.mask}
    return maps | dict(zip(("ivar", "ivar_p"), () if footprint.ivar is None else footprint.ivar, strict=False))


def _settings(model: BandModel, footprints: Sequence[Footprint]) -> Settings:
    settings = model.settings
    for band, experiment in zip(model.sky.names, model.experiments, strict=True):
        own = {name: value for name, value in experiment.stored.items() if not name.startswith("foreground")}
        settings |= {f"{band}.{name}": value for name, value in own.items()}
    for band, footprint in zip(model.sky.names, footprints, strict=False):
        settings[f"{band}.footprint"] = repr(footprint)
    return settings
