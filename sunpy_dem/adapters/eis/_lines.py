"""Line intensities out of Maps, NDCubes and tables, in one form."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import astropy.units as u
import numpy as np
import sunpy.map
from astropy.table import Table
from astropy.time import Time
from astropy.wcs import WCS
from ndcube import NDCube
from ndcube.wcs.tools import unwrap_wcs_to_fitswcs

from ..._exceptions import warn
from ..._netcdf import is_netcdf, read_by_line
from ..._text_table import Column, read_columns, table_columns
from ..._types import Record
from ...containers._grid import Grid
from ...response._labels import canonical, parse_line
from .._inputs import describe, values_of

_LABEL_KEYS = ("line_id", "line_ids", "line", "lines")
_LINE_COLUMNS = (
    "line", "lineid", "lines", "linename", "linelabel", "spectralline", "emissionline", "transition", "label",
    "channel", "filter", "name", "id", "ion", "species", "ionname",
)  # fmt: skip
_WAVELENGTH_COLUMNS = (
    "wavelength",
    "wave",
    "wvl",
    "wl",
    "lambda",
    "lam",
    "restwavelength",
    "\N{GREEK SMALL LETTER LAMDA}",
)
_INTENSITY_COLUMNS = (
    "intensity", "intensities", "int", "ints", "i", "iobs", "obsint", "intobs", "obs", "radiance", "observed",
    "observedintensity", "obsintensity", "lineintensity", "integratedintensity", "totalintensity", "flux", "value",
)  # fmt: skip
_ERROR_COLUMNS = (
    "err", "sigma", "unc", "di", "ierr", "intensityerr", "interr", "std", "stdev", "stddev", "sd", "sig", "eint",
    "eintensity", "deltai", "\N{GREEK SMALL LETTER SIGMA}", "\N{GREEK SMALL LETTER SIGMA}i", "\N{PLUS-MINUS SIGN}",
)  # fmt: skip


@dataclass
class LineData:
    """One line's intensities, as they were given."""

    label: str
    #: NaN where masked.
    intensity: np.ndarray
    error: np.ndarray | None
    unit: u.UnitBase | None
    grid: Grid
    source: str
    response_factor: float = 1.0
    #: A post-flight calibration that the header says has been applied.
    calibration: str | None = None
    #: The lines of the template that we fitted it with.
    fitted_with: str = ""


def _lower_keys(meta: Mapping | None) -> Record:
    return {str(key).lower(): value for key, value in dict(meta or {}).items()}


def _with_scan_times(grid: Grid, meta: Record) -> Grid:
    """EIS scans from west to east, so time runs against x."""
    if "stare" in str(meta.get("obs_type", "")):
        warn("This is a sit-and-stare observation. Its x axis is time, so the result's x coordinates mean nothing.")
        return grid
    if grid.date is None or not {"date_beg", "date_end", "nraster"} <= set(meta) or meta["nraster"] < 2:
        return grid
    # eispac's co-alignment moves DATE_OBS, and matches the whole raster to one image. It is then as if taken at once.
    if any(abs((Time(meta[key]) - Time(meta["date_beg"])).sec) > 1 for key in ("date_obs", "date-obs") if key in meta):
        return grid
    begin, end = ((Time(meta[key]) - grid.frame.obstime).sec for key in ("date_beg", "date_end"))
    rate = float((begin - end) / meta["nraster"])
    first_column = 1 - grid.cards["CRPIX1"]  # eispac's reference pixel is the first, and a crop moves it.
    return Grid(grid.shape, grid.cards | {"SCANTIME": float(end + rate * (first_column + 0.5)), "SCANRATE": rate})


def _calibration(meta: Record) -> str | None:
    name = str(meta.get("calib") or "").strip()
    return None if re.sub(r"\W", "", name.lower()) in ("", "none", "preflight", "ground", "default") else name


def from_map(image: sunpy.map.GenericMap, label: str | None = None) -> list[LineData]:
    meta = _lower_keys(image.meta)
    if not str(meta.get("measrmnt", "intensity")).lower().startswith("int"):
        warn(f"Leaving out {describe(image)}: it holds {meta['measrmnt']}, not intensity.")
        return []
    if not (label := label or meta.get("line_id")):
        raise ValueError(f"There is no LINE_ID in {describe(image)}. Pass a dict such as {{'Fe XII 195.119': map}}.")
    if {"cdelt1", "cdelt2"} & set(image.meta.modified_items):
        warn(
            f"The pixels of {describe(image)} have been resized, and are assumed to be means. Map.superpixel sums by "
            "default: give it func=np.mean, or undo the sum with from_eis's intensity_factors=."
        )
    unit = image.unit or (u.Unit(meta["bunit"], parse_strict="silent") if meta.get("bunit") else None)
    grid = Grid.from_map(image)
    return [
        LineData(
            canonical(label),
            *values_of(image),
            unit,
            _with_scan_times(grid, meta),
            describe(image),
            1.0,
            _calibration(meta),
            meta.get("template_lines", ""),
        )
    ]


