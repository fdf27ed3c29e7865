"""Refusing a job that would not fit in memory, before it allocates."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

import psutil

from flatrec.errors import InputError

# For each version of control groups: where it is usually mounted, and the files of its limit and its use.
_VERSIONS = {
    "cgroup2": ("/sys/fs/cgroup", "memory.max", "memory.current"),
    "cgroup": ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", "memory.usage_in_bytes"),
}


def available_bytes() -> float:
    """What this process and its children can still allocate."""
    return min(psutil.virtual_memory().available, group_bytes())


def group_bytes(root: Path = Path("/")) -> float:
    """What is left under the tightest limit of this process's control groups, or infinity. `root` holds /proc.

    Containers and batch systems set these limits, which psutil does not see. SLURM sets them on the job and the
    step, some levels above the task's own group.
    """
    left = [float("inf")]
    for version, (_, limit_file, use_file) in _VERSIONS.items():
        for group in _groups(root, version):
            counts = dict(words for line in _lines(group / "memory.stat") if len(words := line.split()) == 2)
            # The first version also reports the limit of ancestors that a container hides.
            for limit in *_lines(group / limit_file), counts.get("hierarchical_memory_limit", "max"):
                with suppress(ValueError):
                    left.append(max(0, int(limit) - _held(group / use_file, counts)))
    return min(left)


def _held(use_file: Path, counts: dict[str, str]) -> int:
    """A group's use, less the caches that the kernel gives up before it kills."""
    if not counts:
        return 0
    caches = "active_file", "inactive_file", "slab_reclaimable"
    cached = sum(int(counts.get(f"total_{name}", counts.get(name, "0"))) for name in caches)
    return max(0, sum(map(int, _lines(use_file))) - cached)


def _groups(root: Path, version: str) -> Iterator[Path]:
    """The folders of this process's memory group and of every ancestor."""
    own = PurePosixPath("/")
    for line in _lines(root / "proc/self/cgroup"):
        controllers, _, path = line.partition(":")[2].partition(":")
        if ("memory" if version == "cgroup" else "") in controllers.split(","):
            own = PurePosixPath(path)
    for top, mount in _mounts(root, version) or [("/", _VERSIONS[version][0])]:
        # In a container the mount shows only the part of the tree below `top`.
        inside = own.relative_to(top) if own.is_relative_to(top) and ".." not in own.parts else PurePosixPath()
        for group in inside, *inside.parents:
            yield root / mount.lstrip("/") / group


def _mounts(root: Path, version: str) -> list[tuple[str, str]]:
    """For each mount of the memory groups, the group at its top and its mount point."""
    mounts = []
    for line in _lines(root / "proc/self/mountinfo"):
        place, _, system = (part.split() for part in line.partition(" - "))
        if len(place) > 4 and system[:1] == [version] and (version == "cgroup2" or "memory" in system[-1].split(",")):
            mounts.append((place[3], place[4]))
    return mounts


def _lines(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").splitlines()
    except OSError:
        return []


def require_memory(needed: float, job: str, remedy: str = "Use a smaller patch or a lower lmax.") -> None:
    """`needed` is in bytes, and `job` starts the sentence."""
    if needed > (available := available_bytes()):
        raise InputError(
            f"{job} needs about {needed / 1e9:.3g} GB of memory, but {available / 1e9:.3g} GB is available. {remedy}"
        )
