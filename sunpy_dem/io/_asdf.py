"""The ASDF form of a result: plain arrays and values, so that no library's schema can change under it."""

import sys
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .._types import Options, Record
from ..response import TemperatureResponse
from ._contents import FORMAT_VERSION, require_known_version
from ._json import from_json, to_json


def write_asdf(
    path: Path, description: Options, response: TemperatureResponse, arrays: Mapping[str, np.ndarray]
) -> None:
    import asdf

    stored = {name: np.asarray(array) for name, array in arrays.items()}
    stored |= {"response_logt": response.logt, "response": response.values}
    # As JSON text, users' own keys such as "$ref" mean nothing to ASDF.
    tree = {"sunpy_dem": {"format_version": FORMAT_VERSION, "description": to_json(description), "arrays": stored}}
    file = asdf.AsdfFile(tree)
    for array in stored.values():
        file.set_array_save_base(array, False)  # Or a cropped result would be saved with all that was cut off.
    file.write_to(path)


def read_asdf(path: Path) -> tuple[Record, dict[str, np.ndarray]]:
    import asdf

    try:
        with asdf.open(path, memmap=sys.platform != "win32", lazy_load=True) as file:
            tree = file.tree.get("sunpy_dem")
            version = tree and tree["format_version"]
            if version in range(1, FORMAT_VERSION + 1):
                description = from_json(tree["description"])
                # These are views of the memory map, which outlives the open file except on Windows.
                arrays = {name: np.asarray(array[...]) for name, array in tree["arrays"].items()}
    except Exception as error:  # asdf and yaml raise many kinds for a damaged file.
        raise OSError(str(error)) from error
    if tree is None:
        raise ValueError(f"{path} is an ASDF file, but not a saved sunpy_dem result.")
    require_known_version(version, path)
    return description, arrays