def _cube_grid(cube: NDCube) -> tuple[Grid, list[int]]:
    """The sky grid of a cube, and its y and x array axes."""
    kinds = [" ".join(filter(None, each)) for each in cube.array_axis_physical_types]
    axes = [axis for axis, kind in enumerate(kinds) if "helioprojective" in kind]
    try:
        wcs = cube.wcs if isinstance(cube.wcs, WCS) else unwrap_wcs_to_fitswcs(cube.wcs)[0]
    except TypeError:
        axes = []
    if len(axes) != 2:
        raise ValueError("An NDCube of line intensities needs a FITS WCS with two helioprojective axes.")
    meta, wcs = _lower_keys(cube.meta), wcs.celestial
    if not wcs.wcs.dateobs and (date := meta.get("date-obs") or meta.get("date_obs")):
        wcs.wcs.dateobs = Time(date).isot
    return _with_scan_times(Grid.from_wcs(wcs, tuple(cube.data.shape[axis] for axis in axes)), meta), axes


def _cube_labels(cube: NDCube) -> list[str]:
    meta = _lower_keys(cube.meta)
    for key in _LABEL_KEYS:
        if key in meta:
            return [str(label) for label in np.atleast_1d(meta[key])]
    return []


def from_cube(cube: NDCube, labels: Sequence[str] | None) -> list[LineData]:
    """A two-dimensional cube, or a three-dimensional one with a line axis."""
    grid, sky_axes = _cube_grid(cube)
    labels = _cube_labels(cube) or list(labels or [])
    data, error = values_of(cube)
    planes = [
        None if each is None else np.moveaxis(each, sky_axes, [-2, -1]).reshape(-1, *grid.shape)
        for each in (data, error)
    ]
    assert planes[0] is not None
    if len(labels) != len(planes[0]):
        raise ValueError(
            f"A cube of shape {cube.data.shape} has {len(planes[0])} planes and {len(labels)} line names. Name them in "
            "meta['line_id'] or with from_eis's lines=, or pass a dict of cubes. Read spectra with eispac.read_cube."
        )
    return [
        LineData(
            canonical(label),
            planes[0][i],
            None if planes[1] is None else planes[1][i],
            cube.unit,
            grid,
            f"the cube of {label}",
            calibration=_calibration(_lower_keys(cube.meta)),
        )
        for i, label in enumerate(labels)
    ]


def from_mapping(mapping: Mapping) -> list[LineData]:
    """A dict or NDCollection, whose keys name the lines."""
    lines = []
    for label, image in mapping.items():
        if isinstance(image, sunpy.map.GenericMap):
            lines += from_map(image, label)
        elif isinstance(image, NDCube):
            lines += from_cube(NDCube(image, meta=_lower_keys(image.meta) | {"line_id": label}), None)
        else:
            raise TypeError(f"The entry for {label!r} must be an NDCube or a Map, not {type(image).__name__}.")
    return lines


def from_table(table: Path | Table, error_column: str | None) -> list[LineData]:
    """Rows of line, intensity and error for one region."""
    source = str(table) if isinstance(table, Path) else "the table"
    if isinstance(table, Path) and is_netcdf(table):
        labels, headings, array = read_by_line(table)
        columns = table_columns(Table([labels, *array.T], names=["line", *map(str, headings)]), source)
    elif isinstance(table, Path):
        columns = read_columns(table)[0]
    else:
        columns = table_columns(table if isinstance(table, Table) else Table.from_pandas(table))

    def named(*keys: str) -> Column | None:
        return next((column for key in keys for column in columns if column.key == key), None)

    names = [column.name for column in columns]
    line, intensity = named(*_LINE_COLUMNS), named(*_INTENSITY_COLUMNS)
    if line is None or intensity is None:
        raise ValueError(f"The columns of {source} are {names}. It needs 'line', 'intensity' and 'error'.")
    labels = [str(cell) for cell in line.cells]
    if wavelength := named(*_WAVELENGTH_COLUMNS):
        whole = [f"{ion} {wave}" for ion, wave in zip(labels, wavelength.cells, strict=True)]
        labels = [
            both if parse_line(both) and not parse_line(label) else label
            for label, both in zip(labels, whole, strict=True)
        ]

    if error_column is None:
        candidates = [
            column for column in columns if column.key.startswith(_ERROR_COLUMNS[:3]) or column.key in _ERROR_COLUMNS
        ]
        candidates = candidates or [
            column
            for column in columns
            if column.key.endswith(("error", "errors", "err", "sigma", "uncertainty", "unc"))
        ]
    else:
        candidates = [column for column in columns if column.name.lower() == error_column.lower()]
    if len(candidates) > 1 or (error_column and not candidates):
        raise ValueError(f"The columns of {source} are {names}. Name that of the errors with from_eis's error_column=.")
    values, unit = intensity.numbers(), intensity.parsed_unit()
    errors = _table_errors(candidates[0], values, unit) if candidates else None
    factors = column.numbers() if (column := named("responsefactor")) else np.ones(len(values))
    return [
        LineData(
            canonical(label),
            values[i],
            None if errors is None else errors[i],
            unit,
            Grid(()),
            line.places[i],
            factors[i],
        )
        for i, label in enumerate(labels)
    ]


def _table_errors(column: Column, intensity: np.ndarray, unit: u.UnitBase | None) -> np.ndarray:
    if "%" in column.name + (column.unit or "") or "percent" in column.key:
        return column.numbers() / 100 * abs(intensity)
    own = column.parsed_unit()
    return column.numbers() * (own.to(unit) if own and unit else 1.0)
