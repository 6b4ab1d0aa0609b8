"""The command line: turning mistakes into one-line messages."""

import gc
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from types import ModuleType

from .._exceptions import DEMWarning
from ._arguments import make_parser


def _import_commands() -> ModuleType:
    """Importing sunpy makes millions of objects and no garbage. Looking for any would add a second."""
    gc.disable()
    try:
        from . import _commands
    finally:
        gc.freeze()
        gc.enable()
    return _commands


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 1 for a mistake or a failed file, 2 for bad arguments, and 130 for Ctrl-C."""
    options = make_parser().parse_args(arguments)
    try:
        commands = _import_commands()
        with warnings.catch_warnings():
            warnings.simplefilter("default", DEMWarning)
            warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
            return getattr(commands, options.command)(options) or 0
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr, flush=True)
        # Partial files are gone by now. A thread that is compiling would hold up a normal exit for seconds.
        if arguments is None and threading.active_count() > 1:
            os._exit(130)
        return 130
    except (ValueError, TypeError, OSError, ImportError, MemoryError) as error:
        if os.environ.get("SUNPY_DEM_TRACEBACK"):
            raise
        print(f"Error: {error}", file=sys.stderr)
        return 1
