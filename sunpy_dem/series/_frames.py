"""Inverting one set of a series, in this process or on a Dask worker."""

import copy
import dataclasses
import gc
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from .._exceptions import import_extra, recording, warn
from .._types import Options, Record
from ..adapters._alignment import checked_align
from ..adapters._inputs import describe
from ..adapters._instrument import AdapterOptions, Instrument, Target
from ..adapters._time_average import average_stacks
from ..containers._grid import Grid, grid_of
from ..containers._result import DEMResult
from ..containers._stack import CHANNEL_LAYERS, IntensityStack, Traits, lower_limits, new_stack, stack_arrays, traits_of
from ..core.engine._threads import for_each
from ..inversion._invert import invert
from ..inversion._job import prepare
from ..response import TemperatureResponse
from ..response._labels import find_channel, shares_by_channel
from ._filling import filled
from ._grouping import NEIGHBOUR, Image, Sets, Skipped

if TYPE_CHECKING:
    from distributed import Client, Future

#: A ``distributed.Client``, a cluster, its address, or `None` for this process.
Scheduler: TypeAlias = "Client | str | None"

_SMALL_FRAME = 20_000  # Pixels.


class Averaging(NamedTuple):
    """What is done to a frame's stack before it is inverted."""

    #: Each is zero if it is off.
    average: int = 0
    bin: int = 0
    pool: bool = False
    fill_saturated: bool = False


@dataclass(frozen=True)
class Recipe:
    """All that decides a frame's result, besides its images. It is settled once, before any frame is solved."""

    instrument: Instrument
    calibration: AdapterOptions
    grid: Grid
    track: bool
    window: float
    #: Of every channel of the series. A frame that lacks one has it flagged as dropped.
    response: TemperatureResponse
    averaging: Averaging
    #: Keywords of `invert`.
    inversion: Record
    #: The bytes of a frame's result.
    frame_size: int
    #: Whether the seed, and the degradation table, were left to us.
    any_seed: bool
    downloaded: bool
    #: Whether an input could not even be put in a set.
    some_unreadable: bool


@dataclass
class Outcome:
    """What became of one frame."""

    solved: bool = False
    #: `None` if it was written to a file.
    result: DEMResult | None = None
    skipped: list[Skipped] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def make_recipe(
    sets: Sets,
    calibration: Options,
    begun_with: Record | None,
    track: bool,
    window: float,
    averaging: Averaging,
    inversion: Record,
) -> Recipe:
    """Check every option, so that a mistake is found before a folder is touched."""
    instrument, groups = sets.instrument, sets.groups
    if "originals" in calibration:
        raise ValueError("A series aligns its own images, and takes no originals=. Pass the originals themselves.")
    options = instrument.settle(instrument.options(calibration), begun_with)
    checked_align(options.align)
    grid = instrument.reference_grid(
        {image.channel: instrument.grid_of(image.opened(header_only=True)) for image in groups[0]}
    )
    response = instrument.response_for(list({image.channel for group in groups for image in group}), grid.date, options)
    shares = shares_by_channel(options.systematic, response.channels, "systematic")
    nothing = np.empty((len(shares), 0))
    solver_options = {name: inversion[name] for name in ("samples", "seed", "settings", "min_channels")}
    job = prepare(
        IntensityStack(nothing, nothing, response), inversion["logt"], inversion["method"], inversion["cube"],
        inversion["response_error"], solver_options,
    )  # fmt: skip
    settled = inversion | {"logt": job.solver.model.logt, "seed": job.solver.record["seed"]}
    if (prior := job.solver.method.prior) is not None and "prior" in (inversion["settings"] or ()):
        settled["settings"] = {"prior": prior}  # Read once, and known by its checksum.
    if averaging.bin > min(grid.shape):
        raise ValueError(
            f"Images of shape {grid.shape} cannot be put in bins of {averaging.bin}. Choose a smaller bin."
        )
    pixels = math.prod(grid.shape) // max(averaging.bin, 1) ** 2
    size = job.solver.result_size(pixels, job.cube) + 8 * pixels * len(shares) * job.cube
    return Recipe(
        instrument, options, grid, track, window, response, averaging, settled, size, inversion["seed"] is None,
        calibration.get("correction_table") is None, any(each.failed for each in sets.skipped),
    )  # fmt: skip


def solve_frame(group: list[Image], recipe: Recipe, out: Path | None, threads: int | None) -> Outcome:
    """A damaged image costs the frame one channel. Any other fault of the data costs the series one frame."""
    outcome = _solve_frame(group, recipe, out, threads)
    if math.prod(recipe.grid.shape) > _SMALL_FRAME:
        # astropy's time parser leaves reference cycles that hold its callers' variables, and so our images.
        gc.collect()
    return outcome


def _solve_frame(group: list[Image], recipe: Recipe, out: Path | None, threads: int | None) -> Outcome:
    outcome = Outcome()
    with recording(quiet=True) as outcome.warnings:
        stack, used = _prepared_stack(group, recipe, outcome.skipped, threads)
        if stack is None:
            return outcome
        files = [image.source for image in used if isinstance(image.source, Path)]
        stack.meta["series"] = {
            "inputs": [[path.name, path.stat().st_size] for path in files],
            "observed": {image.key: image.seconds for image in used},
            "checksums": {image.key: image.checksum for image in used},
            "tracked": recipe.track,
        }
        options = dict(recipe.inversion)
        if options["seed"] is not None:  # Each frame has noise of its own.
            options["seed"] += abs(round(group[0].seconds))
        result = invert(stack, threads=threads, out=out, overwrite=True, **options)
    outcome.solved, outcome.result = True, None if out else result.compute()
    return outcome


