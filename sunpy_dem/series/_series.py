"""DEMs through time."""

import math
from collections.abc import Iterator, Mapping
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
import sunpy.map
from astropy.time import Time
from ndcube import NDCube
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from .._exceptions import import_extra, warn
from .._grid import linear_axis
from .._html import html_summary
from .._maps import as_cube
from .._result import DEMResult
from ..core.engine._memory import require_memory
from ..io._files import load
from ..response._units import EM_UNIT
from ._batch import run_batch
from ._frames import Outcome, make_recipe, solve_frames
from ._grouping import Skipped, group_images

_MOST_WARNINGS = 5


class DEMSeries:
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
        return Time([frame._grid.date for frame in self])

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
        grid = first._grid
        wcs = grid.wcs_with(grid.logt_axis(first.logt) | linear_axis(4, "FRAME", 0, 1), len(first.logt), len(self))
        error = None if first.dem.uncertainty is None else self._stacked("dem_error", first.dem.shape)
        cube = as_cube(self._stacked("dem", first.dem.shape), wcs, EM_UNIT, dict(first.dem.meta), error)
        cube.extra_coords.add("time", 0, self.times, physical_types="time")
        return cube

    def _stacked(self, name: str, shape: tuple[int, ...]) -> Any:
        if isinstance(self._frames[0], Path):
            dask, da = (import_extra(module, "dask", "One cube from a folder") for module in ("dask", "dask.array"))
            return da.stack([da.from_delayed(dask.delayed(_read)(path, name), shape, float) for path in self._frames])
        require_memory(8 * len(self) * math.prod(shape), "The cube of all frames", "Use series[i].dem, or out=.")
        return np.stack([getattr(frame._solution, name) for frame in self])

    def _summary(self) -> dict[str, str]:
        first, last = self[0]._grid, self[-1]._grid
        return {
            "Frames": f"{len(self)}, from {first.date_text} to {last.date_text}",
            "Pixels": " x ".join(map(str, first.shape)),
            "Skipped images": str(len(self.skipped)),
        }

    def __repr__(self) -> str:
        return "\n  ".join(["DEMSeries", *(f"{key}: {value}" for key, value in self._summary().items())])

    def _repr_html_(self) -> str:
        return html_summary("DEMSeries", self._summary())


def _read(path: Path, name: str) -> np.ndarray:
    return np.array(getattr(load(path)._solution, name), float)


def invert_series(
    maps: Any,
    *,
    logt: ArrayLike | None = None,
    method: str = "exact",
    cube: bool = True,
    samples: int = 0,
    seed: int | None = None,
    settings: Mapping[str, Any] | None = None,
    calibration: Mapping[str, Any] | None = None,
    track: bool = False,
    window: u.Quantity = 30 * u.s,
    out: str | PathLike | None = None,
    overwrite: bool = False,
    scheduler: Any = None,
    threads: int | None = None,
    progress: bool = False,
) -> DEMSeries:
    """
    Group AIA images from many times into sets of channels, and invert each on the first set's grid.

    A set that lacks a channel is solved without it, and flagged. An image that cannot be used is
    skipped, with a warning, and listed in `DEMSeries.skipped`.

    Parameters
    ----------
    maps : Maps, `~sunpy.map.MapSequence`, paths, a folder or a pattern
    logt, method, cube, samples, seed, settings, progress
        As for `invert`.
    calibration : dict, optional
        Keywords of `from_aia`, such as ``{"systematic": 0.1}``.
    track : bool
        Whether the grid follows the Sun's differential rotation. Otherwise it is fixed on the sky.
    window : `~astropy.units.Quantity`
        The longest time that one set may span.
    out : path, optional
        A folder to write one FITS file for each frame to, instead of holding them in memory. Frames that
        are already there are not solved again. It is an error if they were made with other settings.
    overwrite : bool
        Start ``out`` afresh: delete the frames in it.
    scheduler : ``distributed.Client``, cluster or address, optional
        Solve the frames on a Dask cluster (the ``dask`` extra), whose workers read and write their own files.
    threads : int, optional
        For each frame. The default is every core, or one on a cluster.

    Returns
    -------
    DEMSeries
    """
    groups, skipped = group_images(maps, u.Quantity(window, u.s).value)
    if not groups and skipped:
        raise ValueError(f"No set of three or more AIA channels was found. Of {skipped[0].source}: {skipped[0].reason}")
    recipe = make_recipe(
        groups, calibration, track, logt=logt, method=method, cube=cube, samples=samples, seed=seed, settings=settings
    )
    frames: dict[int, Any] = {}
    outcomes: Iterator[tuple[int, Any, Outcome]]
    if out is None:
        values = (len(recipe.inversion["logt"]) * cube + 4) * (2 if samples else 1) + len(recipe.channels) * cube
        require_memory(
            8 * values * len(groups) * math.prod(recipe.grid.shape),
            f"A series of {len(groups)} frames",
            "Pass out=<folder> to write each frame to a file, or cube=False for the maps alone.",
        )
        outcomes = (
            (i, each.result, each) for i, each in solve_frames([(g, None) for g in groups], recipe, scheduler, threads)
        )
    else:
        outcomes = run_batch(groups, recipe, Path(out).expanduser(), overwrite, seed is None, scheduler, threads)

    messages: dict[str, None] = {}
    for index, frame, outcome in tqdm(
        outcomes, total=len(groups), desc="Inverting", unit="frame", disable=not progress
    ):
        if outcome.solved:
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
