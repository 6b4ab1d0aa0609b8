"""The result of an inversion."""

import dataclasses
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Self

import astropy.units as u
import numpy as np
from astropy.table import Table
from astropy.wcs import WCS
from ndcube import NDCube

from .._temperature import as_logt, as_logt_range, range_label
from .._types import Array, Image, Record, Temperature
from ..core import Flag, Prior, Solution
from ..core._forward import forward_with_outside, range_weights, trapezoid_weights
from ..response import TemperatureResponse
from ..response._units import EM_UNIT
from ._citation import bibtex, methods_paragraph
from ._grid import Grid, OnGrid, PixelIndex
from ._html import html_summary
from ._maps import as_cube, as_map, log_limits
from ._packed import PackedCube, unpacked
from ._report import channel_report
from ._stack import IntensityStack, is_lazy, stack_arrays, with_arrays

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Each map of a result: its unit, title and colour scheme.
MAPS = {
    "emwmt": (u.K, "Median temperature", "temperature"),
    "total_em": (EM_UNIT, "Total EM", "emission"),
    "chi2": (u.one, "Reduced chi-squared", "chi2"),
    "flags": (u.one, "Flags", "flags"),
    "emwmt_error": (u.K, "Error of median temperature", "temperature"),
    "total_em_error": (EM_UNIT, "Error of total EM", "emission"),
    "density": (u.cm**-3, "Electron density", "emission"),
    "density_error": (u.cm**-3, "Error of electron density", "emission"),
}
CUBES = ("dem", "dem_error", "dem_outside", "trust")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Findings(Solution):
    """A solution, and the maps that came with its stack."""

    density: Array | None = None
    density_error: Array | None = None


def solution_arrays(solution: Solution) -> dict[str, Array]:
    """The maps and cubes that a solution has."""
    return {name: array for name in (*CUBES, *MAPS) if (array := getattr(solution, name, None)) is not None}


