"""One simulated sky, from Python's arguments or from a command's options."""

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.instrument.bands import Bands
from flatrec.instrument.choice import band_keys_of
from flatrec.instrument.coverage import files_in, footprint_on, warn_unless_flat
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.footprint import Footprint
from flatrec.io.geometry import Geometry
from flatrec.io.healpix import Healpix
from flatrec.io.options import paths_among, read_options
from flatrec.lazy import Lazy
from flatrec.maps.place import Place, SpherePlace
from flatrec.options.analysis import Method
from flatrec.options.declare import Given, as_settings, declarations
from flatrec.options.kinds import Images, Value
from flatrec.options.maps import PlacedPatch
from flatrec.options.painting import Painting
from flatrec.options.simulations import OneSky, SkyMaps
from flatrec.options.stacking import Halo
from flatrec.report.page import About
from flatrec.simulation.curved import CurvedSky, Patch, spread
from flatrec.simulation.flat_sky import FlatSky, require_possible, truth_of
from flatrec.simulation.given import listed
from flatrec.simulation.painting import NEEDS_BANDS
from flatrec.simulation.result import Simulation
from flatrec.simulation.simulate_bands import simulated_bands
from flatrec.simulation.simulator import Simulator
from flatrec.simulation.sources import Sources
from flatrec.simulation.survey import patch_of
from flatrec.sky.grid import Grid
from flatrec.sky.remap import DEFAULT_ACCURACY
from flatrec.sky.spectra import Spectra


def simulate(
    grid: Grid | None,
    spectra: Spectra,
    experiment: Experiment | Bands,
    *,
    seed: int,
    index: int = 0,
    r: float = 0.0,
    mask: Images | None = None,
    ivar: Images | None = None,
    periodic: bool | None = True,
    sources: Sources | None = None,
    kappa: Images | None = None,
    accuracy: float = DEFAULT_ACCURACY,
    threads: int = 1,
    **more: Value,
) -> Simulation:
    """A lensed, observed sky that depends only on the settings, `seed` and `index`.

    experiment: with `Bands`, each of them observes the sky, and the result's `bands` holds their maps.
    r: the tensor-to-scalar ratio of primordial B modes.
    mask, ivar, periodic: as for `Reconstructor`; a cut-out is taken from a larger sky. With no grid they may be
        files, which set the patch. That is a cut-out unless its file says otherwise; a curved one always is.
    kappa: a map to lens by, in place of a Gaussian one. Its mean is taken out. With no grid, its file sets the patch.
    accuracy: the rms error of the lensing remapping, relative to the map's rms.
    more: the other options of `flatrec simulate`, such as `curved`, `patches`, `nside`, `centre`, `projection`,
        `holes`, `splits`, `omega`, `foreground_map`, `lognormal`, `paint`, `halos`, `alpha_power` and `tau_power`.
    """
    given = read_options(
        None,
        declarations(OneSky, PlacedPatch, SkyMaps, Painting, Halo),
        more | ({} if kappa is None else {"kappa": kappa}),
    )
    given |= {"seed": seed, "index": index, "r": r, "mask": mask, "ivar": ivar, "accuracy": accuracy}
    given |= {"threads": threads, "cmb": True, "periodic": None if periodic else periodic}
    if grid is not None:
        given |= {"size": grid.shape, "pixel": grid.pixel_arcmin}
    if isinstance(experiment, Bands):
        keys = band_keys_of(given | {"experiment": experiment})
        assert keys is not None
        return simulated_bands(given | (sources.stored if sources else {}), spectra, keys)
    if grid is None or more.keys() - {"margin_arcmin"} or kappa is not None or files_in(mask) or files_in(ivar):
        return simulated(given, spectra, experiment, sources)
    footprint = footprint_on(grid, given["mask"], given["ivar"], periodic is not False)
    return _simulated(
        given, spectra, experiment, sources, Place(grid.shape, grid.pixel_arcmin, footprint.periodic), footprint
    )


