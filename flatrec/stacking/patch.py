"""The objects of one flat patch or tile, measured on its estimate."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import distance_transform_edt

from flatrec.arrays import Array
from flatrec.instrument.footprint import Footprint
from flatrec.io.catalogues.catalogue import Catalogue, catalogue_pixels
from flatrec.io.geometry import Geometry
from flatrec.io.store.records import Record
from flatrec.options.stacking import Stacking
from flatrec.simulation.gaussian import Stream, generator
from flatrec.sky.points import at_points, modes_of_points
from flatrec.solvers.analysis import Analysis
from flatrec.solvers.solver import Progress, solver_for
from flatrec.stacking.kernels import Kernels

HALF_IMAGE = 20  # pixels from the centre to the radius
_FEWEST_RANDOMS, _MOST_RANDOMS = 2000, 400_000


@dataclass(frozen=True)
class Measured(Record):
    """Values have a column for each kernel, with κ in the real part and the field rotation in the imaginary.

    on_map, used: the catalogue's rows that fall on data, and those of them that are clear of the mask.
    values, response: of the used ones, less the `mean_field`; and the estimate's response at their depth.
    randoms, mean_field: the number of random positions, and their mean.
    random_covariance, curl_covariance: that of one of them, in κ and in the field rotation.
    image: the sum of the used ones' images, weighted and less the mean field.
    """

    on_map: Array
    used: Array
    values: Array
    response: Array
    randoms: Array
    mean_field: Array
    random_covariance: Array
    curl_covariance: Array
    image: Array
    has_curl: Array


@dataclass(frozen=True, eq=False)
class Stacker:
    """`template` is the transform that the last of the kernels is matched to."""

    catalogue: Catalogue
    weights: Array
    options: Stacking
    kernels: Kernels
    template: Array

    def __call__(
        self,
        maps: tuple[Array, Array | None],
        geometry: Geometry,
        analysis: Analysis,
        rows: Array,
        own: Array | bool = True,
        number: int = 0,
        progress: Progress | None = None,
    ) -> Measured:
        """`maps` are the Stokes maps and any cleaned one.

        `rows` of the catalogue are this patch's to measure, and its `own` pixels those for the random positions.
        """
        footprint, catalogue = analysis.footprint, self.catalogue
        points = np.transpose(catalogue_pixels(Catalogue(catalogue.ra[rows], catalogue.dec[rows]), geometry))
        clear = _clear(footprint, self.options.avoid)
        on_map, used = _under(footprint.seen, points), _under(clear, points)
        size, width = 2 * HALF_IMAGE + 1, len(self.kernels.rows)
        if not used.any() or not (allowed := np.argwhere(clear & own)).size:
            nothing = np.zeros((0, width), complex), np.zeros(0), np.array(0), np.zeros(width, complex)
            zeros = np.zeros((width, width))
            return Measured(
                rows[on_map], rows[:0], *nothing, zeros, zeros, np.zeros((size, size), complex), np.array(False)
            )

        rng, points, weights = (
            generator(self.options.seed, number, Stream.RANDOMS),
            points[used],
            self.weights[rows[used]],
        )
        count = np.clip(self.options.randoms * len(points), _FEWEST_RANDOMS, _MOST_RANDOMS)
        randoms = allowed[rng.integers(len(allowed), size=count)] + rng.uniform(-0.5, 0.5, (count, 2))
        solver, out, everywhere = solver_for(analysis), analysis.out, np.vstack([points, randoms])
        estimate, L = solver(*maps, progress=progress), np.arange(self.template.size)
        modes = (out.l**2 / 2 * (estimate.phi + (1j * estimate.curl() if estimate.curl else 0))).astype("F")
        below = np.minimum(np.round(out.l).astype(int), L.size)

        def on_band(kernel: Array) -> Array:
            return np.append(kernel, 0).astype("f")[below]

        values = np.transpose([at_points(out, on_band(row) * modes, everywhere) for row in self.kernels.rows])
        values, elsewhere = values[: len(points)], values[len(points) :]
        response = np.ones(len(points))
        if analysis.follows_depth:
            local, matched = solver.local(), on_band(self.kernels.rows[-1] * self.template)
            levels = np.sum(local.response * matched, axis=(1, 2)) / matched.sum()
            shares, pixels = local.levels.shares, np.round(points).astype(int)
            response = levels @ shares[:, pixels[:, 0] % shares.shape[1], pixels[:, 1] % shares.shape[2]]

        signed = np.append(weights, np.full(count, -weights.sum() / count))
        stacked = on_band(self.kernels.band) * modes * modes_of_points(out, signed, everywhere).conj()
        offsets = np.moveaxis(np.indices((size, size)) - HALF_IMAGE, 0, -1).reshape(-1, 2)
        image = at_points(out, stacked, offsets * self.options.radius / HALF_IMAGE / footprint.grid.pixel_arcmin)
        mean_field = elsewhere.mean(axis=0, dtype=complex)
        return Measured(
            on_map=rows[on_map],
            used=rows[used],
            values=values - mean_field,
            response=response,
            randoms=np.array(count),
            mean_field=mean_field,
            random_covariance=np.cov(elsewhere.real.T),
            curl_covariance=np.cov(elsewhere.imag.T),
            image=image.reshape(size, size),
            has_curl=np.array(estimate.curl is not None),
        )


def _clear(footprint: Footprint, arcmin: float) -> Array:
    """The pixels that have no masked one, and no edge, within this distance."""
    seen, pixel = footprint.seen, footprint.grid.pixel_arcmin
    if footprint.periodic and seen.all():
        return seen
    margin = int(arcmin / min(pixel)) + 1 if footprint.periodic else 1
    padded = np.pad(seen, margin, "wrap") if footprint.periodic else np.pad(seen, margin)
    return distance_transform_edt(padded, pixel)[margin:-margin, margin:-margin] > arcmin


def _under(mask: Array, points: Array) -> Array:
    pixels = np.round(np.nan_to_num(points, nan=-1).clip(-1, mask.shape)).astype(int)
    inside = np.asarray(((pixels >= 0) & (pixels < mask.shape)).all(axis=1))
    return inside & mask[tuple((pixels * inside[:, None]).T)]
