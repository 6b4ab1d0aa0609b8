"""The result of an inversion."""

import dataclasses
from functools import cached_property
from os import PathLike
from typing import Any

import astropy.units as u
import numpy as np
from astropy.coordinates import SkyCoord
from ndcube import NDCube

from ._grid import Grid
from ._html import html_summary
from ._maps import as_cube, as_map, log_limits
from ._stack import IntensityStack, is_lazy
from ._temperature import as_logt, as_logt_range, range_label
from .core import Flag, Solution
from .core._forward import forward_matrix, range_weights, trapezoid_weights
from .response import TemperatureResponse
from .response._units import EM_UNIT

#: Each map of a result: its unit, title and colour scheme.
MAPS = {
    "emwmt": (u.K, "Median temperature", "temperature"),
    "total_em": (EM_UNIT, "Total EM", "emission"),
    "chi2": (u.one, "Reduced chi-squared", "chi2"),
    "flags": (u.one, "Flags", "flags"),
    "emwmt_error": (u.K, "Error of median temperature", "temperature"),
    "total_em_error": (EM_UNIT, "Error of total EM", "emission"),
}
CUBES = ("dem", "dem_error")


def solution_arrays(solution: Solution) -> dict[str, Any]:
    """The maps and cubes that a solution has."""
    return {name: array for name in (*CUBES, *MAPS) if (array := getattr(solution, name)) is not None}


