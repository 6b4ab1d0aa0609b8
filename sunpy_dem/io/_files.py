"""Saving and loading, in the format that a file's name or first bytes say."""

import math
import warnings
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path

import numpy as np
from astropy.utils.exceptions import AstropyUserWarning

from .._types import Record
from ..containers._grid import Grid, grid_of
from ..containers._packed import unpacked
from ..containers._result import DEMResult, solution_of
from ..containers._stack import is_lazy, stack_arrays
from ..core.engine._threads import spans
from ._asdf import read_asdf, write_asdf
from ._atomic import atomic
from ._compact import compact_description, compact_size, compacted
from ._contents import arrays_of, description_of, result_from
from ._fits import read_fits, write_fits
from ._mapping import detached

_STRIP_VALUES = 2**24  # Of a cube: 128 MiB.


def is_fits(path: Path) -> bool:
    """Whether ``path`` is to be FITS or ASDF."""
    if path.suffix.lower() not in (".fits", ".fit", ".fts", ".asdf"):
        raise ValueError(f"Cannot tell the format from the name {path.name!r}. End it with .fits or .asdf.")
    return path.suffix.lower() != ".asdf"


def strips_of(grid: Grid, nodes: int) -> list[slice]:
    """Strips of the first pixel axis, each a modest part of the cube."""
    return spans(grid.shape[0], max(1, _STRIP_VALUES // (nodes * math.prod(grid.shape[1:]))))


def _plain(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: unpacked(array) for name, array in arrays.items()}


def _strips(result: DEMResult) -> Iterator[dict[str, np.ndarray]]:
    grid = grid_of(result)
    arrays: dict = arrays_of(result)  # Of Dask arrays, from here on.
    if result.stack is None or not is_lazy(arrays["chi2"]):
        result = result.compute()
        for part in (result[rows] for rows in strips_of(grid, len(result.logt))) if grid.shape else [result]:
            yield arrays_of(part)
        return
    import dask
    import dask.array as da

    # Put the calibrated images themselves into the graph, or every strip would work them out again.
    images = dask.persist(*filter(is_lazy, stack_arrays(result.stack).values()), optimize_graph=False)
    known = {key: value for array in images for key, value in array.dask.items()}
    arrays = {
        name: da.Array(dict(a.dask) | known, a.name, a.chunks, a.dtype) if is_lazy(a) else a
        for name, a in arrays.items()
    }
    for rows in strips_of(grid, len(result.logt)):
        index = (..., rows, *[slice(None)] * (len(grid.shape) - 1))
        yield dask.compute({name: array[index] for name, array in arrays.items()})[0]


def save(result: DEMResult, path: str | PathLike, *, overwrite: bool, compact: bool = False) -> None:
    target = Path(path).expanduser()
    as_fits = is_fits(target)
    description = description_of(
        grid_of(result), result.logt, solution_of(result).logt_outside, result.response, result.stack, result.meta
    )
    arrays, stored = arrays_of(result), compacted if compact else _plain
    description = compact_description(description) if compact else description
    with atomic(
        target, overwrite, compact_size(arrays) if compact else sum(a.nbytes for a in arrays.values())
    ) as partial:
        if as_fits:
            write_fits(partial, description, result.response, map(stored, _strips(result)))
        else:
            write_asdf(partial, description, result.response, stored(arrays_of(result.compute())))


def load(path: str | PathLike) -> DEMResult:
    """
    Open a result that any release of sunpy_dem has saved, as FITS or ASDF.

    The maps are read at once. The cube is memory-mapped, so only the parts that are used are read.
    No file is left open.

    See Also
    --------
    DEMResult.save, load_series

    Examples
    --------
    >>> cutout.save("cutout.fits")
    >>> sunpy_dem.load("cutout.fits").meta["method"]
    'posterior'
    """
    source = Path(path).expanduser()
    description, arrays = _contents(source)
    try:
        return result_from(description, detached(arrays, source))
    except KeyError as error:
        raise _damaged(source, error) from error


def saved_provenance(path: Path) -> Record:
    """A whole file's ``meta``, without reading its arrays."""
    return _contents(path)[0]["provenance"]


def _damaged(path: Path, error: Exception) -> OSError:
    return OSError(f"{path} is truncated or damaged ({error}). Copy it again, or repeat the inversion.")


def _contents(source: Path) -> tuple[Record, dict[str, np.ndarray]]:
    if not source.is_file():
        raise FileNotFoundError(f"There is no file {source}. Check the path.")
    with source.open("rb") as file:
        start = file.read(6)
    if start != b"SIMPLE" and not start.startswith((b"#ASDF", b"\x1f\x8b")):
        raise ValueError(f"{source} is neither FITS nor ASDF, so it is not a saved sunpy_dem result.")
    try:
        with warnings.catch_warnings(action="ignore", category=AstropyUserWarning):
            return read_asdf(source) if start.startswith(b"#ASDF") else read_fits(source)
    except (OSError, EOFError) as error:
        raise _damaged(source, error) from error
