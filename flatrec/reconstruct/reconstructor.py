"""The Reconstructor: set up once for a patch, then called with maps."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, NoReturn, Self

import numpy as np

from flatrec.arrays import Array
from flatrec.biases.curves import NoiseCurves, azimuthal_n0, curves_of
from flatrec.errors import InputError
from flatrec.estimators.catalogue import EstimatorOptions
from flatrec.estimators.names import is_map, parse
from flatrec.filtering.model import STOKES, select_stokes
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.footprint import Footprint
from flatrec.reconstruct.analysis import Analysis
from flatrec.reconstruct.pipeline import Method, Pipeline
from flatrec.reconstruct.plausibility import check_maps
from flatrec.reconstruct.posterior import ITERATIONS, MapEstimator
from flatrec.reconstruct.result import Lensing, wiener_gain
from flatrec.sky.fields import T
from flatrec.sky.grid import Grid
from flatrec.sky.spectra import Spectra

if TYPE_CHECKING:
    from flatrec.io.geometry import Geometry
    from flatrec.reconstruct.data import Reader


class ModeNoise(NamedTuple):
    """`n0` as raw C^φφ for each mode (ly, lx), with lx toward +RA; infinite where there is no estimate."""

    lx: Array
    ly: Array
    n0: Array


class Reconstructor:
    """Estimates the lensing potential from maps on one grid. An instance serves one thread at a time.

    estimator, harden, weights, options: which estimator; see docs/estimators.md.
    iterations: the most that the estimator "map" may take, by default 50; see docs/map-estimate.md.
    mask: (ny, nx), positive where there are data.
    ivar: the inverse variance of each pixel in µK⁻², which sets the level of the noise: one map, or (T, P).
    periodic: False for a cut-out, whose opposite edges do not join.
    filter: "cutsky" is the exact inverse covariance, by conjugate gradients in at most `max_steps`; "taper"
        apodizes edges and holes over `taper_arcmin` (60, or 15 with holes);
        "auto" is the first with a mask or ivar, else the second.
    fields: "t", "qu" or "tqu", to use just these of the maps. By default all that they hold are used.
    lmax_phi: the last L of the estimate; by default the experiment's largest lmax.
    precision: "double" or "single".
    """

    def __init__(
        self,
        grid: Grid,
        spectra: Spectra,
        experiment: Experiment,
        estimator: str = "gmv",
        *,
        harden: str | Iterable[str] = (),
        weights: str = "gradient",
        options: EstimatorOptions | None = None,
        mask: Array | None = None,
        ivar: Array | None = None,
        periodic: bool = True,
        filter: str = "auto",
        taper_arcmin: float | None = None,
        max_steps: int = 1000,
        fields: str | None = None,
        lmax_phi: int | None = None,
        iterations: int | None = None,
        precision: str = "double",
        threads: int = 1,
    ):
        method = Method(
            lmax_phi=lmax_phi,
            filter=filter,
            taper_arcmin=taper_arcmin,
            max_steps=max_steps,
            precision=precision,
            threads=threads,
        )
        self._iterative = is_map(estimator, harden)
        self._iterations = ITERATIONS if self._iterative and iterations is None else iterations
        if iterations is not None and not self._iterative:
            raise InputError(f"{estimator} does not iterate. Leave out iterations, or use the estimator map.")
        footprint = Footprint(grid, mask, ivar, periodic)
        names = ("gmv" if self._iterative else str(parse(estimator, harden)),)
        self.grid, self._fields = grid, fields
        self._analysis = Analysis(
            footprint, spectra, experiment, names, fields, weights, options or EstimatorOptions(), method
        )
        self._pipelines: dict[str, Pipeline] = {}
        self._posteriors: dict[str, MapEstimator] = {}
        self._set_up(self._analysis)
        self._curls: dict[Pipeline, Pipeline] = {}
        self._reader: Reader | None = None
        self._checked = False

    @classmethod
    def for_map(
        cls,
        maps: Any,
        spectra: Spectra,
        experiment: Experiment,
        estimator: str = "gmv",
        *,
        unit: str | None = None,
        convention: str | None = None,
        pixel_arcmin: float | tuple[float, float] | None = None,
        region: tuple[float, float, float, float] | None = None,
        periodic: bool = False,
        mask: Any = None,
        ivar: Any = None,
        **settings: Any,
    ) -> Self:
        """For FITS files, a pixell ndmap or a masked array: the grid, fields and missing pixels are theirs.

        `unit` ("K", "mK", "uK", "dT/T") and `convention` ("cosmo", "iau") hold for all the maps that it is
        then called with. `region` is (ra_min, ra_max, dec_min, dec_max) in degrees. `mask` and `ivar` may be files.
        """
        from flatrec.reconstruct.data import Reader, footprint_of

        reader = Reader(unit=unit, convention=convention, pixel_arcmin=pixel_arcmin, periodic=periodic, region=region)
        read = reader(maps)
        footprint = footprint_of(read.geometry, [read], mask=mask, ivar=ivar)
        settings |= {"mask": footprint.mask, "ivar": footprint.ivar, "periodic": footprint.periodic}
        self = cls(footprint.grid, spectra, experiment, estimator, **{"fields": STOKES[len(read.data)]} | settings)
        self._reader = reader
        return self

    def __call__(
        self, maps: Any, *, cleaned: Any = None, progress: Callable[[int, int], None] | None = None
    ) -> Lensing:
        """Reconstruct from T (ny, nx), from (Q, U), or from (T, Q, U), in µK and with the beam in them.

        Files and pixell maps are taken too. `cleaned` is the second temperature map of a `+cleaned` estimator.
        The first maps are compared with the model, with a warning if their unit or the sign of U looks wrong.
        The estimator "map" calls `progress`(done, most) after each iteration; the two are equal at the last.
        """
        data, geometry = self._data(maps)
        analysis = self._analysis_of(data)
        if cleaned is not None and not parse(analysis.names[0]).cleaned:
            raise InputError("This estimator takes no cleaned map. Use a quadratic one whose name ends in +cleaned.")
        self._set_up(analysis)
        if self._iterative:
            estimate = self._posteriors[STOKES[len(data)]](data, progress=progress)
            return self._result(
                estimate.normalised,
                geometry,
                wiener=lambda: estimate.phi,
                curl=self._no_curl,
                convergence=estimate.record,
            )
        pipeline = self._pipelines[STOKES[len(data)]]
        filtered = pipeline.filter(data, None if cleaned is None else self._canonical(cleaned)[0][0])
        (modes,), (estimator,) = pipeline.quadratic(filtered), pipeline.estimators
        return self._result(
            modes,
            geometry,
            wiener=lambda: modes * wiener_gain(analysis.spectra, pipeline.out, pipeline.n0(estimator)),
            curl=lambda: self._curl(pipeline).quadratic(filtered)[0],
        )

    def noise(self) -> ModeNoise:
        """The analytic N0 on this grid's own modes, at the mean depth and as if nothing were masked.

        It is for the fields of the last maps, if there have been any. For the estimator "map" it is the iterated N0.
        """
        if self._iterative:
            n0 = self._posteriors[self._stokes].n0
        else:
            pipeline = self._pipelines[self._stokes]
            n0 = pipeline.n0(pipeline.estimators[0])
        out = replace(self._analysis, stokes=self._stokes).out
        return ModeNoise(out.lx[0].copy(), out.ly[:, 0].copy(), n0.copy())

    def _curves(self) -> NoiseCurves:
        """N0 at every integer L, with the curl's where there is one."""
        analysis = self._analysis
        L = np.arange(2, analysis.lmax_phi + 1)
        if not self._iterative:
            return curves_of(analysis.estimators(curl=True), analysis.spectra, L)
        return NoiseCurves(L, analysis.spectra.phi.cut(L), {"map": azimuthal_n0(analysis.out, self.noise().n0, L)}, {})

    def _set_up(self, analysis: Analysis) -> None:
        self._stokes = stokes = STOKES[len(analysis.covariance.fields)]
        if self._iterations is not None and stokes not in self._posteriors:
            self._posteriors[stokes] = MapEstimator(analysis, iterations=self._iterations)
        elif not self._iterative and stokes not in self._pipelines:
            self._pipelines[stokes] = analysis.pipeline()

    def _analysis_of(self, data: Array) -> Analysis:
        analysis = replace(self._analysis, stokes=STOKES[len(data)])
        if not self._checked:
            check_maps(data, analysis.footprint, analysis.covariance, refuse=False)
            self._checked = True
        return analysis

    def _data(self, maps: Any) -> "tuple[Array, Geometry | None]":
        """`_canonical`, with only the fields that are to be used."""
        data, geometry = self._canonical(maps)
        used = data if self._fields is None else select_stokes(data, self._fields)
        if len(used) == 2 and (len(data) == 3 or T in self._analysis.covariance.fields):
            self._analysis.footprint.require_ivar_of_p()
        return used, geometry

    def _canonical(self, maps: Any) -> "tuple[Array, Geometry | None]":
        """Maps (n, ny, nx) in flatrec's conventions, and the geometry that they came in."""
        if self._reader is None and type(maps) is not np.ndarray and not _plain_list(maps):
            from flatrec.reconstruct.data import Reader, is_files

            placed = is_files(maps) or hasattr(maps, "wcs")
            pixel = None if placed else self.grid.pixel_arcmin
            return self._read(Reader(pixel_arcmin=pixel, periodic=self._analysis.footprint.periodic), maps)
        if self._reader is not None:
            return self._read(self._reader, maps)
        data = np.asarray(maps)
        if data.dtype.kind not in "iuf" or data.shape not in [(*n, *self.grid.shape) for n in ((), (1,), (2,), (3,))]:
            raise InputError(
                f"The maps are {data.dtype} of shape {data.shape}. Give real T, (Q, U) or (T, Q, U), "
                f"each of the grid's shape {self.grid.shape}."
            )
        return data.reshape(-1, *self.grid.shape), None

    def _read(self, reader: "Reader", maps: Any) -> "tuple[Array, Geometry]":
        from flatrec.reconstruct.data import require_same_pixels

        read = reader(maps)
        require_same_pixels(read.geometry, self.grid, "The map")
        return read.data, read.geometry

    def _result(self, modes: Array, geometry: "Geometry | None", **parts: Any) -> Lensing:
        analysis = self._analysis
        out = analysis.out

        def to_map(values: Array) -> Array:
            image = analysis.footprint.crop(out.synthesise(values, threads=analysis.method.threads))
            return image if geometry is None else geometry.layout.to_file(image)

        return Lensing(out, modes, to_map=to_map, **parts)

    def _curl(self, pipeline: Pipeline) -> Pipeline:
        (estimator,) = pipeline.estimators
        if not estimator.has_curl:
            self._no_curl()
        if pipeline not in self._curls:
            self._curls[pipeline] = pipeline.with_estimators([estimator.curl()])
        return self._curls[pipeline]

    def _no_curl(self) -> NoReturn:
        name = "map" if self._iterative else self._analysis.names[0]
        raise InputError(f"The estimator {name} has no curl twin. Use gmv for the null test.")


def _plain_list(maps: Any) -> bool:
    return isinstance(maps, list | tuple) and all(type(image) in (np.ndarray, list, tuple) for image in maps)
