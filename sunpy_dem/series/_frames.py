"""Inverting one set of a series, in this process or on a Dask worker."""

import dataclasses
import gc
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from .._exceptions import import_extra, recording, warn
from .._grid import Grid
from .._inversion import invert, solver_for
from .._result import DEMResult
from .._stack import IntensityStack
from ..adapters._aia import AIAOptions, reference_grid, stack_aia
from ..adapters._degradation import resolve_table
from ..adapters._inputs import describe, read_map
from ..core.engine._threads import for_each
from ..response import aia_response
from ..response._units import COUNT_RATE, as_response, giving
from ._grouping import Image, Skipped

_SMALL_FRAME = 20_000  # Pixels.


@dataclass(frozen=True)
class Recipe:
    """All that decides a frame's result, besides its images. It is settled once, before any frame is solved."""

    calibration: AIAOptions
    grid: Grid
    track: bool
    #: Every channel of the series. A frame that lacks one has it flagged as dropped.
    channels: tuple[int, ...]
    #: Keywords of `invert`.
    inversion: dict[str, Any]


@dataclass
class Outcome:
    """What became of one frame."""

    solved: bool = False
    #: `None` if it was written to a file.
    result: DEMResult | None = None
    skipped: list[Skipped] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def make_recipe(
    groups: list[list[Image]], calibration: Mapping[str, Any] | None, track: bool, **inversion: Any
) -> Recipe:
    if not groups:
        raise ValueError("No set of three or more AIA channels was found. Check the files, or lengthen the window.")
    known = [each.name for each in dataclasses.fields(AIAOptions)]
    if unknown := sorted(set(calibration or ()) - set(known)):
        raise ValueError(f"calibration has no option {unknown[0]!r}. Its options are {known}.")
    options = AIAOptions(**(calibration or {}))
    channels = tuple(sorted({image.channel for group in groups for image in group}))
    response = aia_response() if options.response is None else as_response(options.response)
    # Workers may have no network, and must all use one table.
    table = None if options.degradation_mode == "none" else resolve_table(options.correction_table)
    options = dataclasses.replace(options, correction_table=table, response=response)
    cube = inversion.pop("cube")
    solver = solver_for(response.select(channels), **inversion)
    inversion |= {"cube": cube, "logt": solver.model.logt, "seed": solver.record["seed"]}
    headers = {image.channel: _opened(image, header_only=True) for image in groups[0]}
    grid = reference_grid({channel: Grid.from_map(header) for channel, header in headers.items()})
    return Recipe(options, grid, track, channels, inversion)


def _opened(image: Image, *, header_only: bool = False) -> Any:
    return read_map(image.source, header_only=header_only) if isinstance(image.source, Path) else image.source


def solve_frame(group: list[Image], recipe: Recipe, out: Path | None, threads: int | None) -> Outcome:
    """A damaged image costs the frame one channel. Any other fault of the data costs the series one frame."""
    outcome = _solve_frame(group, recipe, out, threads)
    if math.prod(recipe.grid.shape) > _SMALL_FRAME:
        # astropy's time parser leaves reference cycles that hold its callers' variables, and so our images.
        gc.collect()
    return outcome


def _solve_frame(group: list[Image], recipe: Recipe, out: Path | None, threads: int | None) -> Outcome:
    outcome, maps = Outcome(), {}

    def read(image: Image) -> None:
        try:
            maps[image.channel] = _opened(image)
        except OSError as error:
            outcome.skipped.append(Skipped(describe(image.source), str(error), True))

    for_each(read, group, threads)
    used = [image for image in group if image.channel in maps]
    with recording(quiet=True) as outcome.warnings:
        try:
            stack = _stack(maps, recipe, threads)
        except ValueError as error:
            outcome.skipped += [Skipped(describe(image.source), str(error), True) for image in used]
            return outcome
        maps.clear()
        stack.meta["series"] = {"inputs": fingerprint(used), "tracked": recipe.track}
        options = dict(recipe.inversion)
        if options["seed"] is not None:  # Each frame has noise of its own.
            options["seed"] += abs(round(group[0].seconds))
        result = invert(stack, threads=threads, out=out, overwrite=True, **options)
    outcome.solved, outcome.result = True, None if out else result.compute()
    return outcome


def _stack(maps: dict[int, Any], recipe: Recipe, threads: int | None) -> IntensityStack:
    options = recipe.calibration
    rows = [index for index, channel in enumerate(recipe.channels) if channel in maps]
    shares = np.broadcast_to(options.systematic, len(recipe.channels))
    own = dataclasses.replace(options, systematic=shares[rows])
    stack = stack_aia(list(maps.values()), own, target=recipe.grid, track=recipe.track, threads=threads)
    if len(rows) == len(recipe.channels):
        return stack
    missing = [channel for channel in recipe.channels if channel not in maps]
    warn(f"The frame of {stack._grid.date_text} has no image in {missing}, and is solved without.")
    intensity, noise = np.full((2, len(recipe.channels), *recipe.grid.shape), np.nan, np.float32)
    intensity[rows], noise[rows] = stack.intensity, stack._noise
    response = giving(options.response.select(recipe.channels), [COUNT_RATE] * len(recipe.channels))
    filled = IntensityStack(intensity, noise, response, stack._grid, systematic=shares, meta=stack.meta)
    filled._oversampling[rows] = stack._oversampling
    return filled


def fingerprint(group: list[Image]) -> list[list[Any]]:
    """Enough to tell whether a saved frame was made from these files."""
    paths = [image.source for image in group if isinstance(image.source, Path)]
    return [[path.name, path.stat().st_size] for path in paths]


def solve_frames(
    jobs: Sequence[tuple[list[Image], Path | None]], recipe: Recipe, scheduler: Any, threads: int | None
) -> Iterator[tuple[int, Outcome]]:
    """Each job's index and outcome, as they finish."""
    if scheduler is None:
        for index, (group, out) in enumerate(jobs):
            yield index, solve_frame(group, recipe, out, threads)
        return
    distributed = import_extra("distributed", "dask", "Running on a cluster")
    if isinstance(scheduler, distributed.Client):
        yield from _on_cluster(jobs, recipe, scheduler, threads, distributed)
    else:
        with distributed.Client(scheduler, set_as_default=False) as client:
            yield from _on_cluster(jobs, recipe, client, threads, distributed)


def _on_cluster(
    jobs: Sequence[tuple[list[Image], Path | None]], recipe: Recipe, client: Any, threads: int | None, distributed: Any
) -> Iterator[tuple[int, Outcome]]:
    """A worker runs one task on each of its threads, so a task keeps to one. Dask repeats a lost worker's tasks."""
    waiting = enumerate(jobs)
    running: dict[Any, int] = {}
    finished = distributed.as_completed(loop=client.loop)

    def top_up() -> None:
        # A year has millions of frames. The scheduler only needs enough to keep every thread busy.
        room = 2 * max(2, sum(client.nthreads().values())) - len(running)
        for index, (group, out) in itertools.islice(waiting, max(room, 0)):
            future = client.submit(solve_frame, group, recipe, out, threads or 1, pure=False)
            running[future] = index
            finished.add(future)

    try:
        top_up()
        for future in finished:
            index = running.pop(future)
            try:
                outcome = future.result()
            except distributed.KilledWorker:
                reason = "Every worker that tried this frame died. Give the workers more memory."
                outcome = Outcome(skipped=[Skipped(describe(image.source), reason, True) for image in jobs[index][0]])
            yield index, outcome
            top_up()
    finally:
        client.cancel(list(running))
