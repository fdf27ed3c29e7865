"""L-BFGS for a function whose value and gradient are known only roughly.

scipy's versions want exact values for their line search. Here a step is judged by the slope at its end.
"""

from collections import deque
from collections.abc import Callable, Iterator

import numpy as np

from flatrec.arrays import Array
from flatrec.sky.matrix import dot

Operator = Callable[[Array], Array]

_MEMORY = 20
_OVERSHOOT = 0.8  # a step stands unless the slope at its end is uphill by this share of that at its start
_RETRIES = 4
_FIRST_STEP = 0.5  # before any curvature has been measured


def descend(gradient_at: Operator, start: Array, guess: Operator = np.copy) -> Iterator[tuple[Array, Array, float]]:
    """Yield the point, its gradient and the length of the step to it, from `start` on and without end.

    The variables should be scaled so that the curvature is near 1, since the first step is along the gradient. Later
    ones take the positive definite `guess` as the shape of its inverse. The point is the last one evaluated.
    """
    point, gradient, step = start, gradient_at(start), 0.0
    pairs: deque[tuple[Array, Array, float]] = deque(maxlen=_MEMORY)
    while True:
        yield point, gradient, step
        direction = -_inverse_curvature(pairs, gradient, guess)
        slope, step = dot(gradient, direction), 1.0 if pairs else _FIRST_STEP
        for retry in range(_RETRIES + 1):
            ahead = gradient_at(point + step * direction)
            end = dot(ahead, direction)
            if end <= -_OVERSHOOT * slope or retry == _RETRIES:
                break
            step *= max(slope / (slope - end), 0.1)
        if end > slope:  # a pair of negative curvature would make later directions go uphill
            pairs.append((step * direction, ahead - gradient, step * (end - slope)))
        point, gradient = point + step * direction, ahead


def _inverse_curvature(pairs: deque[tuple[Array, Array, float]], gradient: Array, guess: Operator) -> Array:
    """The two-loop recursion, over pairs of a move, the change of the gradient, and their product."""
    result, weights = gradient.copy(), []
    for move, change, product in reversed(pairs):
        weights.append(dot(move, result) / product)
        result -= weights[-1] * change
    if pairs:
        _, change, product = pairs[-1]
        result = guess(result) * (product / dot(change, guess(change)))
    for (move, change, product), weight in zip(pairs, reversed(weights), strict=True):
        result += (weight - dot(change, result) / product) * move
    return result