class DEMResult:
    """
    DEMs and their summaries. `invert` and `load` make results.

    For images the summaries are Maps, in which a pixel that could not be solved holds NaN. For one
    region, or positions along a loop, they are Quantities.
    """

    def __init__(
        self, solution: Solution, grid: Grid, response: TemperatureResponse, stack: IntensityStack | None, meta: dict
    ) -> None:
        self._solution, self._grid = solution, grid
        #: The nodes, log10 of the temperature in K.
        self.logt: np.ndarray = solution.logt
        #: The response of the channels that were inverted.
        self.response: TemperatureResponse = response
        #: The intensities and errors that were inverted. `None` with ``cube=False``.
        self.stack: IntensityStack | None = stack
        #: The provenance: version, method, settings, channels, calibration and warnings.
        self.meta: dict[str, Any] = meta

    @cached_property
    def dem(self) -> NDCube | None:
        """The DEM in cm-5 per unit log10 T, with axes (log T, y, x). `None` with ``cube=False``."""
        return None if self._solution.dem is None else self._cube(None, EM_UNIT, "log10 T")

    @cached_property
    def emwmt(self) -> Any:
        """The emission-measure-weighted median temperature in K. NaN where the DEM is zero."""
        return self._map("emwmt")

    @cached_property
    def total_em(self) -> Any:
        """The total emission measure in cm-5."""
        return self._map("total_em")

    @cached_property
    def chi2(self) -> Any:
        """Chi-squared divided by the number of channels used in the pixel."""
        return self._map("chi2")

    @cached_property
    def flags(self) -> Any:
        """Bits of `Flag`. Zero is a good pixel."""
        return self._map("flags")

    @cached_property
    def emwmt_error(self) -> Any:
        """The standard deviation of `emwmt` over the samples. `None` without ``samples``."""
        return self._map("emwmt_error")

    @cached_property
    def total_em_error(self) -> Any:
        """The standard deviation of `total_em` over the samples. `None` without ``samples``."""
        return self._map("total_em_error")

    def dem_map(self, temperature: Any) -> Any:
        """The DEM at one temperature (a Quantity, or log10 T), as a Map."""
        logt = as_logt(temperature)
        if not self.logt[0] - 1e-9 <= logt <= self.logt[-1] + 1e-9:
            raise ValueError(f"log T = {logt:.3g} is outside the grid, {self.logt[0]:g} to {self.logt[-1]:g}.")
        weights = np.array([np.interp(logt, self.logt, row) for row in np.eye(len(self.logt))])
        return as_map(self._integrate(weights), self._grid, EM_UNIT, f"DEM at log T = {logt:.3g}", DEMPER="log10 T")

    def em_map(self, low: Any = None, high: Any = None) -> Any:
        """The emission measure between two temperatures (Quantities, or log10 T), as a Map."""
        limits = as_logt_range(low, high)
        values = self._integrate(range_weights(self.logt, *limits))
        return as_map(values, self._grid, EM_UNIT, f"EM in {range_label(*limits, self.logt)}")

    def dem_per_kelvin(self) -> NDCube:
        """The DEM in cm-5 K-1, which is `dem` divided by T ln 10."""
        return self._cube(1 / (10**self.logt * np.log(10)), EM_UNIT / u.K, "K")

    def em_per_bin(self) -> NDCube:
        """The emission measure in cm-5 that belongs to each node. It sums to `total_em`."""
        return self._cube(trapezoid_weights(self.logt), EM_UNIT, "bin")

    def modelled(self, response: TemperatureResponse | None = None) -> dict[str, Any]:
        """
        The intensities that the DEM gives, as a Map for each channel.

        With another ``response``, these are synthetic images: an XRT filter, say, or Fe XVIII.
        """
        response = self.response if response is None else response
        if not isinstance(response, TemperatureResponse):
            raise TypeError(f"response must be a TemperatureResponse, not {type(response).__name__}.")
        units = [u.one if unit is None else unit * EM_UNIT for unit in response.units]
        return {
            name: as_map(values, self._grid, unit, f"Modelled {name}")
            for name, values, unit in zip(response.channels, self._intensities(response), units, strict=True)
        }

    def residuals(self) -> dict[str, Any]:
        """(observed - modelled) / error, as a Map for each channel. NaN where a channel was left out."""
        models, stack = self._intensities(self.response), self._require_stack()
        errors = np.where((stack.error > 0) & np.isfinite(stack.error), stack.error, np.nan)
        return {
            name: as_map((observed - model) / error, self._grid, u.one, f"Residual of {name}", "residual")
            for name, observed, model, error in zip(stack.channels, stack.intensity, models, errors, strict=True)
        }

    def crop(self, bottom_left: SkyCoord, top_right: SkyCoord) -> "DEMResult":
        """The smallest part of the result that holds this rectangle on the sky."""
        corners = self._grid.pixels_of(bottom_left), self._grid.pixels_of(top_right)
        rows, columns = self._grid.box_around(*np.transpose(corners))
        grid = self._grid.cropped(rows, columns)
        arrays = {name: array[..., rows, columns] for name, array in solution_arrays(self._solution).items()}
        stack = self.stack and self.stack._with(
            self.stack.intensity[:, rows, columns], self.stack._noise[:, rows, columns], grid
        )
        return DEMResult(dataclasses.replace(self._solution, **arrays), grid, self.response, stack, dict(self.meta))

    def compute(self) -> "DEMResult":
        """Work out a result of Dask-backed input, once for all its maps. Any other is returned as it is."""
        if not is_lazy(self._solution.chi2):
            return self
        import dask

        data = (self.stack.intensity, self.stack._noise) if self.stack else ()
        arrays, data = dask.compute(solution_arrays(self._solution), data)
        stack = self.stack and self.stack._with(data[0], data[1], self._grid)
        return DEMResult(
            dataclasses.replace(self._solution, **arrays), self._grid, self.response, stack, dict(self.meta)
        )

    def save(self, path: str | PathLike, *, overwrite: bool = False) -> None:
        """Write a ``.fits`` or ``.asdf`` file for `load`. The file appears whole or not at all."""
        from .io._files import save

        save(self, path, overwrite=overwrite)

    def peek(self, *, show: bool = True) -> Any:
        """Draw a summary in one figure, and return the figure."""
        from .visualization._summary import peek

        return peek(self, show=show)

    def _map(self, name: str) -> Any:
        data = getattr(self._solution, name)
        return None if data is None else as_map(data, self._grid, *MAPS[name], METHOD=self.meta["method"])

    def _require_cube(self) -> Any:
        if self._solution.dem is None:
            raise ValueError("This result has only maps, and no DEM cube. Invert again with cube=True.")
        return self._solution.dem

    def _require_stack(self) -> IntensityStack:
        self._require_cube()
        assert self.stack is not None
        return self.stack

    def _cube(self, factors: np.ndarray | None, unit: Any, per: str) -> NDCube:
        data, error = self._require_cube(), self._solution.dem_error
        if factors is not None:
            factors = factors.reshape(-1, *[1] * len(self._grid.shape))
            data, error = data * factors, None if error is None else error * factors
        wcs = self._grid.wcs_with(self._grid.logt_axis(self.logt), len(self.logt))
        mask = np.broadcast_to(np.isnan(self._solution.chi2), data.shape)
        return as_cube(data, wcs, unit, self.meta | {"per": per}, error, mask)

    def _integrate(self, weights: np.ndarray) -> Any:
        """``weights @ dem``, a plane at a time so that a cube on disk stays there."""
        dem = self._require_cube()
        return sum((weights[k] * dem[k] for k in np.flatnonzero(weights)), start=0 * self._solution.total_em)

    def _intensities(self, response: TemperatureResponse) -> list[Any]:
        return [self._integrate(row) for row in forward_matrix(response.values, response.logt, self.logt)]

    def _summary(self) -> dict[str, str]:
        solution = self._solution
        rows = {
            "Channels": ", ".join(self.response.channels),
            "Pixels": " x ".join(map(str, self._grid.shape)) or "one",
            "Date": self._grid.date_text or "not given",
            "Method": f"{self.meta['method']}, {len(self.logt)} nodes, log T = {self.logt[0]:g} to {self.logt[-1]:g}",
        }
        if is_lazy(solution.chi2):
            return rows | {"State": "not computed yet"}
        if (solution.total_em > 0).any():
            rows["Median temperature"] = f"{log_limits(solution.emwmt, (50, 50))[1] / 1e6:.2f} MK in the median pixel"
            rows["Total EM"] = f"{log_limits(solution.total_em, (50, 50))[1]:.2e} cm-5 in the median pixel"
        counts = {flag: np.count_nonzero(solution.flags & flag) for flag in Flag}
        flagged = [
            f"{flag.name} {count:,} ({count / solution.flags.size:.1%})" for flag, count in counts.items() if count
        ]
        return rows | {"Flagged pixels": ", ".join(flagged) or "none"}

    def __repr__(self) -> str:
        return "\n  ".join(["DEMResult", *(f"{key}: {value}" for key, value in self._summary().items())])

    def _repr_html_(self) -> str:
        from .visualization._summary import thumbnail

        rows = self._summary() | {"Warnings": " ".join(self.meta["warnings"]) or "none"}
        return html_summary("DEMResult", rows, None if is_lazy(self._solution.chi2) else thumbnail(self))
