"""Hinode/EIS line intensities as an `IntensityStack`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import astropy.units as u
import numpy as np
import sunpy.map
from astropy.table import Table
from ndcube import NDCube
from scipy.ndimage import median_filter

from .._exceptions import recording, warn
from .._stack import IntensityStack, checked_systematic
from ..core.engine._threads import thread_count
from ..response import TemperatureResponse, eis_response
from ..response._labels import find_channel, nearest_line, parse_line, require_line
from ..response._lines import line_table
from ..response._readers import require_density
from ..response._response import scaled
from ..response._units import EM_UNIT, RADIANCE, as_response, conversion, giving
from . import _eis_fitting as fitting
from ._alignment import Placement, check_times, checked_align, place
from ._eis_lines import LineData, from_cube, from_map, from_mapping, from_table
from ._inputs import TABLE_SUFFIXES, describe, read_images, suffix_of

_REFERENCE_WAVELENGTH = 195.119  # EIS's pointing is defined for this line.
_UNMEASURABLE = 0.01  # erg / (cm2 s sr): far less than one photon in any exposure.
_FAILED_FIT = 0.03  # Of both the line's median and its neighbourhood's.
_FLOOR_SHARE, _LEAST_FLOOR = 0.05, 1.0  # Of the line's median, and in erg / (cm2 s sr).


def from_eis(
    rasters: Any,
    response: Any = None,
    systematic: Any = 0.1,
    align: str = "auto",
    *,
    lines: Sequence[str] | None = None,
    density: u.Quantity | None = None,
    intensity_factors: Mapping[str, float] | None = None,
    response_factors: Mapping[str, float] | None = None,
    noise_floor: float | None = None,
    error_column: str | None = None,
    threads: int | None = None,
    progress: bool | None = None,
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
        - Spectral cubes from ``eispac.read_cube``, or a ``.data.h5`` file. eispac fits them.
        - A table, or its file, of ``line``, ``intensity`` and ``error`` for one region.
    response : `TemperatureResponse` or path, optional
        In place of `~sunpy_dem.response.eis_response`.
    systematic : float
        An error, as a share of the intensity, added in quadrature. The default is the paper's.
        Pass 0 for published errors that already include one.
    align : {"auto", "refuse", "index"}
        The two CCDs are offset by up to 18 arcsec. Resample by WCS to the grid of the line nearest 195
        angstrom, raise an error, or take the arrays as already aligned.
    lines : list of str, optional
        The lines to use. The default is all that are given; for spectra, one line of each iron ion and
        each of the paper's ions, passing over lines that are blended or sensitive to density.
    density : `~astropy.units.Quantity`, optional
        The electron density to take from a G(T, n) table. It is an error if the response lacks it.
    intensity_factors, response_factors : dict, optional
        Factors by line, ion or element. The first multiply intensities and errors, for calibration.
        The second multiply responses, for abundance: the paper uses ``{"Mg": 1.7}``.
    noise_floor : float, optional
        The noise of lines that come without uncertainties, in erg / (cm2 s sr). The default is about 5%
        of each line's median, and at least 1.
    error_column : str, optional
        Which column of a table holds the errors, if several could.
    threads : int, optional
        Also the number of processes that eispac fits with. The default is every core.
    progress : bool, optional
        Whether to show a bar while fitting. The default is to show it in a terminal or notebook.

    Returns
    -------
    IntensityStack
        With lines in order of wavelength. Its ``meta`` records every correction.
    """
    align = checked_align(align)
    lines = [lines] if isinstance(lines, str) else None if lines is None else list(lines)
    with recording() as warnings:
        available = _response_for(response, density)
        given = _gather(read_images(rasters, threads), lines, error_column, threads, progress)
        data = _matched(given, lines, available)
        chosen = available.select(data)
        # Other instruments' rows in a table, such as XRT's, stay in the unit that their response gives.
        units = [
            RADIANCE if parse_line(name) else (unit or u.cm**5) * EM_UNIT
            for name, unit in zip(data, chosen.units, strict=True)
        ]
        on_response = _factors(response_factors, list(data)) * _checked(
            [line.response_factor for line in data.values()]
        )
        chosen = giving(chosen, units)
        chosen = scaled(chosen, on_response, chosen.units)
        on_intensity = _factors(intensity_factors, list(data))
        shares = checked_systematic(systematic, len(data))
        _warn_of_doubts(data, built_in=response is None)

        grid = min(data.values(), key=lambda line: abs(_wavelength(line.label) - _REFERENCE_WAVELENGTH)).grid
        placements = _placements(list(data.values()), grid, align)
        intensity, noise = np.empty((2, len(data), *grid.shape))
        calibration = {}
        for index, (name, line) in enumerate(data.items()):
            values, errors, record = _cleaned(line, units[index], noise_floor)
            out = intensity[index, ...], noise[index, ...]
            placements[index].apply(values * on_intensity[index], errors * on_intensity[index], out, threads=threads)
            calibration[name] = record | {
                "intensity_factor": float(on_intensity[index]),
                "response_factor": float(on_response[index]),
                "alignment": placements[index].record,
                "systematic": float(shares[index]),
            }
    meta = {"calibration": calibration, "warnings": warnings}
    return IntensityStack(intensity, noise, chosen, grid, systematic=shares, meta=meta)


