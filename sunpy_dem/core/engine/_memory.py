"""Getting memory for a result, or refusing the job before any of it is done."""

import gc
from pathlib import Path

import numpy as np
import psutil

from ._threads import for_each, spans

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
    if size <= 2**27 or size <= available_memory():
        return
    gc.collect()
    if size > (available := available_memory()):
        raise MemoryError(f"{what} needs {size / 2**30:.1f} GiB, and {available / 2**30:.1f} GiB is free. {remedy}")


def claim_pages(array: np.ndarray, threads: int | None) -> None:
    """
    Have the system clear the pages of a new array, each thread a part of its own.

    Tiles that run side by side write to the same huge pages, and would each clear every one of them.
    """
    flat = array.reshape(-1)
    for_each(lambda part: flat[part][:: 4096 // array.itemsize].fill(0), spans(flat.size, 2**20), threads)
