"""Where a result goes. Each sink says how the pixels are cut into strips, and gathers what is found for them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import numpy as np

from .._types import Array, Record
from ..containers._grid import Grid, grid_of
from ..containers._result import DEMResult, solution_arrays
from ..containers._stack import IntensityStack, computed, each_array, is_lazy, stack_arrays, with_arrays
from ..core import Solution
from ..core._solve import Solver
from ..core.engine._threads import spans
from ..io._atomic import atomic
from ..io._compact import compact_description, compacted
from ..io._contents import arrays_of, description_of
from ..io._files import is_fits, load, strips_of
from ..io._fits import write_fits
from ._job import Job, solve_strip

_TASK_PIXELS = 2**18

#: Consecutive strips of the first pixel axis, each with its solution.
Solved = Iterator[tuple[IntensityStack, Solution]]
Strips = Iterator[dict[str, np.ndarray]]


@dataclasses.dataclass
class Sink:
    """In memory. The whole image is one strip, which the solver cuts into tiles."""

    job: Job
    threads: int | None
    progress: Callable[[int], object]

    def strips(self) -> Iterator[IntensityStack]:
        yield self.job.stack

    def solve(self, strip: IntensityStack, first_pixel: int) -> Solution:
        return solve_strip(self.job.solver, strip, first_pixel, self.job.cube, self.threads, self.progress)

    def gather(self, solved: Solved) -> DEMResult:
        ((stack, solution),) = solved
        return self.job.result(solution, stack)


@dataclasses.dataclass
class FitsSink(Sink):
    """Streamed to a file, with one strip in memory at a time."""

    path: Path
    overwrite: bool

    def strips(self) -> Iterator[IntensityStack]:
        stack = computed(self.job.stack)
        return (stack[rows] for rows in strips_of(grid_of(stack), len(self.job.solver.model.logt)))

    def gather(self, solved: Solved) -> DEMResult:
        job, stack = self.job, self.job.stack
        logt, outside = job.solver.model.logt, job.solver.method.outside
        description = description_of(grid_of(stack), logt, outside, stack.response, stack, job.meta)
        strips = (arrays_of(job.result(solution, strip)) for strip, solution in solved)
        description, stored, size = self._stored(description, strips)
        with atomic(self.path, self.overwrite, size) as partial:
            write_fits(partial, description, stack.response, stored)
        return load(self.path)

    def _stored(self, description: Record, strips: Strips) -> tuple[Record, Strips, int]:
        """The description, arrays and bytes of the file."""
        return description, strips, self.job.size + sum(each.nbytes for each in stack_arrays(self.job.stack).values())


class CompactSink(FitsSink):
    """The same, for a compact file. Where the method has coefficients, the cube is never formed."""

    def solve(self, strip: IntensityStack, first_pixel: int) -> Solution:
        return solve_strip(self.job.solver.for_coefficients(), strip, first_pixel, True, self.threads, self.progress)

    def _stored(self, description: Record, strips: Strips) -> tuple[Record, Strips, int]:
        basis = self.job.solver.for_coefficients().basis
        packed = (compacted(arrays, basis is not None) for arrays in strips)
        return compact_description(description, basis), packed, self.job.size // (4 if basis is None else 9)


class DaskSink(Sink):
    """A graph with a task for each strip. Nothing is computed."""

    def strips(self) -> Iterator[IntensityStack]:
        import dask.array as da

        stack = self.job.stack
        whole = each_array(stack, da.asarray, grid_of(stack))
        rows, *rest = grid_of(stack).shape
        for part in spans(rows, max(1, _TASK_PIXELS // math.prod(rest))):
            yield each_array(whole[part], lambda array: array.rechunk(-1), Grid((part.stop - part.start, *rest)))  # type: ignore[attr-defined]

    def solve(self, strip: IntensityStack, first_pixel: int) -> Solution:
        import dask
        import dask.array as da

        job, shape = self.job, grid_of(strip).shape
        empty = each_array(strip, lambda array: np.empty((*array.shape[: array.ndim - len(shape)], 0)), Grid((0,)))
        example = solve_strip(job.solver, empty, 0, job.cube, 1)
        # Unoptimised, these keep the names of their inputs, which a saved result then computes only once.
        inputs = {name: array.to_delayed(optimize_graph=False).item() for name, array in stack_arrays(strip).items()}  # type: ignore[attr-defined]
        task = dask.delayed(functools.partial(_solve_task, job.solver, empty, job.cube))(inputs, first_pixel)
        arrays = {
            name: da.from_delayed(task[name], (*array.shape[:-1], *shape), array.dtype)
            for name, array in solution_arrays(example).items()
        }
        return dataclasses.replace(example, **arrays)

    def gather(self, solved: Solved) -> DEMResult:
        solutions, axis = [solution for _, solution in solved], -len(grid_of(self.job.stack).shape)
        arrays: dict = {
            name: np.concatenate([getattr(each, name) for each in solutions], axis=array.ndim + axis)
            for name, array in solution_arrays(solutions[0]).items()
        }
        return self.job.result(dataclasses.replace(solutions[0], **arrays), self.job.stack)


def _solve_task(
    solver: Solver, like: IntensityStack, cube: bool, arrays: Mapping[str, Array], first_pixel: int
) -> dict[str, Array]:
    # Dask runs a task on each core already.
    return solution_arrays(solve_strip(solver, with_arrays(like, arrays), first_pixel, cube, 1))


def sink_for(
    job: Job, path: Path | None, overwrite: bool, compact: bool, threads: int | None, progress: Callable[[int], object]
) -> Sink:
    if not grid_of(job.stack).shape:
        return Sink(job, threads, progress)
    if path is not None and is_fits(path) and job.cube:
        return (CompactSink if compact else FitsSink)(job, threads, progress, path, overwrite)
    return (DaskSink if is_lazy(job.stack.intensity) else Sink)(job, threads, progress)


def run(sink: Sink) -> DEMResult:
    def solved() -> Solved:
        first_pixel = 0
        for strip in sink.strips():
            yield strip, sink.solve(strip, first_pixel)
            first_pixel += math.prod(grid_of(strip).shape)

    return sink.gather(solved())
