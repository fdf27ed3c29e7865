"""The sources and clouds of a wide map: from its tiles to one list, and to a mask on its own pixels."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from flatrec.arrays import Array
from flatrec.diagnostics.clouds import FALSE_ALARMS
from flatrec.diagnostics.result import Cloud, Diagnosis, Source
from flatrec.io.catalogues.catalogue import Catalogue, in_frame
from flatrec.io.celestial import unit_vectors
from flatrec.io.geometry import Geometry
from flatrec.io.healpix import Healpix
from flatrec.maps.place import Place, SpherePlace
from flatrec.sky.grid import ARCMIN

_BLOCK = 16  # pixels: only the blocks near a hole are looked into


def without_chance_clouds(diagnoses: Sequence[Diagnosis]) -> list[Diagnosis]:
    """Of the tiles' diagnoses. Many tiles are many trials, and the rate of false alarms is that of the whole map."""
    if any(cloud.chance * len(diagnoses) < FALSE_ALARMS for each in diagnoses for cloud in each.clouds):
        return list(diagnoses)
    return [
        replace(each, clouds=(), findings=tuple(finding for finding in each.findings if finding.kind != "cloud"))
        for each in diagnoses
    ]


def distinct_clouds(diagnoses: Sequence[Diagnosis]) -> tuple[Cloud, ...]:
    """From the most significant down. One that overlapping tiles both found is listed once."""
    clouds = sorted((cloud for each in diagnoses for cloud in each.clouds), key=lambda cloud: -cloud.significance)
    if not clouds or not are_placed(clouds):
        return tuple(clouds)
    directions = _directions(_discs(clouds))
    radii = np.array([cloud.radius for cloud in clouds]) * ARCMIN
    kept: list[int] = []
    for index, radius in enumerate(radii):
        distance = np.linalg.norm(directions[:, kept] - directions[:, [index]], axis=0)
        # Two tiles do not share their pixels, so a disc may jut a little from its twin.
        if not (distance + 0.75 * radius < radii[kept]).any():
            kept.append(index)
    return tuple(clouds[index] for index in kept)


def are_placed(spots: Sequence[Source | Cloud]) -> bool:
    return all(spot.ra is not None for spot in spots)


def outside_on_the_sky(spots: Sequence[Source | Cloud], place: Place | SpherePlace) -> Array:
    """On the place's pixels, False in the holes that hide these sources or clouds."""
    return outside_discs(_discs(spots), place.pixels if isinstance(place, SpherePlace) else place.geometry)


def outside_discs(discs: Catalogue, pixels: Healpix | Geometry) -> Array:
    """False within the radius of each object. The holes are round on the sky."""
    assert discs.radius is not None
    if isinstance(pixels, Healpix):
        return _outside_on_healpix(_directions(discs), discs.radius * ARCMIN, pixels)
    return _outside_on_image(_directions(discs, pixels.projection.frame), discs.radius * ARCMIN, pixels)


def _discs(spots: Sequence[Source | Cloud]) -> Catalogue:
    ra, dec, radius = np.array([(spot.ra, spot.dec, spot.radius) for spot in spots], float).T
    return Catalogue(ra, dec, radius)


def _directions(discs: Catalogue, frame: str = "RA") -> Array:
    """Unit vectors (3, discs), where the longitude has the name `frame`."""
    return unit_vectors(*in_frame(discs, frame))


def _outside_on_healpix(centres: Array, radii: Array, pixels: Healpix) -> Array:
    outside = np.ones(pixels.size, bool)
    outside[pixels.containing(centres)] = False
    for centre, radius in zip(centres.T, radii, strict=True):
        outside[pixels.disc(centre, radius)] = False
    return outside


def _outside_on_image(centres: Array, radii: Array, geometry: Geometry) -> Array:
    def directions(rows: Array, columns: Array) -> Array:
        """(..., 3), and far from any hole where a pixel is off the sky."""
        vectors = geometry.projection.directions(*geometry.layout.file_pixel(rows, columns, geometry.shape))
        return np.moveaxis(np.nan_to_num(vectors), 0, -1)

    ny, nx = geometry.shape
    first_rows, first_columns = np.mgrid[0:ny:_BLOCK, 0:nx:_BLOCK].reshape(2, -1)
    corners = directions(first_rows, first_columns)
    diagonals = np.linalg.norm(directions(first_rows + _BLOCK, first_columns + _BLOCK) - corners, axis=-1)
    # Twice the usual block allows for a projection whose pixels are uneven in size.
    margin = 2 * np.median(diagonals)
    blocks = KDTree(corners)
    down, across = np.indices((_BLOCK, _BLOCK)).reshape(2, -1)
    outside = np.ones(geometry.shape, bool)
    for centre, radius in zip(centres.T, radii, strict=True):
        if near := blocks.query_ball_point(centre, radius + margin):
            rows = np.minimum(first_rows[near, None] + down, ny - 1)
            columns = np.minimum(first_columns[near, None] + across, nx - 1)
            inside = np.linalg.norm(directions(rows, columns) - centre, axis=-1) <= radius
            outside[rows[inside], columns[inside]] = False
    return outside
