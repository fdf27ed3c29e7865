"""Refusing a job that would not fit in memory, before it allocates."""

from contextlib import suppress
from pathlib import Path

import psutil

from flatrec.errors import InputError

# Containers and batch systems limit memory through a control group, which psutil does not see.
_GROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> float:
    limits = [psutil.virtual_memory().available]
    for path in _GROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(needed: float, job: str, remedy: str = "Use a smaller patch or a lower lmax.") -> None:
    """`needed` is in bytes, and `job` starts the sentence."""
    if needed > (available := available_bytes()):
        raise InputError(
            f"{job} needs about {needed / 1e9:.3g} GB of memory, but {available / 1e9:.3g} GB is available. {remedy}"
        )
