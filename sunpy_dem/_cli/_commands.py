"""What each command of the command line does."""

import importlib
import itertools
import runpy
import sys
from argparse import Namespace
from pathlib import Path

import astropy.units as u
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

from .._types import Record
from ..adapters._dispatch import as_stack
from ..adapters._registry import instruments
from ..core.engine._threads import whole_number
from ..data import aia_sample
from ..inversion import _invert as inversion
from ..io._atomic import atomic, require_writable
from ..io._files import is_fits, load
from ..series._frames import reduced
from ..series._series import load_series
from ..visualization import DEMExplorer, save_movie


def _given(options: Namespace, *names: str) -> Record:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _calibration(options: Namespace) -> Record:
    """The flags that are keywords of some instrument's adapter."""
    for plugin in options.plugin:
        runpy.run_path(plugin) if plugin.endswith(".py") else importlib.import_module(plugin)
    names = {name for instrument in instruments() for name in instrument.keywords}
    chosen = _given(options, *sorted(names & set(vars(options))))
    if "normalised" in chosen:
        chosen["normalised"] = chosen["normalised"] == "yes"
    if isinstance(chosen.get("density"), float):
        chosen["density"] *= u.cm**-3
    return chosen


def _inversion_options(options: Namespace) -> Record:
    chosen = _given(options, "method", "samples", "seed", "threads", "out", "overwrite", "response_error")
    chosen |= _given(options, "compact", "min_channels")
    if options.prior is not None:
        chosen["settings"] = {"prior": options.prior}
    if options.logt is not None:
        low, high, step = options.logt
        if not (0 < step <= high - low < 1e4 * step):
            raise ValueError("--logt takes LOW HIGH STEP, such as 5.5 7.5 0.05.")
        chosen["logt"] = np.round(low + step * np.arange(int((high - low) / step + 1e-6) + 1), 10)
    return chosen | {"cube": not options.no_cube, "progress": not options.quiet}


def _save_figure(figure: Figure, path: Path, overwrite: bool) -> None:
    with atomic(path, overwrite) as partial:
        figure.savefig(partial, format=path.suffix[1:].lower() or "png", dpi=110)
    plt.close(figure)


def demo(options: Namespace) -> None:
    mpl.use("agg")
    options.out.mkdir(parents=True, exist_ok=True)
    for number in itertools.count(1):
        name = "sunpy_dem_demo" + (f"_{number}" if number > 1 else "")
        data, picture = options.out / f"{name}.fits", options.out / f"{name}.png"
        if options.overwrite or not (data.exists() or picture.exists()):
            break
    print("Inverting AIA images of active region 11936. The first run compiles the solver.", flush=True)
    # The built-in figures have this very date, so the demo needs no network.
    result = inversion.invert(
        aia_sample(), method="posterior", out=data, overwrite=options.overwrite, correction_table="builtin"
    )
    _save_figure(result.peek(show=False), picture, options.overwrite)
    print(f"{result}\nWrote {data} and {picture}")


def invert(options: Namespace) -> None:
    chosen = _inversion_options(options)
    is_fits(options.out)
    require_writable(options.out, options.overwrite)
    size, stack = whole_number(options.bin, "--bin", 1), as_stack(options.files, options.threads, _calibration(options))
    result = inversion.invert(reduced(stack, size, options.pool, options.threads), **chosen)
    if not options.quiet:
        print(f"{result}\nWrote {options.out}")


def batch(options: Namespace) -> int:
    from ..series._invert import invert_series

    series = invert_series(
        options.files,
        calibration=_calibration(options),
        window=options.window * u.s,
        **_given(options, "track", "scheduler", "average", "bin", "pool", "fill_saturated"),
        **_inversion_options(options),
    )
    for source, reason, failed in series.skipped:
        if failed or not options.quiet:
            print(f"{'Failed' if failed else 'Skipped'}: {source}: {reason}", file=sys.stderr)
    if not options.quiet:
        print(f"{series}\nThe frames are in {options.out}")
    return int(any(each.failed for each in series.skipped))


def plot(options: Namespace) -> None:
    result = load(options.file)
    has_screen = options.out is None and plt.get_backend().lower() != "agg"
    if options.explore:
        if not has_screen:
            raise ValueError("--explore opens a window, so it needs a screen and no --out.")
        DEMExplorer(result)
        plt.show()
    elif has_screen:
        result.peek()
    else:
        picture = options.out or options.file.with_suffix(".png")
        require_writable(picture, options.overwrite)
        _save_figure(result.peek(show=False), picture, options.overwrite)
        print(f"Wrote {picture}")


def movie(options: Namespace) -> None:
    mpl.use("agg")
    save_movie(load_series(options.folder), options.out, *options.range, fps=options.fps, overwrite=options.overwrite)
    print(f"Wrote {options.out}")


def validate(options: Namespace) -> None:
    from ..analysis._validation import run_trials, summary_table
    from ..visualization._validation import validation_figures

    mpl.use("agg")
    realisations = whole_number(options.realisations, "--realisations", 1)
    folder = options.out or Path(f"validation_{options.method}")
    folder.mkdir(parents=True, exist_ok=True)
    require_writable(folder / "summary.ecsv", options.overwrite)
    trials = run_trials(options.method, realisations, options.seed)
    table = summary_table(trials)
    for name, figure in validation_figures(trials, options.method).items():
        _save_figure(figure, folder / f"{name}.png", options.overwrite)
    with atomic(folder / "summary.ecsv", options.overwrite) as partial:
        table.write(partial, format="ascii.ecsv", overwrite=True)
    print("\n".join(table.pformat(max_lines=-1, max_width=-1)) + f"\nThe table and figures are in {folder}")
