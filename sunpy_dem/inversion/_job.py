"""An inversion that has been checked, and is ready to run on any strip of its pixels."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._exceptions import recording, warn
from .._types import Options, PerChannel, Record
from .._version import __version__
from ..containers._grid import grid_of
from ..containers._result import DEMResult, Findings
from ..containers._stack import MAP_LAYERS, IntensityStack, lower_limits, stack_arrays, traits_of, with_arrays
from ..core import Solution
from ..core._forward import Model, build_model, checked_grid
from ..core._solve import Solver
from ..response._labels import parse_line, shares_by_channel
from ..response._response import TemperatureResponse, suited_grid
from ..response._uncertainty import is_known_to_be_incomplete
from ._suspects import suspect_lines


@dataclass(frozen=True)
class Job:
    #: Its systematic term holds the response's error.
    stack: IntensityStack
    solver: Solver
    cube: bool
    meta: Record

    @property
    def size(self) -> int:
        """The bytes of its solution."""
        return self.solver.result_size(math.prod(grid_of(self.stack).shape), self.cube)

    def result(self, solution: Solution, stack: IntensityStack) -> DEMResult:
        """The result for the whole stack, or for a strip of it."""
        kept = stack if self.cube else None
        layers = {name: array for name, array in stack_arrays(stack).items() if name in MAP_LAYERS}
        return DEMResult(
            Findings(**vars(solution), **layers),
            grid_of(stack),
            stack.response,
            kept,
            self.meta,
            self.solver.method.prior,
        )


def solve_strip(
    solver: Solver,
    strip: IntensityStack,
    first_pixel: int,
    cube: bool,
    threads: int | None,
    progress: Callable[[int], object] | None = None,
) -> Solution:
    remedy = "Pass cube=False for the maps alone, or out='dem.fits' to stream the cube to a file."
    return solver(
        strip.intensity, strip.error, cube=cube, threads=threads, progress=progress, first_pixel=first_pixel,
        limits=lower_limits(strip), remedy=remedy,
    )  # fmt: skip


def prepare(
    stack: IntensityStack,
    logt: ArrayLike | None,
    method: str,
    cube: bool,
    response_error: PerChannel | None,
    options: Options,
) -> Job:
    """``options`` are the keywords of ``Solver``."""
    stack = with_response_error(stack, method, response_error)
    with recording() as warnings:
        model = model_for(stack, even_nodes(stack.response, logt))
        check_channels(stack.response, options.get("min_channels"))
        solver = Solver(model, method, **options)
        suspects = suspect_lines(stack, solver)
    meta = stack.meta | solver.record | {
        "version": __version__,
        "channels": list(stack.channels),
        "response": stack.response.meta,
        "warnings": stack.meta.get("warnings", []) + warnings,
    }  # fmt: skip
    return Job(stack, solver, cube, meta | ({"suspect_lines": suspects} if suspects else {}))


def model_for(stack: IntensityStack, logt: ArrayLike) -> Model:
    response = stack.response
    lines = np.array([parse_line(name) is not None for name in response.channels])
    model = build_model(response.values, response.logt, logt, response.channels)
    traits = traits_of(stack)
    return model._replace(
        shot=traits.shot, fallible=lines, limit_error=np.maximum(model.limit_error, traits.systematic)
    )


def response_errors(response: TemperatureResponse, method: str, given: PerChannel | None) -> np.ndarray:
    """
    The share by which each response may be wrong, as far as a method is to allow for it.

    ``smooth`` fits whatever it is given, and turns the lines that AIA's responses lack into hot plasma.
    """
    own = response.uncertainty * [
        method == "posterior" or (method == "smooth" and is_known_to_be_incomplete(name)) for name in response.channels
    ]
    return own if given is None else shares_by_channel(given, response.channels, "response_error", own)


def with_response_error(stack: IntensityStack, method: str, given: PerChannel | None) -> IntensityStack:
    """A ``systematic`` term is an allowance for the same thing, so the larger of the two counts."""
    shares, traits = response_errors(stack.response, method, given), traits_of(stack)
    if not shares.any():
        return stack
    raised = replace(traits, systematic=np.maximum(traits.systematic, shares))
    record = dict(zip(stack.channels, shares.tolist(), strict=True))
    return with_arrays(stack, stack_arrays(stack), traits=raised, response_error=record)


def even_nodes(response: TemperatureResponse, logt: ArrayLike | None) -> np.ndarray:
    nodes = suited_grid(response) if logt is None else checked_grid(logt)
    steps = np.diff(nodes)
    if np.ptp(steps) > 1e-3 * steps.mean():
        raise ValueError(
            "logt must be evenly spaced in log T, to be the cube's axis. For other grids, use sunpy_dem.core.solve."
        )
    # From single precision, say. The WCS must describe the very nodes that are used.
    return np.linspace(nodes[0], nodes[-1], len(nodes)) if np.ptp(steps) > 1e-12 else nodes


def check_channels(response: TemperatureResponse, min_channels: int | None) -> None:
    if len(response.channels) < 3 and min_channels is None:
        message = (
            f"Too few channels for a DEM: only {', '.join(response.channels)}. Add others, with combine if need be."
        )
        if len(response.channels) < 2:
            raise ValueError(message)
        warn(message)
