"""Line intensities, centroids and widths from spectra: eispac's templates, fitted by our own kernel."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from astropy.nddata import StdDevUncertainty
from scipy.special import chdtri
from sunpy.map import GenericMap
from tqdm.auto import tqdm

from ..._types import Inputs
from ...core import _gaussians as gaussians
from ...response._labels import Line, nearest_line, parse_line, require_line
from .._inputs import describe, flatten
from ._spectra import eispac_module, is_spectral, plan_fits, read_hdf5, read_template

if TYPE_CHECKING:
    from eispac.core import EISCube, EISFitTemplate

_TIE = re.compile(r"p\[(\d+)\]([+-][\d.]+(?:e[+-]?\d+)?)?")
_BAD_FIT = 0.01  # Errors are widened where noise would give a worse fit less often than this.


@dataclass(frozen=True, eq=False, repr=False)
class LineFit:
    """One line of a raster, from `fit_lines`. Each Map has its one-sigma ``uncertainty``, and NaN for no fit."""

    _header: dict
    _lines: gaussians.Lines
    _template: gaussians.Template
    _component: int
    _shape: tuple[int, ...]
    _centre: float

    @cached_property
    def intensity(self) -> GenericMap:
        """In erg / (cm2 s sr), for `from_eis`. Where the line is not `detected` it is near zero, of either sign."""
        lines = self._lines
        # A warm pixel, or a profile that is not Gaussian, leaves more doubt than the noise does.
        excess = lines.best.chi2 / chdtri(np.arange(lines.freedom.max(initial=1) + 1), _BAD_FIT)[lines.freedom.clip(0)]
        error = lines.error[self._component] * np.sqrt(np.maximum(excess, 1))
        return self._map("intensity", self._header["bunit"], lines.intensity[self._component], error)

    @cached_property
    def centroid(self) -> GenericMap:
        """In angstrom. It means little where the line is not `detected`."""
        return self._shape_map("centroid", gaussians.CENTROID, self._centre)

    @cached_property
    def width(self) -> GenericMap:
        """The Gaussian's standard deviation in angstrom, the instrument's included."""
        return self._shape_map("width", gaussians.BREADTH, 0)

    @cached_property
    def chi2(self) -> GenericMap:
        """The chi-squared of the whole template, over its degrees of freedom."""
        return self._map("chi2", "", self._lines.best.chi2 / self._lines.freedom.clip(1))

    @property
    def detected(self) -> np.ndarray:
        """Where the line is above three sigma."""
        return self._lines.detected[self._component].reshape(self._shape)

    def _shape_map(self, name: str, kind: int, origin: float) -> GenericMap:
        best = self._lines.best
        values = origin + best.parameter(self._template, kind)[self._component]
        return self._map(name, "Angstrom", values, np.sqrt(best.variances[self._component, kind]))

    def _map(self, name: str, unit: str, values: np.ndarray, error: np.ndarray | None = None) -> GenericMap:
        uncertainty = None if error is None else StdDevUncertainty(error.reshape(self._shape))
        header = self._header | {"measrmnt": name, "bunit": unit}
        return eispac_module().core.EISMap(values.reshape(self._shape), header, uncertainty=uncertainty)

    def __repr__(self) -> str:
        found = self.detected
        return f"<LineFit: {self._header['line_id']}, detected in {found.mean():.0%} of {found.size:,} spectra>"


def fit_lines(
    spectra: Inputs,
    lines: Sequence[str] | None = None,
    *,
    template: "EISFitTemplate | str | PathLike | None" = None,
    threads: int | None = None,
    progress: bool | None = False,
) -> dict[str, LineFit]:
    """
    Fit EIS spectra with eispac's templates, in a compiled kernel. This needs the ``eis`` extra.

    `from_eis` does this itself. Call it for centroids, widths and the quality of the fits, or for your own template.

    Parameters
    ----------
    spectra
        Cubes from ``eispac.read_cube``, or a ``.data.h5`` file.
    lines : list of str, optional
        The default is as for `from_eis`, or with a ``template`` all of its components.
    template : ``eispac.EISFitTemplate`` or path, optional
        The default is the simplest of eispac's for each line.
    threads : int, optional
        The default is every core.
    progress : bool
        Whether to show a progress bar.

    Returns
    -------
    dict
        A ``LineFit`` for each line, with the Maps ``intensity``, ``centroid``, ``width`` and ``chi2``, and the
        array ``detected``.

    See Also
    --------
    from_eis

    Examples
    --------
    >>> import sunpy_dem
    >>> from eispac.data.test import get_test_filepath
    >>> fits = sunpy_dem.fit_lines(get_test_filepath("eis_20210306_064444.data.h5"), ["Fe XII 192.394"])
    >>> round(float(fits["Fe XII 192.394"].width.data[60, 12]), 2)
    0.03
    """
    wanted = [lines] if isinstance(lines, str) else None if lines is None else list(lines)
    own = read_template(Path(template)) if isinstance(template, str | PathLike) else template
    named = wanted if own is None else [str(label) for label in own.template["line_ids"][:1]]
    cubes = [
        cube for item in flatten(spectra) for cube in (read_hdf5(item, named) if isinstance(item, Path) else [item])
    ]
    for cube in cubes:
        _require_spectra(cube)
    windows = [(np.median(cube.wavelength[..., 0]), np.median(cube.wavelength[..., -1])) for cube in cubes]
    jobs: dict[tuple[int, Path | None], list[Line] | None] = {}
    if own is None:
        for line, (index, found) in plan_fits(windows, wanted, True).items():
            jobs[index, found.path] = [*(jobs.get((index, found.path)) or []), line]
    else:
        middle = (own.template["wmin"] + own.template["wmax"]) / 2
        if not (holding := [index for index, (low, high) in enumerate(windows) if low < middle < high]):
            raise ValueError(f"No window holds the template's {middle:.2f} angstrom. Read it with eispac.read_cube.")
        jobs[holding[0], None] = None if wanted is None else list(map(require_line, wanted))

    fits: dict[str, LineFit] = {}
    hidden = None if progress is None else not progress
    for (index, path), chosen in tqdm(jobs.items(), desc="Fitting EIS lines", unit="fit", disable=hidden):
        fits |= _fit_window(cubes[index], own or read_template(path), chosen, threads)
    return fits


def _require_spectra(cube: "EISCube") -> None:
    if not is_spectral(cube):
        raise TypeError(f"Spectra must come from eispac.read_cube or a .data.h5 file, and not be {describe(cube)}.")
    if cube.data.ndim != 3 or not cube.unit.is_equivalent("erg / (cm2 s sr)"):
        raise ValueError(
            f"A spectral cube has shape {cube.data.shape} and unit {cube.unit}. It must be (y, x, wavelength), "
            "read by eispac.read_cube with apply_radcal=True."
        )


def kernel_template(template: "EISFitTemplate", centre: float) -> gaussians.Template:
    """Its ties and limits, with wavelengths counted from ``centre``."""
    count, parameters = int(template.template["n_gauss"]), template.parinfo
    shift = np.array([centre * (i < 3 * count and i % 3 == gaussians.CENTROID) for i in range(len(parameters))])
    ties = [str(each["tied"]).replace(" ", "") for each in parameters]
    free = [i for i, tie in enumerate(ties) if not tie]
    source, offset = np.empty(len(ties), np.intp), np.zeros(len(ties))
    for i in range(len(ties)):
        at = i
        for _ in ties:  # A tie can lead to another.
            if not (match := _TIE.fullmatch(ties[at])):
                break
            at, offset[i] = int(match[1]), offset[i] + float(match[2] or 0)
        if at not in free or shift[at] != shift[i]:
            raise ValueError(
                f"The tie {ties[i]!r} is not like 'p[1]+0.06'. Fit with eispac, and give from_eis its result."
            )
        source[i] = free.index(at)
    usual = np.array([parameters[i]["value"] for i in free], float) - shift[free]
    lower, upper = (
        np.array([parameters[i]["limits"][side] if parameters[i]["limited"][side] else end for i in free], float)
        - shift[free]
        for side, end in enumerate((-np.inf, np.inf))
    )
    fixed = np.array([bool(parameters[i]["fixed"]) for i in free])
    return gaussians.Template(
        count, source, offset, usual, np.where(fixed, usual, lower), np.where(fixed, usual + 1e-12, upper)
    )


def _fit_window(
    cube: "EISCube", template: "EISFitTemplate", lines: list[Line] | None, threads: int | None
) -> dict[str, LineFit]:
    low, high = (float(template.template[key]) for key in ("wmin", "wmax"))
    inside = (cube.wavelength >= low) & (cube.wavelength <= high)
    columns = inside.any(axis=(0, 1))
    error = np.where(inside & ~np.asarray(False if cube.mask is None else cube.mask), cube.uncertainty.array, 0)
    centre, arrays = (low + high) / 2, (cube.wavelength, cube.data, error)
    wavelength, data, error = (array[..., columns].reshape(-1, columns.sum()).T for array in arrays)
    converted = kernel_template(template, centre)
    found = gaussians.fit_lines(wavelength - centre, data, error, converted, threads)

    labels = [str(label) for label in template.template["line_ids"]]
    components = (
        range(len(labels)) if lines is None else [nearest_line(line, list(map(parse_line, labels))) for line in lines]
    )
    header = {key: value for key, value in cube.meta["mod_index"].items() if not key.endswith("3")}
    header |= {"naxis": 2, "bunit": cube.unit.to_string(), "template": Path(str(template.filename_temp)).name}
    header["template_lines"] = ", ".join(labels)
    fits: dict[str, LineFit] = {}
    for component in components:
        if component is None:
            raise ValueError(
                f"The template has {', '.join(labels)}, and not every one of {', '.join(map(str, lines or []))}."
            )
        own = header | {"line_id": labels[component]}
        name = str(parse_line(labels[component]) or labels[component])
        fits[name] = LineFit(own, found, converted, component, cube.data.shape[:2], centre)
    return fits
