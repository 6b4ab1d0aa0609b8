"""Getting memory for a result, or refusing the job before any of it is done."""

import ctypes
import gc
import mmap
import sys
from collections.abc import Callable
from functools import cache, partial
from itertools import pairwise

import numpy as np
import psutil

from ._limits import address_limit, memory_limit

_POPULATE_WRITE = 23
_CLAIM, _LEAST_CLAIM = 2**23, 2**22  # numpy asks for huge pages from 4 MiB on.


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


def page_claims(arrays: list[np.ndarray]) -> list[Callable[[], object]]:
    """
    Jobs that have the system clear the pages of new arrays, each a part of its own. They change no value.

    Tiles that run side by side write to the same huge pages, and would each clear every one of them. Only Linux
    gives numpy such pages. Before version 5.14 it refuses the request, which costs only time.
    """
    if sys.platform != "linux":
        return []
    jobs: list[Callable[[], object]] = []
    for array in (each for each in arrays if each.nbytes >= _LEAST_CLAIM):
        start, stop = array.ctypes.data // mmap.PAGESIZE * mmap.PAGESIZE, array.ctypes.data + array.nbytes
        edges = [start, *range((start // _CLAIM + 1) * _CLAIM, stop, _CLAIM), stop]
        jobs += [partial(_madvise(), low, high - low, _POPULATE_WRITE) for low, high in pairwise(edges)]
    return jobs


@cache
def _madvise() -> Callable[[int, int, int], int]:
    function = ctypes.CDLL(None).madvise
    function.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    return function
