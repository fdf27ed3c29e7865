"""The Delenser: set up once for a patch, then called with maps."""

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from flatrec.campaigns.runner import Resources
from flatrec.debiasing.ensemble import require_enough
from flatrec.delensing.campaign import Calibration, DelensingCampaign
from flatrec.delensing.checks import PatchMeter, check_residual, check_same_masks, check_table, weights_of, within_bands
from flatrec.delensing.engine import Engine, Modes
from flatrec.delensing.forecast import DelensingForecast
from flatrec.delensing.plan import Plan
from flatrec.delensing.result import Delensing
from flatrec.delensing.spectra import BSpectra, Meters, calibrated
from flatrec.delensing.tracers import Tracers
from flatrec.errors import InputError
from flatrec.io.options import read_options
from flatrec.lazy import Lazy
from flatrec.options.analysis import LMAX_TEMPLATE, Template
from flatrec.options.commands import DELENSER
from flatrec.options.kinds import FilePath, Images, Value
from flatrec.options.simulations import MonteCarlo
from flatrec.quadratic.filters import Filters
from flatrec.reconstruct.observation import Observation
from flatrec.reconstruct.reconstructor import Reconstructor
from flatrec.reconstruct.solvers import Progress
from flatrec.report.page import About
from flatrec.report.picture import Picture
from flatrec.sky.fields import B
from flatrec.tracers.reading import read_tracers
from flatrec.tracers.tracer import Tracer


class Delenser:
    """Makes a template of the lensing B modes, with the estimator and on the patch of a `Reconstructor`.

    lmax_template: the last multipole of B that is delensed.
    exclude_b: whether those B modes stay out of φ. Without that the result is biased: see docs/delensing.md.
    tracers: the spectra of external maps, to be combined with the internal φ.
    sims, seed: with this many simulations, the mean field is taken out of φ, the B spectra are calibrated, and r
        is measured. They are run once, at the first call, and serve every later one.
    more: the other options of `flatrec delens`.
    The rest is as in `validate`.
    """

    def __init__(
        self,
        reconstructor: Reconstructor,
        *,
        lmax_template: int = LMAX_TEMPLATE,
        exclude_b: bool = True,
        tracers: Tracers | None = None,
        sims: int | None = None,
        seed: int = 0,
        folder: FilePath | None = None,
        overwrite: bool = False,
        workers: int | None = None,
        executor: Executor | None = None,
        **more: Value,
    ):
        given: dict = {"lmax_template": lmax_template, "exclude_b": exclude_b, "sims": sims, "seed": seed, **more}
        given = read_options(None, DELENSER, given)
        self._route = route = reconstructor.route
        plan, draw = Plan(route.analysis, Template.take(given), tracers), MonteCarlo.take(given)
        self._runs = None if sims is None else Runs(draw, Resources(workers, executor), folder, overwrite)
        self._setup = Setup(plan, self._runs, route.first.filters)

    @property
    def forecast(self) -> DelensingForecast:
        """For this patch's depth, as if it had no edges."""
        return self._setup.plan.forecast

    def __call__(
        self,
        maps: Images,
        *,
        tracers: Sequence[Images] = (),
        tracer_masks: Sequence[Images] = (),
        progress: Progress | None = None,
    ) -> Delensing:
        """From (Q, U) or (T, Q, U), as `Reconstructor` takes them. Tracers and their masks are as in `bandpowers`."""
        observation, plan = self._route.observe([maps]), self._setup.given
        if observation.stokes != plan.analysis.covariance.stokes:
            self._setup = Setup(replace(plan, analysis=self._route.analysis_of(observation)), self._runs)
        return self._setup(observation, tracers, tracer_masks, progress)


class Runs(NamedTuple):
    """Which simulations calibrate, where they run, and where they are kept."""

    draw: MonteCarlo
    resources: Resources
    folder: FilePath | None
    overwrite: bool


