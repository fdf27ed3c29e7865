"""The domain of a survey that has a footprint but no maps, for simulations alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flatrec.domain.base import Domain
from flatrec.domain.flat import FlatDomain
from flatrec.errors import InputError, concerning
from flatrec.filtering.model import STOKES
from flatrec.instrument.bands import BandModel
from flatrec.instrument.choice import band_keys_of, require_own_second_map
from flatrec.instrument.coverage import files_in, warn_unless_flat
from flatrec.instrument.experiment import Experiment
from flatrec.maps.place import Place
from flatrec.maps.sphere import Sphere, is_sphere
from flatrec.observation.bands import Layout, band_options, combination_of, combined_domain, of_band, require_alike
from flatrec.observation.image import require_placed, surveyed_image
from flatrec.observation.observation import on_band
from flatrec.observation.opening import is_tiled
from flatrec.observation.sphere import sphere_pixel, surveyed_sphere
from flatrec.observation.tiles import Fingerprints, tiled_domain
from flatrec.options.analysis import Estimation
from flatrec.options.declare import Given, Settings
from flatrec.options.kinds import FilePath, Images
from flatrec.options.maps import PlacedPatch, Tiling
from flatrec.options.names import GMV, Name
from flatrec.simulation.survey import patch_of
from flatrec.solvers.analysis import Analysis


def domain_without_maps(
    given: Given, experiment: Experiment, names: tuple[Name, ...], like: Sequence[Images], campaign: FilePath | None
) -> Domain:
    """That of the options' mask and ivar, of the maps `like` it, or of a made-up patch.

    campaign: the folder of its simulations, which go on as they were begun.
    """
    if (keys := band_keys_of(given)) is None:
        return _of_one_map(given, experiment, names, like, campaign, None)
    require_own_second_map(given)
    model, domains, identity = BandModel(keys), list[Domain](), Settings()
    names = model.with_cleaned_leg(names)
    for band, own in zip(model.sky.names, model.experiments, strict=True):
        with concerning(f"Band {band}"):
            options = {
                **band_options(keys, model, band, given),
                "fields": given.get("fields") or STOKES[len(experiment.fields)],
            }
            domains.append(_of_one_map(options, own, (GMV,), like, campaign, domains[0].layout if domains else None))
            require_alike(domains[-1], domains[0], model.sky.names[0])
        identity |= of_band(band, domains[-1].settings)
    return combined_domain(combination_of(model, domains, identity).combination, given, names)


def _of_one_map(
    given: Given,
    experiment: Experiment,
    names: tuple[Name, ...],
    like: Sequence[Images],
    campaign: FilePath | None,
    tiles: Layout,
) -> Domain:
    patch = PlacedPatch.take(given)
    files = [*files_in(patch.mask), *files_in(patch.ivar)]
    tiled = is_tiled(files[:1], given, campaign) if files else bool(Tiling.take(given).tile)
    if not tiled or like:
        geometry, footprint = patch_of(patch, experiment, like=like)
        warn_unless_flat(geometry)
        if like and patch.periodic is None:
            footprint = replace(footprint, periodic=True)
        if given.get("relative_ivar"):
            footprint = replace(footprint, relative=True)
        return FlatDomain(Analysis.of(given, footprint, experiment, names), Place.of(geometry))

    given = {**given, "fields": Estimation.take(given).fields or STOKES[len(experiment.fields)]}
    if files and is_sphere(files[0]):
        return _on_sphere(given, experiment, names, tiles)
    geometry, footprint = patch_of(patch, experiment, periodic=False)
    require_placed(place := Place.of(geometry))
    pixels, surveyed = surveyed_image(place, footprint, experiment, given, tiles)
    return tiled_domain(pixels, surveyed, experiment, given, names, {}, Fingerprints(np.nan_to_num(pixels.power)))


def _on_sphere(given: Given, experiment: Experiment, names: tuple[Name, ...], tiles: Layout) -> Domain:
    patch = PlacedPatch.take(given)
    if patch.makes_up_mask or patch.depth_variation is not None:
        raise InputError("A made-up mask or depth is for an image. Put it in the HEALPix files, or cut a --region.")
    pixel = sphere_pixel(experiment, given)
    sphere = Sphere.without_maps(files_in(patch.mask), files_in(patch.ivar), len(given["fields"]), pixel)
    experiment = on_band(experiment, sphere.band)
    pixels, surveyed = surveyed_sphere(sphere, experiment, given, tiles)
    return tiled_domain(pixels, surveyed, experiment, given, names, {}, Fingerprints(surveyed.areas))
