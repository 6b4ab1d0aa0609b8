"""The netCDF files of demcmc: one array, with a row for each line."""

from pathlib import Path

import numpy as np

from ._exceptions import import_extra


def is_netcdf(path: Path) -> bool:
    return path.suffix.lower() in (".nc", ".nc4")


def read_by_line(path: Path) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The names of the lines, the headings of the columns, and the values as (line, column)."""
    h5py = import_extra("h5py", "eis", "Reading netCDF")
    try:
        with h5py.File(path) as file:
            (data,) = (each for each in file.values() if each.ndim == 2)
            axes = [dimension[0] for dimension in data.dims]
            first = [axis.name.lower() for axis in axes].index("/line")
            names, columns = axes[first].asstr()[...], axes[1 - first]
            headings = columns[...] if columns.dtype.kind == "f" else columns.asstr()[...]
            return list(names), headings, np.moveaxis(np.array(data, float), first, 0)
    except (OSError, ValueError, RuntimeError, TypeError, IndexError) as error:
        raise ValueError(
            f"{path} is not a netCDF-4 file of one array with a 'Line' axis ({error}). Save it as CSV."
        ) from error
