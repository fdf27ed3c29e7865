"""One flat patch that is set up once and then given maps, as `Reconstructor`, `Delenser` and `bandpowers` share it."""

from collections.abc import Sequence
from dataclasses import replace

from flatrec.observation.checks import diagnosis_of
from flatrec.observation.dataset import Dataset
from flatrec.observation.image import on_patch
from flatrec.observation.observation import Reader
from flatrec.observation.opening import require_second_maps
from flatrec.observation.plausibility import warn_of
from flatrec.options.kinds import Images
from flatrec.options.maps import Corrections, Reading
from flatrec.sky.fields import T
from flatrec.solvers.analysis import Analysis
from flatrec.solvers.solver import Solver, solver_for


class PatchSetup:
    """Reads maps onto an analysis's footprint, checks the first of them, and keeps a solver for their fields.

    notes: on how the footprint was made, for every result.
    """

    def __init__(
        self, analysis: Analysis, reading: Reading | None, corrections: Corrections, notes: Sequence[str] = ()
    ):
        self.analysis, self._reading, self._notes = analysis, reading, tuple(notes)
        self._reader = Reader(reading, analysis.footprint, analysis.stokes, corrections)
        self.first_solver = self.last_solver = solver_for(analysis)
        self._solvers = {analysis.covariance.stokes: self.first_solver}
        self._checked = False

    def open(self, versions: Sequence[Images], cleaned: Sequence[Images] = (), *, as_solved: bool = False) -> Dataset:
        """`versions` holds the maps, or each of their splits. With `as_solved` it has `last_solver`'s own analysis."""
        require_second_maps(self.analysis.names[0], len(versions), len(cleaned))
        observation = self._reader(versions, cleaned)
        observation = replace(observation, origin=observation.origin.noting(*self._notes))
        if observation.stokes == "qu" and T in self.analysis.covariance.fields:
            observation.footprint.require_ivar_of_p()
        analysis = replace(self.analysis, stokes=observation.stokes)
        if as_solved:
            analysis = self._solver_for(analysis).analysis
        dataset = on_patch(observation, analysis, self._reading)
        if not self._checked:
            warn_of(diagnosis_of(dataset, 0, analysis, observation.maps).findings, refuse=False)
            self._checked = True
        return replace(dataset, checked=True)

    def _solver_for(self, analysis: Analysis) -> Solver:
        stokes = str(analysis.stokes)
        if stokes not in self._solvers:
            self._solvers[stokes] = solver_for(analysis)
        self.last_solver = self._solvers[stokes]
        return self.last_solver