class DEMResult(OnGrid):
    """
    DEMs and their summaries. `invert` and `load` make results.

    For images the summaries are Maps, in which a pixel that could not be solved holds NaN and is masked.
    For one region, or positions along a loop, they are Quantities. ``result[10:50, 20:80]`` is a part of a
    result, by row and column.
    """

    def __init__(
        self,
        solution: Solution,
        grid: Grid,
        response: TemperatureResponse,
        stack: IntensityStack | None,
        meta: Record,
        prior: Prior | None = None,
    ) -> None:
        self._solution, self._grid, self._prior = solution, grid, prior
        #: The nodes, log10 of the temperature in K.
        self.logt: np.ndarray = solution.logt
        #: The response of the channels that were inverted.
        self.response: TemperatureResponse = response
        #: The intensities and errors that were inverted, the response's error included.
        #: `None` with ``cube=False``, and from a compact file.
        self.stack: IntensityStack | None = stack
        #: A record of the version, method, settings, channels, calibration and warnings.
        self.meta: Record = meta

    @cached_property
    def dem(self) -> NDCube | None:
        """The DEM in cm-5 per unit log10 T, with axes (log T, y, x). `None` with ``cube=False``."""
        return None if self._solution.dem is None else self._cube(None, EM_UNIT, "log10 T")

    @cached_property
    def emwmt(self) -> Image:
        """The emission-measure-weighted median temperature in K. NaN where the DEM is zero."""
        return self._map("emwmt")

    @cached_property
    def total_em(self) -> Image:
        """The total emission measure in cm-5."""
        return self._map("total_em")

    @cached_property
    def chi2(self) -> Image:
        """Chi-squared divided by the number of channels used in the pixel."""
        return self._map("chi2")

    @cached_property
    def flags(self) -> Image:
        """Bits of `Flag`. Zero is a good pixel."""
        return self._map("flags")

    @cached_property
    def emwmt_error(self) -> "Image | None":
        """The one-sigma error of `emwmt`, from the posterior or from ``samples``. Otherwise `None`."""
        return self._map("emwmt_error")

    @cached_property
    def total_em_error(self) -> "Image | None":
        """The same for `total_em`."""
        return self._map("total_em_error")

    @cached_property
    def density(self) -> "Image | None":
        """The electron density in cm-3, if `from_eis` had one for each pixel. NaN where the median was used."""
        return self._map("density")

    @cached_property
    def density_error(self) -> "Image | None":
        """Its one-sigma error."""
        return self._map("density_error")

    def channel_report(self) -> Table:
        """
        How well each channel or line is fitted, as papers print it. For an image, each entry is the median pixel's.

        The columns are ``observed``, ``error``, ``modelled``, their ``ratio``, the ``logt_peak`` of the response,
        the mean ``logt_formation`` of the plasma that gives the intensity, ``trusted``, and a ``note`` of why not.
        A line is trusted if it is not mostly noise, and if in half the pixels or more (``trusted_share``)
        ``method="posterior"`` kept half its weight. For other channels and methods, it must be within three sigma.

        See Also
        --------
        sunpy_dem.visualization.plot_channel_report
        """
        result = self.compute()
        return channel_report(result._solution, require_stack(result))

    def dem_map(self, temperature: Temperature) -> Image:
        """The DEM at one temperature (a Quantity, or log10 T), as a Map."""
        logt = as_logt(temperature)
        if not self.logt[0] - 1e-9 <= logt <= self.logt[-1] + 1e-9:
            raise ValueError(f"log T = {logt:.3g} is outside the grid, {self.logt[0]:g} to {self.logt[-1]:g}.")
        weights = np.array([np.interp(logt, self.logt, row) for row in np.eye(len(self.logt))])
        return as_map(integrate(self, weights), self._grid, EM_UNIT, f"DEM at log T = {logt:.3g}", DEMPER="log10 T")

    def em_map(self, low: Temperature | None = None, high: Temperature | None = None) -> Image:
        """The emission measure between two temperatures (Quantities, or log10 T), as a Map."""
        limits = as_logt_range(low, high)
        values = integrate(self, range_weights(self.logt, *limits))
        return as_map(values, self._grid, EM_UNIT, f"EM in {range_label(*limits, self.logt)}")

    def dem_per_kelvin(self) -> NDCube:
        """The DEM in cm-5 K-1, which is `dem` divided by T ln 10."""
        return self._cube(1 / (10**self.logt * np.log(10)), EM_UNIT / u.K, "K")

    def em_per_bin(self) -> NDCube:
        """The emission measure in cm-5 that belongs to each node. It sums to `total_em`."""
        return self._cube(trapezoid_weights(self.logt), EM_UNIT, "bin")

    def width_ratio(self) -> NDCube:
        """
        How much the data add to the prior at each temperature, for ``method="posterior"``.

        It is the posterior's width in ln DEM, over the prior's for a known total EM. Near zero the data
        decide the DEM. Above about 0.5 it is mostly the prior's, or only an upper limit.
        """
        dem = require_cube(self)
        if "prior_width" not in self.meta or self._solution.dem_error is None:
            raise ValueError(f"Method {self.meta['method']!r} has no posterior. Invert with method='posterior'.")
        prior = np.reshape(self.meta["prior_width"], (-1, *[1] * len(self._grid.shape)))
        with np.errstate(all="ignore"):
            ratio = np.minimum(np.arcsinh(unpacked(self._solution.dem_error) / dem) / prior, 1)
        return as_cube(ratio, self._cube_wcs(), u.one, dict(self.meta), mask=np.isnan(ratio))

    def modelled(self, response: TemperatureResponse | None = None) -> dict[str, Image]:
        """
        The intensities that the DEM gives, as a Map for each channel.

        With another ``response``, these are synthetic images: an XRT filter, say, or Fe XVIII.
        They include any plasma that the method found outside `logt`.
        """
        response = self.response if response is None else response
        if not isinstance(response, TemperatureResponse):
            raise TypeError(f"response must be a TemperatureResponse, not {type(response).__name__}.")
        units = [u.one if unit is None else unit * EM_UNIT for unit in response.units]
        return {
            name: as_map(values, self._grid, unit, f"Modelled {name}")
            for name, values, unit in zip(response.channels, self._intensities(response), units, strict=True)
        }

    def residuals(self) -> dict[str, Image]:
        """(observed - modelled) / error, as a Map for each channel. NaN where a channel was left out."""
        models, stack = self._intensities(self.response), require_stack(self)
        errors = np.where((stack.error > 0) & np.isfinite(stack.error), stack.error, np.nan)
        return {
            name: as_map((observed - model) / error, self._grid, u.one, f"Residual of {name}", "residual")
            for name, observed, model, error in zip(stack.channels, stack.intensity, models, errors, strict=True)
        }

    def _part(self, index: PixelIndex, grid: Grid) -> Self:
        arrays = {
            name: array.part(index) if isinstance(array, PackedCube) else array[..., *index]
            for name, array in solution_arrays(self._solution).items()
        }
        return self._with(arrays, self.stack and self.stack[index], grid)

    def _with(self, arrays: Record, stack: IntensityStack | None, grid: Grid) -> Self:
        solution = dataclasses.replace(self._solution, **arrays)
        return type(self)(solution, grid, self.response, stack, dict(self.meta), self._prior)

    def compute(self) -> "DEMResult":
        """Work out a result of Dask-backed input, once for all its maps. Any other is returned as it is."""
        if not is_lazy(self._solution.chi2):
            return self
        import dask

        arrays, data = dask.compute(solution_arrays(self._solution), self.stack and stack_arrays(self.stack))
        return self._with(arrays, self.stack and with_arrays(self.stack, data), self._grid)

    def save(self, path: str | PathLike, *, overwrite: bool = False, compact: bool = False) -> None:
        """
        Write a ``.fits`` or ``.asdf`` file for `load`. The file appears whole or not at all.

        A :ref:`compact <compact>` file has 16-bit cubes, and leaves out the calibrated images.
        """
        from ..io._files import save

        save(self, path, overwrite=overwrite, compact=compact)

    def methods_paragraph(self) -> str:
        """What was done, in words for a paper: the method, responses, calibration and versions that `meta` records."""
        return methods_paragraph(self.meta, self.logt)

    def bibtex(self) -> str:
        """The BibTeX of every work that `methods_paragraph` cites."""
        return bibtex(self.meta, self.logt)

    def peek(self, *, show: bool = True) -> "Figure":
        """Draw a summary in one figure, and return the figure."""
        from ..visualization._summary import peek

        return peek(self, show=show)

    def plot(self, *, axes: "Axes | None" = None) -> "Axes":
        """Draw temperature and EM for images, the DEM along a loop, or a single DEM. Returns the axes."""
        from ..visualization._summary import plot

        return plot(self, axes)

    def _map(self, name: str) -> Image:
        data = getattr(self._solution, name, None)
        return None if data is None else as_map(data, self._grid, *MAPS[name], METHOD=self.meta["method"])

    def _cube_wcs(self) -> WCS:
        return self._grid.wcs_with(self._grid.logt_axis(self.logt), len(self.logt))

    def _cube(self, factors: np.ndarray | None, unit: u.UnitBase, per: str) -> NDCube:
        data, error = require_cube(self), self._solution.dem_error
        error = None if error is None else unpacked(error)
        if factors is not None:
            factors = factors.reshape(-1, *[1] * len(self._grid.shape))
            data, error = data * factors, None if error is None else error * factors
        mask = np.broadcast_to(np.isnan(self._solution.chi2), data.shape)
        return as_cube(data, self._cube_wcs(), unit, self.meta | {"per": per}, error, mask)

    def _intensities(self, response: TemperatureResponse) -> list[Array]:
        forward = forward_with_outside(response.values, response.logt, self.logt, self._solution.logt_outside)
        return [integrate(self, row) for row in forward]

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
        if self.meta.get("suspect_lines"):
            rows["Suspect lines"] = ", ".join(self.meta["suspect_lines"])
        return rows | {"Flagged pixels": ", ".join(flagged) or "none"}

    def _repr_html_(self) -> str:
        from ..visualization._summary import thumbnail

        rows = self._summary() | {"Warnings": " ".join(self.meta["warnings"]) or "none"}
        return html_summary("DEMResult", rows, None if is_lazy(self._solution.chi2) else thumbnail(self))