def simulated(given: Given, spectra: Spectra, experiment: Experiment, sources: Sources | None) -> Simulation:
    """For the options of `flatrec simulate`."""
    sky, patch = OneSky.take(given), PlacedPatch.take(given)
    if sky.curved and (sources or sky.splits or patch.periodic):
        raise InputError("A curved sky has no sources or splits, and is not periodic. Leave those options out.")
    require_possible(given)
    if Painting.take(given).paint:
        raise InputError(NEEDS_BANDS)
    if sky.nside:
        return _whole(given, spectra, experiment)
    if (sky.patches or 1) > 1 and (
        patch.projection not in ("zea", "tan") or files_in(patch.mask) or files_in(patch.ivar)
    ):
        raise InputError("Patches all over the sphere need the projection zea or tan, and no file to fix their place.")
    maps = SkyMaps.take(given)
    sets = [listed(each) for each in (maps.kappa, maps.omega, maps.foreground_map)]
    geometry, footprint = patch_of(patch, experiment, periodic=not sky.curved, like=[each[0] for each in sets if each])
    warn_unless_flat(geometry)
    return _simulated(given, spectra, experiment, sources, Place.of(geometry), footprint)


def _simulated(
    given: Given, spectra: Spectra, experiment: Experiment, sources: Sources | None, place: Place, footprint: Footprint
) -> Simulation:
    sky, patch, threads = OneSky.take(given), PlacedPatch.take(given), Method.take(given).threads
    sky = sky.on(footprint.periodic)
    footprint = footprint.with_gap(sky.margin_arcmin)
    spectra, splitter = spectra.with_tensors(sky.r), None
    maps: dict[str, Lazy[Array]]
    others, own = [], About("Simulation")
    if sky.curved:
        footprint.grid.require(max(experiment.range(field)[1] for field in experiment.fields))
        sphere = CurvedSky(spectra, experiment, seed=sky.seed, index=sky.index, accuracy=sky.accuracy, threads=threads)
        diagonal = np.hypot(*np.multiply(place.shape, place.pixel_arcmin)) / 60
        geometries = [
            Geometry.patch(place.shape, place.pixel_arcmin, centre=centre, projection=patch.projection)
            for centre in spread(patch.centre, sky.patches or 1, diagonal)[1:]
        ]
        (observed, phi, kappa), *rest = sphere.patches([place.geometry, *geometries], footprint)
        others = list(zip(rest, map(Place.of, geometries), strict=True))
        maps = {"phi": Lazy.of(phi), "kappa": Lazy.of(kappa)}
    else:
        simulator = Simulator(footprint, spectra, experiment, sources=sources, accuracy=sky.accuracy, threads=threads)
        flat = FlatSky.of(given, simulator, place)
        observed, splitter, own = flat.realisation.observed, flat.realisation.splitter, flat.about
        maps = truth_of(flat.realisation, cmb=sky.cmb)
        if sky.splits:
            maps |= {f"split_{i}": Lazy.of(split) for i, split in enumerate(splitter(sky.splits), 1)}
    if patch.makes_up_mask:
        maps["mask"] = Lazy.of(footprint.seen.astype(float))
    if patch.depth_variation is not None and footprint.ivar is not None:
        maps["ivar"] = Lazy.of(footprint.ivar[0])
    settings = sky.stored | own.settings | as_settings({"spectra": spectra, "footprint": footprint, "sources": sources})
    inputs = (*paths_among(vars(patch), patch.declared()), *own.inputs)
    lead = f"Simulation {sky.index} of seed {sky.seed}, on {' × '.join(map(str, place.shape))} pixels."
    about = About("Simulation", lead, settings | experiment.stored, own.notes, inputs)
    return Simulation(observed, maps, splitter, place, about, tuple(_curved(*each, about) for each in others))


def _whole(given: Given, spectra: Spectra, experiment: Experiment) -> Simulation:
    sky, threads = OneSky.take(given), Method.take(given).threads
    assert sky.nside is not None
    spectra, pixels = spectra.with_tensors(sky.r), Healpix(sky.nside)
    sphere = CurvedSky(spectra, experiment, seed=sky.seed, index=sky.index, accuracy=sky.accuracy, threads=threads)
    settings = sky.stored | as_settings({"spectra": spectra}) | experiment.stored
    lead = f"Simulation {sky.index} of seed {sky.seed}, at Nside {sky.nside}."
    return _curved(sphere.whole(pixels), SpherePlace(pixels), About("Simulation", lead, settings))


def _curved(maps: Patch, place: Place | SpherePlace, about: About) -> Simulation:
    return Simulation(maps.observed, {"phi": Lazy.of(maps.phi), "kappa": Lazy.of(maps.kappa)}, None, place, about)
