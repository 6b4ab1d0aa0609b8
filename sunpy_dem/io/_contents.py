"""What a saved result holds, whatever the format: a description, and named arrays."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .._types import Array, Options, Record
from ..containers._grid import Grid
from ..containers._result import CUBES, MAPS, DEMResult, Findings, solution_arrays, solution_of
from ..containers._stack import CHANNEL_LAYERS, MAP_LAYERS, IntensityStack, Traits, new_stack, stack_arrays, traits_of
from ..response import TemperatureResponse
from ._compact import COMPACT_ARRAYS, packed_cubes
from ._json import from_json, to_json

#: Raise this for any change that an older release could misread, and keep reading every older version.
FORMAT_VERSION = 2
ARRAYS = (*CUBES, *MAPS, "intensity", "noise", *CHANNEL_LAYERS, *MAP_LAYERS, *COMPACT_ARRAYS)


def require_known_version(version: object, path: Path) -> None:
    if not isinstance(version, int) or not 1 <= version <= FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version!r}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade sunpy_dem to a newer release."
        )


def description_of(
    grid: Grid,
    logt: np.ndarray,
    logt_outside: np.ndarray,
    response: TemperatureResponse,
    stack: IntensityStack | None,
    meta: Record,
) -> Record:
    description = {
        "shape": grid.shape,
        "wcs": grid.cards,
        "logt": logt,
        "logt_outside": logt_outside,
        "channels": response.channels,
        "response_units": [None if unit is None else unit.to_string() for unit in response.units],
        "response_uncertainty": response.uncertainty,
        "response_meta": response.meta,
        "stack": stack and vars(traits_of(stack)) | {"meta": stack.meta},
        "provenance": meta,
    }
    return from_json(to_json(description))


def arrays_of(result: DEMResult) -> dict[str, Array]:
    """Every array whose last axes are the pixels."""
    return solution_arrays(solution_of(result)) | (stack_arrays(result.stack) if result.stack else {})


def result_from(description: Options, arrays: Mapping[str, np.ndarray]) -> DEMResult:
    """The reverse. ``arrays`` also has the ``response`` and its ``response_logt``. Version 1 lacks what is ``get``."""
    grid = Grid(tuple(description["shape"]), dict(description["wcs"]))
    response = TemperatureResponse(
        arrays["response_logt"],
        arrays["response"],
        description["channels"],
        units=description["response_units"],
        meta=description["response_meta"],
        uncertainty=description.get("response_uncertainty"),
    )
    # Maps are read at once, in this machine's byte order. Cubes stay on disk until they are used.
    fields: dict = {name: np.array(arrays[name], float).reshape(grid.shape) for name in MAPS if name in arrays}
    fields["flags"] = fields["flags"].astype(np.uint16)
    fields |= {name: arrays.get(name) for name in CUBES} | packed_cubes(description, arrays, fields["total_em"])
    outside = np.array(description.get("logt_outside", []))
    solution = Findings(logt=np.array(description["logt"]), logt_outside=outside, **fields)
    stack = None
    if (stored := description["stack"]) is not None:
        shot = stored.get("shot", np.zeros(len(response.channels)))
        traits = Traits(*(np.array(each, float) for each in (stored["systematic"], stored["oversampling"], shot)))
        layers = {name: arrays[name] for name in CHANNEL_LAYERS if name in arrays}
        layers |= {name: fields[name] for name in MAP_LAYERS if name in arrays}
        stack = new_stack(arrays["intensity"], arrays["noise"], response, grid, traits, stored["meta"], layers)
    return DEMResult(solution, grid, response, stack, description["provenance"])
