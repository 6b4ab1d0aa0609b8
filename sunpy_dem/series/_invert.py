"""Inverting the images of many times."""

from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path

import astropy.units as u
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from .._exceptions import warn
from .._types import Inputs, PerChannel
from ..containers._result import DEMResult
from ..core.engine._memory import require_memory
from ..core.engine._threads import thread_count, whole_number
from ..io._compact import check_compact
from ._batch import run_batch
from ._frames import Averaging, Outcome, Scheduler, make_recipe, solve_frames
from ._grouping import as_frames, group_images
from ._manifest import read_manifest
from ._series import DEMSeries

_MOST_WARNINGS = 5


def invert_series(
    maps: Inputs,
    *,
    logt: ArrayLike | None = None,
    method: str = "exact",
    cube: bool = True,
    samples: int = 0,
    seed: int | None = None,
    settings: Mapping[str, object] | None = None,
    calibration: Mapping[str, object] | None = None,
    track: bool = False,
    window: u.Quantity = 30 * u.s,
    out: str | PathLike | None = None,
    overwrite: bool = False,
    scheduler: Scheduler = None,
    threads: int | None = None,
    progress: bool = False,
    response_error: PerChannel | None = None,
    average: int = 1,
    bin: int = 1,
    pool: bool = False,
    fill_saturated: bool = False,
    compact: bool = False,
    min_channels: int | None = None,
) -> DEMSeries:
    """
    Group an instrument's images from many times into sets of channels, and invert each on the first set's grid.

    A set that lacks a channel is solved without it, and flagged. An image that cannot be used is
    skipped, with a warning, and listed in `DEMSeries.skipped`.

    Parameters
    ----------
    maps : Maps, `~sunpy.map.MapSequence`, paths, a folder or a pattern
    logt, method, cube, samples, seed, settings, progress, response_error, compact, min_channels
        As for `invert`.
    calibration : dict, optional
        Keywords of the instrument's adapter, such as `from_aia`: ``{"systematic": 0.1}``.
    track : bool
        Whether the grid follows the Sun's differential rotation. Otherwise it is fixed on the sky.
    window : `~astropy.units.Quantity`
        The longest time that one set may span.
    out : path, optional
        A folder to write one FITS file for each frame to, instead of holding them in memory. Frames that
        are already there are not solved again. It is an error if they were made with other settings.
    overwrite : bool
        Start ``out`` afresh. Its frames are replaced once all the new ones are there.
    scheduler : ``distributed.Client``, cluster or address, optional
        Solve the frames on a Dask cluster (the ``dask`` extra), whose workers read and write their own files.
    threads : int, optional
        For each frame. The default is every core, or one on a cluster.
    average : int
        Make each frame the mean of so many consecutive sets, by `average_stacks`. The last may have fewer.
    bin : int
        Then take means of ``bin`` x ``bin`` pixels, by `IntensityStack.binned`.
    pool : bool
        Then average the faint channels, by `IntensityStack.pooled`.
    fill_saturated : bool
        First fill saturated pixels from a shorter exposure of their channel, in the set just before or after
        and within 40 s. They get a further 10% error, and the frame's ``meta`` counts them.

    Returns
    -------
    DEMSeries

    See Also
    --------
    invert, load_series

    Examples
    --------
    >>> series = sunpy_dem.invert_series(files, calibration={"correction_table": "builtin"}, bin=4)
    >>> series.dem.data.shape
    (1, 41, 40, 55)
    """
    check_compact(compact, out)
    seconds = u.Quantity(window, u.s).value
    in_time, in_space = whole_number(average, "average", 1), whole_number(bin, "bin", 1)
    averaging = Averaging(in_time * (in_time > 1), in_space * (in_space > 1), bool(pool), bool(fill_saturated))
    sets = group_images(maps, seconds)
    groups, skipped = as_frames(sets.groups, average, fill_saturated), sets.skipped
    folder = None if out is None else Path(out).expanduser()
    begun = None if folder is None or overwrite else read_manifest(folder)
    inversion = {"logt": logt, "method": method, "samples": samples, "seed": seed, "settings": settings, "cube": cube}
    inversion |= {"response_error": response_error, "compact": compact, "min_channels": min_channels}
    thread_count(threads)
    recipe = make_recipe(sets, calibration or {}, begun and begun["kept"], track, seconds, averaging, inversion)
    frames: dict[int, DEMResult | Path] = {}
    outcomes: Iterator[tuple[int, DEMResult | Path | None, Outcome]]
    if folder is None:
        require_memory(
            recipe.frame_size * len(groups),
            f"A series of {len(groups)} frames",
            "Pass out=<folder> to write each frame to a file, or cube=False for the maps alone.",
        )
        outcomes = (
            (i, each.result, each) for i, each in solve_frames([(g, None) for g in groups], recipe, scheduler, threads)
        )
    else:
        outcomes = run_batch(groups, recipe, folder, overwrite, scheduler, threads)

    messages: dict[str, None] = {}
    for index, frame, outcome in tqdm(
        outcomes, total=len(groups), desc="Inverting", unit="frame", disable=not progress
    ):
        if outcome.solved and frame is not None:
            frames[index] = frame
        skipped += outcome.skipped
        messages |= dict.fromkeys(outcome.warnings)
    for message in list(messages)[:_MOST_WARNINGS]:
        warn(message)
    if len(messages) > _MOST_WARNINGS:
        warn(f"There are {len(messages) - _MOST_WARNINGS} more warnings. Each frame's meta['warnings'] has its own.")
    if not frames:
        raise ValueError(f"No frame could be solved. Of {skipped[-1].source}: {skipped[-1].reason}")
    if skipped:
        worst = max(skipped, key=lambda each: each.failed)
        warn(f"{len(skipped)} images were skipped, and .skipped lists them. One is {worst.source}: {worst.reason}")
    return DEMSeries([frames[index] for index in sorted(frames)], skipped)
