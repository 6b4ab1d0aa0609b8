"""The command line: its arguments, and turning mistakes into one-line messages."""

import argparse
import gc
import os
import sys
import threading
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ._exceptions import DEMWarning
from ._version import __version__

_METHODS = ("exact", "smooth", "fir")


def _add_inversion_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--method", choices=_METHODS, default="exact", help="default: exact")
    add("--logt", nargs=3, type=float, metavar=("LOW", "HIGH", "STEP"), help="the grid, in log10 T")
    add("--no-cube", action="store_true", help="keep only the maps")
    add("--samples", type=int, default=0, metavar="N", help="resample N times for errors")
    add("--seed", type=int, help="make the resampling repeatable")
    add("--systematic", type=float, metavar="SHARE", help="default: 0 for AIA, 0.1 for EIS and XRT")
    add("--response", type=Path, metavar="FILE", help="in place of the built-in response")
    add("--align", choices=("auto", "refuse", "index"), help="what to do with misaligned input; default: auto")
    add("--threads", type=int, metavar="N", help="default: every core")
    add("--overwrite", action="store_true", help="replace existing output")
    add("-q", "--quiet", action="store_true", help="no progress bar or summary")
    aia = parser.add_argument_group("AIA").add_argument
    aia("--correction-table", metavar="FILE", help="the degradation table, or 'builtin'")
    aia("--degradation", choices=("auto", "apply", "corrected", "none"), help="default: auto")
    aia("--binning", choices=("mean", "sum", "sample"), help="how binned pixels were made")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="sunpy-dem", description="Differential emission measures from AIA, EIS and XRT."
    )
    parser.add_argument("--version", action="version", version=f"sunpy_dem {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, text: str) -> argparse.ArgumentParser:
        # No abbreviations: a later option could make one ambiguous, and break a script.
        return commands.add_parser(name, help=text, description=text, allow_abbrev=False)

    demo = command("demo", "Invert the packaged active region, and write a FITS file and a picture.")
    demo.add_argument("-o", "--out", type=Path, default=Path(), metavar="FOLDER", help="default: the current folder")
    demo.add_argument("--overwrite", action="store_true", help="replace earlier output, instead of numbering the new")

    invert = command("invert", "Invert one set of AIA, EIS or XRT files, or several instruments together.")
    invert.add_argument("files", nargs="+", metavar="FILES", help="files, folders or patterns")
    invert.add_argument("-o", "--out", type=Path, required=True, help="a .fits or .asdf file")
    _add_inversion_options(invert)
    eis = invert.add_argument_group("EIS").add_argument
    eis("--lines", nargs="+", metavar="LINE", help="the lines to use, such as 'Fe XII 195.119'")
    eis("--density", type=float, metavar="CM-3", help="the density to take from a G(T, n) response")
    eis("--error-column", metavar="NAME", help="the column of a table that holds the errors")

    batch = command("batch", "Invert AIA files of many times, into one file for each. Run it again to resume.")
    batch.add_argument("files", nargs="+", metavar="FILES", help="files, folders or patterns")
    batch.add_argument("-o", "--out", type=Path, required=True, metavar="FOLDER")
    batch.add_argument("--track", action="store_true", help="follow solar rotation")
    batch.add_argument(
        "--window", type=float, default=30, metavar="SECONDS", help="the longest span of a set; default: 30"
    )
    batch.add_argument("--scheduler", metavar="ADDRESS", help="a dask.distributed scheduler")
    _add_inversion_options(batch)

    plot = command("plot", "Draw a summary of a saved result.")
    plot.add_argument("file", type=Path, metavar="FILE")
    plot.add_argument(
        "-o", "--out", type=Path, help="a picture file; default: a window, or with no screen a PNG beside FILE"
    )
    plot.add_argument("--explore", action="store_true", help="open a window in which a click shows that pixel's DEM")
    plot.add_argument("--overwrite", action="store_true", help="replace an existing picture")

    validate = command("validate", "Repeat the tests of Plowman, Kankelborg & Martens (2013), section 3.")
    validate.add_argument("--method", choices=_METHODS, default="exact", help="default: exact")
    validate.add_argument("-o", "--out", type=Path, metavar="FOLDER", help="default: validation_METHOD")
    validate.add_argument("--realisations", type=int, default=200, metavar="N", help="of the noise; default: 200")
    validate.add_argument("--seed", type=int, default=0)
    validate.add_argument("--overwrite", action="store_true", help="replace existing output")
    return parser


def _import_commands() -> Any:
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
    options = _parser().parse_args(arguments)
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
