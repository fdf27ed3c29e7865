"""Names for the array types in signatures."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

Radial = Callable[[Array], Array]
"""A function of the multipole |l|, evaluated element by element."""
