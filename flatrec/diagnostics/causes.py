"""Which faults explain the bands: the fewest that do, chosen by χ²."""

import numpy as np

from flatrec.arrays import Array
from flatrec.diagnostics.likelihood import Likelihood, Solution
from flatrec.sky.fields import B, E, T

SIGNIFICANT = 20.0
"""The fall in χ² that a cause must bring: 4.5σ, since a dozen are tried on every map."""

_MOST_CAUSES = 4
_ALIKE = ({"gain", "scale"}, {"noise", "noise_t"}, {"noise", "noise_p"})


def _both_ways(*sizes: float) -> Array:
    return np.array([0, *sizes, *(-size for size in sizes)])


def trial_values(likelihood: Likelihood) -> dict[str, Array]:
    """The parameters that these maps bear on, with values from which to start a fit."""
    has_t, has_p = likelihood.bands.used[:, T].any(), likelihood.bands.used[:, [E, B]].any()
    gains = _both_ways(0.1, 0.25, 0.5, 1, 2, 4, 7, 14)
    noises = _both_ways(0.3, 0.7, 1.5, 3, 5, 7, 9, 12, 16, 22)
    knees = np.arcsinh(np.geomspace(0.1, 1e6, 12))
    trials = {"beam": _both_ways(0.1, 0.3, 0.6, 1, 2, 4, 8)}
    if has_t:
        trials |= {"gain": gains, "scale": gains, "noise_t": noises, "knee_t": knees}
    if has_p:
        # Only T tells E from −E.
        angles = np.radians(np.arange(-80, 91, 10.0) if has_t else np.arange(-40, 46, 10.0))
        trials |= {"efficiency": gains[abs(gains) < 8], "angle": angles, "noise_p": noises, "knee_p": knees}
    return trials | ({"noise": noises} if has_t and has_p else {})


def explain(likelihood: Likelihood) -> tuple[Solution, Solution, Solution]:
    """The fits of no fault, of the significant faults, and of all the instrument's usual numbers at once."""
    trials = trial_values(likelihood)
    best = null = likelihood.fit({}, False)
    joint = _joint(likelihood, null, trials)
    # The joint fit has tried every small fault; these scans try the others.
    others = [(name, False) for name in ("angle", "knee_t", "knee_p")] + [("angle", True)]
    least = min(likelihood.scan(null, name, trials[name], flip)[1] for name, flip in others if name in trials)
    if null.chi2 - joint.chi2 < SIGNIFICANT and null.chi2 - least < SIGNIFICANT / 4 and not misfit(likelihood, null):
        return null, null, joint
    steps = []
    for _ in range(_MOST_CAUSES + 1):
        better = _pruned(likelihood, min(_extensions(likelihood, best, trials), key=_cost, default=best))
        if not _cost(better) < _cost(best) - 0.1 or _causes(better) > _MOST_CAUSES:
            break
        steps.append(best := better)
    if steps and misfit(likelihood, best):
        # The later causes only patch up a model that is wrong in some other way.
        best = steps[0]
    return null, best, joint if best is null else _joint(likelihood, best, trials)


def misfit(likelihood: Likelihood, solution: Solution) -> bool:
    """Whether χ² is far beyond both chance and what small faults of the model could give."""
    return solution.chi2 > 2 * likelihood.freedom + 60


def _causes(solution: Solution) -> int:
    return len(solution.values) + solution.flip


def _cost(solution: Solution) -> float:
    # Where the data cannot choose, one factor for the noise of both T and P is the likelier mistake.
    return solution.chi2 + SIGNIFICANT * _causes(solution) - 3 * ("noise" in solution.values)


def _extensions(likelihood: Likelihood, base: Solution, trials: dict[str, Array]) -> list[Solution]:
    """The fits with one more cause."""
    base = base._replace(theory=0 * base.theory)
    fits = []
    for name in trials:
        if name not in base.values:
            rivals = {other for pair in _ALIKE if name in pair for other in pair}
            values = {key: value for key, value in base.values.items() if key not in rivals}
            if name != "noise" and "noise" in rivals and "noise" in base.values:
                values |= dict.fromkeys(("noise_t", "noise_p"), base.values["noise"])
            start = likelihood.scan(base._replace(values=values), name, trials[name], base.flip)[0]
            fits.append(likelihood.fit(values | {name: start}, base.flip))
    if "angle" in trials and not base.flip:
        # −Q, or Q and U exchanged, is −U and a rotation together.
        angle = likelihood.scan(base, "angle", trials["angle"], True)[0]
        fits += [likelihood.fit(base.values, True), likelihood.fit(base.values | {"angle": angle}, True)]
    return fits


def _pruned(likelihood: Likelihood, solution: Solution) -> Solution:
    """Without the causes that later ones have made needless."""
    if _causes(solution) < 2:
        return solution
    fewer = [
        likelihood.fit({key: value for key, value in solution.values.items() if key != name}, solution.flip)
        for name in solution.values
    ]
    simpler = min(fewer, key=_cost)
    return _pruned(likelihood, simpler) if _cost(simpler) < _cost(solution) else solution


def separated(values: dict[str, float]) -> dict[str, float]:
    """The same model without `scale` and `noise`, which stand for several of the other parameters."""
    result = {name: value for name, value in values.items() if name not in ("scale", "noise")}
    if "scale" in values:
        result["gain"] = values["scale"]
    if "scale" in values or "noise" in values:
        for name in "noise_t", "noise_p":
            result[name] = values.get(name, 0) + values.get("noise", 0) + 2 * values.get("scale", 0)
    return result


def _joint(likelihood: Likelihood, start: Solution, trials: dict[str, Array]) -> Solution:
    usual = dict.fromkeys(("gain", "efficiency", "angle", "beam", "noise_t", "noise_p"), 0.0)
    values = {name: value for name, value in (usual | separated(start.values)).items() if name in trials}
    full = likelihood.fit(values, start.flip)
    if values.keys() <= usual.keys():
        return full
    # A knee may only have stood in for several small faults.
    plain = likelihood.fit({name: value for name, value in values.items() if name in usual}, start.flip)
    return plain if plain.chi2 < full.chi2 + SIGNIFICANT else full
