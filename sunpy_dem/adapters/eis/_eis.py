"""Hinode/EIS line intensities as an `IntensityStack`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike

import astropy.units as u
import numpy as np
from astropy.time import Time
from sunpy.map import GenericMap

from ..._exceptions import recording, warn
from ..._types import Inputs, PerChannel
from ...containers._grid import Grid
from ...containers._stack import IntensityStack, Traits
from ...response import TemperatureResponse, eis_response
from ...response._density import (
    FE_XIII_BLEND,
    FE_XIII_BLEND_FACTOR,
    HOW_TO_GET_ONE,
    DensityGrid,
    at_density,
    density_grid,
)
from ...response._labels import nearest_line, parse_line, require_line, rows_named, shares_by_channel
from ...response._readers import require_density
from ...response._response import scaled
from ...response._uncertainty import is_marked
from ...response._units import EM_UNIT, RADIANCE, as_response, giving
from .._alignment import Placement, checked_align
from .._inputs import header_instrument, read_images
from .._instrument import AdapterOptions, Instrument, Target
from .._layout import Layout
from ._calibration import AreaSource, calibration_factors
from ._cleaning import cleaned, noise_scatter
from ._density import at_own_densities
from ._gathering import gather, matched, wavelength_in
from ._lines import LineData

_REFERENCE_WAVELENGTH = 195.119  # EIS's pointing is defined for this line.


@dataclass(frozen=True)
class EISOptions(AdapterOptions):
    """The keywords of `from_eis`."""

    systematic: PerChannel = 0.1
    lines: Sequence[str] | None = None
    density: u.Quantity | GenericMap | str | None = None
    intensity_factors: Mapping[str, float] | None = None
    response_factors: Mapping[str, float] | None = None
    noise_floor: float | None = None
    error_column: str | None = None
    progress: bool | None = None
    effective_area: AreaSource | None = None
    includes_203_796: bool | None = None

    def __post_init__(self) -> None:
        if isinstance(self.density, str) and self.density != "auto":
            raise ValueError(f"density must be a Quantity, a Map or 'auto', not {self.density!r}.")

    @property
    def has_density_map(self) -> bool:
        return isinstance(self.density, str | GenericMap)

    @property
    def wanted(self) -> list[str] | None:
        return [self.lines] if isinstance(self.lines, str) else None if self.lines is None else list(self.lines)


class EIS(Instrument[EISOptions]):
    name, options_type = "EIS", EISOptions

    def recognises(self, item: object) -> bool:
        """Whatever is not a Map can only be line intensities."""
        return not isinstance(item, GenericMap) or "line_id" in item.meta or header_instrument(item).startswith("EIS")

    def channel_of(self, image: GenericMap) -> str | None:
        if not str(image.meta.get("measrmnt", "intensity")).lower().startswith("int"):
            return None
        return str(require_line(image.meta.get("line_id")))

    def reference_grid(self, grids: Mapping[str, Grid]) -> Grid:
        return grids[min(grids, key=lambda label: abs(wavelength_in(label) - _REFERENCE_WAVELENGTH))]

    def response_for(self, channels: Sequence[str], date: Time | None, options: EISOptions) -> TemperatureResponse:
        chosen = _responses(options)[0].select(sorted(channels, key=wavelength_in))
        return _in_units(chosen, _factors(options.response_factors, chosen.channels))

    def stack(
        self, items: list, options: EISOptions, threads: int | None, target: Target | None = None
    ) -> IntensityStack:
        align, lines = checked_align(options.align), options.wanted
        with recording() as warnings:
            available, table = _responses(options)
            data = matched(gather(items, lines, options.error_column, threads, options.progress), lines, available)
            names, reference = list(data), self.reference_grid({name: line.grid for name, line in data.items()})
            on_response = _factors(options.response_factors, names) * _checked(
                [each.response_factor for each in data.values()]
            )
            on_response *= _fe_xiii_factors(data, options, table)
            response = _in_units(available.select(names), on_response)
            on_intensity, calibrations = _recalibration(data, options.effective_area, reference.date)
            on_intensity *= _factors(options.intensity_factors, names)
            shares, scatters = _shares(options.systematic, lines, names), noise_scatter(list(data.values()))
            _warn_of_doubts(data, scatters, built_in=options.response is None)

            layout = _layout(list(data.values()), reference, align, target)
            intensity, noise = np.empty((2, len(data), *layout.grid.shape))
            records = []
            for index, line in enumerate(data.values()):
                unit, factor = response.units[index] * EM_UNIT, on_intensity[index]
                values, errors, record = cleaned(line, unit, options.noise_floor, shares[index] > 0, scatters[index])
                out = intensity[index, ...], noise[index, ...]
                layout.placements[index].apply(values * factor, errors * factor, out, threads=threads)
                factors = {"intensity_factor": float(factor), "response_factor": float(on_response[index])}
                records.append(record | factors | {"calibration": calibrations[index]})
            stack = layout.stack((intensity, noise), response, Traits.plain(shares), records, warnings)
            if options.has_density_map:
                assert table is not None
                chosen = table.select(names)
                scaled_table = DensityGrid(chosen.logn, [_in_units(each, on_response) for each in chosen.responses])
                stack = at_own_densities(stack, scaled_table, options.density, align, threads)
        stack.meta["warnings"] = warnings
        return stack


def from_eis(
    rasters: Inputs,
    response: TemperatureResponse | str | PathLike | None = None,
    systematic: PerChannel = 0.1,
    align: str = "auto",
    *,
    lines: Sequence[str] | None = None,
    density: u.Quantity | GenericMap | str | None = None,
    intensity_factors: Mapping[str, float] | None = None,
    response_factors: Mapping[str, float] | None = None,
    noise_floor: float | None = None,
    error_column: str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
    effective_area: AreaSource | None = None,
    includes_203_796: bool | None = None,
) -> IntensityStack:
    """
    Gather EIS line intensities, in erg / (cm2 s sr), on one grid.

    Parameters
    ----------
    rasters
        Any of these, or a list of them. They are not modified.

        - Two-dimensional NDCubes or Maps with a ``line_id`` in their meta, or a dict or
          `~ndcube.NDCollection` of them keyed by line.
        - A three-dimensional NDCube with a line axis, named by ``meta["line_id"]`` or ``lines``.
        - eispac's fit results, and its ``.fits`` and ``.fit.h5`` files.
        - Spectral cubes from ``eispac.read_cube``, or a ``.data.h5`` file. `fit_lines` fits them.
        - A table, or its file, of ``line``, ``intensity`` and ``error`` for one region, or demcmc's
          netCDF file of them.
    response : `TemperatureResponse`, path or list, optional
        In place of `~sunpy_dem.response.eis_response`. A folder, or a list of responses that differ in their
        density, is a G(T, n) table. Any other list is joined.
    systematic : float, array-like or dict
        An error, as a share of the intensity, added in quadrature. The default is the paper's.
        Pass 0 for published errors that already include one. A list goes with ``lines``, or else by wavelength.
        A dict's keys are lines, ions or elements.
    align : {"auto", "refuse", "index"}
        The two CCDs are offset by up to 18 arcsec. Resample by WCS to the grid of the line nearest 195
        angstrom, raise an error, or take the arrays as already aligned.
    lines : list of str, optional
        The lines to use. The default is all that are given; for spectra, one line of each iron ion and
        each of the paper's ions, passing over lines that are blended or sensitive to density.
    density : `~astropy.units.Quantity`, Map or "auto", optional
        The electron density to take from a G(T, n) table: one, a Map in cm-3 or of its log10, or that which the
        Fe XIII, XII and XIV ratios give in each pixel. For the last two, the intensities are scaled to the median
        density, and the result has ``density`` and ``density_error``.
    intensity_factors, response_factors : dict, optional
        Factors by line, ion or element. The first multiply intensities and errors, for calibration.
        The second multiply responses, for abundance: the paper uses ``{"Mg": 1.7}``.
    noise_floor : float, optional
        The noise of lines that come without uncertainties, in erg / (cm2 s sr). The default is about 5%
        of each line's median, and at least 1. It is higher for a line that is mostly noise.
    error_column : str, optional
        Which column of a table holds the errors, if several could.
    threads : int, optional
        The default is every core.
    progress : bool, optional
        Whether to show a bar while fitting. The default is to show it in a terminal or notebook.
    effective_area : path, list of paths or table, optional
        A post-flight calibration: the IDL save file of Warren et al. (2014) or of Del Zanna et al. (2023), or a
        table. See :doc:`/eis`. Lines whose CALIB keyword names one already are left as they are.
    includes_203_796 : bool, optional
        Whether the intensities of Fe XIII 203.826 include 203.796. The response is scaled to match.

    Returns
    -------
    IntensityStack
        With lines in order of wavelength. Its ``meta`` records every correction.

    See Also
    --------
    fit_lines, combine, sunpy_dem.response.eis_response

    Examples
    --------
    >>> from astropy.table import Table
    >>> rows = [("Fe XV 284.163", 10334, 2274), ("Fe XII 195.119", 1475, 325)]
    >>> sunpy_dem.from_eis(Table(rows=rows, names=["line", "intensity", "error"]), systematic=0).channels
    ('Fe XII 195.119', 'Fe XV 284.160')
    """
    options = EISOptions(
        response, systematic, align, lines, density, intensity_factors, response_factors, noise_floor, error_column,
        progress, effective_area, includes_203_796,
    )  # fmt: skip
    return EIS().stack(read_images(rasters, threads), options, threads)


def _responses(options: EISOptions) -> tuple[TemperatureResponse, DensityGrid | None]:
    """The response at one density, and at all that it has."""
    table = density_grid(options.response)
    if options.has_density_map:
        if table is None:
            name = "The built-in response is at constant pressure, and" if options.response is None else "The response"
            raise ValueError(f"{name} has no density axis, which a density for each pixel needs. {HOW_TO_GET_ONE}")
        return table.responses[0], table
    if table is not None and isinstance(options.response, list | tuple):
        return at_density(table, options.density), table
    found = eis_response() if options.response is None else as_response(options.response, options.density)
    if options.density is not None:
        name = "the built-in response, which is at constant pressure," if options.response is None else "the response"
        require_density(options.density, found.meta.get("log_density"), name)
    return found, table


def _fe_xiii_factors(data: dict[str, LineData], options: EISOptions, table: DensityGrid | None) -> np.ndarray:
    """EIS does not resolve Fe XIII 203.826 from 203.796, and some fits and responses have both under one name."""
    factors = np.ones(len(data))
    if (row := nearest_line(require_line(FE_XIII_BLEND), list(map(parse_line, data)))) is None:
        return factors
    fitted_with, in_data = list(data.values())[row].fitted_with, options.includes_203_796
    if in_data is None and fitted_with:
        in_data = "203.79" not in fitted_with
    in_response = True if options.response is None else table and table.has_fe_xiii_blend()
    if in_data is not None and in_response is not None:
        factors[row] = FE_XIII_BLEND_FACTOR ** (int(in_data) - int(in_response))
    elif options.includes_203_796 is not None:
        warn("It cannot be told whether the response includes Fe XIII 203.796, so includes_203_796 changes nothing.")
    elif isinstance(options.density, str) and in_response is not None:
        warn(
            f"The response's {FE_XIII_BLEND} is {'with' if in_response else 'without'} 203.796, which adds 40%, "
            "and the "
            "intensities are taken to be the same. If not, the density is off by up to two times. Pass "
            "includes_203_796=True if one Gaussian was fitted to both, as by eispac's template, or else False."
        )
    return factors


def _recalibration(
    data: dict[str, LineData], areas: AreaSource | None, date: Time | None
) -> tuple[np.ndarray, list[str]]:
    """The factor on each line, and the calibration that then holds. One that a header names is never added to."""
    factors, names = np.ones(len(data)), [line.calibration or "pre-flight" for line in data.values()]
    rows = [row for row, (name, line) in enumerate(data.items()) if line.calibration is None and parse_line(name)]
    if areas is not None and (done := sorted({line.calibration for line in data.values() if line.calibration})):
        warn(
            f"CALIB says that the calibration {done[0]} has been applied, so effective_area is not applied "
            "to those lines."
        )
    if areas is not None and rows:
        factors[rows], source = calibration_factors(areas, [wavelength_in(list(data)[row]) for row in rows], date)
        names = [source if row in rows else name for row, name in enumerate(names)]
    if len(kinds := {name for name, label in zip(names, data, strict=True) if parse_line(label)}) > 1:
        warn(f"The lines have different calibrations: {' and '.join(sorted(kinds))}. Use lines of one.")
    return factors, names


def _in_units(response: TemperatureResponse, factors: np.ndarray) -> TemperatureResponse:
    """Other instruments' rows in a table, such as XRT's, stay in the unit that their response gives."""
    units = [
        RADIANCE if parse_line(name) else (unit or u.cm**5) * EM_UNIT
        for name, unit in zip(response.channels, response.units, strict=True)
    ]
    response = giving(response, units)
    return scaled(response, factors, response.units)


def _shares(systematic: PerChannel, lines: list[str] | None, names: list[str]) -> np.ndarray:
    """A list goes with ``lines``, and otherwise by wavelength."""
    if lines and not isinstance(systematic, Mapping) and np.shape(systematic) == (len(lines),):
        systematic = dict(zip(lines, np.asarray(systematic), strict=True))
    return shares_by_channel(systematic, names, "systematic", EISOptions.systematic)


def _checked(factors: float | list[float]) -> np.ndarray:
    values = np.array(factors, dtype=float)
    if not ((values > 0) & (values < np.inf)).all():
        raise ValueError(f"Correction factors must be positive numbers, not {factors}.")
    return values


def _factors(factors: Mapping[str, float] | None, names: Sequence[str]) -> np.ndarray:
    """The product of the factors whose keys name a line, its ion or its element."""
    total = np.ones(len(names))
    for key, factor in (factors or {}).items():
        total[rows_named(key, names, "the lines to correct")] *= _checked(factor)
    return total


def _warn_of_doubts(data: dict[str, LineData], scatters: list[float], built_in: bool) -> None:
    if noisy := [
        name for (name, line), scatter in zip(data.items(), scatters, strict=True) if scatter and line.error is None
    ]:
        warn(
            f"{', '.join(noisy)}: the values are mostly noise, and their noise floor is raised to match. "
            "Consider leaving them out."
        )
    if bare := [name for name, line in data.items() if line.error is None]:
        warn(
            f"There are no uncertainties for {', '.join(bare)}, so errors are the systematic term and a noise floor, "
            "and values near or below zero count as missing. sunpy.map.Map, submap and reproject_to drop the real "
            "errors: pass eispac's files as paths, load them with eispac.EISMap(path), or add an error column."
        )
    images = {name: line for name, line in data.items() if line.grid.shape}
    if unitless := [name for name, line in images.items() if line.unit is None]:
        warn(f"There is no unit for {', '.join(unitless)}. It is assumed to be erg / (cm2 s sr).")
    if built_in and (blended := [name for name in data if is_marked(name, "blended")]):
        warn(
            f"Other ions are blended with {', '.join(blended)}, and the response is for the named ion alone. "
            "Unless the fit separated them, leave those lines out with from_eis's lines=."
        )


def _layout(data: list[LineData], reference: Grid, align: str, target: Target | None) -> Layout:
    if len({line.grid.is_sky for line in data}) > 1:
        raise ValueError("A table for one region cannot be stacked with images. Average those first, and combine.")
    if not reference.is_sky:
        return Layout(reference, [Placement(None, record="one region") for _ in data])
    return Layout.of([line.grid for line in data], [line.source for line in data], reference, align, target)
