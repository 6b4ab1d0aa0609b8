"""
A density for each pixel.

A line's G(T, n) changes with density far more in height than in shape. So each pixel's intensities are scaled to
what they would be at one density, and all pixels share that density's response.
"""

from typing import NamedTuple

import astropy.units as u
import numpy as np
from sunpy.map import GenericMap

from ..._exceptions import warn
from ...containers._grid import Grid, grid_of
from ...containers._stack import IntensityStack, new_stack, traits_of
from ...core.engine._threads import spans
from ...response._density import DensityGrid
from ...response._labels import parse_line
from ...response._uncertainty import usual_uncertainty
from .._alignment import place
from .._inputs import values_of

_IONS = ("Fe XIII", "Fe XII", "Fe XIV")
_LEAST_CHANGE = 1.5  # Of a ratio over the densities, for it to say anything.
_STEP = 0.01  # In log n.
_PLAUSIBLE = (7.5, 11.5)


class Density(NamedTuple):
    """log10 of the density in cm-3, and its error. NaN where it is not known."""

    logn: np.ndarray
    error: np.ndarray
    source: str


def from_ratios(intensity: np.ndarray, error: np.ndarray, table: DensityGrid) -> Density:
    """From the first ion that gives one. Fe XII and Fe XIV read higher than Fe XIII, so they are not averaged."""
    logn = np.arange(max(table.logn[0], _PLAUSIBLE[0]), min(table.logn[-1], _PLAUSIBLE[1]) + _STEP / 2, _STEP)
    strengths, used = table.strengths(logn), {}
    for ion in _IONS:
        rows = [row for row, name in enumerate(table.channels) if (line := parse_line(name)) and line.ion == ion]
        if len(rows) > 1 and np.ptp(np.log(strengths[rows] / strengths[rows[0]]), axis=1).max() > np.log(_LEAST_CHANGE):
            used[ion] = rows
    if not used:
        raise ValueError(
            "density='auto' needs a pair of lines whose ratio depends on it: Fe XIII 202.044 and 203.826, Fe XII "
            "186.880 and 195.119, or Fe XIV 264.787 and 270.519. Add one, or give density= a Quantity or a Map."
        )
    values, sigma = (each.reshape(len(each), -1) for each in (intensity, error))
    found, sources = np.full((2, values.shape[1]), np.nan), []
    for rows in used.values():
        wanted = np.flatnonzero(np.isnan(found[0]))
        for span in spans(len(wanted), 4096):
            found[:, wanted[span]] = _from_one_ion(
                values[rows][:, wanted[span]], sigma[rows][:, wanted[span]], strengths[rows], logn
            )
        if np.isfinite(found[0, wanted]).any():
            sources.append(", ".join(table.channels[row] for row in rows))
    logn, spread = found.reshape(2, *intensity.shape[1:])
    return Density(logn, spread, f"the ratios of {', or else '.join(sources) or 'the lines'}")


def _from_one_ion(values: np.ndarray, sigma: np.ndarray, strengths: np.ndarray, logn: np.ndarray) -> np.ndarray:
    """The median of log n and its error, with the ion's total left free. NaN where the lines say next to nothing."""
    good = np.isfinite(values) & (sigma > 0) & (sigma < np.inf)
    values, weights = np.where(good, values, 0), np.where(good, np.where(good, sigma, 1) ** -2.0, 0)
    shapes = strengths / strengths.sum(axis=0)
    log = 0.5 * ((values * weights).T @ shapes).clip(0) ** 2 / np.maximum(weights.T @ shapes**2, 1e-300)
    # A prior that is flat in the ratios (Jeffreys's), or high densities, where they level off, would win by default.
    prior = np.gradient(np.log(strengths), axis=1).std(axis=0) + 1e-12
    below = np.cumsum(np.exp(log - log.max(axis=1, keepdims=True)) * prior, axis=1)
    low, middle, high = (_quantile(logn, below, share) for share in (0.16, 0.5, 0.84))
    before = np.subtract(*(_quantile(logn, np.cumsum(prior)[None], share) for share in (0.84, 0.16)))
    return np.where(high - low < 0.8 * before, [middle, (high - low) / 2], np.nan)


