"""eispac's files, templates and fits."""

import contextlib
import functools
import io
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from ..._exceptions import import_extra
from ...response._labels import Line, nearest_line, parse_line, require_line
from ...response._line_table import line_table
from ...response._lines import PAPER_LINES
from ._lines import LineData, from_map

if TYPE_CHECKING:
    from eispac.core import EISCube, EISFitResult, EISFitTemplate

Value = TypeVar("Value")

_LEAST_COVERAGE = 0.9  # Of a template's wavelength range, by the window.


class _Template(NamedTuple):
    path: Path
    lines: list[Line | None]
    low: float
    high: float


def eispac_module() -> ModuleType:
    return import_extra("eispac", "eis", "Reading and fitting EIS spectra")


def _quietly(function: Callable[..., Value], *args: object, **kwargs: object) -> tuple[Value, str]:
    """eispac prints its progress, and reports errors by printing them and returning None."""
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as complaints:
        return function(*args, **kwargs), " ".join(complaints.getvalue().split())


@functools.cache
def _templates() -> list[_Template]:
    eispac = eispac_module()
    found = []
    for path in sorted((Path(eispac.data.__file__).parent / "templates").glob("*.template.h5")):
        template = eispac.read_template(path).template
        lines = [parse_line(label) for label in template["line_ids"]]
        found.append(_Template(path, lines, float(template["wmin"]), float(template["wmax"])))
    return found


@functools.cache
def read_template(path: str | PathLike) -> "EISFitTemplate":
    if (template := _quietly(eispac_module().read_template, path)[0]) is None:
        raise FileNotFoundError(f"eispac could not read the template {path}. Check the path.")
    return template


def _template_for(line: Line, window: tuple[float, float]) -> _Template | None:
    """The simplest template that fits in the window. Two components beat one where the other is another ion."""
    usable = [
        template
        for template in _templates()
        if nearest_line(line, template.lines) is not None
        and min(template.high, window[1]) - max(template.low, window[0])
        >= _LEAST_COVERAGE * (template.high - template.low)
    ]
    return min(usable, key=lambda t: (len({each and each.ion for each in t.lines}) != 2, len(t.lines)), default=None)


def is_spectral(item: object) -> bool:
    return "wininfo" in (getattr(item, "meta", None) or {}) and getattr(item, "wavelength", None) is not None


def is_fit_result(item: object) -> bool:
    return hasattr(item, "get_map") and hasattr(item, "fit")


def _main_component(fit: "EISFitResult", lines: list[Line | None]) -> int:
    """eispac sets ``main_component`` only in its files, one for each line. Otherwise the template tells."""
    template = parse_line(Path(str(fit.meta.get("filename_template"))).name.partition(".")[0].replace("__", "_"))
    if fit.meta.get("read_from_file") or fit.fit["main_component"] or template is None:
        return int(fit.fit["main_component"])
    return nearest_line(template, lines) or 0


def from_fit(fit: "EISFitResult", wanted: Sequence[str] | None) -> list[LineData]:
    """The ``wanted`` components of a fit, or else the one that its template is for."""
    lines = [parse_line(label) for label in fit.fit["line_ids"]]
    components = [_main_component(fit, lines)]
    if wanted is not None:
        components = [found for label in wanted if (found := nearest_line(require_line(label), lines)) is not None]
    found_lines = []
    for component in components:
        image = _quietly(fit.get_map, component, "intensity")[0]
        if image is None:
            raise ValueError(
                "There is no pointing in this fit, which an old eispac made. Pass the raster's .data.h5 file "
                "to fit it again."
            )
        image.mask = (fit.fit["status"] <= 0) | (False if image.mask is None else image.mask)
        found_lines += from_map(image)
    return found_lines


def read_hdf5(path: Path, wanted: Sequence[str] | None) -> list["EISCube | EISFitResult"]:
    """A saved fit, or the spectral windows of a raster that hold lines of use."""
    eispac, name = eispac_module(), path.name.lower()

    def read(reader: Callable[..., Value | None], *args: object) -> Value:
        try:
            found, complaint = _quietly(reader, *args)
        except (OSError, KeyError, ValueError) as error:
            found, complaint = None, str(error)
        if found is None:
            raise OSError(
                f"eispac could not read {path} ({complaint}). "
                "It needs a .fit.h5 file, or a .data.h5 file beside its .head.h5."
            )
        return found

    if not name.endswith((".data.h5", ".head.h5")):
        fit = read(eispac.read_fit, path)
        fit.meta["read_from_file"] = True
        return [fit]
    windows = read(eispac.read_wininfo, path.with_name(path.name.replace(".data.h5", ".head.h5")))
    ranges = [(float(window["wvl_min"]), float(window["wvl_max"])) for window in windows]
    needed = sorted({index for index, _ in plan_fits(ranges, wanted, strict=False).values()})
    return [read(eispac.read_cube, path, int(windows[index]["iwin"])) for index in needed]


def plan_fits(
    windows: list[tuple[float, float]], wanted: Sequence[str] | None, strict: bool
) -> dict[Line, tuple[int, _Template]]:
    """For each line to fit, its window and template. The default is one trustworthy line of each ion."""
    table = line_table()
    doubtful = table.meta["blended"] + table.meta["density_sensitive"]
    candidates = [name for name in table.colnames[1:] if name in PAPER_LINES or name.startswith("Fe ")]
    by_merit = sorted(candidates, key=lambda name: (name not in PAPER_LINES, -table[name].max()))
    plan: dict[Line, tuple[int, _Template]] = {}
    for line in map(require_line, [name for name in by_merit if name not in doubtful] if wanted is None else wanted):
        options = [(i, template) for i, window in enumerate(windows) if (template := _template_for(line, window))]
        if wanted is None and any(each.ion == line.ion for each in plan):
            continue
        if options:
            plan[line] = options[0]
        elif wanted is not None and strict:
            covered = ", ".join(f"{low:.2f} to {high:.2f}" for low, high in windows) or "none that hold the lines"
            raise ValueError(
                f"{line} cannot be fitted: no template of eispac's has it within the windows given ({covered}). "
                "Read its window with eispac.read_cube, or leave it out."
            )
    return plan
