"""What a container, a batch system such as SLURM, or ulimit allows this process."""

import functools
import math
import sys
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIP, _ROOT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def _folders(controller: str) -> Iterator[Path]:
    """The process's control group and all its parents, in cgroup versions 1 and 2. Each has its own limit."""
    try:
        lines = _MEMBERSHIP.read_text().splitlines()
    except OSError:
        return
    for _, controllers, group in (line.split(":", 2) for line in lines if line.count(":") >= 2):
        if not controllers or controller in controllers.split(","):
            relative = Path(group.lstrip("/"))
            yield from (_ROOT / (controllers and controller) / each for each in (relative, *relative.parents))


def _numbers(*paths: Path) -> list[int]:
    """Those in some files. There are none where a file is missing, or says that there is no limit."""
    try:
        numbers = [int(word) for path in paths for word in path.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def memory_limit() -> float:
    """In bytes."""
    files = (folder / name for folder in _folders("memory") for name in ("memory.max", "memory.limit_in_bytes"))
    return min((number for path in files for number in _numbers(path)), default=math.inf)


@functools.cache
def cpu_limit() -> float:
    """In cores."""
    quotas = (
        _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        for folder in _folders("cpu")
    )
    return min((quota[0] / quota[1] for quota in quotas if len(quota) == 2), default=math.inf)


def address_limit() -> float:
    """Of ``ulimit -v``, in bytes."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit
