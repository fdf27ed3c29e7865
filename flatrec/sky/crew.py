"""Work on a map a slice at a time, so that it stays in the processor's cache and threads can share it."""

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


@contextmanager
def crew_of(threads: int) -> Iterator[Crew]:
    """The threads last as long as the context: a lasting pool would hang a process that forks."""
    if threads == 1:
        yield alone
        return
    with ThreadPoolExecutor(threads - 1) as pool:

        def together(work: Callable[[Item], Value], items: Sequence[Item]) -> list[Value]:
            waiting, results = enumerate(items), {}

            def serve() -> None:
                for index, item in waiting:
                    results[index] = work(item)

            others = [pool.submit(serve) for _ in range(min(threads, len(items)) - 1)]
            serve()
            for future in others:
                future.result()
            return [results[index] for index in range(len(items))]

        yield together
