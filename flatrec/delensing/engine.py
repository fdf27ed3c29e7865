"""From an observation to φ and the B template, as modes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from flatrec.arrays import Array
from flatrec.delensing.plan import Plan
from flatrec.delensing.template import gradient_template, remapped_template
from flatrec.delensing.tracers import combination
from flatrec.delensing.wiener import WienerFilter
from flatrec.errors import InputError
from flatrec.filtering.fourier import Fields
from flatrec.filtering.model import InverseCovariance
from flatrec.quadratic.filters import Filters
from flatrec.reconstruct.estimate import Estimate
from flatrec.reconstruct.observation import Observation
from flatrec.reconstruct.solvers import Progress, solver_for
from flatrec.sky.fields import E
from flatrec.sky.grid import Band


@dataclass(frozen=True)
class Modes:
    """The Wiener-filtered `phi` on `Engine.out`, the B `template` on `Engine.target`, and the `filtered` data.

    estimate: the solver's own φ, less its mean field.
    """

    phi: Array
    template: Array
    filtered: Fields
    convergence: Mapping[str, Array] | None
    estimate: Array


class Engine:
    """The set-up of a plan, with any solver.

    filters: those of the plan's analysis, which it shares if they are the ones it needs.
    mean_field: of the solver's estimates, as modes.
    """

    def __init__(self, plan: Plan, filters: Filters | None = None, mean_field: Array | float = 0.0):
        self.plan, self._solver, self.mean_field = plan, solver_for(plan.for_phi), mean_field
        analysis, own = plan.analysis, self._solver.filters
        if filters is None or filters.layout != own.layout:
            filters = own
        self.wiener = WienerFilter(filters, InverseCovariance(analysis.covariance, analysis.names[0].joint))
        self.out, self.local = plan.for_phi.out, self._solver.local()
        self.target = Band(self.out.grid, plan.template.lmax_template)
        # With no estimate, the tracers give a first guess of φ, and leave this much of its power unknown.
        _, self._external, known = combination(analysis.spectra, self.out.l, np.array(np.inf), plan.tracers)
        self._unknown = analysis.spectra.phi.cut(self.out.l) * (1 - known)

    def __call__(
        self, observation: Observation, tracers: Sequence[Array] | Array = (), progress: Progress | None = None
    ) -> Modes:
        self.require_tracers(tracers)
        guess = sum(weight * self._tracer_modes(image) for weight, image in zip(self._external, tracers, strict=True))
        estimate, filtered = self.estimate(observation, progress)
        internal = estimate.phi - self.mean_field
        phi = self.local.wiener(internal, self._unknown, guess)
        if estimate.unlensed is None:
            template = gradient_template(self.wiener.band, self.wiener.sky(filtered)[E], self.out, phi, self.target)
        else:
            template = remapped_template(*estimate.unlensed, self.out, phi, self.target)
        return Modes(phi, template, filtered, estimate.convergence, internal)

    def require_tracers(self, tracers: Sequence[Array] | Array) -> None:
        if len(tracers) != len(self._external):
            raise InputError(
                f"There are spectra for {len(self._external)} tracer(s), but {len(tracers)} map(s). "
                "Give each a map (--tracer) and spectra (--tracer-spectra)."
            )
        for image in tracers:
            if np.shape(image) != (shape := self.wiener.footprint.grid.shape):
                raise InputError(f"A tracer map has shape {np.shape(image)}, but the CMB has {shape}. Use its pixels.")

    def estimate(self, observation: Observation, progress: Progress | None = None) -> tuple[Estimate, Fields]:
        """The solver's own, and the filtered maps."""
        filtered = self.wiener.filter(observation.maps)
        return self._solver(observation, progress, filtered), filtered

    def _tracer_modes(self, image: Array) -> Array:
        footprint = self.wiener.footprint
        seen = footprint.seen & np.isfinite(image)
        return self.out.analyse(footprint.pad(np.where(seen, image - np.mean(image[seen]), 0.0)))
