"""The flat sky that the options of `flatrec simulate` describe, before anything observes it."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Self, cast

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.instrument.coverage import files_in
from flatrec.io.catalogues.catalogue import read_catalogue
from flatrec.lazy import Lazy
from flatrec.maps.place import Place
from flatrec.options.declare import Given
from flatrec.options.kinds import Images
from flatrec.options.maps import PlacedPatch
from flatrec.options.painting import Painting
from flatrec.options.simulations import OneSky, SkyMaps
from flatrec.options.stacking import Halo
from flatrec.report.page import About
from flatrec.simulation.given import GivenSky, listed
from flatrec.simulation.halos import halo_notes, halo_potential
from flatrec.simulation.painting import Painter, lenses_to_follow
from flatrec.simulation.simulator import Realisation, Simulator


@dataclass(frozen=True)
class FlatSky:
    """`painted` has the modes of any painted components. `about` has the settings, notes and inputs of its maps."""

    realisation: Realisation
    painted: dict[str, Array]
    about: About

    @classmethod
    def of(cls, given: Given, simulator: Simulator, place: Place, painter: Painter | None = None) -> Self:
        sky, extra, halo = OneSky.take(given), SkyMaps.take(given), Halo.take(given)
        own = GivenSky.of(extra, place.geometry, PlacedPatch.take(given))
        own = own if painter is None else lenses_to_follow(own)
        flat = simulator(sky.seed, sky.index)
        flat = own.sky(flat, 0) if own.settings else flat
        settings, painted = own.settings | extra.stored, dict[str, Array]()
        if painter is not None:
            flat, painted = painter(flat)
            settings |= painter.options.settings
        notes: tuple[str, ...] = ()
        if extra.halos is not None:
            catalogue = read_catalogue(extra.halos, halo.catalogue_columns, ["redshift"])
            notes = halo_notes(catalogue, halo)
            potential = halo_potential(catalogue, halo, place.geometry, simulator.band, simulator.skies.band)
            flat = flat.with_lens(replace(flat.lens, phi=flat.phi + potential))
            settings |= halo.stored
        for name, power in {"alpha": extra.alpha_power, "tau": extra.tau_power}.items():
            flat = flat if power is None else flat.distorted(name, power)
        inputs = (*own.inputs, *map(Path, files_in(cast(Images, extra.halos))))
        return cls(flat, painted, About("Simulation", "", settings, notes, inputs))


def truth_of(sky: Realisation, *, cmb: bool) -> dict[str, Lazy[Array]]:
    names = ("phi", "kappa", "unlensed", "lensed") if cmb else ("phi", "kappa")
    return {name: Lazy(partial(sky.truth, name)) for name in (*names, *sky.lens.distortions)}


def require_possible(given: Given) -> None:
    """Refuse the options that are for a flat sky on a curved one, and the reverse."""
    sky, maps = OneSky.take(given), SkyMaps.take(given)
    if sky.curved and given.get("periodic"):
        raise InputError("A curved sky is not periodic. Leave out one of those options.")
    if (sky.patches or sky.nside) and not sky.curved:
        raise InputError("patches and nside are for a curved sky. Add curved.")
    sets = [listed(each) for each in (maps.kappa, maps.omega, maps.foreground_map)]
    if max(map(len, sets)) > 1:
        raise InputError("One simulation takes one map each of κ, ω and foregrounds. Sets of them are for validate.")
    if sky.curved and (any(sets) or maps.stored or maps.halos is not None or Painting.take(given).paint):
        raise InputError("A curved sky has only Gaussian lenses and foregrounds. Leave out curved, or the rest.")
    for name in ("patches", *PlacedPatch.declared()) if sky.nside else ():
        if given.get(name) is not None:
            raise InputError(f"{name} is for a patch, and nside gives the whole sky. Leave out one of them.")
