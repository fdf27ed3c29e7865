"""The domain of a survey that has a footprint but no maps, for simulations alone."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flatrec.domain.base import Domain
from flatrec.domain.flat import FlatDomain
from flatrec.errors import InputError
from flatrec.filtering.model import STOKES
from flatrec.instrument.coverage import files_in, warn_unless_flat
from flatrec.instrument.experiment import Experiment
from flatrec.maps.place import Place
from flatrec.maps.sphere import Sphere, is_sphere
from flatrec.observation.image import require_placed, surveyed_image
from flatrec.observation.observation import on_band
from flatrec.observation.opening import is_tiled
from flatrec.observation.sphere import sphere_pixel, surveyed_sphere
from flatrec.observation.tiles import Fingerprints, tiled_domain
from flatrec.options.analysis import Estimation
from flatrec.options.declare import Given
from flatrec.options.kinds import FilePath, Images
from flatrec.options.maps import PlacedPatch, Tiling
from flatrec.options.names import Name
from flatrec.simulation.survey import patch_of
from flatrec.solvers.analysis import Analysis


def domain_without_maps(
    given: Given, experiment: Experiment, names: tuple[Name, ...], like: Sequence[Images], campaign: FilePath | None
) -> Domain:
    """That of the options' mask and ivar, of the maps `like` it, or of a made-up patch.

    campaign: the folder of its simulations, which go on as they were begun.
    """
    patch = PlacedPatch.take(given)
    files = [*files_in(patch.mask), *files_in(patch.ivar)]
    tiled = is_tiled(files[:1], given, campaign) if files else bool(Tiling.take(given).tile)
    if not tiled or like:
        geometry, footprint = patch_of(patch, experiment, like=like)
        warn_unless_flat(geometry)
        if like and patch.periodic is None:
            footprint = replace(footprint, periodic=True)
        return FlatDomain(Analysis.of(given, footprint, experiment, names), Place.of(geometry))

    given = {**given, "fields": Estimation.take(given).fields or STOKES[len(experiment.fields)]}
    if files and is_sphere(files[0]):
        return _on_sphere(given, experiment, names)
    geometry, footprint = patch_of(patch, experiment, periodic=False)
    require_placed(place := Place.of(geometry))
    pixels, surveyed = surveyed_image(place, footprint, experiment, given)
    return tiled_domain(pixels, surveyed, experiment, given, names, {}, Fingerprints(np.nan_to_num(pixels.power)))


def _on_sphere(given: Given, experiment: Experiment, names: tuple[Name, ...]) -> Domain:
    patch = PlacedPatch.take(given)
    if patch.makes_up_mask or patch.depth_variation is not None:
        raise InputError("A made-up mask or depth is for an image. Put it in the HEALPix files, or cut a --region.")
    pixel = sphere_pixel(experiment, given)
    sphere = Sphere.without_maps(files_in(patch.mask), files_in(patch.ivar), len(given["fields"]), pixel)
    experiment = on_band(experiment, sphere.band)
    pixels, surveyed = surveyed_sphere(sphere, experiment, given)
    return tiled_domain(pixels, surveyed, experiment, given, names, {}, Fingerprints(surveyed.areas))
