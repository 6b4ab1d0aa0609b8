"""Responses at many densities: G(T, n)."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import astropy.units as u
import numpy as np
from scipy.interpolate import PchipInterpolator

from ._labels import find_channel, nearest_line, parse_line, require_line
from ._readers import log_density, read_table
from ._response import TemperatureResponse

FE_XIII_BLEND = "Fe XIII 203.826"
#: How much stronger that line is with 203.796, to within 5% at any density.
FE_XIII_BLEND_FACTOR = 1.4
# Its ratio to 202.044 at log n = 10 is 2.7 alone and 3.6 with 203.796 (CHIANTI 10).
_RATIO_BETWEEN = 3.1

HOW_TO_GET_ONE = (
    "Pass as response= a G(T, n) table, a folder of emissivity files, or a list of "
    "sunpy_dem.response.fiasco_response at several densities."
)


class DensityGrid(NamedTuple):
    #: Increasing log10 of the density in cm-3, and the response at each.
    logn: np.ndarray
    responses: list[TemperatureResponse]

    @property
    def channels(self) -> tuple[str, ...]:
        return self.responses[0].channels

    def select(self, channels: Iterable[str]) -> "DensityGrid":
        first = self.responses[0]
        rows, chosen = [find_channel(name, first.channels) for name in channels], first.select(channels)
        return DensityGrid(self.logn, [_like(chosen, each.values[rows], each.meta) for each in self.responses])

    def at(self, logn: float) -> TemperatureResponse:
        weights = np.array([np.interp(logn, self.logn, row) for row in np.eye(len(self.logn))])
        values = np.sum([weights[i] * self.responses[i].values for i in np.flatnonzero(weights)], axis=0)
        return _like(self.responses[0], values, self.responses[0].meta | {"log_density": logn})

    def strengths(self, logn: np.ndarray) -> np.ndarray:
        """Each line's G at these densities, as (line, density). It is averaged about the line's peak temperature."""
        values = np.array([each.values for each in self.responses])
        weights = (values.mean(axis=0) / values.mean(axis=0).max(axis=1, keepdims=True)) ** 2
        means = np.maximum((values * weights).sum(axis=2) / weights.sum(axis=1), 1e-100)
        return np.exp(PchipInterpolator(self.logn, np.log(means))(logn.clip(self.logn[0], self.logn[-1]))).T

    def has_fe_xiii_blend(self) -> bool | None:
        """Whether its Fe XIII 203.826 includes 203.796. `None` if that cannot be told."""
        lines = list(map(parse_line, self.channels))
        rows = [nearest_line(require_line(name), lines) for name in (FE_XIII_BLEND, "Fe XIII 202.044")]
        if None in rows or self.logn[-1] < 9.5:
            return None
        logn = min(self.logn[-1], 10.0)
        blend, other = self.strengths(np.array([logn]))[np.array(rows), 0]
        return bool(blend / other > _RATIO_BETWEEN * np.interp(logn, [9.5, 10], [0.66, 1]))


def _like(response: TemperatureResponse, values: np.ndarray, meta: dict) -> TemperatureResponse:
    return TemperatureResponse(
        response.logt, values, response.channels, units=response.units, meta=meta, uncertainty=response.uncertainty
    )


def density_grid(response: object) -> DensityGrid | None:
    """From a file, a folder or a list of responses. `None` if they are not for several densities."""
    if isinstance(response, str | PathLike):
        table = read_table(Path(response).expanduser())
        if table.log_densities is None or len(table.log_densities) < 2:
            return None
        order, first = np.argsort(table.log_densities), TemperatureResponse(**table.arguments(table.values[:, 0], None))
        return DensityGrid(
            table.log_densities[order],
            [_like(first, table.values[:, i][:, np.argsort(table.logt)], first.meta) for i in order],
        )
    if not isinstance(response, list | tuple) or not all(isinstance(each, TemperatureResponse) for each in response):
        return None
    by_density = {each.meta.get("log_density"): each for each in response}
    if None in by_density or len(by_density) < 2:
        return None
    if len({(each.channels, each.logt.tobytes(), each.units) for each in response}) > 1:
        raise ValueError("Responses at several densities must have the same lines, temperatures and units.")
    return DensityGrid(np.array(sorted(by_density)), [by_density[key] for key in sorted(by_density)])


def at_density(grid: DensityGrid, density: u.Quantity | None) -> TemperatureResponse:
    logn = None if density is None else log_density(density)
    if logn is None or not grid.logn[0] - 0.005 <= logn <= grid.logn[-1] + 0.005:
        raise ValueError(
            f"The responses cover log n = {grid.logn[0]:g} to {grid.logn[-1]:g}. Give density= one of those, or 'auto'."
        )
    return grid.at(logn)
