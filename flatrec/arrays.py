"""Names for the array types in signatures."""

from collections.abc import Callable
from typing import Any, Protocol

from numpy.typing import NDArray

Array = NDArray[Any]

LARGEST_VALUE = 1e15
"""Of a pixel or a mode, in µK. Beyond it is only HEALPix's UNSEEN, −1.6e30, and what that has spoilt."""

Radial = Callable[[Array], Array]
"""A function of the multipole |l|, evaluated element by element."""


class Normals(Protocol):
    """A source of unit Gaussians, such as numpy's generator."""

    def standard_normal(self, size: int | tuple[int, ...], /) -> Array: ...
