"""What a saved result holds, whatever the format: a description, and named arrays."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._grid import Grid
from .._result import CUBES, MAPS, DEMResult, solution_arrays
from .._stack import IntensityStack
from ..core import Solution
from ..response import TemperatureResponse

#: Raise this for any change that an older release could misread, and keep reading every older version.
FORMAT_VERSION = 1
DATA = ("intensity", "noise")


def require_known_version(version: Any, path: Path) -> None:
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version!r}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade sunpy_dem to a newer release."
        )


def to_json(value: Any) -> str:
    """ASCII JSON. What JSON cannot hold, which only a user's own metadata can have, is kept as text."""

    def plain(item: Any) -> Any:
        is_numpy = isinstance(item, np.generic) or type(item) is np.ndarray
        return item.tolist() if is_numpy else str(item)

    return json.dumps(value, default=plain)


def description_of(
    grid: Grid, logt: np.ndarray, response: TemperatureResponse, stack: IntensityStack | None, meta: dict
) -> dict[str, Any]:
    description = {
        "shape": grid.shape,
        "wcs": grid.cards,
        "logt": logt,
        "channels": response.channels,
        "response_units": [None if unit is None else unit.to_string() for unit in response.units],
        "response_meta": response.meta,
        "stack": stack and {"systematic": stack._systematic, "oversampling": stack._oversampling, "meta": stack.meta},
        "provenance": meta,
    }
    return json.loads(to_json(description))


def arrays_of(result: DEMResult) -> dict[str, Any]:
    """Every array whose last axes are the pixels."""
    data = {"intensity": result.stack.intensity, "noise": result.stack._noise} if result.stack else {}
    return solution_arrays(result._solution) | data


def result_from(description: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> DEMResult:
    """The reverse. ``arrays`` also has the ``response`` and its ``response_logt``."""
    grid = Grid(tuple(description["shape"]), dict(description["wcs"]))
    response = TemperatureResponse(
        arrays["response_logt"],
        arrays["response"],
        description["channels"],
        units=description["response_units"],
        meta=description["response_meta"],
    )
    # Maps are read at once, in this machine's byte order. Cubes stay on disk until they are used.
    fields: dict[str, Any] = {
        name: np.array(arrays[name], float).reshape(grid.shape) for name in MAPS if name in arrays
    }
    fields["flags"] = fields["flags"].astype(np.uint16)
    fields |= {name: arrays.get(name) for name in CUBES}
    solution = Solution(logt=np.array(description["logt"]), **fields)
    stack = None
    if (stored := description["stack"]) is not None:
        intensity, noise = (arrays[name] for name in DATA)
        stack = IntensityStack(intensity, noise, response, grid, systematic=stored["systematic"], meta=stored["meta"])
        stack._oversampling[:] = stored["oversampling"]
    return DEMResult(solution, grid, response, stack, description["provenance"])