def solution_of(result: DEMResult) -> Solution:
    return result._solution


def prior_of(result: DEMResult) -> Prior | None:
    """The prior that a result was made with, while it is still in memory."""
    return result._prior


def stored_cube(result: DEMResult) -> Array:
    """The DEM as it is held, which may be a ``PackedCube``."""
    if (dem := solution_of(result).dem) is None:
        raise ValueError("This result has only maps, and no DEM cube. Invert again with cube=True.")
    return dem


def require_cube(result: DEMResult) -> Array:
    return unpacked(stored_cube(result))


def require_stack(result: DEMResult) -> IntensityStack:
    stored_cube(result)
    if result.stack is None:
        raise ValueError(
            "This needs the calibrated images, which a compact file leaves out. Invert the pixels again without "
            "compact, or for a derived quantity pass errors=False."
        )
    return result.stack


def integrate(result: DEMResult, weights: np.ndarray) -> Array:
    """``weights @ dem``, in parts so that a cube on disk stays there. Further weights are for the nodes outside."""
    solution, nodes = solution_of(result), len(result.logt)
    total = 0 * solution.total_em
    for cube, own in ((stored_cube(result), weights[:nodes]), (solution.dem_outside, weights[nodes:])):
        if cube is None or not own.any():
            continue
        if isinstance(cube, PackedCube):
            total = total + cube.weighted_sum(own)
        else:
            total = sum((own[k] * cube[k] for k in np.flatnonzero(own)), start=total)
    return total
