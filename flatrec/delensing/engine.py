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
from flatrec.reconstruct.observation import Observation
from flatrec.reconstruct.solvers import Progress, solver_for
from flatrec.sky.fields import E
from flatrec.sky.grid import Band


@dataclass(frozen=True)
class Modes:
    """The Wiener-filtered `phi` on `Engine.out`, the B `template` on `Engine.target`, and the `filtered` data."""

    phi: Array
    template: Array
    filtered: Fields
    convergence: Mapping[str, Array] | None


class Engine:
    """The set-up of a plan, with any solver. It shares the `filters` of the plan's analysis, if they are exact."""

    def __init__(self, plan: Plan, filters: Filters | None = None):
        self.plan, self._solver = plan, solver_for(plan.for_phi)
        analysis = plan.analysis
        if filters is None or filters.solves != self._solver.filters.solves:
            filters = self._solver.filters
        self.wiener = WienerFilter(filters, InverseCovariance(analysis.covariance, analysis.names[0].joint))
        self.out, self.target = analysis.out, Band(analysis.out.grid, plan.template.lmax_template)
        n0 = self._solver.theory.n0()
        self._internal, self._external, _ = combination(analysis.spectra, self.out.l, n0, plan.tracers)

    def __call__(
        self, observation: Observation, tracers: Sequence[Array] = (), progress: Progress | None = None
    ) -> Modes:
        if len(tracers) != len(self._external):
            raise InputError(
                f"There are spectra for {len(self._external)} tracer(s), but {len(tracers)} map(s). "
                "Give each a map (--tracer) and spectra (--tracer-spectra)."
            )
        external = [weight * self._tracer_modes(image) for weight, image in zip(self._external, tracers, strict=True)]
        filtered = self.wiener.filter(observation.maps)
        estimate = self._solver(observation, progress, filtered)
        phi = self._internal * estimate.phi + sum(external)
        if estimate.unlensed is None:
            template = gradient_template(self.wiener.band, self.wiener.sky(filtered)[E], self.out, phi, self.target)
        else:
            template = remapped_template(*estimate.unlensed, self.out, phi, self.target)
        return Modes(phi, template, filtered, estimate.convergence)

    def _tracer_modes(self, image: Array) -> Array:
        footprint = self.wiener.footprint
        if np.shape(image) != (shape := footprint.grid.shape):
            raise InputError(f"A tracer map has shape {np.shape(image)}, but the CMB has {shape}. Use its pixels.")
        seen = footprint.seen & np.isfinite(image)
        return self.out.analyse(footprint.pad(np.where(seen, image - np.mean(image[seen]), 0.0)))