def _quantile(logn: np.ndarray, below: np.ndarray, share: float) -> np.ndarray:
    """``below`` is the cumulative weight, as (pixel, density). Each density stands for one step."""
    wanted = share * below[:, -1]
    index, pixels = (below < wanted[:, None]).sum(axis=1), np.arange(len(below))
    start = np.where(index > 0, below[pixels, index - 1], 0)
    return logn[index] + _STEP * ((wanted - start) / (below[pixels, index] - start) - 0.5)


def from_map(image: GenericMap, grid: Grid, align: str, threads: int | None) -> Density:
    """A Map in cm-3, or of log10 of that."""
    grid.require_sky("A density Map")
    values, error = values_of(image)
    error = np.zeros(values.shape) if error is None else error
    if image.unit is not None and image.unit.is_equivalent(u.cm**-3):
        values, error = values * image.unit.to(u.cm**-3), error * image.unit.to(u.cm**-3)
    with np.errstate(all="ignore"):
        if np.nanmedian(values) > 100:
            values, error = np.log10(values), error / values / np.log(10)
        values[values <= 0] = np.nan
    if not 6 < np.nanmedian(values) < 14:
        raise ValueError(
            f"The density Map's median is 10**{np.nanmedian(values):.3g} cm-3. Pass it in cm-3, or its log10."
        )
    logn, sigma = np.empty((2, *grid.shape))
    place(Grid.from_map(image), grid, "the density Map", align).apply(
        values, np.nan_to_num(error), (logn, sigma), threads=threads
    )
    return Density(logn, sigma, "a Map")


def scaling(density: Density, table: DensityGrid) -> tuple[float, np.ndarray]:
    """The log n that all pixels are brought to, and each line's strength in each pixel relative to that."""
    known = np.isfinite(density.logn)
    if not known.any():
        raise ValueError(f"No pixel has a density from {density.source}. Give density= one Quantity.")
    reference = round(float(np.median(density.logn[known]).clip(table.logn[0], table.logn[-1])), 2)
    beyond = np.mean((density.logn < table.logn[0]) | (density.logn > table.logn[-1]))
    if beyond > 0.05:
        warn(
            f"{beyond:.0%} of the densities are outside the response's, "
            f"log n = {table.logn[0]:g} to {table.logn[-1]:g}, and have its nearest."
        )
    logn = np.where(known, density.logn, reference)
    return reference, table.strengths(logn.ravel()).reshape(-1, *logn.shape) / table.strengths(
        np.array([reference])
    ).reshape(-1, *[1] * logn.ndim)


def at_own_densities(
    stack: IntensityStack, table: DensityGrid, density: GenericMap | str, align: str, threads: int | None
) -> IntensityStack:
    """The stack scaled to one density, with each pixel's own as layers."""
    grid = grid_of(stack)
    found = (
        from_ratios(stack.intensity, stack.error, table)
        if isinstance(density, str)
        else from_map(density, grid, align, threads)
    )
    reference, factors = scaling(found, table)
    response = table.at(reference)
    usual = np.array([[usual_uncertainty(name, known) for name in stack.channels] for known in (False, True)])
    response.uncertainty = np.where(response.uncertainty == usual[0], usual[1], response.uncertainty)
    layers = {
        "density": 10**found.logn,
        "density_error": np.log(10) * found.error * 10**found.logn,
        "density_factor": factors,
    }
    record = {
        "source": found.source,
        "scaled_to_log_density": reference,
        "pixels_without": int(np.isnan(found.logn).sum()),
    }
    layers = {name: np.asarray(array) for name, array in layers.items()}
    return new_stack(
        stack.intensity / factors,
        stack.noise / factors,
        response,
        grid,
        traits_of(stack),
        stack.meta | {"density": record},
        layers,
    )
