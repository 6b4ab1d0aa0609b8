"""Differential emission measures from SDO/AIA, Hinode/EIS and Hinode/XRT."""

import importlib
from typing import TYPE_CHECKING, Any

from ._exceptions import DEMWarning
from ._version import __version__

if TYPE_CHECKING:
    from ._inversion import invert
    from ._result import DEMResult
    from ._stack import IntensityStack
    from .adapters._aia import from_aia
    from .adapters._combine import combine
    from .adapters._eis import from_eis
    from .adapters._xrt import from_xrt
    from .core import Flag
    from .io._files import load
    from .response import TemperatureResponse
    from .series._series import DEMSeries, invert_series

__all__ = [
    "DEMResult",
    "DEMSeries",
    "DEMWarning",
    "Flag",
    "IntensityStack",
    "TemperatureResponse",
    "__version__",
    "combine",
    "from_aia",
    "from_eis",
    "from_xrt",
    "invert",
    "invert_series",
    "load",
]

# Names are imported on first use, so that sunpy_dem.core and "sunpy-dem --help" do not wait for sunpy.
_HOMES = {
    "DEMResult": "._result",
    "DEMSeries": ".series._series",
    "Flag": ".core",
    "IntensityStack": "._stack",
    "TemperatureResponse": ".response",
    "combine": ".adapters._combine",
    "from_aia": ".adapters._aia",
    "from_eis": ".adapters._eis",
    "from_xrt": ".adapters._xrt",
    "invert": "._inversion",
    "invert_series": ".series._series",
    "load": ".io._files",
}
_SUBPACKAGES = ("analysis", "core", "data", "response", "visualization")


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(_HOMES[name], __name__), name)
    if name in _SUBPACKAGES:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES])