def _response_for(response: Any, density: u.Quantity | None) -> TemperatureResponse:
    found = eis_response() if response is None else as_response(response, density)
    if density is not None:
        name = "the built-in response, which is at constant pressure," if response is None else "the response"
        require_density(density, found.meta.get("log_density"), name)
    return found


def _gather(
    items: list[Any], lines: list[str] | None, error_column: str | None, threads: int | None, progress: bool | None
) -> list[LineData]:
    opened = []
    for item in items:
        if not isinstance(item, Path) or suffix_of(item) in TABLE_SUFFIXES:
            opened.append(item)
        elif not (item.name.endswith(".head.h5") and item.with_name(item.name.replace(".head.", ".data.")) in items):
            opened += fitting.read_hdf5(item, lines)

    spectra = [item for item in opened if fitting.is_spectral(item)]
    found: list[LineData] = []
    for item in (item for item in opened if not fitting.is_spectral(item)):
        if isinstance(item, sunpy.map.GenericMap):
            found += from_map(item)
        elif isinstance(item, NDCube):
            one_each = lines is not None and len(lines) == len(opened) and item.data.ndim == 2
            found += from_cube(item, [lines[len(found)]] if lines and one_each else lines)
        elif isinstance(item, Mapping):
            found += from_mapping(item)
        elif fitting.is_fit_result(item):
            found += fitting.from_fit(item, lines)
        elif isinstance(item, Path | Table) or hasattr(item, "columns"):
            found += from_table(item, error_column)
        else:
            raise TypeError(
                f"The input must be Maps, NDCubes, eispac fits, a table or their files, not {describe(item)}. "
                "For plain arrays, use sunpy_dem.core.solve."
            )
    if spectra:
        have = [parse_line(line.label) for line in found]
        missing = lines and [label for label in lines if nearest_line(require_line(label), have) is None]
        found += fitting.fit_spectra(spectra, missing, thread_count(threads), progress)
    if not found:
        raise ValueError("The input holds no usable line intensities. Name the lines to use with from_eis's lines=.")
    return found


def _wavelength(label: str) -> float:
    return line.wavelength if (line := parse_line(label)) else np.inf


def _matched(given: list[LineData], lines: list[str] | None, response: TemperatureResponse) -> dict[str, LineData]:
    """The wanted lines under the response's names for them, in order of wavelength."""
    if lines is not None:
        labels = [line.label for line in given]
        wanted = {labels[find_channel(label, labels, "the input")] for label in lines}
        given = [line for line in given if line.label in wanted]
    matched: dict[str, LineData] = {}
    for line in given:
        name = response.channels[find_channel(line.label, response.channels)]
        if name in matched:
            raise ValueError(f"The line {name} is there twice: in {matched[name].source} and {line.source}. Keep one.")
        matched[name] = line
    return dict(sorted(matched.items(), key=lambda item: (_wavelength(item[0]), item[0])))


