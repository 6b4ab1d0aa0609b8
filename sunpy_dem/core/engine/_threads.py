"""Running tiles on a pool of threads."""

import math
import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from ._limits import cpu_limit

Item = TypeVar("Item")


def whole_number(value: object, name: str, least: int) -> int:
    """``value``, if it is an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def thread_count(threads: int | None) -> int:
    """``threads``, or by default every core that this process may use."""
    if threads is not None:
        return whole_number(threads, "threads", 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(cores, cpu_limit()))


def spans(size: int, length: int) -> list[slice]:
    """Consecutive slices of at most ``length`` that cover ``size``."""
    return [slice(start, min(start + length, size)) for start in range(0, size, length)]


def for_each(work: Callable[[Item], object], items: Iterable[Item], threads: int | None) -> None:
    """Call ``work`` on every item. An error or Ctrl-C stops the threads after their current item."""
    pending = list(items)[::-1]
    workers = min(thread_count(threads), len(pending))
    stop = threading.Event()

    def drain() -> None:
        try:
            while not stop.is_set():
                try:
                    item = pending.pop()
                except IndexError:
                    return
                work(item)
        except BaseException:
            stop.set()
            raise

    if workers <= 1:
        drain()
        return
    pool = ThreadPoolExecutor(workers, thread_name_prefix="sunpy_dem")
    try:
        futures = [pool.submit(drain) for _ in range(workers)]
        while wait(futures, timeout=0.2).not_done:  # An endless wait ignores Ctrl-C on Windows.
            pass
        for future in futures:
            future.result()
    finally:
        stop.set()
        pool.shutdown(wait=False)
