"""Solving Dask arrays, a strip in each task."""

import functools
import math
from typing import Any

import numpy as np

from ._result import solution_arrays
from .core import Solution
from .core._solve import Solver

_TASK_PIXELS = 2**18


def _solve_strip(intensity: np.ndarray, error: np.ndarray, first: int, solver: Solver, cube: bool) -> dict[str, Any]:
    # Dask runs a task on each core already.
    return solution_arrays(solver(intensity, error, cube=cube, threads=1, first_pixel=first))


def lazy_solution(solver: Solver, intensity: Any, error: Any, cube: bool) -> Solution:
    """A solution whose arrays are Dask arrays. Nothing is computed."""
    import dask
    import dask.array as da

    channels, *shape = intensity.shape
    if not shape:
        return solver(intensity, error, cube=cube)
    row_length = math.prod(shape[1:])
    chunks = (-1, max(1, _TASK_PIXELS // row_length), *[-1] * len(shape[1:]))
    intensity, error = da.asarray(intensity).rechunk(chunks), da.asarray(error).rechunk(chunks)
    nothing = np.empty((channels, 0))
    examples = solution_arrays(solver(nothing, nothing, cube=cube))
    solve = dask.delayed(functools.partial(_solve_strip, solver=solver, cube=cube))

    parts: dict[str, list[Any]] = {name: [] for name in examples}
    first = 0
    # Unoptimised, these keep the names of their inputs, which a saved result then computes only once.
    strips = (array.to_delayed(optimize_graph=False).ravel() for array in (intensity, error))
    for rows, values, errors in zip(intensity.chunks[1], *strips, strict=True):
        solved = solve(values, errors, first)
        first += rows * row_length
        for name, example in examples.items():
            parts[name].append(da.from_delayed(solved[name], (*example.shape[:-1], rows, *shape[1:]), example.dtype))
    arrays = {name: da.concatenate(parts[name], axis=example.ndim - 1) for name, example in examples.items()}
    return Solution(logt=solver.model.logt.copy(), dem=arrays.pop("dem", None), **arrays)
