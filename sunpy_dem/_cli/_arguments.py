"""The arguments of the command line. Nothing heavy is imported, so that ``--help`` is quick."""

import argparse
from pathlib import Path

from .._version import __version__

_METHODS = ("exact", "posterior", "smooth", "fir")


def _density(text: str) -> float | str:
    return text if text == "auto" else float(text)


def _add_inversion_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--method", choices=_METHODS, default="exact", help="default: exact")
    add("--logt", nargs=3, type=float, metavar=("LOW", "HIGH", "STEP"), help="the grid, in log10 T")
    add("--min-channels", type=int, help="the fewest measured channels that a pixel is solved with (default: 3)")
    add("--compact", action="store_true", help="write a much smaller file, without the calibrated images")
    add("--no-cube", action="store_true", help="keep only the maps")
    add("--samples", type=int, default=0, metavar="N", help="resample N times for errors")
    add("--seed", type=int, help="make the resampling repeatable")
    add("--systematic", type=float, metavar="SHARE", help="default: 0 for AIA, 0.1 for EIS and XRT")
    add("--response", type=Path, metavar="FILE", help="in place of the built-in response")
    add("--align", choices=("auto", "refuse", "index"), help="what to do with misaligned input; default: auto")
    add("--threads", type=int, metavar="N", help="default: every core")
    add("--overwrite", action="store_true", help="replace existing output")
    add("-q", "--quiet", action="store_true", help="no progress bar or summary")
    add("--prior", type=Path, metavar="FILE", help="plausible DEMs of your own, for --method posterior")
    add("--response-error", type=float, metavar="SHARE", help="how far the responses may be wrong")
    add(
        "--plugin", action="append", default=[], metavar="FILE", help="a Python file or module that registers an imager"
    )
    image = parser.add_argument_group("images").add_argument
    image("--correction-table", metavar="FILE", help="AIA's degradation table, or 'builtin'")
    image("--degradation", choices=("auto", "apply", "corrected", "none"), help="of AIA; default: auto")
    image("--binning", choices=("mean", "sum", "sample"), help="how binned pixels were made")
    image(
        "--normalised",
        nargs="?",
        const="yes",
        choices=("yes", "no"),
        help="whether the values are per second; default: by the header and the values",
    )
    image("--bin", type=int, default=1, metavar="N", help="take means of N x N pixels")
    image("--pool", action="store_true", help="average faint channels over like neighbours")
    image("--saturation", type=float, metavar="DN", help="the raw counts from which a pixel is saturated")


def make_parser() -> argparse.ArgumentParser:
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

    invert = command("invert", "Invert one set of an instrument's files, or several instruments together.")
    invert.add_argument("files", nargs="+", metavar="FILES", help="files, folders or patterns")
    invert.add_argument("-o", "--out", type=Path, required=True, help="a .fits or .asdf file")
    _add_inversion_options(invert)
    eis = invert.add_argument_group("spectral lines").add_argument
    eis("--lines", nargs="+", metavar="LINE", help="the lines to use, such as 'Fe XII 195.119'")
    eis("--density", type=_density, metavar="CM-3", help="the density to take from a G(T, n) response, or 'auto'")
    eis("--effective-area", nargs="+", metavar="FILE", help="a post-flight calibration")
    eis("--error-column", metavar="NAME", help="the column of a table that holds the errors")

    batch = command("batch", "Invert files of many times, into one file for each. Run it again to resume.")
    batch.add_argument("files", nargs="+", metavar="FILES", help="files, folders or patterns")
    batch.add_argument("-o", "--out", type=Path, required=True, metavar="FOLDER")
    batch.add_argument("--track", action="store_true", help="follow solar rotation")
    batch.add_argument(
        "--window", type=float, default=30, metavar="SECONDS", help="the longest span of a set; default: 30"
    )
    batch.add_argument("--average", type=int, default=1, metavar="N", help="average N sets into each frame")
    batch.add_argument("--fill-saturated", action="store_true", help="from the neighbouring short exposures")
    batch.add_argument("--scheduler", metavar="ADDRESS", help="a dask.distributed scheduler")
    _add_inversion_options(batch)

    plot = command("plot", "Draw a summary of a saved result.")
    plot.add_argument("file", type=Path, metavar="FILE")
    plot.add_argument(
        "-o", "--out", type=Path, help="a picture file; default: a window, or with no screen a PNG beside FILE"
    )
    plot.add_argument("--explore", action="store_true", help="open a window in which a click shows that pixel's DEM")
    plot.add_argument("--overwrite", action="store_true", help="replace an existing picture")

    movie = command("movie", "Make a movie of a batch's folder: of temperature and EM, or of the EM in a range.")
    movie.add_argument("folder", type=Path, metavar="FOLDER")
    movie.add_argument("-o", "--out", type=Path, required=True, help="a .gif file, or .mp4 with ffmpeg")
    movie.add_argument("--range", nargs=2, type=float, default=(None, None), metavar=("LOW", "HIGH"), help="in log10 T")
    movie.add_argument("--fps", type=float, default=5, help="frames a second; default: 5")
    movie.add_argument("--overwrite", action="store_true", help="replace an existing movie")

    validate = command("validate", "Repeat the tests of Plowman, Kankelborg & Martens (2013), section 3.")
    validate.add_argument("--method", choices=_METHODS, default="exact", help="default: exact")
    validate.add_argument("-o", "--out", type=Path, metavar="FOLDER", help="default: validation_METHOD")
    validate.add_argument("--realisations", type=int, default=200, metavar="N", help="of the noise; default: 200")
    validate.add_argument("--seed", type=int, default=0)
    validate.add_argument("--overwrite", action="store_true", help="replace existing output")
    return parser
