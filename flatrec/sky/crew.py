"""Work on a map a slice at a time, so that it stays in the processor's cache and threads can share it."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Protocol, TypeVar

Item = TypeVar("Item")
Value = TypeVar("Value")

_CACHE_BYTES = 250_000


class Crew(Protocol):
    def __call__(self, work: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
        """The result for each item, in their order whatever the number of threads."""


def slices(count: int, bytes_each: int, least: int = 8, most_bytes: int = _CACHE_BYTES) -> list[slice]:
    """Of `count` rows or columns, in multiples of `least` that fit the cache."""
    step = least * max(1, most_bytes // (bytes_each * least))
    return [slice(start, min(start + step, count)) for start in range(0, count, step)]


def alone(work: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
    return [work(item) for item in items]


def _next(take: Callable[[], int]) -> int | None:
    try:
        return take()
    except IndexError:
        return None


@contextmanager
def crew_of(threads: int) -> Iterator[Crew]:
    """The threads last as long as the context: a lasting pool would hang a process that forks."""
    if threads == 1:
        yield alone
        return
    with ThreadPoolExecutor(threads - 1) as pool:

        def together(work: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
            # Each thread starts on the same share every time, which its own cache may still hold, and then helps.
            shares = [deque(range(len(items) * k // threads, len(items) * (k + 1) // threads)) for k in range(threads)]
            results = {}

            def serve(own: int) -> None:
                for take in shares[own].popleft, *(share.pop for share in shares):
                    while (index := _next(take)) is not None:
                        results[index] = work(items[index])

            others = [pool.submit(serve, own) for own in range(1, min(threads, len(items)))]
            serve(0)
            for future in others:
                future.result()
            return [results[index] for index in range(len(items))]

        yield together