def _checked(factors: Any) -> np.ndarray:
    values = np.array(factors, dtype=float)
    if not ((values > 0) & (values < np.inf)).all():
        raise ValueError(f"Correction factors must be positive numbers, not {factors}.")
    return values


def _factors(factors: Mapping[str, float] | None, names: list[str]) -> np.ndarray:
    """The product of the factors whose keys name a line, its ion or its element."""
    total = np.ones(len(names))
    for key, factor in (factors or {}).items():
        group = " ".join(key.lower().split())
        rows = [
            i
            for i, name in enumerate(names)
            if (line := parse_line(name)) and group in (line.element.lower(), line.ion.lower())
        ]
        total[rows or find_channel(key, names, "the lines to correct")] *= _checked(factor)
    return total


def _warn_of_doubts(data: dict[str, LineData], built_in: bool) -> None:
    if bare := [name for name, line in data.items() if line.error is None]:
        warn(
            f"There are no uncertainties for {', '.join(bare)}, so errors are the systematic term and a noise floor, "
            "and values near or below zero count as missing. sunpy.map.Map, submap and reproject_to drop the real "
            "errors: pass eispac's files as paths, load them with eispac.EISMap(path), or add an error column."
        )
    images = {name: line for name, line in data.items() if line.grid.shape}
    if unitless := [name for name, line in images.items() if line.unit is None]:
        warn(f"There is no unit for {', '.join(unitless)}. It is assumed to be erg / (cm2 s sr).")
    if built_in and (blended := [name for name in images if name in line_table().meta["blended"]]):
        warn(
            f"Other ions are blended with {', '.join(blended)}, and the response is for the named ion alone. "
            "Unless the fit separated them, leave those lines out with from_eis's lines=."
        )


def _placements(data: list[LineData], grid: Any, align: str) -> list[Placement]:
    if len({line.grid.is_sky for line in data}) > 1:
        raise ValueError("A table for one region cannot be stacked with images. Average those first, and combine.")
    if not grid.is_sky:
        return [Placement(None, record="one region") for _ in data]
    remedy = "Use lines of one raster, or make a stack of each raster and join them with sunpy_dem.combine."
    check_times([line.grid for line in data], [line.source for line in data], remedy)
    return [place(line.grid, grid, line.source, align) for line in data]


def _cleaned(line: LineData, unit: Any, noise_floor: float | None) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """Intensity and noise in ``unit``, with NaN for whatever is not a measurement."""
    known = line.unit is not None and parse_line(line.label)
    factor = conversion(line.unit, unit, line.label, "intensity") if known else 1.0
    values = np.asarray(line.intensity * factor)
    positive = values[(values > 0) & (values < np.inf)]
    # Rounded, so that one bad pixel does not change the errors of all the others.
    typical = float(f"{np.median(positive):.0e}") if positive.size else 0.0
    if line.error is None:
        floor = (
            max(_FLOOR_SHARE * typical, _LEAST_FLOOR)
            if noise_floor is None
            else float(u.Quantity(noise_floor, unit).value)
        )
        if not 0 <= floor < np.inf:
            raise ValueError(f"noise_floor must be zero or more, not {noise_floor}.")
        errors, kind = np.full(values.shape, floor), f"a noise floor of {floor:g}"
        nearby = median_filter(np.nan_to_num(values), size=7) if values.ndim else 0.0
        missing = values < np.maximum(_UNMEASURABLE, _FAILED_FIT * np.minimum(nearby, typical))
    else:
        errors, kind = np.asarray(line.error * factor), "as given"
        # eispac gives a non-detection zero intensity and zero error. A failed fit has next to none of either.
        missing = ~(errors > 0) | ~np.isfinite(errors) | (np.hypot(values, errors) < min(_UNMEASURABLE, typical / 1e3))
    missing = missing | ~np.isfinite(values)
    record = {
        "source": line.source,
        "label": line.label,
        "unit_factor": factor,
        "errors": kind,
        "missing_pixels": int(missing.sum()),
    }
    return np.where(missing, np.nan, values), np.where(missing, np.nan, errors), record
