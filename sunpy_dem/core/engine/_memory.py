"""Getting memory for a result, or refusing the job before any of it is done."""

import gc

import numpy as np
import psutil

from ._limits import address_limit, memory_limit
from ._threads import for_each, spans


def available_memory() -> int:
    """Bytes that can still be had. The machine's figures leave out the limits of a container, a job or ulimit."""
    used = psutil.Process().memory_info()
    return int(min(psutil.virtual_memory().available, memory_limit() - used.rss, address_limit() - used.vms))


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
