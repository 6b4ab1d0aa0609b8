"""Hinode/EIS line intensities as an `IntensityStack`."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from pathlib import Path

import astropy.units as u
import numpy as np
from astropy.table import Table
from astropy.time import Time
from ndcube import NDCube
from sunpy.map import GenericMap

from ..._exceptions import recording, warn
from ..._types import Inputs, PerChannel
from ...containers._grid import Grid
from ...containers._stack import IntensityStack, Traits
from ...core.engine._threads import thread_count
from ...response import TemperatureResponse, eis_response
from ...response._labels import find_channel, nearest_line, parse_line, require_line, rows_named, shares_by_channel
from ...response._lines import line_table
from ...response._readers import require_density
from ...response._response import scaled
from ...response._units import EM_UNIT, RADIANCE, as_response, giving
from .._alignment import Placement, checked_align
from .._inputs import TABLE_SUFFIXES, describe, header_instrument, read_images, suffix_of
from .._instrument import AdapterOptions, Instrument, Target
from .._layout import Layout
from . import _spectra as fitting
from ._cleaning import cleaned
from ._lines import LineData, from_cube, from_map, from_mapping, from_table

_REFERENCE_WAVELENGTH = 195.119  # EIS's pointing is defined for this line.


@dataclass(frozen=True)
class EISOptions(AdapterOptions):
    """The keywords of `from_eis`."""

    systematic: PerChannel = 0.1
    lines: Sequence[str] | None = None
    density: u.Quantity | None = None
    intensity_factors: Mapping[str, float] | None = None
    response_factors: Mapping[str, float] | None = None
    noise_floor: float | None = None
    error_column: str | None = None
    progress: bool | None = None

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
        return grids[min(grids, key=lambda label: abs(_wavelength(label) - _REFERENCE_WAVELENGTH))]

    def response_for(self, channels: Sequence[str], date: Time | None, options: EISOptions) -> TemperatureResponse:
        chosen = _response_for(options.response, options.density).select(sorted(channels, key=_wavelength))
        return _in_units(chosen, _factors(options.response_factors, chosen.channels))

    def stack(
        self, items: list, options: EISOptions, threads: int | None, target: Target | None = None
    ) -> IntensityStack:
        align, lines = checked_align(options.align), options.wanted
        with recording() as warnings:
            available = _response_for(options.response, options.density)
            data = _matched(_gather(items, lines, options.error_column, threads, options.progress), lines, available)
            names = list(data)
            on_response = _factors(options.response_factors, names) * _checked(
                [each.response_factor for each in data.values()]
            )
            response = _in_units(available.select(names), on_response)
            on_intensity = _factors(options.intensity_factors, names)
            shares = _shares(options.systematic, lines, names)
            _warn_of_doubts(data, built_in=options.response is None)

            grids = {name: line.grid for name, line in data.items()}
            layout = _layout(list(data.values()), self.reference_grid(grids), align, target)
            intensity, noise = np.empty((2, len(data), *layout.grid.shape))
            records = []
            for index, line in enumerate(data.values()):
                values, errors, record = cleaned(
                    line, response.units[index] * EM_UNIT, options.noise_floor, shares[index] > 0
                )
                out = intensity[index, ...], noise[index, ...]
                layout.placements[index].apply(
                    values * on_intensity[index], errors * on_intensity[index], out, threads=threads
                )
                records.append(
                    record
                    | {"intensity_factor": float(on_intensity[index]), "response_factor": float(on_response[index])}
                )
        return layout.stack((intensity, noise), response, Traits.plain(shares), records, warnings)


def from_eis(
    rasters: Inputs,
    response: TemperatureResponse | str | PathLike | None = None,
    systematic: PerChannel = 0.1,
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
    options = EISOptions(
        response, systematic, align, lines, density, intensity_factors, response_factors, noise_floor, error_column,
        progress,
    )  # fmt: skip
    return EIS().stack(read_images(rasters, threads), options, threads)


def _response_for(
    response: TemperatureResponse | str | PathLike | None, density: u.Quantity | None
) -> TemperatureResponse:
    found = eis_response() if response is None else as_response(response, density)
    if density is not None:
        name = "the built-in response, which is at constant pressure," if response is None else "the response"
        require_density(density, found.meta.get("log_density"), name)
    return found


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


def _gather(
    items: list, lines: list[str] | None, error_column: str | None, threads: int | None, progress: bool | None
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
        if isinstance(item, GenericMap):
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
    if built_in and (blended := [name for name in data if name in line_table().meta["blended"]]):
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
