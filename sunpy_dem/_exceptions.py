"""Warnings, and the error for a missing extra."""

import importlib
import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType


class DEMWarning(UserWarning):
    """Something was assumed or left out. A stack's or result's ``meta["warnings"]`` keeps the text."""


_RECORDS: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())
_QUIET: ContextVar[bool] = ContextVar("quiet", default=False)


@contextmanager
def recording(*, quiet: bool = False) -> Iterator[list[str]]:
    """Collect this thread's warnings for the provenance. Unlike `warnings.catch_warnings`, it is thread-safe."""
    messages: list[str] = []
    records, silence = _RECORDS.set((*_RECORDS.get(), messages)), _QUIET.set(quiet or _QUIET.get())
    try:
        yield messages
    finally:
        _RECORDS.reset(records)
        _QUIET.reset(silence)


def warn(message: str) -> None:
    """Warn at the line of the user's code that called the package."""
    records = _RECORDS.get()
    repeated = bool(records) and message in records[-1]  # As for each channel of a set.
    for messages in records:
        messages.extend([] if message in messages else [message])
    if repeated or _QUIET.get():
        return
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("sunpy_dem."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, DEMWarning, stacklevel=level)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, which could not be imported ({error}). "
            f'In the sunpy_dem checkout, run: pip install ".[{extra}]"'
        ) from error
