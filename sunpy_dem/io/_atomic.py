"""Writing a file so that it appears whole or not at all."""

import math
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PARTIAL_SUFFIX = ".partial"


def _refuse_existing(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} exists. Choose another name, or pass overwrite=True (--overwrite).")


def _free_space(folder: Path) -> float:
    """Some network and cloud file systems report no size at all, and then only writing can tell."""
    try:
        total, _, free = shutil.disk_usage(folder)
    except OSError:
        return math.inf
    return free if total else math.inf


def _new_partial(path: Path, overwrite: bool, size: int) -> Path:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file.")
    if not overwrite and os.path.lexists(path):
        raise _refuse_existing(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"The folder {path.parent} does not exist. Create it first.")
    partial = path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}{PARTIAL_SUFFIX}")
    try:
        partial.touch(exist_ok=False)
    except OSError as error:
        raise PermissionError(f"Cannot write in {path.parent} ({error.strerror}). Choose another folder.") from error
    if size > (free := _free_space(path.parent)):
        partial.unlink()
        raise OSError(f"{path} needs {size / 2**30:.1f} GiB, and the disk has {free / 2**30:.1f} GiB free.")
    return partial


def require_writable(path: Path, overwrite: bool, size: int = 0) -> None:
    """Raise now whatever would stop ``path`` being written later."""
    _new_partial(path, overwrite, size).unlink()


@contextmanager
def atomic(path: Path, overwrite: bool, size: int = 0) -> Iterator[Path]:
    """A temporary file to write, which becomes ``path`` only if nothing goes wrong."""
    partial = _new_partial(path, overwrite, size)
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())  # Or a power cut could leave a whole-looking file of zeros.
        if not overwrite:
            try:
                os.link(partial, path)  # Unlike a rename, this fails if the name was taken meanwhile.
                return
            except OSError:
                if os.path.lexists(path):
                    raise _refuse_existing(path) from None
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
