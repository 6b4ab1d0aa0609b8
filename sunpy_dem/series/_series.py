"""DEMs through time."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, overload

import astropy.units as u
import numpy as np
import sunpy.map
from astropy.coordinates import SkyCoord
from astropy.table import QTable
from astropy.time import Time
from ndcube import NDCube

from .._exceptions import import_extra
from .._types import Array, Region, Temperature
from ..analysis._regions import region_mask
from ..containers._grid import PixelIndex, grid_of, linear_axis
from ..containers._html import Summarised
from ..containers._maps import as_cube, log_limits
from ..containers._result import DEMResult, solution_of
from ..core.engine._memory import require_memory
from ..io._files import load
from ..response._units import EM_UNIT
from ._batch import FRAMES, frame_path
from ._curves import light_curves
from ._grouping import Skipped
from ._manifest import MANIFEST

if TYPE_CHECKING:
    from sunpy.timeseries import GenericTimeSeries


class DEMSeries(Summarised):
    """
    Results at many times, on one grid. `invert_series` makes them. ``series[i]`` is a `DEMResult`,
    and ``series[i:j]`` a shorter series.

    The frames of a series that was written to a folder are read only when they are used.
    """

    def __init__(
        self, frames: list[DEMResult | Path], skipped: list[Skipped], crops: tuple[PixelIndex, ...] = ()
    ) -> None:
        self._frames, self._crops = frames, crops
        #: Each image that was not used, with its ``source``, the ``reason``, and whether it ``failed``.
        self.skipped: list[Skipped] = skipped

    def __len__(self) -> int:
        return len(self._frames)

    @overload
    def __getitem__(self, index: int) -> DEMResult: ...

    @overload
    def __getitem__(self, index: slice) -> "DEMSeries": ...

    def __getitem__(self, index: int | slice) -> "DEMResult | DEMSeries":
        if not isinstance(index, slice):
            return _opened(self._frames[index.__index__()], self._crops)
        if not self._frames[index]:
            raise IndexError(f"The slice holds none of the {len(self)} frames.")
        return DEMSeries(self._frames[index], self.skipped, self._crops)

    def __iter__(self) -> Iterator[DEMResult]:
        return (self[index] for index in range(len(self)))

    @cached_property
    def times(self) -> Time:
        """When each frame was observed."""
        return Time([grid_of(frame).date for frame in self])

    @cached_property
    def emwmt(self) -> sunpy.map.MapSequence:
        """The median temperature of each frame."""
        return _on_one_scale([frame.emwmt for frame in self])

    @cached_property
    def total_em(self) -> sunpy.map.MapSequence:
        """The total emission measure of each frame."""
        return _on_one_scale([frame.total_em for frame in self])

    @cached_property
    def dem(self) -> NDCube | None:
        """
        The DEMs, with axes (time, log T, y, x). `None` with ``cube=False``.

        The times are its extra coordinate ``"time"``. For a series in a folder it holds a Dask array.
        """
        first = self[0]
        if first.dem is None:
            return None
        grid = grid_of(first)
        wcs = grid.wcs_with(grid.logt_axis(first.logt) | linear_axis(4, "FRAME", 0, 1), len(first.logt), len(self))
        error = None if first.dem.uncertainty is None else self._stacked("dem_error", first.dem.shape)
        cube = as_cube(self._stacked("dem", first.dem.shape), wcs, EM_UNIT, dict(first.dem.meta), error)
        cube.extra_coords.add("time", 0, self.times, physical_types="time")
        return cube

    def crop(self, bottom_left: SkyCoord, top_right: SkyCoord) -> "DEMSeries":
        """The pixels that hold this rectangle on the sky in the first frame. Nothing more is read."""
        grid = grid_of(self[0])
        box = grid.box_around(*np.transpose([grid.pixels_of(bottom_left), grid.pixels_of(top_right)]))
        return DEMSeries(self._frames, self.skipped, (*self._crops, box))

    def em_map(self, low: Temperature | None = None, high: Temperature | None = None) -> sunpy.map.MapSequence:
        """The emission measure between two temperatures in each frame, all on one colour scale."""
        return _on_one_scale([frame.em_map(low, high) for frame in self])

    def light_curves(
        self, region: "Region | None" = None, edges: Sequence[Temperature] = (), *, depth: u.Quantity | None = None
    ) -> QTable:
        """
        A region through time. Of each cube, only the part that holds the region is read.

        Parameters
        ----------
        region : optional
            As for `~sunpy_dem.analysis.average_region`, in the first frame. The same pixels are used in all.
        edges : sequence, optional
            Temperatures or log10 T. Each band between them gets a column, such as ``em_5_10MK``.
        depth : `~astropy.units.Quantity`, optional
            Adds the region's `~sunpy_dem.analysis.thermal_energy`.

        Returns
        -------
        `~astropy.table.QTable`
            ``time``; the number of solved ``pixels``; their mean ``total_em`` and ``dem``, whose nodes are
            ``meta["logt"]``; ``volume_em``; and the means of ``emwmt`` and ``mean_temperature``, weighted by EM.
            If the frames have errors, each has an ``_error`` column. A posterior's do not average down.

        See Also
        --------
        timeseries
        """
        mask = None if region is None else region_mask(grid_of(self[0]), region)
        return light_curves(self, mask, edges, depth)

    def timeseries(
        self, region: "Region | None" = None, edges: Sequence[Temperature] = (), *, depth: u.Quantity | None = None
    ) -> "GenericTimeSeries":
        """`light_curves`, less the DEM, as a sunpy TimeSeries. This needs the ``timeseries`` extra."""
        timeseries = import_extra("sunpy.timeseries", "timeseries", "A TimeSeries")
        table = self.light_curves(region, edges, depth=depth)
        names = [name for name in table.colnames[1:] if table[name].ndim == 1]
        data = table[["time", *names]].to_pandas(index="time")
        return timeseries.TimeSeries(data, {"origin": "sunpy_dem"}, {name: table[name].unit or u.one for name in names})

    def save(self, folder: str | PathLike, *, overwrite: bool = False) -> None:
        """Write one FITS file for each frame, for `load_series`."""
        target = Path(folder).expanduser().resolve()
        target.mkdir(parents=True, exist_ok=True)
        if any(isinstance(frame, Path) and frame.parent == target for frame in self._frames):
            raise ValueError(
                f"The series is read from {target}, and would replace its own frames. Choose another folder."
            )
        old = set(target.glob(FRAMES))
        if old and not overwrite:
            raise FileExistsError(f"{target} holds frames already. Choose another folder, or pass overwrite=True.")
        paths = [frame_path(target, date.unix) for date in self.times]
        (target / MANIFEST).unlink(missing_ok=True)  # It would describe other frames.
        for frame, path in zip(self, paths, strict=True):
            frame.save(path, overwrite=True)
        for path in old - set(paths):
            path.unlink()

    def _stacked(self, name: str, shape: tuple[int, ...]) -> Array:
        if isinstance(self._frames[0], Path):
            dask, da = (import_extra(module, "dask", "One cube from a folder") for module in ("dask", "dask.array"))
            read = dask.delayed(functools.partial(_read, name=name, crops=self._crops))
            return da.stack([da.from_delayed(read(path), shape, float) for path in self._frames])
        require_memory(8 * len(self) * math.prod(shape), "The cube of all frames", "Use series[i].dem, or out=.")
        return np.stack([getattr(solution_of(frame), name) for frame in self])

    def _summary(self) -> dict[str, str]:
        first, last = grid_of(self[0]), grid_of(self[-1])
        return {
            "Frames": f"{len(self)}, from {first.date_text} to {last.date_text}",
            "Pixels": " x ".join(map(str, first.shape)),
            "Skipped images": str(len(self.skipped)),
        }


def _opened(frame: DEMResult | Path, crops: tuple[PixelIndex, ...]) -> DEMResult:
    return functools.reduce(DEMResult.__getitem__, crops, load(frame) if isinstance(frame, Path) else frame)


def _read(path: Path, name: str, crops: tuple[PixelIndex, ...]) -> np.ndarray:
    return np.array(getattr(solution_of(_opened(path, crops)), name), float)


def shared_limits(images: Iterable[Array]) -> tuple[float, float]:
    """One colour range for several images."""
    lows, highs = zip(*(log_limits(data) for data in images if (data > 0).any()), (np.inf, 0), strict=True)
    return (max(min(lows), max(highs) * 1e-4), max(highs)) if max(highs) else (1.0, 10.0)


def _on_one_scale(maps: list[sunpy.map.GenericMap]) -> sunpy.map.MapSequence:
    limits = shared_limits(image.data for image in maps)
    for image in maps:
        image.plot_settings["norm"].limits = limits
    return sunpy.map.MapSequence(maps)


def load_series(folder: str | PathLike) -> DEMSeries:
    """
    Open a folder that `invert_series` or `DEMSeries.save` has written. Frames are read when they are used.

    See Also
    --------
    load, invert_series

    Examples
    --------
    >>> series.save("frames")
    >>> len(sunpy_dem.load_series("frames"))
    1
    """
    source = Path(folder).expanduser().resolve()
    if not (frames := sorted(source.glob(FRAMES))):
        raise FileNotFoundError(f"{source} holds no frames of a series. Check the path.")
    return DEMSeries(list(frames), [])