def _prepared_stack(
    images: list[Image], recipe: Recipe, skipped: list[Skipped], threads: int | None
) -> tuple[IntensityStack | None, list[Image]]:
    """A frame's stack as it is to be inverted, and the images in it."""
    sets: dict[int, list[Image]] = {}
    for image in images:
        sets.setdefault(image.part, []).append(image)
    stacks: dict[int, IntensityStack] = {}
    used: list[Image] = []
    for part, members in sets.items():
        if part < 0 and not any(lower_limits(stack) is not None for stack in stacks.values()):
            used += members  # There is nothing to fill.
            continue
        stack, good = _set_stack(members, recipe, skipped if part >= 0 else [], threads)
        used += good
        if stack is not None:
            stacks[part] = stack
    in_time = sorted(stacks, key=lambda part: sets[part][0].seconds)
    own = [stacks[part] for part in in_time if part >= 0]
    if not own:
        return None, []
    if recipe.averaging.fill_saturated:
        beside = [
            [
                stacks[each]
                for each in in_time
                if abs(in_time.index(each) - at) == 1
                and abs(sets[each][0].seconds - sets[part][0].seconds) <= NEIGHBOUR
            ]
            for at, part in enumerate(in_time)
            if part >= 0
        ]
        own = list(map(filled, own, beside))
    stack = own[0] if len(own) == 1 else average_stacks(own, rotate=not recipe.track, threads=threads)
    return reduced(stack, recipe.averaging.bin, recipe.averaging.pool, threads), used


def reduced(stack: IntensityStack, size: int, pool: bool, threads: int | None) -> IntensityStack:
    """Binned and then pooled, as far as either is asked for."""
    stack = stack.binned(size) if size > 1 else stack
    return stack.pooled(threads=threads) if pool else stack


def _set_stack(
    group: list[Image], recipe: Recipe, skipped: list[Skipped], threads: int | None
) -> tuple[IntensityStack | None, list[Image]]:
    """A set's stack with every channel of the series, and the images in it. What fails is added to ``skipped``."""
    maps = {}

    def read(image: Image) -> None:
        try:
            maps[image.channel] = image.opened()
        except (OSError, MemoryError) as error:
            skipped.append(Skipped(describe(image.source), str(error) or "There is not enough memory.", True))

    for_each(read, group, threads)
    used, channels = [image for image in group if image.channel in maps], recipe.response.channels
    shares = shares_by_channel(
        recipe.calibration.systematic, channels, "systematic", recipe.instrument.options({}).systematic
    )
    names = {image.channel: find_channel(image.channel, channels) for image in used}
    options = dataclasses.replace(recipe.calibration, systematic={channels[row]: shares[row] for row in names.values()})
    try:
        if len(maps) < recipe.instrument.least_channels:
            raise ValueError(f"Too few channels of its set could be read: only {sorted(maps)}.")
        stack = recipe.instrument.stack(
            [maps[name] for name in names], options, threads, Target(recipe.grid, recipe.track)
        )
    except ValueError as error:
        skipped += [Skipped(describe(image.source), str(error), True) for image in used]
        return None, []
    return stack if len(names) == len(channels) else _with_every_channel(stack, recipe.response, shares), used


def _with_every_channel(stack: IntensityStack, response: TemperatureResponse, shares: np.ndarray) -> IntensityStack:
    rows = [response.channels.index(name) for name in stack.channels]
    missing = [name.partition(" ")[2] or name for name in response.channels if name not in stack.channels]
    warn(f"The frame of {grid_of(stack).date_text} has no image in [{', '.join(missing)}], and is solved without.")

    def spread(values: np.ndarray, base: np.ndarray) -> np.ndarray:
        base[rows] = values
        return base

    arrays = {
        name: spread(
            array, np.full((len(shares), *array.shape[1:]), 0 if name == "lower_limit" else np.nan, array.dtype)
        )
        if name in ("intensity", "noise", *CHANNEL_LAYERS)
        else array
        for name, array in stack_arrays(stack).items()
    }
    traits = Traits(*map(spread, vars(traits_of(stack)).values(), vars(Traits.plain(shares.copy())).values()))
    if np.array_equal(stack.response.logt, response.logt):  # XRT's response changes with the date.
        response = copy.copy(response)
        response.values = spread(stack.response.values, response.values.copy())
    return new_stack(arrays.pop("intensity"), arrays.pop("noise"), response, grid_of(stack), traits, stack.meta, arrays)


def solve_frames(
    jobs: Sequence[tuple[list[Image], Path | None]], recipe: Recipe, scheduler: Scheduler, threads: int | None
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
    jobs: Sequence[tuple[list[Image], Path | None]],
    recipe: Recipe,
    client: "Client",
    threads: int | None,
    distributed: ModuleType,
) -> Iterator[tuple[int, Outcome]]:
    """A worker runs one task on each of its threads, so a task keeps to one. Dask repeats a lost worker's tasks."""
    waiting = enumerate(jobs)
    running: dict[Future, int] = {}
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
