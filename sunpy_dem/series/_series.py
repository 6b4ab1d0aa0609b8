"""DEMs through time."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path

import astropy.units as u
import numpy as np
import sunpy.map
from astropy.time import Time
from ndcube import NDCube
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from .._exceptions import import_extra, warn
from .._types import Array, Inputs, PerChannel
from ..containers._grid import grid_of, linear_axis
from ..containers._html import Summarised
from ..containers._maps import as_cube
from ..containers._result import DEMResult, solution_of
from ..core.engine._memory import require_memory
from ..core.engine._threads import thread_count
from ..io._files import load
from ..response._units import EM_UNIT
from ._batch import run_batch
from ._frames import Averaging, Outcome, Scheduler, make_recipe, solve_frames
from ._grouping import Skipped, group_images
from ._manifest import read_manifest

_MOST_WARNINGS = 5


class DEMSeries(Summarised):
    """
    Results at many times, on one grid. `invert_series` makes them. ``series[i]`` is a `DEMResult`.

    The frames of a series that was written to a folder are read only when they are used.
    """

    def __init__(self, frames: list[DEMResult | Path], skipped: list[Skipped]) -> None:
        self._frames = frames
        #: Each image that was not used: its ``source``, the ``reason``, and whether it ``failed``.
        self.skipped: list[Skipped] = skipped

    def __len__(self) -> int:
        return len(self._frames)

    def __getitem__(self, index: int) -> DEMResult:
        frame = self._frames[index.__index__()]
        return load(frame) if isinstance(frame, Path) else frame

    def __iter__(self) -> Iterator[DEMResult]:
        return (self[index] for index in range(len(self)))

    @cached_property
    def times(self) -> Time:
        """When each frame was observed."""
        return Time([grid_of(frame).date for frame in self])

    @cached_property
    def emwmt(self) -> sunpy.map.MapSequence:
        """The median temperature of each frame."""
        return sunpy.map.MapSequence([frame.emwmt for frame in self])

    @cached_property
    def total_em(self) -> sunpy.map.MapSequence:
        """The total emission measure of each frame."""
        return sunpy.map.MapSequence([frame.total_em for frame in self])

    @cached_property
    def dem(self) -> NDCube | None:
        """
        The DEMs, with axes (time, log T, y, x). `None` with ``cube=False``.

        The times are its extra coordinate ``"time"``. For a series in a folder it holds a Dask array.
        """
        first = self[0]
        if first.dem is None:
            return None
        grid = grid_of(first)
        wcs = grid.wcs_with(grid.logt_axis(first.logt) | linear_axis(4, "FRAME", 0, 1), len(first.logt), len(self))
        error = None if first.dem.uncertainty is None else self._stacked("dem_error", first.dem.shape)
        cube = as_cube(self._stacked("dem", first.dem.shape), wcs, EM_UNIT, dict(first.dem.meta), error)
        cube.extra_coords.add("time", 0, self.times, physical_types="time")
        return cube

    def _stacked(self, name: str, shape: tuple[int, ...]) -> Array:
        if isinstance(self._frames[0], Path):
            dask, da = (import_extra(module, "dask", "One cube from a folder") for module in ("dask", "dask.array"))
            return da.stack([da.from_delayed(dask.delayed(_read)(path, name), shape, float) for path in self._frames])
        require_memory(8 * len(self) * math.prod(shape), "The cube of all frames", "Use series[i].dem, or out=.")
        return np.stack([getattr(solution_of(frame), name) for frame in self])

    def _summary(self) -> dict[str, str]:
        first, last = grid_of(self[0]), grid_of(self[-1])
        return {
            "Frames": f"{len(self)}, from {first.date_text} to {last.date_text}",
            "Pixels": " x ".join(map(str, first.shape)),
            "Skipped images": str(len(self.skipped)),
        }


def _read(path: Path, name: str) -> np.ndarray:
    return np.array(getattr(solution_of(load(path)), name), float)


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
) -> DEMSeries:
    """
    Group an instrument's images from many times into sets of channels, and invert each on the first set's grid.

    A set that lacks a channel is solved without it, and flagged. An image that cannot be used is
    skipped, with a warning, and listed in `DEMSeries.skipped`.

    Parameters
    ----------
    maps : Maps, `~sunpy.map.MapSequence`, paths, a folder or a pattern
    logt, method, cube, samples, seed, settings, progress, response_error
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

    Returns
    -------
    DEMSeries
    """
    seconds = u.Quantity(window, u.s).value
    _, groups, skipped = sets = group_images(maps, seconds)
    folder = None if out is None else Path(out).expanduser()
    begun = None if folder is None or overwrite else read_manifest(folder)
    inversion = {"logt": logt, "method": method, "samples": samples, "seed": seed, "settings": settings, "cube": cube}
    inversion["response_error"] = response_error
    thread_count(threads)
    recipe = make_recipe(sets, calibration or {}, begun and begun["kept"], track, seconds, Averaging(), inversion)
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
