"""The one call: observations in, DEMs out."""

import math
from collections.abc import Callable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from tqdm.auto import tqdm

from ._exceptions import recording, warn
from ._lazy import lazy_solution
from ._result import DEMResult
from ._stack import IntensityStack, is_lazy
from ._version import __version__
from .adapters._dispatch import as_stack
from .core import Solution
from .core._forward import build_model, checked_grid
from .core.engine._memory import require_memory
from .core._solve import Solver
from .io._atomic import atomic, require_writable
from .io._contents import arrays_of, description_of
from .io._files import is_fits, load, strips_of
from .io._fits import write_fits
from .response._response import TemperatureResponse, suited_grid


def invert(
    data: Any,
    logt: ArrayLike | None = None,
    method: str = "exact",
    threads: int | None = None,
    cube: bool = True,
    samples: int = 0,
    seed: int | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    min_channels: int | None = None,
    out: str | PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> DEMResult:
    """
    Find the differential emission measure in every pixel.

    Parameters
    ----------
    data
        An `IntensityStack`, or whatever `from_aia`, `from_eis` or `from_xrt` takes: Maps, a MapSequence,
        EIS rasters, paths. Several instruments are joined by `combine`. For other calibration than the
        default, call the adapter yourself. Dask-backed Maps give a lazy result.
    logt : array-like, optional
        Evenly spaced nodes of log10 T. The default has steps of 0.05: from 5.5 to 7.5 for AIA and XRT,
        and for spectral lines over the range in which they form.
    method : {"exact", "smooth", "fir"}
        ``"exact"`` is the fastest, ``"smooth"`` the most faithful, and ``"fir"`` the paper's own.
        See :doc:`/methods`.
    threads : int, optional
        The default is every core. The result does not depend on it.
    cube : bool
        If false, only the maps are kept, and the cube is never held in memory.
    samples : int
        Invert this many copies of the data with fresh noise, for ``dem.uncertainty``, ``emwmt_error``
        and ``total_em_error``. These do not include the bias of regularisation.
    seed : int, optional
        Makes that noise repeatable. The seed used is recorded either way.
    settings : dict, optional
        The method's own parameters, listed in :doc:`/methods`.
    min_channels : int, optional
        A pixel with fewer usable channels holds NaN. The default is 3.
    out : path, optional
        Save the result here, which is checked first. To FITS, the cube is streamed and never held whole.
    overwrite : bool
        Whether ``out`` may exist.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    DEMResult
    """
    target = None if out is None else Path(out).expanduser()
    streaming = target is not None and is_fits(target) and cube
    if target is not None:
        require_writable(target, overwrite)
    stack = as_stack(data, threads)
    with recording() as warnings:
        solver = solver_for(
            stack.response, logt, method, settings=settings, samples=samples, seed=seed, min_channels=min_channels
        )
    meta = provenance(stack, solver, warnings)
    pixels = math.prod(stack._grid.shape)

    with tqdm(total=pixels, desc="Inverting", unit="pixel", unit_scale=True, disable=not progress) as bar:
        if target is not None and streaming and stack._grid.shape:
            with atomic(target, overwrite, _result_size(solver, pixels, cube)) as partial:
                description = description_of(stack._grid, solver.model.logt, stack.response, stack, meta)
                write_fits(partial, description, stack.response, _solved_strips(stack, solver, threads, bar.update))
            return load(target)
        if is_lazy(stack.intensity):
            solution = lazy_solution(solver, stack.intensity, stack.error, cube)
        else:
            require_memory(
                _result_size(solver, pixels, cube),
                f"The result for {pixels:,} pixels",
                "Pass cube=False for the maps alone, or out='dem.fits' to stream the cube to a file.",
            )
            solution = solver(stack.intensity, stack.error, cube=cube, threads=threads, progress=bar.update)
    result = _result(solution, stack, meta)
    if target is not None:
        result.save(target, overwrite=overwrite)
    return result


def solver_for(response: TemperatureResponse, logt: ArrayLike | None, method: str, **options: Any) -> Solver:
    """Check all that can be checked without the pixels."""
    nodes = suited_grid(response) if logt is None else checked_grid(logt)
    steps = np.diff(nodes)
    if np.ptp(steps) > 1e-3 * steps.mean():
        raise ValueError(
            "logt must be evenly spaced, to be the cube's axis. For other grids, use sunpy_dem.core.solve."
        )
    if np.ptp(steps) > 1e-12:  # Single precision, say. The WCS must describe the very nodes that are used.
        nodes = np.linspace(nodes[0], nodes[-1], len(nodes))
    if len(response.channels) < 3 and options.get("min_channels") is None:
        message = (
            f"Too few channels for a DEM: only {', '.join(response.channels)}. Add others, with combine if need be."
        )
        if len(response.channels) < 2:
            raise ValueError(message)
        warn(message)
    return Solver(build_model(response.values, response.logt, nodes, response.channels), method, **options)


def provenance(stack: IntensityStack, solver: Solver, warnings: list[str]) -> dict[str, Any]:
    return stack.meta | solver.record | {
        "version": __version__,
        "channels": list(stack.channels),
        "response": stack.response.meta,
        "warnings": stack.meta.get("warnings", []) + warnings,
    }  # fmt: skip


def _result_size(solver: Solver, pixels: int, cube: bool) -> int:
    return 8 * pixels * (len(solver.model.logt) * cube + 4) * (2 if solver.samples else 1)


def _result(solution: Solution, stack: IntensityStack, meta: dict[str, Any]) -> DEMResult:
    return DEMResult(solution, stack._grid, stack.response, None if solution.dem is None else stack, meta)


def _solved_strips(
    stack: IntensityStack, solver: Solver, threads: int | None, progress: Callable[[int], object]
) -> Iterator[dict[str, np.ndarray]]:
    if is_lazy(stack.intensity):
        import dask

        intensity, noise = dask.compute(stack.intensity, stack._noise)
        stack = stack._with(intensity, noise, stack._grid)
    row_length = math.prod(stack._grid.shape[1:])
    for rows in strips_of(stack._grid, len(solver.model.logt)):
        strip = stack._rows(rows)
        solution = solver(
            strip.intensity, strip.error, threads=threads, progress=progress, first_pixel=rows.start * row_length
        )
        yield arrays_of(_result(solution, strip, {}))
