"""The set-up of each tile, kept for the next map as far as memory allows."""

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from flatrec.sky.memory import available_bytes

K = TypeVar("K", bound=Hashable)
V = TypeVar("V")


class Kept(Generic[K, V]):
    """Call it with a key for `make`(key). The first is always kept, and others while they fit in a `share` of memory.

    None goes to make room for another: tiles are gone through in turn, so the one that went would be needed first.
    """

    def __init__(self, make: Callable[[K], V], size: Callable[[V], float], share: float):
        self._make, self._size, self._share = make, size, share
        self._values: dict[K, V] = {}
        self._room: float | None = None

    def __call__(self, key: K) -> V:
        if key in self._values:
            return self._values[key]
        value = self._make(key)
        if self._room is None:
            self._room = self._share * available_bytes()
        size = self._size(value)
        if size < self._room or not self._values:
            self._values[key] = value
            self._room -= size
        return value
