"""One region through time."""

import itertools
from collections.abc import Iterable, Sequence

import astropy.units as u
import numpy as np
from astropy.table import QTable
from astropy.time import Time

from .._temperature import as_logt
from .._types import Record, Region, Temperature
from ..analysis._derived import Derived, cut_to, error_of_sum, pixel_area, values_and_errors
from ..analysis._energetics import density_times_temperature, em_between
from ..analysis._loops import depth_in_cm
from ..analysis._temperatures import kelvin_weights
from ..containers._grid import grid_of
from ..containers._packed import at_pixels
from ..containers._result import DEMResult, solution_of
from ..core._forward import trapezoid_weights
from ..response._units import EM_UNIT


def light_curves(
    frames: Iterable[DEMResult], region: "Region | None", edges: Sequence[Temperature], depth: u.Quantity | None
) -> QTable:
    rows = []
    for frame in frames:
        rows.append(_row(frame, region, edges, depth))
    table = QTable({"time": Time([row.pop("time") for row in rows])}, meta={"logt": frame.logt.tolist()})
    for name in rows[0]:
        table[name] = np.stack([row[name] for row in rows])
    return table


def _row(frame: DEMResult, region: "Region | None", edges: Sequence[Temperature], depth: u.Quantity | None) -> Record:
    part, solved = cut_to(frame, region)
    solution, count, area = solution_of(part), int(solved.sum()), pixel_area(grid_of(frame))
    row: Record = {"time": grid_of(frame).date, "pixels": count}
    per_pixel = 1 / count if count else np.nan

    def add(name: str, values: np.ndarray, errors: np.ndarray | None, factor: u.Quantity) -> None:
        row[name] = np.nansum(at_pixels(values, solved), axis=-1) * factor
        if errors is not None:
            row[f"{name}_error"] = error_of_sum(part, at_pixels(errors, solved)) * factor

    add("total_em", solution.total_em, solution.total_em_error, per_pixel * EM_UNIT)
    add("volume_em", solution.total_em, solution.total_em_error, area * EM_UNIT * u.cm**2)
    em, total = solution.total_em, np.nansum(solution.total_em[solved]) or np.nan
    add("emwmt", solution.emwmt * em, None if solution.emwmt_error is None else solution.emwmt_error * em, u.K / total)
    if solution.dem is None and not len(edges) and depth is None:
        return row
    weights, kelvin = trapezoid_weights(part.logt), kelvin_weights(part.logt)
    errors = part.stack is not None  # They need the images, which a compact file lacks.
    mean, error = values_and_errors(
        part, Derived("Mean temperature", lambda dem: kelvin @ dem / (weights @ dem), 0, u.K), errors
    )
    add("mean_temperature", mean * em, None if error is None else error * em, u.K / total)
    for low, high in itertools.pairwise(map(as_logt, edges)):
        name = f"em_{10**low / 1e6:.3g}_{10**high / 1e6:.3g}MK"
        add(name, *values_and_errors(part, em_between(part, low, high), errors), per_pixel * EM_UNIT)
    if depth is not None:
        energy = density_times_temperature(part, "Thermal energy", u.erg / u.cm**2)
        add(
            "thermal_energy",
            *values_and_errors(part, energy, errors),
            3 * np.sqrt(depth_in_cm(depth, 1.0)) * area * u.erg,
        )
    assert solution.dem is not None
    add("dem", solution.dem, solution.dem_error, per_pixel * EM_UNIT)
    return row
