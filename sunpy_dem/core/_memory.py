"""Refusing a job that cannot fit in memory, before any of it is done."""

from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_memory() -> int:
    """Bytes that can still be had. A container's limit is not in the machine's own figures."""
    available = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:
        try:
            available = min(available, int(Path(path).read_text()) - psutil.Process().memory_info().rss)
        except (OSError, ValueError):
            continue
    return available


def require_memory(size: int, what: str, remedy: str) -> None:
    """Raise `MemoryError` unless ``size`` bytes are free."""
    if size > 2**27 and size > (available := available_memory()):
        raise MemoryError(f"{what} needs {size / 2**30:.1f} GiB, and {available / 2**30:.1f} GiB is free. {remedy}")
