"""What each kind of solver can do. The rest of flatrec asks this, and never which solver it has."""

from typing import NamedTuple

from flatrec.options.analysis import ITERATIONS
from flatrec.options.names import GMV, MAP, Name


class Abilities(NamedTuple):
    """bilinear: an estimate can have another map in each leg, as RDN0 and the cross-only spectrum need.
    removes_mean_field: by itself, from the model of the noise.
    tapers: it can do without the exact filter.
    knows_local_response: at each depth, and not only at the mean one.
    iterations: the most that it takes unless it is told otherwise; None if it has one step.
    quadratic_twin: the estimator whose noise it has, on a sky with only the lensing that it leaves.
    """

    bilinear: bool
    removes_mean_field: bool
    tapers: bool
    knows_local_response: bool
    iterations: int | None
    quadratic_twin: Name | None


QUADRATIC = Abilities(
    bilinear=True,
    removes_mean_field=False,
    tapers=True,
    knows_local_response=True,
    iterations=None,
    quadratic_twin=None,
)
MAXIMUM_A_POSTERIORI = Abilities(
    bilinear=False,
    removes_mean_field=True,
    tapers=False,
    knows_local_response=False,
    iterations=ITERATIONS,
    quadratic_twin=GMV,
)


def abilities_of(*names: Name) -> Abilities:
    """Of the solver that these estimators need."""
    return MAXIMUM_A_POSTERIORI if any(name.base == MAP for name in names) else QUADRATIC


def as_quadratic(name: Name) -> Name:
    """The estimator itself, or its quadratic twin."""
    return abilities_of(name).quadratic_twin or name
