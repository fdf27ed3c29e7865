"""NFW halos at the positions of a catalogue."""

import numpy as np

from flatrec.arrays import Array
from flatrec.errors import InputError
from flatrec.io.catalogues.catalogue import Catalogue, catalogue_pixels
from flatrec.io.geometry import Geometry
from flatrec.options.stacking import Halo
from flatrec.sky.grid import Band
from flatrec.sky.nfw import nfw_transform
from flatrec.sky.points import modes_of_points

_STEP = 0.03  # in ln z, which changes κ by about 1 %
_HIGHEST_REDSHIFT = 20


def redshifts_of(catalogue: Catalogue, halo: Halo) -> Array:
    """Rounded, so that few are distinct."""
    given = np.full(len(catalogue), np.nan) if catalogue.redshift is None else catalogue.redshift
    if (given > _HIGHEST_REDSHIFT).any():
        raise InputError(
            f"The catalogue has a redshift of {np.nanmax(given):g}, and no halo is beyond {_HIGHEST_REDSHIFT}. Leave "
            "its cell empty if it is unknown, or choose another column with --catalogue-columns redshift=NAME."
        )
    return halo.redshift * np.exp(_STEP * np.round(np.nan_to_num(np.log(given / halo.redshift)) / _STEP))


def halo_notes(catalogue: Catalogue, halo: Halo) -> tuple[str, ...]:
    """Which columns were taken, and how many objects take the halo's own redshift."""
    unknown = len(catalogue) if catalogue.redshift is None else np.count_nonzero(np.isnan(catalogue.redshift))
    if not unknown:
        return (catalogue.note,)
    return (
        catalogue.note,
        f"{unknown} of the {len(catalogue)} objects have no known redshift, "
        f"and are put at z = {halo.redshift:g} (see --redshift).",
    )


def halo_potential(catalogue: Catalogue, halo: Halo, geometry: Geometry, pixels: Band, band: Band) -> Array:
    """The modes of φ on `band`, for the objects on the map. `pixels` is any band on the map's padded grid."""
    points, redshifts = np.transpose(catalogue_pixels(catalogue, geometry)), redshifts_of(catalogue, halo)
    if not (inside := (abs(2 * points + 1 - geometry.shape) <= geometry.shape).all(axis=1)).any():
        raise InputError("None of the halos is on the patch. Move it to them with centre.")
    points, kappa = points * band.grid.shape / pixels.grid.shape, np.zeros(band.shape, complex)
    every = np.arange(band.lmax + 2)
    for redshift in np.unique(redshifts[inside]):
        chosen = points[inside & (redshifts == redshift)]
        transform = np.interp(band.l, every, nfw_transform(every, halo.mass, redshift, halo.concentration))
        kappa += transform * modes_of_points(band, np.ones(len(chosen)), chosen)
    return 2 * kappa * band.inside / (band.grid.area * np.maximum(band.l, 1) ** 2)
