"""A part of a result that is computed when it is first asked for."""

from collections.abc import Callable
from typing import Generic, Self, TypeVar

V = TypeVar("V")


class Lazy(Generic[V]):
    """Call it for the value. It is pickled as that value, so a stored result is plain data."""

    def __init__(self, make: Callable[[], V]):
        self._make: Callable[[], V] | None = make

    @classmethod
    def of(cls, value: V) -> Self:
        return cls(lambda: value)

    def __call__(self) -> V:
        if (make := self._make) is not None:
            self._value, self._make = make(), None
        return self._value

    def __reduce__(self) -> tuple[Callable[[V], "Lazy[V]"], tuple[V]]:
        return Lazy.of, (self(),)
