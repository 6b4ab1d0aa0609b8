"""Differential emission measures from SDO/AIA, Hinode/EIS and Hinode/XRT."""

import importlib
from typing import TYPE_CHECKING

from ._exceptions import DEMWarning
from ._version import __version__

if TYPE_CHECKING:
    from .adapters._combine import combine
    from .adapters._registry import register
    from .adapters._time_average import average_stacks
    from .adapters.aia._aia import from_aia
    from .adapters.eis._eis import from_eis
    from .adapters.eis._fitting import fit_lines
    from .adapters.imager._described import Imager
    from .adapters.imager._maps import from_maps
    from .adapters.xrt._xrt import from_xrt
    from .containers._result import DEMResult
    from .containers._stack import IntensityStack
    from .core import Flag, Prior
    from .inversion._invert import invert
    from .io._files import load
    from .response import TemperatureResponse
    from .series._invert import invert_series
    from .series._series import DEMSeries, load_series

__all__ = [
    "DEMResult",
    "DEMSeries",
    "DEMWarning",
    "Flag",
    "Imager",
    "IntensityStack",
    "Prior",
    "TemperatureResponse",
    "__version__",
    "average_stacks",
    "combine",
    "fit_lines",
    "from_aia",
    "from_eis",
    "from_maps",
    "from_xrt",
    "invert",
    "invert_series",
    "load",
    "load_series",
    "register",
]

# Names are imported on first use, so that sunpy_dem.core and "sunpy-dem --help" do not wait for sunpy.
_HOMES = {
    "DEMResult": ".containers._result",
    "DEMSeries": ".series._series",
    "Flag": ".core",
    "Imager": ".adapters.imager._described",
    "IntensityStack": ".containers._stack",
    "Prior": ".core",
    "TemperatureResponse": ".response",
    "combine": ".adapters._combine",
    "fit_lines": ".adapters.eis._fitting",
    "from_aia": ".adapters.aia._aia",
    "from_eis": ".adapters.eis._eis",
    "from_maps": ".adapters.imager._maps",
    "from_xrt": ".adapters.xrt._xrt",
    "invert": ".inversion._invert",
    "invert_series": ".series._invert",
    "load_series": ".series._series",
    "average_stacks": ".adapters._time_average",
    "load": ".io._files",
    "register": ".adapters._registry",
}
_SUBPACKAGES = ("analysis", "core", "data", "response", "visualization")


def __getattr__(name: str) -> object:
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name], __name__), name)
    if name in _SUBPACKAGES:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES])
