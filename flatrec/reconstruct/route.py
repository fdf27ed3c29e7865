"""The route from a user's maps to a solver, which `Reconstructor`, `Delenser` and `bandpowers` share."""

from collections.abc import Sequence
from dataclasses import replace

from flatrec.options.kinds import Images
from flatrec.options.maps import Corrections, Reading
from flatrec.reconstruct.analysis import Analysis
from flatrec.reconstruct.checks import diagnosis_of
from flatrec.reconstruct.observation import Observation, Reader
from flatrec.reconstruct.plausibility import warn_of
from flatrec.reconstruct.solvers import Solver, require_estimable, solver_for
from flatrec.sky.fields import T


class Route:
    """Reads maps onto an analysis's footprint, checks the first of them, and keeps a solver for their fields."""

    def __init__(
        self, analysis: Analysis, reading: Reading | None, corrections: Corrections, notes: Sequence[str] = ()
    ):
        self._notes = tuple(notes)  # on the footprint, such as which sources are masked
        self.analysis, self.reader = analysis, Reader(reading, analysis.footprint, analysis.stokes, corrections)
        self.first = self.solver = solver_for(analysis)
        """The solver of the analysis as it was given, and that of the last maps."""
        self._solvers, self._checked = {analysis.covariance.stokes: self.solver}, False

    def observe(self, versions: Sequence[Images], cleaned: Images | None = None) -> Observation:
        """`versions` holds the maps, or each of their splits."""
        observation = self.reader(versions, cleaned)
        observation = replace(observation, notes=(*observation.notes, *self._notes))
        if observation.stokes == "qu" and T in self.analysis.covariance.fields:
            observation.footprint.require_ivar_of_p()
        require_estimable(observation, self.analysis.names[0])
        if not self._checked:
            warn_of(diagnosis_of(observation, self.analysis_of(observation)).findings, refuse=False)
            self._checked = True
        return observation

    def analysis_of(self, observation: Observation) -> Analysis:
        return replace(self.analysis, stokes=observation.stokes)

    def solver_of(self, observation: Observation) -> Solver:
        if observation.stokes not in self._solvers:
            self._solvers[observation.stokes] = solver_for(self.analysis_of(observation))
        self.solver = self._solvers[observation.stokes]
        return self.solver
