"""The arrays of a compact file, in place of the usual ones."""

from collections.abc import Mapping

import numpy as np

from .._types import Options, Record
from ..containers._packed import PackedCube, pack
from ..containers._result import CUBES, MAPS

COEFFICIENTS = "dem_coefficients"
COMPACT_ARRAYS = (COEFFICIENTS, *(f"{name}_packed" for name in CUBES))


def compact_description(description: Record, basis: np.ndarray | None = None) -> Record:
    return description | {"stack": None} | ({} if basis is None else {"basis": basis.tolist()})


def compacted(arrays: Mapping[str, np.ndarray], has_coefficients: bool = False) -> dict[str, np.ndarray]:
    """If the solver ``has_coefficients``, they are in the place of the DEM."""
    found = {}
    for name, array in arrays.items():
        if name == "dem" and has_coefficients:
            found[COEFFICIENTS] = _single(array)
        elif name in CUBES:
            found[f"{name}_packed"] = pack(np.asarray(array))
        elif name in MAPS:
            found[name] = array if name == "flags" else _single(array)
    return found


def _single(array: np.ndarray) -> np.ndarray:
    """NaN is kept. A finite value that would become infinite is not lost in silence."""
    try:
        with np.errstate(over="raise", under="ignore"):
            return np.asarray(array, np.float32)
    except FloatingPointError:
        raise ValueError("Some values are above 3e38, too large for a compact file. Leave out compact.") from None


def packed_cubes(description: Options, arrays: Mapping[str, np.ndarray], total_em: np.ndarray) -> dict[str, PackedCube]:
    cubes = {name: PackedCube.of_roots(arrays[key]) for name in CUBES if (key := f"{name}_packed") in arrays}
    if COEFFICIENTS in arrays:
        cubes["dem"] = PackedCube.of_coefficients(arrays[COEFFICIENTS], np.array(description["basis"]), total_em)
    return cubes


def compact_size(arrays: Mapping[str, np.ndarray]) -> int:
    return sum(array.nbytes // (4 if name in CUBES else 2) for name, array in arrays.items() if name in (*CUBES, *MAPS))


def check_compact(compact: bool, out: object) -> None:
    if compact and out is None:
        raise ValueError("compact is the form of a file. Pass out= too, or leave it out.")
