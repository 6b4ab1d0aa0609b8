"""What each command of the command line does."""

import itertools
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import astropy.units as u
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np

from . import _inversion
from .adapters._aia import from_aia
from .adapters._dispatch import as_stack
from .core.engine._threads import whole_number
from .data import aia_sample
from .io._atomic import atomic, require_writable
from .io._files import is_fits, load
from .visualization import DEMExplorer


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def _aia_options(options: Namespace) -> dict[str, Any]:
    return _given(options, "systematic", "response", "align", "correction_table", "degradation", "binning")


def _inversion_options(options: Namespace) -> dict[str, Any]:
    chosen = _given(options, "method", "samples", "seed", "threads", "out", "overwrite")
    if options.logt is not None:
        low, high, step = options.logt
        if not (0 < step <= high - low < 1e4 * step):
            raise ValueError("--logt takes LOW HIGH STEP, such as 5.5 7.5 0.05.")
        chosen["logt"] = np.round(low + step * np.arange(int((high - low) / step + 1e-6) + 1), 10)
    return chosen | {"cube": not options.no_cube, "progress": not options.quiet}


def _save_figure(figure: Any, path: Path, overwrite: bool) -> None:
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
    stack = from_aia(aia_sample(), correction_table="builtin")
    result = _inversion.invert(stack, out=data, overwrite=options.overwrite)
    _save_figure(result.peek(show=False), picture, options.overwrite)
    print(f"{result}\nWrote {data} and {picture}")


def invert(options: Namespace) -> None:
    inversion = _inversion_options(options)
    is_fits(options.out)
    require_writable(options.out, options.overwrite)
    eis = _given(options, "systematic", "response", "align", "lines", "error_column")
    if options.density is not None:
        eis["density"] = options.density * u.cm**-3
    xrt = _given(options, "systematic", "response", "align", "binning")
    by_instrument = {"AIA": _aia_options(options), "EIS": eis | {"progress": not options.quiet}, "XRT": xrt}
    result = _inversion.invert(as_stack(options.files, options.threads, by_instrument), **inversion)
    if not options.quiet:
        print(f"{result}\nWrote {options.out}")


def batch(options: Namespace) -> int:
    from .series._series import invert_series

    series = invert_series(
        options.files,
        calibration=_aia_options(options),
        window=options.window * u.s,
        **_given(options, "track", "scheduler"),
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


def validate(options: Namespace) -> None:
    from .analysis._validation import run_trials, summary_table
    from .visualization._validation import validation_figures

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
