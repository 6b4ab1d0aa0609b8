"""Arrays that stay on disk without holding their file open. macOS allows a process only 256 open files."""

import ctypes
import mmap
import os
import sys
import weakref
from collections.abc import Mapping
from pathlib import Path

import numpy as np

_SMALL = 2**20  # Bytes. A file that is no larger is simply read.


def _mapped(path: Path, size: int) -> np.ndarray:
    """A private, copy-on-write view of a file. Python's own mmap keeps a descriptor for as long as it lives."""
    libc = ctypes.CDLL(None, use_errno=True)
    libc.mmap.restype = ctypes.c_void_p
    libc.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64]
    libc.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]
    with path.open("rb") as file:
        for protection in (
            mmap.PROT_READ | mmap.PROT_WRITE,
            mmap.PROT_READ,
        ):  # The first is refused if memory is short.
            address = libc.mmap(None, size, protection, mmap.MAP_PRIVATE, file.fileno(), 0)
            if address != ctypes.c_void_p(-1).value:
                break
        else:
            raise MemoryError(f"{path} could not be mapped: {os.strerror(ctypes.get_errno())}. Raise ulimit -v.")
    buffer = (ctypes.c_byte * size).from_address(address)
    weakref.finalize(buffer, libc.munmap, address, size).atexit = False
    view = np.frombuffer(buffer, np.uint8)
    view.flags.writeable = bool(protection & mmap.PROT_WRITE)
    return view


def _offset(array: np.ndarray, size: int) -> int | None:
    """Where an array starts in its file, if it is a view of a library's map of the whole file."""
    base: object = array
    while isinstance(base, np.ndarray | memoryview):
        base = base.obj if isinstance(base, memoryview) else base.base
    if not isinstance(base, mmap.mmap) or len(base) != size or not array.flags.c_contiguous:
        return None
    return array.ctypes.data - np.frombuffer(base, np.uint8).ctypes.data


def detached(arrays: Mapping[str, np.ndarray], path: Path) -> dict[str, np.ndarray]:
    """The same arrays, without the library's map of ``path``."""
    size = path.stat().st_size
    if size <= _SMALL:
        return {name: np.array(array) for name, array in arrays.items()}
    if sys.platform == "win32":  # It allows millions of handles.
        return dict(arrays)
    file, found = _mapped(path, size), {}
    for name, array in arrays.items():
        offset = _offset(array, size)
        found[name] = np.array(array) if offset is None else np.ndarray(array.shape, array.dtype, file, offset)
    return found
