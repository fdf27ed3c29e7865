"""The Delenser: set up once for a patch, then called with maps."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

import numpy as np

from flatrec.arrays import Array
from flatrec.delensing.engine import Engine
from flatrec.delensing.forecast import DelensingForecast
from flatrec.delensing.plan import Plan
from flatrec.delensing.residual import residual
from flatrec.delensing.result import Delensing
from flatrec.delensing.tracers import Tracers
from flatrec.errors import InputError
from flatrec.instrument.coverage import files_in
from flatrec.io.maps import read_scalar
from flatrec.io.options import read_options
from flatrec.io.place import Place
from flatrec.lazy import Lazy
from flatrec.options.analysis import LMAX_TEMPLATE, Template
from flatrec.options.kinds import Images, Value
from flatrec.reconstruct.observation import Observation
from flatrec.reconstruct.reconstructor import Reconstructor
from flatrec.reconstruct.solvers import Progress
from flatrec.report.page import About
from flatrec.report.picture import Picture
from flatrec.sky.fields import B


class Delenser:
    """Makes a template of the lensing B modes, with the estimator and on the patch of a `Reconstructor`.

    lmax_template: the last multipole of B that is delensed.
    exclude_b: whether those B modes stay out of φ. Without that the result is biased: see docs/delensing.md.
    tracers: the spectra of external maps, to be combined with the internal φ.
    more: the other options of `flatrec delens` for the template.
    """

    def __init__(
        self,
        reconstructor: Reconstructor,
        *,
        lmax_template: int = LMAX_TEMPLATE,
        exclude_b: bool = True,
        tracers: Tracers | None = None,
        **more: Value,
    ):
        given = read_options(
            None, Template.declared(), {"lmax_template": lmax_template, "exclude_b": exclude_b, **more}
        )
        self._route = route = reconstructor.route
        self._engine = Engine(Plan(route.analysis, Template.take(given), tracers), route.first.filters)

    @property
    def forecast(self) -> DelensingForecast:
        """For a whole sky of this patch's mean depth."""
        return self._engine.plan.forecast

    def __call__(self, maps: Images, *, tracers: Sequence[Images] = (), progress: Progress | None = None) -> Delensing:
        """From (Q, U) or (T, Q, U), as `Reconstructor` takes them, and a map (ny, nx) for each tracer."""
        observation, plan = self._route.observe([maps]), self._engine.plan
        if observation.stokes != plan.analysis.covariance.stokes:
            self._engine = Engine(replace(plan, analysis=self._route.analysis_of(observation)))
        return delens(self._engine, observation, tracers, progress)


def delens(engine: Engine, observation: Observation, tracers: Iterable[Images], progress: Progress | None) -> Delensing:
    """The parts of the result that are left for later hold the filter, but not the solver."""
    tracers = list(tracers)
    modes = engine(observation, [_tracer_map(image, observation.place) for image in tracers], progress)
    plan, wiener, out, target, footprint = (
        engine.plan,
        engine.wiener,
        engine.out,
        engine.target,
        engine.wiener.footprint,
    )
    observed = np.nan_to_num(observation.maps.astype(float), posinf=0, neginf=0)
    template, delensed = wiener.observed_b(target, modes.template), observed.copy()
    delensed[-2:] -= template
    maps = {
        "wiener": Lazy(lambda: footprint.crop(out.synthesise(modes.phi))),
        "template": Lazy.of(template),
        "delensed": Lazy(lambda: delensed[-2:] * footprint.seen),
        "remapped": Lazy(lambda: (observed + wiener.unlensing(modes.filtered, out, modes.phi)) * footprint.seen),
    }

    def picture() -> Picture:
        b = target.take(wiener.sky(modes.filtered)[B]) * target.inside
        shown = footprint.crop(target.synthesise(np.stack([b, modes.template])))
        images = dict(zip(("observed B, Wiener-filtered", "template"), shown, strict=True))
        return Picture.showing(images, footprint.seen, footprint.grid.pixel_arcmin)

    def about() -> About:
        lead = plan.forecast.about.lead
        if not plan.template.exclude_b:
            lead += " These B modes were used in φ, so the measured residual and any tensors are biased low."
        notes = (observation.describe(), *observation.notes, plan.analysis.covariance.describe())
        inputs = (*observation.inputs, *(Path(path) for tracer in tracers for path in files_in(tracer)))
        return About(
            f"Delensing of {observation.name}", lead, {"maps": observation.name, **plan.settings}, notes, inputs
        )

    share, spectrum = Lazy(lambda: plan.forecast.share(0, target.lmax)), None
    if plan.analysis.experiment.range(B)[0] < target.lmax:
        spectrum = Lazy(lambda: residual(wiener, plan.forecast, modes.filtered, delensed))
    return Delensing(maps, observation.place, Lazy(about), share, spectrum, Lazy(picture), modes.convergence)


def _tracer_map(image: Images, place: Place) -> Array:
    """With NaN where it has no data: a zero there would be a deep hole in a tracer whose mean is not zero."""
    if place.header is not None:
        return read_scalar(cast(Array, image), place.header, missing=np.nan)
    if files_in(image):
        raise InputError(
            "A tracer file needs the CMB's place on the sky. Give the CMB as a file too, or both as arrays."
        )
    return np.ma.filled(np.ma.asarray(image, float), np.nan)
