"""Finding the wanted lines in whatever was passed."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from astropy.table import Table
from ndcube import NDCube
from sunpy.map import GenericMap

from ..._netcdf import is_netcdf
from ...response import TemperatureResponse
from ...response._labels import find_channel, nearest_line, parse_line, require_line
from .._inputs import TABLE_SUFFIXES, describe, suffix_of
from . import _spectra as spectra
from ._fitting import LineFit, fit_lines
from ._lines import LineData, from_cube, from_map, from_mapping, from_table


def gather(
    items: list, lines: list[str] | None, error_column: str | None, threads: int | None, progress: bool | None
) -> list[LineData]:
    opened = []
    for item in items:
        if not isinstance(item, Path) or suffix_of(item) in TABLE_SUFFIXES or is_netcdf(item):
            opened.append(item)
        elif not (item.name.endswith(".head.h5") and item.with_name(item.name.replace(".head.", ".data.")) in items):
            opened += spectra.read_hdf5(item, lines)

    windows = [item for item in opened if spectra.is_spectral(item)]
    found: list[LineData] = []
    for item in (item for item in opened if not spectra.is_spectral(item)):
        if isinstance(item, GenericMap):
            found += from_map(item)
        elif isinstance(item, NDCube):
            one_each = lines is not None and len(lines) == len(opened) and item.data.ndim == 2
            found += from_cube(item, [lines[len(found)]] if lines and one_each else lines)
        elif isinstance(item, Mapping):
            found += from_mapping(
                {key: each.intensity if isinstance(each, LineFit) else each for key, each in item.items()}
            )
        elif spectra.is_fit_result(item):
            found += spectra.from_fit(item, lines)
        elif isinstance(item, Path | Table) or hasattr(item, "columns"):
            found += from_table(item, error_column)
        else:
            raise TypeError(
                f"The input must be Maps, NDCubes, eispac fits, a table or their files, not {describe(item)}. "
                "For plain arrays, use sunpy_dem.core.solve."
            )
    if windows:
        have = [parse_line(line.label) for line in found]
        missing = lines and [label for label in lines if nearest_line(require_line(label), have) is None]
        for fit in fit_lines(windows, missing, threads=threads, progress=progress).values():
            found += from_map(fit.intensity)
            found[-1].source = f"the fit with {fit.intensity.meta['template']}"
    if not found:
        raise ValueError("The input holds no usable line intensities. Name the lines to use with from_eis's lines=.")
    return found


def wavelength_in(label: str) -> float:
    return line.wavelength if (line := parse_line(label)) else np.inf


def matched(given: list[LineData], lines: list[str] | None, response: TemperatureResponse) -> dict[str, LineData]:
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
    return dict(sorted(matched.items(), key=lambda item: (wavelength_in(item[0]), item[0])))
