"""
Quantities that are derived from a DEM, with their errors.

Each is a function of DEMs of shape (node, pixel). For the posterior it is also worked out for every DEM of the
prior, which gives its error with all the correlations between nodes. For ``samples`` the data are inverted again.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import astropy.units as u
import numpy as np

from .._exceptions import warn
from .._types import Image, Region
from ..containers._grid import Grid, grid_of
from ..containers._maps import as_map, with_error
from ..containers._result import DEMResult, require_cube, require_stack, solution_of
from ..containers._stack import lower_limits, traits_of
from ..core._solve import Solver
from ..core.engine._threads import spans
from ..core.methods.posterior._interval import posterior_of
from ..inversion._job import model_for
from ._bounds import prior_for
from ._regions import region_mask

_CHUNK = 2**16


class Derived(NamedTuple):
    """How to work out one quantity."""

    #: It names the function, to keep its tables.
    title: str
    function: Callable[[np.ndarray], np.ndarray]
    #: It goes as the total EM to this power.
    power: float
    unit: u.UnitBase
    kind: str = "emission"


def values_and_errors(
    result: DEMResult, quantity: Derived, errors: bool = True
) -> tuple[np.ndarray, np.ndarray | None]:
    if not isinstance(result, DEMResult):
        raise TypeError(f"This needs a DEMResult, from invert or load, not {type(result).__name__}.")
    result = result.compute()
    values = _evaluate(quantity.function, require_cube(result))
    if not errors or solution_of(result).dem_error is None:
        return values, None
    stack, meta = require_stack(result), result.meta
    model, limits = model_for(stack, result.logt), lower_limits(stack)
    if meta["method"] == "posterior":
        posterior = posterior_of(model, prior_for(result, None), quantity.function, quantity.power, quantity.title)
        (low, high), _ = posterior.quantiles(stack.intensity, stack.error, [0.16, 0.84], None, limits)
        return values, np.where(np.isnan(values), np.nan, (high - low) / 2)
    solver = Solver(model, meta["method"], settings=meta["settings"], min_channels=meta["min_channels"])
    rng, error, (count, total, squares) = np.random.default_rng(meta["seed"]), stack.error, np.zeros((3, *values.shape))
    for _ in range(meta["samples"]):
        dem = solver(stack.intensity + error * rng.standard_normal(error.shape), error, limits=limits).dem
        assert dem is not None
        change = _evaluate(quantity.function, dem) - values
        count, total, squares = (
            count + np.isfinite(change),
            total + np.nan_to_num(change),
            squares + np.nan_to_num(change) ** 2,
        )
    with np.errstate(all="ignore"):
        return values, np.sqrt(np.maximum(squares - total**2 / count, 0) / np.where(count > 1, count - 1, np.nan))


def _evaluate(function: Callable[[np.ndarray], np.ndarray], dem: np.ndarray) -> np.ndarray:
    """A part at a time, so that a cube on disk stays there."""
    rows = dem if dem.ndim > 1 else dem[:, None]
    strips = spans(rows.shape[1], max(1, _CHUNK // math.prod(rows.shape[2:])))
    with np.errstate(all="ignore"):
        parts = [function(np.array(rows[:, strip], float).reshape(len(dem), -1)) for strip in strips]
    return np.concatenate(parts).reshape(dem.shape[1:])


def as_image(result: DEMResult, quantity: Derived, errors: bool, factor: float | np.ndarray = 1.0) -> Image:
    values, error = values_and_errors(result, quantity, errors)
    image = as_map(values * factor, grid_of(result), quantity.unit, quantity.title.partition(";")[0], quantity.kind)
    return with_error(image, None if error is None else error * factor)


def pixel_area(grid: Grid) -> float:
    """In cm2, at the distance of the Sun's centre."""
    grid.require_sky("A sum over a region")
    distance = grid.cards.get("DSUN_OBS", u.au.to(u.m)) * 100
    return float(abs(np.linalg.det(grid.matrix)) * (u.arcsec.to(u.rad) * distance) ** 2)


def cut_to(result: DEMResult, region: "Region | None") -> tuple[DEMResult, np.ndarray]:
    """The smallest part that holds a region, and the region's solved pixels in it."""
    grid = grid_of(result)
    grid.require_sky("A sum over a region")
    mask = np.ones(grid.shape, bool) if region is None else region_mask(grid, region)
    box = tuple(slice(int(at.min()), int(at.max()) + 1) for at in np.nonzero(mask))
    part = result[box].compute()
    solved = mask[box] & np.isfinite(solution_of(part).chi2)
    if missing := int(mask.sum() - solved.sum()):
        warn(
            f"{missing} of the region's {mask.sum()} pixels have no DEM on {grid.date_text}, and are left out. "
            "If they are saturated, the sum is too low: lower min_channels, or use a shorter exposure."
        )
    return part, solved


def error_of_sum(result: DEMResult, errors: np.ndarray) -> np.ndarray:
    """Over the last axis. Noise averages down, but a prior or a systematic error is common to all the pixels."""
    traits = None if result.stack is None else traits_of(result.stack)
    if traits is None or result.meta["method"] == "posterior" or traits.systematic.any():
        return np.nansum(errors, axis=-1)
    return np.sqrt(np.nansum(errors**2, axis=-1) * min(traits.oversampling.max(), errors.shape[-1]))


def as_sum(
    result: DEMResult, quantity: Derived, region: "Region | None", errors: bool, factor: float | np.ndarray = 1.0
) -> u.Quantity:
    """The integral over a region's area."""
    if np.ndim(factor):
        raise ValueError("A sum over a region takes one depth. For a depth in each pixel, sum the Map yourself.")
    part, solved = cut_to(result, region)
    values, error = values_and_errors(part, quantity, errors)
    area = pixel_area(grid_of(result)) * factor
    total = np.nansum(values[solved]) * area * quantity.unit * u.cm**2
    return with_error(total, None if error is None else error_of_sum(part, error[solved]) * area)