class Setup:
    """All that the delensing of any maps by one plan shares."""

    def __init__(self, plan: Plan, runs: Runs | None = None, filters: Filters | None = None):
        self.given, self._runs, self._filters = plan, runs, filters
        self._follow(plan)
        if runs is not None:
            require_enough(runs.draw)
            if not plan.measures_b:
                raise InputError("B is used only above lmax_template, so there is nothing to calibrate. Lower lmin_b.")

    def __call__(
        self, observation: Observation, sources: Iterable[Images], masks: Sequence[Images], progress: Progress | None
    ) -> Delensing:
        tracers = read_tracers(list(sources), masks, observation.place, observation.footprint.seen)
        self._engine.require_tracers([tracer.values for tracer in tracers])
        plan = within_bands(self.given, tracers)
        if repr(plan.tracers) != repr(self.plan.tracers):
            self._follow(plan)
        if self._runs is not None and self._calibration is None:
            self._calibrate(self._runs, tracers, progress)
        elif self._calibration is not None:
            check_same_masks(tracers, self._simulated_tracers)
        if tracers:
            meter = PatchMeter(self._engine, weights_of(tracers))
            tracers = meter.in_units_of_table(tracers)
        images = [tracer.for_delensing() for tracer in tracers]
        modes = self._engine(observation, images, progress)
        if tracers:
            simulated = self._calibration.tracer_sums if self._calibration else None
            check_table(tracers, meter(images, modes.estimate), simulated)
        return _result(self._engine, observation.with_tracers(tracers), modes, self._meters, self._calibration, tracers)

    def _follow(self, plan: Plan) -> None:
        self.plan = plan
        self._engine = Engine(plan, self._filters)
        self._meters = Lazy(partial(Meters, plan))
        self._calibration: Calibration | None = None

    def _calibrate(self, runs: Runs, tracers: Sequence[Tracer], progress: Progress | None) -> None:
        campaign = DelensingCampaign(self.plan, runs.draw, weights_of(tracers))
        resources = replace(runs.resources, progress=progress)
        calibration = campaign.run(resources, runs.folder, overwrite=runs.overwrite)
        if calibration.plan.settings != self.plan.settings:  # the campaign was begun with other choices
            self._follow(calibration.plan)
        self._calibration = calibration
        self._simulated_tracers: Sequence[Tracer] = tracers
        self._engine.mean_field = calibration.mean_field


def _result(
    engine: Engine,
    observation: Observation,
    modes: Modes,
    meters: Lazy[Meters],
    calibration: Calibration | None,
    tracers: Sequence[Tracer],
) -> Delensing:
    """The parts that are left for later hold the filter, but not the solver."""
    plan, wiener, out, target = engine.plan, engine.wiener, engine.out, engine.target
    footprint, template = wiener.footprint, wiener.observed_b(target, modes.template)
    observed = np.where(footprint.seen, observation.maps, 0.0)
    maps = {
        "wiener": Lazy(lambda: footprint.crop(out.synthesise(modes.phi))),
        "template": Lazy.of(template),
        "delensed": Lazy(lambda: (observed[-2:] - template) * footprint.seen),
        "remapped": Lazy(lambda: (observed + wiener.unlensing(modes.filtered, out, modes.phi)) * footprint.seen),
    }

    def picture() -> Picture:
        b = target.take(wiener.sky(modes.filtered)[B]) * target.inside
        shown = footprint.crop(target.synthesise(np.stack([b, modes.template])))
        images = dict(zip(("observed B, Wiener-filtered", "template"), shown, strict=True))
        return Picture.showing(images, footprint.seen, footprint.grid.pixel_arcmin, observation.place.header)

    def about() -> About:
        lead, settings = plan.forecast.about.lead, calibration.settings if calibration else plan.settings
        if fitted is not None:
            lead = "r = {:.4f} ± {:.4f}, against {:.4f} ± {:.4f} with no delensing. ".format(*fitted) + lead
        if not footprint.whole:
            lead += " More is left near edges and holes."
            if calibration is None and modes.convergence is None:
                lead += " The mean field is still in φ; --sims N subtracts it."
        if not plan.template.exclude_b:
            lead += " These B modes were used in φ, so the measured residual and any tensors are biased low."
        notes = (
            observation.describe(),
            *observation.notes,
            plan.analysis.covariance.describe(),
            *plan.for_phi.notes[1:],
        )
        return About(f"Delensing of {name}", lead, observation.settings | settings, notes, observation.inputs)

    def measured() -> BSpectra:
        found = meters().spectra(meters().measure(observed, template))
        if calibration is None:
            check_residual(plan, found, meters().after, tracers)
        return found

    spectra = Lazy(measured) if plan.measures_b else None
    name, fitted = observation.name, None
    if spectra is not None and calibration is not None:
        corrected, fitted = calibrated(spectra(), calibration.samples)
        check_residual(plan, corrected, meters().after, tracers)
        spectra = Lazy.of(corrected)
    share = Lazy(lambda: plan.forecast.share(0, target.lmax))
    residual = Lazy(lambda: spectra().residual) if spectra else None
    return Delensing(
        maps, observation.place, Lazy(about), share, residual, spectra, fitted, Lazy(picture), modes.convergence
    )
